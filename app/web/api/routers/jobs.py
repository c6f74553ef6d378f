"""/api/v1/jobs: the work that the archive does in the background."""

from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Query

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import State
from app.services import jobs
from app.services.background import cancelling
from app.web.api.dependencies import Admin, CurrentArchive, Writer
from app.web.api.models import ApiModel
from app.web.api.paging import Page, Paging
from app.web.api.parameters import RecordId, Text, given
from app.web.api.route import management_router, problem_responses

router = management_router("/jobs", "Jobs")


class Job(ApiModel):
    id: int
    kind: str
    """`send`, `forward`, `commit`, `webhook`, `pull`, `look`, `prefetch`, `evict`, `copy`, `print`,
    `dose`, `renditions` or `verify`."""
    peer: str | None
    state: State
    attempts: int
    at: datetime
    """When it was added."""
    next_attempt_at: datetime | None
    subject: dict[str, Any]
    """The UIDs that say what it is about."""
    result: dict[str, Any]
    error: str | None
    """Why the last attempt failed."""
    can_cancel: bool = False
    """It waits or runs, and is of a kind that can be cancelled."""
    is_stopping: bool = False
    """It was cancelled as it ran, and is finishing the step that it was at."""


class JobPage(Page):
    items: list[Job]


def encode_job(job: job_queue.Job) -> Job:
    is_waiting = job.state == State.WAITING
    return Job(
        id=job.id,
        kind=job.kind,
        peer=job.peer or None,
        state=job.state,
        can_cancel=cancelling.can_cancel(job),
        is_stopping=job.is_stopping,
        attempts=job.attempts,
        at=datetime.fromtimestamp(job.created_at, UTC),
        next_attempt_at=datetime.fromtimestamp(job.due_at, UTC) if is_waiting else None,
        subject={name: value for name, value in job.order.items() if isinstance(value, str)},
        result=job.result,
        error=job.error,
    )


@router.get("", operation_id="listJobs", summary="List jobs", response_description="A page.")
def list_jobs(
    archive: CurrentArchive,
    caller: Writer,
    paging: Paging,
    state: Annotated[State | None, Query(description="Only jobs in this state.")] = None,
    kind: Annotated[Text | None, Query(description="Only jobs of this kind.")] = None,
    peer: Annotated[Text | None, Query(description="Only jobs for this peer.")] = None,
) -> JobPage:
    """The newest first."""
    filters = given(state=state, kind=kind, peer=peer)
    rows = jobs.list_jobs(archive, caller, paging.cursor, paging.rows_to_fetch, **filters)
    return JobPage.of([encode_job(job) for job in rows], paging)


@router.get("/{id}", operation_id="getJob", summary="Get a job", response_description="The job.")
def get_job(archive: CurrentArchive, caller: Writer, job_id: RecordId) -> Job:
    """A job that is done or cancelled stays for `jobs.keep_days`."""
    return encode_job(jobs.get(archive, caller, job_id))


@router.post(
    "/{id}/retry",
    operation_id="retryJob",
    summary="Retry a job",
    response_description="The job.",
    responses=problem_responses(409),
)
def retry_job(archive: CurrentArchive, caller: Admin, job_id: RecordId) -> Job:
    """Runs a job now that is waiting for its next attempt, has failed, or was cancelled."""
    return encode_job(jobs.retry(archive, caller, job_id))


@router.post(
    "/{id}/cancel",
    operation_id="cancelJob",
    summary="Cancel a job",
    response_description="The job.",
    responses=problem_responses(409),
)
def cancel_job(archive: CurrentArchive, caller: Admin, job_id: RecordId) -> Job:
    """A job that runs stops at its next step, and what it has done stays done. A `commit`, `copy`
    or `dose` job cannot be cancelled."""
    return encode_job(cancelling.cancel(archive, caller, job_id))
