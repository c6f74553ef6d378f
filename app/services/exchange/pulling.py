"""Pull from another archive the instances of a study that this one lacks."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict, cast

import orjson

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.records import Hidden, Target
from app.catalog.repositories import job_queue, pulled_studies, study_summaries
from app.catalog.repositories.corrections import CORRECTIONS, PLACEMENTS
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.trash import TRASH
from app.config import Match
from app.dicom import query_keys
from app.dicom.header import Header
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, NotOffered, PeerRefused
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Networks
from app.services.exchange.remote_query import PullSource, pull_source
from app.services.exchange.study_contents import (
    SERIES_INSTANCE_COUNT,
    STUDY_INSTANCE_COUNT,
    Contents,
    StudyContents,
    count_in,
)
from app.services.jobs import Unfinished
from app.services.patients import faulty_images
from app.services.retrieval import retrieve

PULL = "pull"
"""The kind of job that pulls one study."""

_PROGRESS_INTERVAL_SECONDS = 1
_MAX_REFUSALS_IN_A_ROW = 5
"""A series is given up after this many of its instances, each asked for by itself."""


class PullPayload(TypedDict):
    """What a pull job is to fetch."""

    study: str
    match: Match


class PullResult(TypedDict):
    """The counts of a study's instances after a pull."""

    pulled: int
    held: int
    """Those that the archive had before."""
    missing: int
    """Those that the peer lists or counts, and that have not come."""


class PullUnfinished(Unfinished):
    """A pull has not brought everything, or cannot be shown to have."""

    def __init__(
        self, message: str, result: PullResult, may_pass: bool, missing_uids: set[str]
    ) -> None:
        super().__init__(message, dict(result), may_pass)
        self.missing_uids = missing_uids
        """Those of the missing instances that the peer has named."""


def pull(origin: PullSource, study: str, progress: Callable[[int, int], object]) -> PullResult:
    """Fetch the instances of a study that the archive lacks, or raise `PullUnfinished`.

    A pull that was cut off thus goes on where it was. `progress` is told how many of how many came.
    """
    _check_study_uid(study)
    return pull_contents(origin, origin.list_contents(study), progress, retry_faulty=True)


def pull_contents(
    origin: PullSource,
    contents: StudyContents,
    progress: Callable[[int, int], object],
    retry_faulty: bool = False,
) -> PullResult:
    """Do what `pull` does, for contents that have been listed.

    With `retry_faulty`, images that lack pixels here are fetched too, as the peer's may be sound.
    """
    return _Transfer(origin, contents, progress).run(retry_faulty)


def pull_later(archive: Archive, caller: Caller, title: str, study: str, match: Match) -> Job:
    """Add a job that pulls a study. An unknown peer, a bad key or a bad UID is refused now."""
    caller.require(Right.SEND | Right.STORE)
    peers.get_destination(archive, title)
    query_keys.parse(query_keys.texts_by_path(match))
    _check_study_uid(study)
    payload = PullPayload(study=study, match=match)
    archive.audit_trail.record(caller, audit.QUERIED, study, f"pull from {title}")
    return archive.catalog.write(
        lambda connection: job_queue.add(connection, PULL, dict(payload), title, key=None)
    )


