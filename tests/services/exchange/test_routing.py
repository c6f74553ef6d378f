"""Routes, completion and webhooks."""

import pytest
from pydicom.uid import JPEGLSLossless
from standardwebhooks import Webhook

from tests.rig import dimse, peers, relay, samples, tools
from tests.rig.samples import instance, uid
from tests.rig.server import filmroom, wait_for

pytestmark = pytest.mark.slow

SECRET = "whsec_c2VjcmV0IGZvciB0ZXN0cyBvbmx5"
CLASS = instance().SOPClassUID


def uids(peer):
    return [each.SOPInstanceUID for _, each in peer.stored]


def settled(server, count):
    wait_for(lambda: len(server.jobs(kind="forward", state="done")) >= count)


def test_routes_match_and_never_loop_back_or_leak_a_held_study(start):
    with dimse.provider(CLASS) as peer:
        server = start(
            "patient_conflicts = 'hold'\n"
            + peers.listed("WS", peer.port)
            + "[[routes]]\nto = 'WS'\nmatch = { Modality = ['MG', 'US'], ImageComments = 'a*' }\n"
            + "[[routes]]\nto = 'WS'\nsenders = ['CT1', 'WS']"
        )
        mammogram = instance(Modality="MG", ImageComments="any")
        server.store(instance(Modality="MG"), mammogram, instance(ImageComments="any"), mammogram)
        held = instance(
            Modality="US", ImageComments="a", PatientID=mammogram.PatientID, PatientName="X"
        )
        server.store(held)
        dimse.store(server, instance(mammogram, ImageComments="a", Modality="MG"), title="WS")
        dimse.store(server, both := instance(Modality="US", ImageComments="a"), title="CT1")
        settled(server, 2)
        assert sorted(uids(peer)) == sorted([mammogram.SOPInstanceUID, both.SOPInstanceUID])
        server.api("POST", f"qa/{server.listed('qa')[0]['id']}/correct")
        settled(server, 3)
        assert [each.PatientName for _, each in peer.stored[2:]] == [mammogram.PatientName]


def test_a_route_outlasts_an_outage_and_a_crash(start, tmp_path):
    port = tools.free_port()
    settings = peers.listed("WS", port) + f"[[routes]]\nto = 'WS'\nsyntax = '{JPEGLSLossless}'"
    server = start(settings)
    server.store(first := instance())
    wait_for(lambda: [job for job in server.jobs() if job["attempts"] > 1])
    server.store(second := instance(first))
    server.kill()
    (out := tmp_path / "out").mkdir()
    with tools.listening("storescp", port, "+xa", "-od", out, port):
        settled(start(settings), 2)
    got = [samples.read(path.read_bytes()) for path in out.iterdir()]
    assert {each.SOPInstanceUID for each in got} == {first.SOPInstanceUID, second.SOPInstanceUID}
    assert {each.file_meta.TransferSyntaxUID for each in got} == {JPEGLSLossless}


def test_a_complete_study_goes_anonymized_to_orthanc_and_fires_a_signed_webhook(start, tmp_path):
    calls = []

    def hook(request):
        calls.append(Webhook(SECRET).verify(request.body, dict(request.headers)))
        return 503 if len(calls) == 1 else 204, {}, b""

    with peers.orthanc(tmp_path) as orthanc, relay.serving(hook) as url:
        server = start(
            "workflow.quiet_seconds = 3\n"
            + peers.listed("CT1", 1, "completes_studies = true")
            + f"[peers.LAB]\nurl = '{orthanc.url}'\ntoken = 'hidden'\n"
            + f"[webhooks.ris]\nurl = '{url}/hook'\nsecret = '{SECRET}'\n"
            + "[[routes]]\nto = 'LAB'\nwhen = 'complete'\nanonymize = true"
        )
        quiet = server.store(instance(PatientID=(who := uid()[-9:])))
        made = server.api(
            "POST",
            "worklist",
            {"PatientID": who, "PatientName": "A", "StudyInstanceUID": quiet.StudyInstanceUID},
        )
        server.store(instance(quiet))
        dimse.store(server, closed := instance(), title="CT1")
        wait_for(lambda: len(calls) == 3 and len(orthanc.held()) == 3)
        assert who not in [each.PatientID for each in orthanc.held()]
    completed = [each["study"] for each in server.listed("changes") if each["kind"] == "complete"]
    assert completed == [closed.StudyInstanceUID, quiet.StudyInstanceUID]
    assert {each["study"] for each in calls} == set(completed)
    assert server.api("GET", f"worklist/{made['id']}")["state"] == "completed"
    assert "hidden" not in str(server.listed("peers")) and "Traceback" not in server.log


def test_a_page_that_answers_200_has_not_taken_the_images(server):
    with relay.serving(lambda _: (200, {"Content-Type": "text/html"}, b"Sign in")) as url:
        title = server.add_peer(1, url=url)
        done = server.command("send", title, server.store(instance()).StudyInstanceUID)
    assert done.returncode == 1 and "0 sent, 1 failed" in done.stdout


def test_a_mistyped_rule_stops_the_start(tmp_path):
    (tmp_path / "filmroom.toml").write_text("[[routes]]\nto = 'WS'\nmatch = { Modalty = 'MG' }")
    done = filmroom("serve", "--http-port", 0, "--dicom-port", 0, cwd=tmp_path)
    assert "routes.0.match" in done.stderr and "did you mean Modality" in done.stderr
