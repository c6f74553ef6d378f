"""Orthanc as a peer, in each role."""

import json

import httpx

from tests.rig import samples, tools
from tests.rig.samples import encoded, instance
from tests.rig.server import wait_for


def test_orthanc_stores_commits_finds_moves_and_receives(server, tmp_path):
    web, dimse = tools.free_port(), tools.free_port()
    title = server.add_peer(dimse)
    configuration = {
        "DicomAet": title,
        "DicomPort": dimse,
        "HttpPort": web,
        "StorageDirectory": str(tmp_path),
        "IndexDirectory": str(tmp_path),
        "DicomModalities": {"archive": ["FILMROOM", "127.0.0.1", server.port]},
    }
    (tmp_path / "orthanc.json").write_text(json.dumps(configuration))
    sent = instance(PatientName="Müller^Jörg")
    with (
        tools.listening("Orthanc", web, tmp_path / "orthanc.json"),
        httpx.Client(base_url=f"http://127.0.0.1:{web}", trust_env=False, timeout=60) as orthanc,
    ):

        def post(path, **body):
            return orthanc.post(path, json=body).raise_for_status().json()

        post("/modalities/archive/echo")
        study = orthanc.post("/instances", content=encoded(sent)).json()["ParentStudy"]
        stored = post("/modalities/archive/store", Resources=[study], StorageCommitment=True)
        report = f"/storage-commitment/{stored['StorageCommitmentTransactionUID']}"
        wait_for(lambda: orthanc.get(report).json()["Status"] == "Success")

        query = post(
            "/modalities/archive/query",
            Level="Study",
            Query={"PatientID": sent.PatientID, "PatientName": "mül*"},
        )
        (answer,) = orthanc.get(f"{query['Path']}/answers?expand&simplify").json()
        assert answer["PatientName"] == "Müller^Jörg"

        def comes_back(action):
            orthanc.delete(f"/studies/{study}").raise_for_status()
            action()
            (only,) = wait_for(lambda: orthanc.get("/instances").json())
            return samples.read(orthanc.get(f"/instances/{only}/file").content) == samples.read(
                encoded(sent)
            )

        assert comes_back(lambda: post(f"{query['Path']}/retrieve", TargetAet=title))
        parcel = {"study": sent.StudyInstanceUID}
        assert comes_back(
            lambda: server.http.post(f"{server.root}/api/v1/peers/{title}/send", json=parcel)
        )
