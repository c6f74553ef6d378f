"""Print images on film. A printer gets one job at a time, from all nodes and commands together.

A film cannot be taken back, so one that may have been printed is never sent again unasked. A job
records that a film is on its way before the printer is told to print it. An attempt that finds
such a record fails, and only a person's retry sends that film again.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, NotRequired, TypedDict

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job
from app.errors import BadRequest, FilmroomError, NotFound, PeerFailed, PeerRefused, Unavailable
from app.imaging.film import Hardcopy
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Networks
from app.services.exchange.print_plan import MAX_FILMS as MAX_FILMS
from app.services.exchange.print_plan import Page, PrintPlan, plan_print, render_page
from app.services.exchange.print_plan import PrintRequest as PrintRequest
from app.services.jobs import Unfinished
from app.services.retrieval import retrieve
from app.wording import counted

PRINT = "print"
"""The kind of job that prints. Its payload has the fields of a `PrintRequest`."""

_FILM_ON_ITS_WAY = "printing"
"""The key, in a job's saved result, of the number of the film that the printer has in hand."""


class PrinterNotReady(PeerFailed):
    """A printer says that it cannot print just now, so the film has certainly not been printed."""


class FilmSpoiled(PeerRefused):
    """A printer has taken a film, and then said that it is not at true size. It does not count."""


class PrintResult(TypedDict):
    """How far a request has been printed."""

    films: int
    printed: int
    warnings: list[str]
    unknown: NotRequired[int]
    """The number of a film that may or may not have been printed."""
    fingerprint: NotRequired[str]
    """While films remain, a digest of which images are on the printed ones."""


def print_now(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    title: str,
    request: PrintRequest,
    printed: int = 0,
    progress: Callable[[PrintResult], object] = lambda _: None,
) -> PrintResult:
    """Print in this thread. The first `printed` films, which an earlier attempt made, are skipped.

    `progress` is called after each film. If printing stops part-way, `Unfinished` is raised.
    """
    plan = plan_print(archive, caller, title, request)
    result = PrintResult(films=len(plan.pages), printed=printed, warnings=[])
    _print(archive, networks, caller, plan, result, lambda: None, lambda: progress(result))
    return result


