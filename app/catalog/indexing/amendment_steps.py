"""From the corrections of a study and its series to the steps that their instances go through.

A correction's personal values count only while the study is the patient's whose it was then. So
undoing a move or a merge takes along all that was corrected under that patient since.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import datetime

import orjson

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    PATIENT_CHANGES,
    CorrectionRow,
    Placement,
)
from app.catalog.repositories.reviews import REVIEWS, Review
from app.dicom import amendments, identity, tags
from app.dicom.amendments import Step
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_STUDY_UID = tags.key("StudyInstanceUID")
_ABOUT_THE_DATA = ("Deidentification", "PatientIdentityRemoved")


@dataclass(frozen=True)
class Effect:
    """What a correction of a study comes to, after those before it."""

    correction: CorrectionRow
    shown_before: Attributes
    values: Attributes
    """Those of its values that count; none if it has been undone."""

    @property
    def step(self) -> Step:
        replaced = {key: each for key, each in self.shown_before.items() if key in self.values}
        is_move = self.correction.kind == "move"
        return Step(as_dt(self.correction.at), self.values, None, replaced, is_move)


def effects(connection: Connection, study: Parent) -> Iterator[Effect]:
    """In the order in which the corrections were made."""
    shown = study.attributes
    for each in CORRECTION_ROWS.find(
        connection, study=study.study_uid, life=study.life, series=None
    ):
        effect = Effect(each, shown, _values_that_count(each, Patient.of(shown)))
        shown = amendments.summary(shown, (effect.step,))
        yield effect


def of_study(connection: Connection, study: Parent) -> bytes | None:
    found = list(effects(connection, study))
    present = Patient.of(amendments.summary(study.attributes, tuple(e.step for e in found)))
    # A move that has been undone and made again leaves nothing to take back.
    lapsed = (
        e
        for e in found
        if e.correction.kind == "correct" or Patient.of(e.correction.after) != present
    )
    taken_back = (_taking_back(each.correction, each.values) for each in lapsed)
    doubts = _doubts_within(connection, study) if found else []
    steps = [_sparing(each, doubts) for each in taken_back if each]
    for each in found:
        if each.values:
            unmeant = [one for one in doubts if not _is_meant_for(connection, each.correction, one)]
            steps.append(_sparing(each.step, unmeant))
    return _dumped(steps)


def of_series(
    connection: Connection, study: Parent, uid: str, place: Placement | None
) -> bytes | None:
    """Its study's steps; before them its move, if it has been moved; and after them its own."""
    made = CORRECTION_ROWS.each_with(connection, "series", uid)
    made = [each for each in made if each.kind == "correct"]
    if not (made or place):
        return study.amendments
    moved = [_move(place, study)] if place and place.study == study.study_uid else []
    taken_back = (_taking_back(each, {}) for each in made if each.undone_at)
    own = (Step(as_dt(each.at), each.after) for each in made if not each.undone_at)
    return _dumped([*moved, *study.steps, *filter(None, taken_back), *own])


def values_on_joining(study: Attributes, home: str) -> Attributes:
    """What an instance from the study `home` takes in this one: its values, and no others."""
    blank = {
        f"{tag:08X}": attribute(tags.dictionary_vr(tag))
        for tag in index_values.correctable()
        if not tags.keyword(tag).startswith(_ABOUT_THE_DATA)
    }
    values = {key: study.get(key, empty) for key, empty in blank.items()}
    if values_of(study, _STUDY_UID) != [home]:  # these would still name the former study's order
        values |= by_keyword(RequestAttributesSequence=None, ReferencedRequestSequence=None)
    return values | {_STUDY_UID: study[_STUDY_UID]}


def fill_in_patients(connection: Connection, study: Parent) -> None:
    """Say whose the study was at each of the first release's corrections, which do not say."""
    for each in list(effects(connection, study)):
        if each.correction.patient is None:
            patient = Patient.of(each.shown_before).key
            CORRECTION_ROWS.update(connection, {"patient": patient}, id=each.correction.id)


def _doubts_within(connection: Connection, study: Parent) -> list[Review]:
    """The open QA items about instances that came into the study as someone else's."""
    uid = study.study_uid
    return REVIEWS.find(
        connection, kind="patient", study=uid, known_study=uid, state="open", cause=None
    )


def _is_meant_for(connection: Connection, correction: CorrectionRow, doubt: Review) -> bool:
    """Whether this very study was corrected with the instances in doubt already in it."""
    is_later = correction.kind == "correct" and correction.at > doubt.at
    return is_later and not PATIENT_CHANGES.first(connection, batch=correction.batch)


def _sparing(step: Step, doubts: list[Review]) -> Step:
    return replace(step, strangers=[marks_of(each) for each in doubts] or None)


def marks_of(item: Review) -> Attributes:
    """The values that came, where they differ from the known ones."""
    return index_values.as_attributes({name: item.arrived[name] for name in item.differences})


def _values_that_count(correction: CorrectionRow, patient: Patient) -> Attributes:
    if correction.undone_at:
        return {}
    if correction.kind == "move" or correction.patient in (None, patient.key):
        return correction.after
    return {key: each for key, each in correction.after.items() if key not in identity.PERSONAL}


def _taking_back(correction: CorrectionRow, counting: Attributes) -> Step | None:
    """For the objects that were made from corrected copies, with values that no longer count."""
    lapsed = {key: each for key, each in correction.after.items() if key not in counting}
    received = {key: correction.before[key] for key in lapsed}
    at = as_dt(correction.undone_at or correction.at)
    return Step(at, received, lapsed, is_other_person=correction.kind == "move") if lapsed else None


def _move(place: Placement, study: Parent) -> Step:
    shown = amendments.summary(place.attributes, study.steps)
    return Step(as_dt(place.at), values_on_joining(shown, place.studies[0]), is_other_person=True)


def _dumped(steps: list[Step]) -> bytes | None:
    return orjson.dumps([asdict(step) for step in steps]) if steps else None


def as_dt(moment: datetime) -> str:
    return moment.strftime("%Y%m%d%H%M%S.%f%z")
