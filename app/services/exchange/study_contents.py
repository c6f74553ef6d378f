"""List the series and instances of a study at a peer, and tell whether that list is all of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

from app.catalog.records import Target
from app.dicom import tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Path
from app.dicom.uids import UID
from app.errors import NotFound, PeerRefused
from app.services.archive import Archive
from app.services.exchange.match_checks import MatchCheck
from app.services.exchange.network import AnswerCutShort, Destination, Networks
from app.services.exchange.study_listing import AnswerSizes
from app.services.search import Search

Terms: TypeAlias = dict[Path, Sequence[str]]

UID_TAGS = {Level.STUDY: tags.STUDY, Level.SERIES: tags.SERIES, Level.INSTANCE: tags.SOP_INSTANCE}
"""The unique key of each level."""

STUDY_INSTANCE_COUNT = tags.tag("NumberOfStudyRelatedInstances")
_STUDY_SERIES_COUNT = tags.tag("NumberOfStudyRelatedSeries")
SERIES_INSTANCE_COUNT = tags.tag("NumberOfSeriesRelatedInstances")
BRIEF_STUDY_KEYS = frozenset(
    [
        _STUDY_SERIES_COUNT,
        STUDY_INSTANCE_COUNT,
        *map(tags.tag, ("StudyDate", "StudyTime", "PatientID")),
    ]
)
"""All that a pull has to know of a study."""
_COUNTS_BY_LEVEL = {
    Level.SERIES: frozenset([SERIES_INSTANCE_COUNT]),
    Level.INSTANCE: frozenset[int](),
}


@dataclass(frozen=True)
class Contents:
    """What is wanted of a study or a series at a peer."""

    target: Target
    uids: list[str]
    """The wanted instances that the peer lists."""
    is_all_wanted: bool
    """No key narrows it, so it can be retrieved as a whole."""
    is_all_listed: bool
    """The peer has listed each of the wanted series of a study, or instances of a series."""
    count: int | None
    """The peer's own count of its instances, if it gives one and all are wanted."""


@dataclass(frozen=True)
class StudyContents(Contents):
    """What is wanted of a study at a peer, series by series."""

    series: list[Contents]
    attributes: Attributes
    """The study's attributes, as the peer has them."""

    @property
    def lists_every_instance(self) -> bool:
        return self.is_all_listed and all(series.is_all_listed for series in self.series)

    def without(self, unwanted: Collection[Target]) -> Self:
        """Return these contents less some series and instances."""
        if not unwanted:
            return self
        kept_series = []
        for series in self.series:
            if series.target in unwanted:
                continue
            uids = [
                uid for uid in series.uids if replace(series.target, instance=uid) not in unwanted
            ]
            if any(target.series == series.target.series for target in unwanted):
                series = replace(series, uids=uids, is_all_wanted=False, count=None)
            kept_series.append(series)
        kept_uids = [uid for series in kept_series for uid in series.uids]
        return replace(self, uids=kept_uids, is_all_wanted=False, count=None, series=kept_series)


class _Answer(NamedTuple):
    rows: dict[str, Header]
    """The matches by UID."""
    is_cut_short: bool
    """The peer has said that it stopped, or has given a match that has no valid UID."""


