"""Decide what becomes of an instance whose SOP Instance UID the archive already holds."""

from app.catalog import locator
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Entry, StoredInstance
from app.dicom.layout import Layout
from app.errors import Unreadable


def check_successor(ledger: Ledger, entry: Entry, served: StoredInstance) -> None:
    """A file that is cut off just before its pixels is still whole DICOM."""
    ledger.flush()
    if (
        Layout.load(entry.layout).pixels is None
        and locator.layout(ledger.connection, served).pixels
    ):
        raise Unreadable("It has no pixel data, and would replace a version that has")
