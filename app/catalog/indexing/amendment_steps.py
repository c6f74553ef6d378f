"""Turn the corrections of a study and its series into the steps that their instances go through.

A correction's personal values count only while the study belongs to the patient whose it was then.
So undoing a move or a merge takes along all that was corrected under that patient since.
`app.dicom.amendments` applies the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import orjson

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    PATIENT_CHANGES,
    CorrectionKind,
    CorrectionRow,
    Placement,
)
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom import amendments, identity, tags
from app.dicom.amendments import AmendmentStep
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_STUDY_UID = tags.key("StudyInstanceUID")
# Attributes whose keywords start so describe an instance's own data, whichever study it is in.
_DEIDENTIFICATION_KEYWORDS = ("Deidentification", "PatientIdentityRemoved")


@dataclass(frozen=True)
class CorrectionEffect:
    """What one correction does to a study, after the corrections before it."""

    correction: CorrectionRow
    shown_before: Attributes
    """The study's attributes with the earlier corrections."""
    values: Attributes
    """Those of the correction's values that count; none if it has been undone."""

    @cached_property
    def shown_after(self) -> Attributes:
        """The study's attributes with this correction too."""
        if not self.values:
            return self.shown_before
        return amendments.apply_to_attributes(self.shown_before, (self.step,))

    @cached_property
    def step(self) -> AmendmentStep:
        """The step that gives an instance these values."""
        replaced = {key: value for key, value in self.shown_before.items() if key in self.values}
        is_move = self.correction.kind == CorrectionKind.MOVE
        at = as_dt(self.correction.at)
        return AmendmentStep(at, self.values, replaces=replaced, is_other_person=is_move)


def correction_effects(connection: Connection, study: Parent) -> Iterator[CorrectionEffect]:
    """Yield the effect of each of a study's corrections, in the order in which they were made."""
    corrections = CORRECTION_ROWS.find(
        connection, study=study.study_uid, life=study.life, series=None
    )
    effect = None
    for correction in corrections:
        shown = effect.shown_after if effect else study.attributes
        effect = CorrectionEffect(
            correction, shown, _values_that_count(correction, Patient.of(shown))
        )
        yield effect


def of_study(connection: Connection, study: Parent) -> bytes | None:
    """Return a study's steps as the catalog keeps them, or None if it has none.

    The steps that take back lapsed values come first, and then the corrections that count.
    """
    all_effects = list(correction_effects(connection, study))
    if not all_effects:
        return None
    doubts = _doubts_within(connection, study)
    steps = []
    for effect in all_effects:
        correction = effect.correction
        reversal = _reversal_step(correction, effect.values)
        if reversal is None:
            continue
        is_move = correction.kind != CorrectionKind.CORRECT
        if is_move and Patient.of(correction.after) == Patient.of(all_effects[-1].shown_after):
            continue  # a move that has been undone and made again leaves nothing to take back
        steps.append(_sparing_strangers(reversal, doubts))
    for effect in all_effects:
        if effect.values:
            spared = [
                doubt for doubt in doubts if not _is_meant_for(connection, effect.correction, doubt)
            ]
            steps.append(_sparing_strangers(effect.step, spared))
    return _dump(steps)


def of_series(
    connection: Connection, study: Parent, series_uid: str, placement: Placement | None
) -> bytes | None:
    """Return a series' steps as the catalog keeps them, or None if it has none.

    They are its move, if it has been moved, then its study's steps, and then its own corrections.
    """
    corrections = [
        correction
        for correction in CORRECTION_ROWS.find_by(connection, "series", series_uid)
        if correction.kind == CorrectionKind.CORRECT
    ]
    if not (corrections or placement):
        return study.amendments
    steps = []
    if placement and placement.study == study.study_uid:
        steps.append(_move_step(placement, study))
    steps += study.steps
    for correction in corrections:
        reversal = _reversal_step(correction, still_counting={}) if correction.undone_at else None
        if reversal:
            steps.append(reversal)
    for correction in corrections:
        if not correction.undone_at:
            steps.append(AmendmentStep(as_dt(correction.at), correction.after))
    return _dump(steps)


