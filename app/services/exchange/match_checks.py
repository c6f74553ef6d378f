"""Check a peer's matches with the archive's own matcher.

A peer may ignore any optional key (PS3.4 C.2.2.1.3), and then answers with what does not match.
"""

import re
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace

from app.catalog.records import Target
from app.dicom import attributes, matching, query_keys, tags, time_zones
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.query_keys import Key, Path
from app.dicom.uids import UID
from app.errors import NotOffered, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import AnswerCutShort, Destination, Networks
from app.services.search import Search, matching_terms
from app.wording import counted

_MODALITIES_IN_STUDY = tags.tag("ModalitiesInStudy")
_MODALITY = tags.tag("Modality")
_TIMEZONE = tags.tag("TimezoneOffsetFromUTC")


def find_checked(
    archive: Archive, networks: Networks, to: Destination, request: Search
) -> Generator[Attributes, None, None]:
    """Yield those of a peer's matches that do match. An error may follow the last of them."""
    request = replace(request, terms=matching_terms(request))
    if request.time_zone is None:
        return _find_as_stored(archive, networks, to, request)
    return _find_in_zone(archive, networks, to, request, request.time_zone)


def _find_in_zone(
    archive: Archive, networks: Networks, to: Destination, request: Search, zone: int
) -> Generator[Attributes, None, None]:
    """Ask for the days around those that are wanted, and adjust the times here, as few peers do."""
    keys = [
        key
        for key in query_keys.parse(time_zones.convert_terms(request.terms, zone))
        if time_zones.is_affected(key) and attributes.level_of(key.tag) <= request.level
    ]
    terms = dict(request.terms)
    for key in keys:
        terms |= time_zones.terms_around(key)
    wider = replace(request, terms=terms, include=request.include | {_TIMEZONE}, time_zone=None)
    with closing(_find_as_stored(archive, networks, to, wider)) as matches:
        for match in matches:
            (in_zone,) = time_zones.convert_levels([match], zone)
            if matching.matches(in_zone, keys):
                yield in_zone


def _find_as_stored(
    archive: Archive, networks: Networks, to: Destination, request: Search
) -> Generator[Attributes, None, None]:
    check = MatchCheck(archive, networks, to, request)
    unreadable_count = 0
    with closing(networks.to(to).find(archive, to, check.request)) as matches:
        for match in matches:
            if not match:
                unreadable_count += 1
            elif check.passes(match):
                yield match
    check.refuse_unanswered_keys()
    if unreadable_count:
        unreadable = counted(unreadable_count, "match")
        raise AnswerCutShort(f"{to.title} gave {unreadable} that cannot be read")


