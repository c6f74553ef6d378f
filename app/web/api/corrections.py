"""/api/v1/corrections and /api/v1/qa."""

from collections.abc import Callable
from typing import Annotated, get_args

from pydantic import Field
from starlette.responses import Response

from app.catalog.registers import CORRECTIONS, REVIEWS, Correction, Review, ReviewState
from app.errors import BadRequest
from app.services import corrections, reviews
from app.web.api import lists, shapes
from app.web.api.shapes import API, Shape, content, described
from app.web.call import Call
from app.web.routes import Route, parameter

Values = Annotated[dict[str, str | None], Field(examples=[{"PatientName": "Doe^Jane"}])]


class Patient(Shape):
    id: str = Field(min_length=1)
    issuer: str = ""

    @property
    def pair(self) -> corrections.Patient:
        return self.id, self.issuer


class Reasoned(Shape):
    reason: str = Field("", max_length=1000)


class Edit(Reasoned):
    study: str | None = None
    """The study to correct; or give `patient`."""
    patient: Patient | None = None
    """Corrects each of this patient's studies."""
    attributes: Values
    """By keyword, as DICOM writes them. Null empties one."""


class Move(Reasoned):
    study: str
    to: Patient


class Merge(Reasoned):
    patient: Patient
    into: Patient


class Resolution(Shape):
    attributes: Values = Field(default_factory=dict)
    """With none, the study takes the known values where it differs."""


class Made(Shape):
    items: list[Correction]
    """One for each study."""


def correct(call: Call) -> Response:
    """Changes attributes of the patient or the study. The stored files stay as they are."""
    edit, who = shapes.read(call, Edit), (call.archive, call.caller)
    if edit.patient and not edit.study:
        return _made(
            corrections.correct_patient(*who, edit.patient.pair, edit.attributes, edit.reason)
        )
    if edit.study and not edit.patient:
        return _made(corrections.correct_study(*who, edit.study, edit.attributes, edit.reason))
    raise BadRequest("Give either study or patient")


def move(call: Call) -> Response:
    """The study takes all that is known of another patient, and loses all that was of its own."""
    asked = shapes.read(call, Move)
    return _made(
        corrections.move(call.archive, call.caller, asked.study, asked.to.pair, asked.reason)
    )


def merge(call: Call) -> Response:
    """Moves each of a patient's studies to another patient."""
    asked = shapes.read(call, Merge)
    return _made(
        corrections.merge(
            call.archive, call.caller, asked.patient.pair, asked.into.pair, asked.reason
        )
    )


def undo(call: Call) -> Response:
    """Undoes the correction, and those that were made with it."""
    return shapes.reply(
        Made(items=corrections.undo(call.archive, call.caller, shapes.path_id(call)))
    )


def accept_item(call: Call) -> Response:
    """The study stays as it came, and its values count as known for that patient. If an order
    is suggested, the study is linked to it.
    """
    return shapes.reply(reviews.accept(call.archive, call.caller, shapes.path_id(call)))


def correct_item(call: Call) -> Response:
    """Corrects the study. A new `PatientID` makes it someone else's."""
    given = shapes.read(call, Resolution).attributes
    return shapes.reply(reviews.correct(call.archive, call.caller, shapes.path_id(call), given))


def reject_item(call: Call) -> Response:
    """The study goes to the trash; or, if the doubt is within it, the instances in doubt.
    If an order is suggested, only the suggestion is dropped.
    """
    return shapes.reply(reviews.reject(call.archive, call.caller, shapes.path_id(call)))


def _made(items: list[Correction]) -> Response:
    return shapes.reply(Made(items=items), 201)


def _making(
    path: str, handler: Callable[[Call], Response], summary: str, shape: type[Shape]
) -> Route:
    made = {201: described("The corrections.", Made)}
    return Route(
        "POST",
        _ALL + path,
        handler,
        summary,
        "Corrections",
        made,
        [400, 404, 409],
        body=content(shape),
        role="admin",
    )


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


_ALL, _ITEM = f"{API}/corrections", API + "/qa/{id}"
_STATE = parameter("state", "Only those in this state.", enum=list(get_args(ReviewState)))

ROUTES = (
    lists.listing(_ALL, "List corrections", "Corrections", CORRECTIONS, [lists.STUDY]),
    _making("", correct, "Correct attributes", Edit),
    _making("/move", move, "Move a study", Move),
    _making("/merge", merge, "Merge patients", Merge),
    Route(
        "POST",
        _ALL + "/{id}/undo",
        undo,
        "Undo a correction",
        "Corrections",
        {200: described("Those undone.", Made)},
        [404, 409],
        role="admin",
    ),
    lists.listing(
        f"{API}/qa", "List QA items", "QA", REVIEWS, [_STATE, lists.STUDY, lists.PATIENT]
    ),
    lists.getting(_ITEM, "Get a QA item", "QA", REVIEWS),
    _resolving("accept", accept_item),
    _resolving("correct", correct_item, Resolution),
    _resolving("reject", reject_item),
)
