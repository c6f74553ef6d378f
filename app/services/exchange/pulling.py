"""Search other archives, and pull from them what this one lacks."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from datetime import time as clock
from functools import partial
from itertools import islice
from typing import Any

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.records import Hidden, Target
from app.catalog.repositories import job_queue, marks, study_tracking
from app.catalog.repositories.corrections import CORRECTIONS, PLACEMENTS
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.trash import TRASH
from app.config import Match
from app.dicom import attributes, query_keys, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, PeerRefused
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.jobs import Unfinished
from app.services.search import Search, patients_named

PULL, LOOK = "pull", "look"
"""Kinds of job: for one study, and for one turn of a scheduled pull."""

_MOST_WAITING = 1000
_ALSO = frozenset(map(tags.tag, ("IssuerOfPatientID", "StudyDescription")))
_UIDS = dict(zip(tuple(Level)[1:], (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE), strict=True))


def search(
    archive: Archive, networks: Networks, caller: Caller, title: str, wanted: Search
) -> list[Attributes]:
    caller.require(Right.SEND)
    parsed = query_keys.parse(
        wanted.terms
    )  # so that a bad key is the caller's fault, not the peer's
    archive.trail.record_query(caller, f"at {title}", patients_named(parsed), wanted.within.study)
    to, limit = peers.destination(archive, title), wanted.limit or archive.limits.matches
    wanted = replace(wanted, include=wanted.include | _ALSO)
    with closing(networks.to(to).find(archive, to, wanted)) as found:
        return list(islice(found, wanted.offset, wanted.offset + limit))


@dataclass(frozen=True)
class Source:
    """A peer, and the keys that what is pulled from it has to match."""

    archive: Archive
    networks: Networks
    to: Destination
    match: Match

    def studies(self, **more: str) -> list[Header]:
        return list(self._find(Level.STUDY, Target(), {**self.match, **more}).values())

    def contents(self, study: str) -> dict[Target, list[str]]:
        """Each series that matches, with the UIDs of its instances that do."""
        series = [Target(study, uid) for uid in self._find(Level.SERIES, Target(study), self.match)]
        return {each: list(self._find(Level.INSTANCE, each, self.match)) for each in series}

    def matching(self, **more: str) -> list[Header]:
        """The studies that also have a series that matches."""
        found = self.studies(**more)
        if not self.narrows(Level.SERIES):
            return found
        return [
            e for e in found if self._find(Level.SERIES, Target(e.text(tags.STUDY)), self.match)
        ]

    def narrows(self, level: Level) -> bool:
        return any(
            attributes.level_of(path[0]) >= level for path in query_keys.terms_of(self.match)
        )

    def _find(self, level: Level, within: Target, match: Match) -> dict[str, Header]:
        terms = {
            path: texts
            for path, texts in query_keys.terms_of(match).items()
            if max(attributes.level_of(path[0]), Level.STUDY) == level
        }
        wanted = Search(
            level, within, terms, include=_ALSO if level == Level.STUDY else frozenset()
        )
        found = map(Header, self.networks.to(self.to).find(self.archive, self.to, wanted))
        return {uid: each for each in found if UID.fullmatch(uid := each.text(_UIDS[level]))}


def source(archive: Archive, networks: Networks, title: str, match: Match) -> Source:
    query_keys.parse(query_keys.terms_of(match))
    return Source(archive, networks, peers.destination(archive, title), match)


def pull(origin: Source, study: str, progress: Callable[[int, int], object]) -> dict[str, int]:
    """Fetch the instances that are not here, so a pull that is cut off goes on where it was."""
    archive, to, done = origin.archive, origin.to, 0
    if not UID.fullmatch(study):
        raise BadRequest("A study is named by its UID")
    try:
        contents = origin.contents(study)
    except PeerRefused:  # some archives answer only at study level
        if origin.narrows(Level.SERIES):
            raise
        contents = {}
    if not contents:
        if not origin.studies(StudyInstanceUID=study):
            raise NotFound(f"{to.title} has no study {study}")
        contents = {} if origin.narrows(Level.SERIES) else {Target(study): []}
    before = _held(archive, study)
    if not before:
        archive.catalog.write(partial(study_tracking.note_pulled, uid=study, peer=to.title))
    lacking = {uid for uids in contents.values() for uid in uids} - before

    def tick() -> None:
        nonlocal done
        progress(done := done + 1, max(len(lacking), done))

    failures = []
    for parent, uids in contents.items():
        targets = [replace(parent, instance=uid) for uid in uids if uid in lacking]
        if len(targets) == len(uids) and not origin.narrows(Level.INSTANCE):
            targets = [parent]
        try:
            if targets:
                origin.networks.to(to).pull(archive, to, targets, tick)
        except PeerRefused as error:  # which need not hold for the other series
            failures.append(str(error))
    after = _held(archive, study)
    result = {"pulled": len(after - before), "held": len(before), "missing": len(lacking - after)}
    if failures or result["missing"] or (contents and not after):
        cause = next(iter(failures), f"{to.title} says that it sent them, but not to this archive")
        raise Unfinished(f"Not every instance has come. {cause}", result, may_pass=True)
    return result


def pull_later(archive: Archive, caller: Caller, title: str, study: str, match: Match) -> Job:
    caller.require(Right.SEND | Right.STORE)
    peers.destination(archive, title)
    query_keys.parse(query_keys.terms_of(match))
    if not UID.fullmatch(study):
        raise BadRequest("A study is named by its UID")
    order = {"study": study, "match": match}
    archive.trail.record(caller, audit.QUERIED, study, f"pull from {title}")
    return archive.catalog.write(
        lambda connection: job_queue.add(connection, PULL, order, title, None)
    )


def run_pull(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    told_at = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal told_at
        if time.monotonic() > told_at + 1:
            told_at = time.monotonic()
            jobs.progress(archive, job, {"pulled": done, "missing": total - done})

    try:
        origin = source(archive, networks, job.peer, job.order["match"])
        return pull(origin, job.order["study"], progress)
    except NotFound as error:
        raise Unfinished(str(error), {}, may_pass=False) from error


def queue_lacking(origin: Source, studies: Iterable[Header]) -> int:
    """Add a job for each study that is not all here, unless someone has deleted from it."""
    listed = {each.text(tags.STUDY): each for each in studies}

    def work(uids: Sequence[str], connection: Connection) -> int:
        queued = job_queue.open_orders(connection, PULL, origin.to.title)
        senders = partial(study_tracking.senders, connection, uids=None)
        known, added = study_tracking.studies(connection, uids), 0
        for uid in uids:
            theirs = listed[uid].number("NumberOfStudyRelatedInstances")
            ours = uid in known and Header(known[uid].attributes).number(
                "NumberOfStudyRelatedInstances"
            )
            order = {"study": uid, "match": origin.match}
            # With instances of our own among them, equal counts would prove nothing.
            is_whole = ours == theirs and len({s for *_, s in senders(uid)}) == 1
            if not (is_whole or order in queued or TRASH.count(connection, study=uid, review=None)):
                job_queue.add(connection, PULL, order, origin.to.title, None)
                added += 1
        return added

    batches = ([*listed][start : start + 200] for start in range(0, len(listed), 200))
    return sum(origin.archive.catalog.write(partial(work, each)) for each in batches)


def run_look(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Day by day, from where the last look ended if that is further back than its range."""
    rule, now = jobs.rule_of(job, archive.settings.pulls), datetime.now()
    origin, queued = source(archive, networks, rule.peer, rule.match), 0
    mark = f"looked {job.order['rule']} {rule.peer} {rule.since}"
    with archive.catalog.read() as connection:
        reached = marks.mark(connection, mark)
    start = now - timedelta(hours=rule.last_hours)
    if reached is not None:
        start = min(start, datetime.fromtimestamp(reached))
    elif rule.since:
        start = datetime.combine(rule.since, clock())
    for day, span in _days(start, now):
        with archive.catalog.read() as connection:
            if len(job_queue.open_orders(connection, PULL, rule.peer)) >= _MOST_WAITING:
                return {"queued": queued, "reached": f"{day:%Y-%m-%d}"}
        queued += queue_lacking(origin, origin.studies(**span))
        ended = min(day + timedelta(1), now).timestamp()
        archive.catalog.write(partial(marks.set_mark, name=mark, value=ended))
    return {"queued": queued, "reached": f"{now:%Y-%m-%d}"}


def _days(start: datetime, end: datetime) -> Iterator[tuple[datetime, Mapping[str, str]]]:
    """Peers differ on a date range with a time range, and agree on one date with one."""
    day = datetime.combine(start.date(), clock())
    while day <= end:
        late = {"StudyTime": f"{start:%H%M%S}-235959"} if start > day else {}
        yield day, {"StudyDate": f"{day:%Y%m%d}", **late}
        day += timedelta(1)


def _held(archive: Archive, study: str) -> set[str]:
    with archive.catalog.read() as connection:
        moved = {each.series for each in CORRECTIONS.find(connection, source=study)}
        places = PLACEMENTS.find(connection, series=tuple(moved))
        away = (
            e
            for p in places
            for e in locator.within(connection, Target(p.study, p.series), Hidden.ANY)
        )
        return {
            e.uid for e in (*locator.of_study(connection, study), *away) if not e.file.is_damaged
        }
