"""The archive as a client of DICOMweb peers and of webhooks.

This module implements the services' `network.Web`.
"""

import ssl
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import groupby, islice
from pathlib import Path
from typing import TypeAlias
from urllib.parse import quote, urlencode, urlsplit

import httpx
import orjson

from app import __version__
from app.catalog import index_values
from app.catalog.records import StoredInstance, Target
from app.config import MIB
from app.dicom import json_model, query_keys, statuses
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import (
    BadRequest,
    FilmroomError,
    LimitExceeded,
    PeerFailed,
    PeerRefused,
    Refused,
    Unavailable,
)
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Delivery, Destination
from app.services.ingestion import unpack
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome
from app.services.retrieval.outgoing import OutgoingInstance, Retrieval, RetrievalOptions
from app.services.search import Search
from app.storage.spool import Spool
from app.web import multipart, negotiation
from app.web.negotiation import DICOM, DICOM_JSON, SENDER_HEADER, Offer

_QueryParameters: TypeAlias = list[tuple[str, str]]

_INSTANCES_PER_REQUEST = 25
_PAGE_SIZE = 500
_WEBHOOK_TIMEOUT_SECONDS = 30
_RESOURCES = {
    Level.PATIENT: "patients",
    Level.STUDY: "studies",
    Level.SERIES: "series",
    Level.INSTANCE: "instances",
}
_DICOM_PARTS = Offer(DICOM, multipart=True)
_ACCEPT_AS_STORED = {"Accept": f"{_DICOM_PARTS}; transfer-syntax=*"}

_UNAUTHORIZED_STATUSES = (401, 403)
_UNAVAILABLE_STATUSES = (502, 503, 504)
# The peer has understood the request and will refuse it again.
_REFUSAL_STATUSES = (400, 404, 406, 501)


def echo(archive: Archive, to: Destination) -> None:
    """Check that a peer answers, by searching it for one study."""
    _get_page(archive, to, "/studies", [("limit", "1")])


def post(archive: Archive, url: str, headers: Mapping[str, str], body: bytes) -> int:
    """Post to a webhook, and return the status. A status that is no success raises `PeerFailed`."""
    host = urlsplit(url).hostname or ""
    with _request(archive, host, _WEBHOOK_TIMEOUT_SECONDS, "POST", url, headers, body) as response:
        _expect_success(host, response)
        return response.status_code


def find(archive: Archive, to: Destination, wanted: Search) -> Generator[Attributes, None, None]:
    """Send a search to a peer by QIDO-RS, and yield each match."""
    parameters = _query_parameters(wanted.terms)
    if wanted.include_all:
        parameters.append(("includefield", "all"))
    elif wanted.include:
        included = ",".join(f"{tag:08X}" for tag in sorted(wanted.include))
        parameters.append(("includefield", included))
    if wanted.fuzzy:
        parameters.append(("fuzzymatching", "true"))
    path = f"{_path_of(wanted.within)}/{_RESOURCES[wanted.level]}"
    yield from _get_all_pages(archive, to, path, parameters)


def find_orders(
    archive: Archive, to: Destination, terms: Mapping[query_keys.Path, Sequence[str]]
) -> Iterator[Attributes]:
    """Search a peer's modality worklist, and yield each matching item."""
    return _get_all_pages(
        archive, to, "/modality-scheduled-procedure-steps", _query_parameters(terms)
    )


def send(
    archive: Archive,
    to: Destination,
    instances: Sequence[StoredInstance],
    changes: RetrievalOptions,
) -> Generator[Delivery, None, None]:
    """Store instances on a peer by STOW-RS, in batches, and yield a delivery for each.

    Once a request has failed as a whole, the remaining instances fail without being sent.
    """
    retrieval = Retrieval(archive, changes)
    request_failure = None
    for path, batch in _split_into_batches(instances):
        copies = {}
        for stored in batch:
            try:
                copies[stored.uid] = _readable_copy(retrieval, stored)
            except FilmroomError as error:
                copies.pop(stored.uid, None)
                yield Delivery(stored.uid, str(error), may_pass=isinstance(error, Unavailable))
        if copies and not request_failure:
            try:
                yield from _store(archive, to, path, copies)
            except FilmroomError as error:
                request_failure = str(error)
        if request_failure:
            for uid in copies:
                yield Delivery(uid, request_failure, may_pass=True)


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
                with _request_peer(
                    archive, to, "GET", _path_of(target), _ACCEPT_AS_STORED
                ) as response:
                    _expect_success(to.title, response)
                    for part in _parts_of(response):
                        unpack.ingest_stream(ingest, part.body, to.title)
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
    path = _path_of(Target(instances[0].target.study))
    with _request_peer(archive, to, "GET", path, _ACCEPT_AS_STORED) as response:
        may_pass = response.status_code in (*_UNAUTHORIZED_STATUSES, *_UNAVAILABLE_STATUSES)
        if not response.is_success and not may_pass:
            raise PeerRefused(f"It answered with status {response.status_code}")
        _expect_success(to.title, response)
        try:
            for part in _parts_of(response):
                spool = archive.incoming.new_spool_for_copy()
                try:
                    for chunk in part.body:
                        spool.write(chunk)
                    spool.close()
                    yield spool
                finally:
                    spool.discard()
        except (httpx.HTTPError, BadRequest) as error:  # a peer breaks off when it lacks a file
            raise PeerRefused(f"Its answer broke off: {error or type(error).__name__}") from error


