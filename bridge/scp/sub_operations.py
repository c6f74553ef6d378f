"""Count the C-STORE sub-operations of a C-MOVE or a C-GET, and report them (PS3.4 C.4.2.1.5)."""

import logging
import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress

from app.dicom import json_model, statuses, writer
from app.errors import PeerFailed
from app.services.exchange.network import Delivery
from app.services.exchange.spanned_retrieval import Shortfall
from bridge.scp.session import Session
from bridge.upper_layer.messages import Message

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 5
"""The seconds between the pending responses that are sent whether or not there is progress."""


class Cancelled(Exception):
    """The requestor has cancelled while the instances were being fetched from a peer."""


class SubOperations:
    """Runs and counts a request's C-STORE sub-operations, and reports them to the requestor."""

    def __init__(self, session: Session, request: Message) -> None:
        self._session = session
        self._request = request
        self._total = 0
        self._completed = 0
        self._warned = 0
        self._failed: list[Delivery] = []
        self._lock = threading.Lock()

    @property
    def _remaining(self) -> int:
        return self._total - self._completed - self._warned - len(self._failed)

    @contextmanager
    def heartbeat(self) -> Iterator[None]:
        """Keep sending pending responses, so that slow work is not taken for a dead peer."""
        has_ended = threading.Event()

        def send_heartbeats() -> None:
            with suppress(PeerFailed):
                while not has_ended.wait(HEARTBEAT_SECONDS):
                    with self._lock:
                        self._respond(statuses.PENDING)

        thread = threading.Thread(target=send_heartbeats, daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()

    def note_fetched(self, done: int, total: int) -> None:
        """Take note of how many instances are being fetched from a peer, or raise `Cancelled`."""
        self._total = total
        if self._session.link.is_cancelled(self._request):
            raise Cancelled

    def run(
        self, deliveries: Generator[Delivery, None, None], count: int, shortfall: Shortfall | None
    ) -> None:
        """Draw `count` deliveries, or until the peer cancels, and then send the final response.

        What a spanned peer has listed, and is not among them, counts as failed.
        """
        if shortfall:
            self._failed = [Delivery(uid, shortfall.cause) for uid in shortfall.missing_uids]
        self._total = count + len(self._failed)
        with self.heartbeat(), closing(deliveries):
            while not self._session.link.is_cancelled(self._request):
                delivery = next(deliveries, None)
                if delivery is None:
                    break
                self._count(delivery)
        self._send_final_response(shortfall)

    def confirm_cancellation(self) -> None:
        """Send the final response to a request that was cancelled before anything was sent."""
        self._respond(statuses.CANCELLED)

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

    def _send_final_response(self, shortfall: Shortfall | None) -> None:
        failed = self._failed
        data = None
        cause = None
        if failed:
            cause = failed[0].failure
            log.warning(
                "%s of %s instances for %s failed. The first, %s: %s",
                len(failed),
                self._total,
                self._session.caller,
                failed[0].uid,
                cause,
            )
            identifier = json_model.elements_by_keyword(
                FailedSOPInstanceUIDList=[delivery.uid for delivery in failed]
            )
            data = b"".join(writer.encode(identifier, self._request.context.syntax))
        elif shortfall and (shortfall.is_certain or self._session.peer.warnings or not self._total):
            cause = shortfall.cause
        if self._remaining:
            status = statuses.CANCELLED
        elif cause and not (self._completed or self._warned):
            status = statuses.UNABLE_TO_PERFORM_SUBOPERATIONS
        elif cause or self._warned:
            status = statuses.WARNING
        else:
            status = statuses.SUCCESS
        self._respond(status, data, statuses.error_comment(cause) if cause else None)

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
