"""C-MOVE and C-GET (PS3.4 C.4.2, C.4.3, Y.4, Z.4)."""

import logging
import threading
from collections.abc import Generator, Sequence
from contextlib import closing, suppress

from app.catalog.records import Selection, StoredInstance
from app.dicom import frame_extraction, json_model, statuses, writer
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, PeerFailed, Unavailable
from app.services import audit
from app.services.exchange import peers
from app.services.exchange.deliveries import accounted
from app.services.exchange.network import Delivery
from app.services.retrieval import instance_files, retrieve
from app.services.retrieval.retrieve import Changes, Retrieval
from bridge.scp import query
from bridge.scp.session import Session
from bridge.scu import storage
from bridge.sop_classes import MODELS
from bridge.upper_layer.messages import Fields, Message

log = logging.getLogger(__name__)

HEARTBEAT = 5

_UID_KEYS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
_MOST_UIDS = 10_000


def move(session: Session, request: Message) -> None:
    try:
        to = peers.destination(session.archive, request.text("MoveDestination"), session.called)
    except NotFound as error:
        log.warning("Cannot move for %s: %s", session.caller, statuses.comment_on(error))
        _audit_refusal(session, request)
        return _refuse(session, request, statuses.UNKNOWN_DESTINATION, error)
    except Unavailable as error:
        return _refuse(session, request, statuses.CANNOT_COUNT, error)
    if wanted := _wanted(session, request):
        instances, changes = wanted
        originator: Fields = {
            "MoveOriginatorApplicationEntityTitle": session.caller.name,
            "MoveOriginatorMessageID": request.number("MessageID"),
        }
        deliveries = (
            session.networks.web.send(session.archive, to, instances, changes)
            if to.peer.url
            else storage.send(session.archive, to, instances, changes, originator)
        )
        deliveries = accounted(session.archive, session.caller, instances, deliveries, to.title)
        _Progress(session, request, len(instances)).follow(deliveries)
    return None


def get(session: Session, request: Message) -> None:
    if wanted := _wanted(session, request):
        instances, changes = wanted
        retrieval = Retrieval(session.archive, changes)
        deliveries = (storage.store(session.link, retrieval, each, {}) for each in instances)
        deliveries = accounted(session.archive, session.caller, instances, deliveries)
        _Progress(session, request, len(instances)).follow(deliveries)


def _refuse(session: Session, request: Message, status: int, error: Exception) -> None:
    session.link.respond(request, status, ErrorComment=statuses.comment_on(error))


def _audit_refusal(session: Session, request: Message) -> None:
    """Of a move to a destination that is not known."""
    identifier, detail = session.header(request), f"to {request.text('MoveDestination')}, refused"
    patient_id = Patient.of(identifier.attributes).id
    for study in identifier.text("StudyInstanceUID").split("\\")[:_MOST_UIDS]:
        session.archive.trail.record(
            session.caller, audit.SENT, study or None, detail, True, patient_id
        )


def _wanted(session: Session, request: Message) -> tuple[Sequence[StoredInstance], Changes] | None:
    """None if the request has been answered."""
    identifier, archive = session.header(request), session.archive
    level = query.level_of(request, identifier.text("QueryRetrieveLevel"))
    try:
        instances = retrieve.find_selected(archive, session.caller, _selection(identifier, level))
    except Unavailable as error:
        _refuse(session, request, statuses.CANNOT_COUNT, error)
        return None
    extract = None
    if level == "FRAME" and instances:
        stack = instance_files.stack(archive, instances[0])
        count = stack.count if stack and not stack.is_video else 0
        extract = frame_extraction.choose(
            identifier, instance_files.header(archive, instances[0]), count
        )
    without_bulk = MODELS[request.context.sop_class].without_bulk
    as_received = session.called == archive.settings.dicom.original_ae_title
    return instances, Changes(
        frames=extract, as_received=as_received, without_bulk=without_bulk, even_length=True
    )


