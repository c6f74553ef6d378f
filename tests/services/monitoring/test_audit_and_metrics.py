"""The audit trail, the change feed, metrics and logs."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.rig import dimse, samples, tools
from tests.rig.samples import instance
from tests.rig.server import path_of, wait_for

pytestmark = pytest.mark.slow


def test_what_is_audited(start, tmp_path):
    start().stop()
    server, sent, imported = start(workers=2), instance(), instance()
    server.store(sent)
    dimse.store(server, instance(sent), title="CT1")
    server.command("import", samples.saved(imported, tmp_path))
    server.find(PatientID=sent.PatientID)
    dimse.find(server, QueryRetrieveLevel="STUDY", PatientID=sent.PatientID)
    for _ in range(20):
        httpx.get(f"{server.url}{path_of(sent)}/frames/1", trust_env=False)
    dimse.get(server, sent)
    server.api(
        "POST",
        "corrections",
        {"study": imported.StudyInstanceUID, "attributes": {"PatientSex": "F"}},
    )
    server.http.delete(path_of(imported, "study"))
    tools.scu("echoscu", server, "-aec", "WRONG", check=False)
    token = server.api("POST", "tokens", {"name": "boss", "role": "admin"})["token"]
    server.get("/studies")
    server.http.auth = ("", token)
    due = {
        ("110100", "start", "cli"),
        ("110100", "stop", "cli"),
        ("110107", "import", "cli"),
        ("110103", "correct", "http"),
        ("110105", "delete", "http"),
        *(
            (code, name, protocol)
            for code, name in [
                ("110104", "store"),
                ("110104", "retrieve"),
                ("110112", "query"),
                ("110114", "sign-in"),
            ]
            for protocol in ("http", "dimse")
        ),
    }

    def viewed():
        found = server.listed("audit", patient_id=sent.PatientID, name="retrieve")
        return [each for each in found if each["protocol"] == "http"]

    # Each worker writes its own events, a moment after it has answered.
    wait_for(lambda: due <= {(e["code"], e["name"], e["protocol"]) for e in server.listed("audit")})
    wait_for(lambda: sum(each["count"] for each in viewed()) >= 20)
    events = server.listed("audit")
    assert [(each["study"], each["count"], each["address"]) for each in viewed()] == [
        (sent.StudyInstanceUID, 20, "127.0.0.1")
    ]
    assert [each["name"] for each in server.listed("audit", user="CT1")] == ["store"]
    page = server.api("GET", "audit?limit=3")
    paged = page["items"] + server.listed("audit", cursor=page["next"])
    # Reading the trail adds to it.
    assert [e["id"] for e in paged if e["id"] <= events[0]["id"]] == [e["id"] for e in events]


def test_syslog_gets_ps3_15_messages_even_if_it_was_away(start):
    port = tools.free_port()
    settings = f"audit.syslog = 'tcp://127.0.0.1:{port}'"
    server = start(settings)
    sent = server.store(instance(PatientID="<&>"))
    server.stop()
    with socket.create_server(("127.0.0.1", port)) as receiver:
        start(settings)
        receiver.settimeout(30)
        stream, lines = receiver.accept()[0].makefile("rb").read(), []
    while stream:  # RFC 6587 3.4.1
        size, _, stream = stream.partition(b" ")
        lines.append(stream[: int(size)])
        stream = stream[int(size) :]
    assert all(line.startswith(b"<85>1 ") for line in lines)
    messages = [ElementTree.fromstring(line.partition(b"\xef\xbb\xbf")[2]) for line in lines]
    assert [each.find("*/EventID").get("csd-code") for each in messages] == [
        "110100",
        "110104",
        "110100",
        "110100",
    ]
    named = [
        each.get("ParticipantObjectID")
        for each in messages[1].findall("ParticipantObjectIdentification")
    ]
    assert named == [sent.StudyInstanceUID, "<&>"]


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_a_poller_misses_no_change_while_many_commit(start, request, database):
    url = request.getfixturevalue("new_database")() if database == "postgresql" else None
    server, seen, cursor = start(f"catalog.url = '{url}'" if url else "", workers=2), [], "0"
    sent = [instance() for _ in range(120)]
    with ThreadPoolExecutor(6) as pool:
        storing = [pool.submit(server.store, each) for each in sent]
        while True:
            was_over = all(each.done() for each in storing)
            page = server.api("GET", "changes", params={"cursor": cursor, "limit": 7})
            seen, cursor = seen + page["items"], page["next"]
            if was_over and page["done"]:
                break
    assert sorted(each["instance"] for each in seen) == sorted(each.SOPInstanceUID for each in sent)
    server.http.delete(path_of(sent[0]))
    assert [each["kind"] for each in server.listed("changes", cursor=cursor)] == ["deleted"]
    assert server.api("GET", f"changes?cursor={2**40}")["next"] == str(2**40)


def test_metrics_add_up_across_workers(start):
    server = start(workers=2)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: httpx.get(f"{server.url}/studies", trust_env=False), range(20)))
        list(pool.map(lambda _: dimse.store(server, instance()), range(4)))

    def scraped():
        families = text_string_to_metric_families(server.get(f"{server.root}/metrics").text)
        return {
            (s.name.removeprefix("filmroom_"), *s.labels.values()): s.value
            for f in families
            for s in f.samples
        }

    # A request is counted after it has been answered.
    wait_for(lambda: scraped().get(("http_request_seconds_count", "Search"), 0) >= 20)
    values = scraped()
    assert (
        values["http_requests_total", "Search", "204"]
        == values["http_request_seconds_count", "Search"]
        == 20
    )
    assert (
        values["instances_received_total", "stored"]
        == values["associations_total", "accepted"]
        == values["studies",]
        == 4
    )


def test_log_lines_are_json_and_carry_their_requests_id(start):
    server = start(log_format="json")
    made_up = server.post(b"junk", "application/dicom", X_Request_ID="a b").headers["x-request-id"]
    assert (
        server.post(b"junk", "application/dicom", X_Request_ID="mine").headers["x-request-id"]
        == "mine"
    )
    wait_for(lambda: server.log.count('"status":400') == 2)
    lines = [json.loads(line) for line in server.log.splitlines() if line.startswith("{")]
    assert [(line["request_id"], line["level"]) for line in lines] == [
        (each, level) for each in (made_up, "mine") for level in ("WARNING", "INFO")
    ]
