"""Answer the presentation contexts, roles and options that a requestor proposes (PS3.7 D.3)."""

import logging
from collections.abc import Container, Iterator, Sequence

from pydicom.uid import UID
from pynetdicom import build_context
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    SCP_SCU_RoleSelectionNegotiation,
    SOPClassExtendedNegotiation,
)
from pynetdicom.presentation import PresentationContext as ProposedContext

from app.config import Dicom, Peer, Service
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.services.exchange import peer_syntaxes
from bridge import sop_classes
from bridge.upper_layer.messages import PresentationContext

log = logging.getLogger(__name__)

# The results of a presentation context (PS3.8 9.3.3.2). An association is accepted with 0 too.
_ACCEPTED = 0
_ABSTRACT_SYNTAX_NOT_SUPPORTED = 3
_TRANSFER_SYNTAXES_NOT_SUPPORTED = 4
_SOURCE_SERVICE_USER = 1

# Extended negotiation has a byte for each option: relational queries or retrieval, combined date
# and time matching, fuzzy matching of names, and timezone query adjustment (PS3.4 C.5, K.5). Any
# later option is declined.
_SUPPORTED_OPTIONS: dict[Service | None, bytes] = {
    "find": b"\1\1\1\1",
    "worklist": b"\1\1\1\1",
    "move": b"\1",
    "get": b"\1",
}
_FUZZY_MATCHING_BYTE = slice(2, 3)
_TIME_ZONE_BYTE = slice(3, 4)

_UNCOMPRESSED = (
    transfer_syntaxes.EXPLICIT,
    transfer_syntaxes.IMPLICIT,
    transfer_syntaxes.BIG_ENDIAN,
)
_MAX_LOGGED_CLASSES = 5


def accept(
    settings: Dicom,
    request: A_ASSOCIATE,
    reply: A_ASSOCIATE,
    requestor: str,
    peer: Peer | None = None,
) -> dict[int, PresentationContext]:
    """Fill in `reply` as an acceptance, and return the accepted presentation contexts by ID."""
    roles = [
        item
        for item in request.user_information
        if isinstance(item, SCP_SCU_RoleSelectionNegotiation)
    ]
    classes_to_send = {role.sop_class_uid for role in roles if role.scp_role}
    classes_only_to_send = {
        role.sop_class_uid for role in roles if role.scp_role and not role.scu_role
    }
    if peer and request.called_ae_title == settings.original_ae_title:
        peer = peer.model_copy(update={"lossy": False})
    accepted = {}
    answers = []
    for proposed in request.presentation_context_definition_list:
        result, context = _negotiate_context(
            settings, peer, proposed, classes_to_send, classes_only_to_send
        )
        answer = build_context(context.sop_class, UID(context.syntax.uid))
        answer.context_id = context.id
        answer.result = result
        answers.append(answer)
        if result == _ACCEPTED:
            accepted[context.id] = context
    if not accepted:
        proposed_classes = sorted({str(answer.abstract_syntax) for answer in answers})
        log.warning(
            "Nothing that %s proposed is served; see dicom.classes and accept_syntaxes. "
            "It asked for %s",
            requestor,
            proposed_classes[:_MAX_LOGGED_CLASSES],
        )
    accepted_classes = {context.sop_class for context in accepted.values()}
    reply.result = _ACCEPTED
    reply.result_source = _SOURCE_SERVICE_USER
    reply.presentation_context_definition_results_list = answers
    reply.user_information.extend(_grant_roles(roles, accepted_classes))
    reply.user_information += [
        options for options in _grant_options(request) if options.sop_class_uid in accepted_classes
    ]
    return accepted


def is_class_allowed(settings: Dicom, sop_class: str) -> bool:
    """Tell whether `dicom.classes` lets a storage class in. An empty list lets every class in."""
    return not settings.classes or sop_class in settings.classes


def fuzzy_classes(request: A_ASSOCIATE) -> frozenset[str]:
    """Return the SOP classes for which the requestor is granted fuzzy matching of names."""
    return _classes_granted(request, _FUZZY_MATCHING_BYTE)


def time_zone_classes(request: A_ASSOCIATE) -> frozenset[str]:
    """Return the SOP classes for which the requestor is granted timezone query adjustment."""
    return _classes_granted(request, _TIME_ZONE_BYTE)


def _classes_granted(request: A_ASSOCIATE, option_byte: slice) -> frozenset[str]:
    return frozenset(
        str(options.sop_class_uid)
        for options in _grant_options(request)
        if (options.service_class_application_information or b"")[option_byte] == b"\1"
    )


