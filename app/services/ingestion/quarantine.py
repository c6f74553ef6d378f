"""Keep an instance that is refused because it contradicts the archive, under a QA item.

Its sender may delete it all the same. It lies in the trash's table, unlisted until the item is
resolved, and so is verified, copied, backed up and recovered as the trash is.
"""

import secrets
from typing import Any

from app.catalog import index_values, locator
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Entry, StoredFile
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS, Review
from app.catalog.repositories.trash import TRASH
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient, demographics, differences
from app.dicom.json_model import Attributes
from app.errors import Conflict
from app.services.callers import Caller


def keep(
    ledger: Ledger, caller: Caller, entry: Entry, file: StoredFile, refusal: Conflict
) -> Review | None:
    """Its QA item; None if the same bytes have been kept before, as when a sender tries again."""
    connection, target = ledger.connection, entry.target
    earlier = (
        row
        for instance in (target.instance, None)
        for each in TRASH.find(connection, study=target.study, instance=instance)
        for row in TRASH.column(connection, "files", id=each.id)
    )
    if any(row["sha256"] == file.sha256 for row in earlier):
        return None
    item = _item_for(ledger, entry, refusal)
    TRASH.add(
        connection,
        review=item.id,
        user=caller.name,
        study=target.study,
        series=target.series,
        instance=target.instance,
        life=REVIEWS.column(connection, "life", id=item.id),
        patient_id=item.patient_id,
        patient_name=item.arrived["PatientName"].replace("\0", ""),
        instance_count=1,
        files=[_row(target.instance, file, caller)],
    )
    ledger.announce("kept-aside", target)
    return item


def files_of(connection: Connection, item: Review) -> list[dict[str, Any]]:
    """The rows of the files that are kept for an item, in the order in which they came."""
    entries = TRASH.find(connection, study=item.study or None, review=item.id)
    return [row for each in entries for row in TRASH.column(connection, "files", id=each.id)]


def release(connection: Connection, caller: Caller, item: Review) -> None:
    """Leave an item's files in the trash, as one entry."""
    rows = files_of(connection, item)
    own: dict[str, Any] = {"study": item.study or None, "review": item.id}
    first, *others = TRASH.find(connection, **own)
    count = len({row["uid"] for row in rows})
    merged = {"files": rows, "instance_count": count, "review": None, "user": caller.name}
    merged |= {"at": now()} | ({"series": None, "instance": None} if others else {})
    TRASH.update(connection, merged, id=first.id)
    TRASH.remove(connection, **own)


def _item_for(ledger: Ledger, entry: Entry, refusal: Conflict) -> Review:
    """One item stands for all that one person's study has had refused."""
    connection, holder = ledger.connection, ledger.parent(Level.STUDY, _holder(ledger, entry))
    known = holder.shown if holder else {}
    about: dict[str, Any] = {
        "kind": "conflict",
        "state": "open",
        "study": entry.target.study or "",
        "patient_id": Patient.of(entry.study).id,
        "known_study": holder.study_uid if holder else "",
    }
    for each in REVIEWS.find(connection, **about):
        if not differences(entry.study, [index_values.as_attributes(each.arrived)]):
            return each
    is_other_id = Patient.of(entry.study).id != Patient.of(known).id
    return REVIEWS.add(
        connection,
        life=secrets.token_hex(8),
        arrived=_compared(entry.study),
        known=_compared(known),
        differences=differences(entry.study, [known]) + (["PatientID"] if is_other_id else []),
        holds=False,
        cause=str(refusal),
        **about,
    )


def _holder(ledger: Ledger, entry: Entry) -> str | None:
    """The study that has its series, or else its study UID, or else its instance's."""
    if series := ledger.parent(Level.SERIES, entry.target.series):
        return series.study_uid
    if ledger.parent(Level.STUDY, entry.target.study):
        return entry.target.study
    ledger.flush()
    held = locator.versions(ledger.connection, [entry.target.instance or ""])
    return next((each[0].target.study for each in held.values()), None)


def _compared(attributes: Attributes) -> dict[str, str]:
    return demographics(attributes) | {"PatientID": Header(attributes).text("PatientID")}


def _row(uid: str | None, file: StoredFile, caller: Caller) -> dict[str, Any]:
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
