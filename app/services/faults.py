"""What `verify`, `reindex`, `backup` and `restore` find wrong, and how they report it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

FaultKind = Literal["missing", "damaged", "orphan", "unreadable", "conflict", "lost"]
Remedy = Literal["mended", "added", "set aside"]


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the archive's files. As text, it is a line for the operator."""

    kind: FaultKind
    key: str
    """The file's key; empty if the fault is not about one file."""
    what: str = ""
    """In words, what the file holds or what is wrong."""
    folder: Literal["objects", "journal", "notes"] = "objects"
    place: str = ""
    """The name of the copy or the backup that has the fault; empty for the archive's storage."""
    remedy: Remedy | None = None
    """What has been done to put the fault right; None if it remains."""

    def __str__(self) -> str:
        path = f"{self.folder}/{self.key}" if self.key else ""
        subject = ", ".join(part for part in (self.what, path) if part)
        in_location = f" in {self.place}" if self.place else ""
        if self.remedy:
            return f"{self.remedy}: {subject}{in_location} ({self.kind})"
        return f"{self.kind}: {subject}{in_location}"


Report = Callable[[Fault], object]
"""A function that is called with each fault as it is found."""


def without_repeats(report: Report) -> Report:
    """Wrap a report so that it names a file once, however many steps find fault with that file."""
    reported_files: set[tuple[str, str]] = set()

    def report_once(fault: Fault) -> None:
        file = (fault.folder, fault.key)
        if not fault.key or file not in reported_files:
            reported_files.add(file)
            report(fault)

    return report_once
