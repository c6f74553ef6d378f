"""/api/v1/rejections: hide instances with a rejection note, and show them again."""

from typing import Annotated

from fastapi import Query, Response
from pydantic import Field

from app.catalog.records import Target
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.dicom.rejection_notes import Reason
from app.services.qa import rejections
from app.web.api.dependencies import Admin, Context, CurrentArchive
from app.web.api.models import ApiModel
from app.web.api.paging import Page, Paging, get_record, list_records
from app.web.api.parameters import RecordId, SinceFilter, StudyFilter
from app.web.api.route import management_router, problem_responses

router = management_router("/rejections", "Rejections")


class RejectionRequest(ApiModel):
    study: str
    series: str | None = None
    """Rejects only this series of it."""
    instance: str | None = None
    """Rejects only this instance."""
    reason: Reason
    comment: str = Field("", max_length=1000)
    """It goes into the note."""


class RejectionPage(Page):
    items: list[Rejection]


@router.get(
    "", operation_id="listRejections", summary="List rejections", response_description="A page."
)
def list_rejections(
    archive: CurrentArchive,
    caller: Admin,
    paging: Paging,
    state: Annotated[RejectionState | None, Query(description="Only those in this state.")] = None,
    reason: Annotated[Reason | None, Query(description="Only those for this reason.")] = None,
    study: StudyFilter = None,
    since: SinceFilter = None,
) -> RejectionPage:
    """The newest first."""
    filters = {"state": state, "reason": reason, "study": study}
    rows = list_records(archive, caller, REJECTIONS, paging, since, **filters)
    return RejectionPage.of(rows, paging)


@router.post(
    "",
    operation_id="rejectInstances",
    summary="Reject instances",
    status_code=201,
    response_description="The rejection.",
    responses=problem_responses(404, 409),
)
def reject_instances(
    context: Context,
    archive: CurrentArchive,
    caller: Admin,
    body: RejectionRequest,
    response: Response,
) -> Rejection:
    """Stores a rejection note, which hides the instances and which the routes pass on."""
    target = Target(body.study, body.series, body.instance)
    rejection = rejections.reject(archive, caller, target, body.reason, body.comment)
    response.headers["Location"] = f"{context.root_url}{router.prefix}/{rejection.id}"
    return rejection


@router.get(
    "/{id}",
    operation_id="getRejection",
    summary="Get a rejection",
    response_description="The rejection.",
)
def get_rejection(archive: CurrentArchive, caller: Admin, rejection_id: RecordId) -> Rejection:
    """As it is in the list."""
    return get_record(archive, caller, REJECTIONS, rejection_id)


@router.post(
    "/{id}/undo",
    operation_id="undoRejection",
    summary="Undo a rejection",
    response_description="The rejection.",
    responses=problem_responses(409),
)
def undo_rejection(archive: CurrentArchive, caller: Admin, rejection_id: RecordId) -> Rejection:
    """Shows the instances again, unless another rejection names them. The note stays hidden."""
    return rejections.reverse(archive, caller, rejection_id)