def run_pull(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a pull job. It is not tried again if the peer or the study is unknown."""
    payload = cast(PullPayload, job.order)
    saved_at = time.monotonic()

    def save_progress(done: int, total: int) -> None:
        nonlocal saved_at
        if time.monotonic() > saved_at + _PROGRESS_INTERVAL_SECONDS:
            saved_at = time.monotonic()
            jobs.record_progress(archive, job, {"pulled": done, "missing": total - done})

    try:
        origin = pull_source(archive, networks, job.peer, payload["match"])
        return dict(pull(origin, payload["study"], save_progress))
    except NotFound as error:
        raise Unfinished(str(error), {}, may_pass=False) from error


def has_same_count(connection: Connection, target: Target, count: int | None) -> bool:
    """Tell whether the archive has as many instances of a study as a peer counts, from one sender.

    With instances from elsewhere among them, equal counts would prove nothing.
    """
    if count is None:
        return False
    instances = study_summaries.instance_senders(connection, target.study, uids=None)
    if target.series:
        in_series = {stored.uid for stored in locator.instances_in(connection, target, Hidden.ANY)}
        instances = [instance for instance in instances if instance.uid in in_series]
    return len(instances) == count and len({instance.sender for instance in instances}) == 1


def deleted_parts(connection: Connection, study: str) -> set[Target]:
    """Return what someone has put in the trash of a study, which a pull would bring back."""
    entries = TRASH.find(connection, study=study, review=None)
    return {Target(entry.study, entry.series, entry.instance) for entry in entries}


def _check_study_uid(study: str) -> None:
    if not UID.fullmatch(study):
        raise BadRequest("A study is named by its UID")


class _Transfer:
    """Retrieves what is lacking of one study, and checks what has come against the catalog.

    Peers cap their queries but not their retrievals, so what they list only in part is retrieved
    whole. What a peer refuses is asked for again in pieces, so that one bad file costs no other.
    """

    def __init__(
        self, origin: PullSource, contents: StudyContents, progress: Callable[[int, int], object]
    ) -> None:
        self._archive = origin.archive
        self._to = replace(origin.to, patience=None)  # a retrieval may start slowly
        self._network = origin.networks.to(origin.to)
        self._study = contents
        (self._study_uid,) = contents.target.uids
        self._progress = progress
        self._series_by_stored_uid = self._read_stored()
        self._uids_before = set(self._series_by_stored_uid)
        self._sent_count = 0
        self._asked_whole: set[Target] = set()
        self._sent_whole: dict[Target, int] = {}
        """How many instances the peer has sent for each study or series that it gave in full."""
        self._refusals: list[str] = []
        self._expected_count = self._missing_count(contents)

    def run(self, retry_faulty: bool) -> PullResult:
        """Retrieve what is lacking, and return the counts or raise `PullUnfinished`."""
        study = self._study
        if not self._uids_before and (study.uids or not study.is_all_listed):
            self._archive.catalog.write(
                partial(pulled_studies.note_pulled, uid=self._study_uid, peer=self._to.title)
            )
        self._retrieve_whole_if_best(study)
        for series in study.series:
            self._retrieve_whole_if_best(series)
            if not self._asked_whole & {study.target, series.target}:
                self._retrieve(self._lacking(series))
        if self._refusals:
            for series in study.series:
                self._retrieve_one_by_one(series)
            if self._lacking(study) and study.target not in self._asked_whole:
                self._retrieve_whole(study)  # some peers give nothing smaller than a study
        if retry_faulty and self._uids_before:
            self._retrieve_faulty_again()
        return self._conclude()

    def _retrieve_faulty_again(self) -> None:
        """Retrieve the images that were here already and lack pixels, unless they just came."""
        with self._archive.catalog.snapshot() as connection:
            unsettled = faulty_images.unsettled_in(connection, self._study_uid)
            faulty_uids = self._uids_before.intersection(stored.uid for stored, _ in unsettled)
        for series in self._study.series:
            if not self._sent_whole.keys() & {self._study.target, series.target}:
                uids = [uid for uid in series.uids if uid in faulty_uids]
                self._retrieve([replace(series.target, instance=uid) for uid in uids])

    def _retrieve_whole_if_best(self, contents: Contents) -> None:
        """Retrieve a study or a series in one request, if it is all lacking or not all listed."""
        if self._study.target in self._sent_whole:
            return
        is_all_lacking = 0 < len(self._lacking(contents)) == len(contents.uids)
        if is_all_lacking or not self._is_accounted_for(contents):
            self._retrieve_whole(contents)

    def _retrieve_whole(self, contents: Contents) -> None:
        if not contents.is_all_wanted:
            return
        self._asked_whole.add(contents.target)
        sent_before = self._sent_count
        if self._retrieve([contents.target]):
            self._sent_whole[contents.target] = self._sent_count - sent_before

    def _retrieve_one_by_one(self, series: Contents) -> None:
        refusals_in_a_row = 0
        for instance in self._lacking(series):
            refusals_in_a_row = 0 if self._request([instance]) else refusals_in_a_row + 1
            if refusals_in_a_row == _MAX_REFUSALS_IN_A_ROW:
                break
        self._series_by_stored_uid = self._read_stored()

    def _retrieve(self, targets: Sequence[Target]) -> bool:
        """Ask the peer for targets, and read what is here then. Tell whether it gave them all."""
        if not targets:
            return True
        is_given = self._request(targets)
        self._series_by_stored_uid = self._read_stored()
        return is_given

    def _request(self, targets: Sequence[Target]) -> bool:
        jobs.stop_if_cancelled()
        try:
            self._network.pull(self._archive, self._to, targets, self._count_sent)
        except NotOffered:
            raise
        except PeerRefused as error:
            self._refusals.append(str(error))
            return False
        return True

    def _count_sent(self) -> None:
        self._sent_count += 1
        self._progress(self._sent_count, max(self._expected_count, self._sent_count))

    def _conclude(self) -> PullResult:
        study = self._study
        result = PullResult(
            pulled=len(self._series_by_stored_uid.keys() - self._uids_before),
            held=len(self._uids_before),
            missing=max(self._missing_count(study), sum(map(self._missing_count, study.series))),
        )
        missing_uids = {target.instance or "" for target in self._lacking(study)}
        unchecked = [part for part in (study, *study.series) if not self._is_accounted_for(part)]
        if not result["missing"] and not unchecked:
            return result
        cause, may_pass = self._explain(missing_uids, unchecked)
        example = f", such as {min(missing_uids)}" if missing_uids else ""
        raise PullUnfinished(
            f"Not every instance has come{example}. {cause}", result, may_pass, missing_uids
        )

    def _explain(self, missing_uids: set[str], unchecked: Sequence[Contents]) -> tuple[str, bool]:
        """Return why the pull is unfinished, and whether another attempt may finish it."""
        title = self._to.title
        if clashing_uids := missing_uids & self._series_by_stored_uid.keys():
            return f"{title} has {min(clashing_uids)} in another series than it is in here", False
        if self._refusals:
            return f"{self._refusals[0]}{self._advice_on_moves()}", True
        if any(not part.is_all_wanted for part in unchecked):
            return f"{title} does not list all that matches; pull the whole study", False
        if missing_uids or not self._series_by_stored_uid:
            return f"{title} says that it sent them, but not to this archive", True
        has_grown = len(self._series_by_stored_uid) > len(self._uids_before)
        return f"{title} counts more instances than it gives", has_grown

    def _advice_on_moves(self) -> str:
        """Say where to look, as a C-MOVE's status does not tell whose fault a failure is."""
        if self._to.peer.url:
            return ""
        if self._archive.settings.dicom.accept_syntaxes or self._to.peer.accept_syntaxes:
            return f"{self._advice_on_arrival()}. Check too that accept_syntaxes has their syntax"
        return self._advice_on_arrival()

    def _advice_on_arrival(self) -> str:
        if self._sent_count:
            return ". The log here says what was refused"
        address = f"{self._to.calling} at this address, port {self._archive.settings.dicom.port}"
        return f". Unless the log here shows a refusal, check that it reaches {address}"

    def _lacking(self, contents: Contents) -> list[Target]:
        """Return the instances that the peer lists, and that are not here in the same series."""
        all_series = contents.series if isinstance(contents, StudyContents) else [contents]
        return [
            replace(series.target, instance=uid)
            for series in all_series
            for uid in series.uids
            if self._series_by_stored_uid.get(uid) != series.target.series
        ]

    def _missing_count(self, contents: Contents) -> int:
        """Count the instances that are not here: by their UIDs, or else by the peer's count."""
        lacking_count = len(self._lacking(contents))
        short_of_count = (contents.count or 0) - self._stored_count(contents.target)
        if contents.is_all_listed or short_of_count <= lacking_count or self._is_stale(contents):
            return lacking_count
        return short_of_count

    def _is_stale(self, contents: Contents) -> bool:
        """Tell whether a count is not the peer's own, but one that a device has left in a file.

        Orthanc's DICOMweb plugin answers with such a value.
        """
        if not self._sent_whole.keys() & {contents.target, self._study.target}:
            return False
        tag = SERIES_INSTANCE_COUNT if contents.target.series else STUDY_INSTANCE_COUNT
        with self._archive.catalog.read() as connection:
            instances = locator.all_instances_of_study(connection, self._study_uid)
        headers = (
            Header(orjson.loads(text)) for text in retrieve.metadata(self._archive, instances)
        )
        return any(count_in(header, tag) == contents.count for header in headers)

    def _is_accounted_for(self, contents: Contents) -> bool:
        """Tell whether a study or a series can have no wanted instance that is not known of."""
        if contents.is_all_listed:
            return True
        for target in (contents.target, self._study.target):
            if target in self._sent_whole:
                return self._stored_count(target) >= max(self._sent_whole[target], 1)
        with self._archive.catalog.read() as connection:
            return has_same_count(connection, contents.target, contents.count)

    def _stored_count(self, target: Target) -> int:
        series_uids = self._series_by_stored_uid.values()
        return sum(target.series in (None, series_uid) for series_uid in series_uids)

    def _read_stored(self) -> dict[str, str | None]:
        """Return the series of each intact instance of the study, with series moved out of it."""
        uid = self._study_uid
        with self._archive.catalog.read() as connection:
            moved_series = {move.series for move in CORRECTIONS.find(connection, source=uid)}
            placements = PLACEMENTS.find(connection, series=tuple(moved_series))
            instances = list(locator.all_instances_of_study(connection, uid))
            for placement in placements:
                series = Target(placement.study, placement.series)
                instances += locator.instances_in(connection, series, Hidden.ANY)
        return {
            instance.uid: instance.target.series
            for instance in instances
            if not instance.file.is_damaged
        }
