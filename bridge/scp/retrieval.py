"""Serve C-MOVE and C-GET (PS3.4 C.4.2, C.4.3, Y.4, Z.4)."""

import logging
import threading
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from app.catalog.records import Selection, StoredInstance
from app.dicom import frame_extraction, json_model, statuses, writer
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, PeerFailed, Unavailable
from app.services import audit
from app.services.exchange import peers
from app.services.exchange.deliveries import record_deliveries
from app.services.exchange.network import Delivery
from app.services.retrieval import instance_files, retrieve
from app.services.retrieval.outgoing import Retrieval, RetrievalOptions
from bridge.scp import query
from bridge.scp.session import Session
from bridge.scu import storage
from bridge.sop_classes import INFORMATION_MODELS
from bridge.upper_layer.messages import CommandElements, Message

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 5
"""The seconds between the pending responses that are sent whether or not there is progress."""

_UID_KEYS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
_MAX_UIDS = 10_000


class _Requested(NamedTuple):
    """The instances that a request names, and how they are to be changed on the way out."""

    instances: Sequence[StoredInstance]
    options: RetrievalOptions


def move(session: Session, request: Message) -> None:
    """Answer a C-MOVE, by sending the instances to the destination over DIMSE or DICOMweb."""
    archive = session.archive
    try:
        destination = peers.get_destination(
            archive, request.text("MoveDestination"), session.called
        )
    except NotFound as error:
        log.warning("Cannot move for %s: %s", session.caller, statuses.error_comment(error))
        _audit_unknown_destination(session, request)
        session.respond_with_comment(request, statuses.UNKNOWN_DESTINATION, error)
        return
    except Unavailable as error:
        session.respond_with_comment(request, statuses.UNABLE_TO_CALCULATE_MATCHES, error)
        return
    requested = _find_requested(session, request)
    if requested is None:
        return
    instances, options = requested
    originator: CommandElements = {
        "MoveOriginatorApplicationEntityTitle": session.caller.name,
        "MoveOriginatorMessageID": request.number("MessageID"),
    }
    if destination.peer.url:
        deliveries = session.networks.web.send(archive, destination, instances, options)
    else:
        deliveries = storage.send(archive, destination, instances, options, originator)
    deliveries = record_deliveries(
        archive, session.caller, instances, deliveries, destination.title
    )
    _SubOperations(session, request, len(instances)).run(deliveries)


def get(session: Session, request: Message) -> None:
    """Answer a C-GET, by sending the instances back on the same association."""
    requested = _find_requested(session, request)
    if requested is None:
        return
    instances, options = requested
    retrieval = Retrieval(session.archive, options)
    deliveries = (
        storage.store_instance(session.link, retrieval, instance, fields={})
        for instance in instances
    )
    deliveries = record_deliveries(session.archive, session.caller, instances, deliveries)
    _SubOperations(session, request, len(instances)).run(deliveries)


def _audit_unknown_destination(session: Session, request: Message) -> None:
    """Record a failed transfer for each study in a C-MOVE whose destination is not known."""
    identifier = session.read_header(request)
    detail = f"to {request.text('MoveDestination')}, refused"
    patient_id = Patient.of(identifier.attributes).id
    for study in identifier.text("StudyInstanceUID").split("\\")[:_MAX_UIDS]:
        session.archive.audit_trail.record(
            session.caller, audit.SENT, study or None, detail, failed=True, patient_id=patient_id
        )


def _find_requested(session: Session, request: Message) -> _Requested | None:
    """Find what a request names. If the catalog is unavailable, refuse it and return None."""
    archive = session.archive
    identifier = session.read_header(request)
    level = query.parse_level(request, identifier.text("QueryRetrieveLevel"))
    try:
        instances = retrieve.find_selected(
            archive, session.caller, _read_selection(identifier, level)
        )
    except Unavailable as error:
        session.respond_with_comment(request, statuses.UNABLE_TO_CALCULATE_MATCHES, error)
        return None
    frames = None
    if level == "FRAME" and instances:
        stack = instance_files.frames_of(archive, instances[0])
        frame_count = stack.count if stack and not stack.is_video else 0
        header = instance_files.header_of(archive, instances[0])
        frames = frame_extraction.select_frames(identifier, header, frame_count)
    options = RetrievalOptions(
        frames=frames,
        as_received=session.called == archive.settings.dicom.original_ae_title,
        without_bulk=INFORMATION_MODELS[request.context.sop_class].without_bulk,
        even_length=True,
    )
    return _Requested(instances, options)


