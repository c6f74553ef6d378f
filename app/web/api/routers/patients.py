"""/api/v1/patients: each patient's identity, studies and orders."""

import base64
from typing import Annotated

import orjson
from fastapi import Query

from app.catalog.patients import PatientRecord
from app.dicom import identity, worklist_items
from app.dicom.identity import demographics
from app.errors import BadRequest
from app.services.archive import Archive
from app.services.patients import records
from app.web.api.dependencies import CurrentArchive, Reader
from app.web.api.models import ApiModel, StudyInDoubt
from app.web.api.paging import DEFAULT_LIMIT, Limit, Page, TextCursor
from app.web.api.parameters import MayBeEmpty, PatientFilter, PatientId
from app.web.api.route import management_router
from app.web.api.routers.worklist import Order, encode_orders

router = management_router("/patients", "Patients")


class FormerId(ApiModel):
    id: str
    issuer: str


class Patient(ApiModel):
    id: str
    issuer: str
    attributes: dict[str, object]
    """The present name, birth date and sex, and whatever else identifies them, by keyword."""
    former_ids: list[FormerId]
    """Those that have been merged into this one, or corrected to it."""
    studies: list[str]
    """The one that came last is first."""
    in_doubt: list[StudyInDoubt]
    """Studies under this ID that may be someone else's, and count toward nothing of theirs."""
    orders: list[Order]


class PatientPage(Page):
    items: list[Patient]


@router.get(
    "", operation_id="listPatients", summary="List patients", response_description="A page."
)
def list_patients(
    archive: CurrentArchive,
    caller: Reader,
    patient_id: PatientFilter = None,
    limit: Limit = DEFAULT_LIMIT,
    cursor: TextCursor = None,
) -> PatientPage:
    """Everyone who has a study or an order, by ID. To search by name, use `/dicomweb/patients`."""
    after = _decode_cursor(cursor) if cursor else None
    rows = records.list_patients(archive, caller, after, limit + 1, patient_id)
    return PatientPage(
        items=[_encode_patient(archive, record) for record in rows[:limit]],
        next=_encode_cursor(rows[limit - 1].patient) if len(rows) > limit else None,
    )


@router.get(
    "/{patient:path}",
    operation_id="getPatient",
    summary="Get a patient",
    response_description="The patient.",
)
def get_patient(
    archive: CurrentArchive,
    caller: Reader,
    patient_id: PatientId,
    issuer: Annotated[
        str | None,
        Query(description="Issuer of Patient ID. It is needed if several patients have the ID."),
        MayBeEmpty(),
    ] = None,
) -> Patient:
    """A former ID gives the patient who had it."""
    if not f"{patient_id}{issuer or ''}".isprintable():
        raise BadRequest("A patient's ID and issuer are text")
    return _encode_patient(archive, records.find_patient(archive, caller, patient_id, issuer))


def _encode_patient(archive: Archive, record: PatientRecord) -> Patient:
    with_values = {key: member for key, member in record.attributes.items() if "Value" in member}
    return Patient(
        id=record.patient.id,
        issuer=record.patient.issuer,
        attributes=demographics(record.attributes) | worklist_items.as_keywords(with_values),
        former_ids=[FormerId(id=former.id, issuer=former.issuer) for former in record.former_ids],
        studies=[study for study in record.studies if study not in record.rejected_studies],
        in_doubt=[StudyInDoubt(study=doubt.study, qa_item=doubt.id) for doubt in record.doubts],
        orders=encode_orders(archive, record.orders[::-1]),
    )


def _encode_cursor(last: identity.Patient) -> str:
    return base64.b16encode(orjson.dumps([last.id, last.issuer])).decode()


def _decode_cursor(cursor: str) -> identity.Patient:
    try:
        patient_id, issuer = orjson.loads(base64.b16decode(cursor))
        if not (isinstance(patient_id, str) and isinstance(issuer, str)):
            raise TypeError("expected two strings")
        return identity.Patient.from_text(patient_id, issuer)
    except (ValueError, TypeError) as error:
        raise BadRequest("cursor is not valid: expected the next of an earlier page") from error
