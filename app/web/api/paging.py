"""Cursor paging: the `limit` and `cursor` parameters, and the page that answers them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Self, TypeVar

from fastapi import Depends, Query
from pydantic import BeforeValidator, WithJsonSchema

from app.catalog.repositories.base import Record, Repository
from app.errors import NotFound
from app.services import listings
from app.services.archive import Archive
from app.services.callers import Caller
from app.web.api.models import ApiModel
from app.web.api.parameters import given
from app.web.context import parse_integer

R = TypeVar("R", bound=Record)

DEFAULT_LIMIT = 100
MAX_LIMIT = 1000
MAX_CURSOR = 2**63 - 1

_CURSOR = "The `next` of the page before."


def _parse_limit(value: str | int) -> int:
    return parse_integer("limit", str(value), 1, MAX_LIMIT) or DEFAULT_LIMIT


def _parse_cursor(text: str) -> int | None:
    return parse_integer("cursor", text, 0, MAX_CURSOR)


Limit = Annotated[
    int,
    Query(description="The most items on a page.", ge=1, le=MAX_LIMIT),
    BeforeValidator(_parse_limit),
]
TextCursor = Annotated[str | None, Query(description=_CURSOR)]
_IdCursor = Annotated[
    int | None,
    Query(description=_CURSOR),
    BeforeValidator(_parse_cursor),
    WithJsonSchema({"type": "string"}),  # to a client, every cursor is opaque
]


@dataclass(frozen=True)
class PageRequest:
    limit: int
    cursor: int | None
    """The ID of the last item on the page before."""

    @property
    def rows_to_fetch(self) -> int:
        """One more than a page, which tells whether there is a next one."""
        return self.limit + 1


async def get_page_request(limit: Limit = DEFAULT_LIMIT, cursor: _IdCursor = None) -> PageRequest:
    return PageRequest(limit, cursor)


Paging = Annotated[PageRequest, Depends(get_page_request)]


class Page(ApiModel):
    """Each list has a subclass that gives the type of `items`, and so has a name in OpenAPI."""

    items: Sequence[Any]
    next: str | None
    """The cursor of the next page; null on the last."""

    @classmethod
    def of(cls, rows: Sequence[Any], paging: PageRequest) -> Self:
        """Make a page of up to `rows_to_fetch` rows, each of which has an `id`."""
        items = rows[: paging.limit]
        has_more = len(rows) > paging.limit
        return cls(items=items, next=str(items[-1].id) if has_more else None)


def list_records(
    archive: Archive,
    caller: Caller,
    repository: Repository[R],
    paging: PageRequest,
    since: datetime | None,
    **filters: str | None,
) -> list[R]:
    """Fetch the rows for a page of records, the newest first. A filter is named for a field."""
    return listings.list_records(
        archive,
        caller,
        repository,
        limit=paging.rows_to_fetch,
        after=paging.cursor,
        since=since,
        newest_first=True,
        **given(**filters),
    )


def get_record(archive: Archive, caller: Caller, repository: Repository[R], record_id: int) -> R:
    matches = listings.list_records(archive, caller, repository, id=record_id)
    if not matches:
        raise NotFound(f"There is nothing with the ID {record_id}")
    return matches[0]
