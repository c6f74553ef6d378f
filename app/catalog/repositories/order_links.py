"""Which studies have come for which orders. An order's own row names only the first."""

from collections import defaultdict
from collections.abc import Collection

from sqlalchemy import select

from app.catalog.database import Connection
from app.catalog.repositories.orders import ORDERS, Order
from app.catalog.tables import METADATA

_links = METADATA.tables["order_link"]


def add(connection: Connection, order_id: int, uid: str) -> None:
    if uid not in studies_of(connection, [order_id])[order_id]:
        connection.execute(_links.insert().values(order_id=order_id, study=uid))
        ORDERS.update(connection, {"linked_study": uid}, id=order_id, linked_study=None)


def remove(connection: Connection, order_id: int, uid: str) -> None:
    connection.execute(_links.delete().where(_links.c.order_id == order_id, _links.c.study == uid))
    following = next(iter(studies_of(connection, [order_id])[order_id]), None)
    ORDERS.update(connection, {"linked_study": following}, id=order_id, linked_study=uid)


def orders_of(connection: Connection, uid: str) -> list[Order]:
    ids = tuple(connection.scalars(select(_links.c.order_id).where(_links.c.study == uid)))
    return ORDERS.find(connection, id=ids) if ids else []


def studies_of(connection: Connection, order_ids: Collection[int]) -> dict[int, list[str]]:
    found: dict[int, list[str]] = defaultdict(list)
    listed = select(_links).where(_links.c.order_id.in_(order_ids)).order_by(_links.c.study)
    for order_id, uid in connection.execute(listed):
        found[order_id].append(uid)
    return found
