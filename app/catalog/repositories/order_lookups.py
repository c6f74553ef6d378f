"""Look up the orders that bear on many new ones, with a few statements for them all."""

from collections.abc import Collection, Iterator, Set
from typing import NamedTuple

from sqlalchemy import select

from app.catalog.batches import in_batches, is_among
from app.catalog.database import Connection
from app.catalog.repositories.orders import OPEN_STATES, ORDERS, Order

_orders = ORDERS.table.c


class Booking(NamedTuple):
    """The columns that two orders for the same exam have in common."""

    patient_id: str
    accession_number: str
    date: str


def open_orders_with(connection: Connection, bookings: Set[Booking]) -> Iterator[Order]:
    """Yield the open orders that have one of these bookings."""
    columns = select(
        _orders.id, _orders.state, _orders.patient_id, _orders.accession_number, _orders.date
    )
    patient_ids = {booking.patient_id for booking in bookings}
    rows = connection.execute(columns.where(is_among(connection, _orders.patient_id, patient_ids)))
    order_ids = [row.id for row in rows.all() if row[2:] in bookings and row.state in OPEN_STATES]
    for batch in in_batches(order_ids):
        yield from ORDERS.find(connection, id=tuple(batch))


def owners_of_study_uids(
    connection: Connection, uids: Collection[str]
) -> Iterator[tuple[int, str, str]]:
    """Yield the ID, the study UID and the Patient ID of each order that has one of these UIDs."""
    columns = select(_orders.id, _orders.study, _orders.patient_id)
    yield from connection.execute(columns.where(is_among(connection, _orders.study, uids))).all()
