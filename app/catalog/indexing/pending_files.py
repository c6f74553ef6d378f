"""Collect the file rows and header rows that a transaction adds, to insert them together."""

from typing import Any

from app.catalog import prepared_statements
from app.catalog.database import Connection
from app.catalog.records import FileHistory, IndexEntry, StoredFile, StoredInstance
from app.catalog.repositories.base import now
from app.catalog.tables import file, header

_INSERT_FILE = file.insert()
_INSERT_HEADER = header.insert()


class PendingFiles:
    """The rows of files from one sender that are still to be inserted."""

    def __init__(self, connection: Connection, sender: str) -> None:
        self._connection = connection
        self._sender = sender
        # Both are by instance ID and version, so a later file of a version replaces the earlier.
        self._file_rows: dict[tuple[int, int], dict[str, Any]] = {}
        self._header_rows: dict[tuple[int, int], dict[str, Any]] = {}

    def add(
        self,
        instance_id: int,
        version: int,
        entry: IndexEntry,
        stored: StoredFile,
        history: FileHistory,
    ) -> StoredInstance:
        """Add the rows of one version of an instance. Queries do not see them until `flush`."""
        self._header_rows[instance_id, version] = _header_row(instance_id, version, entry)
        self._file_rows[instance_id, version] = {
            "instance_id": instance_id,
            "version": version,
            "key": stored.key,
            "sha256": stored.sha256,
            "size": stored.size,
            "transfer_syntax": stored.syntax.uid,
            "data_start": stored.data_start,
            "has_meta": stored.has_meta,
            "origin": stored.origin,
            "damaged": stored.is_damaged,
            "received_at": now(),
            "sender": self._sender,
            **history,
        }
        return StoredInstance(instance_id, version, entry.target, entry.sop_class, stored)

    def flush(self) -> None:
        """Insert the rows that have been added."""
        if not self._file_rows:
            return
        prepared_statements.run(self._connection, _INSERT_FILE, *self._file_rows.values())
        prepared_statements.run(self._connection, _INSERT_HEADER, *self._header_rows.values())
        self._file_rows = {}
        self._header_rows = {}


def replace_header(connection: Connection, stored: StoredInstance, entry: IndexEntry) -> None:
    """Replace a version's header row at once, leaving its file row as it is."""
    connection.execute(
        header.delete().where(header.c.instance_id == stored.id, header.c.version == stored.version)
    )
    connection.execute(_INSERT_HEADER, _header_row(stored.id, stored.version, entry))


def _header_row(instance_id: int, version: int, entry: IndexEntry) -> dict[str, Any]:
    return {
        "instance_id": instance_id,
        "version": version,
        "layout": entry.layout,
        "packed_json": entry.packed_json,
    }
