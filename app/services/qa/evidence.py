"""Give an administrator the files that a QA item is about, which no other route may show."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.catalog.repositories.reviews import REVIEWS
from app.config import MIB
from app.errors import NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import quarantine
from app.services.qa import reviews
from app.storage.spool import disk_errors


@dataclass(frozen=True)
class Exhibit:
    uid: str
    key: str
    size: int


def of_item(archive: Archive, caller: Caller, review_id: int) -> list[Exhibit]:
    caller.require(Right.ADMINISTER)
    with archive.catalog.snapshot() as connection:
        item = REVIEWS.first(connection, id=review_id, state="open")
        if item is None:
            raise NotFound(f"There is no open QA item {review_id}")
        if item.kind == "conflict":
            rows = quarantine.files_of(connection, item)
            found = [Exhibit(row["uid"], row["key"], row["size"]) for row in rows]
        else:
            listed = reviews.in_doubt(connection, item)
            found = [Exhibit(each.uid, each.file.key, each.file.size) for each in listed]
    detail = f"QA item {review_id}"
    archive.trail.record(caller, audit.SENT, item.study, detail, patient_id=item.patient_id)
    return found


def read(archive: Archive, exhibit: Exhibit) -> Iterator[bytes]:
    """As it was received."""
    with disk_errors(), archive.files.open(exhibit.key, exhibit.size) as file:
        while chunk := file.read(MIB):
            yield chunk
