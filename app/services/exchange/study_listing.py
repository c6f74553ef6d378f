"""List all of a peer's studies that match a query, though the peer caps its answers.

A peer may say that it has stopped, or may just stop. So an answer is doubted unless the peer has
given a longer one, and its query is then asked again in slices. One sweep goes by date and time.
For the studies that lack those, another goes by the start of the Patient ID.
"""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import orjson
from isal import isal_zlib

from app.dicom import matching, query_keys, tags
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Path
from app.dicom.uids import UID
from app.errors import PeerRefused
from app.services.exchange.network import AnswerCutShort
from app.services.exchange.query_slices import SLICED_TAGS, Days, PatientIds, Place, Slice
from app.services.search import Search
from app.wording import counted

_SMALLEST_CAP = 2
_MAX_STUCK_SLICES = 20
"""A sweep is given up once this many of its slices are capped, and cannot be split."""


@dataclass
class AnswerSizes:
    """What a peer's answers have shown about its cap on them."""

    largest: int = 0
    """The most studies in one answer. A shorter answer has not met the cap."""
    is_capped: bool = False
    """It has been seen to leave matches out."""


@dataclass
class StudyListing:
    """The studies at a peer that match a query. They are kept compressed, as there may be many."""

    gaps: list[str] = field(default_factory=list)
    """Why the peer may have matching studies that are not listed."""
    was_capped: bool = False
    """The peer capped its answer, so the studies were listed in slices."""
    _packed_by_uid: dict[str, bytes] = field(default_factory=dict)

    def add(self, uid: str, study: Attributes) -> None:
        """Add a study, or replace it."""
        self._packed_by_uid[uid] = isal_zlib.compress(orjson.dumps(study))

    def remove(self, uid: str) -> None:
        del self._packed_by_uid[uid]

    @property
    def uids(self) -> list[str]:
        return list(self._packed_by_uid)

    def __getitem__(self, uid: str) -> Header:
        return Header(orjson.loads(isal_zlib.decompress(self._packed_by_uid[uid])))

    def __contains__(self, uid: str) -> bool:
        return uid in self._packed_by_uid

    def __iter__(self) -> Iterator[Header]:
        return (self[uid] for uid in self._packed_by_uid)

    def __len__(self) -> int:
        return len(self._packed_by_uid)


class _Answer(NamedTuple):
    places: dict[str, Place]
    """Where each study lies, by its UID."""
    is_cut_short: bool
    size: int


class _Sweep(NamedTuple):
    found_uids: set[str]
    """The studies in the slices whose answers were whole."""
    stuck: list[Slice]
    """The slices whose answers may be capped, and that cannot be split."""


