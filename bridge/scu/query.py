"""Send C-FIND and C-MOVE requests to a peer (PS3.4 C.4.1, C.4.2)."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager

from app.catalog.batches import in_batches
from app.catalog.records import Target
from app.dicom import attributes, dataset, sop_classes, statuses, tags, worklist_items, writer
from app.dicom.attributes import Level
from app.dicom.dataset import DataSet, Element, text_element
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Path
from app.errors import NotOffered, PeerFailed, PeerRefused
from app.services import search
from app.services.archive import Archive
from app.services.exchange.network import AnswerCutShort, Destination
from app.services.search import Search
from app.wording import counted
from bridge import data_sets, identifiers
from bridge.scu import requestor
from bridge.scu.requestor import FIRST_CONTEXT_ID, Proposal
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Command, Message, PresentationContext

_PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
_STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
_STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"

_LEVEL_NAMES = {level: name for name, level in identifiers.LEVELS.items()}
_UID_TAGS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_WORKLIST_RETURN_KEYS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
# These say where and how the peer answers, and some peers refuse them as keys.
_NEVER_REQUESTED = ("SpecificCharacterSet", "InstanceAvailability", "AvailableTransferSyntaxUID")
_UIDS_PER_MOVE = 100
_UNABLE_TO_PROCESS = 0xC000


def find(archive: Archive, to: Destination, wanted: Search) -> Generator[Attributes, None, None]:
    """Send a search to a peer as a C-FIND, and yield each match."""
    terms: dict[Path, Sequence[str]] = {(tag,): [] for tag in _return_keys(wanted)}
    terms.update(wanted.terms)
    terms.update(_unique_keys(wanted.within.uids))
    terms[(identifiers.QUERY_RETRIEVE_LEVEL,)] = [_LEVEL_NAMES[wanted.level]]
    model = _PATIENT_ROOT_FIND if wanted.level == Level.PATIENT else _STUDY_ROOT_FIND
    yield from _find_matches(archive, to, model, terms)


def find_orders(
    archive: Archive, to: Destination, terms: Mapping[Path, Sequence[str]]
) -> Iterator[Attributes]:
    """Query a peer's modality worklist, and yield each matching item."""
    return_keys: dict[Path, Sequence[str]] = {
        (tags.tag(keyword),): [] for keyword in _WORKLIST_RETURN_KEYS
    }
    modality_path = (tags.tag(worklist_items.STEP), tags.tag("Modality"))
    return_keys[modality_path] = []
    return _find_matches(archive, to, sop_classes.WORKLIST, {**return_keys, **terms})


def pull(
    archive: Archive, to: Destination, targets: Sequence[Target], tick: Callable[[], object]
) -> None:
    """Have a peer send targets here by C-MOVE, and call `tick` for each instance that it has sent.

    The targets are all of one level, and have the same parent.
    """
    *parent_uids, _ = targets[0].uids
    level = Level(len(parent_uids) + 1)
    uid_tag = _UID_TAGS[len(parent_uids)]
    common_terms = _unique_keys(parent_uids)
    common_terms[(identifiers.QUERY_RETRIEVE_LEVEL,)] = [_LEVEL_NAMES[level]]
    with _associate_for(archive, to, _STUDY_ROOT_MOVE) as (association, context):
        for batch in in_batches(targets, _UIDS_PER_MOVE):
            uids = [target.uids[-1] for target in batch]
            identifier = _encode_identifier(to, context, common_terms | {(uid_tag,): uids})
            responses = association.iter_responses(
                context,
                Command.C_MOVE,
                identifier,
                Priority=requestor.priority_for(to.peer),
                MoveDestination=to.calling,
            )
            sent_count = 0
            for response in responses:
                while sent_count < _count_sent(response):
                    sent_count += 1
                    tick()
            refusal = _refusal_of_move(to, response)
            if refusal:
                break
    if refusal:
        raise refusal


def _count_sent(response: Message) -> int:
    """Count the sub-operations that have stored their instance, with a warning or without."""
    completed_count = response.number("NumberOfCompletedSuboperations")
    return completed_count + response.number("NumberOfWarningSuboperations")


def _refusal_of_move(to: Destination, final: Message) -> PeerRefused | None:
    """Return what went wrong in a C-MOVE, if anything. Warnings alone are no failure."""
    if final.status == statuses.UNKNOWN_DESTINATION:
        return NotOffered(f"{to.title} does not know {to.calling} as a destination")
    if failed_count := final.number("NumberOfFailedSuboperations"):
        return PeerRefused(
            f"{to.title} failed to send {counted(failed_count, 'instance')}, "
            f"with status {final.status:04X}"
        )
    has_only_warnings = statuses.is_warning(final.status) and _count_sent(final) > 0
    if final.status == statuses.SUCCESS or has_only_warnings:
        return None
    return PeerRefused(f"{to.title} ended the move with status {final.status:04X}")