class ContentsLister:
    """Asks a peer what is in a study, level by level, with the keys of each level."""

    def __init__(
        self,
        archive: Archive,
        networks: Networks,
        to: Destination,
        sizes: AnswerSizes,
        terms_by_level: dict[Level, Terms],
    ) -> None:
        self._archive = archive
        self._networks = networks
        self._to = to
        self._sizes = sizes
        self._terms_by_level = terms_by_level

    def list_contents(
        self, study_uid: str, series_uids: Sequence[str], instance_uids: Sequence[str]
    ) -> StudyContents:
        """List what is wanted of a study, or raise `NotFound`. No UIDs stand for any."""
        study = self._find_study(study_uid)
        target = Target(study_uid)
        rows, is_all_listed = self._list_children(
            target, count_in(study, _STUDY_SERIES_COUNT), series_uids
        )
        all_series = [
            self._list_series(Target(study_uid, uid), row, instance_uids)
            for uid, row in rows.items()
        ]
        has_keys = any(level > Level.STUDY for level in self._terms_by_level)
        is_all_wanted = not (has_keys or series_uids or instance_uids)
        count = count_in(study, STUDY_INSTANCE_COUNT) if is_all_wanted else None
        in_listed_series = sum(max(series.count or 0, len(series.uids)) for series in all_series)
        return StudyContents(
            target,
            uids=[uid for series in all_series for uid in series.uids],
            is_all_wanted=is_all_wanted,
            is_all_listed=is_all_listed and in_listed_series >= (count or 0),
            count=count,
            series=all_series,
            attributes=study.attributes,
        )

    def _find_study(self, uid: str) -> Header:
        query = Search(
            Level.STUDY, terms={(tags.STUDY,): [uid]}, include=BRIEF_STUDY_KEYS, is_brief=True
        )
        answer = self._ask(query)
        if uid in answer.rows:
            return answer.rows[uid]
        if answer.is_cut_short:  # it may still list the series
            if self._ask(Search(Level.SERIES, Target(uid), is_brief=True)).rows:
                return Header({})
            raise PeerRefused(f"{self._to.title} fails the queries for study {uid}")
        raise NotFound(f"{self._to.title} has no study {uid}")

    def _list_series(self, target: Target, row: Header, instance_uids: Sequence[str]) -> Contents:
        count = count_in(row, SERIES_INSTANCE_COUNT)
        rows, is_all_listed = self._list_children(target, count, instance_uids)
        is_all_wanted = not (instance_uids or Level.INSTANCE in self._terms_by_level)
        return Contents(
            target, list(rows), is_all_wanted, is_all_listed, count if is_all_wanted else None
        )

    def _list_children(
        self, parent: Target, count: int | None, uids: Sequence[str]
    ) -> tuple[dict[str, Header], bool]:
        """Return the wanted series of a study or instances of a series, and whether that is all.

        `count` is how many the peer says that there are, wanted or not.
        """
        level = Level(len(parent.uids) + 1)
        terms = dict(self._terms_by_level.get(level, {}))
        if len(uids) == 1:  # some peers take no list
            terms[(UID_TAGS[level],)] = uids
        wanted = Search(level, parent, terms, include=_COUNTS_BY_LEVEL[level], is_brief=True)
        check = MatchCheck(self._archive, self._networks, self._to, wanted)
        try:
            answer = self._ask(check.request)
        except PeerRefused:  # some archives answer only for studies, or only down to series
            if level in self._terms_by_level:
                raise
            return {}, False
        wanted_uids = set(uids or answer.rows)
        rows = {
            uid: row
            for uid, row in answer.rows.items()
            if uid in wanted_uids and check.passes(row.attributes)
        }
        check.refuse_unanswered_keys()
        if uids and len(rows) == len(wanted_uids):
            return rows, True
        if not terms:
            return rows, self._has_all_children(answer, count)
        if answer.is_cut_short or len(answer.rows) <= 1:
            return rows, not answer.is_cut_short
        # No count goes with keys. A longer answer without them shows that no cap was met.
        unnarrowed = self._ask(Search(level, parent, is_brief=True))
        is_below_cap = len(unnarrowed.rows) > len(answer.rows)
        return rows, is_below_cap or self._has_all_children(unnarrowed, count)

    def _has_all_children(self, answer: _Answer, count: int | None) -> bool:
        """Tell whether the answer to a query without keys is whole. No study or series is empty."""
        if answer.is_cut_short or not answer.rows:
            return False
        if count is not None and count >= len(answer.rows):  # a lower one is plainly wrong
            return len(answer.rows) == count
        return not (self._sizes.is_capped and len(answer.rows) == self._sizes.largest)

    def _ask(self, query: Search) -> _Answer:
        rows = {}
        is_cut_short = False
        try:
            for row in map(
                Header, self._networks.to(self._to).find(self._archive, self._to, query)
            ):
                uid = row.text(UID_TAGS[query.level])
                if UID.fullmatch(uid):
                    rows[uid] = row
                else:
                    is_cut_short = True
        except AnswerCutShort:
            is_cut_short = True
        return _Answer(rows, is_cut_short)


def count_in(match: Header, tag: int) -> int | None:
    """Return a count in a peer's match. A peer that does not count may leave it out, or give 0."""
    count = int(match.number(tag) or 0)
    return count if count > 0 else None
