"""Patients, rejection notes and performed steps, for the tests of who an image belongs to."""

from pydicom.uid import KeyObjectSelectionDocumentStorage

from tests.rig import dimse
from tests.rig.reports import code
from tests.rig.samples import encoded, instance, item, read, uid
from tests.rig.server import related

MPPS = "1.2.840.10008.3.1.2.3.3"
QUALITY, SAFETY, WRONG_ENTRY, RETENTION = "113001", "113037", "113038", "113039"


def person(name, born="19700101", sex="F", **more):
    """With an ID that nobody else has."""
    known = {"PatientName": name, "PatientBirthDate": born, "PatientSex": sex}
    return {"PatientID": uid()[-12:]} | known | more


def who(data_set):
    names = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
    return {name: str(data_set.get(name, "")) for name in names}


def shown(server, sent, study=None):
    """An instance as it goes out, from the study that it is in by now."""
    path = f"/studies/{study or sent.StudyInstanceUID}/series/{sent.SeriesInstanceUID}"
    answer = server.get(f"{path}/instances/{sent.SOPInstanceUID}", "application/dicom")
    assert answer.status_code == 200, answer.text
    return read(answer.content)


def instances_in(server, study, **params):
    found = server.find(f"/studies/{getattr(study, 'StudyInstanceUID', study)}/instances", **params)
    return {each.SOPInstanceUID for each in found}


def uids(*data_sets):
    return {each.SOPInstanceUID for each in data_sets}


def another_series(like, **more):
    return instance(like, SeriesInstanceUID=uid(), **more)


def record(server, patient, **params):
    return server.api("GET", f"patients/{patient['PatientID']}", params=params)


def order(server, patient, **more):
    return server.api("POST", "worklist", patient | more)


def arrives(server, **values):
    """It may be corrected as it comes, which is a warning."""
    sent = instance(**values)
    assert server.post(related(encoded(sent))).status_code in (200, 202)
    return sent


def merge(server, retired, survivor, status=None):
    body = {"patient": {"id": retired["PatientID"]}, "into": {"id": survivor["PatientID"]}}
    return server.api("POST", "corrections/merge", body, status)


def move(server, sent, to, status=None):
    body = {"study": sent.StudyInstanceUID, "to": {"id": to["PatientID"]}}
    return server.api("POST", "corrections/move", body, status)


def correct_patient(server, patient, status=None, **attributes):
    body = {"patient": {"id": patient["PatientID"]}, "attributes": attributes}
    return server.api("POST", "corrections", body, status)


def correct_study(server, sent, **attributes):
    return server.api(
        "POST", "corrections", {"study": sent.StudyInstanceUID, "attributes": attributes}
    )


def undo(server, made, status=None):
    return server.api("POST", f"corrections/{made['items'][0]['id']}/undo", status=status)


def open_items(server, sent):
    """Suggested orders are left out, as they come when they will, and from other tests' orders."""
    found = server.listed("qa", study=sent.StudyInstanceUID, state="open")
    return [each for each in found if each["kind"] != "order"]


def reference(data_set):
    return item(
        ReferencedSOPClassUID=data_set.SOPClassUID, ReferencedSOPInstanceUID=data_set.SOPInstanceUID
    )


def note(title, *named, version=None, **more):
    """A Key Object Selection document, in the study of the first instance that it names."""
    concept = code(title)
    if version:
        concept[0].CodingSchemeVersion = version
    evidence = [
        item(
            StudyInstanceUID=each.StudyInstanceUID,
            ReferencedSeriesSequence=[
                item(
                    SeriesInstanceUID=each.SeriesInstanceUID,
                    ReferencedSOPSequence=[reference(each)],
                )
            ],
        )
        for each in named
    ]
    content = [
        item(
            RelationshipType="CONTAINS", ValueType="IMAGE", ReferencedSOPSequence=[reference(each)]
        )
        for each in named
    ]
    own = {
        "SOPClassUID": KeyObjectSelectionDocumentStorage,
        "Modality": "KO",
        "PixelData": None,
        "ValueType": "CONTAINER",
        "ConceptNameCodeSequence": concept,
        "CurrentRequestedProcedureEvidenceSequence": evidence,
        "ContentSequence": content,
    }
    return another_series(named[0], **own | more)


def begin_step(server, order):
    scheduled = item(**{k: order[k] for k in ("StudyInstanceUID", "ScheduledProcedureStepID")})
    begun = item(
        PatientID=order["PatientID"],
        PatientName=order["PatientName"],
        PerformedProcedureStepStatus="IN PROGRESS",
        ScheduledStepAttributesSequence=[scheduled],
    )
    step = uid()
    with dimse.associated(server, MPPS) as association:
        assert association.send_n_create(begun, MPPS, step)[0].Status == 0
    return step


def end_step(server, step, *images, reason=None):
    """Completed; or with the code of a reason, discontinued."""
    ended = item(
        PerformedProcedureStepStatus="DISCONTINUED" if reason else "COMPLETED",
        PerformedProcedureStepDiscontinuationReasonCodeSequence=reason and code(reason),
        PerformedSeriesSequence=[
            item(
                SeriesInstanceUID=each.SeriesInstanceUID, ReferencedImageSequence=[reference(each)]
            )
            for each in images
        ],
    )
    with dimse.associated(server, MPPS) as association:
        assert association.send_n_set(ended, MPPS, step)[0].Status == 0


def now(server, made):
    return server.api("GET", f"worklist/{made['id']}")
