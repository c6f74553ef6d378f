"""Tell the operator where a purge does not erase, as a bucket keeps versions of its files."""

from app.errors import Unavailable
from app.services import journal
from app.services.archive import Archive


def purge_warnings(archive: Archive) -> list[str]:
    """Return a warning for the archive's storage, and for each copy, that may keep purged files."""
    warnings = []
    for location in (archive.location, *archive.copies):
        try:
            if location.journal.keeps_versions(journal.HEAD):
                warnings.append(
                    f"A purge does not erase in {location.name}, which is versioned. Images and "
                    "names stay there as noncurrent versions until a lifecycle rule expires them."
                )
        except Unavailable:
            warnings.append(f"{location.name} does not answer, so a purge may not erase there.")
    return warnings
