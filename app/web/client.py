"""The archive as a client of DICOMweb and of webhooks. This module is `network.Web`."""

import ssl
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import groupby, islice
from pathlib import Path
from typing import Any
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
from app.services.ingestion.batch import Outcome
from app.services.ingestion.ingest import Intake
from app.services.retrieval.retrieve import Changes, Copy, Retrieval
from app.services.search import Search
from app.storage.spool import Spool
from app.web import multipart, negotiation
from app.web.negotiation import DICOM, DICOM_JSON, SENDER, Offer

_TO_A_REQUEST, _PAGE = 25, 500
_RESOURCES = dict(zip(Level, ("patients", "studies", "series", "instances"), strict=True))
_OBJECTS = Offer(DICOM, multipart=True)


def echo(archive: Archive, to: Destination) -> None:
    _page(archive, to, "/studies", [("limit", "1")])


def post(archive: Archive, url: str, headers: Mapping[str, str], body: bytes) -> int:
    name = urlsplit(url).hostname or ""
    with _exchange(archive, name, 30, "POST", url, headers=headers, content=body) as response:
        return _successful(name, response).status_code


def find(archive: Archive, to: Destination, wanted: Search) -> Generator[Attributes, None, None]:
    included = ["all"] if wanted.include_all else [f"{tag:08X}" for tag in sorted(wanted.include)]
    asked = _as_query(wanted.terms) + [("includefield", ",".join(included))] * bool(included)
    asked += [("fuzzymatching", "true")] * wanted.fuzzy
    yield from _pages(archive, to, f"{_path(wanted.within)}/{_RESOURCES[wanted.level]}", asked)


def find_orders(
    archive: Archive, to: Destination, terms: Mapping[query_keys.Path, Sequence[str]]
) -> Iterator[Attributes]:
    return _pages(archive, to, "/modality-scheduled-procedure-steps", _as_query(terms))


def send(
    archive: Archive, to: Destination, instances: Sequence[StoredInstance], changes: Changes
) -> Generator[Delivery, None, None]:
    retrieval, away = Retrieval(archive, changes), None
    for category, alike in groupby(instances, lambda each: each.target.category):
        while batch := list(islice(alike, _TO_A_REQUEST)):
            copies = {}
            for stored in batch:
                try:
                    copies[stored.uid] = copy = retrieval.copy(stored, retrieval.preferred(stored))
                    next(filter(None, copy.data_set.read()))  # or one bad file would fail them all
                except FilmroomError as error:
                    copies.pop(stored.uid, None)
                    yield Delivery(stored.uid, str(error), may_pass=isinstance(error, Unavailable))
            try:
                if copies and not away:
                    yield from _store(
                        archive, to, f"/{category.name if category else 'studies'}", copies
                    )
            except FilmroomError as error:
                away = str(error)
            yield from (Delivery(uid, away, may_pass=True) for uid in copies if away)


def pull(
    archive: Archive, to: Destination, targets: Sequence[Target], tick: Callable[[], object]
) -> None:
    refusals = []

    def report(outcome: Outcome) -> None:
        refusals.append(outcome.error) if outcome.error else tick()

    caller = Caller(to.title, urlsplit(to.peer.url or "").hostname or "", protocol="job")
    accept, failure = {"Accept": f"{_OBJECTS}; transfer-syntax=*"}, None
    with Intake(archive, caller, report, Target(targets[0].study)) as intake:
        try:
            for target in targets:
                with _asking(archive, to, "GET", _path(target), accept) as response:
                    kind = negotiation.parse(
                        _successful(to.title, response).headers.get("content-type", "")
                    )
                    for part in multipart.split(response.iter_bytes(MIB), kind[1].get("boundary")):
                        unpack.add_stream(intake, part.body, to.title)
        except FilmroomError as error:  # what has come so far is kept all the same
            failure = error if isinstance(error, PeerFailed) else PeerFailed(str(error))
    if failure or refusals:
        raise failure or PeerRefused(f"An instance was refused here: {refusals[0]}")


def fetch(
    archive: Archive, to: Destination, instances: Sequence[StoredInstance]
) -> Generator[Spool, None, None]:
    accept = {"Accept": f"{_OBJECTS}; transfer-syntax=*"}
    with _asking(archive, to, "GET", _path(Target(instances[0].target.study)), accept) as response:
        if not response.is_success and response.status_code not in (401, 403, 502, 503, 504):
            raise PeerRefused(f"It answered with status {response.status_code}")
        kind = negotiation.parse(_successful(to.title, response).headers.get("content-type", ""))
        try:
            for part in multipart.split(response.iter_bytes(MIB), kind[1].get("boundary")):
                spool = archive.incoming.spool_for_copy()
                try:
                    for chunk in part.body:
                        spool.write(chunk)
                    spool.close()
                    yield spool
                finally:
                    spool.discard()
        except (httpx.HTTPError, BadRequest) as error:  # as a peer does that lacks a file
            raise PeerRefused(f"Its answer broke off: {error or type(error).__name__}") from error


