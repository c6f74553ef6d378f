"""Two nodes on one PostgreSQL and one bucket, through every kind of outage."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import pytest

from tests.rig import dimse, postgres, seaweed, tools
from tests.rig.samples import encoded, instance, read, saved
from tests.rig.server import Server, parts, path_of, related, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(300),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]


@pytest.fixture(scope="module")
def backing():
    with postgres.server() as database, seaweed.server() as s3:
        yield database, s3


@pytest.fixture
def node(backing, tmp_path):
    database, s3 = backing
    settings = f"{s3.settings()}catalog.url = '{database.create()}'"
    with ExitStack() as stack:

        def start(name, *flags):
            (tmp_path / name).mkdir(exist_ok=True)
            stack.callback((running := Server(tmp_path / name, settings, *flags)).stop)
            return running

        yield start


def test_each_role_runs_alone_and_they_work_as_one(node, tmp_path):
    web, bridge = node("web", "--role", "web"), node("dimse", "--role", "dimse")
    assert (web.port, bridge.root, len(web.workers), len(bridge.workers)) == (None, None, 1, 1)
    assert web.get(f"{web.root}/health").status_code == 200
    tools.scu("storescu", bridge, saved(first := instance(), tmp_path))
    assert read(web.fetch(first)) == first
    second = web.store(instance(first))
    assert dimse.get(bridge, first) == [first, second]
    with dimse.provider(first.SOPClassUID) as peer:
        web.api("POST", f"peers/{web.add_peer(peer.port)}/send", {"study": first.StudyInstanceUID})
        assert web.jobs(kind="send")[0]["state"] == "waiting"
        node("jobs", "--role", "jobs")
        wait_for(lambda: len(peer.stored) == 2)
    assert not list(tmp_path.glob("*/data/objects"))


class Load:
    """Stores through each node by each protocol, and asks for each instance to be sent on."""

    def __init__(self, nodes, peer):
        self.nodes, self.peer, self.first = nodes, peer, instance()
        self.sent, self.ordered, self.refusals = {}, set(), set()
        self.acknowledged = {(n, way): set() for n in (0, 1) for way in ("http", "dimse")}
        self.is_over = threading.Event()

    def run(self, lane):
        number, way = lane
        while not self.is_over.wait(0.1):
            made, server = (
                instance(self.first, PixelData=random.randbytes(4096)),
                self.nodes[number],
            )
            self.sent[uid := made.SOPInstanceUID] = made.PixelData
            with suppress(httpx.TransportError, RuntimeError, AssertionError, OSError):
                if way == "http":
                    status = server.post(related(encoded(made))).status_code
                else:
                    status = dimse.store(server, made)
                if status not in (200, 0):
                    self.refusals.add(status)
                    continue
                self.acknowledged[lane].add(uid)
                parcel = {"study": made.StudyInstanceUID, "instance": uid}
                server.api("POST", f"peers/{self.peer}/send", parcel)
                self.ordered.add(uid)

    def goes_on(self, *numbers):
        marks = {lane: len(each) for lane, each in self.acknowledged.items() if lane[0] in numbers}
        wait_for(lambda: all(len(self.acknowledged[k]) > n + 2 for k, n in marks.items()), 90)


def test_nothing_acknowledged_is_lost_and_both_nodes_recover_unaided(node, backing):
    nodes = [node("a"), node("b")]
    with dimse.provider(instance().SOPClassUID) as peer, ThreadPoolExecutor(6) as pool:
        load = Load(nodes, nodes[0].add_peer(peer.port))
        for _ in range(10):
            twice = instance(load.first)
            list(pool.map(lambda each, twice=twice: each.store(twice), nodes))
            load.sent[twice.SOPInstanceUID] = twice.PixelData
            assert nodes[1].get(path_of(twice), version=2).status_code == 404
        assert nodes[0].command("verify").stdout == "10 checked, no faults\n"
        senders = pool.map(load.run, load.acknowledged)
        try:
            load.goes_on(0, 1)
            nodes[0].kill()
            load.goes_on(1)
            nodes[0] = node("a")
            workers = [each.workers for each in nodes]
            for service in backing:
                load.goes_on(0, 1)
                load.refusals.clear()
                service.stop()
                try:
                    wait_for(lambda: 503 in load.refusals)
                    time.sleep(3)
                finally:
                    service.start()
            load.goes_on(0, 1)
        finally:
            load.is_over.set()
        list(senders)
        assert load.refusals <= {503, 0xA700}
        wait_for(lambda: load.ordered <= {each.SOPInstanceUID for _, each in peer.stored}, 90)
    assert [each.workers for each in nodes] == workers
    for server in nodes:
        bodies = parts(server.get(path_of(load.first, "study")))
        held = {each.SOPInstanceUID: each.PixelData for _, body in bodies for each in [read(body)]}
        assert held.keys() >= set().union(*load.acknowledged.values())
        assert held.items() <= load.sent.items()
        assert server.find()[0].NumberOfStudyRelatedInstances == len(held)
        assert sorted(e["instance"] for e in server.listed("changes", limit=1000)) == sorted(held)
        assert "Traceback" not in server.log, server.log[-4000:]
    assert nodes[1].command("verify").returncode == 0
