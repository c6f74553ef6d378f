"""Serve C-MOVE and C-GET (PS3.4 C.4.2, C.4.3, Y.4, Z.4)."""

import logging
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

from app.catalog.records import Selection, StoredInstance
from app.dicom import frame_extraction, statuses
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, Unavailable
from app.services import audit
from app.services.exchange import peer_syntaxes, peers, spanned_retrieval
from app.services.exchange.deliveries import record_deliveries
from app.services.exchange.network import Delivery
from app.services.exchange.spanned_retrieval import Shortfall
from app.services.retrieval import instance_files
from app.services.retrieval.outgoing import Retrieval, RetrievalOptions
from bridge.scp import query
from bridge.scp.session import Session
from bridge.scp.sub_operations import Cancelled, SubOperations
from bridge.scu import storage
from bridge.sop_classes import INFORMATION_MODELS
from bridge.upper_layer.messages import CommandElements, Message

log = logging.getLogger(__name__)

_UID_KEYS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
_MAX_UIDS = 10_000


class _Requested(NamedTuple):
    """The instances that a request names, and how they are to be changed on the way out."""

    instances: Sequence[StoredInstance]
    options: RetrievalOptions
    shortfall: Shortfall | None


def move(session: Session, request: Message) -> None:
    """Answer a C-MOVE, by sending the instances to the destination over DIMSE or DICOMweb."""
    archive = session.archive
    try:
        destination = peers.get_destination(archive, request.text("MoveDestination"))
    except NotFound as error:
        log.warning("Cannot move for %s: %s", session.caller, statuses.error_comment(error))
        _audit_unknown_destination(session, request)
        session.respond_with_comment(request, statuses.UNKNOWN_DESTINATION, error)
        return
    except Unavailable as error:
        session.respond_with_comment(request, statuses.UNABLE_TO_CALCULATE_MATCHES, error)
        return
    calling = destination.peer.calling_ae_title or session.called
    destination = replace(destination, calling=calling, asked_from=session.caller.address)
    sub_operations = SubOperations(session, request)
    requested = _find_requested(session, request, sub_operations)
    if requested is None:
        return
    instances, options, shortfall = requested
    fields: CommandElements = {
        "Priority": request.priority,
        "MoveOriginatorApplicationEntityTitle": session.caller.name,
        "MoveOriginatorMessageID": request.number("MessageID"),
    }
    if destination.peer.url:
        deliveries = session.networks.web.send(archive, destination, instances, options)
    else:
        deliveries = storage.send(archive, destination, instances, options, fields)
    deliveries = record_deliveries(
        archive, session.caller, instances, deliveries, destination.title
    )
    sub_operations.run(deliveries, len(instances), shortfall)


def get(session: Session, request: Message) -> None:
    """Answer a C-GET, by sending the instances back on the same association."""
    sub_operations = SubOperations(session, request)
    requested = _find_requested(session, request, sub_operations)
    if requested is None:
        return
    instances, options, shortfall = requested
    deliveries = _send_back(session, instances, options, request.priority)
    deliveries = record_deliveries(session.archive, session.caller, instances, deliveries)
    sub_operations.run(deliveries, len(instances), shortfall)


def _send_back(
    session: Session, instances: Sequence[StoredInstance], options: RetrievalOptions, priority: int
) -> Generator[Delivery, None, None]:
    """Send instances on the requestor's association, for the classes of which it is the SCP."""
    retrieval = Retrieval(session.archive, peer_syntaxes.with_quality(session.peer, options))
    fields: CommandElements = {"Priority": priority}
    contexts = session.link.contexts.values()
    classes_without_role = {
        context.sop_class for context in contexts if not context.requestor_is_scp
    }
    for instance in instances:
        if instance.sop_class in classes_without_role:
            yield Delivery(instance.uid, f"No SCP role was taken for {instance.sop_class}")
        else:
            yield storage.store_instance(
                session.link, retrieval, instance, fields, session.peer, options
            )


def _audit_unknown_destination(session: Session, request: Message) -> None:
    """Record a failed transfer for each study in a C-MOVE whose destination is not known."""
    identifier = session.read_header(request)
    detail = f"to {request.text('MoveDestination')}, refused"
    patient_id = Patient.of(identifier.attributes).id
    for study in identifier.text("StudyInstanceUID").split("\\")[:_MAX_UIDS]:
        session.archive.audit_trail.record(
            session.caller, audit.SENT, study or None, detail, failed=True, patient_id=patient_id
        )


def _find_requested(
    session: Session, request: Message, sub_operations: SubOperations
) -> _Requested | None:
    """Find what a request names, here or at the spanned peers.

    If it is cancelled meanwhile, or the catalog is unavailable, answer it and return None.
    """
    archive = session.archive
    identifier = session.read_header(request)
    level = query.parse_level(request, identifier.text("QueryRetrieveLevel"))
    selection = _read_selection(identifier, level)
    try:
        with sub_operations.heartbeat():
            instances, shortfall = spanned_retrieval.find_selected(
                archive, session.networks, session.caller, selection, sub_operations.note_fetched
            )
    except Cancelled:
        sub_operations.confirm_cancellation()
        return None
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
    return _Requested(instances, options, shortfall)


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
