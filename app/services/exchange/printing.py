"""Print images on film. A printer gets one job at a time, from all nodes and commands together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pydantic import ValidationError

from app.catalog.records import StoredInstance, Target
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job
from app.config import Film
from app.errors import BadRequest, FilmroomError, NotFound, PeerFailed, PeerRefused, Unavailable
from app.imaging import film as films
from app.imaging.film import Hardcopy
from app.imaging.grey import Window
from app.imaging.picture import View
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.jobs import Unfinished
from app.services.retrieval import instance_files, retrieve
from app.wording import counted

PRINT = "print"
"""A kind of job."""

MOST_FILMS = 100


@dataclass(frozen=True)
class Request:
    study: str
    series: str | None = None
    instances: Sequence[str] = ()
    """In this order. With none, every image of the study or the series."""
    window: Sequence[float] | None = None
    film: Mapping[str, Any] | None = None
    """What differs from the printer's defaults."""


@dataclass(frozen=True)
class _Plan:
    to: Destination
    film: Film
    pages: list[list[tuple[StoredInstance, int]]]


def print_now(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    title: str,
    request: Request,
    printed: int = 0,
    progress: Callable[[dict[str, Any]], object] = lambda _: None,
) -> dict[str, Any]:
    """`printed` films are left out, as an earlier attempt has made them."""
    plan = _plan(archive, caller, title, request)
    window = Window(request.window[0], request.window[1]) if request.window else None
    view = View(window=window, annotations=frozenset(["patient"] * plan.film.annotate))

    def images(page: list[tuple[StoredInstance, int]]) -> Iterator[Hardcopy]:
        for stored, index in page:
            stack, header = (
                instance_files.stack(archive, stored),
                instance_files.header(archive, stored),
            )
            assert stack
            (frame,) = stack.frames([index])
            yield films.hardcopy(frame, index, header, stack.pixels, view, plan.film.bits)

    result: dict[str, Any] = {"films": len(plan.pages), "printed": printed, "warnings": []}
    with archive.locks.named(f"print {title}", alone=True, wait=True):
        pages = [images(page) for page in plan.pages[printed:]]
        try:
            for warnings in networks.dimse.print_films(archive, plan.to, plan.film, pages):
                result["printed"] += 1
                result["warnings"] = list(dict.fromkeys([*result["warnings"], *warnings]))
                progress(result)
        except FilmroomError as error:
            is_away = isinstance(error, PeerFailed | Unavailable)
            may_pass = is_away and not isinstance(error, PeerRefused)
            message = f"{error}. Printed {result['printed']} of {counted(len(plan.pages), 'film')}."
            raise Unfinished(message, result, may_pass) from error
        finally:
            for number, page in enumerate(plan.pages[printed:], printed + 1):
                instances, failed = [stored for stored, _ in page], number > result["printed"]
                retrieve.record(archive, caller, instances, retrieve.described(title), failed)
    return result


def print_later(archive: Archive, caller: Caller, title: str, request: Request) -> Job:
    _plan(archive, caller, title, request)
    order = asdict(request)
    job = archive.catalog.write(
        lambda connection: job_queue.add(connection, PRINT, order, title, None)
    )
    archive.trail.record(caller, audit.REQUESTED, request.study, f"job {job.id}: print at {title}")
    return job


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    caller, printed = Caller(f"job {job.id}", protocol="job"), job.result.get("printed", 0)

    def progress(result: dict[str, Any]) -> None:
        jobs.progress(archive, job, result)

    try:
        return print_now(
            archive, networks, caller, job.peer, Request(**job.order), printed, progress
        )
    except (BadRequest, NotFound) as error:
        raise Unfinished(str(error), job.result, may_pass=False) from error


def _plan(archive: Archive, caller: Caller, title: str, request: Request) -> _Plan:
    caller.require(Right.SEND)
    to = peers.destination(archive, title)
    try:
        film = Film.model_validate(to.peer.film.model_dump() | dict(request.film or {}))
    except ValidationError as error:
        fault = error.errors()[0]
        raise BadRequest(f"{fault['loc'][0]} is not valid: {fault['msg']}") from error
    if request.window and not (0 < request.window[1] < 1e30 and abs(request.window[0]) < 1e30):
        raise BadRequest("A window is a centre and a width above 0")
    found = retrieve.find(archive, caller, Target(request.study, request.series), title)
    by_uid = {each.uid: each for each in found}
    if missing := [uid for uid in request.instances if uid not in by_uid]:
        raise NotFound(f"The study has no instance {missing[0]}")
    columns, rows = map(int, film.layout.partition("\\")[2].split(","))
    images: list[tuple[StoredInstance, int]] = []
    for stored in [by_uid[uid] for uid in request.instances] or found:
        if (stack := instance_files.stack(archive, stored)) and not stack.is_video:
            if len(images) + stack.count > MOST_FILMS * columns * rows:
                raise BadRequest(
                    f"That is over {MOST_FILMS} films; choose images, or another layout"
                )
            images += [(stored, index) for index in range(stack.count)]
    if not images:
        raise BadRequest("There is no image among these instances")
    size = columns * rows
    return _Plan(to, film, [images[at : at + size] for at in range(0, len(images), size)])
