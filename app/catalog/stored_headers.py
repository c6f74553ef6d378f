"""Read the headers that the catalog has parsed from files, as received and without corrections."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import orjson
from sqlalchemy import and_, select

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import IndexEntry, StoredInstance
from app.catalog.tables import header, instance, series
from app.dicom.json_model import Attributes


class ServedHeader(NamedTuple):
    """The header of the version of an instance that is served."""

    instance_id: int
    version: int
    attributes: Attributes


def headers_in_study(connection: Connection, study_id: int) -> Iterator[ServedHeader]:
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
        yield ServedHeader(
            instance_id, version, orjson.loads(index_values.unpack_header(packed_json))
        )


def served_headers(connection: Connection, study_id: int) -> Iterator[tuple[int, Attributes]]:
    """Yield the version and the header of each instance, in the order of `headers_in_study`."""
    return (
        (served.version, served.attributes) for served in headers_in_study(connection, study_id)
    )


def index_entry_of(connection: Connection, stored: StoredInstance) -> IndexEntry:
    """Return a version's index entry from the catalog, as if its file had been read again."""
    statement = select(header.c.layout, header.c.packed_json).where(
        header.c.instance_id == stored.id, header.c.version == stored.version
    )
    layout, packed_json = connection.execute(statement).one()
    attributes = orjson.loads(index_values.unpack_header(packed_json))
    entry = index_values.entry_from_header(attributes, stored.file.syntax)
    return replace(
        entry, target=stored.target, packed_json=bytes(packed_json), layout=bytes(layout)
    )


def header_differs(connection: Connection, stored: StoredInstance, entry: IndexEntry) -> bool:
    """Tell whether a file, read again as `entry`, gives another header than the catalog has.

    That happens when the fallback character set has been changed, for example.
    """
    catalogued_json = index_values.unpack_header(index_entry_of(connection, stored).packed_json)
    return catalogued_json != index_values.unpack_header(entry.packed_json)
