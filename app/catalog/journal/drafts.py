"""What a transaction has decided so far. `recorder.seal` makes an entry of it before the commit.

The registers and the ledger fill it in as they write, so no service can forget to.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

_KEY = "draft"


@dataclass
class Draft:
    rows: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    """The IDs of the rows that were added, changed or removed, by table."""
    studies: dict[str, set[str] | None] = field(default_factory=dict)
    """Studies that no longer follow from their files, each with such series; None for all."""
    instances: set[str] = field(default_factory=set)
    """Instances whose versions no longer follow from their files."""
    purged_files: set[str] = field(default_factory=set)
    replaced_files: set[str] = field(default_factory=set)
    """Files in whose place others were sent, as they were damaged or thought to be lost."""
    erased: set[str] = field(default_factory=set)
    """The journal's folders whose personal values are to go."""
    changes: list[dict[str, Any]] = field(default_factory=list)
    """What it adds to the change feed. That alone is no decision."""
    is_recovery: bool = False
    """Its changes have happened before, so they are not routed or reported again."""
    is_replay: bool = False
    """The journal has all this already."""

    @property
    def has_decisions(self) -> bool:
        removals = self.purged_files or self.replaced_files or self.erased
        return bool(self.rows or self.studies or self.instances or removals)

    def note_study(self, uid: str, series: str | None = None) -> None:
        """Note a study with one of its series, or with all of them."""
        noted = self.studies.get(uid, set())
        self.studies[uid] = None if series is None or noted is None else noted | {series}


def of(connection: Connection) -> Draft:
    if _KEY not in connection.info:
        connection.info[_KEY] = Draft()
    draft: Draft = connection.info[_KEY]
    return draft


def begin(connection: Connection) -> None:
    """Drop the last transaction's draft, which stays with the pooled connection."""
    connection.info.pop(_KEY, None)


def for_recovery(connection: Connection, is_replay: bool) -> None:
    draft = of(connection)
    draft.is_recovery, draft.is_replay = True, is_replay
