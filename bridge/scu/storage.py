"""The archive as a client: C-ECHO, C-STORE and commitment reports."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from app.catalog.records import StoredInstance
from app.dicom import sop_classes, statuses, transfer_syntaxes
from app.dicom.transfer_syntaxes import Syntax
from app.errors import FilmroomError, PeerFailed, Unavailable
from app.imaging import transcode
from app.services.archive import Archive
from app.services.exchange.network import Delivery, Destination
from app.services.retrieval.retrieve import Changes, Retrieval
from bridge.scu.requestor import PLAIN, Proposal, associated, describe_refusal
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Command, Fields

_MOST_CONTEXTS, _LONGEST_UID = 128, 64
_LOSSLESS = [each for each in transcode.TARGETS if not each.lossy]
# The peer picks within a context, so the two that are preferred have one each.
_FALLBACKS = ((transfer_syntaxes.EXPLICIT,), (transfer_syntaxes.IMPLICIT,), tuple(_LOSSLESS[2:]))


def send(
    archive: Archive,
    to: Destination,
    instances: Sequence[StoredInstance],
    changes: Changes,
    fields: Fields | None = None,
) -> Generator[Delivery, None, None]:
    """One delivery for each instance. A peer that drops is called again for the rest."""
    retrieval = Retrieval(archive, replace(changes, even_length=True))
    batches = deque(_batches(instances, changes.syntax))
    while batches:
        proposals, waiting = batches[0]
        current = None
        try:
            if waiting:
                with associated(archive, to, proposals) as link:
                    while waiting:
                        current = waiting.popleft()
                        yield store(link, retrieval, current, fields or {})
            batches.popleft()
        except PeerFailed as error:
            lost = [current] if current else [each for _, rest in batches for each in rest]
            yield from (Delivery(each.uid, str(error), may_pass=True) for each in lost)
            if current is None:
                return


def _batches(
    instances: Sequence[StoredInstance], preferred: Syntax | None
) -> Iterator[tuple[list[Proposal], deque[StoredInstance]]]:
    """The instances in runs whose contexts fit one association."""
    kinds: dict[tuple[str, Syntax], list[StoredInstance]] = {}
    for each in instances:
        kinds.setdefault((each.sop_class, each.file.syntax), []).append(each)
    proposals: dict[Proposal, None] = {}
    members: deque[StoredInstance] = deque()
    for (sop_class, syntax), alike in kinds.items():
        offers = ((preferred or syntax,), (syntax,), *_FALLBACKS)
        needed = dict.fromkeys((sop_class, offered) for offered in offers)
        # A UID that is too long for a PDU is left out, and its instances fail by themselves.
        needed = {
            each: None for each in needed if max(len(each[0]), len(each[1][0].uid)) <= _LONGEST_UID
        }
        if len(proposals | needed) > _MOST_CONTEXTS:
            yield list(proposals), members
            proposals, members = {}, deque()
        proposals |= needed
        members += alike
    yield list(proposals) or [(sop_classes.VERIFICATION, PLAIN)], members


def store(link: Link, retrieval: Retrieval, stored: StoredInstance, fields: Fields) -> Delivery:
    """One C-STORE: as stored if the peer takes that, or else in a syntax that loses nothing."""
    contexts = {
        each.syntax: each for each in link.contexts.values() if each.sop_class == stored.sop_class
    }
    possible = [
        each
        for each in dict.fromkeys([*retrieval.preferred(stored), *_LOSSLESS])
        if each in contexts
    ]
    if len(stored.uid) > _LONGEST_UID:
        return Delivery(stored.uid, "Its UID is too long for DIMSE")
    if not possible:
        return Delivery(stored.uid, f"The peer accepts no usable context for {stored.sop_class}")
    try:
        copy = retrieval.copy(stored, possible)
        rest = filter(None, copy.data_set.read())
        first = next(rest)  # a file that cannot be read is found out before anything is sent
    except FilmroomError as error:
        return Delivery(stored.uid, str(error), may_pass=isinstance(error, Unavailable))
    try:
        response = link.request(
            contexts[copy.data_set.syntax],
            Command.C_STORE,
            chain([first], rest),
            AffectedSOPInstanceUID=copy.target.instance,
            Priority=0,
            **fields,
        )
    except FilmroomError as error:  # half an object cannot be taken back, except by an abort
        raise PeerFailed(str(error)) from error
    status = response.status
    if status == statuses.SUCCESS or statuses.is_warning(status):
        return Delivery(stored.uid, warned=bool(status))
    return Delivery(stored.uid, describe_refusal(response), may_pass=statuses.may_pass(status))
