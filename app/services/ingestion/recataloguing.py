"""Put a stored file back into the catalog, from the trash or in a recovery."""

from app.catalog import locator
from app.catalog.indexing.indexer import Ledger
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import rejection_notes
from app.services.patients.patient_checks import check_lineage, screen
from app.services.stored_files.parsing import Found


def refile(archive: Archive, ledger: Ledger, found: Found, life: str | None, serve: bool) -> None:
    """Put it into the catalog. If its instance is there, it is one more version."""
    entry, uid = found.entry, found.entry.target.instance or ""
    ledger.flush()
    versions = locator.versions(ledger.connection, [uid]).get(uid, [])
    check_lineage(ledger, entry, versions)
    if serve or not versions:
        screen(archive, ledger, entry, life)
    if not versions:
        ledger.add(entry, found.file, **found.history)
    else:
        added = ledger.add_version(entry, found.file, versions, **found.history)
        if not serve:
            return
        ledger.serve(entry, added, versions[0])
    sender = found.history.get("sender", "")
    caller = Caller(sender.rpartition("@")[0] or sender, protocol="job")
    is_old = rejection_notes.is_from_first_release(found.file.key)
    rejection_notes.take(archive, ledger, caller, entry, is_old)
