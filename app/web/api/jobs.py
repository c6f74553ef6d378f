"""/api/v1/jobs."""

from datetime import UTC, datetime
from typing import Any

from starlette.responses import Response

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import State
from app.services import jobs
from app.web.api import shapes
from app.web.api.shapes import API, PAGING, Page, Shape, described
from app.web.context import Call
from app.web.routes import Route, parameter


class Job(Shape):
    id: int
    kind: str
    """`send`, `forward`, `commit`, `webhook`, `pull`, `look`, `prefetch`, `evict`, `copy`, `print`,
    `dose` or `verify`."""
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


def shown(job: job_queue.Job) -> Job:
    return Job(
        id=job.id,
        kind=job.kind,
        peer=job.peer or None,
        state=job.state,
        attempts=job.attempts,
        at=datetime.fromtimestamp(job.created_at, UTC),
        next_attempt_at=datetime.fromtimestamp(job.due_at, UTC)
        if job.state == State.WAITING
        else None,
        subject={name: value for name, value in job.order.items() if isinstance(value, str)},
        result=job.result,
        error=job.error,
    )


def list_jobs(call: Call) -> Response:
    """The newest first."""
    size, wanted = shapes.page_size(call), shapes.filters(call, _FILTERS)
    found = jobs.listed(call.archive, call.caller, shapes.cursor(call), size + 1, **wanted)
    following = shapes.following(found, size)
    return shapes.reply(Page(items=[shown(job) for job in found[:size]], next=following))


def get_job(call: Call) -> Response:
    """A job that is done stays for `jobs.keep_days`."""
    return shapes.reply(shown(jobs.get(call.archive, call.caller, shapes.path_id(call))))


def retry_job(call: Call) -> Response:
    """Runs a job now that is waiting for its next attempt, or has failed."""
    return shapes.reply(shown(jobs.retry(call.archive, call.caller, shapes.path_id(call))))


_FILTERS = (
    parameter("state", "Only jobs in this state.", enum=list(State)),
    parameter("kind", "Only jobs of this kind."),
    parameter("peer", "Only jobs for this peer."),
)
_ALL, _ONE = f"{API}/jobs", API + "/jobs/{id}"
_JOB = {200: described("The job.", Job)}

ROUTES = (
    Route(
        "GET",
        _ALL,
        list_jobs,
        "List jobs",
        "Jobs",
        {200: described("A page.", Page[Job])},
        [400],
        (*_FILTERS, *PAGING),
        role="writer",
    ),
    Route("GET", _ONE, get_job, "Get a job", "Jobs", _JOB, [404], role="writer"),
    Route(
        "POST", f"{_ONE}/retry", retry_job, "Retry a job", "Jobs", _JOB, [404, 409], role="admin"
    ),
)
