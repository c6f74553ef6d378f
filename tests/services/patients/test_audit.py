"""The audit trail answers "who saw this patient?"."""

import pytest

from app.web.api import registry
from tests.rig import damage, dimse, tools
from tests.rig.people import merge, move, person, reference, who
from tests.rig.samples import instance, item, uid
from tests.rig.server import path_of, wait_for


def events(server, patient_id, *names):
    """Those so far. The events of a request are written within a quarter of a second."""
    found = server.listed("audit", patient_id=patient_id, limit=1000)
    return {(e["name"], e["detail"], e["failed"]) for e in found if e["name"] in names}


def has(server, patient_id, expected):
    names = {name for name, _, _ in expected}
    wait_for(lambda: events(server, patient_id, *names) >= expected)
    assert events(server, patient_id, *names) == expected


def test_thumbnails_and_anonymized_and_failed_retrievals_are_told_apart(server):
    sent = server.store(instance())
    server.get(f"{path_of(sent, 'study')}/thumbnail")
    server.fetch(sent, anonymize="yes")
    assert server.get(path_of(sent), "image/x-none").status_code == 406
    expected = {("retrieve", "anonymized", False), ("retrieve", "status 406", True)}
    has(server, sent.PatientID, {("thumbnail", "", False), *expected})


def test_an_answer_that_is_broken_off_or_incomplete_is_a_failure(start):
    server = start()
    large = server.store(instance(PixelData=bytes(1 << 25), Rows=4096, Columns=4096))
    with server.http.stream("GET", path_of(large)):
        pass
    has(server, large.PatientID, {("retrieve", "broken off", True)})
    sent = server.store(first := instance(), instance(first))
    damage.cut_off(server.file_of(sent))
    assert server.get(path_of(sent, "study")).status_code == 206
    has(server, sent.PatientID, {("retrieve", "", False), ("retrieve", "some left out", True)})


def test_a_send_is_recorded_as_it_ends(server):
    sent = server.store(instance())
    keys = ["-S", "-k", "0008,0052=STUDY", "-k", f"0020,000D={sent.StudyInstanceUID}"]
    with dimse.provider(sent.SOPClassUID, on_store=lambda _: 0xC000) as refusing:
        title = server.add_peer(refusing.port)
        for destination in (title, "NOWHERE"):
            tools.scu("movescu", server, *keys, "-aem", destination, check=False)
        job = server.api("POST", f"peers/{title}/send", {"study": sent.StudyInstanceUID})
        wait_for(lambda: server.api("GET", f"jobs/{job['id']}")["state"] == "failed")
    failures = {("retrieve", f"to {title}", True), ("retrieve", "to NOWHERE, refused", True)}
    has(
        server, sent.PatientID, {("request", f"job {job['id']}: send to {title}", False), *failures}
    )


def test_searches_for_a_patient_are_under_that_patient(server):
    sent = server.store(instance(**person(name := f"Ash{uid()[-9:]}")))
    server.find(PatientID=sent.PatientID)
    dimse.find(server, QueryRetrieveLevel="SERIES", PatientName=f"{name}*")
    server.find(limit=5)
    server.listed("worklist", patient_id=sent.PatientID)
    server.api("GET", f"patients/{sent.PatientID}")
    details = [f"study PatientID={sent.PatientID}", f"series PatientName={name}*"]
    has(
        server,
        sent.PatientID,
        {("query", e, False) for e in (*details, "orders", "patient record")},
    )


def test_a_patient_keeps_the_move_that_took_a_study_and_gains_the_past_of_a_former_id(server):
    taken, other, survivor = (server.store(instance()) for _ in range(3))
    server.find(PatientID=other.PatientID)
    (made,) = move(server, taken, who(other))["items"]
    detail = f"move {made['id']}, which took it from this patient"
    has(server, taken.PatientID, {("correct", detail, False)})
    merge(server, who(other), who(survivor))
    has(server, survivor.PatientID, {("query", f"study PatientID={other.PatientID}", False)})


def test_commitment_and_the_reading_of_lists_are_recorded(server):
    sent = server.store(instance())
    server.store(instance(PatientID=sent.PatientID, PatientName="Birch"))
    body = item(ReferencedSOPSequence=[reference(sent)]).to_json()
    server.post(body, "application/dicom+json", f"/commitment-requests/{(transaction := uid())}")
    server.http.delete(path_of(sent))
    server.listed("qa", kind="patient", limit=1)
    server.listed("trash", limit=1)
    looks = {("query", "QA items", False), ("query", "trash", False)}
    has(server, sent.PatientID, {("commit", f"transaction {transaction}", False), *looks})
    wait_for(
        lambda: f"patient_id={sent.PatientID}" in str(server.listed("audit", name="read-audit"))
    )


def test_a_limited_tokens_refusals_and_signing_in_are_recorded(start):
    server = start()
    own, other = server.store(instance()), server.store(instance())
    admin = server.api("POST", "tokens", {"name": "admin", "role": "admin"})["token"]
    server.http.headers["Authorization"] = f"Bearer {admin}"
    wanted = {"name": "link", "role": "reader", "studies": [own.StudyInstanceUID]}
    limited = {"Authorization": f"Bearer {server.api('POST', 'tokens', wanted)['token']}"}
    assert server.get(path_of(other), headers=limited).status_code == 403
    server.get(f"{path_of(other, 'study')}/series", headers=limited)
    server.get(f"{server.root}/api/v1/media/{other.StudyInstanceUID}", headers=limited)
    server.api("POST", "session", headers=limited)

    def of_the_link():
        return {
            (e["name"], e["patient_id"], e["failed"]) for e in server.listed("audit", user="link")
        }

    refusals = {(name, other.PatientID, True) for name in ("retrieve", "query", "sign-in")}
    wait_for(lambda: of_the_link() == {("sign-in", None, False), *refusals})


@pytest.mark.slow
def test_backup_restore_and_reindex_are_recorded(start):
    server = start()
    server.store(instance())
    assert server.command("backup", server.data).returncode != 0
    server.command("backup", "backup").check_returncode()
    backups = [each["failed"] for each in server.listed("audit", name="backup")]
    assert backups == [False, True]
    server.stop()
    damage.lose_catalog(server.data)
    for command in (["restore", "backup"], ["reindex"]):
        server.command(*command).check_returncode()
    assert {"restore-backup", "reindex"} <= {each["name"] for each in start().listed("audit")}


def test_every_list_refuses_a_filter_that_it_does_not_know(server):
    def is_list(route):
        return "items" in getattr(route.response_model, "model_fields", ())

    lists = [route.path for route in registry.ROUTES if route.method == "GET" and is_list(route)]
    assert len(lists) > 10
    for path in (*(each for each in lists if "{" not in each), "/api/v1/peers/ANY/studies"):
        answer = server.get(server.root + path, patient="X")
        assert answer.status_code == 400 and "patient is not" in answer.text, path
