"""Delete a study, a series or an instance. PS3.18 has no such transaction, but most archives do."""

from starlette.responses import Response

from app.services.preservation import trash
from app.web.context import Call
from app.web.dicomweb import paths
from app.web.routes import Route, answer


def delete(call: Call) -> Response:
    """Moves it to `/api/v1/trash`, from where it can be restored until it is purged."""
    trash.delete(call.archive, call.caller, call.target)
    return Response(status_code=204)


ROUTES = tuple(
    Route(
        "DELETE",
        path,
        delete,
        f"Delete {what}",
        "Trash",
        {204: answer("It is in the trash.")},
        [404],
        role="admin",
        is_by_study=True,
    )
    for path, what in paths.NAMES.items()
)
