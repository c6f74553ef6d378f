"""What `verify`, `reindex`, `backup` and `restore` find wrong, and how they say so."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Remedy = Literal["mended", "added", "set aside"]


@dataclass(frozen=True)
class Fault:
    kind: Literal["missing", "damaged", "orphan", "unreadable", "conflict", "lost"]
    key: str
    """Empty if it is not about one file."""
    what: str = ""
    folder: Literal["objects", "journal", "notes"] = "objects"
    place: str = ""
    """The copy or the backup that it is in; empty for the archive's own storage."""
    remedy: Remedy | None = None
    """What has been done about it, so that it is a fault no more."""

    def __str__(self) -> str:
        subject = ", ".join(filter(None, [self.what, self.key and f"{self.folder}/{self.key}"]))
        where = f" in {self.place}" if self.place else ""
        if self.remedy:
            return f"{self.remedy}: {subject}{where} ({self.kind})"
        return f"{self.kind}: {subject}{where}"


Report = Callable[[Fault], object]


def once_each(report: Report) -> Report:
    """A report that names a file once, however many steps find fault with it."""
    named: set[tuple[str, str]] = set()

    def report_once(fault: Fault) -> None:
        if not fault.key or (fault.folder, fault.key) not in named:
            named.add((fault.folder, fault.key))
            report(fault)

    return report_once
