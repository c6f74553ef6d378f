"""Delete a study, a series or an instance. PS3.18 has no such transaction, but most archives do."""

from starlette.responses import Response

from app.services.preservation import trash
from app.web.context import RequestContext
from app.web.dicomweb import paths
from app.web.routes import Route, describe_response


def move_to_trash(context: RequestContext) -> Response:
    """Moves it to `/api/v1/trash`, from where it can be restored until it is purged."""
    trash.delete(context.archive, context.caller, context.target)
    return Response(status_code=204)


ROUTES = tuple(
    Route(
        "DELETE",
        path,
        move_to_trash,
        summary=f"Delete {what}",
        tag="Trash",
        responses={204: describe_response("It is in the trash.")},
        errors=[404],
        role="admin",
        is_by_study=True,
    )
    for path, what in paths.RESOURCES.items()
)