def _return_keys(query: Search) -> set[int]:
    """Return the tags to ask a peer for: those that the same search would return here."""
    if query.within.series:
        top_level = Level.INSTANCE
    elif query.within.study:
        top_level = Level.SERIES
    else:
        top_level = Level.PATIENT
    defaults = search.returned_by_default(top_level, query.level, None)
    keys = {int(key, 16) for key, blank in defaults.items() if blank and not query.is_brief}
    keys.update(_UID_TAGS[: query.level])
    keys.update(tag for tag in query.include if attributes.is_returned_at(tag, query.level))
    return keys - {tags.tag(keyword) for keyword in _NEVER_REQUESTED}


def _unique_keys(uids: Sequence[str]) -> dict[Path, Sequence[str]]:
    """Return the terms that match a study, a series in it and an instance, as far as `uids` go."""
    return {(tag,): [uid] for tag, uid in zip(_UID_TAGS, uids, strict=False)}


def _find_matches(
    archive: Archive, destination: Destination, model: str, terms: Mapping[Path, Sequence[str]]
) -> Iterator[Attributes]:
    """Send a C-FIND, and yield each match without its Query/Retrieve Level."""
    with _associate_for(archive, destination, model) as (association, context):
        identifier = _encode_identifier(destination, context, terms)
        responses = association.iter_responses(
            context, Command.C_FIND, identifier, Priority=requestor.priority_for(destination.peer)
        )
        matching_tags = {path[0] for path, texts in terms.items() if any(texts)}
        match_count = 0
        for response in responses:
            if statuses.is_pending(response.status):
                match_count += 1
                yield _read_match(archive, destination, response, matching_tags)
    if response.status == statuses.SUCCESS:
        return
    if match_count or _may_pass_if_narrower(response.status):
        raise AnswerCutShort(
            f"{destination.title} stopped after {counted(match_count, 'match')}, "
            f"with status {response.status:04X}"
        )
    raise PeerRefused(f"{destination.title} refused the query with status {response.status:04X}")


def _read_match(
    archive: Archive, destination: Destination, response: Message, matching_tags: set[int]
) -> Attributes:
    """Read the match in a pending response, which is empty if it is malformed.

    If the peer says that it has ignored some keys, an empty value for one says nothing about the
    match, and is left out.
    """
    charset = archive.charset.for_label(destination.peer.charset or "")
    try:
        match = data_sets.read_from_peer(response, archive, charset).attributes
    except PeerFailed:
        return {}
    match.pop(f"{identifiers.QUERY_RETRIEVE_LEVEL:08X}", None)
    if response.status != statuses.PENDING_WITHOUT_SOME_KEYS:
        return match
    return {
        key: attribute
        for key, attribute in match.items()
        if "Value" in attribute or int(key, 16) not in matching_tags
    }


def _may_pass_if_narrower(status: int) -> bool:
    """Tell whether archives end a C-FIND with this status at their limit, or for one bad match.

    Orthanc cancels it at its limit, and is unable to process it if it has lost a match's file.
    """
    is_out_of_resources = status >> 8 == statuses.OUT_OF_RESOURCES >> 8
    is_stopped = status in (statuses.CANCELLED, _UNABLE_TO_PROCESS)
    return is_out_of_resources or is_stopped or statuses.is_warning(status)


@contextmanager
def _associate_for(
    archive: Archive, destination: Destination, model: str
) -> Iterator[tuple[Association, PresentationContext]]:
    """Open an association for one information model, which the peer has to accept."""
    proposal = Proposal(model, requestor.UNCOMPRESSED)
    with requestor.open_association(archive, destination, [proposal]) as association:
        if not association.contexts:
            raise NotOffered(
                f"{destination.title} associates, but does not accept {sop_classes.name_of(model)}"
            )
        try:
            yield association, association.contexts[FIRST_CONTEXT_ID]
        except GeneratorExit:  # matches are still coming, so a release would be out of turn
            association.abort()
            raise


def _encode_identifier(
    destination: Destination, context: PresentationContext, terms: Mapping[Path, Sequence[str]]
) -> Iterator[bytes]:
    """Encode search terms as an identifier, in a character set that the peer can read."""
    identifier: DataSet = {}
    for (*sequence_tags, tag), texts in terms.items():
        item = identifier
        for sequence_tag in sequence_tags:
            if not dataset.get_items(item, sequence_tag):
                item[sequence_tag] = Element("SQ", [{}])
            item = dataset.get_items(item, sequence_tag)[0]
        _add_key(item, tag, texts)
    identifier[tags.CHARACTER_SET] = text_element("CS", "ISO_IR 192")
    recoded = identifiers.recode_for_peer(identifier, destination.peer.charset, "")
    return writer.encode(recoded, context.syntax)


def _add_key(item: DataSet, tag: int, texts: Sequence[str]) -> None:
    vr = tags.dictionary_vr(tag)[:2]  # the first, where the dictionary has "US or SS"
    text = "\\".join(texts)
    if vr in ("UI", "CS"):  # a search may list these with commas, as QIDO-RS does
        text = text.replace(",", "\\")
    if vr in tags.TEXT_VRS:
        item[tag] = text_element(vr, text)
    elif vr in tags.NUMBER_FORMATS and text:
        item[tag] = identifiers.encode_number_key(tag, vr, text)
    else:
        item.setdefault(tag, Element(vr, [] if vr == "SQ" else text.encode()))
