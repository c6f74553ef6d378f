"""/api/v1/corrections."""

from collections.abc import Callable

from pydantic import Field
from starlette.responses import Response

from app.catalog.repositories.corrections import CORRECTIONS, Correction
from app.errors import BadRequest
from app.services.exchange import sending
from app.services.patients import corrections
from app.web.api import jobs, lists, shapes
from app.web.api.qa import Resolution, accept_item, correct_item, reject_item
from app.web.api.shapes import API, Patient, Shape, Values, content, described
from app.web.context import Call
from app.web.routes import Route

__all__ = ["Patient", "Resolution", "Values", "accept_item", "correct_item", "reject_item"]


class Reasoned(Shape):
    reason: str = Field("", max_length=1000)


class Edit(Reasoned):
    study: str | None = None
    """The study to correct; or give `patient` or `series`."""
    patient: Patient | None = None
    """Corrects each of this patient's studies and orders, and those that come later."""
    attributes: Values
    """By keyword, as DICOM writes them. Null empties one."""
    series: str | None = None


class Move(Reasoned):
    study: str
    to: Patient


class SeriesMove(Reasoned):
    series: str
    to: str
    """The UID of the study that it belongs in."""


class Split(Reasoned):
    study: str
    series: list[str] = Field(min_length=1, max_length=1000)
    """Those that are to be a new study."""
    to: Patient | None = None
    """Whose the new study is, if it is someone else's."""
    attributes: Values = Field(default_factory=dict)
    """Values for the new study, which otherwise has the old one's."""


class Merge(Reasoned):
    patient: Patient
    into: Patient


class Made(Shape):
    items: list[Correction]
    """One for each study, or for each series that has moved."""


class Queued(Shape):
    items: list[jobs.Job]


def correct(call: Call) -> Response:
    """Changes attributes of a patient, a study or a series. The stored files stay as they are."""
    edit, who = shapes.read(call, Edit), (call.archive, call.caller)
    what = edit.attributes, edit.reason
    if sum(map(bool, (edit.patient, edit.study, edit.series))) != 1:
        raise BadRequest("Give either study or patient or series")
    if edit.patient:
        return _made(corrections.correct_patient(*who, edit.patient.pair, *what))
    if edit.series:
        return _made(corrections.correct_series(*who, edit.series, *what))
    return _made(corrections.correct_study(*who, edit.study or "", *what))


def move(call: Call) -> Response:
    """The study takes all that is known of another patient, and loses all that was of its own."""
    asked = shapes.read(call, Move)
    return _made(
        corrections.move(call.archive, call.caller, asked.study, asked.to.pair, asked.reason)
    )


def move_series(call: Call) -> Response:
    """The series takes the values of the other study and its patient. Its own UIDs stay."""
    asked, who = shapes.read(call, SeriesMove), (call.archive, call.caller)
    return _made(corrections.move_series(*who, asked.series, asked.to, asked.reason))


def split(call: Call) -> Response:
    """Makes a new study of some series. Its UID is the `study` of each item in the answer."""
    asked, who = shapes.read(call, Split), (call.archive, call.caller)
    to = asked.to.pair if asked.to else None
    return _made(
        corrections.split(*who, asked.study, asked.series, to, asked.attributes, asked.reason)
    )


def merge(call: Call) -> Response:
    """Gives a patient's studies and orders to another, and retires the ID. What comes under it
    later follows, if its name, birth date and sex are the retired patient's.
    """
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


def resend(call: Call) -> Response:
    """Sends the studies of the correction, and of those made with it, to the `peers` they list."""
    queued = sending.send_again(call.archive, call.caller, shapes.path_id(call))
    return shapes.reply(Queued(items=[jobs.shown(each) for each in queued]), 202)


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


_ALL = f"{API}/corrections"

ROUTES = (
    lists.listing(_ALL, "List corrections", "Corrections", CORRECTIONS, [lists.STUDY]),
    _making("", correct, "Correct attributes", Edit),
    _making("/move", move, "Move a study", Move),
    _making("/move-series", move_series, "Move a series", SeriesMove),
    _making("/split", split, "Split a study", Split),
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
    Route(
        "POST",
        _ALL + "/{id}/resend",
        resend,
        "Resend a correction",
        "Corrections",
        {202: described("A job for each study and peer.", Queued)},
        [404],
        role="admin",
    ),
)
