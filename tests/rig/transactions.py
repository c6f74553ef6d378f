"""What each write transaction on an SQLite catalog does, counted and not timed."""

from contextlib import contextmanager
from dataclasses import dataclass

import pytest


@dataclass
class Work:
    queries: int = 0
    rows_written: int = 0


@contextmanager
def largest(archive):
    """The most queries, and the most rows written, in any one transaction meanwhile."""
    most, write = Work(), archive.catalog.write

    def counting(work):
        def counted(connection):
            driver, statements = connection.connection.driver_connection, []
            before = driver.total_changes
            driver.set_trace_callback(statements.append)
            try:
                return work(connection)
            finally:
                driver.set_trace_callback(None)
                queries = sum(statement.startswith("SELECT") for statement in statements)
                most.queries = max(most.queries, queries)
                most.rows_written = max(most.rows_written, driver.total_changes - before)

        return write(counted)

    archive.audit_trail.flush()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive.catalog, "write", counting)
        yield most


@contextmanager
def watching(archive, owner, name):
    """For each call of a function meanwhile, whether a write transaction was open."""
    seen, depth = [], []
    write, function = archive.catalog.write, getattr(owner, name)

    def writing(work):
        depth.append(work)
        try:
            return write(work)
        finally:
            depth.pop()

    def watched(*arguments):
        seen.append(bool(depth))
        return function(*arguments)

    archive.audit_trail.flush()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive.catalog, "write", writing)
        patch.setattr(owner, name, watched)
        yield seen
