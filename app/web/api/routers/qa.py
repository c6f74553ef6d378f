"""/api/v1/qa: the questions about studies that wait for a person, and their answers."""

from typing import Annotated

from fastapi import Query, Response
from pydantic import Field
from zipstream import ZipStream

from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.services.patients.faulty_images import FaultyImage
from app.services.qa import evidence, reviews
from app.web import negotiation, responses
from app.web.api.dependencies import Admin, CurrentArchive
from app.web.api.models import ApiModel, AttributeValues, PatientIdentifier
from app.web.api.paging import Page, Paging, get_record, list_records
from app.web.api.parameters import PatientFilter, RecordId, SinceFilter, StudyFilter
from app.web.api.route import management_router, problem_responses
from app.web.routes import describe_response

router = management_router("/qa", "QA")


class QaCorrectionRequest(ApiModel):
    attributes: AttributeValues = Field(default_factory=dict)
    """With none, the study takes the known values where it differs."""
    study: str | None = None
    """Instead, the study that the images in doubt belong in."""


class QaSeparationRequest(ApiModel):
    patient: PatientIdentifier
    """The other person. Their ID may be new."""
    attributes: AttributeValues = Field(default_factory=dict)
    """More to correct. For a new patient's images from a wrong worklist entry, give the name."""


class QaItemPage(Page):
    items: list[Review]


class QaItemFaults(ApiModel):
    images: list[FaultyImage]


@router.get("", operation_id="listQaItems", summary="List QA items", response_description="A page.")
def list_qa_items(
    archive: CurrentArchive,
    caller: Admin,
    paging: Paging,
    state: Annotated[ReviewState | None, Query(description="Only those in this state.")] = None,
    study: StudyFilter = None,
    patient_id: PatientFilter = None,
    kind: Annotated[ReviewKind | None, Query(description="Only those of this kind.")] = None,
    since: SinceFilter = None,
) -> QaItemPage:
    """The newest first."""
    filters = {"state": state, "study": study, "patient_id": patient_id, "kind": kind}
    return QaItemPage.of(list_records(archive, caller, REVIEWS, paging, since, **filters), paging)


@router.get(
    "/{id}", operation_id="getQaItem", summary="Get a QA item", response_description="The item."
)
def get_qa_item(archive: CurrentArchive, caller: Admin, item_id: RecordId) -> Review:
    """As it is in the list."""
    return get_record(archive, caller, REVIEWS, item_id)


@router.get(
    "/{id}/files",
    operation_id="downloadQaItemFiles",
    summary="Download a QA item's files",
    response_class=Response,
    responses={200: describe_response("The files.", negotiation.ZIP)},
)
def download_qa_item_files(archive: CurrentArchive, caller: Admin, item_id: RecordId) -> Response:
    """The files that an open item is about, as they came, even if they are held or kept aside."""
    bundle = ZipStream(sized=True)
    for number, file in enumerate(evidence.list_files(archive, caller, item_id), 1):
        bundle.add(evidence.read_file(archive, file), f"{number}-{file.uid}.dcm", size=file.size)
    headers = {"Content-Disposition": f'attachment; filename="qa-{item_id}.zip"'}
    return responses.StreamedResponse(bundle, negotiation.ZIP, 200, headers, len(bundle))


@router.get(
    "/{id}/faults",
    operation_id="getQaItemFaults",
    summary="List a QA item's faulty images",
    response_description="The images, in the order in which they came.",
)
def get_qa_item_faults(archive: CurrentArchive, caller: Admin, item_id: RecordId) -> QaItemFaults:
    """What each image of an item of the kind `pixels` lacks. Once the item has a verdict, these
    are the images that the verdict was on.
    """
    return QaItemFaults(images=evidence.list_faulty_images(archive, caller, item_id))


@router.post(
    "/{id}/accept",
    operation_id="acceptQaItem",
    summary="Accept a QA item",
    response_description="The item.",
    responses=problem_responses(409),
)
def accept_qa_item(archive: CurrentArchive, caller: Admin, item_id: RecordId) -> Review:
    """What came stands: its values count as known for that patient, a suggested order is linked,
    held images are shown, a rejection note is acted on, images that lack pixels can be
    committed, and what is kept aside is filed under the patient that it names.
    """
    return reviews.accept(archive, caller, item_id)


@router.post(
    "/{id}/correct",
    operation_id="correctQaItem",
    summary="Correct a QA item",
    response_description="The item.",
    responses=problem_responses(409),
)
def correct_qa_item(
    archive: CurrentArchive, caller: Admin, item_id: RecordId, body: QaCorrectionRequest
) -> Review:
    """Corrects the study. What is kept aside is filed in the known study, as that patient's."""
    return reviews.correct(archive, caller, item_id, body.attributes, body.study)


@router.post(
    "/{id}/separate",
    operation_id="separateQaItem",
    summary="Separate a QA item",
    response_description="The item.",
    responses=problem_responses(409),
)
def separate_qa_item(
    archive: CurrentArchive, caller: Admin, item_id: RecordId, body: QaSeparationRequest
) -> Review:
    """It is not the same person, and this is their ID. If only some of the study is in doubt,
    those series become a new study.
    """
    return reviews.separate(archive, caller, item_id, body.patient.pair, body.attributes)


@router.post(
    "/{id}/reject",
    operation_id="rejectQaItem",
    summary="Reject a QA item",
    response_description="The item.",
    responses=problem_responses(409),
)
def reject_qa_item(archive: CurrentArchive, caller: Admin, item_id: RecordId) -> Review:
    """The images in doubt go to the trash. A suggested order, or a rejection note, is only
    dropped.
    """
    return reviews.reject(archive, caller, item_id)
