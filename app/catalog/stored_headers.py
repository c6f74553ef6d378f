"""Read the headers that the catalog has parsed from files, as received and without corrections."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import orjson
from sqlalchemy import bindparam, select

from app.catalog import index_values, prepared_statements
from app.catalog.database import Connection
from app.catalog.records import IndexEntry, StoredInstance
from app.catalog.tables import header, instance, series
from app.dicom.json_model import Attributes

_INSTANCES_IN_STUDY = (
    select(instance.c.id, instance.c.version, instance.c.parents_digest)
    .join_from(series, instance)
    .where(series.c.study_id == bindparam("study_id"))
    .order_by(instance.c.hidden, instance.c.id)
)
_WITH_SERIES_UIDS = _INSTANCES_IN_STUDY.add_columns(series.c.uid)
_HEADER = select(header.c.packed_json).where(
    header.c.instance_id == bindparam("id"), header.c.version == bindparam("version")
)


class ServedVersion(NamedTuple):
    """The version of an instance that is served."""

    id: int
    version: int
    parents_digest: int | None


class ServedEntry(NamedTuple):
    """What the served version of an instance says of its study and its series."""

    instance_id: int
    version: int
    entry: IndexEntry
    """Good only for the study and the series. Instances that say the same share the one object."""


def entries_in_study(connection: Connection, study_id: int) -> Iterator[ServedEntry]:
    """Yield an entry for each of a study's instances, in the order of arrival, hidden ones last.

    Of the instances that have the same digest, only the first one's header is read.
    """
    entries_by_digest: dict[int | None, IndexEntry] = {}
    instances = prepared_statements.run(connection, _INSTANCES_IN_STUDY, {"study_id": study_id})
    for instance_id, version, digest in instances:
        if digest is None or digest not in entries_by_digest:
            attributes = header_of(connection, instance_id, version)
            if attributes is None:
                continue
            entries_by_digest[digest] = index_values.entry_from_header(attributes)
        yield ServedEntry(instance_id, version, entries_by_digest[digest])


def versions_by_series(connection: Connection, study_id: int) -> dict[str, list[ServedVersion]]:
    """Return a study's instances by the UID of their series, in the order of `entries_in_study`."""
    versions: dict[str, list[ServedVersion]] = defaultdict(list)
    rows = prepared_statements.run(connection, _WITH_SERIES_UIDS, {"study_id": study_id})
    for instance_id, version, digest, series_uid in rows:
        versions[series_uid].append(ServedVersion(instance_id, version, digest))
    return versions


def served_headers(connection: Connection, study_id: int) -> Iterator[tuple[int, Attributes]]:
    """Yield the version and the header of each instance, in the order of `entries_in_study`."""
    instances = prepared_statements.run(connection, _INSTANCES_IN_STUDY, {"study_id": study_id})
    for instance_id, version, _ in instances:
        if attributes := header_of(connection, instance_id, version):
            yield version, attributes


def header_of(connection: Connection, instance_id: int, version: int) -> Attributes | None:
    """Return the header of a version of an instance, or None if the catalog does not have it."""
    rows = prepared_statements.run(connection, _HEADER, {"id": instance_id, "version": version})
    return orjson.loads(index_values.unpack_header(rows[0][0])) if rows else None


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