class StudyLister:
    """Lists the studies of one query. `find` sends a search to the peer."""

    def __init__(
        self,
        title: str,
        find: Callable[[Search], Iterator[Attributes]],
        query: Search,
        sizes: AnswerSizes,
    ) -> None:
        self._title = title
        self._find = find
        self._query = query
        self._sizes = sizes
        self._keys = query_keys.parse(query.terms)
        self._sliced_keys = [key for key in self._keys if key.tag in SLICED_TAGS]
        self._listing = StudyListing()
        self._places: dict[str, Place] = {}
        self._unnamed_count = 0

    def list_studies(self) -> StudyListing:
        """Return every study that the peer answers with, whether or not it matches."""
        answer = self._ask({})
        if self._may_be_capped(answer) and not self._has_every_uid_asked_for():
            if not answer.size:
                self._check_peer_answers()
            self._list_in_slices(answer)
        if self._unnamed_count:
            unnamed = counted(self._unnamed_count, "study")
            self._listing.gaps.append(f"{self._title} lists {unnamed} with no valid UID")
        return self._listing

    def _list_in_slices(self, answer: _Answer) -> None:
        """Sweep the query by date, and by Patient ID unless that has confirmed the first answer.

        A query for all studies always gets both sweeps, as undated studies may lie behind the cap.
        """
        by_date = self._sweep(Days.of(self._keys), answer)
        if self._keys and not self._was_capped(answer) and self._is_complete(by_date):
            return
        by_patient = self._sweep(PatientIds.of(self._keys, self._places.values()), answer)
        if not self._was_capped(answer):
            return
        self._listing.was_capped = self._sizes.is_capped = True
        if by_date.stuck or not (self._is_complete(by_date) or self._is_complete(by_patient)):
            where = ", ".join(map(str, by_date.stuck[:3])) or "those with no date or time"
            self._listing.gaps.append(
                f"{self._title} caps its answers or fails them, and may have more studies than it "
                f"lists ({where}); raise its limit, or see its log"
            )

    def _was_capped(self, first_answer: _Answer) -> bool:
        return first_answer.is_cut_short or len(self._places) > len(first_answer.places)

    def _is_complete(self, sweep: _Sweep) -> bool:
        """Tell whether a sweep had no capped slice, and found whatever any other query has."""
        return not sweep.stuck and sweep.found_uids.issuperset(self._places)

    def _sweep(self, whole: Slice, whole_answer: _Answer) -> _Sweep:
        """Ask for the parts of a slice, and for the parts of each whose answer may be capped."""
        sweep = _Sweep(found_uids=set(), stuck=[])
        unasked = list(whole.split(whole_answer.places.values()))
        if not unasked:
            sweep.stuck.append(whole)
        split_before = set()
        while unasked and len(sweep.stuck) < _MAX_STUCK_SLICES:
            part = unasked.pop()
            try:
                answer = self._ask(part.terms)
            except PeerRefused:  # it takes no such range or wildcard
                sweep.stuck.append(part)
                continue
            if not self._may_be_capped(answer):
                sweep.found_uids.update(answer.places)
                continue
            # A peer that ignores case gives one answer to two slices, and one split will do.
            outcome = str(part.terms).casefold(), frozenset(answer.places)
            if outcome in split_before:
                continue
            split_before.add(outcome)
            # A peer that gives matches up to its cap has some other trouble if it gives none.
            is_splittable = answer.size or not whole_answer.size
            smaller_parts = part.split(answer.places.values()) if is_splittable else []
            unasked += smaller_parts
            if not smaller_parts:
                sweep.stuck.append(part)
        return sweep

    def _may_be_capped(self, answer: _Answer) -> bool:
        return answer.is_cut_short or answer.size >= max(self._sizes.largest, _SMALLEST_CAP)

    def _has_every_uid_asked_for(self) -> bool:
        uids = "\\".join(self._query.terms.get((tags.STUDY,), ())).replace(",", "\\").split("\\")
        return all(uid in self._places for uid in uids)

    def _check_peer_answers(self) -> None:
        """Raise if the peer refuses even a query that matches nothing, as no slice would help."""
        unknown_uid = f"2.25.{uuid.uuid4().int}"
        for _ in self._find(replace(self._query, terms={(tags.STUDY,): [unknown_uid]})):
            pass

    def _ask(self, terms: Mapping[Path, Sequence[str]]) -> _Answer:
        """Send the query with some of its terms replaced, and add the studies to the listing."""
        all_terms = {path: texts for path, texts in {**self._query.terms, **terms}.items() if texts}
        places = {}
        unnamed_count = 0
        is_cut_short = False
        try:
            for match in self._find(replace(self._query, terms=all_terms)):
                study = Header(match)
                uid = study.text(tags.STUDY)
                if not UID.fullmatch(uid):
                    unnamed_count += 1
                    continue
                places[uid] = self._places.get(uid) or Place.of(study)
                is_asked_for = not terms or matching.matches(match, self._sliced_keys)
                if is_asked_for and uid not in self._places:  # a slice may reach beyond the query
                    self._places[uid] = places[uid]
                    self._listing.add(uid, match)
        except AnswerCutShort:
            is_cut_short = True
        size = len(places) + unnamed_count
        self._unnamed_count = max(self._unnamed_count, unnamed_count)
        self._sizes.largest = max(self._sizes.largest, size)
        return _Answer(places, is_cut_short, size)
