"""Keep track of the series that have been moved to another study than their files name."""

from dataclasses import replace

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.records import IndexEntry
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    PLACEMENTS,
    CorrectionKind,
    Placement,
)
from app.dicom import tags
from app.dicom.json_model import values_of

_STUDY_UID = tags.key("StudyInstanceUID")


class MovedSeries:
    """The placements of moved series, each read at most once in a transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._placements: dict[str, Placement | None] = {}

    def placement_of(self, series_uid: str) -> Placement | None:
        """Return where a series has been moved to, or None if it has never been moved."""
        if series_uid not in self._placements:
            placements = PLACEMENTS.find_by(self._connection, "series", series_uid)
            self._placements[series_uid] = placements[0] if placements else None
        return self._placements[series_uid]

    def redirect(self, entry: IndexEntry) -> IndexEntry:
        """Return the entry as part of the study that its series has been moved to, if any.

        An entry that names a study which the series has never been in is left as it is.
        """
        (named_study_uid,) = values_of(entry.study, _STUDY_UID) or [None]
        placement = self.placement_of(entry.target.series) if entry.target.series else None
        if placement is None:
            return entry
        if named_study_uid not in placement.studies or named_study_uid == placement.study:
            return entry
        target = replace(entry.target, study=placement.study)
        return replace(entry, target=target, study=placement.attributes, is_moved=True)

    def record_move(self, series_uid: str, source_uid: str, destination: Parent) -> None:
        """Record that a series is in another study, and take its own corrections along."""
        earlier = self.placement_of(series_uid)
        former_study_uids = earlier.studies if earlier else [source_uid]
        study_uids = list(dict.fromkeys([*former_study_uids, destination.study_uid]))
        PLACEMENTS.remove(self._connection, series=series_uid)
        self._placements[series_uid] = PLACEMENTS.add(
            self._connection,
            series=series_uid,
            studies=study_uids,
            attributes=index_values.without_computed(destination.attributes),
            study=destination.study_uid,
            life=destination.life,
        )
        CORRECTION_ROWS.update(
            self._connection,
            {"study": destination.study_uid, "life": destination.life},
            series=series_uid,
            kind=CorrectionKind.CORRECT,
        )