def _negotiate_context(
    settings: Dicom,
    peer: Peer | None,
    proposed: ProposedContext,
    classes_to_send: Container[str | None],
    classes_only_to_send: Container[str | None],
) -> tuple[int, PresentationContext]:
    """Return the result for a proposed presentation context, and the context with its syntax.

    `classes_to_send` are those that the peer wants by C-GET, which `dicom.classes` does not limit.
    In `classes_only_to_send`, it has declined the role in which it could store.
    """
    sop_class = str(proposed.abstract_syntax)
    service = sop_classes.service_of(sop_class)
    syntaxes = [transfer_syntaxes.by_uid(str(uid)) for uid in proposed.transfer_syntax]
    if service == "store":
        is_served = is_class_allowed(settings, sop_class) or sop_class in classes_to_send
        storable = [each for each in syntaxes if peer_syntaxes.is_accepted(settings, peer, each)]
        if sop_class not in classes_to_send:
            chosen = _choose_to_store(settings, peer, storable)
        elif sop_class in classes_only_to_send or not storable:
            chosen = _choose_to_send(settings, peer, sop_class, syntaxes)
        else:  # the context is for both directions
            chosen = _choose_to_send(settings, peer, sop_class, storable)
            chosen = chosen or _choose_to_store(settings, peer, storable)
    else:
        is_served = service is not None
        syntaxes = [syntax for syntax in syntaxes if syntax in transfer_syntaxes.NATIVE]
        chosen = _choose_syntax(syntaxes, settings.syntaxes) if syntaxes else None
    if not is_served:
        result = _ABSTRACT_SYNTAX_NOT_SUPPORTED
    elif chosen is None:
        result = _TRANSFER_SYNTAXES_NOT_SUPPORTED
    else:
        result = _ACCEPTED
    return result, PresentationContext(
        proposed.context_id or 0,
        sop_class,
        chosen or transfer_syntaxes.IMPLICIT,
        requestor_is_scp=sop_class in classes_to_send,
    )


def _grant_roles(
    roles: Sequence[SCP_SCU_RoleSelectionNegotiation], accepted_classes: set[str]
) -> list[SCP_SCU_RoleSelectionNegotiation]:
    """Return the role selections to answer with, changing the proposed ones in place.

    The peer may be the SCP only of storage, for what C-GET sends it, and of storage commitment.
    """
    granted = []
    for role in roles:
        service = sop_classes.service_of(role.sop_class_uid or "")
        if role.scp_role:
            role.scp_role = service in ("store", "commit")
        if role.sop_class_uid in accepted_classes and (role.scu_role or role.scp_role):
            granted.append(role)
    return granted


def _grant_options(request: A_ASSOCIATE) -> Iterator[SOPClassExtendedNegotiation]:
    """Answer each extended negotiation with the options that both sides support."""
    for item in request.user_information:
        if not isinstance(item, SOPClassExtendedNegotiation):
            continue
        supported = _SUPPORTED_OPTIONS.get(sop_classes.service_of(item.sop_class_uid or ""))
        if not supported:
            continue
        requested = item.service_class_application_information or b""
        pairs = zip(requested, supported.ljust(len(requested), b"\0"), strict=False)
        granted = SOPClassExtendedNegotiation()
        granted.sop_class_uid = item.sop_class_uid
        granted.service_class_application_information = bytes(
            theirs & ours for theirs, ours in pairs
        )
        yield granted


def _choose_to_store(
    settings: Dicom, peer: Peer | None, storable: Sequence[TransferSyntax]
) -> TransferSyntax | None:
    """Choose the syntax in which a peer stores, of those that it offers and may use."""
    if not storable:
        return None
    if peer is None or not peer.accept_syntaxes:
        return _choose_syntax(storable, settings.syntaxes)
    in_order = sorted(storable, key=lambda syntax: peer.accept_syntaxes.index(syntax.uid))
    return _first_allowed(peer, in_order)


def _choose_to_send(
    settings: Dicom, peer: Peer | None, sop_class: str, offered: Sequence[TransferSyntax]
) -> TransferSyntax | None:
    """Choose the syntax in which a C-GET sends a class, or None if the peer's list allows none."""
    if peer is None or not peer.propose_syntaxes:
        return _choose_syntax(offered, settings.syntaxes) if offered else None
    in_order = [each for each in peer_syntaxes.listed_for(peer, sop_class) if each in offered]
    # Any listed syntax will do for the instances that are stored in it.
    in_order = in_order or [each for each in offered if each.uid in peer.propose_syntaxes]
    return _first_allowed(peer, in_order) if in_order else None


def _first_allowed(peer: Peer, syntaxes: Sequence[TransferSyntax]) -> TransferSyntax:
    """Return the first syntax. A lossless one comes before any lossy one, unless the peer says."""
    return min(syntaxes, key=lambda syntax: syntax.lossy and not peer.lossy)


def _choose_syntax(offered: Sequence[TransferSyntax], preference: Sequence[str]) -> TransferSyntax:
    """Choose a transfer syntax: lossless first, then by `dicom.syntaxes`, then in the peer's order.

    Among the uncompressed three, Explicit VR Little Endian wins wherever the peer put it, as it
    keeps the most. A syntax that the archive does not know comes after those that it knows.
    """

    def rank(syntax: TransferSyntax) -> tuple[bool, int, bool]:
        position = preference.index(syntax.uid) if syntax.uid in preference else len(preference)
        return syntax.lossy, position, not transfer_syntaxes.is_known(syntax.uid)

    best = min(offered, key=rank)
    if best in _UNCOMPRESSED and best.uid not in preference:
        return next(syntax for syntax in _UNCOMPRESSED if syntax in offered)
    return best
