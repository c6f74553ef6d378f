import pytest
from pydicom.uid import SecondaryCaptureImageStorage as Capture
from pynetdicom.sop_class import Verification

from tests.rig import tools
from tests.rig.dimse import provider
from tests.rig.samples import instance
from tests.rig.server import filmroom, wait_for


def test_peers_are_added_listed_and_removed_and_last(start):
    server = start("peers.CT1.host = 'localhost'")
    url, http = f"{server.root}/api/v1/peers", server.http
    added = http.post(url, json={"title": "A/B C", "host": "127.0.0.1", "port": 5})
    assert added.status_code == 201 and http.get(added.headers["location"]).json() == added.json()
    assert http.post(url, json={"title": "A/B C", "host": "127.0.0.1"}).status_code == 409
    assert http.put(added.headers["location"], json=added.json() | {"port": 6}).status_code == 200
    assert (
        http.put(f"{url}/CT1", json={"host": "x"}).status_code
        == http.delete(f"{url}/CT1").status_code
        == 409
    )
    server.stop()
    server = start("peers.CT1.host = 'localhost'")
    url, http = f"{server.root}/api/v1/peers", server.http
    first = http.get(url, params={"limit": 1}).json()
    second = http.get(url, params={"cursor": first["next"]}).json()
    found = [
        (each["title"], each["port"], each["source"]) for each in first["items"] + second["items"]
    ]
    assert (found, second["next"]) == ([("A/B C", 6, "api"), ("CT1", 104, "settings")], None)
    assert [http.delete(f"{url}/A%2FB%20C").status_code for _ in range(2)] == [204, 404]


@pytest.mark.parametrize(
    ("title", "body", "named"),
    [
        ("X", {"port": 1}, "host"),
        ("X", {"host": "h", "prot": 1}, "prot"),
        ("X", {"host": "h", "charset": "Klingon"}, "charset"),
        ("MUCH_TOO_LONG_A_TITLE", {"host": "h"}, "AE title"),
    ],
)
def test_a_bad_peer_is_named(server, title, body, named):
    response = server.http.put(f"{server.root}/api/v1/peers/{title}", json=body)
    assert response.status_code == 400 and named in response.json()["detail"]


def test_echo_and_send_from_the_api_and_the_command_line(server):
    sent = server.store(instance())
    with provider(Verification, Capture) as peer:
        title = server.add_peer(peer.port)
        url = f"{server.root}/api/v1/peers/{title}"
        assert server.http.post(f"{url}/echo").json()["milliseconds"] > 0
        assert filmroom("echo", title, "--data", server.data).returncode == 0
        done = filmroom("send", title, sent.StudyInstanceUID, "--data", server.data)
        assert (done.returncode, done.stdout, len(peer.stored)) == (0, "1 sent, 0 failed\n", 1)
    assert server.http.post(f"{url}/echo").status_code == 502
    assert server.http.post(f"{url}/send", json={"study": "1.2.999"}).status_code == 404
    done = filmroom("send", title, sent.StudyInstanceUID, "--data", server.data)
    assert done.returncode == 1 and "Cannot reach" in done.stdout


def test_a_send_waits_for_its_peer_and_repeats_only_what_failed(server):
    first = instance(InstanceNumber=1)
    second = instance(first, InstanceNumber=2)
    server.store(first, second)
    port = tools.free_port()
    url = f"{server.root}/api/v1/peers/{server.add_peer(port)}/send"
    queued = server.http.post(url, json={"study": first.StudyInstanceUID})
    job = queued.headers["location"]
    assert queued.status_code == 202
    wait_for(lambda: "Cannot reach" in (server.get(job).json()["error"] or ""))
    answers = iter([0, 0xC000, 0])
    with provider(Capture, port=port, on_store=lambda _: next(answers)) as peer:
        wait_for(lambda: server.get(job).json()["state"] == "failed")
        assert list(server.get(job).json()["result"]["failed"]) == [second.SOPInstanceUID]
        assert server.http.post(f"{job}/retry").status_code == 200
        wait_for(lambda: server.get(job).json()["state"] == "done")
    assert [each.InstanceNumber for _, each in peer.stored] == [1, 2]
    assert server.get(job).json()["result"] == {"sent": 2, "failed": {}}
    assert server.http.post(f"{job}/retry").status_code == 409
    assert server.get(f"{server.root}/api/v1/jobs", state="lost").status_code == 400
