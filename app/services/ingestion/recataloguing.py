"""Put a stored file back into the catalog, from the trash or in a recovery."""

from app.catalog import locator
from app.catalog.indexing.indexer import Ledger
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import patient_checks, rejection_notes
from app.services.stored_files.parsing import Found


def refile(archive: Archive, ledger: Ledger, found: Found, life: str | None, serve: bool) -> None:
    """Add an uncatalogued file to the catalog, with the patient checks of an ingest.

    If its instance is there already, the file becomes one more version, which is served only with
    `serve`. A study that has to be created again gets the generation that is given.
    """
    entry = found.entry
    uid = entry.target.instance or ""
    ledger.flush()
    versions = locator.versions(ledger.connection, [uid]).get(uid, [])
    patient_checks.check_lineage(ledger, entry, versions)
    if serve or not versions:
        patient_checks.screen(archive, ledger, entry, life)
    if not versions:
        ledger.add(entry, found.file, **found.history)
    else:
        new_version = ledger.add_version(entry, found.file, versions, **found.history)
        if not serve:
            return
        ledger.serve(entry, new_version, versions[0])

    sender = found.history.get("sender", "")  # a name, or name@address
    caller = Caller(sender.rpartition("@")[0] or sender, protocol="job")
    is_from_first_release = rejection_notes.is_from_first_release(found.file.key)
    rejection_notes.take(archive, ledger, caller, entry, is_from_first_release)
