"""Keep which studies have come for which orders. An order's own row names only the first."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from sqlalchemy import bindparam, select

from app.catalog import prepared_statements
from app.catalog.batches import in_batches, is_among
from app.catalog.database import Connection
from app.catalog.repositories.orders import ORDERS, Order
from app.catalog.tables import METADATA

_links = METADATA.tables["order_link"]
_INSERT = _links.insert()
_NAME_FIRST_STUDY = ORDERS.table.update().where(
    ORDERS.table.c.id == bindparam("order_id"), ORDERS.table.c.linked_study.is_(None)
)


def add(connection: Connection, order_id: int, uid: str) -> None:
    """Link a study to an order. If it is the order's first, name it in the order's row too."""
    add_all(connection, [(order_id, uid)])


def add_all(connection: Connection, links: Sequence[tuple[int, str]]) -> None:
    """Add links as `add` does. Each is an order's ID and a study's UID."""
    existing = studies_of(connection, {order_id for order_id, _ in links})
    rows = [
        {"order_id": order_id, "study": uid}
        for order_id, uid in dict.fromkeys(links)
        if uid not in existing[order_id]
    ]
    if rows:
        prepared_statements.run(connection, _INSERT, *rows)
        first_studies = (
            {"order_id": row["order_id"], "linked_study": row["study"]} for row in rows
        )
        prepared_statements.run(connection, _NAME_FIRST_STUDY, *first_studies)


def linked_among(connection: Connection, uids: Collection[str]) -> set[str]:
    """Return those of the studies that are linked to an order."""
    statement = select(_links.c.study).where(is_among(connection, _links.c.study, uids))
    return set(connection.scalars(statement))


def remove(connection: Connection, order_id: int, uid: str) -> None:
    """Unlink a study from an order. If the order's row names it, name another or none instead."""
    connection.execute(_links.delete().where(_links.c.order_id == order_id, _links.c.study == uid))
    remaining_uids = _linked_studies(connection, order_id)
    next_uid = remaining_uids[0] if remaining_uids else None
    ORDERS.update(connection, {"linked_study": next_uid}, id=order_id, linked_study=uid)


def orders_of(connection: Connection, uid: str) -> list[Order]:
    """Return the orders that a study is linked to."""
    order_ids = tuple(connection.scalars(select(_links.c.order_id).where(_links.c.study == uid)))
    return ORDERS.find(connection, id=order_ids) if order_ids else []


def studies_of(connection: Connection, order_ids: Collection[int]) -> dict[int, list[str]]:
    """Return the sorted UIDs of each order's studies. Any other order's ID gives an empty list."""
    uids_by_order: dict[int, list[str]] = defaultdict(list)
    for batch in in_batches(order_ids):
        statement = select(_links).where(_links.c.order_id.in_(batch)).order_by(_links.c.study)
        for order_id, study_uid in connection.execute(statement):
            uids_by_order[order_id].append(study_uid)
    return uids_by_order


def _linked_studies(connection: Connection, order_id: int) -> list[str]:
    return studies_of(connection, [order_id])[order_id]
