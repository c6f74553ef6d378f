"""Send instances to a peer by C-STORE (PS3.4 B)."""

import logging
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from app.catalog.records import StoredInstance
from app.config import Peer
from app.dicom import sop_classes, statuses, transfer_syntaxes
from app.dicom.statuses import StoreOutcome
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import FilmroomError, PeerFailed, Unconvertible
from app.imaging import transcode
from app.services import jobs
from app.services.archive import Archive
from app.services.exchange import peer_syntaxes, store_outcomes
from app.services.exchange.network import Delivery, Destination
from app.services.exchange.study_notifications import StudyContent
from app.services.retrieval.outgoing import Retrieval, RetrievalOptions
from bridge.scu.requestor import (
    UNCOMPRESSED,
    Proposal,
    describe_refusal,
    open_association,
    priority_for,
)
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import MAX_UID_LENGTH, Command, CommandElements

log = logging.getLogger(__name__)

_MAX_CONTEXTS = 128
_LOSSLESS = [syntax for syntax in transcode.TARGET_SYNTAXES if not syntax.lossy]
# The peer picks one syntax in each context, so the two that are preferred have a context each.
# They are the first two of `_LOSSLESS`, and the others share a third context.
_FALLBACKS = ((transfer_syntaxes.EXPLICIT,), (transfer_syntaxes.IMPLICIT,), tuple(_LOSSLESS[2:]))
_DEFAULT_PEER = Peer(host="unlisted")


class _Batch(NamedTuple):
    """The presentation contexts of one association, and the instances still to be sent on it."""

    proposals: list[Proposal]
    unsent: deque[StoredInstance]


def send(
    archive: Archive,
    to: Destination,
    instances: Sequence[StoredInstance],
    changes: RetrievalOptions,
    fields: CommandElements | None = None,
) -> Generator[Delivery, None, None]:
    """Send instances to a peer, and yield a delivery for each. `fields` go into every request.

    If an association breaks, the instance in transit fails and a new one is opened for the rest.
    If no association can be opened, all the remaining instances fail.
    """
    options = peer_syntaxes.with_quality(to.peer, replace(changes, even_length=True))
    retrieval = Retrieval(archive, options)
    batches = deque(_split_into_batches(instances, to.peer, options))
    while batches:
        proposals, unsent = batches[0]
        in_transit = None
        try:
            if unsent:
                with open_association(archive, to, proposals) as association:
                    while unsent:
                        jobs.stop_if_cancelled()
                        in_transit = unsent.popleft()
                        yield store_instance(
                            association, retrieval, in_transit, fields or {}, to.peer, options
                        )
            batches.popleft()
        except PeerFailed as error:
            if in_transit is None:
                for instance in chain.from_iterable(batch.unsent for batch in batches):
                    yield store_outcomes.of_error(instance.uid, error)
                return
            yield store_outcomes.of_error(in_transit.uid, error)


def _split_into_batches(
    instances: Sequence[StoredInstance], peer: Peer, options: RetrievalOptions
) -> Iterator[_Batch]:
    """Split instances into batches whose presentation contexts fit one association."""
    groups: dict[tuple[str, TransferSyntax], list[StoredInstance]] = {}
    for instance in instances:
        groups.setdefault((instance.sop_class, instance.file.syntax), []).append(instance)
    proposals: dict[Proposal, None] = {}  # a set that keeps its order
    members: deque[StoredInstance] = deque()
    for group in groups.values():
        needed = dict.fromkeys(_proposals_for(group[0], peer, options))
        if len(proposals | needed) > _MAX_CONTEXTS:
            yield _Batch(list(proposals), members)
            proposals = {}
            members = deque()
        proposals |= needed
        members.extend(group)
    # An association needs at least one presentation context.
    yield _Batch(list(proposals) or [Proposal(sop_classes.VERIFICATION, UNCOMPRESSED)], members)


