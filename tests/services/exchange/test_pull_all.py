"""Migrating with `filmroom pull PEER --all`, from Orthanc and from DCMTK's dcmqrscp."""

import signal
import threading
from datetime import date, timedelta

import pytest

from tests.rig import peers, tools
from tests.rig.forked import Forked
from tests.rig.odd_archive import OddArchive, over_http
from tests.rig.people import instances_in, uids
from tests.rig.samples import instance, read, uid
from tests.rig.server import CLEAN_ENVIRONMENT, filmroom, path_of, wait_for

pytestmark = pytest.mark.slow


def held(server):
    return {found.SOPInstanceUID for found in server.find("/instances")}


def differences(done):
    rows = [line.split("\t") for line in done.stdout.splitlines() if "\t" in line]
    return {(study, kind) for study, kind, _ in rows}


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_all_comes_from_an_orthanc_that_caps_its_answers(start, tmp_path, way):
    port, first = tools.free_port(), instance(PatientID="1")
    series_uids = [uid() for _ in range(5)]
    large = [instance(first, SeriesInstanceUID=one) for one in series_uids for _ in range(2)]
    one_day = [
        instance(StudyDate="20200101", StudyTime=f"1{n}00", PatientID=f"{n + 2}") for n in range(6)
    ]
    with peers.orthanc(tmp_path, port, LimitFindResults=3, LimitFindInstances=3) as orthanc:
        orthanc.store(*large, *one_day)
        address = f"url = '{orthanc.url}'" if way == "web" else ""
        server = start(peers.listed("ORTHANC", orthanc.port, address), "--dicom-port", str(port))
        server.store(large[0])
        done = server.command("pull", "ORTHANC", "--all")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "lists 7 studies" in done.stdout and "Pulled now: 15 instances" in done.stdout
    assert "caps its answers" in done.stdout and "Complete" in done.stdout
    assert held(server) == uids(*large, *one_day)


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_a_file_that_orthanc_has_lost_costs_nothing_that_it_still_lists(tmp_path, way):
    port, lost = tools.free_port(), instance(StudyDate="20200101", StudyTime="1200")
    rest = [*(instance(lost) for _ in range(3)), instance(lost, SeriesInstanceUID=uid())]
    other_study = instance(StudyDate="20200102")
    with peers.orthanc(tmp_path, port) as orthanc:
        orthanc.store(lost, *rest, other_study)
        wanted = lost.SOPInstanceUID.encode()
        next(path for path in tmp_path.glob("??/??/*") if wanted in path.read_bytes()).unlink()
        address = f"url = '{orthanc.url}'" if way == "web" else ""
        settings = f"dicom.port = {port}\n" + peers.listed("ORTHANC", orthanc.port, address)
        (tmp_path / "filmroom.toml").write_text(settings)
        done = filmroom("pull", "ORTHANC", "--all", cwd=tmp_path)
    assert done.returncode == 1 and "NOT COMPLETE" in done.stdout, done.stdout + done.stderr
    stored = uids(*(read(path.read_bytes()) for path in tmp_path.glob("data/objects/**/*.dcm")))
    # Over HTTP, Orthanc may list nothing of a study once it has lost one of its files.
    assert stored >= uids(other_study, *(rest if way == "dimse" else ())), done.stdout


