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

from app.config import Dicom, Service
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from bridge import sop_classes
from bridge.upper_layer.messages import PresentationContext

log = logging.getLogger(__name__)

# The results of a presentation context (PS3.8 9.3.3.2). An association is accepted with 0 too.
_ACCEPTED = 0
_ABSTRACT_SYNTAX_NOT_SUPPORTED = 3
_TRANSFER_SYNTAXES_NOT_SUPPORTED = 4
_SOURCE_SERVICE_USER = 1

# Extended negotiation has a byte for each option: relational queries or retrieval, combined date
# and time matching, and fuzzy matching of names (PS3.4 C.5). Any later option is declined.
_SUPPORTED_OPTIONS: dict[Service | None, bytes] = {
    "find": b"\1\1\1",
    "worklist": b"\1\1\1",
    "move": b"\1",
    "get": b"\1",
}
_FUZZY_MATCHING_BYTE = slice(2, 3)

_UNCOMPRESSED = (
    transfer_syntaxes.EXPLICIT,
    transfer_syntaxes.IMPLICIT,
    transfer_syntaxes.BIG_ENDIAN,
)
_MAX_LOGGED_CLASSES = 5


def accept(
    settings: Dicom, request: A_ASSOCIATE, reply: A_ASSOCIATE, requestor: str
) -> dict[int, PresentationContext]:
    """Fill in `reply` as an acceptance, and return the accepted presentation contexts by ID."""
    roles = [
        item
        for item in request.user_information
        if isinstance(item, SCP_SCU_RoleSelectionNegotiation)
    ]
    classes_to_send = {role.sop_class_uid for role in roles if role.scp_role}
    accepted = {}
    answers = []
    for proposed in request.presentation_context_definition_list:
        result, context = _negotiate_context(settings, proposed, classes_to_send)
        answer = build_context(context.sop_class, UID(context.syntax.uid))
        answer.context_id = context.id
        answer.result = result
        answers.append(answer)
        if result == _ACCEPTED:
            accepted[context.id] = context
    if not accepted:
        proposed_classes = sorted({str(answer.abstract_syntax) for answer in answers})
        log.warning(
            "Nothing that %s proposed is served; see dicom.classes. It asked for %s",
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
    return frozenset(
        str(options.sop_class_uid)
        for options in _grant_options(request)
        if (options.service_class_application_information or b"")[_FUZZY_MATCHING_BYTE] == b"\1"
    )


def _negotiate_context(
    settings: Dicom, proposed: ProposedContext, classes_to_send: Container[str | None]
) -> tuple[int, PresentationContext]:
    """Return the result for a proposed presentation context, and the context with its syntax.

    `classes_to_send` are those that the peer wants by C-GET, which `dicom.classes` does not limit.
    """
    sop_class = str(proposed.abstract_syntax)
    service = sop_classes.service_of(sop_class)
    syntaxes = [transfer_syntaxes.by_uid(str(uid)) for uid in proposed.transfer_syntax]
    if service == "store":
        is_served = is_class_allowed(settings, sop_class) or sop_class in classes_to_send
    else:
        is_served = service is not None
        syntaxes = [syntax for syntax in syntaxes if syntax in transfer_syntaxes.NATIVE]
    if not is_served:
        result = _ABSTRACT_SYNTAX_NOT_SUPPORTED
    elif not syntaxes:
        result = _TRANSFER_SYNTAXES_NOT_SUPPORTED
    else:
        result = _ACCEPTED
    chosen = _choose_syntax(syntaxes, settings.syntaxes) if syntaxes else transfer_syntaxes.IMPLICIT
    return result, PresentationContext(
        proposed.context_id or 0, sop_class, chosen, requestor_is_scp=sop_class in classes_to_send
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
