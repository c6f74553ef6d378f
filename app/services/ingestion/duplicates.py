"""Decide what becomes of an instance whose SOP Instance UID the archive already holds.

The first of these that applies counts:

    The received file                            Result
    is identical to the served version           UNCHANGED
    is identical to an earlier one, on import    UNCHANGED
    is a faulty one that a sound one replaced    UNCHANGED
    can take the place of a damaged file         MENDED
    meets the setting duplicates = reject        refused
    meets the setting duplicates = keep-first    IGNORED
    anything else                                REPLACED: it is served, and the others are kept

A file is damaged if it no longer has its hash, and faulty if its pixels do not fit its header. The
setting does not count while the served version is damaged, nor for a sound version of a faulty one.
No faulty version replaces a sound one, and no version without pixel data one that has some.

"Identical" means the same content in any transfer syntax, which `ReceivedFile.is_held_as`
measures. A UID that comes again under another patient, study or series is a conflict, not a
duplicate, and `patient_checks.check_hierarchy` has refused it before.
"""

from dataclasses import dataclass

from app.catalog import locator
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import IndexEntry, StoredInstance
from app.dicom.layout import Layout
from app.errors import Duplicate, Unreadable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.ingestion.outcomes import Result
from app.services.ingestion.validation import Comparison, ReceivedFile
from app.services.patients import faulty_images


@dataclass(frozen=True)
class Decision:
    """What is to be done with a received file."""

    result: Result
    identical: StoredInstance | None = None
    """An earlier version with the same content, which is to be served again."""
    damaged: StoredInstance | None = None
    """The version whose file is to be replaced by the received file."""


_NOT_A_DUPLICATE = Decision(Result.STORED)


def decide(
    archive: Archive,
    indexer: Indexer,
    caller: Caller,
    received: ReceivedFile,
    versions: list[StoredInstance],
) -> Decision:
    """Decide what to do with a received file, or raise the reason for refusing it.

    `versions` are those stored under its SOP Instance UID, the served version first.
    """
    if not versions:
        return _NOT_A_DUPLICATE
    served = versions[0]

    identical = identical_version(archive, received, versions)
    damaged = None
    if identical is None:
        damaged = _damaged_version(archive, received, versions)
    elif identical is served or caller.protocol == "cli":
        # A sender who repeats an earlier version wants it served again. A repeated import does not.
        return Decision(Result.UNCHANGED)

    indexer.flush()
    is_served_faulty = bool(faulty_images.fault_of_stored(indexer.connection, served))
    is_worse = bool(received.pixel_fault) and not is_served_faulty
    is_better = is_served_faulty and not received.pixel_fault
    if is_worse and identical is not None:
        return Decision(Result.UNCHANGED)

    if damaged is None and not is_better and not _is_damaged(archive, received, served):
        if archive.settings.duplicates == "reject":
            raise Duplicate("Other content is already held under this SOP Instance UID")
        if archive.settings.duplicates == "keep-first":
            return Decision(Result.IGNORED)

    refuse_version_without_pixels(indexer, received.entry, served)
    if is_worse:
        raise Unreadable(f"It would replace a sound version. {received.pixel_fault}")
    if damaged is not None:
        return Decision(Result.MENDED, damaged=damaged)
    return Decision(Result.REPLACED, identical=identical)


def identical_version(
    archive: Archive, received: ReceivedFile, versions: list[StoredInstance]
) -> StoredInstance | None:
    """Return the first version that has the same content as the received file, if any has."""
    for version in versions:
        if received.is_held_as(archive, version):
            return version
    return None


def needs_comparing(
    archive: Archive, received: ReceivedFile, versions: list[StoredInstance]
) -> bool:
    """Tell whether `identical_version` would have to read a file, and perhaps decode it."""
    for version in versions:
        if not received.is_compared_with(version):
            return True
        if received.is_held_as(archive, version):
            break
    return False


def refuse_version_without_pixels(
    indexer: Indexer, entry: IndexEntry, served: StoredInstance
) -> None:
    """Refuse a version that would replace an image with a bare header.

    A file cut off just before its pixels still parses.
    """
    indexer.flush()
    has_pixels = Layout.load(entry.layout).pixels is not None
    if not has_pixels and locator.load_layout(indexer.connection, served).pixels:
        raise Unreadable("It has no pixel data, and would replace a version that has")


def _damaged_version(
    archive: Archive, received: ReceivedFile, versions: list[StoredInstance]
) -> StoredInstance | None:
    """Return the version whose damaged file the received file can replace, if there is one.

    A damaged file cannot be compared. So any intact file replaces that of the served version,
    and only a file with the recorded SHA-256 replaces that of an earlier version.
    """
    served = versions[0]
    for version in versions:
        may_replace = version is served or version.file.sha256 == received.spool.sha256
        if may_replace and _is_damaged(archive, received, version):
            return version
    return None


def _is_damaged(archive: Archive, received: ReceivedFile, version: StoredInstance) -> bool:
    """Tell whether a version's file proved damaged when the received file was compared with it."""
    return received.compare_with(archive, version.file) == Comparison.DAMAGED