def _selection(identifier: Header, level: str) -> Selection:
    """The level's own key has to name something. Those above it narrow that, if they are given."""
    lists: dict[str, tuple[str, ...]] = dict.fromkeys(_UID_KEYS, ())
    own = "IMAGE" if level == "FRAME" else level
    for name, keyword in _UID_KEYS.items() if level != "PATIENT" else ():
        uids = tuple(filter(None, identifier.text(keyword).split("\\")))
        if name != own and uids == ("*",):
            continue
        most = 1 if level == "FRAME" else _MOST_UIDS
        if (name == own and not uids) or len(uids) > most or not all(map(UID.fullmatch, uids)):
            raise BadRequest(f"{keyword} has to be 1 to {most} UIDs, without wildcards")
        lists[name] = uids
        if name == own:
            break
    patient_id = identifier.text("PatientID").replace("\0", "").strip()
    if not patient_id or any(mark in patient_id for mark in "*?\\"):
        if level == "PATIENT":
            raise BadRequest("PatientID has to be one ID, without wildcards")
        patient_id = ""
    issuer = identifier.text("IssuerOfPatientID").strip("*") if patient_id else ""
    return Selection(patient_id, issuer or None, *lists.values())


class _Progress:
    """Counts the sub-operations, and tells the requestor."""

    def __init__(self, session: Session, request: Message, total: int) -> None:
        self._session = session
        self._request = request
        self._total = total
        self._completed = self._warned = 0
        self._failed: list[Delivery] = []
        self._counting = threading.Lock()
        self._is_over = threading.Event()

    @property
    def _remaining(self) -> int:
        return self._total - self._completed - self._warned - len(self._failed)

    def follow(self, deliveries: Generator[Delivery, None, None]) -> None:
        heart = threading.Thread(target=self._beat, daemon=True)
        heart.start()
        try:
            with closing(deliveries):
                while not self._session.link.is_cancelled(self._request):
                    if (delivery := next(deliveries, None)) is None:
                        break
                    self._count(delivery)
        finally:
            self._is_over.set()
            heart.join()
        self._conclude()

    def _count(self, delivery: Delivery) -> None:
        with self._counting:
            if delivery.failure:
                self._failed.append(delivery)
            else:
                self._warned += delivery.warned
                self._completed += not delivery.warned
            if self._remaining:
                self._respond(statuses.PENDING)

    def _beat(self) -> None:
        """One large object, or a slow peer, must not look to the requestor like a dead archive."""
        with suppress(PeerFailed):
            while not self._is_over.wait(HEARTBEAT):
                with self._counting:
                    self._respond(statuses.PENDING)

    def _conclude(self) -> None:
        failed, data, comment = self._failed, None, None
        if failed:
            log.warning(
                "%s of %s instances for %s failed. The first, %s: %s",
                len(failed),
                self._total,
                self._session.caller,
                failed[0].uid,
                failed[0].failure,
            )
            listed = json_model.elements(FailedSOPInstanceUIDList=[each.uid for each in failed])
            data = b"".join(writer.encode(listed, self._request.context.syntax))
            comment = statuses.comment_on(failed[0].failure or "")
        if self._remaining:
            status = statuses.CANCELLED
        elif failed and len(failed) == self._total:
            status = statuses.CANNOT_SEND
        else:
            status = statuses.WARNING if failed or self._warned else statuses.SUCCESS
        self._respond(status, data, comment)

    def _respond(self, status: int, data: bytes | None = None, comment: str | None = None) -> None:
        is_open = status in (statuses.PENDING, statuses.CANCELLED)
        self._session.link.respond(
            self._request,
            status,
            data,
            ErrorComment=comment,
            NumberOfRemainingSuboperations=self._remaining if is_open else None,
            NumberOfCompletedSuboperations=self._completed,
            NumberOfFailedSuboperations=len(self._failed),
            NumberOfWarningSuboperations=self._warned,
        )