def test_the_report_from_dcmqrscp_names_what_differs(start, tmp_path):
    port = tools.free_port()
    same, broken, grown, deleted, moved, clashing = (
        instance(StudyDate=f"2020010{n}") for n in range(1, 7)
    )
    lost = instance(broken, StudyDate=broken.StudyDate)
    trimmed = instance(StudyDate="20200107")
    spared = instance(trimmed, StudyDate=trimmed.StudyDate)
    with peers.dcmqrscp(tmp_path, port) as old:
        old.store(trimmed, spared, same, lost, broken, grown, deleted, moved, clashing)
        (file,) = (
            path
            for path in (tmp_path / "qr").glob("*.dcm")
            if lost.SOPInstanceUID.encode() in path.read_bytes()
        )
        file.rename(tmp_path / "away")
        server = start(peers.listed("OLD", old.port), "--dicom-port", str(port))
        clashing.PatientID = "SOMEONE"
        server.store(instance(grown), deleted, moved, clashing, trimmed, instance())
        assert server.http.delete(path_of(trimmed)).is_success
        assert server.http.delete(path_of(deleted, "study")).is_success
        correction = {"study": moved.StudyInstanceUID, "attributes": {"PatientID": "NEW"}}
        server.api("POST", "corrections", correction)

        done = server.command("pull", "OLD", "--all")
        assert done.returncode == 1 and "NOT COMPLETE" in done.stdout
        informative = {
            (grown.StudyInstanceUID, "more here"),
            (deleted.StudyInstanceUID, "deleted here"),
            (trimmed.StudyInstanceUID, "deleted here"),
            (moved.StudyInstanceUID, "corrected here"),
            (clashing.StudyInstanceUID, "other patient"),
        }
        assert differences(done) == informative | {(broken.StudyInstanceUID, "missing")}
        assert "Only here: 1 study" in done.stdout
        assert instances_in(server, broken) == uids(broken) and not instances_in(server, deleted)
        assert instances_in(server, trimmed) == uids(spared)

        (tmp_path / "away").rename(file)
        done = server.command("pull", "OLD", "--all")
    assert done.returncode == 0 and differences(done) == informative
    assert (
        "Pulled now: 1 instance\n" in done.stdout and "The same in both: 2 studies" in done.stdout
    )


def test_an_interrupted_migration_reports_and_goes_on_where_it_was(tmp_path):
    def hold_third_study(rows):
        if len(old.sent) == 2 and not may_go_on.is_set():
            is_held.set()
            may_go_on.wait(60)
        return rows

    is_held, may_go_on = threading.Event(), threading.Event()
    objects = [instance(StudyDate=f"2020010{n}") for n in range(1, 5)]
    old = OddArchive(list(objects), spoil=hold_third_study)
    with over_http(old) as url:
        (tmp_path / "filmroom.toml").write_text(f"peers.OLD.url = '{url}'")
        out = tmp_path / "out"
        out.touch()
        process = Forked(["pull", "OLD", "--all"], tmp_path, CLEAN_ENVIRONMENT, out, out)
        assert is_held.wait(60)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 1
        may_go_on.set()
        assert "Not compared: 2 studies" in out.read_text() and "interrupted" in out.read_text()

        def receive_one_more(rows):
            if len(old.sent) == 4 and len(old.objects) == 4:
                old.objects.append(instance(StudyDate="20200105"))
            return rows

        old.spoil = receive_one_more
        done = filmroom("pull", "OLD", "--all", cwd=tmp_path)
    assert done.returncode == 0 and "lists 5 studies" in done.stdout
    assert sorted(old.sent) == sorted(uids(*old.objects))


def test_a_scheduled_pull_splits_a_capped_day_and_names_one_that_it_cannot(start):
    stuck_day, day = (date.today() - timedelta(days=n) for n in (2, 1))
    alike = [instance(StudyDate=f"{stuck_day:%Y%m%d}", PatientID="SAME") for _ in range(4)]
    spread = [
        instance(StudyDate=f"{day:%Y%m%d}", StudyTime=f"0{n}3000", PatientID="SAME")
        for n in range(7)
    ]
    with over_http(OddArchive([*alike, *spread], cap=3, says_so=True)) as url:
        server = start(f"peers.OLD.url = '{url}'\n[pulls.old]\npeer = 'OLD'\nsince = {stuck_day}")
        (job,) = wait_for(lambda: server.jobs(kind="look", state="failed"))
        wait_for(lambda: held(server) == uids(*alike[:3], *spread))
    assert f"{stuck_day}: OLD caps its answers" in job["error"] and str(day) not in job["error"]
