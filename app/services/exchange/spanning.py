"""Answer a search from this archive and from the peers that have `span` set, as one list."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import islice

from app.catalog import index_values
from app.catalog.records import SortOrder, Target
from app.catalog.repositories import study_summaries
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import PeerFailed
from app.services import search as local
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.search import Match, Results, Search

log = logging.getLogger(__name__)

_UID_TAGS = {Level.STUDY: tags.STUDY, Level.SERIES: tags.SERIES, Level.INSTANCE: tags.SOP_INSTANCE}
_NEWEST_FIRST = (
    SortOrder(tags.tag("StudyDate"), descending=True),
    SortOrder(tags.tag("StudyTime"), descending=True),
)


def search(archive: Archive, networks: Networks, caller: Caller, request: Search) -> Results:
    """Search here and at the peers, and merge the matches by UID. The archive's own match wins."""
    titles = _peers_to_ask(archive, caller, request)
    if not titles:
        return local.search(archive, caller, request)
    end = None if request.limit is None else request.offset + request.limit
    local_results = local.search(archive, caller, replace(request, offset=0, limit=end))
    merged = {_merge_key(request.level, match.attributes): match for match in local_results.matches}
    remote_matches, warnings = _ask_peers(archive, networks, titles, request)
    for attributes in _drop_overruled(archive, request, remote_matches):
        match = Match(Target(), attributes, is_remote=True)
        merged.setdefault(_merge_key(request.level, attributes), match)
    matches = list(merged.values())
    # Each sort is stable, so the most significant order is applied last.
    for order in reversed((*request.order, *_NEWEST_FIRST)):
        _sort(matches, order)
    page = matches[request.offset : end]
    has_more = end is not None and len(matches) > end
    return replace(
        local_results,
        matches=iter(page),
        size=len(page),
        more=local_results.more or has_more,
        warnings=warnings,
    )


def _peers_to_ask(archive: Archive, caller: Caller, request: Search) -> list[str]:
    """Return the titles of the peers that a search is passed on to, but never the caller's own.

    There are none for a caller who is limited to some studies, for another Filmroom, or in a search
    for objects that have no patient.
    """
    if caller.studies is not None or caller.is_filmroom or request.within.category:
        return []
    return [title for title in peers.spanned_titles(archive) if title != caller.name]


def _ask_peers(
    archive: Archive, networks: Networks, titles: list[str], request: Search
) -> tuple[list[Attributes], list[str]]:
    """Query the peers in parallel. Return their matches, and a warning for each that lacks some."""
    max_matches = archive.settings.workflow.span_matches
    timeout = archive.settings.workflow.span_seconds

    def ask(destination: Destination) -> list[Attributes]:
        origin = by_keyword(InstanceAvailability="NEARLINE", RetrieveAETitle=destination.title)
        with closing(networks.to(destination).find(archive, destination, request)) as matches:
            # One match over the limit shows that there are more.
            return [attributes | origin for attributes in islice(matches, max_matches + 1)]

    pool = ThreadPoolExecutor(len(titles))
    deadline = time.monotonic() + timeout
    destinations = [
        replace(peers.get_destination(archive, title), patience=timeout) for title in titles
    ]
    answers = [pool.submit(ask, destination) for destination in destinations]
    pool.shutdown(wait=False)
    all_matches = []
    warnings = []
    for title, answer in zip(titles, answers, strict=True):
        try:
            peer_matches = answer.result(timeout=max(deadline - time.monotonic(), 0))
        except (PeerFailed, TimeoutError) as error:
            warning = f"The matches of {title} are missing. {str(error) or 'It is too slow'}"
            warnings.append(warning)
            log.warning("%s", warning)
            continue
        all_matches += peer_matches[:max_matches]
        if len(peer_matches) > max_matches:
            warnings.append(f"{title} has more than workflow.span_matches; narrow the query")
    return all_matches, warnings


def _drop_overruled(
    archive: Archive, request: Search, remote_matches: list[Attributes]
) -> list[Attributes]:
    """Drop the peers' matches in studies for which only this archive's answer counts.

    At patient and study level that is every study that it has. Below, it is those on hold or
    corrected here, as a peer's copy of them may be under the wrong patient.
    """
    uids = [request.within.study or Header(match).text(tags.STUDY) for match in remote_matches]
    with archive.catalog.read() as connection:
        local_studies = study_summaries.find_studies(connection, set(filter(UID.fullmatch, uids)))
    overruled_uids = {
        uid
        for uid, study in local_studies.items()
        if request.level <= Level.STUDY or study.is_held or study.is_corrected
    }
    return [
        match for match, uid in zip(remote_matches, uids, strict=True) if uid not in overruled_uids
    ]


def _merge_key(level: Level, attributes: Attributes) -> object:
    """Return what identifies a match. A match with no ID or UID gets a key that equals no other."""
    if level == Level.PATIENT:
        patient_id, issuer = index_values.patient_of(attributes)
        return (patient_id, issuer) if patient_id else object()
    return Header(attributes).text(_UID_TAGS[level]) or object()


def _sort(matches: list[Match], order: SortOrder) -> None:
    """Sort by an attribute's first value. Ascending, no value is first, then numbers, then text."""

    def sort_key(match: Match) -> list[tuple[bool, normal_forms.Term]]:
        terms = normal_forms.terms_for(match.attributes.get(f"{order.tag:08X}"))
        if not terms:
            return []
        return [(isinstance(terms[0], str), terms[0])]

    matches.sort(key=sort_key, reverse=order.descending)
