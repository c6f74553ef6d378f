"""Dose through the API, as studies come, change and go."""

import csv
import io
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.rig import samples
from tests.rig.reports import ct_report, report, scan
from tests.rig.samples import item, uid
from tests.rig.server import Server, path_of, wait_for

LEVEL = "[[reference_levels]]\nquantity = 'dlp_mGy_cm'\nlevel = 35\nprotocol = 'ch*'"


@pytest.fixture(scope="module", params=["local", pytest.param("shared", marks=pytest.mark.slow)])
def server(request, tmp_path_factory):
    shared = request.param == "shared"
    url = f"catalog.url = '{request.getfixturevalue('new_database')()}'\n" if shared else ""
    running = Server(tmp_path_factory.mktemp("dose"), url + LEVEL)
    yield running
    running.stop()
    assert "Traceback" not in running.log, running.log


def dose(server, study):
    return server.get(f"{server.root}/api/v1/dose/studies/{study}").json()


def comes_to(server, sent, dlp):
    """Each study is worked out on its own, so this says nothing of those that came with it."""
    wait_for(lambda: dose(server, sent.StudyInstanceUID).get("totals", {}).get("dlp_mGy_cm") == dlp)


def test_it_follows_versions_corrections_and_deletions(server):
    first = ct_report(10, shared := scan(10))
    later = ct_report(30, shared, scan(20), PatientID=first.PatientID, ContentDate="20300201")
    server.store(first, later)
    comes_to(server, first, 10)
    comes_to(server, later, 30)
    history = server.api("GET", f"dose/patients/{first.PatientID}")
    assert [each["cumulative"]["dlp_mGy_cm"] for each in history["studies"]] == [10, 30]
    server.store(ct_report(11, shared, like=first, SOPInstanceUID=uid()))
    later.ContentSequence = ct_report(7, scan(7)).ContentSequence
    comes_to(server, server.store(later), 7)
    comes_to(server, first, 11)
    server.api(
        "POST", "corrections", {"study": later.StudyInstanceUID, "attributes": {"PatientID": "A/B"}}
    )
    assert server.api("GET", "dose/patients/A%2FB")["totals"] == {"dlp_mGy_cm": 7, "events": 1}
    assert server.api("GET", f"dose/patients/{first.PatientID}")["totals"]["dlp_mGy_cm"] == 11
    server.http.delete(path_of(later, "study"))
    comes_to(server, later, None)
    server.api("POST", f"trash/{server.listed('trash')[0]['id']}/restore")
    comes_to(server, later, 7)


def test_events_quartiles_levels_csv_and_problems(server):
    sent = [
        ct_report(n, scan(n, protocol="Chest"), StationName="CT9") for n in (10, 20, 30, 40, 50)
    ]
    formula, broken = ct_report(99, scan(99, protocol="=1+1;=2")), report()
    server.store(*sent, formula, broken)
    for each, dlp in zip((*sent, formula), (10, 20, 30, 40, 50, 99), strict=True):
        comes_to(server, each, dlp)
    *_, row = server.listed("dose/statistics", protocol="Chest", device="CT9")
    assert [row[k] for k in ("count", "q1", "median", "q3", "level")] == [5, 20, 30, 40, 35]
    assert {each["study"] for each in server.listed("dose/above")} == {
        e.StudyInstanceUID for e in sent[3:]
    }
    page = server.api("GET", "dose/events", params={"protocol": "Chest", "limit": 3})
    assert len(server.listed("dose/events", protocol="Chest", cursor=page["next"])) == 2
    assert not server.listed("dose/events", protocol="Chest", since="2030-02-01")
    text = server.get(
        f"{server.root}/api/v1/dose/events", "text/csv", study=formula.StudyInstanceUID
    ).text
    (line,) = csv.DictReader(io.StringIO(text))
    assert (line["protocol"], float(line["dlp_mGy_cm"])) == ("'=1+1;=2", 99)
    (listed,) = wait_for(lambda: server.listed("dose/problems"))
    assert listed["problems"][0]["instance"] == broken.SOPInstanceUID
    assert dose(server, broken.StudyInstanceUID)["status"] == 404


def test_a_completed_step_counts_before_its_images_come(server):
    study, path = uid(), f"/modality-performed-procedure-steps/{uid()}"
    begun = item(
        PatientID="P",
        PerformedProcedureStepStatus="IN PROGRESS",
        ScheduledStepAttributesSequence=[item(StudyInstanceUID=study)],
    )
    ended = item(PerformedProcedureStepStatus="COMPLETED", ImageAndFluoroscopyAreaDoseProduct=2)
    for step, query in ((begun, ""), (ended, "?update")):
        server.post(step.to_json(), "application/dicom+json", path + query)
    assert wait_for(lambda: dose(server, study).get("totals")) == {"dap_Gy_m2": 2e-5, "events": 1}
    stranger = server.store(samples.instance(StudyInstanceUID=study, Modality="DX"))
    wait_for(lambda: server.listed("dose/problems", study=study))
    assert dose(server, study)["status"] == 404
    server.http.delete(path_of(stranger, "study"))
    server.api("DELETE", f"trash/{server.listed('trash')[0]['id']}")
    wait_for(lambda: not server.listed("dose/problems", study=study))
    assert dose(server, study)["status"] == 404


@pytest.mark.slow
def test_the_command_works_out_what_is_stored(start):
    server = start()
    comes_to(server, sent := server.store(ct_report(10, scan(10))), 10)
    with closing(sqlite3.connect(server.data / "catalog.sqlite")) as catalog, catalog:
        catalog.execute("DELETE FROM dose_study")
    assert server.command("dose").stdout == "1 event, 0 problems\n"
    assert dose(server, sent.StudyInstanceUID)["totals"] == {"dlp_mGy_cm": 10, "events": 1}


CORPUS = Path(os.environ.get("FILMROOM_TEST_CORPUS", "/nowhere"), "dose")
NAMES = {
    "events": "events",
    "dlp_total_mGycm": "dlp_mGy_cm",
    "dap_total_Gym2": "dap_Gy_m2",
    "dose_rp_total_Gy": "dose_rp_Gy",
    "fluoro_time_s": "fluoro_time_s",
}

if (CORPUS / "expected.json").exists():

    @pytest.mark.slow
    def test_a_corpus_that_lists_its_right_values(server):
        expected = json.loads((CORPUS / "expected.json").read_text())
        files = {name: samples.renamed(CORPUS / name) for name in expected}
        sent = {
            name: server.store(each)
            for name, each in files.items()
            if "SOPClassUID" in each and "PerformedProcedureStepStatus" not in each
        }
        for name, each in sent.items():
            found = wait_for(
                lambda e=each: (now := dose(server, e.StudyInstanceUID)).get("totals") and now
            )
            due = {
                ours: expected[name][theirs]
                for theirs, ours in NAMES.items()
                if theirs in expected[name]
            }
            due |= {
                f"agd_{k}_mGy": v for k, v in expected[name].get("agd_by_breast_mGy", {}).items()
            }
            assert {key: found["totals"][key] for key in due} == pytest.approx(due), name
            doses = [event["agd_mGy"] for event in found["events"] if "agd_mGy" in event]
            assert doses == expected[name].get("agd_mGy", []), name
