"""C-FIND and C-MOVE, as their user."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager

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
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Command, Context

_PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
_STUDY_ROOT_FIND, _STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.1", "1.2.840.10008.5.1.4.1.2.2.2"
_NAMES = {level: name for name, level in identifiers.LEVELS.items()}
_UIDS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_OF_AN_ORDER = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
# These say where and how the peer answers, and some peers refuse them as keys.
_NOT_ASKED = ("SpecificCharacterSet", "InstanceAvailability", "AvailableTransferSyntaxUID")
_UIDS_TO_A_MOVE = 100


def find(archive: Archive, to: Destination, wanted: Search) -> Generator[Attributes, None, None]:
    level, within = wanted.level, wanted.within
    top = Level.INSTANCE if within.series else Level.SERIES if within.study else Level.PATIENT
    usual = search.returned_by_default(top, level, None)
    returned = {int(key, 16) for key, blank in usual.items() if blank} | {*_UIDS[:level]}
    returned |= {tag for tag in wanted.include if attributes.level_of(tag) <= level}
    terms: dict[Path, Sequence[str]] = {
        **{(tag,): [] for tag in returned - set(map(tags.tag, _NOT_ASKED))},
        **wanted.terms,
        **{(tag,): [uid] for tag, uid in zip(_UIDS, within.uids, strict=False)},
        (identifiers.LEVEL,): [_NAMES[level]],
    }
    model = _PATIENT_ROOT_FIND if level == Level.PATIENT else _STUDY_ROOT_FIND
    yield from _matches(archive, to, model, terms)


def find_orders(
    archive: Archive, to: Destination, terms: Mapping[Path, Sequence[str]]
) -> Iterator[Attributes]:
    returned: dict[Path, Sequence[str]] = {(tags.tag(each),): [] for each in _OF_AN_ORDER}
    returned[tags.tag(worklist_items.STEP), tags.tag("Modality")] = []
    return _matches(archive, to, sop_classes.WORKLIST, {**returned, **terms})


def pull(
    archive: Archive, to: Destination, targets: Sequence[Target], tick: Callable[[], object]
) -> None:
    *above, _ = targets[0].uids
    common: dict[Path, Sequence[str]] = {(t,): [uid] for t, uid in zip(_UIDS, above, strict=False)}
    common[identifiers.LEVEL,] = [_NAMES[Level(len(above) + 1)]]
    with _using(archive, to, _STUDY_ROOT_MOVE) as (link, context):
        for start in range(0, len(targets), _UIDS_TO_A_MOVE):
            own = [each.uids[-1] for each in targets[start : start + _UIDS_TO_A_MOVE]]
            asked = _identifier(archive, to, context, common | {(_UIDS[len(above)],): own})
            counted = 0
            for response in link.exchange(
                context, Command.C_MOVE, asked, Priority=0, MoveDestination=to.calling
            ):
                while counted < response.number("NumberOfCompletedSuboperations"):
                    counted += 1
                    tick()
            if response.status == statuses.UNKNOWN_DESTINATION:
                raise PeerRefused(f"{to.title} does not know {to.calling} as a destination")
            requestor.expect_success(response)


def _matches(
    archive: Archive, to: Destination, model: str, terms: Mapping[Path, Sequence[str]]
) -> Iterator[Attributes]:
    with _using(archive, to, model) as (link, context):
        asked, charset = _identifier(archive, to, context, terms), archive.charset
        for response in link.exchange(context, Command.C_FIND, asked, Priority=0):
            if statuses.is_pending(response.status):
                found = data_sets.answer_in(response, archive, charset.named(to.peer.charset or ""))
                yield {k: v for k, v in found.attributes.items() if int(k, 16) != identifiers.LEVEL}
        requestor.expect_success(response)


@contextmanager
def _using(archive: Archive, to: Destination, model: str) -> Iterator[tuple[Link, Context]]:
    with requestor.associated(archive, to, [(model, requestor.PLAIN)]) as link:
        if not link.contexts:
            raise PeerFailed(
                f"{to.title} associates, but does not accept {sop_classes.name(model)}"
            )
        try:
            yield link, link.contexts[1]
        except GeneratorExit:  # matches are still coming, so a release would be out of turn
            link.abort()
            raise


def _identifier(
    archive: Archive, to: Destination, context: Context, terms: Mapping[Path, Sequence[str]]
) -> Iterator[bytes]:
    identifier: DataSet = {}
    for (*outer, tag), texts in terms.items():
        item = identifier
        for sequence in outer:
            if not dataset.items(item, sequence):
                item[sequence] = Element("SQ", [{}])
            item = dataset.items(item, sequence)[0]
        vr, text = tags.dictionary_vr(tag)[:2], "\\".join(texts)
        text = text.replace(",", "\\") if vr in ("UI", "CS") else text
        if vr in tags.TEXT_VRS:
            item[tag] = text_element(vr, text)
        elif vr in tags.NUMBER_FORMATS and text:
            item |= {tag: identifiers.number_key(tag, vr, text)}
        else:
            item.setdefault(tag, Element(vr, [] if vr == "SQ" else text.encode()))
    identifier[tags.CHARACTER_SET] = text_element("CS", "ISO_IR 192")
    return writer.encode(identifiers.in_charset(identifier, to.peer.charset, ""), context.syntax)