def _store(archive: Archive, to: Destination, path: str, copies: dict[str, Copy]) -> list[Delivery]:
    boundary = multipart.new_boundary()
    parts = (multipart.Part({"Content-Type": DICOM}, each.file.read()) for each in copies.values())
    headers = {"Accept": DICOM_JSON, "Content-Type": f"{_OBJECTS}; boundary={boundary}"}
    body = filter(None, multipart.join(parts, boundary))
    with _asking(archive, to, "POST", path, headers, content=body) as response:
        status, result = response.status_code, Header({})
        kind = negotiation.parse(response.headers.get("content-type", ""))[0]
        if response.is_success and kind and not any(each in kind for each in ("dicom", "json")):
            raise PeerFailed(f"{to.title} answered with {kind[:40]}; is its url a DICOMweb root?")
        with suppress(PeerFailed, StopIteration):
            result = Header(next(iter(_data_sets(archive, response))))
    failed, stored = (
        {each.text("ReferencedSOPInstanceUID"): each for each in result.items(name)}
        for name in ("FailedSOPSequence", "ReferencedSOPSequence")
    )

    def fate(uid: str, sent_as: str) -> Delivery:
        if sent_as in failed:
            reason = int(failed[sent_as].number("FailureReason") or 0)
            return Delivery(
                uid, f"The peer gave the reason {reason:04X}", may_pass=statuses.may_pass(reason)
            )
        if (status == 200 and not failed) or sent_as in stored:
            return Delivery(uid)
        return Delivery(uid, f"The peer answered with status {status}", may_pass=status != 409)

    return [fate(uid, copy.target.instance or "") for uid, copy in copies.items()]


def _as_query(terms: Mapping[query_keys.Path, Sequence[str]]) -> list[tuple[str, str]]:
    return [(".".join(f"{t:08X}" for t in p), text) for p, texts in terms.items() for text in texts]


def _path(target: Target) -> str:
    steps = zip(("studies", "series", "instances"), target.uids, strict=False)
    return "".join(f"/{name}/{uid}" for name, uid in steps)


def _pages(
    archive: Archive, to: Destination, path: str, asked: list[tuple[str, str]]
) -> Iterator[Attributes]:
    """Until a page is empty, as a peer may cap its pages and not say so."""
    offset, previous = 0, None
    while True:
        page = _page(archive, to, path, [*asked, ("limit", str(_PAGE)), ("offset", str(offset))])
        if not page or page == previous:  # which is of a peer that ignores the offset
            return
        yield from page
        offset, previous = offset + len(page), page


def _page(
    archive: Archive, to: Destination, path: str, asked: list[tuple[str, str]]
) -> list[Attributes]:
    query = urlencode(asked, safe="*?,^", quote_via=quote)  # Orthanc 1.10 decodes no escapes
    with _asking(archive, to, "GET", f"{path}?{query}", {"Accept": DICOM_JSON}) as response:
        if response.status_code == 404 and path.count("/") > 1:  # it lacks the study
            return []
        return _data_sets(archive, _successful(to.title, response))


def _data_sets(archive: Archive, response: httpx.Response) -> list[Attributes]:
    """By way of elements, which checks their form."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > archive.limits.header_size:
            raise PeerFailed("The peer's answer passes limits.header_size")
    try:
        parsed = orjson.loads(body or b"[]")
        listed = map(index_values.without_bulk, parsed if isinstance(parsed, list) else [parsed])
        data_sets = [json_model.decode(each) for each in listed]
    except (ValueError, AttributeError, LookupError, TypeError, Refused, LimitExceeded) as error:
        raise PeerFailed("The peer's answer is not DICOM JSON") from error
    return [orjson.loads(json_model.encode(each, archive.charset)) for each in data_sets]


def _successful(name: str, response: httpx.Response) -> httpx.Response:
    if not response.is_success:
        kind = PeerRefused if response.status_code in (400, 404, 406, 501) else PeerFailed
        hint = "; check its token" * (response.status_code in (401, 403))
        raise kind(f"{name} answered with status {response.status_code}{hint}")
    return response


@contextmanager
def _asking(
    archive: Archive, to: Destination, method: str, path: str, headers: dict[str, str], **more: Any
) -> Iterator[httpx.Response]:
    peer, patience = to.peer, to.patience or archive.settings.dicom.idle_timeout_seconds
    headers = headers | {SENDER: to.calling}
    if peer.username:
        more["auth"] = peer.username, peer.token or ""
    elif peer.token:
        headers["Authorization"] = f"Bearer {peer.token}"
    url = f"{peer.url}{path}"
    with _exchange(archive, to.title, patience, method, url, headers=headers, **more) as response:
        yield response


@contextmanager
def _exchange(
    archive: Archive, name: str, patience: float, method: str, url: str, **more: Any
) -> Iterator[httpx.Response]:
    """It follows no redirect, so a token goes only where it was meant to."""
    files = archive.settings.tls
    connect = min(archive.settings.dicom.connect_timeout_seconds, patience)
    client = _client(files.authority, files.certificate, files.key)
    try:
        timeout = httpx.Timeout(patience, connect=connect)
        with client.stream(method, url, timeout=timeout, **more) as response:
            yield response
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise PeerFailed(f"Cannot reach {name}: {error or type(error).__name__}") from error
    except BadRequest as error:
        raise PeerFailed(f"{name} sent a malformed answer: {error}") from error


@cache
def _client(authority: Path | None, certificate: Path | None, key: Path | None) -> httpx.Client:
    context = ssl.create_default_context(cafile=authority)
    if certificate:
        context.load_cert_chain(certificate, key, password="")
    own = {"User-Agent": f"Filmroom/{__version__}"}
    return httpx.Client(verify=context, headers=own, trust_env=False)
