"""Routes that page through one of the archive's lists, such as the audit trail."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from starlette.responses import Response

from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import Record, Register
from app.catalog.repositories.changes import CHANGES, Change
from app.errors import BadRequest, NotFound
from app.services import listings
from app.web.api import shapes
from app.web.api.shapes import API, PAGING, Page, Shape, described
from app.web.context import Call
from app.web.routes import Route, Spec, parameter

R = TypeVar("R", bound=Record)

STUDY = parameter("study", "Only those about this study.")
PATIENT = parameter("patient_id", "Only those about this Patient ID.")
_SINCE = parameter("since", "Only those from this time on.", format="date-time")


def listing(
    path: str, summary: str, tag: str, register: Register[R], filters: Sequence[Spec] = ()
) -> Route:
    """For administrators. Each filter is named after a field."""
    shape: Any = Page[register.record]  # type: ignore[name-defined]

    def page(call: Call) -> Response:
        """The newest first."""
        size, equal = shapes.page_size(call), shapes.filters(call, filters)
        where = {"after": shapes.cursor(call), "since": _since(call), "newest_first": True}
        found = listings.listed(
            call.archive, call.caller, register, limit=size + 1, **where, **equal
        )
        following = shapes.following(found, size)
        return shapes.reply(Page(items=found[:size], next=following))

    parameters = (*filters, _SINCE, *PAGING)
    return Route(
        "GET",
        path,
        page,
        summary,
        tag,
        {200: described("A page.", shape)},
        [400],
        parameters,
        role="admin",
    )


def getting(path: str, summary: str, tag: str, register: Register[R]) -> Route:
    def one(call: Call) -> Response:
        """As it is in the list."""
        found = listings.listed(call.archive, call.caller, register, id=shapes.path_id(call))
        if not found:
            raise NotFound(f"There is nothing with the ID {call.path['id']}")
        return shapes.reply(found[0])

    return Route(
        "GET",
        path,
        one,
        summary,
        tag,
        {200: described("It.", register.record)},
        [404],
        role="admin",
    )


def _since(call: Call) -> datetime | None:
    try:
        written = (call.text("since") or "").replace(" ", "+")
        moment = datetime.fromisoformat(written) if written else None
        return moment and moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError) as error:
        raise BadRequest(
            "since is not valid: expected a time such as 2030-01-31T12:00:00Z"
        ) from error


class Feed(Shape):
    items: list[Change]
    next: str
    """The cursor to ask with next, now or later."""
    done: bool
    """There are no more just now."""


def changes(call: Call) -> Response:
    """What has happened to the holdings, the oldest first. IDs rise in the order of the commits,
    so asking again with `next` never skips a change, and never repeats one.
    """
    size, after = shapes.page_size(call), shapes.cursor(call) or 0
    found = listings.listed(call.archive, call.caller, CHANGES, after=after, limit=size + 1)
    items = found[:size]
    if after and not items:
        newest = listings.listed(call.archive, call.caller, CHANGES, limit=1, newest_first=True)
        if after > max((each.id for each in newest), default=0):
            call.warn("This cursor is past the last change that the catalog has")
    return shapes.reply(
        Feed(items=items, next=str(items[-1].id if items else after), done=len(found) <= size)
    )


_OF_EVENTS = (
    parameter("code", "Only those with this DICOM event ID.", examples=["110104"]),
    parameter("name", "Only those of this name.", examples=["retrieve"]),
    parameter("user", "Only those of this token, user or AE title."),
    STUDY,
    PATIENT,
)

ROUTES = (
    listing(f"{API}/audit", "List audit events", "Audit", EVENTS, _OF_EVENTS),
    Route(
        "GET",
        f"{API}/changes",
        changes,
        "Follow changes",
        "Operations",
        {200: described("A page.", Feed)},
        [400],
        PAGING,
        role="reader",
    ),
)
