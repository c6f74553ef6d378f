"""/api/v1/changes: a feed of what has happened to the holdings."""

from app.catalog.repositories.changes import CHANGES, Change
from app.services import listings
from app.services.archive import Archive
from app.services.callers import Caller
from app.web.api.dependencies import Context, CurrentArchive, Reader
from app.web.api.models import ApiModel
from app.web.api.paging import Paging
from app.web.api.route import management_router

router = management_router("/changes", "Operations")


class ChangeFeed(ApiModel):
    items: list[Change]
    next: str
    """The cursor to ask with next, now or later."""
    done: bool
    """There are no more just now."""


@router.get(
    "", operation_id="followChanges", summary="Follow changes", response_description="A page."
)
def follow_changes(
    context: Context, archive: CurrentArchive, caller: Reader, paging: Paging
) -> ChangeFeed:
    """What has happened to the holdings, the oldest first. IDs rise in the order of the commits,
    so asking again with `next` never skips a change, and never repeats one.
    """
    after = paging.cursor or 0
    changes = listings.list_records(
        archive, caller, CHANGES, after=after, limit=paging.rows_to_fetch
    )
    if after and not changes and after > _newest_id(archive, caller):
        context.warn("This cursor is past the last change that the catalog has")
    items = changes[: paging.limit]
    last_id = items[-1].id if items else after
    return ChangeFeed(items=items, next=str(last_id), done=len(changes) <= paging.limit)


def _newest_id(archive: Archive, caller: Caller) -> int:
    newest = listings.list_records(archive, caller, CHANGES, limit=1, newest_first=True)
    return newest[0].id if newest else 0
