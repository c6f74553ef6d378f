"""Collect what a transaction decides. `recorder` makes an entry of it before the commit.

The repositories and the indexer fill in the draft as they write, so no service can forget to.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

_CONNECTION_INFO_KEY = "draft"


@dataclass
class Draft:
    """The names of what one transaction has changed. `snapshots` reads their values."""

    rows: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    """The IDs of the rows that were added, changed or removed, by table."""
    studies: dict[str, set[str] | None] = field(default_factory=dict)
    """Studies that no longer follow from their files, each with its series that do not.

    None stands for all of its series.
    """
    instances: set[str] = field(default_factory=set)
    """Instances whose versions no longer follow from their files."""
    purged_files: set[str] = field(default_factory=set)
    """The keys of the files that were deleted for good."""
    replaced_files: set[str] = field(default_factory=set)
    """Files in whose place others were sent, as they were damaged or thought to be lost."""
    erased: set[str] = field(default_factory=set)
    """The journal's folders whose personal values are to go."""
    changes: list[dict[str, Any]] = field(default_factory=list)
    """What the transaction adds to the change feed. That alone is no decision."""
    is_recovery: bool = False
    """The changes have happened before, so they are not routed or reported again."""
    is_replay: bool = False
    """The journal has all this already."""

    @property
    def has_decisions(self) -> bool:
        """Whether the transaction needs a journal entry."""
        removals = self.purged_files or self.replaced_files or self.erased
        return bool(self.rows or self.studies or self.instances or removals)

    def note_study(self, study_uid: str, series_uid: str | None = None) -> None:
        """Note a study and one of its series. Without `series_uid`, note all of its series."""
        noted_series = self.studies.get(study_uid, set())
        if series_uid is None or noted_series is None:
            self.studies[study_uid] = None
        else:
            self.studies[study_uid] = noted_series | {series_uid}


def current_draft(connection: Connection) -> Draft:
    """Return the draft of a connection's transaction."""
    if _CONNECTION_INFO_KEY not in connection.info:
        connection.info[_CONNECTION_INFO_KEY] = Draft()
    draft: Draft = connection.info[_CONNECTION_INFO_KEY]
    return draft


def begin(connection: Connection) -> None:
    """Drop the last transaction's draft, which stays with the pooled connection."""
    connection.info.pop(_CONNECTION_INFO_KEY, None)


def mark_as_recovery(connection: Connection, is_replay: bool) -> None:
    """Mark a transaction as part of a recovery, and as a replay if it needs no new entry."""
    draft = current_draft(connection)
    draft.is_recovery = True
    draft.is_replay = is_replay
