"""The archive as a client: C-ECHO, C-STORE and commitment reports."""

import socket
from collections import deque
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import TypeAlias

from pydicom.uid import UID
from pynetdicom import build_context, build_role
from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.catalog.records import StoredInstance
from app.dicom import classes, json_model, statuses, syntaxes, tags, writer
from app.dicom.json_model import Attributes
from app.dicom.syntaxes import Syntax
from app.errors import FilmroomError, PeerFailed, PeerRefused, Unavailable
from app.imaging import transcode
from app.services.archive import Archive
from app.services.network import Delivery, Destination
from app.services.retrieve import Changes, Retrieval
from bridge import tls
from bridge.link import Link
from bridge.messages import Command, Context, Fields, Message

Proposal: TypeAlias = tuple[str, tuple[Syntax, ...]]
"""A SOP class, and the syntaxes of one presentation context for it."""

_MOST_CONTEXTS, _LONGEST_UID = 128, 64
PLAIN = (syntaxes.EXPLICIT, syntaxes.IMPLICIT, syntaxes.BIG_ENDIAN)
_LOSSLESS = [each for each in transcode.TARGETS if not each.lossy]
# The peer picks within a context, so the two that are preferred have one each.
_FALLBACKS = ((syntaxes.EXPLICIT,), (syntaxes.IMPLICIT,), tuple(_LOSSLESS[2:]))
_ALL_COMMITTED, _SOME_FAILED = 1, 2


@contextmanager
def associated(
    archive: Archive,
    to: Destination,
    proposals: Sequence[Proposal],
    as_provider: bool = False,
    to_receive: Collection[str] = (),
) -> Iterator[Link]:
    """Its contexts are those that the peer accepted, of which there may be none.

    `to_receive` are the SOP classes that the peer is to send on it.
    """
    request = A_ASSOCIATE()
    request.calling_ae_title, request.called_ae_title = to.calling, to.title
    numbered = {2 * index + 1: proposal for index, proposal in enumerate(proposals)}
    for number, (sop_class, offered) in numbered.items():
        context = build_context(sop_class, [UID(each.uid) for each in offered])
        context.context_id = number
        request.presentation_context_definition_list.append(context)
    provided = [proposals[0][0]] if as_provider else to_receive
    request.user_information = [build_role(each, scp_role=True) for each in provided]
    with Link(_connect(archive, to), archive.settings.dicom, accepting=False) as link:
        link.patience = to.patience or link.patience
        link.send_association(request)
        reply = link.receive_association()
        if reply.result:
            raise PeerFailed(f"{to.title} rejected the association: {reply.reason_str}")
        for answer in reply.presentation_context_definition_results_list:
            sop_class, offered = numbered.get(answer.context_id or 0, ("", ()))
            for syntax in offered:
                if (
                    answer.result == 0
                    and answer.context_id
                    and syntax.uid in answer.transfer_syntax
                ):
                    link.contexts[answer.context_id] = Context(answer.context_id, sop_class, syntax)
        try:
            yield link
        except GeneratorExit:  # a move that is cancelled still ends in good order
            link.release()
            raise
        link.release()


def _connect(archive: Archive, to: Destination) -> socket.socket:
    peer, settings = to.peer, archive.settings
    if peer.host is None:
        raise PeerRefused(f"{to.title} has no host, and this needs DIMSE")
    try:
        context = tls.for_calling(settings, peer) if peer.tls else None
        connection = socket.create_connection(
            (peer.host, peer.port), to.patience or settings.dicom.connect_timeout_seconds
        )
        return context.wrap_socket(connection, server_hostname=peer.host) if context else connection
    except (OSError, UnicodeError, FilmroomError) as error:
        raise PeerFailed(
            f"Cannot reach {to}: {getattr(error, 'strerror', None) or error}"
        ) from error


def echo(archive: Archive, to: Destination) -> None:
    with associated(archive, to, [(classes.VERIFICATION, PLAIN)]) as link:
        if not link.contexts:
            raise PeerFailed(f"{to.title} associates, but does not accept C-ECHO")
        expect_success(link.request(link.contexts[1], Command.C_ECHO, None))


def report(archive: Archive, to: Destination, result: Attributes) -> None:
    """The standard has the archive propose the SCP role. Some peers ignore that, and some balk."""
    for as_provider in (True, False):
        with associated(archive, to, [(classes.COMMITMENT, PLAIN)], as_provider) as link:
            if link.contexts:
                return notify(link, link.contexts[1], to.calling, result)
    raise PeerFailed(f"{to.title} associates, but does not accept commitment reports")


def notify(link: Link, context: Context, own_title: str, result: Attributes) -> None:
    data_set = json_model.decode(result | json_model.by_keyword(RetrieveAETitle=own_title))
    del data_set[tags.CHARACTER_SET]
    has_failures = {
        tags.tag("FailedSOPSequence"),
        tags.tag("FailedStudySequence"),
    } & data_set.keys()
    response = link.request(
        context,
        Command.N_EVENT_REPORT,
        writer.encode(data_set, context.syntax),
        AffectedSOPInstanceUID=classes.COMMITMENT_INSTANCE,
        EventTypeID=_SOME_FAILED if has_failures else _ALL_COMMITTED,
    )
    expect_success(response)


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
    yield list(proposals) or [(classes.VERIFICATION, PLAIN)], members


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
    return Delivery(stored.uid, _refusal(response), may_pass=statuses.may_pass(status))


def expect_success(response: Message) -> None:
    if response.status != statuses.SUCCESS:
        raise PeerRefused(_refusal(response))


def _refusal(response: Message) -> str:
    """Its comment is left out, as it reaches the log and may name a patient."""
    return f"The peer answered with status {response.status:04X}"
