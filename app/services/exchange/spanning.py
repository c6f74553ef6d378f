"""A search that also asks the peers that have `span` set."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import islice

from app.catalog import index_values
from app.catalog.records import Order, Target
from app.catalog.repositories import study_tracking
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

_UIDS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_NEWEST_FIRST = (Order(tags.tag("StudyDate"), True), Order(tags.tag("StudyTime"), True))


def search(archive: Archive, networks: Networks, caller: Caller, wanted: Search) -> Results:
    """Merged by UID, with the archive's own match before a peer's."""
    is_own_only = caller.studies is not None or caller.is_filmroom or wanted.within.category
    titles = [] if is_own_only else [t for t in peers.spanned(archive) if t != caller.name]
    if not titles:
        return local.search(archive, caller, wanted)
    end = None if wanted.limit is None else wanted.offset + wanted.limit
    own = local.search(archive, caller, replace(wanted, offset=0, limit=end))
    merged = {_identity(wanted.level, each.attributes): each for each in own.matches}
    remote, warnings = _ask(archive, networks, titles, wanted)
    for each in _not_overruled(archive, wanted, remote):
        merged.setdefault(_identity(wanted.level, each), Match(Target(), each, is_remote=True))
    matches = list(merged.values())
    for order in reversed((*wanted.order, *_NEWEST_FIRST)):
        _sort(matches, order)
    page, has_more = matches[wanted.offset : end], end is not None and len(matches) > end
    return replace(
        own, matches=iter(page), size=len(page), more=own.more or has_more, warnings=warnings
    )


def _ask(
    archive: Archive, networks: Networks, titles: list[str], wanted: Search
) -> tuple[list[Attributes], list[str]]:
    settings = archive.settings.workflow

    def ask(to: Destination) -> list[Attributes]:
        marks = by_keyword(InstanceAvailability="NEARLINE", RetrieveAETitle=to.title)
        with closing(networks.to(to).find(archive, to, wanted)) as found:
            return [each | marks for each in islice(found, settings.span_matches + 1)]

    pool, deadline = ThreadPoolExecutor(len(titles)), time.monotonic() + settings.span_seconds
    asked = [replace(peers.destination(archive, t), patience=settings.span_seconds) for t in titles]
    answers = [pool.submit(ask, to) for to in asked]
    pool.shutdown(wait=False)
    found, warnings = [], []
    for title, answer in zip(titles, answers, strict=True):
        try:
            theirs = answer.result(max(deadline - time.monotonic(), 0))
        except (PeerFailed, TimeoutError) as error:
            warnings.append(f"The matches of {title} are missing. {str(error) or 'It is too slow'}")
            log.warning("%s", warnings[-1])
            continue
        found += theirs[: settings.span_matches]
        if len(theirs) > settings.span_matches:
            warnings.append(f"{title} has more than workflow.span_matches; narrow the query")
    return found, warnings


def _not_overruled(archive: Archive, wanted: Search, remote: list[Attributes]) -> list[Attributes]:
    """A peer's copy of a study that is held or corrected here may be under the wrong patient."""
    level = wanted.level
    uids = [wanted.within.study or Header(each).text(tags.STUDY) for each in remote]
    with archive.catalog.read() as connection:
        known = study_tracking.studies(connection, set(filter(UID.fullmatch, uids)))
    hidden = {u for u, e in known.items() if level <= Level.STUDY or e.is_held or e.is_corrected}
    return [each for each, uid in zip(remote, uids, strict=True) if uid not in hidden]


def _identity(level: Level, attributes: Attributes) -> object:
    if level == Level.PATIENT:
        return patient if (patient := index_values.patient_of(attributes))[0] else object()
    return Header(attributes).text(_UIDS[level - 1]) or object()


def _sort(matches: list[Match], order: Order) -> None:
    def key(match: Match) -> list[tuple[bool, normal_forms.Term]]:
        terms = normal_forms.terms(match.attributes.get(f"{order.tag:08X}"))
        return [(isinstance(each, str), each) for each in terms[:1]]

    matches.sort(key=key, reverse=order.descending)
