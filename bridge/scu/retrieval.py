"""Fetch a study from a peer by C-GET, to compare it with the archive's and not to store it."""

from collections.abc import Generator, Sequence
from functools import partial

from app.catalog.records import StoredInstance
from app.dicom import part10, statuses, tags, transfer_syntaxes, writer
from app.dicom.dataset import text_element
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import NotOffered, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.storage.spool import Spool
from bridge import identifiers
from bridge.scu import requestor
from bridge.scu.requestor import FIRST_CONTEXT_ID, Proposal
from bridge.upper_layer import messages
from bridge.upper_layer.association import Association, MemorySink
from bridge.upper_layer.messages import Command, Message, PresentationContext, Sink

_STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_MAX_STORAGE_CONTEXTS = 126  # an association has up to 128, with C-GET itself and the marker


def fetch(
    archive: Archive, to: Destination, instances: Sequence[StoredInstance]
) -> Generator[Spool, None, None]:
    """Yield the peer's files of the study that some instances belong to, each as a closed spool.

    C-MOVE would not do: what it brings is stored, and a damaged file would replace the archive's.
    """
    storage_proposals = _storage_proposals(instances)
    storage_classes = {proposal.sop_class for proposal in storage_proposals}
    proposals = [Proposal(_STUDY_ROOT_GET, requestor.UNCOMPRESSED), *storage_proposals]
    with requestor.open_association(
        archive, to, proposals, to_receive=storage_classes
    ) as association:
        context = association.contexts.get(FIRST_CONTEXT_ID)
        if context is None:
            raise NotOffered("It does not accept C-GET")
        association.open_sink = partial(_open_sink, archive)
        _send_get_request(
            association, context, instances[0].target.study or "", requestor.priority_for(to.peer)
        )
        try:
            while message := association.receive():
                if isinstance(message.data, Spool):
                    spool = message.data
                    try:
                        spool.close()
                        yield spool
                    finally:
                        spool.discard()
                    association.respond(message, statuses.SUCCESS)
                elif not statuses.is_pending(message.status):
                    return
        except PeerFailed as error:  # some peers break off when they lack a file
            raise PeerRefused(f"Its answer broke off: {error}") from error


def _send_get_request(
    association: Association, context: PresentationContext, study_uid: str, priority: int
) -> None:
    identifier = {
        identifiers.QUERY_RETRIEVE_LEVEL: text_element("CS", "STUDY"),
        tags.STUDY: text_element("UI", study_uid),
    }
    fields: messages.CommandElements = {
        "CommandField": Command.C_GET,
        "MessageID": 1,
        "Priority": priority,
        "AffectedSOPClassUID": _STUDY_ROOT_GET,
    }
    command_set = messages.encode_command_set(fields, has_data_set=True)
    association.send(context, command_set, writer.encode(identifier, context.syntax))


def _open_sink(archive: Archive, message: Message) -> Sink:
    """Spool the data set of a C-STORE as a Part 10 file, and keep any other in memory."""
    if message.command_field != Command.C_STORE:
        return MemorySink()
    spool = archive.incoming.new_spool_for_copy()
    uid = message.sop_instance[: messages.MAX_UID_LENGTH_IN_FILE_META]
    context = message.context
    spool.write(
        part10.encode_file_meta(
            context.sop_class, uid, context.syntax.uid, settings=archive.settings.dicom
        )
    )
    return spool


def _storage_proposals(instances: Sequence[StoredInstance]) -> list[Proposal]:
    """Propose a context for each instance, in the transfer syntax in which it was received.

    That is not known for an instance that was compressed here, so both likely ones are proposed.
    """
    proposals: dict[Proposal, None] = {}  # a set that keeps its order
    for instance in instances:
        syntaxes: list[TransferSyntax] = [instance.file.syntax]
        if instance.file.origin:
            syntaxes = [transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT]
        for syntax in syntaxes:
            proposals[Proposal(instance.sop_class, (syntax,))] = None
    return list(proposals)[:_MAX_STORAGE_CONTEXTS]
