"""What was acknowledged outlasts anything that happens to the processes or the disk."""

import errno
import os
import random
import re
import signal
import socket
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import httpx
import pytest

from tests.rig import dimse, tools
from tests.rig.samples import encoded, instance, read
from tests.rig.server import FILMROOM, Server, parts, related, wait_for

pytestmark = pytest.mark.slow


class Senders:
    """Two over HTTP and two over DIMSE, who share a study and stop at their first failure."""

    def __init__(self, server, seed):
        self.server, self.first = server, instance()
        self.sent, self.acknowledged = {}, set()
        self._random = random.Random(seed)

    def make(self):
        made = instance(
            self.first, PixelData=self._random.randbytes(2 ** self._random.randint(3, 19))
        )
        self.sent[made.SOPInstanceUID] = made.PixelData
        return made

    def by_http(self):
        with suppress(httpx.TransportError):
            while True:
                batch = [self.make() for _ in range(self._random.randint(1, 5))]
                self.server.store(*batch)
                self.acknowledged.update(each.SOPInstanceUID for each in batch)

    def by_dimse(self):
        with dimse.associated(self.server, self.first.SOPClassUID) as association:
            association.dimse_timeout = 2
            with suppress(RuntimeError):  # the association is gone
                while association.send_c_store(made := self.make()).get("Status") == 0:
                    self.acknowledged.add(made.SOPInstanceUID)

    def check(self, server):
        study = f"/studies/{self.first.StudyInstanceUID}"
        held = {
            each.SOPInstanceUID: each.PixelData
            for _, body in parts(server.get(study))
            for each in [read(body)]
        }
        assert self.acknowledged <= held.keys()
        assert all(self.sent[uid] == pixels for uid, pixels in held.items())
        assert {each.SOPInstanceUID for each in server.find(f"{study}/instances")} == held.keys()
        (listed,) = server.find(StudyInstanceUID=self.first.StudyInstanceUID)
        assert listed.NumberOfStudyRelatedInstances == len(held)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("rounds", [3, pytest.param(100, marks=pytest.mark.long)])
def test_sigkill_during_parallel_stores_loses_nothing(start, rounds):
    server, history = start(workers=2), []
    for seed in range(rounds):
        senders = Senders(server, seed)
        with ThreadPoolExecutor(4) as pool:
            running = [pool.submit(each) for each in [senders.by_http, senders.by_dimse] * 2]
            try:
                wait_for(lambda senders=senders: len(senders.acknowledged) > 5)
                time.sleep(random.Random(seed).uniform(0, 0.4))
            finally:
                server.kill()
        for each in running:
            each.result()
        server = start(workers=2)
        senders.check(server)
        history.append(len(senders.acknowledged))
    verified = server.command("verify")
    assert verified.returncode == 0, verified.stdout
    assert int(verified.stdout.split()[0]) >= sum(history) and server.has_no_spools()
    print(f"{sum(history)} acknowledged in {rounds} rounds; {verified.stdout}")


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    faults = tmp_path_factory.mktemp("faults")
    env = tools.preloading("faults") | {"FAULTS": str(faults)}
    server = Server(tmp_path_factory.mktemp("watched"), command=FILMROOM, env=env)

    @contextmanager
    def ordering(name, text=""):
        (faults / name).write_text(text)
        try:
            yield faults / name
        finally:
            (faults / name).unlink()

    server.ordering = ordering
    yield server
    server.stop()
    assert "Traceback" not in server.log


