"""Put a stored file back into the catalog, from the trash or in a recovery."""

from app.catalog import locator
from app.catalog.indexing.indexer import Indexer
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import faulty_images, patient_checks, rejection_notes
from app.services.stored_files.parsing import UncataloguedFile


def recatalogue(
    archive: Archive,
    indexer: Indexer,
    uncatalogued: UncataloguedFile,
    study_generation: str | None,
    serve: bool,
) -> None:
    """Add an uncatalogued file to the catalog, with the patient checks of an ingest.

    If its instance is there already, the file becomes one more version, which is served only with
    `serve`, and never if it is faulty and the served one is sound. A study that has to be created
    again gets the generation that is given.
    """
    entry = uncatalogued.entry
    uid = entry.target.instance or ""
    indexer.flush()
    versions = locator.versions_of(indexer.connection, [uid]).get(uid, [])
    patient_checks.check_hierarchy(indexer, entry, versions)
    is_faulty = bool(faulty_images.fault_of_entry(entry, uncatalogued.file.syntax))
    if serve and is_faulty and versions:
        serve = bool(faulty_images.fault_of_stored(indexer.connection, versions[0]))
    if serve or not versions:
        patient_checks.check_patient(archive, indexer, entry, study_generation)
    if not versions:
        new_version = indexer.add(entry, uncatalogued.file, **uncatalogued.history)
    else:
        new_version = indexer.add_version(
            entry, uncatalogued.file, versions, **uncatalogued.history
        )
        if not serve:
            return
        indexer.serve_version(entry, new_version, versions[0])
    if is_faulty:
        faulty_images.check_served(indexer, new_version)

    sender = uncatalogued.history.get("sender", "")  # a name, or name@address
    caller = Caller(sender.rpartition("@")[0] or sender, protocol="job")
    is_from_first_release = rejection_notes.is_from_first_release(uncatalogued.file.key)
    rejection_notes.record_if_note(archive, indexer, caller, entry, is_from_first_release)
