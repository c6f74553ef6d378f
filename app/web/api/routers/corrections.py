"""/api/v1/corrections: correct, move, split and merge, and undo any of them."""

from pydantic import Field

from app.catalog.repositories.corrections import CORRECTIONS, Correction
from app.errors import BadRequest
from app.services.exchange import sending
from app.services.patients import corrections
from app.web.api.dependencies import Admin, CurrentArchive
from app.web.api.models import ApiModel, AttributeValues, PatientIdentifier
from app.web.api.paging import Page, Paging, list_records
from app.web.api.parameters import RecordId, SinceFilter, StudyFilter
from app.web.api.route import management_router, problem_responses
from app.web.api.routers.jobs import Job, encode_job

router = management_router("/corrections", "Corrections")


class RequestWithReason(ApiModel):
    reason: str = Field("", max_length=1000)


class CorrectionRequest(RequestWithReason):
    study: str | None = None
    """The study to correct; or give `patient` or `series`."""
    patient: PatientIdentifier | None = None
    """Corrects each of this patient's studies and orders, and those that come later."""
    attributes: AttributeValues
    """By keyword, as DICOM writes them. Null empties one."""
    series: str | None = None


class MoveStudyRequest(RequestWithReason):
    study: str
    to: PatientIdentifier


class MoveSeriesRequest(RequestWithReason):
    series: str
    to: str
    """The UID of the study that it belongs in."""


class SplitRequest(RequestWithReason):
    study: str
    series: list[str] = Field(min_length=1, max_length=1000)
    """Those that are to be a new study."""
    to: PatientIdentifier | None = None
    """Whose the new study is, if it is someone else's."""
    attributes: AttributeValues = Field(default_factory=dict)
    """Values for the new study, which otherwise has the old one's."""


class MergeRequest(RequestWithReason):
    patient: PatientIdentifier
    into: PatientIdentifier


class CorrectionBatch(ApiModel):
    items: list[Correction]
    """One for each study, or for each series that has moved."""


class CorrectionPage(Page):
    items: list[Correction]


class QueuedJobs(ApiModel):
    items: list[Job]


@router.get(
    "", operation_id="listCorrections", summary="List corrections", response_description="A page."
)
def list_corrections(
    archive: CurrentArchive,
    caller: Admin,
    paging: Paging,
    study: StudyFilter = None,
    since: SinceFilter = None,
) -> CorrectionPage:
    """The newest first."""
    rows = list_records(archive, caller, CORRECTIONS, paging, since, study=study)
    return CorrectionPage.of(rows, paging)


@router.post(
    "",
    operation_id="correctAttributes",
    summary="Correct attributes",
    status_code=201,
    response_description="The corrections.",
    responses=problem_responses(404, 409),
)
def correct_attributes(
    archive: CurrentArchive, caller: Admin, body: CorrectionRequest
) -> CorrectionBatch:
    """Changes attributes of a patient, a study or a series. The stored files stay as they are."""
    values, reason = body.attributes, body.reason
    if body.patient and not (body.study or body.series):
        batch = corrections.correct_patient(archive, caller, body.patient.pair, values, reason)
    elif body.study and not (body.patient or body.series):
        batch = corrections.correct_study(archive, caller, body.study, values, reason)
    elif body.series and not (body.patient or body.study):
        batch = corrections.correct_series(archive, caller, body.series, values, reason)
    else:
        raise BadRequest("Give either study or patient or series")
    return CorrectionBatch(items=batch)


@router.post(
    "/move",
    operation_id="moveStudy",
    summary="Move a study",
    status_code=201,
    response_description="The corrections.",
    responses=problem_responses(404, 409),
)
def move_study(archive: CurrentArchive, caller: Admin, body: MoveStudyRequest) -> CorrectionBatch:
    """The study takes all that is known of another patient, and loses all that was of its own."""
    batch = corrections.move_study(archive, caller, body.study, body.to.pair, body.reason)
    return CorrectionBatch(items=batch)


@router.post(
    "/move-series",
    operation_id="moveSeries",
    summary="Move a series",
    status_code=201,
    response_description="The corrections.",
    responses=problem_responses(404, 409),
)
def move_series(archive: CurrentArchive, caller: Admin, body: MoveSeriesRequest) -> CorrectionBatch:
    """The series takes the values of the other study and its patient. Its own UIDs stay."""
    batch = corrections.move_series(archive, caller, body.series, body.to, body.reason)
    return CorrectionBatch(items=batch)


@router.post(
    "/split",
    operation_id="splitStudy",
    summary="Split a study",
    status_code=201,
    response_description="The corrections.",
    responses=problem_responses(404, 409),
)
def split_study(archive: CurrentArchive, caller: Admin, body: SplitRequest) -> CorrectionBatch:
    """Makes a new study of some series. Its UID is the `study` of each item in the answer."""
    patient = body.to.pair if body.to else None
    batch = corrections.split_study(
        archive, caller, body.study, body.series, patient, body.attributes, body.reason
    )
    return CorrectionBatch(items=batch)


@router.post(
    "/merge",
    operation_id="mergePatients",
    summary="Merge patients",
    status_code=201,
    response_description="The corrections.",
    responses=problem_responses(404, 409),
)
def merge_patients(archive: CurrentArchive, caller: Admin, body: MergeRequest) -> CorrectionBatch:
    """Gives a patient's studies and orders to another, and retires the ID. What comes under it
    later follows, if its name, birth date and sex are the retired patient's.
    """
    batch = corrections.merge_patients(
        archive, caller, body.patient.pair, body.into.pair, body.reason
    )
    return CorrectionBatch(items=batch)


@router.post(
    "/{id}/undo",
    operation_id="undoCorrection",
    summary="Undo a correction",
    response_description="Those undone.",
    responses=problem_responses(409),
)
def undo_correction(
    archive: CurrentArchive, caller: Admin, correction_id: RecordId
) -> CorrectionBatch:
    """Undoes the correction, and those that were made with it."""
    return CorrectionBatch(items=corrections.undo(archive, caller, correction_id))


@router.post(
    "/{id}/resend",
    operation_id="resendCorrection",
    summary="Resend a correction",
    status_code=202,
    response_description="A job for each study and peer.",
)
def resend_correction(
    archive: CurrentArchive, caller: Admin, correction_id: RecordId
) -> QueuedJobs:
    """Sends the studies of the correction, and of those made with it, to the `peers` they list."""
    queued = sending.resend_corrected(archive, caller, correction_id)
    return QueuedJobs(items=[encode_job(job) for job in queued])
