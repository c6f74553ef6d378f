"""List patients' records, and look one up by its Patient ID."""

from app.catalog import patients
from app.catalog.patients import PatientRecord
from app.dicom.identity import Patient
from app.errors import BadRequest, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right


def list_patients(
    archive: Archive, caller: Caller, after: Patient | None, limit: int, patient_id: str | None
) -> list[PatientRecord]:
    """Return a page of patients, in order of ID and issuer. A `patient_id` narrows the list."""
    caller.require(Right.SEARCH)
    if patient_id:
        patient_id = Patient.from_text(patient_id).id
    archive.audit_trail.record(caller, audit.QUERIED, detail="patients", patient_id=patient_id)
    with archive.catalog.snapshot() as connection:
        page = patients.list_patients(connection, after, limit, patient_id)
        records = [patients.load_record(connection, patient) for patient in page]
    return [record for record in records if record]


def find_patient(
    archive: Archive, caller: Caller, patient_id: str, issuer: str | None
) -> PatientRecord:
    """Return a patient's record. A retired ID gives the patient who had it.

    The issuer may be left out if only one patient has the ID.
    """
    caller.require(Right.SEARCH)
    requested = Patient.from_text(patient_id, issuer or "")
    requested_issuer = None if issuer is None else requested.issuer
    with archive.catalog.snapshot() as connection:
        candidates = patients.look_up(connection, requested.id, requested_issuer)
        if len(candidates) > 1:
            raise BadRequest("Several patients have this ID; give issuer, which may be empty")
        record = patients.load_record(connection, candidates[0] if candidates else requested)
    audited_id = record.patient.id if record else requested.id
    archive.audit_trail.record(
        caller, audit.QUERIED, detail="patient record", patient_id=audited_id
    )
    if record is None:
        raise NotFound("No patient has this ID and issuer")
    return record
