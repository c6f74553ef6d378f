"""Serve C-STORE (PS3.4 B)."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

from app.dicom import part10, statuses
from app.dicom.dataset import Bulk
from app.errors import NoDataSet, Unidentified, WrongClass
from app.services.callers import Right
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.outcomes import Outcome, Result
from app.storage.spool import Spool
from bridge import sop_classes
from bridge.scp import negotiation
from bridge.scp.session import Session
from bridge.upper_layer.messages import MAX_UID_LENGTH_IN_FILE_META, Message


class SpoolSink:
    """A sink that spools the data set of a C-STORE to a Part 10 file as its fragments arrive.

    No response may be sent before the last fragment, so an error is kept until `take_file`.
    """

    def __init__(self, session: Session, request: Message) -> None:
        self._session = session
        self._request = request
        self._spool: Spool | None = None
        self._error: Exception | None = None
        self._data_set_offset = 0
        self.has_uid_mismatch = False
        """The data set has another SOP Instance UID than the request, and is stored under it."""
        with self._deferring_errors():
            session.caller.require(Right.STORE)
            sop_class = request.context.sop_class
            if request.sop_class != sop_class or sop_classes.service_of(sop_class) != "store":
                raise WrongClass("Its SOP class is not that of its presentation context")
            if not negotiation.is_class_allowed(session.archive.settings.dicom, sop_class):
                raise WrongClass("Its SOP class is not in dicom.classes")
            self._spool = session.archive.incoming.new_spool()
            self._spool.write(self._file_meta(request.sop_instance))
            self._data_set_offset = self._spool.size

    def write(self, chunk: memoryview) -> None:
        with self._deferring_errors():
            if self._spool:
                self._spool.write(chunk)

    def discard(self) -> None:
        if self._spool:
            self._spool.discard()
        self._spool = None

    def take_file(self, ingest: Ingest) -> Spool:
        """Return the spooled file, or raise the error that came up while it was received.

        If the request named another SOP Instance UID than the data set has, the file is spooled
        again, so that its file meta information is true.
        """
        if self._error:
            raise self._error
        if not self._spool or self._spool.size == self._data_set_offset:
            raise NoDataSet("The request's data set is empty")
        self._spool.close()
        with self._spool.open() as file:
            sop_class, uid = part10.claimed_uids(file, ingest.archive.limits)
            if sop_class != self._request.sop_class:
                raise Unidentified("The data set is of another SOP class than the request")
            if uid == self._request.sop_instance:
                return self._spool
            self.has_uid_mismatch = True
            length = self._spool.size - self._data_set_offset
            data_set = part10.read_bulk(file, Bulk(self._data_set_offset, length))
            return ingest.spool(chain([self._file_meta(uid)], data_set))

    def _file_meta(self, uid: str) -> bytes:
        context = self._request.context
        return part10.encode_file_meta(
            context.sop_class,
            uid[:MAX_UID_LENGTH_IN_FILE_META],
            context.syntax.uid,
            self._session.caller.name,
            settings=self._session.archive.settings.dicom,
        )

    @contextmanager
    def _deferring_errors(self) -> Iterator[None]:
        """Keep an error for `take_file` to raise, and drop what has been spooled."""
        try:
            yield
        except Exception as error:
            self._error = error
            self.discard()


def store(session: Session, request: Message) -> None:
    """Answer a C-STORE. Success is sent only once the instance is stored."""
    outcomes: list[Outcome] = []
    spool_sink = request.data if isinstance(request.data, SpoolSink) else None
    with Ingest(session.archive, session.caller, outcomes.append) as ingest:
        try:
            if spool_sink is None:
                raise NoDataSet("The request has no data set")
            ingest.add(spool_sink.take_file(ingest), "C-STORE")
        except REFUSALS as refusal:
            ingest.refuse("C-STORE", refusal, request.sop_class, request.sop_instance)
    outcome = outcomes[0]
    if outcome.error:
        raise outcome.error
    if outcome.result in (Result.STORED, Result.REPLACED) and outcome.target.study:
        session.received.add(outcome.target.study)
    warning = _warning_for(spool_sink, outcome) if session.peer.warnings else None
    status = (outcome.warning_status or statuses.WARNING) if warning else statuses.SUCCESS
    session.link.respond(request, status, ErrorComment=warning)


def _warning_for(spool_sink: SpoolSink | None, outcome: Outcome) -> str | None:
    """Return what the sender of a stored instance should be warned of, if anything."""
    if outcome.pixel_fault:
        return statuses.error_comment(outcome.pixel_fault)
    if spool_sink and spool_sink.has_uid_mismatch:
        return "Stored under the data set's SOP Instance UID, not the request's"
    if outcome.is_corrected:
        return "Its study has been corrected, so it goes out with other values"
    return None
