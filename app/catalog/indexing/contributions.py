"""Tell which instances give the same to their study and series, when those are rebuilt."""

from dataclasses import replace
from typing import NamedTuple

from app.catalog.journal.entries import StudyState
from app.catalog.records import IndexEntry
from app.catalog.stored_headers import ServedEntry


class Contribution(NamedTuple):
    """What an instance gives its study and its series. Equal ones have the same effect."""

    parents_digest: int | None
    overwrites: bool
    """It is a later version, whose sender meant to correct something."""
    gives_study_values: bool
    gives_series_values: bool

    @classmethod
    def of(cls, served: ServedEntry, state: StudyState | None) -> "Contribution":
        """Return an instance's contribution, less what the journal's `state` takes account of."""
        instance_id, version, entry = served
        series_state = state["series"].get(entry.target.series or "") if state else None
        return cls(
            entry.parents_digest,
            version > 1,
            not state or instance_id > state["newest"],
            not series_state or instance_id > series_state["newest"],
        )

    def applied_to(self, entry: IndexEntry) -> IndexEntry:
        """Return the instance's entry with only the values that it gives."""
        return replace(
            entry,
            study=entry.study if self.gives_study_values else {},
            series=entry.series if self.gives_series_values else {},
        )