@pytest.mark.parametrize("protocol", ["http", "dimse"])
def test_the_answer_waits_for_fsync_rename_and_commit(watched, protocol):
    sent = instance(watched.store(instance()))
    watched.listed("audit")  # which waits until the trail has been written
    with (
        dimse.associated(watched, sent.SOPClassUID) as association,
        watched.ordering("trace") as trace,
    ):
        watched.store(sent) if protocol == "http" else association.send_c_store(sent)
        calls, pid = wait_for(
            lambda: re.match(r"(?s)(.*?(\d+) write client\n)", trace.read_text())
        ).groups()
    calls = "\n".join(re.findall(rf"(?m)^{pid} (.*)", calls))  # jobs write to the catalog too
    name = watched.file_of(sent).stem
    (spool,) = re.findall(r"(?m)^fsync (\S+/incoming/\S+)$", calls)
    steps = [
        rf"write {spool}",
        rf"fsync {spool}",
        rf"rename \S*objects/\S+/{name}.dcm",
        r"fsync \S+/objects/[\d/]{13}",
        r"write \S+/catalog.sqlite-wal",
        r"fsync \S+/catalog.sqlite-wal",
        r"write client",
    ]
    last = [max(found.start() for found in re.finditer(rf"(?m)^{step}$", calls)) for step in steps]
    assert last == sorted(last), calls


@pytest.mark.parametrize(
    ("call", "code", "place", "status"),
    [
        ("write", errno.ENOSPC, "incoming", 507),
        ("write", errno.ENOSPC, "catalog", 507),
        ("write", errno.EIO, "incoming", 503),
        ("fsync", errno.EIO, "incoming", 503),
        ("rename", errno.EROFS, "objects", 503),
        ("fsync", errno.EIO, "objects", 503),
        ("fsync", errno.EIO, "catalog", 503),
    ],
)
def test_a_failing_disk_refuses_and_service_resumes(watched, call, code, place, status):
    held, sent = watched.store(instance()), instance()
    with watched.ordering(call, f"{code} data/{place}"):
        response = watched.post(related(encoded(sent)))
        assert (response.status_code, dimse.store(watched, sent)) == (status, 0xA700)
        assert watched.fetch(held) == encoded(held)
        assert not watched.find(PatientID=sent.PatientID)
    assert watched.fetch(watched.store(sent)) == encoded(sent)


def test_the_free_disk_floor_is_named(start):
    server = start("limits.free_disk = '1 EiB'")
    response = server.post(related(encoded(instance())))
    assert response.status_code == 507 and "limits.free_disk" in response.text
    assert dimse.store(server, instance()) == 0xA700


def test_a_locked_catalog_refuses_and_service_resumes(start):
    server, sent = start(), instance()
    with closing(sqlite3.connect(server.data / "catalog.sqlite")) as other:
        other.execute("BEGIN IMMEDIATE")
        with ThreadPoolExecutor() as pool:
            by_dimse = pool.submit(dimse.store, server, sent)
            assert server.post(related(encoded(sent))).status_code == 503
            assert by_dimse.result() == 0xA700
        assert server.find() == []
    assert server.fetch(server.store(sent)) == encoded(sent)


def test_sigterm_lets_work_in_progress_finish(start):
    server, by_http, by_dimse = start(), instance(PixelData=bytes(3 << 20)), instance()
    body, is_stopping = related(encoded(by_http)), threading.Event()

    def slowly():
        yield body[: 2 << 20]
        is_stopping.wait(30)
        yield body[2 << 20 :]

    with (
        dimse.associated(server, by_dimse.SOPClassUID) as association,
        ThreadPoolExecutor() as pool,
    ):
        upload = pool.submit(server.post, slowly())
        wait_for(lambda: not server.has_no_spools())
        server.process.terminate()
        assert association.send_c_store(by_dimse).Status == 0
        wait_for(lambda: len(server.workers) < 3)
        is_stopping.set()
        assert upload.result().status_code == 200
    assert server.process.wait(30) == 0
    assert len(start().find()) == 2


def test_a_worker_that_dies_mid_upload_leaves_nothing(start):
    server = start()
    with socket.create_connection(("127.0.0.1", server.http.base_url.port)) as connection:
        head = (
            b"POST /dicomweb/studies HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 9999999\r\n\r\n"
        )
        connection.sendall(head + encoded(instance(PixelData=bytes(2 << 20))))
        wait_for(lambda: not server.has_no_spools())
        for pid in server.workers:
            os.kill(pid, signal.SIGSEGV)
    server.store(instance())
    assert server.has_no_spools() and len(server.find()) == 1
