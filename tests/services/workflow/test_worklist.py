"""Orders, performed steps and reconciliation, with DCMTK and pynetdicom as modalities."""

import pytest
from pydicom import Dataset

from app.dicom import worklist_items
from tests.rig import dimse, samples, tools
from tests.rig.samples import instance, item, uid
from tests.rig.server import Server, wait_for

WORKLIST, MPPS = "1.2.840.10008.5.1.4.31", "1.2.840.10008.3.1.2.3.3"
STEP = "ScheduledProcedureStepSequence"


@pytest.fixture(scope="module", params=["local", pytest.param("shared", marks=pytest.mark.slow)])
def server(request, tmp_path_factory):
    settings = "workflow.quiet_seconds = 600\n"
    if request.param == "shared":
        settings += f"catalog.url = '{request.getfixturevalue('new_database')()}'"
    running = Server(tmp_path_factory.mktemp("worklist"), settings)
    yield running
    running.stop()
    assert "Traceback" not in running.log, running.log


def order(server, status=201, **values):
    given = {"PatientID": uid()[-12:], "PatientName": "Müller^Jörg", "Modality": "CT"} | values
    return server.api("POST", "worklist", given, status)


def now(server, made):
    return server.api("GET", f"worklist/{made['id']}")


def listed(server, made, **step):
    keys = {"PatientID": made["PatientID"], STEP: [item(**step)] if step else []}
    return dimse.find(server, WORKLIST, **keys)


def begun(*made):
    scheduled = [
        item(**{k: each[k] for k in ("StudyInstanceUID", "ScheduledProcedureStepID")})
        for each in made
    ]
    return item(
        PatientID=made[0]["PatientID"],
        PerformedProcedureStepStatus="IN PROGRESS",
        ScheduledStepAttributesSequence=scheduled,
    )


def ended(*images, status="COMPLETED"):
    made = [item(ReferencedSOPInstanceUID=each.SOPInstanceUID) for each in images]
    series = [item(ReferencedImageSequence=made)]
    return item(PerformedProcedureStepStatus=status, PerformedSeriesSequence=series)


def changes(server, study):
    return [e["kind"] for e in server.listed("changes", limit=1000) if e["study"] == study]


def test_findscu_gets_every_required_return_key(server, tmp_path):
    made = order(server, ScheduledStationAETitle="CT1", **{worklist_items.DATE: "2030-01-31 9:30"})
    keys = [
        *worklist_items.RETURN_KEYS.split(),
        *(f"{STEP}[0].{k}" for k in worklist_items.STEP_RETURN_KEYS.split()),
    ]
    keys += [f"PatientID={made['PatientID']}", f"{STEP}[0].{worklist_items.DATE}=20300130-20300201"]
    flags = [flag for key in keys for flag in ("-k", key)]
    assert (
        "Warning" not in tools.scu("findscu", server, "-v", "-W", "-X", *flags, cwd=tmp_path).stdout
    )
    (found,) = (samples.read(path.read_bytes()) for path in tmp_path.iterdir())
    (step,) = found.ScheduledProcedureStepSequence
    assert (found.PatientName, found.StudyInstanceUID) == ("Müller^Jörg", made["StudyInstanceUID"])
    assert (step.ScheduledProcedureStepStartTime, step.ScheduledStationAETitle) == ("093000", "CT1")
    assert found.RequestedProcedureID and step.ScheduledProcedureStepID
    assert found.PatientWeight is None and step.PreMedication == ""


def test_matching_changing_and_cancelling(server):
    made = order(server, ScheduledStationAETitle="CT1", AccessionNumber=uid()[-9:])
    anywhere = order(server)
    assert listed(server, made, Modality="CT") and not listed(server, made, Modality="MR")
    assert not listed(server, made, ScheduledStationAETitle="SCU")
    assert listed(server, anywhere, ScheduledStationAETitle="SCU")
    server.api("PATCH", f"worklist/{made['id']}", {"Modality": "mr", "AccessionNumber": None})
    path, key = "/modality-scheduled-procedure-steps", {"PatientID": made["PatientID"]}
    (found,) = server.find(path, **key, **{f"{STEP}.Modality": "MR"})
    assert (found.AccessionNumber, found.StudyInstanceUID) == ("", made["StudyInstanceUID"])
    assert server.api("PUT", f"worklist/{made['id']}", now(server, made)) == now(server, made)
    server.api("DELETE", f"worklist/{made['id']}")
    assert not listed(server, made) and not server.find(path, **key)
    server.api("PATCH", f"worklist/{made['id']}", {}, 409)