def values_on_joining(study: Attributes, original_study_uid: str) -> Attributes:
    """Return the values that an instance takes when it is moved into a study.

    They are the study's patient and study attributes, with an empty value for each that it lacks.
    """
    values = {}
    for tag in index_values.correctable_study_tags():
        if not tags.keyword(tag).startswith(_DEIDENTIFICATION_KEYWORDS):
            key = f"{tag:08X}"
            values[key] = study.get(key, attribute(tags.dictionary_vr(tag)))
    if values_of(study, _STUDY_UID) != [original_study_uid]:
        # These would still name the original study's order.
        values |= by_keyword(RequestAttributesSequence=None, ReferencedRequestSequence=None)
    values[_STUDY_UID] = study[_STUDY_UID]
    return values


def fill_in_patients(connection: Connection, study: Parent) -> None:
    """Record whose a study was at each of its corrections from the first release, which lack it."""
    for effect in list(correction_effects(connection, study)):
        if effect.correction.patient is None:
            patient_key = Patient.of(effect.shown_before).key
            CORRECTION_ROWS.update(connection, {"patient": patient_key}, id=effect.correction.id)


def differing_values(review: Review) -> Attributes:
    """Return the values that arrived for a QA item, where they differ from the known ones."""
    arrived = {keyword: review.arrived[keyword] for keyword in review.differences}
    return index_values.as_attributes(arrived)


def as_dt(moment: datetime) -> str:
    """Format a point in time as a DICOM DT value."""
    return moment.strftime("%Y%m%d%H%M%S.%f%z")


def _doubts_within(connection: Connection, study: Parent) -> list[Review]:
    """Return the open QA items about instances that came into the study as someone else's."""
    return REVIEWS.find(
        connection,
        kind=ReviewKind.PATIENT,
        study=study.study_uid,
        known_study=study.study_uid,
        state=ReviewState.OPEN,
        cause=None,
    )


def _is_meant_for(connection: Connection, correction: CorrectionRow, doubt: Review) -> bool:
    """Tell whether this very study was corrected with the instances in doubt already in it.

    A correction that reached the study through a change to its patient is not meant for them.
    """
    is_later = correction.kind == CorrectionKind.CORRECT and correction.at > doubt.at
    return is_later and not PATIENT_CHANGES.first(connection, batch=correction.batch)


def _sparing_strangers(step: AmendmentStep, doubts: list[Review]) -> AmendmentStep:
    """Return a copy of the step that lets instances in doubt keep their personal attributes."""
    if not doubts:
        return step
    strangers = [differing_values(doubt) for doubt in doubts]
    return replace(step, strangers=strangers)


def _values_that_count(correction: CorrectionRow, patient: Patient) -> Attributes:
    """Return those of a correction's values that apply while the study is this patient's."""
    if correction.undone_at:
        return {}
    if correction.kind == CorrectionKind.MOVE or correction.patient in (None, patient.key):
        return correction.after
    return {
        key: value for key, value in correction.after.items() if key not in identity.PERSONAL_KEYS
    }


def _reversal_step(correction: CorrectionRow, still_counting: Attributes) -> AmendmentStep | None:
    """Return the step that takes back a correction's lapsed values, or None if it has none.

    The step is for objects that were made from corrected copies, and so arrived with those values.
    """
    lapsed = {key: value for key, value in correction.after.items() if key not in still_counting}
    if not lapsed:
        return None
    return AmendmentStep(
        at=as_dt(correction.undone_at or correction.at),
        values={key: correction.before[key] for key in lapsed},
        undoes=lapsed,
        is_other_person=correction.kind == CorrectionKind.MOVE,
    )


def _move_step(placement: Placement, study: Parent) -> AmendmentStep:
    """Return the step that gives a moved series the values of the study that it is in."""
    corrected = amendments.apply_to_attributes(placement.attributes, study.steps)
    values = values_on_joining(corrected, original_study_uid=placement.studies[0])
    return AmendmentStep(as_dt(placement.at), values, is_other_person=True)


def _dump(steps: list[AmendmentStep]) -> bytes | None:
    return orjson.dumps(steps) if steps else None
