"""Look patients up."""

from app.catalog import patients
from app.catalog.patients import Record
from app.dicom.identity import Patient
from app.errors import BadRequest, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right


def listed(
    archive: Archive, caller: Caller, after: Patient | None, limit: int, patient_id: str | None
) -> list[Record]:
    """By ID and issuer."""
    caller.require(Right.SEARCH)
    wanted = patient_id and Patient.named(patient_id).id
    archive.trail.record(caller, audit.QUERIED, detail="patients", patient_id=wanted)
    with archive.catalog.snapshot() as connection:
        found = patients.page(connection, after, limit, wanted)
        return [record for each in found if (record := patients.record(connection, each))]


def find(archive: Archive, caller: Caller, patient_id: str, issuer: str | None) -> Record:
    """A retired ID gives the patient who had it. The issuer may be left out if only one fits."""
    caller.require(Right.SEARCH)
    named = Patient.named(patient_id, issuer or "")
    with archive.catalog.snapshot() as connection:
        fitting = patients.look_up(connection, named.id, None if issuer is None else named.issuer)
        if len(fitting) > 1:
            raise BadRequest("Several patients have this ID; give issuer, which may be empty")
        found = patients.record(connection, next(iter(fitting), named))
    whose = found.patient.id if found else named.id
    archive.trail.record(caller, audit.QUERIED, detail="patient record", patient_id=whose)
    if found is None:
        raise NotFound("No patient has this ID and issuer")
    return found