def test_descriptions_that_were_made_up_follow_a_change(server):
    def after(**values):
        changed = server.api("PATCH", f"worklist/{made['id']}", values)
        return changed["RequestedProcedureDescription"], changed[worklist_items.DESCRIPTION]

    made = order(server)
    assert after(Modality="MR") == ("MR", "MR")
    assert after(RequestedProcedureDescription="Knee") == ("Knee", "Knee")
    assert after(Modality="CT") == ("Knee", "Knee")
    assert after(**{worklist_items.DESCRIPTION: "Hip"}) == ("Hip", "Hip")
    both = {"RequestedProcedureDescription": "Hip", worklist_items.DESCRIPTION: "Left"}
    assert after(**both) == ("Hip", "Left")
    assert after(RequestedProcedureDescription="Leg") == ("Leg", "Left")


def test_dicom_json_is_taken_and_mistakes_are_named(server):
    given = item(PatientID=uid()[-9:], PatientName="A^B", **{STEP: [item(Modality="US")]})
    made = server.api("POST", "worklist", given.to_json_dict(), 201)
    assert (made["PatientName"], made["Modality"]) == ("A^B", "US")
    assert "did you mean PatientSex" in order(server, 400, PatinetSex="F")["detail"]
    assert "patient_id" in server.api("GET", "worklist?PatientID=1", status=400)["detail"]
    assert "needs PatientName" in order(server, 400, PatientName="")["detail"]
    assert (
        "another patient" in order(server, 409, StudyInstanceUID=made["StudyInstanceUID"])["detail"]
    )


def test_a_csv_file_is_imported_whole_or_not_at_all_and_only_once(server, tmp_path):
    who, url = uid()[-9:], f"{server.root}/api/v1/worklist"
    text = f"PatientID;PatientName;Accession;Date\n{who};Åse;A1;31.01.2030\n{who};Åse;A2;"
    (file := tmp_path / "day.csv").write_text(text + "01/02/2030", "utf-16")
    assert (
        "Line 3: ScheduledProcedureStepStartDate = 01/02/2030"
        in tools.run("curl", "-sF", f"f=@{file}", url).stdout
    )
    assert not server.listed("worklist", patient_id=who)
    tools.run("curl", "-fsS", "--data-binary", f"@{file}", f"{url}?dates=dmy")
    assert [e[worklist_items.DATE] for e in server.listed("worklist", patient_id=who)] == [
        "20300201",
        "20300131",
    ]
    assert server.http.post(f"{url}?dates=dmy", content=file.read_bytes()).status_code == 409


def test_a_step_carries_its_orders_and_completes_the_study_once_its_images_are_in(server):
    first = order(server)
    study, who = first["StudyInstanceUID"], first["PatientID"]
    second, third = (order(server, PatientID=who, StudyInstanceUID=study) for _ in range(2))
    images = [early := instance(StudyInstanceUID=study, PatientID=who), instance(early)]
    server.store(early)
    with dimse.associated(server, MPPS) as modality:
        create, update, step = modality.send_n_create, modality.send_n_set, uid()
        assert create(ended(), MPPS, step)[0].Status == 0x0106
        assert update(ended(), MPPS, step)[0].Status == 0x0112
        assert create(begun(first, second), MPPS, step)[0].Status == 0
        assert create(begun(first), MPPS, step)[0].Status == 0x0111
        assert [now(server, e)["state"] for e in (first, third)] == ["started", "scheduled"]
        assert update(ended(status="DONE"), MPPS, step)[0].Status == 0x0106
        assert update(ended(*images), MPPS, step)[0].Status == 0
        assert update(ended(), MPPS, step)[0].Status == 0x0110
    (left,) = listed(server, first)
    assert left[STEP][0].ScheduledProcedureStepID == third["ScheduledProcedureStepID"]
    wait_for(lambda: now(server, first)["linked_study"] == study)
    server.store(images[1])
    wait_for(lambda: "complete" in changes(server, study))
    assert changes(server, study) == ["stored", "performed", "stored", "complete"]


