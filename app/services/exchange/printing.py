"""Print images on film. A printer gets one job at a time, from all nodes and commands together.

A film cannot be taken back, so one that may have been printed is never sent again unasked. A job
records that a film is on its way before the printer is told to print it. An attempt that finds
such a record fails, and only a person's retry sends that film again.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, NotRequired, TypedDict

from pydantic import ValidationError

from app.catalog.records import StoredInstance, Target
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job
from app.config import Film
from app.errors import BadRequest, FilmroomError, NotFound, PeerFailed, PeerRefused, Unavailable
from app.imaging import film as films
from app.imaging.film import Hardcopy
from app.imaging.greyscale import Window
from app.imaging.rendering import View
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.jobs import Unfinished
from app.services.retrieval import instance_files, retrieve
from app.wording import counted

PRINT = "print"
"""The kind of job that prints. Its payload has the fields of a `PrintRequest`."""

MAX_FILMS = 100
"""The largest number of films that one request may take."""

_MAX_WINDOW_VALUE = 1e30
_FILM_ON_ITS_WAY = "printing"
"""The key, in a job's saved result, of the number of the film that the printer has in hand."""


class PrinterNotReady(PeerFailed):
    """A printer says that it cannot print just now, so the film has certainly not been printed."""


@dataclass(frozen=True)
class PrintRequest:
    """What to print, and how."""

    study: str
    series: str | None = None
    instances: Sequence[str] = ()
    """The UIDs of the images, in the order of printing. With none, every image is printed."""
    window: Sequence[float] | None = None
    """A centre and a width, to use instead of each image's own."""
    film: Mapping[str, Any] | None = None
    """The film settings that differ from the printer's defaults."""


class PrintResult(TypedDict):
    """How far a request has been printed."""

    films: int
    printed: int
    warnings: list[str]
    unknown: NotRequired[int]
    """The number of a film that may or may not have been printed."""
    fingerprint: NotRequired[str]
    """While films remain, a digest of which images are on the printed ones."""


class _Frame(NamedTuple):
    """One image on a film."""

    instance: StoredInstance
    frame_index: int


@dataclass(frozen=True)
class _PrintPlan:
    printer: Destination
    film: Film
    view: View
    pages: list[list[_Frame]]
    """The images on each film."""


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
    plan = _plan(archive, caller, title, request)
    result = PrintResult(films=len(plan.pages), printed=printed, warnings=[])
    _print(archive, networks, caller, plan, result, lambda: None, lambda: progress(result))
    return result


def print_later(archive: Archive, caller: Caller, title: str, request: PrintRequest) -> Job:
    """Add a job that prints, unless the request cannot be printed."""
    _plan(archive, caller, title, request)  # only for its checks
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
        plan = _plan(archive, caller, job.peer, PrintRequest(**job.order))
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


def _resume(job: Job, plan: _PrintPlan) -> PrintResult:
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
    plan: _PrintPlan,
    result: PrintResult,
    before_film: Callable[[], object],
    after_film: Callable[[], object],
) -> None:
    """Print the films that `result` does not count yet, and keep it up to date.

    `before_film` is the last chance to stop a film, by raising.
    """
    first_unprinted = result["printed"]
    if first_unprinted >= len(plan.pages):
        return

    def images_of(page: list[_Frame]) -> Iterator[Hardcopy]:
        yield from _render(archive, page, plan.view, plan.film)
        # The printer is told to print a film as soon as its images have run out, and no sooner.
        before_film()
        result["unknown"] = result["printed"] + 1

    with archive.locks.named(f"print {plan.printer.title}", alone=True, wait=True):
        jobs.stop_if_cancelled()
        pages = [images_of(page) for page in plan.pages[first_unprinted:]]
        try:
            for warnings in networks.dimse.print_films(archive, plan.printer, plan.film, pages):
                _count_film(plan, result, warnings)
                after_film()
        except FilmroomError as error:
            if isinstance(error, PeerRefused | PrinterNotReady):  # the printer has given an answer
                result.pop("unknown", None)
            raise _unfinished(error, result) from error
        finally:
            _audit(archive, caller, plan, first_unprinted, result)


def _count_film(plan: _PrintPlan, result: PrintResult, warnings: list[str]) -> None:
    result["printed"] += 1
    result["warnings"] = list(dict.fromkeys([*result["warnings"], *warnings]))
    result.pop("unknown", None)
    result.pop("fingerprint", None)
    if result["printed"] < result["films"]:
        result["fingerprint"] = _fingerprint(plan.pages[: result["printed"]])


