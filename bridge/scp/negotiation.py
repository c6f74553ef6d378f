"""The answer to what a requestor proposes: presentation contexts, roles and options (PS3.7 D.3)."""

import logging
from collections.abc import Iterator, Sequence

from pydicom.uid import UID
from pynetdicom import build_context
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    SCP_SCU_RoleSelectionNegotiation,
    SOPClassExtendedNegotiation,
)

from app.config import Dicom, Service
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import Syntax
from bridge import sop_classes
from bridge.upper_layer.messages import Context

log = logging.getLogger(__name__)

# A context's result, PS3.8 9.3.3.2
_ACCEPTED, _UNKNOWN_CLASS, _NO_SYNTAX = 0, 3, 4

# Relational; combined date and time; fuzzy names (PS3.4 C.5). Any later option is declined.
_OPTIONS: dict[Service | None, bytes] = {
    "find": b"\1\1\1",
    "worklist": b"\1\1\1",
    "move": b"\1",
    "get": b"\1",
}
_FUZZY = 2

_PLAIN = (transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT, transfer_syntaxes.BIG_ENDIAN)


def accept(
    settings: Dicom, request: A_ASSOCIATE, reply: A_ASSOCIATE, who: str
) -> dict[int, Context]:
    """Fill in the reply, and give the contexts that it accepts."""
    roles = [
        each
        for each in request.user_information
        if isinstance(each, SCP_SCU_RoleSelectionNegotiation)
    ]
    to_receive = {role.sop_class_uid for role in roles if role.scp_role}
    accepted, answers = {}, []
    for proposed in request.presentation_context_definition_list:
        sop_class, number = str(proposed.abstract_syntax), proposed.context_id or 0
        service = sop_classes.service_of(sop_class)
        offered = [transfer_syntaxes.by_uid(str(uid)) for uid in proposed.transfer_syntax]
        usable = [
            each for each in offered if service == "store" or each in transfer_syntaxes.NATIVE
        ]
        syntax = _preferred(usable, settings.syntaxes) if usable else transfer_syntaxes.IMPLICIT
        answer = build_context(sop_class, UID(syntax.uid))
        answer.context_id = number
        is_barred = service == "store" and not (
            takes(settings, sop_class) or sop_class in to_receive
        )
        answer.result = (
            _UNKNOWN_CLASS if is_barred or not service else _ACCEPTED if usable else _NO_SYNTAX
        )
        answers.append(answer)
        if answer.result == _ACCEPTED:
            accepted[number] = Context(number, sop_class, syntax)
    if not accepted:
        proposals = sorted({str(each.abstract_syntax) for each in answers})[:5]
        log.warning(
            "Nothing that %s proposed is served; see dicom.classes. It asked for %s", who, proposals
        )
    served = {context.sop_class for context in accepted.values()}
    for role in roles:  # the peer is an SCP only of what C-GET sends it, and of a commitment
        service = sop_classes.service_of(role.sop_class_uid or "")
        role.scp_role = role.scp_role and service in ("store", "commit")
    reply.result, reply.result_source = 0, 1
    reply.presentation_context_definition_results_list = answers
    for role in roles:
        if role.sop_class_uid in served and (role.scu_role or role.scp_role):
            reply.user_information.append(role)
    reply.user_information += [each for each in _options(request) if each.sop_class_uid in served]
    return accepted


def takes(settings: Dicom, sop_class: str) -> bool:
    return not settings.classes or sop_class in settings.classes


def fuzzy_classes(request: A_ASSOCIATE) -> frozenset[str]:
    return frozenset(
        str(each.sop_class_uid)
        for each in _options(request)
        if (each.service_class_application_information or b"")[_FUZZY : _FUZZY + 1] == b"\1"
    )


def _options(request: A_ASSOCIATE) -> Iterator[SOPClassExtendedNegotiation]:
    for asked in request.user_information:
        if not isinstance(asked, SOPClassExtendedNegotiation):
            continue
        if ours := _OPTIONS.get(sop_classes.service_of(asked.sop_class_uid or "")):
            theirs = asked.service_class_application_information or b""
            granted = SOPClassExtendedNegotiation()
            granted.sop_class_uid = asked.sop_class_uid
            pairs = zip(theirs, ours.ljust(len(theirs), b"\0"), strict=False)
            granted.service_class_application_information = bytes(a & b for a, b in pairs)
            yield granted


def _preferred(offered: Sequence[Syntax], preference: Sequence[str]) -> Syntax:
    """Lossless before lossy; then by the setting; then in the peer's order.

    Of the plain three, explicit keeps the most, wherever the peer put it.
    """

    def rank(syntax: Syntax) -> tuple[bool, int, bool]:
        place = preference.index(syntax.uid) if syntax.uid in preference else len(preference)
        return syntax.lossy, place, not transfer_syntaxes.is_known(syntax.uid)

    first = min(offered, key=rank)
    if first in _PLAIN and first.uid not in preference:
        return next(each for each in _PLAIN if each in offered)
    return first
