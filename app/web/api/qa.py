"""/api/v1/qa."""

from collections.abc import Callable
from typing import get_args

from pydantic import Field
from starlette.responses import Response
from zipstream import ZipStream

from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.services.qa import evidence, reviews
from app.web import negotiation, responses
from app.web.api import lists, shapes
from app.web.api.shapes import API, Patient, Shape, Values, content, described
from app.web.context import Call
from app.web.routes import Route, answer, parameter


class Resolution(Shape):
    attributes: Values = Field(default_factory=dict)
    """With none, the study takes the known values where it differs."""
    study: str | None = None
    """Instead, the study that the images in doubt belong in."""


class Separation(Shape):
    patient: Patient
    """The other person. Their ID may be new."""
    attributes: Values = Field(default_factory=dict)
    """More to correct. For a new patient's images from a wrong worklist entry, give the name."""


def accept_item(call: Call) -> Response:
    """What came stands: its values count as known for that patient, a suggested order is linked,
    held images are shown, a rejection note is acted on, and what is kept aside is filed under
    the patient that it names.
    """
    return shapes.reply(reviews.accept(call.archive, call.caller, shapes.path_id(call)))


def correct_item(call: Call) -> Response:
    """Corrects the study. What is kept aside is filed in the known study, as that patient's."""
    asked, who = shapes.read(call, Resolution), (call.archive, call.caller)
    return shapes.reply(reviews.correct(*who, shapes.path_id(call), asked.attributes, asked.study))


def separate_item(call: Call) -> Response:
    """It is not the same person, and this is their ID. If only some of the study is in doubt,
    those series become a new study.
    """
    asked, who = shapes.read(call, Separation), (call.archive, call.caller)
    made = reviews.separate(*who, shapes.path_id(call), asked.patient.pair, asked.attributes)
    return shapes.reply(made)


def reject_item(call: Call) -> Response:
    """The images in doubt go to the trash. A suggested order, or a rejection note, is only
    dropped.
    """
    return shapes.reply(reviews.reject(call.archive, call.caller, shapes.path_id(call)))


def download(call: Call) -> Response:
    """The files that an open item is about, as they came, even if they are held or kept aside."""
    bundle, review_id = ZipStream(sized=True), shapes.path_id(call)
    for number, each in enumerate(evidence.of_item(call.archive, call.caller, review_id), 1):
        bundle.add(evidence.read(call.archive, each), f"{number}-{each.uid}.dcm", size=each.size)
    headers = {"Content-Disposition": f'attachment; filename="qa-{review_id}.zip"'}
    return responses.Streamed(bundle, negotiation.ZIP, 200, headers, len(bundle))


def _resolving(
    verb: str, handler: Callable[[Call], Response], body: type[Shape] | None = None
) -> Route:
    resolved, taken = {200: described("The item.", Review)}, content(body) if body else {}
    return Route(
        "POST",
        f"{_ITEM}/{verb}",
        handler,
        f"{verb.title()} a QA item",
        "QA",
        resolved,
        [400, 404, 409],
        body=taken,
        role="admin",
    )


_ITEM = API + "/qa/{id}"
_FILTERS = (
    parameter("state", "Only those in this state.", enum=list(get_args(ReviewState))),
    lists.STUDY,
    lists.PATIENT,
    parameter("kind", "Only those of this kind.", enum=list(get_args(ReviewKind))),
)

ROUTES = (
    lists.listing(f"{API}/qa", "List QA items", "QA", REVIEWS, _FILTERS),
    lists.getting(_ITEM, "Get a QA item", "QA", REVIEWS),
    Route(
        "GET",
        f"{_ITEM}/files",
        download,
        "Download a QA item's files",
        "QA",
        {200: answer("The files.", negotiation.ZIP)},
        [404],
        role="admin",
    ),
    _resolving("accept", accept_item),
    _resolving("correct", correct_item, Resolution),
    _resolving("separate", separate_item, Separation),
    _resolving("reject", reject_item),
)
