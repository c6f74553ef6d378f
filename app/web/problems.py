"""The HTTP status for each error, and the RFC 9457 problem that explains it."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

import orjson
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from app import errors

log = logging.getLogger(__name__)

PROBLEM_JSON = "application/problem+json"
RETRY_AFTER_SECONDS = "5"

STATUSES: dict[type[Exception], int] = {
    errors.BadRequest: 400,
    errors.NotDicom: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.NotAcceptable: 406,
    errors.Refused: 409,
    errors.InUse: 409,
    errors.LimitExceeded: 413,
    errors.UnsupportedMedia: 415,
    errors.RangeNotSatisfiable: 416,
    errors.PeerFailed: 502,
    errors.Unavailable: 503,
    errors.OutOfSpace: 507,
}


def status_of(error: Exception) -> int:
    """Look up the status of the error's class, or of its nearest base class that has one."""
    for error_type in type(error).__mro__:
        if error_type in STATUSES:
            return STATUSES[error_type]
    return 500


def problem_response(error: errors.FilmroomError, offers_basic: bool = True) -> Response:
    """Make the response for one of the archive's errors, and log it if the fault is ours."""
    status = status_of(error)
    headers = {}
    if isinstance(error, errors.RangeNotSatisfiable):
        headers["Content-Range"] = f"bytes */{error.size}"
    if status == 503:
        headers["Retry-After"] = RETRY_AFTER_SECONDS
    if status >= 500:
        log.error("%s", error)
    response = problem(status, str(error), headers)
    if status == 401:
        response.headers.append("WWW-Authenticate", 'Bearer realm="Filmroom"')
        if offers_basic:
            response.headers.append("WWW-Authenticate", 'Basic realm="Filmroom"')
    return response


async def handle_exception(request: Request, error: Exception) -> Response:
    """Answer any exception with a problem. The router raises HTTPException for 404 and 405."""
    if isinstance(error, errors.FilmroomError):
        # A browser would put up its own password box over a page that has one.
        is_page = "x-requested-with" in request.headers or "filmroom" in request.cookies
        return problem_response(error, offers_basic=not is_page)
    if isinstance(error, HTTPException):
        detail = f"No route answers {request.method} at this path; /docs lists them all"
        return problem(error.status_code, detail, error.headers)
    return problem(500, "The archive failed unexpectedly; its log has the cause")


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """Make the response with a status, and with a problem that gives its cause."""
    title = HTTPStatus(status).phrase
    detail = detail.encode(errors="replace").decode()  # JSON cannot hold a lone surrogate
    body = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    return Response(
        orjson.dumps(body, option=orjson.OPT_APPEND_NEWLINE), status, headers, PROBLEM_JSON
    )
