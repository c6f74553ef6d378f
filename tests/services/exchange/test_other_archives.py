"""Searching, pulling, prefetching, spanning and evicting, against Orthanc and DCMTK."""

from datetime import datetime, timedelta

import pytest
from pydicom import dcmwrite
from pynetdicom import AE, build_role, evt

from app.config import Peer, Settings
from app.dicom.json_model import by_keyword
from app.dicom.sop_classes import COMMITMENT
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge.scu import commitment
from tests.rig import damage, dimse, peers, tools
from tests.rig.people import merge, person
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, item, read, uid
from tests.rig.server import filmroom, wait_for

pytestmark = pytest.mark.slow


def taken(hours_ago, **more):
    moment = datetime.now() - timedelta(hours=hours_ago)
    return instance(StudyDate=f"{moment:%Y%m%d}", StudyTime=f"{moment:%H%M%S}", **more)


def held(server):
    return {each.SOPInstanceUID for each in server.find("/instances")}


def ids(*objects):
    return {each.SOPInstanceUID for each in objects}


def put_on_worklist(folder, patient_id):
    """Today's, for DCMTK's wlmscpfs to serve as RIS."""
    (folder / "RIS").mkdir()
    (folder / "RIS" / "lockfile").touch()
    step = item(ScheduledProcedureStepStartDate=f"{datetime.now():%Y%m%d}", Modality="CT")
    expected = item(PatientID=patient_id, PatientName="A", ScheduledProcedureStepSequence=[step])
    dcmwrite(folder / "RIS" / "one.wl", expected, implicit_vr=True, little_endian=True)


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_pull_fetches_only_what_is_missing_with_no_server_running(tmp_path, way):
    port, first = tools.free_port(), instance(PatientName="Müller")
    report = instance(first, SeriesInstanceUID=uid(), Modality="SR")
    with peers.orthanc(tmp_path, port) as orthanc:
        address = f"url = '{orthanc.url}'" if way == "web" else ""
        (tmp_path / "filmroom.toml").write_text(
            f"dicom.port = {port}\n" + peers.listed("ORTHANC", orthanc.port, address)
        )
        orthanc.store(first, instance(first), report, instance())

        def pull(*arguments):
            done = filmroom("pull", "ORTHANC", *arguments, cwd=tmp_path)
            return done.stdout + done.stderr

        assert pull("--list", "--match", "PatientName=M*ller").split("\t")[::3] == [
            first.StudyInstanceUID,
            "Müller",
        ]
        assert "1 pulled, 0 already" in pull(
            "--match", f"PatientID={first.PatientID}", "--match", "Modality=SR"
        )
        assert "2 pulled, 1 already" in pull(first.StudyInstanceUID)
        orthanc.store(instance(first))
        assert "1 pulled, 3 already" in pull(first.StudyInstanceUID)
        assert "has no study 1.2.3" in pull("1.2.3")


def test_scheduled_pulls_and_prefetch_from_dcmtk(start, tmp_path):
    port, worklist = tools.free_port(), tools.free_port()
    recent, older, oldest = taken(0.1), taken(5), taken(24 * 9)
    early = taken(24 * 3, AccessionNumber="MIGRATE")
    priors = [taken(24 * 400 * n, PatientID="OURS", PatientBirthDate="19700101") for n in (1, 2, 3)]
    namesake = taken(24 * 300, PatientID="OURS", PatientBirthDate="19990101")
    theirs = taken(24 * 500, PatientID="THEIRS")
    put_on_worklist(tmp_path, "THEIRS")
    with (
        peers.dcmqrscp(tmp_path, port) as old,
        tools.listening("wlmscpfs", worklist, "-dfr", "-dfp", tmp_path, worklist),
    ):
        old.store(recent, older, oldest, early, *priors, namesake, theirs)
        since = (datetime.now() - timedelta(4)).date()
        server = start(
            peers.listed("OLD", old.port)
            + peers.listed("RIS", worklist)
            + "[pulls.new]\npeer = 'OLD'\nlast_hours = 1\nevery_minutes = 0.05\n"
            + f"[pulls.all]\npeer = 'OLD'\nsince = {since}\nmatch.AccessionNumber = 'MIGRATE'\n"
            + "[prefetch.own]\npeer = 'OLD'\npriors = 2\n"
            + "[prefetch.other]\npeer = 'OLD'\nworklist = 'RIS'",
            "--dicom-port",
            str(port),
        )
        wait_for(lambda: held(server) == ids(recent, early, theirs))
        server.api(
            "POST",
            "worklist",
            {"PatientID": "OURS", "PatientName": "A", "PatientBirthDate": "19700101"},
        )
        old.store(later := taken(0.2))
        wait_for(lambda: held(server) == ids(recent, early, theirs, later, *priors[:2]))
        (found,) = server.api("GET", "peers/OLD/studies", params={"PatientID": older.PatientID})
        job = server.api("POST", "peers/OLD/pull", {"study": found["0020000D"]["Value"][0]}, 202)
        wait_for(lambda: server.api("GET", f"jobs/{job['id']}")["state"] == "done")
        assert read(server.fetch(older)).PixelData == older.PixelData
    assert "Traceback" not in server.log


