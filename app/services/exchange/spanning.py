"""Answer a search from this archive and from the peers that have `span` set, as one list."""

import logging
import time
from collections.abc import Collection, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import islice

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import SortOrder, Target
from app.catalog.repositories import study_summaries
from app.catalog.repositories.trash import TRASH
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import PeerFailed
from app.services import search as local
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange import match_checks, peers
from app.services.exchange.network import Destination, Networks
from app.services.exchange.study_contents import UID_TAGS
from app.services.search import Match, Results, Search

log = logging.getLogger(__name__)

_NEWEST_FIRST = (
    SortOrder(tags.tag("StudyDate"), descending=True),
    SortOrder(tags.tag("StudyTime"), descending=True),
)


def search(archive: Archive, networks: Networks, caller: Caller, request: Search) -> Results:
    """Search here and at the peers, and merge the matches by UID. The archive's own match wins."""
    destinations = [] if request.within.category else destinations_for(archive, caller)
    if not destinations:
        return local.search(archive, caller, request)
    end = None if request.limit is None else request.offset + request.limit
    local_results = local.search(archive, caller, replace(request, offset=0, limit=end))
    merged = {_merge_key(request.level, match.attributes): match for match in local_results.matches}
    remote_matches, warnings = _ask_peers(archive, networks, destinations, request)
    for attributes in _drop_overruled(archive, request, remote_matches):
        match = Match(Target(), attributes, is_remote=True)
        merged.setdefault(_merge_key(request.level, attributes), match)
    matches = list(merged.values())
    # Each sort is stable, so the most significant order is applied last.
    for order in reversed((*request.order, *_NEWEST_FIRST)):
        _sort(matches, order)
    page = matches[request.offset : end]
    # Except for studies, a peer's match may be one of the local ones that were only counted.
    may_overlap = bool(remote_matches and local_results.more) and request.level != Level.STUDY
    if may_overlap:
        total = max(len(matches), local_results.size + local_results.remaining)
    else:
        total = len(matches) + local_results.remaining
    remaining = max(total - request.offset - len(page), int(local_results.more))
    return replace(
        local_results,
        matches=iter(page),
        size=len(page),
        more=remaining > 0,
        remaining=remaining,
        is_counted_in_full=local_results.is_counted_in_full and not (may_overlap or warnings),
        warnings=[*local_results.warnings, *warnings],
    )


def destinations_for(archive: Archive, caller: Caller) -> list[Destination]:
    """Return the peers that a caller's requests are passed on to, but never the caller itself.

    There are none for a caller who is limited to some studies, or for another Filmroom.
    """
    if caller.studies is not None or caller.is_filmroom:
        return []
    patience = archive.settings.workflow.span_seconds
    return [
        replace(peers.get_destination(archive, title), patience=patience)
        for title in peers.spanned_titles(archive)
        if title != caller.name
    ]


def overruled_studies(connection: Connection, uids: Collection[str]) -> set[str]:
    """Return those of the studies for which only this archive's answer counts.

    They are on hold, corrected or deleted from here. A peer's copy of them may be under the wrong
    patient, and would bring back what was deleted.
    """
    own_studies = study_summaries.find_studies(connection, uids)
    changed = {uid for uid, study in own_studies.items() if study.is_held or study.is_corrected}
    trash_entries = TRASH.find(connection, study=tuple(uids), review=None)
    return changed | {entry.study for entry in trash_entries if entry.study}


def is_under_other_patient(archive: Archive, uid: str, peers_study: Attributes) -> bool:
    """Tell whether a study is here, and a peer has it under another Patient ID."""
    with archive.catalog.read() as connection:
        own_study = study_summaries.find_studies(connection, [uid]).get(uid)
    if own_study is None or "PatientID" not in Header(peers_study):
        return False
    return not Patient.of(peers_study).may_be(Patient.of(own_study.attributes))