def _split_into_batches(
    instances: Sequence[StoredInstance],
) -> Iterator[tuple[str, list[StoredInstance]]]:
    """Yield the path and the instances of each STOW-RS request, keeping the instances' order."""
    for category, group in groupby(instances, lambda instance: instance.target.category):
        path = f"/{category.name}" if category else "/studies"
        while batch := list(islice(group, _INSTANCES_PER_REQUEST)):
            yield path, batch


def _readable_copy(retrieval: Retrieval, stored: StoredInstance) -> OutgoingInstance:
    """Prepare an instance and read its start, so that a bad file does not fail its whole batch."""
    copy = retrieval.prepare(stored, retrieval.preferred_syntaxes(stored))
    next(filter(None, copy.data_set.read()))
    return copy


def _store(
    archive: Archive, destination: Destination, path: str, copies: dict[str, OutgoingInstance]
) -> list[Delivery]:
    """Send one STOW-RS request. `copies` are keyed by the UID that each instance has here."""
    boundary = multipart.new_boundary()
    parts = (multipart.Part({"Content-Type": DICOM}, copy.file.read()) for copy in copies.values())
    headers = {"Accept": DICOM_JSON, "Content-Type": f"{_DICOM_PARTS}; boundary={boundary}"}
    body = filter(None, multipart.join(parts, boundary))
    with _request_peer(archive, destination, "POST", path, headers, body) as response:
        status = response.status_code
        result = _read_store_response(archive, destination, response)
    failed = _items_by_instance(result, "FailedSOPSequence")
    stored = _items_by_instance(result, "ReferencedSOPSequence")

    def delivery_of(uid: str, uid_as_sent: str) -> Delivery:
        if uid_as_sent in failed:
            reason = int(failed[uid_as_sent].number("FailureReason") or 0)
            return Delivery(
                uid,
                f"The peer gave the reason {reason:04X}",
                may_pass=statuses.is_transient(reason),
            )
        if (status == 200 and not failed) or uid_as_sent in stored:
            return Delivery(uid)
        return Delivery(uid, f"The peer answered with status {status}", may_pass=status != 409)

    return [delivery_of(uid, copy.target.instance or "") for uid, copy in copies.items()]


def _read_store_response(
    archive: Archive, destination: Destination, response: httpx.Response
) -> Header:
    """Return the data set of a STOW-RS response, which is empty if the body cannot be read.

    A success that is neither DICOM nor JSON, such as a login page, is a failure.
    """
    media_type, _ = negotiation.parse_media_type(response.headers.get("content-type", ""))
    if (
        response.is_success
        and media_type
        and "dicom" not in media_type
        and "json" not in media_type
    ):
        raise PeerFailed(
            f"{destination.title} answered with {media_type[:40]}; is its url a DICOMweb root?"
        )
    try:
        data_sets = _read_data_sets(archive, response)
    except PeerFailed:
        data_sets = []
    return Header(data_sets[0] if data_sets else {})


def _items_by_instance(result: Header, sequence: str) -> dict[str, Header]:
    return {item.text("ReferencedSOPInstanceUID"): item for item in result.items(sequence)}


def _query_parameters(terms: Mapping[query_keys.Path, Sequence[str]]) -> _QueryParameters:
    parameters = []
    for path, texts in terms.items():
        name = ".".join(f"{tag:08X}" for tag in path)
        parameters += [(name, text) for text in texts]
    return parameters


def _path_of(target: Target) -> str:
    segments = zip(("studies", "series", "instances"), target.uids, strict=False)
    return "".join(f"/{resource}/{uid}" for resource, uid in segments)


