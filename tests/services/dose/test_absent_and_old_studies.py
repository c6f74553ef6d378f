"""The dose of studies that were evicted, and of those that an earlier release worked out."""

from dataclasses import replace

import pytest

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import State
from app.config import Settings
from app.dicom.header import Header
from app.errors import Forbidden
from app.services import jobs
from app.services.archive import Archive
from app.services.dose import calculation, queries
from app.services.patients import corrections
from app.services.preservation import eviction
from app.services.retrieval import retrieve
from app.services.startup import opening
from app.services.workflow import mpps
from tests.released import test_archives
from tests.rig import calls
from tests.rig.c_arm_reports import c_arm_summary
from tests.rig.people import person
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, item, uid
from tests.rig.server import wait_for

released = test_archives.released


@pytest.fixture
def archive(tmp_path):
    with opening.prepare(Archive(Settings(data=tmp_path))) as opened:
        yield opened


def test_the_upgrade_goes_through_every_study_even_if_one_fails(archive, monkeypatch):
    def fail_for_the_first(archive, uid):
        if uid == uids[0]:
            raise RuntimeError
        return calculate_study(archive, uid)

    calculate_study = calculation.calculate_study
    monkeypatch.setattr(calculation, "calculate_study", fail_for_the_first)
    monkeypatch.setattr(calculation, "_STUDIES_PER_UPGRADE_JOB", 2)
    sent = [c_arm_summary(n, n) for n in range(1, 6)]
    uids = sorted(each.StudyInstanceUID for each in sent)
    calls.store(archive, *sent)
    order = {"studies": [], "all_after": ""}
    archive.catalog.write(lambda c: job_queue.add(c, calculation.DOSE, order, "", None))
    monkeypatch.setattr(calculation, "_DELAY_SECONDS", 3600)
    while job := archive.catalog.write(lambda c: job_queue.claim_next(c, [])):
        jobs.attempt(archive, job, lambda job: calculation.run(archive, job))
    found = [event["study"] for _, event in queries.events(archive, calls.CALLER, {})]
    assert found == uids[1:]
    (waiting,) = jobs.list_jobs(archive, calls.CALLER, None, 10, state=State.WAITING)
    assert waiting.order == {"studies": uids[:1]}


@pytest.mark.slow
@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_the_dose_of_release_1_gets_the_new_fields_unasked(released, start):
    server = start(released["settings"])
    server.http.headers["Authorization"] = f"Bearer {released['tokens']['admin']}"
    before = released["answers"]["dose"]
    assert before and not any("series" in event for event in before)
    wait_for(lambda: sum("series" in e for e in server.listed("dose/events")) == len(before))


def test_an_evicted_studys_labels_are_kept_and_follow_its_patient(archive):
    def shown():
        ((_, event),) = queries.events(archive, calls.CALLER, {"study": study})
        names = ("patient_id", "patient_name", "accession_number", "series_description")
        return [event[name] for name in names]

    survivor = person("Roe^John")
    described = {"AccessionNumber": "A1", "SeriesDescription": "Dose"}
    sent = ct_report(1, scan(1), **person("Doe^Jane"), **described)
    study = sent.StudyInstanceUID
    calls.store(archive, sent, instance(**survivor))
    fingerprint = retrieve.fingerprint([calls.locate(archive, sent)])
    assert eviction._evict(archive, study, set(), fingerprint)
    assert shown() == [sent.PatientID, "Doe^Jane", "A1", "Dose"]
    patient = (sent.PatientID, "")
    corrections.correct_patient(archive, calls.CALLER, patient, {"PatientName": "Doe^Joan"}, "")
    assert shown() == [sent.PatientID, "Doe^Joan", "A1", "Dose"]
    (merge,) = corrections.merge_patients(
        archive, calls.CALLER, patient, (survivor["PatientID"], ""), ""
    )
    calculation.calculate_study(archive, study)
    assert shown() == [survivor["PatientID"], "Roe^John", "A1", "Dose"]
    corrections.undo(archive, calls.CALLER, merge.id)
    assert shown() == [sent.PatientID, "Doe^Joan", "A1", "Dose"]

    confined = replace(calls.CALLER, studies=frozenset({"1.2"}))
    for filters in ({}, {"study": study}):
        with pytest.raises(Forbidden):
            queries.events(archive, confined, filters)


def complete_step(archive, study, patient, dose):
    step = uid()
    scheduled = [item(StudyInstanceUID=study)]
    begun = item(
        PerformedProcedureStepStatus="IN PROGRESS", ScheduledStepAttributesSequence=scheduled
    )
    begun.update(item(**patient))
    ended = item(PerformedProcedureStepStatus="COMPLETED", ImageAndFluoroscopyAreaDoseProduct=dose)
    mpps.create(archive, calls.CALLER, step, begun.to_json_dict())
    mpps.update(archive, calls.CALLER, step, ended.to_json_dict())
    return step


def test_two_patients_steps_for_one_study_are_never_blended(archive):
    def names():
        steps = [Header(mpps.get(archive, calls.CALLER, each)) for each in step_uids]
        return [step.text("PatientName") for step in steps]

    jane, john = person("Doe^Jane"), person("Roe^John")
    image = instance(**jane)
    study = image.StudyInstanceUID
    step_uids = [complete_step(archive, study, jane, 1), complete_step(archive, study, john, 2)]
    assert calculation.calculate_study(archive, study) == (1, 1)
    ((_, event),) = queries.events(archive, calls.CALLER, {})
    assert (event["patient_name"], event["source_uid"]) == ("Doe^Jane", step_uids[0])

    calls.store(archive, image)
    patient = (jane["PatientID"], "")
    corrections.correct_patient(archive, calls.CALLER, patient, {"PatientName": "Doe^Joan"}, "")
    assert names() == ["Doe^Joan", "Roe^John"]


def test_a_step_is_not_shown_under_another_patient_whose_images_take_its_study(archive):
    image = instance(**person("Roe^John"))
    complete_step(archive, image.StudyInstanceUID, person("Doe^Jane"), 1)
    calculation.calculate_study(archive, image.StudyInstanceUID)
    calls.store(archive, image)
    assert list(queries.events(archive, calls.CALLER, {})) == []
