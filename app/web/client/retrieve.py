"""Retrieve instances from a peer by WADO-RS."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import urlsplit

import httpx

from app.catalog.records import StoredInstance, Target
from app.config import MIB
from app.errors import BadRequest, FilmroomError, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Destination
from app.services.ingestion import unpack
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome
from app.storage.spool import Spool
from app.web import multipart, negotiation
from app.web.client.resources import path_of
from app.web.client.transport import (
    UNAUTHORIZED_STATUSES,
    UNAVAILABLE_STATUSES,
    expect_success,
    request_peer,
)
from app.web.negotiation import DICOM, Offer

_ACCEPT_AS_STORED = {"Accept": f"{Offer(DICOM, multipart=True)}; transfer-syntax=*"}


def pull(
    archive: Archive, to: Destination, targets: Sequence[Target], tick: Callable[[], object]
) -> None:
    """Retrieve targets from a peer by WADO-RS and store them, calling `tick` for each instance."""
    refusals = []

    def on_outcome(outcome: Outcome) -> None:
        if outcome.error:
            refusals.append(outcome.error)
        else:
            tick()

    caller = Caller(to.title, urlsplit(to.peer.url or "").hostname or "", protocol="job")
    failure = None
    with Ingest(archive, caller, on_outcome, Target(targets[0].study)) as ingest:
        try:
            for target in targets:
                with _retrieval(archive, to, target) as response:
                    for part in _parts_of(archive, response):
                        unpack.ingest_stream(ingest, part.body, to.title)
                    if response.status_code == 206:
                        raise PeerRefused(f"{to.title} gave only a part of {target}")
        except FilmroomError as error:  # what has come so far is kept all the same
            failure = error if isinstance(error, PeerFailed) else PeerFailed(str(error))
    if failure:
        raise failure
    if refusals:
        raise PeerRefused(f"An instance was refused here: {refusals[0]}")


def fetch(
    archive: Archive, to: Destination, instances: Sequence[StoredInstance]
) -> Generator[Spool, None, None]:
    """Yield the peer's files of the study that some instances belong to, each as a closed spool."""
    with _retrieval(archive, to, Target(instances[0].target.study)) as response:
        for part in _parts_of(archive, response):
            spool = archive.incoming.new_spool_for_copy()
            try:
                for chunk in part.body:
                    spool.write(chunk)
                spool.close()
                yield spool
            finally:
                spool.discard()


@contextmanager
def _retrieval(archive: Archive, to: Destination, target: Target) -> Iterator[httpx.Response]:
    """Ask for a target's files as they are stored, and yield the response.

    A peer that is there, and cannot give the target, has refused it. It may still give others.
    """
    with request_peer(archive, to, "GET", path_of(target), _ACCEPT_AS_STORED) as response:
        may_pass = response.status_code in (*UNAUTHORIZED_STATUSES, *UNAVAILABLE_STATUSES)
        if not response.is_success and not may_pass:
            raise PeerRefused(f"{to.title} answered with status {response.status_code}")
        expect_success(to.title, response)
        try:
            yield response
        except (httpx.HTTPError, BadRequest) as error:  # a peer breaks off when it lacks a file
            cause = str(error) or type(error).__name__
            raise PeerRefused(f"The answer of {to.title} broke off: {cause}") from error


def _parts_of(archive: Archive, response: httpx.Response) -> Iterator[multipart.Part]:
    _, parameters = negotiation.parse_media_type(response.headers.get("content-type", ""))
    return multipart.split(response.iter_bytes(MIB), parameters.get("boundary"), archive.limits)
