"""C-STORE (PS3.4 B)."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

from app.dicom import part10, statuses
from app.dicom.dataset import Bulk
from app.errors import FilmroomError, NoDataSet, Unidentified, WrongClass
from app.services.callers import Right
from app.services.ingestion.batch import Outcome, Result
from app.services.ingestion.ingest import REFUSALS, Intake
from app.storage.spool import Spool
from bridge import sop_classes
from bridge.scp import negotiation
from bridge.scp.session import Session
from bridge.upper_layer.messages import Message


class Reception:
    """Spools an object as its fragments come. A refusal has to wait for the last of them."""

    def __init__(self, session: Session, request: Message) -> None:
        self._session = session
        self._request = request
        self._spool: Spool | None = None
        self._error: FilmroomError | None = None
        self._start = 0
        self.is_renamed = False
        """The data set has another SOP Instance UID than the request, and its own counts."""
        with self._noting_failure():
            session.caller.require(Right.STORE)
            sop_class = request.context.sop_class
            if request.sop_class != sop_class or sop_classes.service_of(sop_class) != "store":
                raise WrongClass("Its SOP class is not that of its presentation context")
            if not negotiation.takes(session.archive.settings.dicom, sop_class):
                raise WrongClass("Its SOP class is not in dicom.classes")
            self._spool = session.archive.incoming.spool()
            self._spool.write(self._header(request.sop_instance))
            self._start = self._spool.size

    def write(self, chunk: memoryview) -> None:
        with self._noting_failure():
            if self._spool:
                self._spool.write(chunk)

    def discard(self) -> None:
        if self._spool:
            self._spool.discard()
        self._spool = None

    def finish(self, intake: Intake) -> Spool:
        """A Part 10 file whose meta information is true."""
        if self._error or not self._spool or self._spool.size == self._start:
            raise self._error or NoDataSet("The request's data set is empty")
        self._spool.close()
        with self._spool.open() as file:
            sop_class, uid = part10.claimed_uids(file, intake.archive.limits)
            if sop_class != self._request.sop_class:
                raise Unidentified("The data set is of another SOP class than the request")
            if uid == self._request.sop_instance:
                return self._spool
            self.is_renamed = True
            data_set = part10.read_bulk(file, Bulk(self._start, self._spool.size - self._start))
            return intake.spool(chain([self._header(uid)], data_set))

    def _header(self, uid: str) -> bytes:
        context = self._request.context
        return part10.header(
            context.sop_class, uid[:128], context.syntax.uid, self._session.caller.name
        )

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except FilmroomError as error:
            self._error = error
            self.discard()


def store(session: Session, request: Message) -> None:
    outcomes: list[Outcome] = []
    reception = request.data if isinstance(request.data, Reception) else None
    with Intake(session.archive, session.caller, outcomes.append) as intake:
        try:
            if reception is None:
                raise NoDataSet("The request has no data set")
            intake.add(reception.finish(intake), "C-STORE")
        except REFUSALS as refusal:
            intake.refuse("C-STORE", refusal, request.sop_class, request.sop_instance)
    if error := outcomes[0].error:
        raise error
    if outcomes[0].result in (Result.STORED, Result.REPLACED) and outcomes[0].target.study:
        session.received.add(outcomes[0].target.study)
    warnings = {
        "Stored under the data set's SOP Instance UID, not the request's": reception
        and reception.is_renamed,
        "Its study has been corrected, so it goes out with other values": outcomes[0].is_corrected,
    }
    comment = next(
        (text for text, applies in warnings.items() if applies and session.peer.warnings), None
    )
    session.link.respond(
        request, statuses.WARNING if comment else statuses.SUCCESS, ErrorComment=comment
    )