def _read_selection(identifier: Header, level: str) -> Selection:
    """Read the unique keys of an identifier.

    The key of the request's own level is required. The keys above it are optional, and narrow it.
    """
    uids = {} if level == "PATIENT" else _read_uids(identifier, level)
    patient_id = identifier.text("PatientID").replace("\0", "").strip()
    if not patient_id or any(character in patient_id for character in "*?\\"):
        if level == "PATIENT":
            raise BadRequest("PatientID has to be one ID, without wildcards")
        patient_id = ""
    issuer = identifier.text("IssuerOfPatientID").strip("*") if patient_id else ""
    return Selection(
        patient_id,
        issuer or None,
        studies=uids.get("STUDY", ()),
        series=uids.get("SERIES", ()),
        instances=uids.get("IMAGE", ()),
    )


def _read_uids(identifier: Header, request_level: str) -> dict[str, tuple[str, ...]]:
    """Return the UIDs that an identifier lists at each level, down to the request's level."""
    required_level = "IMAGE" if request_level == "FRAME" else request_level
    max_uids = 1 if request_level == "FRAME" else _MAX_UIDS
    uids_by_level = {}
    for level, keyword in _UID_KEYS.items():
        is_required = level == required_level
        uids = tuple(uid for uid in identifier.text(keyword).split("\\") if uid)
        if uids == ("*",) and not is_required:
            continue
        is_missing = is_required and not uids
        if is_missing or len(uids) > max_uids or not all(UID.fullmatch(uid) for uid in uids):
            raise BadRequest(f"{keyword} has to be 1 to {max_uids} UIDs, without wildcards")
        uids_by_level[level] = uids
        if is_required:
            break
    return uids_by_level


class _SubOperations:
    """Runs and counts a request's C-STORE sub-operations, and reports them to the requestor."""

    def __init__(self, session: Session, request: Message, total: int) -> None:
        self._session = session
        self._request = request
        self._total = total
        self._completed = 0
        self._warned = 0
        self._failed: list[Delivery] = []
        self._lock = threading.Lock()
        self._finished = threading.Event()

    @property
    def _remaining(self) -> int:
        return self._total - self._completed - self._warned - len(self._failed)

    def run(self, deliveries: Generator[Delivery, None, None]) -> None:
        """Draw deliveries until they end or the peer cancels, and then send the final response."""
        heartbeat = threading.Thread(target=self._send_heartbeats, daemon=True)
        heartbeat.start()
        try:
            with closing(deliveries):
                while not self._session.link.is_cancelled(self._request):
                    delivery = next(deliveries, None)
                    if delivery is None:
                        break
                    self._count(delivery)
        finally:
            self._finished.set()
            heartbeat.join()
        self._send_final_response()

    def _count(self, delivery: Delivery) -> None:
        with self._lock:
            if delivery.failure:
                self._failed.append(delivery)
            elif delivery.warned:
                self._warned += 1
            else:
                self._completed += 1
            if self._remaining:
                self._respond(statuses.PENDING)

    def _send_heartbeats(self) -> None:
        """Keep sending pending responses, so that a slow transfer is not taken for a dead peer."""
        with suppress(PeerFailed):
            while not self._finished.wait(HEARTBEAT_SECONDS):
                with self._lock:
                    self._respond(statuses.PENDING)

    def _send_final_response(self) -> None:
        failed = self._failed
        data = None
        comment = None
        if failed:
            log.warning(
                "%s of %s instances for %s failed. The first, %s: %s",
                len(failed),
                self._total,
                self._session.caller,
                failed[0].uid,
                failed[0].failure,
            )
            identifier = json_model.elements_by_keyword(
                FailedSOPInstanceUIDList=[delivery.uid for delivery in failed]
            )
            data = b"".join(writer.encode(identifier, self._request.context.syntax))
            comment = statuses.error_comment(failed[0].failure or "")
        if self._remaining:
            status = statuses.CANCELLED
        elif failed and len(failed) == self._total:
            status = statuses.UNABLE_TO_PERFORM_SUBOPERATIONS
        elif failed or self._warned:
            status = statuses.WARNING
        else:
            status = statuses.SUCCESS
        self._respond(status, data, comment)

    def _respond(self, status: int, data: bytes | None = None, comment: str | None = None) -> None:
        has_remaining = status in (statuses.PENDING, statuses.CANCELLED)
        self._session.link.respond(
            self._request,
            status,
            data,
            ErrorComment=comment,
            NumberOfRemainingSuboperations=self._remaining if has_remaining else None,
            NumberOfCompletedSuboperations=self._completed,
            NumberOfFailedSuboperations=len(self._failed),
            NumberOfWarningSuboperations=self._warned,
        )
