"""/api/v1/trash."""

from starlette.responses import Response

from app.catalog.repositories.trash import TRASH, Trashed
from app.services.preservation import trash
from app.web.api import lists, shapes
from app.web.api.shapes import API, described
from app.web.context import Call
from app.web.routes import Route, answer


def restore(call: Call) -> Response:
    """Brings back every version, and the study's corrections. It is 409 if the UIDs have since
    been used for another patient.
    """
    return shapes.reply(trash.restore(call.archive, call.caller, shapes.path_id(call)))


def purge(call: Call) -> Response:
    """Removes the entry's files for good."""
    trash.purge(call.archive, call.caller, shapes.path_id(call))
    return Response(status_code=204)


_ALL, _ONE = f"{API}/trash", API + "/trash/{id}"

ROUTES = (
    lists.listing(_ALL, "List the trash", "Trash", TRASH, [lists.STUDY, lists.PATIENT]),
    lists.getting(_ONE, "Get a trash entry", "Trash", TRASH),
    Route(
        "POST",
        f"{_ONE}/restore",
        restore,
        "Restore from the trash",
        "Trash",
        {200: described("What is back.", Trashed)},
        [404, 409],
        role="admin",
    ),
    Route(
        "DELETE",
        _ONE,
        purge,
        "Purge from the trash",
        "Trash",
        {204: answer("It is gone.")},
        [404, 409],
        role="admin",
    ),
)
