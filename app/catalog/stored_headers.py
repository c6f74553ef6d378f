"""Read the headers that the catalog has parsed from files, as received and without corrections."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import orjson
from sqlalchemy import and_, select

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import Entry, StoredInstance
from app.catalog.tables import header, instance, series
from app.dicom.json_model import Attributes


class ServedHeader(NamedTuple):
    """The header of the version of an instance that is served."""

    instance_id: int
    version: int
    attributes: Attributes


def members(connection: Connection, study_id: int) -> Iterator[ServedHeader]:
    """Yield the header of each of a study's instances, in the order of arrival.

    Hidden instances come last.
    """
    is_served = and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version)
    statement = (
        select(instance.c.id, instance.c.version, header.c.packed_json)
        .select_from(series.join(instance).join(header, is_served))
        .where(series.c.study_id == study_id)
        .order_by(instance.c.hidden, instance.c.id)
    )
    for instance_id, version, packed_json in connection.execute(statement):
        yield ServedHeader(instance_id, version, orjson.loads(index_values.unpack(packed_json)))


def served_headers(connection: Connection, study_id: int) -> Iterator[tuple[int, Attributes]]:
    """Yield the version and the header of each of a study's instances, as `members` orders them."""
    return ((served.version, served.attributes) for served in members(connection, study_id))


def entry_of(connection: Connection, stored: StoredInstance) -> Entry:
    """Return a version's index entry from the catalog, as if its file had been read again."""
    statement = select(header.c.layout, header.c.packed_json).where(
        header.c.instance_id == stored.id, header.c.version == stored.version
    )
    layout, packed_json = connection.execute(statement).one()
    attributes = orjson.loads(index_values.unpack(packed_json))
    entry = index_values.from_header(attributes, stored.file.syntax)
    return replace(
        entry, target=stored.target, packed_json=bytes(packed_json), layout=bytes(layout)
    )


def parses_otherwise(connection: Connection, stored: StoredInstance, entry: Entry) -> bool:
    """Tell whether a file, read again as `entry`, gives another header than the catalog has.

    That happens when the fallback character set has been changed, for example.
    """
    catalogued_json = entry_of(connection, stored).packed_json
    return index_values.unpack(catalogued_json) != index_values.unpack(entry.packed_json)
