"""C-GET, as its user: have a peer give a study back, to compare it and not to store it."""

from collections.abc import Generator, Sequence

from app.catalog.records import StoredInstance
from app.dicom import part10, statuses, tags, transfer_syntaxes, writer
from app.dicom.dataset import text_element
from app.errors import NotOffered, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.storage.spool import Spool
from bridge import identifiers
from bridge.scu import requestor
from bridge.scu.requestor import Proposal
from bridge.upper_layer import messages
from bridge.upper_layer.association import InMemory
from bridge.upper_layer.messages import Command, Message, Sink

_STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_MOST_STORAGE_CONTEXTS = 127


def fetch(
    archive: Archive, to: Destination, instances: Sequence[StoredInstance]
) -> Generator[Spool, None, None]:
    """C-MOVE would not do: what it brings is stored, and a damaged file would replace ours."""

    def open_sink(message: Message) -> Sink:
        if message.field != Command.C_STORE:
            return InMemory()
        spool, context = archive.incoming.spool_for_copy(), message.context
        spool.write(
            part10.header(context.sop_class, message.sop_instance[:128], context.syntax.uid)
        )
        return spool

    storage = _proposals(instances)
    proposals, received = [(_STUDY_ROOT_GET, requestor.PLAIN), *storage], {c for c, _ in storage}
    with requestor.associated(archive, to, proposals, to_receive=received) as link:
        if (context := link.contexts.get(1)) is None:
            raise NotOffered("It does not accept C-GET")
        link.open_sink = open_sink
        identifier = {
            identifiers.LEVEL: text_element("CS", "STUDY"),
            tags.STUDY: text_element("UI", instances[0].target.study or ""),
        }
        fields: messages.Fields = {"CommandField": Command.C_GET, "MessageID": 1, "Priority": 0}
        command = messages.command_set(fields | {"AffectedSOPClassUID": _STUDY_ROOT_GET}, True)
        link.send(context, command, writer.encode(identifier, context.syntax))
        try:
            while message := link.receive():
                if isinstance(spool := message.data, Spool):
                    try:
                        spool.close()
                        yield spool
                    finally:
                        spool.discard()
                    link.respond(message, statuses.SUCCESS)
                elif not statuses.is_pending(message.status):
                    return
        except PeerFailed as error:  # as some peers do that lack a file
            raise PeerRefused(f"Its answer broke off: {error}") from error


def _proposals(instances: Sequence[StoredInstance]) -> list[Proposal]:
    """Each instance in the syntax that it came in, which for one compressed here is not known."""
    wanted: dict[Proposal, None] = {}
    for each in instances:
        offered = (
            (transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT)
            if each.file.origin
            else (each.file.syntax,)
        )
        wanted |= {(each.sop_class, (syntax,)): None for syntax in offered}
    return list(wanted)[:_MOST_STORAGE_CONTEXTS]
