"""Cancel jobs, except those that keep a promise of the archive's own."""

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job, State
from app.errors import InUse
from app.services import jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.dose import calculation
from app.services.preservation import commitment, copies

_REASONS_TO_RUN = {
    commitment.COMMIT: "its caller has been promised a report, and may be waiting for it",
    copies.COPY: "the copy would fall behind. To end a copy, take it out of storage.copies",
    calculation.DOSE: "the dose of its studies would be out of date, and nothing would show it",
}
"""The kinds of job that cannot be cancelled, each with the reason."""


def can_cancel(job: Job) -> bool:
    """Tell whether a job is of a kind and in a state that can be cancelled."""
    return job.state in (State.WAITING, State.RUNNING) and job.kind not in _REASONS_TO_RUN


def cancel(archive: Archive, caller: Caller, job_id: int) -> Job:
    """Cancel a job that waits or runs. One that runs stops at its next step.

    What it has done stays done. A recurring job comes again at its next turn.
    """
    caller.require(Right.ADMINISTER)
    kind = jobs.get(archive, caller, job_id).kind
    if kind in _REASONS_TO_RUN:
        raise InUse(f"A {kind} job cannot be cancelled, as {_REASONS_TO_RUN[kind]}")
    is_cancelled = jobs.change_and_audit(archive, caller, job_id, "cancel", job_queue.cancel)
    job = jobs.get(archive, caller, job_id)
    if not is_cancelled:
        raise InUse(f"Job {job_id} is {job.state}; only one that waits or runs is cancelled")
    return job
