"""What is done with a peer: echo, send, search, pull and print."""

from collections.abc import Callable

import orjson
from pydantic import Field
from starlette.responses import Response

from app.catalog.records import Target
from app.catalog.repositories import job_queue
from app.config import Film, Match
from app.dicom.attributes import Level
from app.services.exchange import peers, printing, pulling, sending
from app.web.api import jobs, shapes
from app.web.api.shapes import API, Shape, content, described
from app.web.context import Call
from app.web.dicomweb import data_sets, search
from app.web.routes import Route


class Echo(Shape):
    milliseconds: float


class OfStudy(Shape):
    study: str
    """Study Instance UID"""


class Parcel(OfStudy):
    series: str | None = None
    """Sends only this series."""
    instance: str | None = None
    """Sends only this instance."""


class Pull(OfStudy):
    match: Match = Field(default_factory=dict, examples=[{"Modality": "SR"}])
    """Pulls only the series and instances that match these keys."""


class Print(OfStudy):
    series: str | None = None
    instances: list[str] = Field(default_factory=list)
    """In this order. With none, every image of the study or the series."""
    window: tuple[float, float] | None = None
    """A centre and a width, instead of each image's own."""
    film: Film = Field(default_factory=Film)
    """What is given overrides the peer's own `film`."""


def echo(call: Call) -> Response:
    """Sends C-ECHO, or a search to a DICOMweb peer."""
    seconds = peers.echo(call.archive, call.networks, call.caller, call.path["title"])
    return shapes.reply(Echo(milliseconds=round(seconds * 1000, 1)))


def send(call: Call) -> Response:
    """Queues a job that sends by C-STORE or STOW-RS, and retries while the peer is away."""
    target = Target(**shapes.read(call, Parcel).model_dump())
    return _queued(call, sending.send_later(call.archive, call.caller, call.path["title"], target))


def studies(call: Call) -> Response:
    """Asks the peer by C-FIND or QIDO-RS, with the keys of a search for studies."""
    form, wanted = data_sets.negotiate(call), search.decode(Level.STUDY, call, is_strict=True)
    found = pulling.search(call.archive, call.networks, call.caller, call.path["title"], wanted)
    return data_sets.respond(call, form if found else data_sets.AS_JSON, map(orjson.dumps, found))


def pull(call: Call) -> Response:
    """Queues a job that fetches, by C-MOVE or WADO-RS, the instances that are not here yet."""
    asked, title = shapes.read(call, Pull), call.path["title"]
    return _queued(
        call, pulling.pull_later(call.archive, call.caller, title, asked.study, asked.match)
    )


def print_films(call: Call) -> Response:
    """Queues a job that prints in grayscale. Its result counts the films, and has the warnings."""
    request = printing.Request(**shapes.read(call, Print).model_dump(exclude_unset=True))
    return _queued(
        call, printing.print_later(call.archive, call.caller, call.path["title"], request)
    )


def _queued(call: Call, job: job_queue.Job) -> Response:
    return shapes.reply(jobs.shown(job), 202, f"{call.root_url}{API}/jobs/{job.id}")


def _queuing(verb: str, handler: Callable[[Call], Response], summary: str, shape: type) -> Route:
    queued = {202: described("The job.", jobs.Job)}
    return Route(
        "POST",
        f"{_PEER}/{verb}",
        handler,
        summary,
        "Peers",
        queued,
        body=content(shape),
        role="writer",
    )


_PEER = API + "/peers/{title:path}"
ROUTES = (
    Route(
        "POST",
        f"{_PEER}/echo",
        echo,
        "Echo a peer",
        "Peers",
        {200: described("It answered.", Echo)},
        [502],
        role="writer",
    ),
    Route(
        "GET",
        f"{_PEER}/studies",
        studies,
        "Search a peer",
        "Peers",
        {200: data_sets.described("The matches.", search.EXAMPLE)},
        [406, 502],
        (*search.PAGING, *search.key_parameters(Level.PATIENT, Level.STUDY)),
        role="writer",
    ),
    _queuing("send", send, "Send to a peer", Parcel),
    _queuing("pull", pull, "Pull from a peer", Pull),
    _queuing("print", print_films, "Print at a peer", Print),
)
