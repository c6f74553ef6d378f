"""Check a peer's matches with the archive's own matcher.

A peer may ignore any optional key (PS3.4 C.2.2.1.3), and then answers with what does not match.
"""

from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from dataclasses import replace

from app.catalog.records import Target
from app.dicom import attributes, matching, query_keys, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.query_keys import Key
from app.dicom.uids import UID
from app.errors import NotOffered, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import AnswerCutShort, Destination, Networks
from app.services.search import Search, matching_terms
from app.wording import counted

_MODALITIES_IN_STUDY = tags.tag("ModalitiesInStudy")
_MODALITY = tags.tag("Modality")


def find_checked(
    archive: Archive, networks: Networks, to: Destination, request: Search
) -> Generator[Attributes, None, None]:
    """Yield those of a peer's matches that do match. An error may follow the last of them."""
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
        """Raise if matches were dropped for a key that the peer has given no value for at all."""
        if unanswered_tags := self._unanswered_tags - self._answered_tags:
            names = ", ".join(tags.keyword(tag) or f"{tag:08X}" for tag in sorted(unanswered_tags))
            raise NotOffered(f"{self._to.title} does not give {names}, so cannot match on it")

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
        series_keys = [key for key in keys if key.tag != _MODALITIES_IN_STUDY]
        series_tags = {key.tag for key in series_keys}
        all_series = self._series_of(Header(study).text(tags.STUDY), series_tags)
        modalities = sorted({series.text(_MODALITY) for series in all_series} - {""})
        study |= by_keyword(ModalitiesInStudy=modalities)

        self._unanswered_tags.update(key.tag for key in keys)
        self._answered_tags.update(
            tag for tag in series_tags if any(tag in series for series in all_series)
        )
        if modalities:
            self._answered_tags.add(_MODALITIES_IN_STUDY)
        if not matching.matches(study, (key for key in keys if key not in series_keys)):
            return False
        return any(matching.matches(series.attributes, series_keys) for series in all_series)

    def _series_of(self, study_uid: str, wanted_tags: Iterable[int]) -> list[Header]:
        """Return a study's series at the peer, or none if the peer answers only for studies."""
        if not UID.fullmatch(study_uid):
            return []
        query = Search(Level.SERIES, Target(study_uid), include=frozenset(wanted_tags))
        all_series: list[Header] = []
        with suppress(PeerRefused):
            for match in self._networks.to(self._to).find(self._archive, self._to, query):
                all_series.append(Header(match))
        return all_series
