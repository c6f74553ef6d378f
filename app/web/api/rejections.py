"""/api/v1/rejections."""

from typing import get_args

from pydantic import Field
from starlette.responses import Response

from app.catalog.records import Target
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.dicom.rejection_notes import Reason
from app.services.qa import rejections
from app.web.api import lists, shapes
from app.web.api.shapes import API, Shape, content, described
from app.web.context import Call
from app.web.routes import Route, parameter


class Rejecting(Shape):
    study: str
    series: str | None = None
    """Rejects only this series of it."""
    instance: str | None = None
    """Rejects only this instance."""
    reason: Reason
    comment: str = Field("", max_length=1000)
    """It goes into the note."""


def reject(call: Call) -> Response:
    """Stores a rejection note, which hides the instances and which the routes pass on."""
    asked = shapes.read(call, Rejecting)
    target = Target(asked.study, asked.series, asked.instance)
    made = rejections.reject(call.archive, call.caller, target, asked.reason, asked.comment)
    return shapes.reply(made, 201, f"{call.root_url}{_ALL}/{made.id}")


def reverse(call: Call) -> Response:
    """Shows the instances again, unless another rejection names them. The note stays hidden."""
    return shapes.reply(rejections.reverse(call.archive, call.caller, shapes.path_id(call)))


_ALL, _ONE = f"{API}/rejections", API + "/rejections/{id}"
_FILTERS = (
    parameter("state", "Only those in this state.", enum=list(get_args(RejectionState))),
    parameter("reason", "Only those for this reason.", enum=list(get_args(Reason))),
    lists.STUDY,
)

ROUTES = (
    lists.listing(_ALL, "List rejections", "Rejections", REJECTIONS, _FILTERS),
    Route(
        "POST",
        _ALL,
        reject,
        "Reject instances",
        "Rejections",
        {201: described("The rejection.", Rejection)},
        [400, 404, 409],
        body=content(Rejecting),
        role="admin",
    ),
    lists.getting(_ONE, "Get a rejection", "Rejections", REJECTIONS),
    Route(
        "POST",
        f"{_ONE}/undo",
        reverse,
        "Undo a rejection",
        "Rejections",
        {200: described("The rejection.", Rejection)},
        [404, 409],
        role="admin",
    ),
)
