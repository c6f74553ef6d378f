"""Give the images of a QA item to another person: the actions of the verdict `separate`.

In each, `to` is that person's Patient ID and issuer, and `new_values` are more values to correct.
"""

from app.catalog import index_values, patients
from app.catalog.indexing import amendment_steps
from app.catalog.repositories.corrections import CorrectionKind
from app.catalog.repositories.reviews import Review, ReviewKind
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.identity import Patient, demographic_conflicts
from app.dicom.json_model import Attributes, by_keyword
from app.errors import BadRequest, InUse, NotFound
from app.services.patients import corrections, relabelling, series_corrections
from app.services.patients.correction_transaction import CorrectionTransaction
from app.services.patients.corrections import NewValues
from app.services.qa import images_in_doubt

_ORDER_KEYWORDS = (
    "AccessionNumber",
    "IssuerOfAccessionNumberSequence",
    "ReferencedStudySequence",
    "ReferringPhysicianName",
    "RequestingPhysician",
    "RequestingService",
    "RequestedProcedureDescription",
    "RequestedProcedureCodeSequence",
    "ReasonForStudy",
    "StudyID",
)
"""What a study has from its order, and so is untrue if the order was someone else's."""


def give_whole_study(
    transaction: CorrectionTransaction, review: Review, to: tuple[str, str], new_values: NewValues
) -> None:
    """Put a study under the other person's ID, with the name, birth date and sex that came."""
    values = _check_request(transaction, review, to, new_values)
    transaction.correct_studies([review.study], _identity_as_received(transaction, review) | values)


def split_off_series(
    transaction: CorrectionTransaction, review: Review, to: tuple[str, str], new_values: NewValues
) -> None:
    """Make a new study of the series in doubt: the other person's, without the order's values."""
    values = _check_request(transaction, review, to, new_values)
    # After a wrong worklist entry, the values that came are those of the wrong patient.
    arrived = review.arrived if review.kind == ReviewKind.PATIENT else {}
    person_values = index_values.as_attributes(arrived) | values
    person = _whole_identity(transaction, Patient.from_text(*to), person_values)

    series_uids = images_in_doubt.list_movable_series(transaction.connection, review)
    new_uid = series_corrections.split(transaction, review.study, series_uids).study_uid
    transaction.relabel_studies(CorrectionKind.MOVE, [new_uid], person)

    empty_order_values = by_keyword(**dict.fromkeys(_ORDER_KEYWORDS))
    study_values = {
        key: value for key, value in values.items() if key not in identity.PATIENT_LEVEL_KEYS
    }
    transaction.correct_studies([new_uid], empty_order_values | study_values)


def refuse_kind(transaction: CorrectionTransaction, review: Review) -> None:
    """Refuse to separate a kind of QA item that is not about two people."""
    raise BadRequest(f"QA item {review.id} is of the kind {review.kind}, and names no other person")


def _check_request(
    transaction: CorrectionTransaction, review: Review, to: tuple[str, str], new_values: NewValues
) -> Attributes:
    """Refuse an ID that is empty or is the study's own. Return the new values, with the ID."""
    study = transaction.lock_study(review.study)
    patient_id, issuer = to
    patient = Patient.from_text(patient_id, issuer)
    if patient == study.patient or not patient.id:
        raise BadRequest("Give the other person's ID, which is not the one that the study has")
    with_id = {**new_values, "PatientID": patient_id, "IssuerOfPatientID": issuer}
    return corrections.parse_values(with_id, Level.STUDY)


def _identity_as_received(transaction: CorrectionTransaction, review: Review) -> Attributes:
    """Return the identity that a study came with, if a merge has since given it someone else's."""
    study = transaction.lock_study(review.study)
    if not demographic_conflicts(index_values.as_attributes(review.arrived), [study.shown]):
        return {}
    corrected_keys: set[str] = set()
    for effect in amendment_steps.correction_effects(transaction.connection, study):
        corrected_keys.update(effect.values)
    return {
        key: study.attributes.get(key, relabelling.empty_attribute(key))
        for key in sorted(corrected_keys & identity.PATIENT_LEVEL_KEYS)
    }


def _whole_identity(
    transaction: CorrectionTransaction, patient: Patient, values: Attributes
) -> Attributes:
    """Return all that identifies a known patient, or a new one who has these values."""
    if transaction.find_patient(patient) is None:
        if "Value" not in values.get(tags.key("PatientName"), {}):
            raise NotFound("No patient has this ID and issuer; for a new one, give PatientName")
        return {key: values.get(key, empty) for key, empty in patients.EMPTY_IDENTITY.items()}
    if demographic_conflicts(values, transaction.lock_patient(patient).spellings):
        raise InUse("That Patient ID is someone else's")
    return transaction.identity_of(patient)
