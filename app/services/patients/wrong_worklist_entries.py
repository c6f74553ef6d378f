"""Hold the images of a step that was discontinued because the wrong worklist entry was selected.

They are someone else's, and nobody has said whose. The hold is a rejection with no note, which
counts only in the step's study: the right patient's images may come under the same study UID.
"""

from collections.abc import Collection

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.orders import STEPS, PerformedStep
from app.catalog.repositories.rejections import REJECTIONS
from app.catalog.repositories.reviews import REVIEWS, Review
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import demographics
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.services.callers import Caller
from app.services.patients import rejection_notes

_WRONG_ENTRY = "110514"
_CAUSE = "The modality says that the wrong worklist entry was selected for the held images"


def is_named_in(step: Attributes) -> bool:
    reasons = Header(step).items("PerformedProcedureStepDiscontinuationReasonCodeSequence")
    return any(
        (each.text("CodeValue"), each.text("CodingSchemeDesignator").upper())
        == (_WRONG_ENTRY, "DCM")
        for each in reasons
    )


def hold(ledger: Ledger, caller: Caller, step: PerformedStep, studies: Collection[str]) -> None:
    """`studies` are those that the step was scheduled for. Its images may be yet to come."""
    connection, (series, instances) = ledger.connection, made_in(step)
    for uid in sorted({*studies, *visibility.studies_holding(connection, [*series, *instances])}):
        ledger.parent(Level.STUDY, uid)  # for its lock
        rejection = REJECTIONS.add(
            connection,
            reason="wrong-worklist-entry",
            state="active",
            study=uid,
            step=step.uid,
            user=caller.name,
            instances=sorted(instances),
            series=sorted(series if series or instances else _unclaimed(ledger, uid, step)),
            confined=True,
        )
        rejection_notes.put_in_force(ledger, caller, rejection)


def made_in(step: PerformedStep) -> tuple[set[str], set[str]]:
    """The series and the instances that a step lists."""
    performed = Header(step.attributes).items("PerformedSeriesSequence")
    instances = (
        item.text("ReferencedSOPInstanceUID")
        for series in performed
        for name in ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")
        for item in series.items(name)
    )
    series = (each.text("SeriesInstanceUID") for each in performed)
    return set(filter(UID.fullmatch, series)), set(filter(UID.fullmatch, instances))


def held_in(connection: Connection, uid: str) -> list[StoredInstance]:
    return [each for each in locator.of_study(connection, uid) if each.hidden == Hidden.BY_STEP]


def open_items(connection: Connection, uids: Collection[str]) -> list[Review]:
    return REVIEWS.find(connection, study=tuple(uids), kind="step", state="open")


def review(ledger: Ledger, caller: Caller) -> None:
    """Give each of the ledger's studies an open QA item for just as long as it has held images."""
    connection = ledger.connection
    for uid in sorted(ledger.with_hidden):
        study = ledger.parent(Level.STUDY, uid)
        holds = REJECTIONS.find(connection, study=uid, note=None, state="active")
        if not (study and holds):
            continue
        is_held, items = bool(held_in(connection, uid)), open_items(connection, [uid])
        if items and not is_held:  # a note has rejected them, or they have been moved or deleted
            closed = {"state": "rejected", "resolved_by": caller.name, "resolved_at": now()}
            REVIEWS.update(connection, closed, study=uid, kind="step", state="open")
        if is_held and not items:
            REVIEWS.add(
                connection,
                kind="step",
                state="open",
                study=uid,
                life=study.life,
                rejection=holds[-1].id,
                patient_id=study.patient.id,
                arrived=demographics(study.shown),
                known=demographics(study.shown),
                known_study="",
                differences=[],
                holds=True,
                cause=_cause(connection, uid),
            )


def _cause(connection: Connection, uid: str) -> str:
    peers = ", ".join(deliveries.peers_with(connection, uid))
    return f"{_CAUSE}. The study has been sent to {peers}" if peers else _CAUSE


def _unclaimed(ledger: Ledger, uid: str, step: PerformedStep) -> set[str]:
    """For a step that lists nothing: the study's series that are not known to be another's."""
    others = (each for each in STEPS.find(ledger.connection, study=uid) if each.id != step.id)
    claimed = {series for each in others for series in made_in(each)[0]}
    own = {each.target.series or "" for each in locator.of_study(ledger.connection, uid)}
    parents = {series: ledger.parent(Level.SERIES, series) for series in own - claimed}
    return {
        series
        for series, parent in parents.items()
        if parent and visibility.step_of(parent.attributes) in ("", step.uid)
    }