def _proposals_for(
    stored: StoredInstance, peer: Peer, options: RetrievalOptions
) -> Iterator[Proposal]:
    """Yield the contexts to propose for the instances with this one's SOP class and stored syntax.

    A UID that is too long for a PDU is left out, so that only its own instances fail.
    """
    contexts: list[tuple[TransferSyntax, ...]] = [
        (syntax,) for syntax in peer_syntaxes.for_sending(peer, stored, options, fallbacks=())
    ]
    if not peer.propose_syntaxes:
        contexts += _FALLBACKS
    for syntaxes in contexts:
        if len(stored.sop_class) <= MAX_UID_LENGTH and len(syntaxes[0].uid) <= MAX_UID_LENGTH:
            yield Proposal(stored.sop_class, syntaxes)


def store_instance(
    association: Association,
    retrieval: Retrieval,
    stored: StoredInstance,
    fields: CommandElements,
    peer: Peer = _DEFAULT_PEER,
    options: RetrievalOptions | None = None,
) -> Delivery:
    """Send one instance, in the best of the syntaxes that the peer has accepted for it.

    If the peer answers that it does not support a syntax after all, the next one is tried. The
    peer's own `priority` beats one among the `fields`. `options` are those of `retrieval`.
    """
    archive = retrieval.archive
    if peer.priority or "Priority" not in fields:
        fields = fields | {"Priority": priority_for(peer)}
    contexts_by_syntax = {
        context.syntax: context
        for context in association.contexts.values()
        if context.sop_class == stored.sop_class
    }
    options = options or RetrievalOptions(syntax=retrieval.preferred_syntaxes(stored)[0])
    candidates = peer_syntaxes.for_sending(peer, stored, options, _LOSSLESS)
    usable_syntaxes = [syntax for syntax in candidates if syntax in contexts_by_syntax]
    if len(stored.uid) > MAX_UID_LENGTH:
        return Delivery(stored.uid, "Its UID is too long for DIMSE")
    if not candidates:
        return Delivery(stored.uid, peer_syntaxes.explain_none(peer, stored))
    if not usable_syntaxes:
        return Delivery(stored.uid, f"The peer accepts no usable context for {stored.sop_class}")
    refusal = None
    while True:
        try:
            copy = retrieval.prepare(stored, usable_syntaxes)
            chunks = filter(None, copy.data_set.read())
            first_chunk = next(chunks)  # an unreadable file is found out before anything is sent
            is_lossy_copy = peer_syntaxes.is_lossy_copy(archive, stored, copy.data_set.syntax)
        except Unconvertible as error:
            return Delivery(stored.uid, refusal or str(error))
        except FilmroomError as error:
            return store_outcomes.of_error(stored.uid, error)
        syntax = copy.data_set.syntax
        try:
            response = association.request(
                contexts_by_syntax[syntax],
                Command.C_STORE,
                chain([first_chunk], chunks),
                AffectedSOPInstanceUID=copy.target.instance,
                **fields,
            )
        except FilmroomError as error:  # half an object cannot be taken back, except by an abort
            raise PeerFailed(str(error)) from error
        except Exception as error:
            log.exception("Sending %s failed unexpectedly", stored.uid)
            raise PeerFailed("Sending failed unexpectedly; the log has the cause") from error
        outcome = _outcome_of(stored, response.status)
        answer = describe_refusal(response)
        if outcome != StoreOutcome.WRONG_SYNTAX:
            delivery = store_outcomes.of_answer(archive, stored, outcome, answer)
            return replace(delivery, is_lossy_copy=is_lossy_copy)
        refusal = f"{answer} for {syntax.name}"
        del usable_syntaxes[: usable_syntaxes.index(syntax) + 1]


def _outcome_of(stored: StoredInstance, status: int) -> StoreOutcome:
    """Return what a status means. A notification has several that are a success."""
    is_notification = stored.sop_class == sop_classes.STUDY_CONTENT_NOTIFICATION
    if is_notification and status in list(StudyContent):
        return StoreOutcome.STORED
    return statuses.outcome_of_store(status)
