"""Give an administrator the files that a QA item is about, which no other route may show."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.catalog.repositories.reviews import REVIEWS, ReviewKind, ReviewState
from app.config import MIB
from app.errors import NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import quarantine
from app.services.patients import faulty_images
from app.services.patients.faulty_images import FaultyImage
from app.services.qa import images_in_doubt
from app.storage.disk_errors import translate_disk_errors


@dataclass(frozen=True)
class ReviewFile:
    """A stored file that a QA item is about."""

    uid: str
    """The SOP Instance UID."""
    key: str
    size: int


def list_files(archive: Archive, caller: Caller, review_id: int) -> list[ReviewFile]:
    """Return the files of an open QA item, and record in the audit trail that they are sent."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.snapshot() as connection:
        review = REVIEWS.first(connection, id=review_id, state=ReviewState.OPEN)
        if review is None:
            raise NotFound(f"There is no open QA item {review_id}")
        if review.kind == ReviewKind.CONFLICT:
            rows = quarantine.files_of(connection, review)
            files = [ReviewFile(row["uid"], row["key"], row["size"]) for row in rows]
        else:
            files = [
                ReviewFile(instance.uid, instance.file.key, instance.file.size)
                for instance in images_in_doubt.list_instances(connection, review)
            ]
    detail = f"QA item {review_id}"
    archive.audit_trail.record(
        caller, audit.SENT, review.study, detail, patient_id=review.patient_id
    )
    return files


def list_faulty_images(archive: Archive, caller: Caller, review_id: int) -> list[FaultyImage]:
    """Return the images that a QA item of the kind `pixels` is about. Any other kind has none."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.snapshot() as connection:
        review = REVIEWS.first(connection, id=review_id)
        if review is None:
            raise NotFound(f"There is no QA item {review_id}")
        return faulty_images.list_images(connection, review)


def read_file(archive: Archive, review_file: ReviewFile) -> Iterator[bytes]:
    """Yield a file's bytes as they were received, with no correction applied."""
    with translate_disk_errors(), archive.files.open(review_file.key, review_file.size) as file:
        while chunk := file.read(MIB):
            yield chunk
