"""Query another archive, for a user or to find out what there is to pull."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from app.catalog.records import Target
from app.config import Match
from app.dicom import attributes, matching, query_keys, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import NotFound, PeerRefused
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import match_checks, peers, study_contents
from app.services.exchange.match_checks import MatchCheck
from app.services.exchange.network import AnswerCutShort, Destination, Networks
from app.services.exchange.study_contents import StudyContents
from app.services.exchange.study_listing import AnswerSizes, StudyLister, StudyListing
from app.services.search import Search, patients_named

_EXTRA_RETURN_KEYS = frozenset([tags.tag("IssuerOfPatientID"), tags.tag("StudyDescription")])


class PeerMatches(NamedTuple):
    """One page of a peer's matches."""

    matches: list[Attributes]
    warning: str | None
    """Why matches may be missing."""


def ask_peer(
    archive: Archive, networks: Networks, caller: Caller, title: str, request: Search
) -> PeerMatches:
    """Run a search at a peer, and return one page of its matches, with what may be missing."""
    caller.require(Right.SEND)
    # The keys are parsed here, so that a bad one is the caller's fault and not the peer's.
    keys = query_keys.parse(request.terms)
    archive.audit_trail.record_query(
        caller, f"at {title}", patients_named(keys), request.within.study
    )
    destination = peers.get_destination(archive, title)
    end = request.offset + (request.limit or archive.limits.matches)
    query = replace(request, include=request.include | _EXTRA_RETURN_KEYS)
    page = []
    with closing(match_checks.find_checked(archive, networks, destination, query)) as matches:
        try:
            for match in islice(matches, query.offset, end):
                page.append(match)
        except AnswerCutShort as error:
            if not page and not query.offset:
                raise
            return PeerMatches(page, f"Matches are missing. {error}")
    return PeerMatches(page, None)


def search_peer(
    archive: Archive, networks: Networks, caller: Caller, title: str, request: Search
) -> list[Attributes]:
    """Return the matches that `ask_peer` does, or raise if some may be missing."""
    matches, warning = ask_peer(archive, networks, caller, title, request)
    if warning:
        raise AnswerCutShort(warning)
    return matches


@dataclass(frozen=True)
class PullSource:
    """A peer, and the keys that what is pulled from it has to match."""

    archive: Archive
    networks: Networks
    to: Destination
    match: Match
    answer_sizes: AnswerSizes = field(default_factory=AnswerSizes, compare=False)

    def list_studies(self, **more: str) -> StudyListing:
        """List the studies that match the keys, down to those of their series, and any `more`.

        A study that has no value for one of `more` is listed if the peer takes it for a match.
        """
        return self._list_studies(Level.SERIES, more)

    def list_studies_briefly(self) -> StudyListing:
        """List what `list_studies` does, with only the attributes that a pull needs."""
        return self._list_studies(Level.SERIES, more={}, is_brief=True)

    def find_studies(self, **more: str) -> list[Header]:
        """Return the studies that match the keys of their level. Raise if some may be missing."""
        return _all_of(self._list_studies(Level.STUDY, more))

    def find_studies_with_matching_series(self, **more: str) -> list[Header]:
        """Return the studies that `list_studies` does. Raise if some may be missing."""
        return _all_of(self.list_studies(**more))

    def list_contents(
        self, study: str, series: tuple[str, ...] = (), instances: tuple[str, ...] = ()
    ) -> StudyContents:
        """List what matches in a study, or raise `NotFound`. UIDs, if given, narrow it further."""
        lister = study_contents.ContentsLister(
            self.archive, self.networks, self.to, self.answer_sizes, self._terms_by_level()
        )
        return lister.list_contents(study, series, instances)

    def find_series_and_instances(self, study: str) -> dict[Target, list[str]]:
        """Return each series of a study that matches, with the UIDs of its instances that do."""
        try:
            contents = self.list_contents(study)
        except NotFound:
            return {}
        return {series.target: series.uids for series in contents.series}

    def has_keys_from_level(self, level: Level) -> bool:
        """Tell whether any of the keys is of this level or of a lower one."""
        return any(key_level >= level for key_level in self._terms_by_level())

    def _list_studies(
        self, lowest_level: Level, more: Match, is_brief: bool = False
    ) -> StudyListing:
        """List the studies that the peer answers with, and drop those that do not match."""
        terms_by_level = self._terms_by_level()
        study_terms = terms_by_level.get(Level.STUDY, {})
        series_terms = terms_by_level.get(Level.SERIES, {}) if lowest_level > Level.STUDY else {}
        more_terms = query_keys.texts_by_path(more)
        more_keys = query_keys.parse(more_terms)
        include = study_contents.BRIEF_STUDY_KEYS if is_brief else _EXTRA_RETURN_KEYS
        terms = study_terms | series_terms
        wanted = Search(Level.STUDY, terms=terms, include=include, is_brief=is_brief)
        check = MatchCheck(self.archive, self.networks, self.to, wanted)
        query = replace(check.request, terms=study_terms | more_terms)
        listing = StudyLister(self.to.title, self._find, query, self.answer_sizes).list_studies()
        for uid in listing.uids:
            study = listing[uid]
            keys_with_values = [key for key in more_keys if study.values(key.tag)]
            if not (
                matching.matches(study.attributes, keys_with_values)
                and check.passes(study.attributes)
            ):
                listing.remove(uid)
        try:
            check.refuse_unanswered_keys()
        except PeerRefused as error:
            listing.gaps.append(str(error))
        return listing

    def _find(self, query: Search) -> Iterator[Attributes]:
        return self.networks.to(self.to).find(self.archive, self.to, query)

    def _terms_by_level(self) -> dict[Level, study_contents.Terms]:
        """Group the keys by level. The Study Root model has the patient's at study level."""
        terms_by_level: dict[Level, study_contents.Terms] = {}
        for path, texts in query_keys.texts_by_path(self.match).items():
            level = max(attributes.level_of(path[0]), Level.STUDY)
            terms_by_level.setdefault(level, {})[path] = texts
        return terms_by_level


def _all_of(listing: StudyListing) -> list[Header]:
    if listing.gaps:
        raise AnswerCutShort(listing.gaps[0])
    return list(listing)


def pull_source(archive: Archive, networks: Networks, title: str, match: Match) -> PullSource:
    """Return a peer as a source to pull from. A bad key or an unknown peer is refused."""
    query_keys.parse(query_keys.texts_by_path(match))
    return PullSource(archive, networks, peers.get_destination(archive, title), match)