def _get_all_pages(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> Iterator[Attributes]:
    """Yield a search's matches until a page is empty. A peer may cap its pages and not say so."""
    offset = 0
    previous_page = None
    while True:
        paging = [("limit", str(_PAGE_SIZE)), ("offset", str(offset))]
        page = _get_page(archive, destination, path, parameters + paging)
        if not page or page == previous_page:  # a peer that ignores the offset repeats its page
            return
        yield from page
        offset += len(page)
        previous_page = page


def _get_page(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> list[Attributes]:
    query = urlencode(parameters, safe="*?,^", quote_via=quote)  # Orthanc 1.10 decodes no escapes
    headers = {"Accept": DICOM_JSON}
    with _request_peer(archive, destination, "GET", f"{path}?{query}", headers) as response:
        is_within_study = path.count("/") > 1
        if response.status_code == 404 and is_within_study:  # the peer lacks the study
            return []
        _expect_success(destination.title, response)
        return _read_data_sets(archive, response)


def _parts_of(response: httpx.Response) -> Iterator[multipart.Part]:
    _, parameters = negotiation.parse_media_type(response.headers.get("content-type", ""))
    return multipart.split(response.iter_bytes(MIB), parameters.get("boundary"))


def _read_data_sets(archive: Archive, response: httpx.Response) -> list[Attributes]:
    """Read a body of DICOM JSON. Each data set is decoded and encoded again, to check its form."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > archive.limits.header_size:
            raise PeerFailed("The peer's answer passes limits.header_size")
    try:
        parsed = orjson.loads(body or b"[]")
        items = parsed if isinstance(parsed, list) else [parsed]
        data_sets = [json_model.decode(index_values.without_bulk(item)) for item in items]
    except (ValueError, AttributeError, LookupError, TypeError, Refused, LimitExceeded) as error:
        raise PeerFailed("The peer's answer is not DICOM JSON") from error
    return [orjson.loads(json_model.encode(data_set, archive.charset)) for data_set in data_sets]


def _expect_success(name: str, response: httpx.Response) -> None:
    """Raise `PeerRefused` for a status that a retry will not change, or else `PeerFailed`."""
    if response.is_success:
        return
    message = f"{name} answered with status {response.status_code}"
    if response.status_code in _REFUSAL_STATUSES:
        raise PeerRefused(message)
    if response.status_code in _UNAUTHORIZED_STATUSES:
        message += "; check its token"
    raise PeerFailed(message)


@contextmanager
def _request_peer(
    archive: Archive,
    destination: Destination,
    method: str,
    path: str,
    headers: dict[str, str],
    body: Iterable[bytes] | None = None,
) -> Iterator[httpx.Response]:
    """Send a request to a path below a peer's DICOMweb root, with the peer's credentials."""
    peer = destination.peer
    timeout = destination.patience or archive.settings.dicom.idle_timeout_seconds
    headers = headers | {SENDER_HEADER: destination.calling}
    basic_auth = None
    if peer.username:
        basic_auth = (peer.username, peer.token or "")
    elif peer.token:
        headers["Authorization"] = f"Bearer {peer.token}"
    url = f"{peer.url}{path}"
    with _request(
        archive, destination.title, timeout, method, url, headers, body, basic_auth
    ) as response:
        yield response


@contextmanager
def _request(
    archive: Archive,
    name: str,
    timeout_seconds: float,
    method: str,
    url: str,
    headers: Mapping[str, str],
    body: bytes | Iterable[bytes] | None,
    basic_auth: tuple[str, str] | None = None,
) -> Iterator[httpx.Response]:
    """Send a request and stream its response. `name` is what errors call the other side.

    No redirect is followed, so a token goes only where it was meant to.
    """
    files = archive.settings.tls
    connect_seconds = min(archive.settings.dicom.connect_timeout_seconds, timeout_seconds)
    client = _shared_client(files.authority, files.certificate, files.key)
    timeout = httpx.Timeout(timeout_seconds, connect=connect_seconds)
    try:
        with client.stream(
            method, url, headers=headers, content=body, auth=basic_auth, timeout=timeout
        ) as response:
            yield response
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise PeerFailed(f"Cannot reach {name}: {error or type(error).__name__}") from error
    except BadRequest as error:
        raise PeerFailed(f"{name} sent a malformed answer: {error}") from error


@cache
def _shared_client(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> httpx.Client:
    """Return the one client, with its pool of connections, for a set of TLS files."""
    tls_context = ssl.create_default_context(cafile=authority)
    if certificate:
        tls_context.load_cert_chain(certificate, key, password="")  # never prompt
    headers = {"User-Agent": f"Filmroom/{__version__}"}
    return httpx.Client(verify=tls_context, headers=headers, trust_env=False)
