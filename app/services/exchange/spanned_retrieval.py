"""Fetch from the peers that have `span` set what a retrieval asks for and the archive lacks.

What a spanning search lists can thus be retrieved. It is pulled, and then served like the rest.
"""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

from app.catalog import locator
from app.catalog.batches import in_batches
from app.catalog.records import Hidden, Selection, StoredInstance, Target
from app.dicom import tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.uids import UID
from app.errors import NotFound, PeerFailed, Unavailable
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import match_checks, pulling, spanning
from app.services.exchange.network import Destination, Networks
from app.services.exchange.pulling import PullUnfinished
from app.services.exchange.remote_query import PullSource
from app.services.exchange.study_contents import UID_TAGS
from app.services.retrieval import retrieve
from app.services.search import Search

log = logging.getLogger(__name__)

_MAX_FETCHES = 24
"""The most retrievals that ask peers at once, in one process."""
_UIDS_PER_QUERY = 100

_fetch_slots = threading.BoundedSemaphore(_MAX_FETCHES)
_locks: "WeakValueDictionary[Selection, threading.Lock]" = WeakValueDictionary()
_locks_lock = threading.Lock()


@dataclass(frozen=True)
class Shortfall:
    """What a retrieval lacks, or may lack, after the peers have been asked."""

    cause: str
    is_certain: bool
    """A peer has more than is served. If not, a peer could not be asked whether it has."""
    missing_uids: list[str]
    """Those of the missing instances that a peer has named."""


def find(
    archive: Archive, networks: Networks, caller: Caller, target: Target
) -> tuple[list[StoredInstance], Shortfall | None]:
    """Return what `retrieve.find` does, once the peers have given what is lacking.

    If there is nothing, and a peer may have had it, this raises `PeerFailed`.
    """
    fetch = _Fetch(archive, networks, caller)
    on_miss = None
    if target.instance:
        on_miss = partial(fetch.fetch_target, target)
    else:  # a study or a series may be here in part
        fetch.fetch_target(target)
    try:
        instances = retrieve.find(archive, caller, target, on_miss=on_miss)
    except NotFound as error:
        if fetch.failures:
            raise PeerFailed(f"{error}. {fetch.failures[0]}") from error
        raise
    return instances, fetch.shortfall_of(instances)


def find_selected(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    selection: Selection,
    progress: Callable[[int, int], object],
) -> tuple[list[StoredInstance], Shortfall | None]:
    """Return what `retrieve.find_selected` does, once the peers have given what is lacking.

    `progress` is told how many of how many instances of a study have come.
    """
    fetch = _Fetch(archive, networks, caller, progress)
    fetch.fetch_selection(selection)
    instances = retrieve.find_selected(archive, caller, selection)
    return instances, fetch.shortfall_of(instances)


