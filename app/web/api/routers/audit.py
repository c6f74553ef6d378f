"""/api/v1/audit: who did what, and to which patient."""

from typing import Annotated

from fastapi import Query

from app.catalog.repositories.audit_events import EVENTS, Event
from app.web.api.dependencies import Admin, CurrentArchive
from app.web.api.paging import Page, Paging, list_records
from app.web.api.parameters import PatientFilter, SinceFilter, StudyFilter, Text
from app.web.api.route import management_router

router = management_router("/audit", "Audit")


class AuditEventPage(Page):
    items: list[Event]


@router.get(
    "", operation_id="listAuditEvents", summary="List audit events", response_description="A page."
)
def list_audit_events(
    archive: CurrentArchive,
    caller: Admin,
    paging: Paging,
    code: Annotated[
        Text | None, Query(description="Only those with this DICOM event ID.", examples=["110104"])
    ] = None,
    name: Annotated[
        Text | None, Query(description="Only those of this name.", examples=["retrieve"])
    ] = None,
    user: Annotated[
        Text | None, Query(description="Only those of this token, user or AE title.")
    ] = None,
    study: StudyFilter = None,
    patient_id: PatientFilter = None,
    since: SinceFilter = None,
) -> AuditEventPage:
    """The newest first."""
    filters = {"code": code, "name": name, "user": user, "study": study, "patient_id": patient_id}
    events = list_records(archive, caller, EVENTS, paging, since, **filters)
    return AuditEventPage.of(events, paging)
