"""Decide whose a photograph or a letter is: that of the study that it joins, or of a new study.

The sender has typed what is known of it, and still has the file. So any doubt refuses it.
"""

from datetime import datetime

from app.catalog import locator, patients, study_lookups
from app.catalog.records import Target
from app.catalog.repositories.trash import TRASH
from app.dicom import identity, normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, by_keyword
from app.errors import Conflict, Unidentified
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.search import Search, search

_STUDY_KEYWORDS = """
    StudyDate StudyTime TimezoneOffsetFromUTC StudyID AccessionNumber
    IssuerOfAccessionNumberSequence StudyDescription ProcedureCodeSequence ReferringPhysicianName
    AdmissionID IssuerOfAdmissionIDSequence PatientAge PatientSexNeutered"""
_SHARED_KEYS = identity.PATIENT_LEVEL_KEYS | frozenset(map(tags.key, _STUDY_KEYWORDS.split()))
"""What every instance of a study says alike."""


def shared_attributes(header: Attributes) -> Attributes:
    """Return those of a header's values that are its patient's or its study's."""
    return {
        key: member for key, member in header.items() if key in _SHARED_KEYS and "Value" in member
    }


def study_with_accession(archive: Archive, caller: Caller, given: Attributes) -> str | None:
    """Return the held study that has the given accession number, or refuse if several have it.

    It counts only beside a Patient ID, which `patient_and_study` then compares with the study's.
    """
    accession = Header(given).text("AccessionNumber")
    if not accession or not Patient.of(given).id:
        return None
    with archive.catalog.read() as connection:
        held_uids = study_lookups.studies_with_accession(connection, accession)
    uids = [uid for uid in held_uids if caller.may_see(uid)]
    if len(uids) > 1:
        raise Conflict("Several studies have its AccessionNumber; name one of them in the URL")
    return uids[0] if uids else None


def patient_and_study(
    archive: Archive, caller: Caller, study_uid: str, given: Attributes
) -> Attributes:
    """Return the patient's and the study's attributes for a new instance, or refuse it.

    Those of a held study come as they are shown, with their corrections. What the sender has
    `given` has to agree with them.
    """
    given = shared_attributes(given)
    with archive.catalog.read() as connection:
        instances = locator.all_instances_of_study(connection, study_uid)
        is_trashed = not instances and TRASH.first(connection, study=study_uid) is not None
    if is_trashed:
        raise Conflict(f"Its study is in the trash; restore it first: {study_uid}")
    if not instances:
        _check_new_patient(archive, caller, given)
        if tags.key("StudyDate") in given:
            return given
        now = datetime.now()
        return by_keyword(StudyDate=f"{now:%Y%m%d}", StudyTime=f"{now:%H%M%S}") | given
    if instances[0].is_on_hold or instances[0].is_in_doubt:
        raise Conflict(f"A QA item asks whose its study is; settle that first: {study_uid}")
    wanted = Search(Level.STUDY, within=Target(study_uid), include_all=True)
    study = next(search(archive, caller, wanted).matches, None)
    if study is None:
        raise Conflict(f"Its study has been rejected or removed: {study_uid}")
    held = shared_attributes(study.attributes)
    _check_agreement(given, held, _spellings_of(archive, caller, Patient.of(held)), study_uid)
    return given | held


def _check_new_patient(archive: Archive, caller: Caller, given: Attributes) -> None:
    """Refuse a new study that names no patient, or names someone by another person's ID."""
    patient = Patient.of(given)
    if not patient.id or not Header(given).text("PatientName").strip("^="):
        raise Unidentified(
            "It has no patient. Send it to a study that is held, or give PatientID and PatientName"
        )
    if conflicts := identity.demographic_conflicts(given, _spellings_of(archive, caller, patient)):
        raise Conflict(f"Its PatientID is held with another {' and '.join(conflicts)}")


def _spellings_of(archive: Archive, caller: Caller, patient: Patient) -> list[Attributes]:
    """Return the demographics by which an ID is known to be one person's, or was before a merge."""
    if not patient.id or archive.settings.patient_conflicts == "off":
        return []
    if caller.studies is not None:
        return []  # a caller who is limited to studies is told nothing of others; QA still applies
    with archive.catalog.read() as connection:
        spellings = [
            spelling
            for known in patients.patients_with_id(connection, patient.id)
            if patient.issuer in ("", known.issuer)
            for spelling in patients.established_studies(connection, known.key, except_study="")
        ]
        if not spellings and (retirement := patients.retirement_of(connection, patient)):
            return retirement.spellings
    return spellings


def _check_agreement(
    given: Attributes, held: Attributes, other_spellings: list[Attributes], study_uid: str
) -> None:
    differing = identity.demographic_conflicts(given, [held])
    # A spelling of the patient's other studies will do too.
    unknown = identity.demographic_conflicts(given, [held, *other_spellings])
    differing = [keyword for keyword in differing if keyword in unknown]
    sent, patient = Patient.of(given), Patient.of(held)
    if sent.id and sent.id != patient.id:
        differing.insert(0, "PatientID")
    if sent.issuer and sent.issuer != patient.issuer:
        differing.append("IssuerOfPatientID")
    for key in sorted(given.keys() & held.keys() - identity.DEMOGRAPHIC_KEYS - identity.ID_KEYS):
        is_sequence = given[key]["vr"] == "SQ"
        if not is_sequence and _terms(given, key) != _terms(held, key):
            differing.append(tags.keyword(int(key, 16)))
    if differing:
        raise Conflict(f"Its study is held with another {' and '.join(differing)}: {study_uid}")


def _terms(header: Attributes, key: str) -> set[normal_forms.Term]:
    return set(normal_forms.terms_for(header[key]))