def _fingerprint(pages: list[list[_Frame]]) -> str:
    names = [f"{instance.uid} {index}" for page in pages for instance, index in page]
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
    archive: Archive, caller: Caller, plan: _PrintPlan, first_page: int, result: PrintResult
) -> None:
    """Audit the images on each film of an attempt, as sent or as failed."""
    for number, page in enumerate(plan.pages[first_page:], start=first_page + 1):
        detail = retrieve.audit_detail(plan.printer.title)
        if number == result.get("unknown"):
            detail += ", may have been printed"
        instances = [frame.instance for frame in page]
        has_failed = number > result["printed"]
        retrieve.audit_retrieval(archive, caller, instances, detail, failed=has_failed)


def _plan(archive: Archive, caller: Caller, title: str, request: PrintRequest) -> _PrintPlan:
    """Check a request, and divide its images among films."""
    caller.require(Right.SEND)
    printer = peers.get_destination(archive, title)
    film = _film_for(request, printer)
    if request.window and not _is_valid_window(request.window):
        raise BadRequest("A window is a centre and a width above 0")
    instances = _select_instances(archive, caller, title, request)
    per_film = _images_per_film(film)
    frames = _frames_of(archive, instances, limit=MAX_FILMS * per_film)
    pages = [frames[start : start + per_film] for start in range(0, len(frames), per_film)]
    return _PrintPlan(printer, film, _view_for(request, film), pages)


def _film_for(request: PrintRequest, printer: Destination) -> Film:
    """Return the printer's film settings, with those of the request in their place."""
    try:
        return Film.model_validate(printer.peer.film.model_dump() | dict(request.film or {}))
    except ValidationError as error:
        first = error.errors()[0]
        raise BadRequest(f"{first['loc'][0]} is not valid: {first['msg']}") from error


def _is_valid_window(window: Sequence[float]) -> bool:
    centre = window[0]
    width = window[1]
    return 0 < width < _MAX_WINDOW_VALUE and abs(centre) < _MAX_WINDOW_VALUE


def _select_instances(
    archive: Archive, caller: Caller, title: str, request: PrintRequest
) -> list[StoredInstance]:
    instances = retrieve.find(archive, caller, Target(request.study, request.series), title)
    if not request.instances:
        return instances
    by_uid = {instance.uid: instance for instance in instances}
    for uid in request.instances:
        if uid not in by_uid:
            raise NotFound(f"The study has no instance {uid}")
    return [by_uid[uid] for uid in request.instances]


def _images_per_film(film: Film) -> int:
    r"""Read the number from an Image Display Format, such as `STANDARD\2,3`."""
    columns, rows = film.layout.partition("\\")[2].split(",")
    return int(columns) * int(rows)


def _frames_of(archive: Archive, instances: list[StoredInstance], limit: int) -> list[_Frame]:
    """Return every frame of the images among these instances. Videos are not printed."""
    frames: list[_Frame] = []
    for instance in instances:
        stack = instance_files.frames_of(archive, instance)
        if not stack or stack.is_video:
            continue
        if len(frames) + stack.count > limit:
            raise BadRequest(f"That is over {MAX_FILMS} films; choose images, or another layout")
        frames += [_Frame(instance, index) for index in range(stack.count)]
    if not frames:
        raise BadRequest("There is no image among these instances")
    return frames


def _view_for(request: PrintRequest, film: Film) -> View:
    window = Window(request.window[0], request.window[1]) if request.window else None
    annotations = ["patient"] if film.annotate else []
    return View(window=window, annotations=frozenset(annotations))


def _render(archive: Archive, page: list[_Frame], view: View, film: Film) -> Iterator[Hardcopy]:
    """Render a film's images one at a time, as the printer takes them."""
    for instance, index in page:
        stack = instance_files.frames_of(archive, instance)
        header = instance_files.header_of(archive, instance)
        assert stack
        (frame,) = stack.frames([index])
        yield films.render_hardcopy(frame, index, header, stack.pixels, view, film.bits)


def _is_temporary(error: FilmroomError) -> bool:
    """Tell whether the printer or the storage was away, as opposed to refusing."""
    return isinstance(error, PeerFailed | Unavailable) and not isinstance(error, PeerRefused)