def test_a_step_with_no_uid_is_given_one(server):
    made = order(server)
    with dimse.associated(server, MPPS) as modality:
        assert modality.send_n_create(begun(made), MPPS)[0].Status == 0
    (event, _) = server.listed("audit", study=made["StudyInstanceUID"])
    assert server.find(f"/modality-performed-procedure-steps/{event['detail'].split()[1]}")


def test_steps_over_http(server):
    made, path = order(server), f"/modality-performed-procedure-steps/{uid()}"

    def post(data_set, query=""):
        return server.post(data_set.to_json(), "application/dicom+json", path + query).status_code

    over = ended(status="DISCONTINUED")
    assert [post(over, "?update"), post(over), post(begun(made)), post(begun(made))] == [
        404,
        400,
        201,
        409,
    ]
    assert [post(over, "?update"), post(over, "?update")] == [200, 409]
    (step,) = map(Dataset.from_json, server.get(path).json())
    assert (step.PatientID, step.PerformedProcedureStepStatus) == (
        made["PatientID"],
        "DISCONTINUED",
    )
    assert now(server, made)["state"] == "discontinued" and not listed(server, made)


def test_a_study_links_by_accession_number_and_patient_whichever_comes_first(server):
    early, number = order(server, AccessionNumber=uid()[-9:]), uid()[-9:]
    stranger = server.store(instance(AccessionNumber=early["AccessionNumber"]))
    sent = server.store(
        instance(PatientID=early["PatientID"], AccessionNumber=stranger.AccessionNumber)
    )
    assert wait_for(lambda: now(server, early)["linked_study"]) == sent.StudyInstanceUID
    sent = server.store(instance(AccessionNumber=number))
    late = order(server, PatientID=sent.PatientID, AccessionNumber=number)
    assert late["linked_study"] == sent.StudyInstanceUID


@pytest.mark.parametrize("verb", ["accept", "correct", "reject"])
def test_a_best_fit_is_only_a_suggestion(server, verb):
    day = {"accept": "20310101", "correct": "20310201", "reject": "20310301"}[verb]
    made = order(server, PatientName="Smithson^Anna", PatientSex="F", **{worklist_items.DATE: day})
    order(server, PatientName="Other^Person", PatientSex="F", **{worklist_items.DATE: day})
    sent = server.store(instance(PatientName="SMITSON^ANNA", PatientSex="F", StudyDate=day))
    (review,) = wait_for(lambda: server.listed("qa", study=sent.StudyInstanceUID))
    assert (review["order"], now(server, made)["linked_study"]) == (made["id"], None)
    server.api("POST", f"qa/{review['id']}/{verb}")
    (shown,) = server.find(StudyInstanceUID=sent.StudyInstanceUID)
    assert shown.PatientID == (made["PatientID"] if verb == "correct" else sent.PatientID)
    assert now(server, made)["linked_study"] == (
        None if verb == "reject" else sent.StudyInstanceUID
    )


def test_an_orders_uid_under_another_patient_is_not_linked(server):
    made = order(server)
    server.store(instance(StudyInstanceUID=made["StudyInstanceUID"]))
    (review,) = wait_for(lambda: server.listed("qa", study=made["StudyInstanceUID"]))
    assert "PatientID" in review["differences"] and now(server, made)["linked_study"] is None


def test_a_suggestion_dies_with_a_change_to_its_order(server):
    made = order(server, PatientName="Stale^Sue", **{worklist_items.DATE: "20310401"})
    sent = server.store(instance(PatientName="Stale^Sue", StudyDate="20310401"))
    (review,) = wait_for(lambda: server.listed("qa", study=sent.StudyInstanceUID))
    server.api("PATCH", f"worklist/{made['id']}", {"PatientID": "Someone else"})
    server.api("POST", f"qa/{review['id']}/accept", status=409)