class _Fetch:
    """Pulls from each spanned peer for one retrieval, and keeps track of what the peers have."""

    def __init__(
        self,
        archive: Archive,
        networks: Networks,
        caller: Caller,
        progress: Callable[[int, int], object] = lambda done, total: None,
    ) -> None:
        self._archive = archive
        self._networks = networks
        self._caller = caller
        self._progress = progress
        self._listed_uids: set[str] = set()
        self._lacks_unlisted = False
        self.failures: list[str] = []

    def fetch_target(self, target: Target) -> None:
        """Pull what is lacking of a study or a series, or an instance."""
        if all(map(UID.fullmatch, target.uids)):
            studies, series, instances = (
                (uid,) if uid else () for uid in (target.study, target.series, target.instance)
            )
            self.fetch_selection(Selection(studies=studies, series=series, instances=instances))

    def fetch_selection(self, selection: Selection) -> None:
        """Pull what is lacking of a selection, from one peer after the other."""
        if Right.RETRIEVE not in self._caller.rights:
            return
        destinations = spanning.destinations_for(self._archive, self._caller)
        if not destinations:
            return
        with _lock_of(selection):
            for destination in destinations:
                if self._has_every_instance(selection):
                    break
                with _fetch_slot(self._archive):
                    self._pull_from(destination, selection)
        if self.failures and self._has_every_instance(selection):
            self.failures.clear()

    def _pull_from(self, destination: Destination, selection: Selection) -> None:
        source = PullSource(self._archive, self._networks, destination, match={})
        try:
            for study in self._studies_in(source, selection):
                self._pull_study(source, study, selection)
        except (PeerFailed, Unavailable) as error:
            self.failures.append(f"{destination.title} may have more. {error}")

    def shortfall_of(self, served: Sequence[StoredInstance]) -> Shortfall | None:
        """Return what the peers have, or may have, beyond the instances that will be served."""
        if not (self._listed_uids or self.failures):
            return None
        missing_uids = sorted(self._listed_uids - {instance.uid for instance in served})
        if self.failures:
            cause = self.failures[0]
        elif missing_uids:
            cause = "It is on hold, hidden or under another patient here"
        else:
            return None
        log.warning("A retrieval for %s may be incomplete. %s", self._caller, cause)
        return Shortfall(cause, bool(missing_uids) or self._lacks_unlisted, missing_uids)

    def _pull_study(self, source: PullSource, study: str, selection: Selection) -> None:
        """Pull what is selected of a study, unless only this archive's answer counts for it."""
        with self._archive.catalog.read() as connection:
            if spanning.overruled_studies(connection, [study]):
                return
        try:
            contents = source.list_contents(study, selection.series, selection.instances)
        except NotFound:
            return
        if spanning.is_under_other_patient(self._archive, study, contents.attributes):
            return
        self._listed_uids.update(contents.uids)
        try:
            pulled_count = pulling.pull_contents(source, contents, self._progress)["pulled"]
        except PullUnfinished as error:
            pulled_count = error.result["pulled"]
            self.failures.append(str(error))
            self._lacks_unlisted |= error.result["missing"] > len(error.missing_uids)
        if pulled_count:
            detail = f"pull from {source.to.title}"
            self._archive.audit_trail.record(self._caller, audit.QUERIED, study, detail)

    def _has_every_instance(self, selection: Selection) -> bool:
        """Tell whether a selection names instances, and all are here, if only hidden or on hold."""
        if not selection.instances:
            return False
        with self._archive.catalog.read() as connection:
            stored_uids = locator.versions_of(connection, selection.instances)
        return all(uid in stored_uids for uid in selection.instances)

    def _studies_in(self, source: PullSource, selection: Selection) -> Sequence[str]:
        """Return the UIDs of the studies that a selection may reach into at a peer."""
        if selection.studies:
            return selection.studies
        if selection.series or selection.instances:
            return _studies_above(source, selection)
        listing = source.list_studies(PatientID=selection.patient_id)
        self.failures += listing.gaps
        wanted = Patient(selection.patient_id, selection.issuer or "")
        return [
            study.text(tags.STUDY)
            for study in listing
            if Patient.of(study.attributes).may_be(wanted)
        ]


def _studies_above(source: PullSource, selection: Selection) -> list[str]:
    """Find the studies of series or instances that are named without them, here and at a peer."""
    archive = source.archive
    with archive.catalog.read() as connection:
        stored = locator.select_instances(connection, selection, Hidden.ANY)
    study_uids = {instance.target.study or "" for instance in stored}
    level = Level.SERIES if selection.series else Level.INSTANCE
    known_uids = {uid for instance in stored for uid in instance.target.uids}
    unknown_uids = [uid for uid in selection.series or selection.instances if uid not in known_uids]
    for uids in in_batches(unknown_uids, _UIDS_PER_QUERY):
        query = Search(level, terms={(UID_TAGS[level],): [",".join(uids)]})
        matches = match_checks.find_checked(archive, source.networks, source.to, query)
        study_uids.update(Header(match).text(tags.STUDY) for match in matches)
    return sorted(filter(UID.fullmatch, study_uids))


@contextmanager
def _fetch_slot(archive: Archive) -> Iterator[None]:
    """Wait for a turn to ask a peer, for as long as the peer itself would be waited for."""
    if not _fetch_slots.acquire(timeout=archive.settings.workflow.span_seconds):
        raise Unavailable(f"{_MAX_FETCHES} other retrievals are waiting for spanned peers")
    try:
        yield
    finally:
        _fetch_slots.release()


def _lock_of(selection: Selection) -> threading.Lock:
    """Return the lock that keeps a viewer's parallel requests from pulling one thing many times."""
    with _locks_lock:
        return _locks.setdefault(selection, threading.Lock())
