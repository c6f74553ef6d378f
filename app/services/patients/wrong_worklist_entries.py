"""Hold the images of a step that was discontinued because the wrong worklist entry was selected.

They are someone else's, and nobody has said whose. The hold is a rejection with no note, which
counts only in the step's study: the right patient's images may come under the same study UID.
"""

from collections.abc import Collection
from typing import NamedTuple

from app.catalog import locator, study_lookups
from app.catalog.database import Connection
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.orders import STEPS, PerformedStep
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import demographics
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.services.callers import Caller
from app.services.patients import rejection_notes

_WRONG_ENTRY_CODE = "110514"
"""The discontinuation reason "Incorrect worklist entry selected", in the scheme DCM."""

_INSTANCE_SEQUENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")
_CAUSE = "The modality says that the wrong worklist entry was selected for the held images"


class PerformedUids(NamedTuple):
    """The UIDs that a step lists in its Performed Series Sequence."""

    series: set[str]
    instances: set[str]


def is_reported_by(step: Attributes) -> bool:
    """Tell whether a step gives a wrong worklist entry as a reason for being discontinued."""
    reasons = Header(step).items("PerformedProcedureStepDiscontinuationReasonCodeSequence")
    return any(
        reason.text("CodeValue") == _WRONG_ENTRY_CODE
        and reason.text("CodingSchemeDesignator").upper() == "DCM"
        for reason in reasons
    )


def hold_images(
    indexer: Indexer, caller: Caller, step: PerformedStep, scheduled_studies: Collection[str]
) -> None:
    """Hide a step's images, in each study that has them or that the step was scheduled for.

    The images may be yet to come.
    """
    connection = indexer.connection
    performed = performed_uids(step)
    listed_uids = [*performed.series, *performed.instances]
    study_uids = {*scheduled_studies, *visibility.studies_containing(connection, listed_uids)}
    for uid in sorted(study_uids):
        indexer.parent(Level.STUDY, uid)  # for its lock
        series = performed.series if listed_uids else _unclaimed_series(indexer, uid, step)
        rejection = REJECTIONS.add(
            connection,
            reason="wrong-worklist-entry",
            state=RejectionState.ACTIVE,
            study=uid,
            step=step.uid,
            user=caller.name,
            instances=sorted(performed.instances),
            series=sorted(series),
            confined=True,
        )
        rejection_notes.apply_rejection(indexer, caller, rejection)


def performed_uids(step: PerformedStep) -> PerformedUids:
    """Return the series and the instances that a step lists. What is not a UID is left out."""
    series_uids = []
    instance_uids = []
    for series in Header(step.attributes).items("PerformedSeriesSequence"):
        series_uids.append(series.text("SeriesInstanceUID"))
        for keyword in _INSTANCE_SEQUENCES:
            for reference in series.items(keyword):
                instance_uids.append(reference.text("ReferencedSOPInstanceUID"))
    return PerformedUids(
        series={uid for uid in series_uids if UID.fullmatch(uid)},
        instances={uid for uid in instance_uids if UID.fullmatch(uid)},
    )


def active_holds(connection: Connection, study_uid: str) -> list[Rejection]:
    """Return the holds that are in force in a study, the oldest first."""
    return REJECTIONS.find(connection, study=study_uid, note=None, state=RejectionState.ACTIVE)


def list_held_instances(connection: Connection, study_uid: str) -> list[StoredInstance]:
    """Return the instances of a study that are held for a wrong worklist entry."""
    instances = locator.all_instances_of_study(connection, study_uid)
    return [instance for instance in instances if instance.hidden == Hidden.BY_STEP]


def list_open_reviews(connection: Connection, study_uids: Collection[str]) -> list[Review]:
    """Return some studies' open QA items about a wrong worklist entry."""
    return REVIEWS.find(
        connection, study=tuple(study_uids), kind=ReviewKind.STEP, state=ReviewState.OPEN
    )


def update_reviews(indexer: Indexer, caller: Caller) -> None:
    """Give each of an indexer's studies an open QA item for just as long as it has held images."""
    connection = indexer.connection
    for uid in sorted(indexer.studies_with_hidden):
        study = indexer.parent(Level.STUDY, uid)
        holds = active_holds(connection, uid)
        if study is None or not holds:
            continue
        has_held_images = study_lookups.has_hidden_for(connection, uid, Hidden.BY_STEP)
        open_reviews = list_open_reviews(connection, [uid])
        if open_reviews and not has_held_images:
            # A note has rejected the images, or they have been moved or deleted.
            resolution = {
                "state": ReviewState.REJECTED,
                "resolved_by": caller.name,
                "resolved_at": now(),
            }
            REVIEWS.update(
                connection, resolution, study=uid, kind=ReviewKind.STEP, state=ReviewState.OPEN
            )
        elif has_held_images and not open_reviews:
            REVIEWS.add(
                connection,
                kind=ReviewKind.STEP,
                state=ReviewState.OPEN,
                study=uid,
                life=study.life,
                rejection=holds[-1].id,
                patient_id=study.patient.id,
                arrived=demographics(study.shown),
                known=demographics(study.shown),
                known_study="",
                differences=[],
                holds=True,
                cause=_describe_cause(connection, uid),
            )


def _describe_cause(connection: Connection, study_uid: str) -> str:
    peers = ", ".join(deliveries.recipients_of(connection, study_uid))
    return f"{_CAUSE}. The study has been sent to {peers}" if peers else _CAUSE


def _unclaimed_series(indexer: Indexer, study_uid: str, step: PerformedStep) -> set[str]:
    """Return a study's series that no other step lists, and that refer to no other step.

    They are taken for the series of a step that lists nothing.
    """
    claimed: set[str] = set()
    for other_step in STEPS.find(indexer.connection, study=study_uid):
        if other_step.id != step.id:
            claimed |= performed_uids(other_step).series
    series_uids = study_lookups.series_of(indexer.connection, study_uid)
    unclaimed = set()
    for uid in series_uids - claimed:
        series = indexer.parent(Level.SERIES, uid)
        if series and visibility.performed_step_uid(series.attributes) in ("", step.uid):
            unclaimed.add(uid)
    return unclaimed