def test_a_search_spans_peers_on_both_protocols_and_warns_of_one_that_is_down(start, tmp_path):
    own, shared, moved, far, farther = (taken(n, PatientID="P") for n in (4, 1, 5, 2, 3))
    with peers.orthanc(tmp_path) as orthanc, peers.dcmqrscp(tmp_path, 1) as old:
        orthanc.store(shared, moved, far)
        old.store(farther, far)
        server = start(
            peers.listed("OLD", old.port, "span = true")
            + f"[peers.WEB]\nurl = '{orthanc.url}'\nspan = true"
        )
        server.store(own, shared, moved)
        server.api(
            "POST",
            "corrections",
            {"study": moved.StudyInstanceUID, "attributes": {"PatientID": "Q"}},
        )
        due = [each.StudyInstanceUID for each in (shared, far, farther, own)]
        assert [each.StudyInstanceUID for each in server.find(PatientID="P")] == due
        assert [e.StudyInstanceUID for e in server.find(PatientID="P", offset=1, limit=2)] == due[
            1:3
        ]
        found = dimse.find(server, QueryRetrieveLevel="STUDY", PatientID="P", StudyInstanceUID="")
        assert [each.StudyInstanceUID for each in found] == due
        assert [each.RetrieveAETitle for each in found] == ["FILMROOM", "OLD", "OLD", "FILMROOM"]
    answer = server.get("/studies", PatientID="P")
    assert len(answer.json()) == 2 and "matches of OLD are missing" in answer.headers["warning"]
    asked = ["-v", "-S", "-k", "0008,0052=STUDY", "-k", "PatientID=P"]
    told = tools.scu("findscu", server, *asked, check=False).stdout
    assert told.count("Pending") == 2 and "b000" in told


def test_eviction_takes_only_what_was_pulled_and_is_still_whole_at_its_source(start, tmp_path):
    pulled, grown, corrected, orphaned, own = (instance() for _ in range(5))
    with peers.orthanc(tmp_path) as orthanc:
        orthanc.store(pulled, grown, corrected, orphaned, own)
        server = start(
            settings := f"workflow.evict_idle_hours = 0\n[peers.OLD]\nurl = '{orthanc.url}'\n"
        )
        server.store(own)
        assert server.command("pull", "OLD", "--match", "PatientID=*").returncode == 0
        added = server.store(instance(grown))
        server.api(
            "POST",
            "corrections",
            {"study": corrected.StudyInstanceUID, "attributes": {"StudyID": "2"}},
        )
        (found,) = orthanc.http.post("/tools/lookup", content=orphaned.StudyInstanceUID).json()
        orthanc.http.delete(found["Path"])
        server.stop()
        server = start(settings + "evict_below = '1 EiB'")
        (job,) = wait_for(lambda: server.jobs(kind="evict", state="done"))
    assert job["result"] == {"evicted": 1}
    assert held(server) == ids(grown, added, corrected, orphaned, own)
    assert len(list(server.data.rglob("*.dcm"))) == 5


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_eviction_needs_each_file_back_and_keeps_the_dose(start, tmp_path, way):
    def orthancs_file(data_set):
        wanted, files = data_set.SOPInstanceUID.encode(), tmp_path.glob("??/??/*")
        return next(each for each in files if wanted in each.read_bytes())

    port, lost, rotten = tools.free_port(), instance(), instance()
    dosed = ct_report(30, scan(10), scan(20), PatientID="DOSED")
    with peers.orthanc(tmp_path, port) as orthanc:
        orthanc.store(lost, instance(lost), rotten, dosed)
        address = f"url = '{orthanc.url}'" if way == "web" else ""
        settings = f"dicom.port = {port}\nworkflow.evict_idle_hours = 0\n"
        (tmp_path / "filmroom.toml").write_text(
            settings := settings + peers.listed("OLD", orthanc.port, address)
        )
        assert filmroom("pull", "OLD", "--match", "PatientID=*", cwd=tmp_path).returncode == 0
        orthancs_file(lost).unlink()
        damage.rot(orthancs_file(rotten))
        server = start(settings + "evict_below = '1 EiB'")
        (job,) = wait_for(lambda: server.jobs(kind="evict", state="done"))
    assert job["result"] == {"evicted": 1} and len(held(server)) == 3
    assert server.fetch(rotten).endswith(rotten.PixelData)
    assert server.command("dose").returncode == 0
    dose = server.api("GET", "dose/patients/DOSED")
    assert dose["totals"]["dlp_mGy_cm"] == 30
    merge(server, {"PatientID": "DOSED"}, {"PatientID": lost.PatientID})
    wait_for(lambda: server.listed("dose/events", patient_id=lost.PatientID))
    dose = server.api("GET", "dose/patients/DOSED")
    assert (dose["patient_id"], dose["totals"]["dlp_mGy_cm"]) == (lost.PatientID, 30)
    server.stop()
    damage.lose_catalog(server.data)
    assert server.command("reindex").returncode == 0
    assert start().api("GET", "dose/patients/DOSED") == dose


