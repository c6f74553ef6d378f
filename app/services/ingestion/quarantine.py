"""Quarantine an instance that is refused because it contradicts the archive, under a QA item.

The file is kept because its sender may delete it despite the refusal. It lies in the trash's
table, unlisted until the item is resolved, and so is verified, copied, backed up and recovered as
the trash is.
"""

import secrets
from typing import Any

from app.catalog import index_values, locator
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import IndexEntry, StoredFile, Target
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.catalog.repositories.trash import TRASH
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes
from app.errors import Conflict
from app.services.callers import Caller


def keep(
    indexer: Indexer, caller: Caller, entry: IndexEntry, file: StoredFile, refusal: Conflict
) -> Review | None:
    """Quarantine a refused file, and return its QA item.

    Returns None if the same bytes have been kept before, as when a sender tries again.
    """
    connection = indexer.connection
    target = entry.target
    if _is_already_kept(connection, target, file):
        return None
    review = _find_or_open_review(indexer, entry, refusal)
    TRASH.add(
        connection,
        review=review.id,
        user=caller.name,
        study=target.study,
        series=target.series,
        instance=target.instance,
        life=REVIEWS.column(connection, "life", id=review.id),
        patient_id=review.patient_id,
        patient_name=review.arrived["PatientName"].replace("\0", ""),
        instance_count=1,
        files=[_file_row(target.instance, file, caller)],
    )
    indexer.record_change("kept-aside", target)
    return review


def files_of(connection: Connection, review: Review) -> list[dict[str, Any]]:
    """Return the rows of a QA item's quarantined files, in the order in which they came."""
    entries = TRASH.columns(connection, "files", study=review.study or None, review=review.id)
    return [row for rows in entries for row in rows]


def release(connection: Connection, caller: Caller, review: Review) -> None:
    """End the quarantine of a QA item's files, leaving them in the trash as one entry."""
    rows = files_of(connection, review)
    study_uid = review.study or None
    first, *others = TRASH.find(connection, study=study_uid, review=review.id)
    merged = {
        "files": rows,
        "instance_count": len({row["uid"] for row in rows}),
        "review": None,
        "user": caller.name,
        "at": now(),
    }
    if others:
        merged |= {"series": None, "instance": None}
    TRASH.update(connection, merged, id=first.id)
    TRASH.remove(connection, study=study_uid, review=review.id)


def _is_already_kept(connection: Connection, target: Target, file: StoredFile) -> bool:
    """Tell whether the trash's table has these bytes, alone or in an entry of many instances."""
    for instance_uid in (target.instance, None):
        for rows in TRASH.columns(connection, "files", study=target.study, instance=instance_uid):
            if any(row["sha256"] == file.sha256 for row in rows):
                return True
    return False


def _find_or_open_review(indexer: Indexer, entry: IndexEntry, refusal: Conflict) -> Review:
    """Return the QA item for a refused instance. One person's refusals in a study share an item."""
    connection = indexer.connection
    stored_study = indexer.parent(Level.STUDY, _conflicting_study_uid(indexer, entry))
    stored_attributes = stored_study.shown if stored_study else {}
    sent_patient_id = Patient.of(entry.study).id
    identifying_columns: dict[str, Any] = {
        "kind": ReviewKind.CONFLICT,
        "state": ReviewState.OPEN,
        "study": entry.target.study or "",
        "patient_id": sent_patient_id,
        "known_study": stored_study.study_uid if stored_study else "",
    }
    for review in REVIEWS.find(connection, **identifying_columns):
        if not demographic_conflicts(entry.study, [index_values.as_attributes(review.arrived)]):
            return review

    differing_keywords = demographic_conflicts(entry.study, [stored_attributes])
    if sent_patient_id != Patient.of(stored_attributes).id:
        differing_keywords = [*differing_keywords, "PatientID"]
    return REVIEWS.add(
        connection,
        life=secrets.token_hex(8),
        arrived=_patient_values(entry.study),
        known=_patient_values(stored_attributes),
        differences=differing_keywords,
        holds=False,
        cause=str(refusal),
        **identifying_columns,
    )


def _conflicting_study_uid(indexer: Indexer, entry: IndexEntry) -> str | None:
    """Return the stored study that has the entry's series, or its study UID, or its instance."""
    if series := indexer.parent(Level.SERIES, entry.target.series):
        return series.study_uid
    if indexer.parent(Level.STUDY, entry.target.study):
        return entry.target.study
    indexer.flush()
    versions_by_uid = locator.versions_of(indexer.connection, [entry.target.instance or ""])
    return next((versions[0].target.study for versions in versions_by_uid.values()), None)


def _patient_values(attributes: Attributes) -> dict[str, str]:
    """Return the name, birth date, sex and Patient ID, which a QA item shows side by side."""
    return demographics(attributes) | {"PatientID": Header(attributes).text("PatientID")}


def _file_row(uid: str | None, file: StoredFile, caller: Caller) -> dict[str, Any]:
    """Describe a file as the `files` column of the trash's table does."""
    return {
        "uid": uid,
        "key": file.key,
        "sha256": file.sha256,
        "size": file.size,
        "transfer_syntax": file.syntax.uid,
        "data_start": file.data_start,
        "has_meta": file.has_meta,
        "damaged": False,
        "origin": file.origin,
        "received_at": now().isoformat(),
        "sender": str(caller),
    }
