"""Label dose events with their patient, study and series, by which a RIS knows them.

The labels are not stored with an event. They are looked up as it is read, so they follow a
correction, a merge or an undo at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from app.catalog import patients
from app.catalog.database import Connection
from app.catalog.repositories import doses, study_summaries
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.study_summaries import StudySummary
from app.catalog.repositories.trash import EVICTED
from app.dicom import normal_forms, tags
from app.dicom.dose.values import Values
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.services.patients import relabelling
from app.services.workflow.mpps import StepStatus

_ACCESSION_NUMBER = tags.key("AccessionNumber")


@dataclass(frozen=True)
class _Study:
    """What a study gives to each of its events."""

    labels: Values
    evicted_series: dict[str, Attributes] = field(default_factory=dict)


def add_labels(connection: Connection, events: list[Values]) -> list[Values | None]:
    """Return each event with its labels, or None if it is no longer its study's.

    Its series has then left the study, or its step is of another patient than the images that have
    come since. The job that follows has yet to move it or to list it as a problem.
    """
    study_uids = {event["study"] for event in events}
    summaries = study_summaries.find_studies(connection, study_uids)
    studies = _describe_studies(connection, study_uids, summaries)
    strangers_steps = _strangers_steps(connection, events, summaries)
    series_uids = {event["series"] for event in events if "series" in event}
    stored_series = doses.find_series(connection, series_uids)
    labelled: list[Values | None] = []
    for event in events:
        if event["source"] == "mpps" and event["source_uid"] in strangers_steps:
            labelled.append(None)
            continue
        study = studies[event["study"]]
        series_uid = event.get("series", "")
        series = stored_series.get(series_uid)
        attributes = study.evicted_series.get(series_uid, {})
        if series and series.study == event["study"]:
            attributes = series.attributes
        elif series and not attributes and event["source"] != "mpps":
            labelled.append(None)
            continue
        labelled.append(event | study.labels | _series_labels(attributes))
    return labelled


def _strangers_steps(
    connection: Connection, events: list[Values], summaries: Mapping[str, StudySummary]
) -> set[str]:
    """Return the UIDs of the events' steps that are of another patient than their stored study."""
    step_uids = {event["source_uid"] for event in events if event["source"] == "mpps"}
    strangers = set()
    for step in STEPS.find(connection, uid=tuple(step_uids)) if step_uids else ():
        summary = summaries.get(step.study or "")
        if summary and Patient.of(step.attributes).id != Patient.of(summary.attributes).id:
            patient_ids = patients.ids_of_study(connection, step.study or "", summary)
            if patients.is_stranger(step.attributes, patient_ids):
                strangers.add(step.uid)
    return strangers


def _describe_studies(
    connection: Connection, uids: set[str], summaries: Mapping[str, StudySummary]
) -> dict[str, _Study]:
    studies = {}
    for uid, summary in summaries.items():
        doubt = {"in_doubt": True} if summary.is_in_doubt else {}
        studies[uid] = _Study(_study_labels(summary.attributes) | doubt)
    for uid in uids - studies.keys():
        studies[uid] = _absent_study(connection, uid)
    return studies


def _absent_study(connection: Connection, uid: str) -> _Study:
    """Describe a study that has been evicted, or of which only a performed step has come."""
    if evicted := EVICTED.first(connection, study=uid):
        labels = _study_labels(patients.evicted_attributes(connection, evicted))
        return _Study(labels, evicted.dose.get("series", {}))
    steps = STEPS.find(connection, study=uid, state=StepStatus.COMPLETED)
    if not steps:
        return _Study({})
    attributes = relabelling.with_patient_changes(connection, steps[0].attributes)
    for order in Header(attributes).items("ScheduledStepAttributesSequence"):
        if order.text(tags.STUDY) == uid and order.text("AccessionNumber"):
            attributes[_ACCESSION_NUMBER] = order.attributes[_ACCESSION_NUMBER]
            break
    return _Study(_study_labels(attributes))


def _study_labels(attributes: Attributes) -> Values:
    header = Header(attributes)
    patient = Patient.of(attributes)
    born = str(normal_forms.normalize("DA", header.text("PatientBirthDate")) or "")
    texts = {
        "issuer": patient.issuer,
        "patient_name": header.text("PatientName"),
        "patient_sex": header.text("PatientSex").upper(),
        "patient_birth_date": born and f"{born[:4]}-{born[4:6]}-{born[6:]}",
        "accession_number": header.text("AccessionNumber"),
        "study_description": header.text("StudyDescription"),
    }
    return {"patient_id": patient.id} | {name: text for name, text in texts.items() if text}


def _series_labels(attributes: Attributes) -> Values:
    header = Header(attributes)
    labels: Values = {}
    if (number := header.number("SeriesNumber")) is not None:
        labels["series_number"] = int(number)
    if description := header.text("SeriesDescription"):
        labels["series_description"] = description
    return labels
