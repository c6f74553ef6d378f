"""The mark of a recovery that has begun and not ended. It lies with the files, for all nodes."""

from dataclasses import asdict, dataclass
from typing import Literal

from app.catalog.journal import entries
from app.errors import CannotStart
from app.services.archive import Archive
from app.storage.store import content_of

_KEY = "unfinished.json"


@dataclass(frozen=True)
class Recovery:
    command: Literal["reindex", "restore", "catch-up"]
    """A catch-up is resumed by whatever starts next. The others have to be run again."""
    source: str = ""
    """What is being restored from."""
    had_catalog: bool = True
    """The archive had a catalog of its own when this began."""

    def refusal(self, archive: Archive) -> CannotStart:
        command = f"filmroom {self.command} {self.source}".strip()
        return CannotStart(
            f"The archive in {archive.settings.data} is incomplete, because a {self.command} did "
            f"not finish. Run {command} again; it goes on from where it was."
        )


def find(archive: Archive) -> Recovery | None:
    if (written := content_of(archive.place.journal, _KEY)) is None:
        return None
    if (found := entries.decode(_KEY, written)) is None:
        return Recovery("reindex")
    return Recovery(found["command"], found["source"], found["had_catalog"])


def mark(archive: Archive, recovery: Recovery) -> None:
    archive.place.journal.put(_KEY, entries.encode(_KEY, asdict(recovery)))


def clear(archive: Archive) -> None:
    archive.place.journal.remove([_KEY])
