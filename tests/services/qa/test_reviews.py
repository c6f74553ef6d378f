"""The verdicts on a QA item about a patient."""

from tests.rig import dimse
from tests.rig.reviews import KNOWN, commitment_failure, in_doubt
from tests.rig.samples import instance, read, uid
from tests.rig.server import path_of


def test_a_held_study_is_invisible_and_uncommitted_until_it_is_accepted(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.store(instance(arrived))

    def visible():
        study = {"StudyInstanceUID": arrived.StudyInstanceUID}
        return (
            len(holding.find("/instances", **study)),
            len(dimse.find(holding, QueryRetrieveLevel="STUDY", **study)),
            len(dimse.get(holding, arrived)),
            holding.find("/patients", PatientID=arrived.PatientID)[0].NumberOfPatientRelatedStudies,
            {
                holding.get(path_of(arrived) + below).status_code
                for below in ("", "/metadata", "/frames/1", "/rendered")
            },
            commitment_failure(holding, arrived),
        )

    assert visible() == (0, 0, 0, 1, {404}, 0x0110)
    assert holding.api("POST", f"qa/{opened['id']}/accept")["state"] == "accepted"
    assert visible() == (2, 1, 2, 2, {200}, 0)
    holding.api("POST", f"qa/{opened['id']}/reject", status=409)
    holding.store(instance(PatientID=arrived.PatientID, PatientName="Roe"))
    assert len(holding.listed("qa", patient_id=arrived.PatientID)) == 1


def test_correcting_an_item_gives_the_known_values_or_another_id(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api("POST", f"qa/{opened['id']}/correct")
    assert read(holding.fetch(arrived)).PatientName == "Doe^Jane"
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api(
        "POST", f"qa/{opened['id']}/correct", {"attributes": {"PatientID": (own := uid()[-9:])}}
    )
    assert [each.PatientName for each in holding.find(PatientID=own)] == ["Roe"]


def test_a_rejected_study_goes_to_the_trash_and_is_in_doubt_again_if_restored(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api("POST", f"qa/{opened['id']}/reject")
    (entry,) = holding.listed("trash", study=arrived.StudyInstanceUID)
    holding.api("POST", f"trash/{entry['id']}/restore")
    assert holding.get(path_of(arrived)).status_code == 404
    assert holding.listed("qa", study=arrived.StudyInstanceUID, state="open")


def test_a_stranger_within_a_study_is_rejected_alone(holding):
    own = holding.store(instance(**KNOWN))
    holding.store(instance(own, PatientName="Roe"))
    (opened,) = holding.listed("qa", study=own.StudyInstanceUID)
    holding.api("POST", f"qa/{opened['id']}/reject")
    assert [each.SOPInstanceUID for each in dimse.get(holding, own)] == [own.SOPInstanceUID]
