"""Store instances on a peer by STOW-RS."""

from collections.abc import Generator, Iterator, Sequence
from itertools import groupby, islice

import httpx

from app.catalog.records import StoredInstance
from app.dicom import statuses
from app.dicom.header import Header
from app.errors import FilmroomError, PeerFailed, Unavailable
from app.services.archive import Archive
from app.services.exchange.network import Delivery, Destination
from app.services.retrieval.outgoing import OutgoingInstance, Retrieval, RetrievalOptions
from app.web import multipart, negotiation
from app.web.client.resources import read_data_sets
from app.web.client.transport import request_peer
from app.web.negotiation import DICOM, DICOM_JSON, Offer

_INSTANCES_PER_REQUEST = 25
_DICOM_PARTS = Offer(DICOM, multipart=True)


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
    with request_peer(archive, destination, "POST", path, headers, body) as response:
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
        data_sets = read_data_sets(archive, response)
    except PeerFailed:
        data_sets = []
    return Header(data_sets[0] if data_sets else {})


def _items_by_instance(result: Header, sequence: str) -> dict[str, Header]:
    return {item.text("ReferencedSOPInstanceUID"): item for item in result.items(sequence)}
