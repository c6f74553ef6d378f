"""Read a storage commitment request, and write its report (PS3.4 J, PS3.18 13).

A request lists its instances flat, or nested by study, series and SOP class. The report has the
shape that the request had.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import NamedTuple

from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import BadRequest

_NESTING = (
    ("StudyInstanceUID", "ReferencedSeriesSequence"),
    ("SeriesInstanceUID", "ReferencedInstancesBySOPClassSequence"),
    ("ReferencedSOPClassUID", "ReferencedInstanceSequence"),
)
"""The keywords of the UID and of the sequence at each level, in the order of `Reference`."""


@dataclass(frozen=True, order=True)
class Reference:
    """An instance that the archive is asked to commit to."""

    study: str
    series: str
    """The study and the series are empty unless the request was by study."""
    sop_class: str
    uid: str


class Verdict(NamedTuple):
    """The archive's answer about one instance."""

    reference: Reference
    failure_reason: int
    """The value of Failure Reason, or 0 if the instance is committed."""


def read_references(request: Header) -> list[Reference]:
    """Return the instances that a request lists, and refuse a request that lists none."""
    listed = list(_flat_references(request)) or list(_nested_references(request))
    if not listed or not all(UID.fullmatch(reference.uid) for reference in listed):
        raise BadRequest("Expected ReferencedSOPSequence, with a UID in each item")
    return listed


def build_report(transaction_uid: str, verdicts: Sequence[Verdict]) -> Attributes:
    """Return the data set that answers a request. A sequence that would be empty is left out."""
    committed = [verdict for verdict in verdicts if not verdict.failure_reason]
    failed = [verdict for verdict in verdicts if verdict.failure_reason]
    is_by_study = bool(verdicts[0].reference.study)
    if is_by_study:
        sequences = {
            "ReferencedStudySequence": _nested_items(committed),
            "FailedStudySequence": _nested_items(failed),
        }
    else:
        sequences = {
            "ReferencedSOPSequence": _flat_items(committed),
            "FailedSOPSequence": _flat_items(failed),
        }
    not_empty = {keyword: items for keyword, items in sequences.items() if items}
    return by_keyword(TransactionUID=transaction_uid, **not_empty)


def _flat_references(request: Header) -> Iterator[Reference]:
    for item in request.items("ReferencedSOPSequence"):
        yield Reference(
            study="",
            series="",
            sop_class=item.text("ReferencedSOPClassUID"),
            uid=item.text("ReferencedSOPInstanceUID"),
        )


def _nested_references(request: Header) -> Iterator[Reference]:
    for study in request.items("ReferencedStudySequence"):
        for series in study.items("ReferencedSeriesSequence"):
            for sop_class in series.items("ReferencedInstancesBySOPClassSequence"):
                for instance in sop_class.items("ReferencedInstanceSequence"):
                    yield Reference(
                        study=study.text("StudyInstanceUID"),
                        series=series.text("SeriesInstanceUID"),
                        sop_class=sop_class.text("ReferencedSOPClassUID"),
                        uid=instance.text("ReferencedSOPInstanceUID"),
                    )


def _flat_items(verdicts: list[Verdict]) -> list[Attributes]:
    return [
        by_keyword(ReferencedSOPClassUID=verdict.reference.sop_class) | _instance_item(verdict)
        for verdict in verdicts
    ]


def _nested_items(verdicts: list[Verdict], depth: int = 0) -> list[Attributes]:
    """Group the instances by the UID at this depth of `_NESTING`, and then by those below it."""
    if depth == len(_NESTING):
        return [_instance_item(verdict) for verdict in verdicts]
    uid_keyword, sequence_keyword = _NESTING[depth]
    items = []
    for uid, group in groupby(sorted(verdicts), lambda verdict: astuple(verdict.reference)[depth]):
        children = _nested_items(list(group), depth + 1)
        items.append(by_keyword(**{uid_keyword: uid, sequence_keyword: children}))
    return items


def _instance_item(verdict: Verdict) -> Attributes:
    uid = verdict.reference.uid
    if verdict.failure_reason:
        return by_keyword(ReferencedSOPInstanceUID=uid, FailureReason=verdict.failure_reason)
    return by_keyword(ReferencedSOPInstanceUID=uid)
