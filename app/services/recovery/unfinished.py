"""Keep the marker that says a recovery has begun and not ended.

The marker is a file beside the journal, so that every node sees it.
"""

from dataclasses import asdict, dataclass
from enum import StrEnum

from app.catalog.journal import entries
from app.errors import CannotStart
from app.services.archive import Archive
from app.storage.file_store import read_small_file

_MARKER_KEY = "unfinished.json"


class RecoveryKind(StrEnum):
    """A kind of recovery. Any start resumes a catch-up; the others have to be run again."""

    REINDEX = "reindex"
    RESTORE = "restore"
    CATCH_UP = "catch-up"


@dataclass(frozen=True)
class Recovery:
    """What the marker says. Its fields are the keys in the file."""

    command: str
    """A `RecoveryKind`. Any other value is read too, and keeps the archive from starting."""
    source: str = ""
    """The backup or the copy that is being restored from."""
    had_catalog: bool = True
    """The archive had a catalog of its own when the recovery began."""

    def cannot_start_error(self, archive: Archive) -> CannotStart:
        """Return the error that tells the operator which command to run again."""
        command_line = f"filmroom {self.command} {self.source}".strip()
        return CannotStart(
            f"The archive in {archive.settings.data} is incomplete, because a {self.command} did "
            f"not finish. Run {command_line} again; it goes on from where it was."
        )


def find(archive: Archive) -> Recovery | None:
    """Return the recovery that has not ended, if any. A damaged marker stands for a reindex."""
    content = read_small_file(archive.location.journal, _MARKER_KEY)
    if content is None:
        return None
    marker = entries.decode(_MARKER_KEY, content)
    if marker is None:
        return Recovery(RecoveryKind.REINDEX)
    return Recovery(marker["command"], marker["source"], marker["had_catalog"])


def mark(archive: Archive, recovery: Recovery) -> None:
    """Write the marker. A recovery does this before it changes anything."""
    archive.location.journal.put(_MARKER_KEY, entries.encode(_MARKER_KEY, asdict(recovery)))


def clear(archive: Archive) -> None:
    """Remove the marker. This is a recovery's last write."""
    archive.location.journal.remove([_MARKER_KEY])
