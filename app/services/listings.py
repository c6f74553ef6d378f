"""Read the archive's lists, and its state of health."""

import time
from typing import Any, TypeVar

from app.catalog import patients
from app.catalog.indexing import visibility
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import Record, Register
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.rejections import REJECTIONS
from app.catalog.repositories.trash import TRASH
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right

R = TypeVar("R", bound=Record)

_AUDITED = {
    "review": "QA items",
    "trash": "trash",
    "correction": "corrections",
    "rejection": "rejections",
}
_OF_EVENTS = ("patient_id", "study", "user", "name", "code")


def listed(archive: Archive, caller: Caller, register: Register[R], **conditions: Any) -> list[R]:
    """The change feed holds only UIDs. Every other list is for administrators."""
    caller.require(Right.SEARCH if register.table is CHANGES.table else Right.ADMINISTER)
    if register.table is EVENTS.table:
        return _events(archive, caller, register, conditions)
    # What is kept aside lies in the trash's table, and is listed with its QA item.
    unlisted: dict[str, Any] = {"review": None} if register.table is TRASH.table else {}
    study = conditions.get("study")
    with archive.catalog.read() as connection:
        if register.table is REJECTIONS.table and study:
            conditions["where"] = [visibility.concerns(connection, conditions.pop("study"))]
        found = register.find(connection, **conditions, **unlisted)
    if name := _AUDITED.get(str(register.table.name)):
        shown = {getattr(each, "patient_id", "") for each in found}
        asked = {conditions.get("patient_id", "")}
        archive.trail.record_query(caller, name, (shown | asked) - {""}, study)
    return found


def _events(
    archive: Archive, caller: Caller, register: Register[R], conditions: dict[str, Any]
) -> list[R]:
    if conditions.get("after") is None:
        time.sleep(2 * audit.DELAY)  # for what other workers have yet to write
    asked = (f"{name}={conditions[name]}" for name in _OF_EVENTS if conditions.get(name))
    detail, patient_id = " ".join(asked), conditions.pop("patient_id", None)
    with archive.catalog.read() as connection:
        where = [patients.events_about(connection, patient_id)] if patient_id else []
        found = register.find(connection, where=where, **conditions)
    archive.trail.record(caller, audit.TRAIL_READ, detail=detail)
    return found