class MatchCheck:
    """Tells which of a peer's answers to one search match it."""

    def __init__(
        self, archive: Archive, networks: Networks, to: Destination, request: Search
    ) -> None:
        self._archive = archive
        self._networks = networks
        self._to = to
        self._terms = matching_terms(request)
        self._keys = query_keys.parse(self._terms, request.fuzzy)
        self._names_study = bool(request.within.study) or any(
            key.tag == tags.STUDY for key in self._keys
        )
        self._answered_tags: set[int] = set()
        self._unanswered_tags: set[int] = set()
        self._undecided_uids: set[str] = set()
        checked_tags = {path[0] for path in self._terms if self._is_returned_at(path[0], request)}
        self.request = replace(request, include=request.include | checked_tags)
        """The search to send, which asks for the value of each key too."""

    @staticmethod
    def _is_returned_at(tag: int, request: Search) -> bool:
        return attributes.level_of(tag) <= request.level

    def passes(self, match: Attributes) -> bool:
        """Tell whether a match is shown to meet every key.

        If the peer does not say which modalities a study has, or a key is about the study's series,
        the peer is asked for those series. The modalities are then added to the match.
        """
        header = Header(match)
        for tag, uid in zip((tags.STUDY, tags.SERIES), self.request.within.uids, strict=False):
            if header.text(tag) not in ("", uid):
                return False
        given_keys = [key for key in self._keys if self._is_given(header, key)]
        self._answered_tags.update(key.tag for key in given_keys)
        if not matching.matches(match, given_keys):
            return False
        open_keys = [key for key in self._keys if key not in given_keys and self._is_needed(key)]
        series_keys = [key for key in open_keys if self._is_about_series(key)]
        other_keys = [key for key in open_keys if key not in series_keys]
        if not matching.matches(match, other_keys):  # a key may ask for an empty value
            self._unanswered_tags.update(key.tag for key in other_keys)
            return False
        return not series_keys or self._has_matching_series(match, series_keys)

    def refuse_unanswered_keys(self) -> None:
        """Raise if matches were dropped because the peer did not give what a key is about."""
        if unanswered_tags := self._unanswered_tags - self._answered_tags:
            names = ", ".join(tags.keyword(tag) or f"{tag:08X}" for tag in sorted(unanswered_tags))
            raise NotOffered(f"{self._to.title} does not give {names}, so cannot match on it")
        if self._undecided_uids:
            studies = counted(len(self._undecided_uids), "study")
            raise AnswerCutShort(
                f"{self._to.title} does not list all the series of {studies}, "
                f"such as {min(self._undecided_uids)}"
            )

    @staticmethod
    def _is_given(match: Header, key: Key) -> bool:
        if key.tag == _MODALITIES_IN_STUDY:  # every study has one, so an empty value says nothing
            return bool(match.values(key.tag))
        return key.tag in match

    def _is_needed(self, key: Key) -> bool:
        """Tell whether a key counts though the match lacks it.

        Within a study that is named by its UID, peers need not repeat the levels above.
        """
        is_above = max(attributes.level_of(key.tag), Level.STUDY) < self.request.level
        return not (is_above and self._names_study)

    def _is_about_series(self, key: Key) -> bool:
        if self.request.level != Level.STUDY:
            return False
        return key.tag == _MODALITIES_IN_STUDY or attributes.level_of(key.tag) == Level.SERIES

    def _has_matching_series(self, study: Attributes, keys: list[Key]) -> bool:
        """Tell whether a study meets keys that only its series can answer."""
        header = Header(study)
        series_tags = {key.tag for key in keys} - {_MODALITIES_IN_STUDY}
        series_terms = {
            path: texts for path, texts in self._terms.items() if path[0] in series_tags
        }
        if series_terms and not self._has_series(header, series_terms):
            return False
        if all(key.tag != _MODALITIES_IN_STUDY for key in keys):
            return True
        # Few peers take a list of modalities for a series.
        wanted = re.findall(r"[^\\,]+", "\\".join(self._terms[(_MODALITIES_IN_STUDY,)]))
        if not any(self._has_series(header, {(_MODALITY,): [modality]}) for modality in wanted):
            return False
        all_series, _ = self._series_of(header, {})
        modalities = {series.text(_MODALITY) for series in all_series} - {""}
        study |= by_keyword(ModalitiesInStudy=sorted(modalities))
        return True

    def _has_series(self, study: Header, terms: Mapping[Path, Sequence[str]]) -> bool:
        """Tell whether a study is shown to have a series that matches, and note it if in doubt."""
        keys = query_keys.parse(terms, self.request.fuzzy)
        answer, is_cut_short = self._series_of(study, terms)
        self._answered_tags.update(
            key.tag for key in keys if any(key.tag in series for series in answer)
        )
        if any(matching.matches(series.attributes, keys) for series in answer):
            return True
        if answer:  # the peer has ignored a key, so these are all the series or a part of them
            self._unanswered_tags.update(key.tag for key in keys)
            is_cut_short |= len(answer) < (study.number("NumberOfStudyRelatedSeries") or 0)
        if is_cut_short:
            self._undecided_uids.add(study.text(tags.STUDY))
        return False

    def _series_of(
        self, study: Header, terms: Mapping[Path, Sequence[str]]
    ) -> tuple[list[Header], bool]:
        """Return the answer to a query for a study's series, and whether it was cut short."""
        uid = study.text(tags.STUDY)
        if not UID.fullmatch(uid):
            return [], True
        query = Search(
            Level.SERIES, Target(uid), terms, include=frozenset(path[0] for path in terms)
        )
        answer: list[Header] = []
        try:
            for match in self._networks.to(self._to).find(self._archive, self._to, query):
                answer.append(Header(match))
        except PeerRefused:
            return answer, True
        return answer, False