def test_eviction_spares_the_priors_of_a_peers_worklist(start, tmp_path):
    port, worklist = tools.free_port(), tools.free_port()
    prior, other = taken(24 * 500, PatientID="THEIRS"), taken(24 * 500)
    put_on_worklist(tmp_path, "THEIRS")
    with (
        peers.dcmqrscp(tmp_path, port) as old,
        tools.listening("wlmscpfs", worklist, "-dfr", "-dfp", tmp_path, worklist),
    ):
        old.store(prior, other)
        settings = f"dicom.port = {port}\nworkflow.evict_idle_hours = 0\n"
        settings += "[prefetch.other]\npeer = 'OLD'\nworklist = 'RIS'\n"
        settings += peers.listed("RIS", worklist) + peers.listed("OLD", old.port)
        (tmp_path / "filmroom.toml").write_text(settings)
        assert filmroom("pull", "OLD", "--match", "PatientID=*", cwd=tmp_path).returncode == 0
        server = start(settings + "evict_below = '1 EiB'")
        (job,) = wait_for(lambda: server.jobs(kind="evict", state="done"))
    assert job["result"] == {"evicted": 1} and held(server) == ids(prior)


def test_a_source_without_c_get_has_to_commit(start, tmp_path):
    def on_action(event):
        asked = event.action_information
        is_lost = asked.ReferencedSOPSequence[0].ReferencedSOPInstanceUID == lost.SOPInstanceUID
        listed = "FailedSOPSequence" if is_lost else "ReferencedSOPSequence"
        report = item(TransactionUID=asked.TransactionUID, **{listed: asked.ReferencedSOPSequence})
        reports.append((report, 2 if is_lost else 1))
        return 0, None

    def deliver(title, report):
        role = [build_role(COMMITMENT, scp_role=True)]
        with dimse.associated(server, COMMITMENT, title=title, ext_neg=role) as association:
            return association.send_n_event_report(*report, COMMITMENT, f"{COMMITMENT}.1")[0].Status

    port, whole, lost, reports = tools.free_port(), instance(), instance(), []
    settings = f"dicom.port = {port}\nworkflow.evict_idle_hours = 0\n"
    with peers.dcmqrscp(tmp_path, port) as old:
        old.store(whole, lost)
        (tmp_path / "filmroom.toml").write_text(settings + peers.listed("OLD", old.port))
        assert filmroom("pull", "OLD", "--match", "PatientID=*", cwd=tmp_path).returncode == 0
    source = AE("OLD")
    source.add_supported_context(COMMITMENT)
    handlers = [(evt.EVT_N_ACTION, on_action)]
    _, port = source.start_server(("127.0.0.1", 0), False, evt_handlers=handlers).server_address
    try:
        server = start(settings + peers.listed("OLD", port, "evict_below = '1 EiB'"))
        wait_for(lambda: server.jobs(kind="evict", state="done"))
    finally:
        source.shutdown()
    assert held(server) == ids(whole, lost)
    assert [deliver("OTHER", each) for each in reports] == [0x0115] * 2
    assert [deliver("OLD", each) for each in reports] == [0] * 2
    wait_for(lambda: len(server.jobs(kind="evict", state="done")) == 3)
    assert held(server) == ids(lost)


def test_a_commitment_report_is_taken_on_the_same_association(server, tmp_path):
    sent, archive = server.store(instance()), Archive(Settings(data=tmp_path))
    reference = by_keyword(
        ReferencedSOPClassUID=sent.SOPClassUID, ReferencedSOPInstanceUID=sent.SOPInstanceUID
    )
    request = by_keyword(TransactionUID=uid(), ReferencedSOPSequence=[reference])
    to = Destination("FILMROOM", Peer(host="127.0.0.1", port=server.port), "ASKER")
    report = commitment.request_commitment(archive, to, request, patience=60)
    assert (
        report.item("ReferencedSOPSequence").text("ReferencedSOPInstanceUID") == sent.SOPInstanceUID
    )


def test_priors_are_fetched_under_former_ids_and_a_strangers_are_not(start, tmp_path):
    port, ash, elm = tools.free_port(), person("Ash^Ann"), person("Elm^Ann")
    priors = [taken(24 * 400, **ash), taken(24 * 500, **elm)]
    strangers = [taken(24, **each | {"PatientName": "Birch^Bea"}) for each in (ash, elm)]
    with peers.dcmqrscp(tmp_path, port) as old:
        old.store(*priors, *strangers)
        settings = peers.listed("OLD", old.port) + "[prefetch.own]\npeer = 'OLD'\npriors = 2"
        server = start(settings, "--dicom-port", str(port))
        server.store(*(own := [instance(**ash), instance(**elm)]))
        merge(server, ash, elm)
        server.api("POST", "worklist", elm)
        wait_for(lambda: held(server) == ids(*own, *priors))
    assert len(server.find(PatientID=elm["PatientID"])) == 4
