"""Whose each event is, in the JSON and in the CSV, as patients and studies change."""

import csv
import io

import pytest

from tests.rig import people
from tests.rig.c_arm_reports import c_arm_summary
from tests.rig.people import person
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, item, uid
from tests.rig.server import Server, path_of, wait_for

RELEASED_COLUMNS = """study patient_id date modality device source source_uid uid started type
    protocol region view laterality plane ctdi_vol_mGy dlp_mGy_cm phantom ctdi_free_air_mGy
    free_air_factor_mGy_per_mAs effective_dose_mSv dap_Gy_m2 dose_rp_Gy agd_mGy entrance_dose_mGy
    exposure_time_s exposure_mAs duration_s kvp_kV current_mA max_current_mA rotation_time_s
    scan_length_mm single_collimation_mm total_collimation_mm pitch source_count z_top_mm
    z_bottom_mm water_diameter_mm primary_angle_deg secondary_angle_deg field_area_m2
    field_of_view_mm exposed_area_cm collimator_left_px collimator_right_px collimator_upper_px
    collimator_lower_px mode pulse_rate_per_s frame_rate_per_s pulse_count pulse_width_ms
    focal_spot_mm source_isocenter_mm source_detector_mm source_patient_mm table_longitudinal_mm
    table_lateral_mm table_height_mm grid anode thickness_mm half_value_layer_mm
    compression_force_N manufacturer model serial station institution patient_age patient_size_m
    patient_weight_kg sources filters"""
LEVEL = "[[reference_levels]]\nquantity = 'fluoro_time_s'\nlevel = 60\ndevice = 'OR*'"


@pytest.fixture(scope="module", params=["local", pytest.param("shared", marks=pytest.mark.slow)])
def server(request, tmp_path_factory):
    shared = request.param == "shared"
    url = f"catalog.url = '{request.getfixturevalue('new_database')()}'\n" if shared else ""
    running = Server(tmp_path_factory.mktemp("labels"), url + LEVEL)
    yield running
    running.stop()
    assert "Traceback" not in running.log, running.log


@pytest.fixture(scope="module")
def sent(server):
    """A study for each test. They are stored together, so as to wait for one dose job."""
    described = {"AccessionNumber": "A1", "StudyDescription": "Head", "SeriesNumber": 501}
    formulas = {"AccessionNumber": "+1", "StudyDescription": "@SUM(1)", "SeriesDescription": "-2"}
    objects = {
        "corrected": ct_report(1, scan(1), **person("Doe^Jane"), **described),
        "formulas": ct_report(1, scan(1), **person("-Müller^Jörg"), **formulas),
        "moved": ct_report(1, scan(1), **person("Left^Behind")),
        "c_arm": c_arm_summary(75, 9, StationName="OR3", AccessionNumber="A3"),
    }
    server.store(*objects.values())
    step, path = uid(), f"/modality-performed-procedure-steps/{uid()}"
    begun = item(
        PerformedProcedureStepStatus="IN PROGRESS",
        ScheduledStepAttributesSequence=[item(StudyInstanceUID=step, AccessionNumber="A2")],
        **person("Not^Yet"),
    )
    ended = item(PerformedProcedureStepStatus="COMPLETED", ImageAndFluoroscopyAreaDoseProduct=2)
    for body, query in ((begun, ""), (ended, "?update")):
        server.post(body.to_json(), "application/dicom+json", path + query)
    objects["step"] = item(StudyInstanceUID=step)
    wait_for(lambda: len(server.listed("dose/events")) == len(objects))
    return objects


def shown(server, study, *names):
    events = server.listed("dose/events", study=study.StudyInstanceUID)
    return [tuple(event.get(name) for name in names) for event in events]


def csv_rows(server, study):
    answer = server.get(
        f"{server.root}/api/v1/dose/events", "text/csv", study=study.StudyInstanceUID
    )
    return list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))


def test_labels_follow_each_decision_without_waiting_for_a_job(server, sent):
    report = sent["corrected"]
    patient = ("patient_id", "patient_name", "patient_sex", "patient_birth_date")
    as_sent = [(report.PatientID, "Doe^Jane", "F", "1970-01-01")]
    assert shown(server, report, *patient) == as_sent
    people.correct_study(server, report, AccessionNumber="B1")
    study = ("accession_number", "study_description", "series", "series_number")
    assert shown(server, report, *study) == [("B1", "Head", report.SeriesInstanceUID, 501)]

    survivor = person("Roe^John", "19801231", "M")
    server.store(instance(**survivor))
    merge = people.merge(server, people.who(report), survivor)
    merged = [(survivor["PatientID"], "Roe^John", "M", "1980-12-31")]
    assert shown(server, report, *patient) == merged
    (event,) = server.api("GET", f"dose/studies/{report.StudyInstanceUID}")["events"]
    assert event["patient_name"] == "Roe^John"
    people.undo(server, merge)
    assert shown(server, report, *patient) == as_sent
    server.http.delete(path_of(report, "study"))
    assert shown(server, report, *patient) == []


def test_a_moved_series_is_never_shown_under_its_former_patient(server, sent):
    report = sent["moved"]
    destination = server.store(instance(**person("Right^One")))
    body = {"series": report.SeriesInstanceUID, "to": destination.StudyInstanceUID}
    server.api("POST", "corrections/move-series", body)
    assert shown(server, report, "patient_name") == []
    moved = wait_for(lambda: shown(server, destination, "patient_name", "series"))
    assert moved == [("Right^One", report.SeriesInstanceUID)]


def test_a_step_labels_its_events_until_the_images_come(server, sent):
    assert shown(server, sent["step"], "patient_name", "accession_number") == [("Not^Yet", "A2")]


def test_the_csv_keeps_its_columns_and_has_no_formulas(server, sent):
    (row,) = csv_rows(server, sent["formulas"])
    released = RELEASED_COLUMNS.split()
    assert list(row)[: len(released)] == released
    names = ("patient_name", "accession_number", "study_description", "series_description")
    assert [row[name] for name in names] == ["'-Müller^Jörg", "'+1", "'@SUM(1)", "'-2"]


def test_totals_without_events_reach_levels_quartiles_and_the_csv(server, sent):
    study = sent["c_arm"].StudyInstanceUID
    dose = server.api("GET", f"dose/studies/{study}")
    assert dose["totals"] == {"fluoro_time_s": 75, "dap_Gy_m2": 9e-4, "events": 0}
    assert dose["events"] == [] and dose["accumulated"][0]["device"] == "OR3"
    assert [(e["study"], e["above"][0]["value"]) for e in server.listed("dose/above")] == [
        (study, 75)
    ]
    (quartiles,) = server.listed("dose/statistics", modality="RF")
    assert (quartiles["median"], quartiles["accumulated"]) == (9e-4, True)
    (row,) = csv_rows(server, sent["c_arm"])
    names = ("accession_number", "accumulated", "fluoro_time_s")
    assert [row[name] for name in names] == ["A3", "True", "75.0"]
