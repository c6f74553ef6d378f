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
from app.errors import PeerFailed, PeerRefused
from app.services import search
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.services.search import Search
from bridge import data_sets, identifiers
from bridge.scu import requestor
from bridge.scu.requestor import FIRST_CONTEXT_ID, MEDIUM_PRIORITY, Proposal
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Command, PresentationContext

_PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
_STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
_STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"

_LEVEL_NAMES = {level: name for name, level in identifiers.LEVELS.items()}
_UID_TAGS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_WORKLIST_RETURN_KEYS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
# These say where and how the peer answers, and some peers refuse them as keys.
_NEVER_REQUESTED = ("SpecificCharacterSet", "InstanceAvailability", "AvailableTransferSyntaxUID")
_UIDS_PER_MOVE = 100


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
                Priority=MEDIUM_PRIORITY,
                MoveDestination=to.calling,
            )
            completed = 0
            for response in responses:
                while completed < response.number("NumberOfCompletedSuboperations"):
                    completed += 1
                    tick()
            if response.status == statuses.UNKNOWN_DESTINATION:
                raise PeerRefused(f"{to.title} does not know {to.calling} as a destination")
            requestor.expect_success(response)


def _return_keys(query: Search) -> set[int]:
    """Return the tags to ask a peer for: those that the same search would return here."""
    if query.within.series:
        top_level = Level.INSTANCE
    elif query.within.study:
        top_level = Level.SERIES
    else:
        top_level = Level.PATIENT
    defaults = search.returned_by_default(top_level, query.level, None)
    keys = {int(key, 16) for key, blank in defaults.items() if blank}
    keys.update(_UID_TAGS[: query.level])
    keys.update(tag for tag in query.include if attributes.level_of(tag) <= query.level)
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
            context, Command.C_FIND, identifier, Priority=MEDIUM_PRIORITY
        )
        for response in responses:
            if statuses.is_pending(response.status):
                charset = archive.charset.for_label(destination.peer.charset or "")
                match = data_sets.read_from_peer(response, archive, charset).attributes
                yield {
                    key: value
                    for key, value in match.items()
                    if int(key, 16) != identifiers.QUERY_RETRIEVE_LEVEL
                }
        requestor.expect_success(response)


@contextmanager
def _associate_for(
    archive: Archive, destination: Destination, model: str
) -> Iterator[tuple[Association, PresentationContext]]:
    """Open an association for one information model, which the peer has to accept."""
    proposal = Proposal(model, requestor.UNCOMPRESSED)
    with requestor.open_association(archive, destination, [proposal]) as association:
        if not association.contexts:
            raise PeerFailed(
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