def _matches_of(
    archive: Archive, networks: Networks, to: Destination, request: Search
) -> Generator[Attributes, None, None]:
    """Yield a peer's matches, but none within a study that is another patient's here."""

    @cache
    def is_another_patients(uid: str) -> bool:
        with archive.catalog.read() as connection:
            if not (UID.fullmatch(uid) and study_summaries.find_studies(connection, [uid])):
                return False
        query = Search(Level.STUDY, terms={(tags.STUDY,): [uid]})
        studies = list(match_checks.find_checked(archive, networks, to, query))
        return any(is_under_other_patient(archive, uid, study) for study in studies)

    with closing(match_checks.find_checked(archive, networks, to, request)) as matches:
        if request.level <= Level.STUDY:
            yield from matches
            return
        # The answer is read first, as some peers take one association at a time.
        answer = []
        failure = None
        try:
            for match in islice(matches, archive.settings.workflow.span_matches + 1):
                answer.append(match)
        except PeerFailed as error:
            failure = error
    for match in answer:
        if not is_another_patients(request.within.study or Header(match).text(tags.STUDY)):
            yield match
    if failure:
        raise failure


def _ask_peers(
    archive: Archive, networks: Networks, destinations: list[Destination], request: Search
) -> tuple[list[Attributes], list[str]]:
    """Query the peers in parallel. Return their matches, and a warning for each that lacks some.

    The matches that a peer has given before it fails, or before the time is up, are kept.
    """
    max_matches = archive.settings.workflow.span_matches
    deadline = time.monotonic() + archive.settings.workflow.span_seconds
    matches_by_title: dict[str, list[Attributes]] = {to.title: [] for to in destinations}

    def ask(to: Destination) -> None:
        origin = by_keyword(InstanceAvailability="NEARLINE", RetrieveAETitle=to.title)
        with closing(_matches_of(archive, networks, to, request)) as matches:
            # One match over the limit shows that there are more.
            for attributes in islice(matches, max_matches + 1):
                matches_by_title[to.title].append(attributes | origin)
                if time.monotonic() > deadline:
                    raise TimeoutError

    pool = ThreadPoolExecutor(len(destinations))
    answers = {to.title: pool.submit(ask, to) for to in destinations}
    pool.shutdown(wait=False)
    all_matches = []
    warnings = []
    for title, answer in answers.items():
        peer_matches = matches_by_title[title]
        try:
            answer.result(timeout=max(deadline - time.monotonic(), 0))
        except (PeerFailed, TimeoutError) as error:
            which = "Some" if peer_matches else "The"
            warning = f"{which} matches of {title} are missing. {str(error) or 'It is too slow'}"
            warnings.append(warning)
            log.warning("%s", warning)
        all_matches += peer_matches[:max_matches]
        if len(peer_matches) > max_matches:
            warnings.append(f"{title} has more than workflow.span_matches; narrow the query")
    return all_matches, warnings


def _drop_overruled(
    archive: Archive, request: Search, remote_matches: list[Attributes]
) -> list[Attributes]:
    """Drop the peers' matches in overruled studies, and at study level in any that is here."""
    uids = [request.within.study or Header(match).text(tags.STUDY) for match in remote_matches]
    valid_uids = set(filter(UID.fullmatch, uids))
    with archive.catalog.read() as connection:
        overruled_uids = overruled_studies(connection, valid_uids)
        if request.level <= Level.STUDY:
            overruled_uids.update(study_summaries.find_studies(connection, valid_uids))
    return [
        match for match, uid in zip(remote_matches, uids, strict=True) if uid not in overruled_uids
    ]


def _merge_key(level: Level, attributes: Attributes) -> object:
    """Return what identifies a match. A match with no ID or UID gets a key that equals no other."""
    if level == Level.PATIENT:
        patient_id, issuer = index_values.patient_of(attributes)
        return (patient_id, issuer) if patient_id else object()
    return Header(attributes).text(UID_TAGS[level]) or object()


def _sort(matches: list[Match], order: SortOrder) -> None:
    """Sort by an attribute's first value. Ascending, no value is first, then numbers, then text."""

    def sort_key(match: Match) -> list[tuple[bool, normal_forms.Term]]:
        terms = normal_forms.terms_for(match.attributes.get(f"{order.tag:08X}"))
        if not terms:
            return []
        return [(isinstance(terms[0], str), terms[0])]

    matches.sort(key=sort_key, reverse=order.descending)
