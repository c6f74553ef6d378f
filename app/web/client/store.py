"""Store instances on a peer by STOW-RS."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from http import HTTPStatus
from itertools import groupby, islice

import httpx

from app.catalog.records import StoredInstance
from app.dicom import statuses, transfer_syntaxes
from app.dicom.statuses import StoreOutcome
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import FilmroomError, PeerFailed, PeerRefused, Unconvertible
from app.services import jobs
from app.services.archive import Archive
from app.services.exchange import peer_syntaxes, store_outcomes
from app.services.exchange.network import Delivery, Destination
from app.services.retrieval.outgoing import OutgoingInstance, Retrieval, RetrievalOptions
from app.web import multipart
from app.web.client import store_receipts, transport
from app.web.client.store_receipts import Receipt
from app.web.negotiation import DICOM, DICOM_JSON, Offer

_INSTANCES_PER_REQUEST = 25
_DICOM_PARTS = Offer(DICOM, multipart=True)
_PART_HEADERS = {"Content-Type": DICOM}
_FALLBACKS = (transfer_syntaxes.EXPLICIT,)  # which every DICOMweb server has to take

# One instance, or the size of the batch, can make a peer refuse a whole request with these.
_CONTENT_REFUSALS = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)


@dataclass(frozen=True)
class _Parcel:
    """An instance that is ready to go in one transfer syntax."""

    stored: StoredInstance
    copy: OutgoingInstance
    fallbacks: Sequence[TransferSyntax]
    """The syntaxes that are left to try if the peer refuses this one."""
    is_lossy_copy: bool

    @property
    def uid_as_sent(self) -> str:
        return self.copy.target.instance or ""

    @property
    def kind(self) -> tuple[str, str]:
        """Its SOP class and its transfer syntax."""
        return self.copy.sop_class, self.copy.file.syntax.uid


class _Body:
    """The multipart body of a request. It reads its files anew each time that it is sent."""

    def __init__(self, parcels: Sequence[_Parcel]) -> None:
        self._files = [parcel.copy.file for parcel in parcels]
        self._boundary = multipart.new_boundary()

    def __iter__(self) -> Iterator[bytes]:
        return filter(None, self._join(file.read() for file in self._files))

    @property
    def headers(self) -> dict[str, str]:
        """The Content-Type, and the Content-Length unless a file is rewritten as it is read."""
        headers = {"Content-Type": f"{_DICOM_PARTS}; boundary={self._boundary}"}
        sizes = [file.size for file in self._files if file.size is not None]
        if len(sizes) == len(self._files):
            framing = b"".join(self._join(iter(()) for _ in self._files))
            headers["Content-Length"] = str(len(framing) + sum(sizes))
        return headers

    def _join(self, contents: Iterable[Iterator[bytes]]) -> Iterator[bytes]:
        parts = (multipart.Part(_PART_HEADERS, content) for content in contents)
        return multipart.join(parts, self._boundary)


def send(
    archive: Archive,
    to: Destination,
    instances: Sequence[StoredInstance],
    changes: RetrievalOptions,
) -> Generator[Delivery, None, None]:
    """Store instances on a peer by STOW-RS, in batches, and yield a delivery for each.

    Once a request has failed for a cause other than its content, the remaining instances fail
    without being sent.
    """
    sender = _Sender(archive, to, peer_syntaxes.with_quality(to.peer, changes))
    unanswered = dict.fromkeys(instance.uid for instance in instances)  # a set that keeps its order
    for category, group in groupby(instances, lambda instance: instance.target.category):
        path = f"/{category.name}" if category else "/studies"
        try:
            while batch := list(islice(group, _INSTANCES_PER_REQUEST)):
                jobs.stop_if_cancelled()
                for delivery in sender.send_batch(path, batch):
                    unanswered.pop(delivery.uid, None)
                    yield delivery
        except PeerRefused as error:  # the peer may lack only this resource
            for instance in (*batch, *group):
                if instance.uid in unanswered:
                    del unanswered[instance.uid]
                    yield store_outcomes.of_error(instance.uid, error)
        except PeerFailed as error:
            yield from (store_outcomes.of_error(uid, error) for uid in unanswered)
            return


class _Sender:
    """Sends the batches of one send, and splits or converts those that the peer refuses."""

    def __init__(self, archive: Archive, to: Destination, options: RetrievalOptions) -> None:
        self._archive = archive
        self._to = to
        self._options = options
        self._retrieval = Retrieval(archive, options)
        self._smallest_refused_size = math.inf
        self._search_failure: PeerFailed | None = None

    def send_batch(self, path: str, instances: Sequence[StoredInstance]) -> Iterator[Delivery]:
        """Yield a delivery for each instance, or raise `PeerFailed` for those that are left."""
        parcels = []
        for stored in instances:
            syntaxes = peer_syntaxes.for_sending(self._to.peer, stored, self._options, _FALLBACKS)
            if not syntaxes:
                yield Delivery(stored.uid, peer_syntaxes.explain_none(self._to.peer, stored))
                continue
            try:
                parcels.append(self._pack(stored, syntaxes))
            except FilmroomError as error:
                yield store_outcomes.of_error(stored.uid, error)
        yield from self._send(path, parcels)

    def _pack(self, stored: StoredInstance, syntaxes: Sequence[TransferSyntax]) -> _Parcel:
        """Prepare an instance and read its start, so that a bad file is not put into a batch."""
        copy = self._retrieval.prepare(stored, syntaxes)
        next(filter(None, copy.data_set.read()))
        syntax = copy.file.syntax
        is_lossy_copy = peer_syntaxes.is_lossy_copy(self._archive, stored, syntax)
        return _Parcel(stored, copy, syntaxes[syntaxes.index(syntax) + 1 :], is_lossy_copy)

    def _send(self, path: str, parcels: Sequence[_Parcel]) -> Iterator[Delivery]:
        """Send parcels in one request, or in as many as it takes."""
        if not parcels:
            return
        size = sum(parcel.stored.file.size for parcel in parcels)
        if len(parcels) > 1 and size >= self._smallest_refused_size:
            yield from self._send_halves(path, parcels)
            return
        try:
            response, receipt = self._post(path, parcels)
        except PeerFailed:
            raise
        except FilmroomError as error:  # one of the files failed part-way
            yield from self._isolate(path, parcels, error)
            return
        status = response.status_code
        is_explained = status == HTTPStatus.BAD_REQUEST and all(
            parcel.uid_as_sent in receipt.failed for parcel in parcels
        )
        if response.is_success or status == HTTPStatus.CONFLICT or is_explained:
            yield from self._count(path, parcels, response, receipt)
            return
        refusal = transport.error_for(self._to.title, response)
        if status == HTTPStatus.UNSUPPORTED_MEDIA_TYPE and _are_alike(parcels):
            yield from self._fall_back(path, parcels, str(refusal))
        elif status in _CONTENT_REFUSALS:
            if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                self._smallest_refused_size = min(size, self._smallest_refused_size)
            yield from self._isolate(path, parcels, refusal)
        else:
            raise refusal

    def _post(self, path: str, parcels: Sequence[_Parcel]) -> tuple[httpx.Response, Receipt]:
        body = _Body(parcels)
        headers = {"Accept": DICOM_JSON, **body.headers}
        with transport.request_peer(self._archive, self._to, "POST", path, headers, body) as answer:
            return answer, store_receipts.read_receipt(self._archive, self._to, answer)

    def _isolate(
        self, path: str, parcels: Sequence[_Parcel], error: FilmroomError
    ) -> Iterator[Delivery]:
        """Split a batch that has failed, until the error is one instance's alone."""
        if len(parcels) > 1:
            yield from self._send_halves(path, parcels)
        else:
            yield store_outcomes.of_error(parcels[0].stored.uid, error)

    def _send_halves(self, path: str, parcels: Sequence[_Parcel]) -> Iterator[Delivery]:
        middle = len(parcels) // 2
        yield from self._send(path, parcels[:middle])
        yield from self._send(path, parcels[middle:])

    def _fall_back(self, path: str, parcels: Sequence[_Parcel], cause: str) -> Iterator[Delivery]:
        """Send each parcel in its next transfer syntax. One that has none fails with `cause`."""
        converted = []
        for parcel in parcels:
            try:
                converted.append(self._pack(parcel.stored, parcel.fallbacks))
            except Unconvertible:
                yield Delivery(parcel.stored.uid, f"{cause} for {parcel.copy.file.syntax.name}")
            except FilmroomError as error:
                yield store_outcomes.of_error(parcel.stored.uid, error)
        yield from self._send(path, converted)

    def _count(
        self, path: str, parcels: Sequence[_Parcel], response: httpx.Response, receipt: Receipt
    ) -> Iterator[Delivery]:
        """Yield what an answer says of each parcel. Those that it leaves out are searched for."""
        in_wrong_syntax = []
        unlisted = []
        for parcel in parcels:
            if parcel.uid_as_sent in receipt.failed:
                reason = receipt.failed[parcel.uid_as_sent]
                outcome = statuses.outcome_of_failure(reason)
            elif parcel.uid_as_sent in receipt.stored:
                reason = receipt.stored[parcel.uid_as_sent]
                outcome = statuses.outcome_of_warning(reason)
            else:
                unlisted.append(parcel)
                continue
            if outcome == StoreOutcome.WRONG_SYNTAX:
                in_wrong_syntax.append(parcel)
            else:
                yield self._delivery(parcel, outcome, _describe_reason(reason))
        for parcel in unlisted:
            yield self._look_for(parcel, response.status_code, receipt)
        yield from self._fall_back(
            path, in_wrong_syntax, _describe_reason(statuses.SYNTAX_NOT_SUPPORTED)
        )

    def _look_for(self, parcel: _Parcel, status: int, receipt: Receipt) -> Delivery:
        """Find out what became of a parcel that the peer's answer does not list."""
        uid = parcel.stored.uid
        is_bare_success = status == HTTPStatus.OK and receipt.is_empty
        if is_bare_success and not self._to.peer.confirm_stores:
            return Delivery(uid, is_lossy_copy=parcel.is_lossy_copy)
        cause = f"The peer answered with status {status} and did not list it"
        is_worth_resending = status != HTTPStatus.CONFLICT
        try:
            is_held = self._is_held(parcel)
        except PeerFailed as error:
            failed = store_outcomes.of_error(uid, error)
            cause = f"{cause}, and the search for it failed: {error}"
            if is_bare_success:  # sending it again helps only if the search may work then
                return replace(failed, failure=f"{cause}. See the setting confirm_stores")
            return replace(failed, failure=cause, may_pass=failed.may_pass or is_worth_resending)
        if not is_held:
            return Delivery(uid, f"{cause}, and a search finds none", may_pass=is_worth_resending)
        # Unless the answer speaks for the whole batch, what was found may be an earlier copy.
        outcome = StoreOutcome.STORED if is_bare_success else StoreOutcome.ALREADY_HELD
        return self._delivery(parcel, outcome, cause)

    def _is_held(self, parcel: _Parcel) -> bool:
        """Search the peer for a parcel. Once a search has failed, the later ones fail at once."""
        if self._search_failure:
            raise self._search_failure.with_traceback(None)
        try:
            return store_receipts.is_held(self._archive, self._to, parcel.copy.target)
        except PeerFailed as error:
            self._search_failure = error
            raise

    def _delivery(self, parcel: _Parcel, outcome: StoreOutcome, answer: str) -> Delivery:
        delivery = store_outcomes.of_answer(self._archive, parcel.stored, outcome, answer)
        return replace(delivery, is_lossy_copy=parcel.is_lossy_copy)


def _are_alike(parcels: Sequence[_Parcel]) -> bool:
    return len({parcel.kind for parcel in parcels}) == 1


def _describe_reason(reason: int) -> str:
    return f"The peer gave the reason {reason:04X}" if reason else "The peer gave no reason"
