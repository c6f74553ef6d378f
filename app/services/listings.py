"""List the records of a repository, such as the trash, the QA items or the audit trail."""

import time
from typing import Any, TypeVar

from app.catalog import patients
from app.catalog.indexing import visibility
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import Record, Repository
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.rejections import REJECTIONS
from app.catalog.repositories.trash import TRASH
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right

R = TypeVar("R", bound=Record)

_AUDITED_LISTS = {
    "review": "QA items",
    "trash": "trash",
    "correction": "corrections",
    "rejection": "rejections",
}
"""The tables whose reading is audited as a query, each with its name in the audit trail."""

_EVENT_FILTERS = ("patient_id", "study", "user", "name", "code")
"""The conditions that are noted when the audit trail itself is read."""


def list_records(
    archive: Archive, caller: Caller, repository: Repository[R], **conditions: Any
) -> list[R]:
    """Return the records that meet the conditions, which are those of `Repository.find`.

    Whoever may search may read the change feed, which holds only UIDs. Every other list is for
    administrators.
    """
    table = repository.table
    caller.require(Right.SEARCH if table is CHANGES.table else Right.ADMINISTER)
    if table is EVENTS.table:
        return _list_audit_events(archive, caller, repository, conditions)

    # A quarantined file lies in the trash's table, and is listed only with its QA item.
    only_entries: dict[str, Any] = {"review": None, "part_of": None} if table is TRASH.table else {}
    study_uid = conditions.get("study")
    with archive.catalog.read() as connection:
        if table is REJECTIONS.table and study_uid:
            del conditions["study"]
            conditions["where"] = [visibility.rejections_filter(connection, study_uid)]
        records = repository.find(connection, **conditions, **only_entries)

    if list_name := _AUDITED_LISTS.get(str(table.name)):
        patient_ids = {getattr(record, "patient_id", "") for record in records}
        patient_ids.add(conditions.get("patient_id", ""))
        archive.audit_trail.record_query(caller, list_name, patient_ids - {""}, study_uid)
    return records


def _list_audit_events(
    archive: Archive, caller: Caller, repository: Repository[R], conditions: dict[str, Any]
) -> list[R]:
    """Return events of the audit trail, and record that the trail has been read."""
    is_first_page = conditions.get("after") is None
    if is_first_page:
        time.sleep(2 * audit.WRITE_DELAY)  # for what other workers have yet to write
    filters = [f"{name}={conditions[name]}" for name in _EVENT_FILTERS if conditions.get(name)]
    patient_id = conditions.pop("patient_id", None)
    with archive.catalog.read() as connection:
        clauses = [patients.audit_events_filter(connection, patient_id)] if patient_id else []
        events = repository.find(connection, where=clauses, **conditions)
    archive.audit_trail.record(caller, audit.TRAIL_READ, detail=" ".join(filters))
    return events