def print_later(archive: Archive, caller: Caller, title: str, request: PrintRequest) -> Job:
    """Add a job that prints, unless the request cannot be printed."""
    plan_print(archive, caller, title, request)  # only for its checks
    payload = asdict(request)
    job = archive.catalog.write(
        lambda connection: job_queue.add(connection, PRINT, payload, title, key=None)
    )
    archive.audit_trail.record(
        caller, audit.REQUESTED, request.study, f"job {job.id}: print at {title}"
    )
    return job


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a print job, from the film after the last one that has been printed."""
    caller = Caller(f"job {job.id}", protocol="job")
    if _FILM_ON_ITS_WAY in job.result:
        so_far = dict(job.result)
        so_far["unknown"] = so_far.pop(_FILM_ON_ITS_WAY)
        message = f"The job was cut off. {_describe_unknown_fate(so_far['unknown'])}"
        raise Unfinished(message, so_far, may_pass=False)
    try:
        plan = plan_print(archive, caller, job.peer, PrintRequest(**job.order))
    except (BadRequest, NotFound) as error:
        raise Unfinished(str(error), job.result, may_pass=False) from error
    result = _resume(job, plan)

    def before_film() -> None:
        jobs.record_intent(archive, job, {**result, _FILM_ON_ITS_WAY: result["printed"] + 1})

    def after_film() -> None:
        job.result.clear()  # or it would keep the record of the film on its way
        jobs.record_progress(archive, job, dict(result))

    _print(archive, networks, caller, plan, result, before_film, after_film)
    return dict(result)


def _resume(job: Job, plan: PrintPlan) -> PrintResult:
    """Return what earlier attempts have printed. Fail if those films would now be other ones."""
    printed = job.result.get("printed", 0)
    warnings = job.result.get("warnings", [])
    result = PrintResult(films=len(plan.pages), printed=printed, warnings=warnings)
    if "fingerprint" in job.result:
        result["fingerprint"] = _fingerprint(plan.pages[:printed])
        if result["fingerprint"] != job.result["fingerprint"]:
            message = (
                f"The images or the layout have changed since {counted(printed, 'film')} came out, "
                "so going on would skip or repeat images. Ask for a new print."
            )
            raise Unfinished(message, job.result, may_pass=False)
    return result


def _print(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    plan: PrintPlan,
    result: PrintResult,
    before_film: Callable[[], object],
    after_film: Callable[[], object],
) -> None:
    """Print the films that `result` does not count yet, and keep it up to date.

    `before_film` is the last chance to stop a film, by raising.
    """
    _add_warnings(result, plan.warnings)
    first_unprinted = result["printed"]
    if first_unprinted >= len(plan.pages):
        return

    def images_of(page: Page) -> Iterator[Hardcopy]:
        for image in render_page(archive, plan, page):
            _add_warnings(result, image.warnings)
            yield image
        # The printer is told to print a film as soon as its images have run out, and no sooner.
        before_film()
        result["unknown"] = result["printed"] + 1

    with archive.locks.named(f"print {plan.printer.title}", alone=True, wait=True):
        jobs.stop_if_cancelled()
        pages = [images_of(page) for page in plan.pages[first_unprinted:]]
        is_spoiled = False
        try:
            for warnings in networks.dimse.print_films(archive, plan.printer, plan.film, pages):
                _count_film(plan, result, warnings)
                after_film()
        except FilmroomError as error:
            if isinstance(error, PeerRefused | PrinterNotReady):  # the printer has given an answer
                result.pop("unknown", None)
            is_spoiled = isinstance(error, FilmSpoiled)
            raise _unfinished(error, result) from error
        finally:
            _audit(archive, caller, plan, first_unprinted, result, is_spoiled)


def _count_film(plan: PrintPlan, result: PrintResult, warnings: list[str]) -> None:
    result["printed"] += 1
    _add_warnings(result, warnings)
    result.pop("unknown", None)
    result.pop("fingerprint", None)
    if result["printed"] < result["films"]:
        result["fingerprint"] = _fingerprint(plan.pages[: result["printed"]])


def _add_warnings(result: PrintResult, warnings: Sequence[str]) -> None:
    result["warnings"] = list(dict.fromkeys([*result["warnings"], *warnings]))


def _fingerprint(pages: list[Page]) -> str:
    names = [f"{frame.instance.uid} {frame.frame_index}" for page in pages for frame in page]
    return hashlib.sha256(" ".join(names).encode()).hexdigest()[:16]


def _unfinished(error: FilmroomError, result: PrintResult) -> Unfinished:
    """Say how far the printing came before an error, and whether it may go on by itself."""
    message = f"{error}. Printed {result['printed']} of {counted(result['films'], 'film')}."
    if "unknown" in result:
        message += f" {_describe_unknown_fate(result['unknown'])}"
        return Unfinished(message, dict(result), may_pass=False)
    return Unfinished(message, dict(result), may_pass=_is_temporary(error))


def _describe_unknown_fate(film_number: int) -> str:
    return (
        f"Whether film {film_number} was printed is not known. Look at the printer, as a retry "
        "sends that film again."
    )


def _audit(
    archive: Archive,
    caller: Caller,
    plan: PrintPlan,
    first_page: int,
    result: PrintResult,
    is_spoiled: bool,
) -> None:
    """Audit the images on each film of an attempt, as sent or as failed."""
    for number, page in enumerate(plan.pages[first_page:], start=first_page + 1):
        detail = retrieve.audit_detail(plan.printer.title)
        if number == result.get("unknown"):
            detail += ", may have been printed"
        elif is_spoiled and number == result["printed"] + 1:
            detail += ", printed at the wrong size"
        instances = [frame.instance for frame in page]
        has_failed = number > result["printed"]
        retrieve.audit_retrieval(archive, caller, instances, detail, failed=has_failed)


def _is_temporary(error: FilmroomError) -> bool:
    """Tell whether the printer or the storage was away, as opposed to refusing."""
    return isinstance(error, PeerFailed | Unavailable) and not isinstance(error, PeerRefused)
