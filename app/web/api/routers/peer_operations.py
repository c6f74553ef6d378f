"""/api/v1/peers/{title}/...: echo, search, send, pull and print."""

import orjson
from fastapi import Response
from pydantic import Field

from app.catalog.repositories import job_queue
from app.config import Film, Match
from app.dicom.attributes import Level
from app.services.exchange import peers, printing, pulling, remote_query, sending
from app.web.api.dependencies import Context, CurrentArchive, PeerNetworks, Writer
from app.web.api.models import ApiModel
from app.web.api.parameters import PeerTitle
from app.web.api.route import management_router, problem_responses
from app.web.api.routers.jobs import Job, encode_job
from app.web.context import API, RequestContext
from app.web.dicomweb import data_sets, search

router = management_router("/peers/{title:path}", "Peers")


class EchoResult(ApiModel):
    milliseconds: float


class StudyRequest(ApiModel):
    study: str
    """Study Instance UID"""


class SendRequest(ApiModel):
    study: str | None = None
    """Study Instance UID. Non-patient objects have none."""
    series: str | None = None
    """Sends only this series."""
    instance: str | None = None
    """Sends only this instance. With no study, it is a non-patient object."""
    category: str | None = Field(default=None, examples=["hanging-protocols"])
    """Sends all the non-patient objects of this category, which is named as in DICOMweb."""


class PullRequest(StudyRequest):
    match: Match = Field(default_factory=dict, examples=[{"Modality": "SR"}])
    """Pulls only the series and instances that match these keys."""


class PrintRequest(StudyRequest):
    series: str | None = None
    instances: list[str] = Field(default_factory=list)
    """In this order. With none, every image of the study or the series."""
    window: tuple[float, float] | None = None
    """A centre and a width, instead of each image's own."""
    film: Film = Field(default_factory=Film)
    """What is given overrides the peer's own `film`."""


@router.post(
    "/echo",
    operation_id="echoPeer",
    summary="Echo a peer",
    response_description="It answered.",
    responses=problem_responses(502),
)
def echo_peer(
    archive: CurrentArchive, networks: PeerNetworks, caller: Writer, title: PeerTitle
) -> EchoResult:
    """Sends C-ECHO, or a search to a DICOMweb peer."""
    seconds = peers.echo(archive, networks, caller, title)
    return EchoResult(milliseconds=round(seconds * 1000, 1))


@router.get(
    "/studies",
    operation_id="searchPeer",
    summary="Search a peer",
    response_class=Response,
    responses={
        200: data_sets.describe_list_response("The matches.", search.EXAMPLE),
        **problem_responses(406, 502),
    },
    # Any DICOM attribute is a key, so the query is read as QIDO-RS reads it.
    openapi_extra={
        "parameters": [*search.PAGING, *search.key_parameters(Level.PATIENT, Level.STUDY)]
    },
)
def search_peer(
    context: Context,
    archive: CurrentArchive,
    networks: PeerNetworks,
    caller: Writer,
    title: PeerTitle,
) -> Response:
    """Asks the peer by C-FIND or QIDO-RS, with the keys of a search for studies. What does not
    match is left out, and a Warning says so if the peer stops before its last match.
    """
    form = data_sets.choose_form(context)
    query = search.parse_search(Level.STUDY, context, is_strict=True)
    matches, warning = remote_query.ask_peer(archive, networks, caller, title, query)
    if warning:
        context.warn(warning)
    if not matches:
        form = data_sets.AS_JSON  # a multipart body needs a part
    return data_sets.respond_with(context, form, map(orjson.dumps, matches))


@router.post(
    "/send",
    operation_id="sendToPeer",
    summary="Send to a peer",
    status_code=202,
    response_description="The job.",
)
def send_to_peer(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    title: PeerTitle,
    body: SendRequest,
    response: Response,
) -> Job:
    """Queues a job that sends by C-STORE or STOW-RS, and retries while the peer is away."""
    target = sending.choose_target(
        archive, caller, body.study, body.series, body.instance, body.category
    )
    job = sending.send_later(archive, caller, title, target)
    response.headers["Location"] = _job_url(context, job)
    return encode_job(job)


@router.post(
    "/pull",
    operation_id="pullFromPeer",
    summary="Pull from a peer",
    status_code=202,
    response_description="The job.",
)
def pull_from_peer(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    title: PeerTitle,
    body: PullRequest,
    response: Response,
) -> Job:
    """Queues a job that fetches, by C-MOVE or WADO-RS, the instances that are not here yet."""
    job = pulling.pull_later(archive, caller, title, body.study, body.match)
    response.headers["Location"] = _job_url(context, job)
    return encode_job(job)


@router.post(
    "/print",
    operation_id="printAtPeer",
    summary="Print at a peer",
    status_code=202,
    response_description="The job.",
)
def print_at_peer(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    title: PeerTitle,
    body: PrintRequest,
    response: Response,
) -> Job:
    """Queues a job that prints. Its result counts the films, and has the warnings."""
    request = printing.PrintRequest(**body.model_dump(exclude_unset=True))
    job = printing.print_later(archive, caller, title, request)
    response.headers["Location"] = _job_url(context, job)
    return encode_job(job)


def _job_url(context: RequestContext, job: job_queue.Job) -> str:
    return f"{context.root_url}{API}/jobs/{job.id}"
