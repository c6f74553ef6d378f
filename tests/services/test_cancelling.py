"""Cancelling jobs, the pause that a peer asks for, and a long queue."""

import threading
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pytest

from app.catalog.records import Target
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.job_queue import State
from app.catalog.tables import job as job_table
from app.config import Peer, Settings
from app.errors import Forbidden, InUse, PeerFailed
from app.services import jobs
from app.services.archive import Archive
from app.services.background import cancelling
from app.services.callers import ROLES
from app.services.exchange import sending
from app.services.exchange.network import Networks
from app.services.jobs import RecurringJob, Runner, Unfinished
from app.services.preservation import integrity
from app.services.startup import opening
from bridge import client
from tests.rig import calls, dimse, tools
from tests.rig.calls import CALLER
from tests.rig.samples import instance
from tests.rig.server import wait_for


@pytest.fixture(scope="module")
def archive(open_archive):
    return open_archive()


def add(archive, kind="test"):
    return archive.catalog.write(lambda connection: job_queue.add(connection, kind, {}, "", None))


def claim(archive, job):
    return archive.catalog.write(partial(job_queue.claim, job_id=job.id))


def attempt(archive, job, work):
    jobs.attempt(archive, claim(archive, job), work)
    return jobs.get(archive, CALLER, job.id)


def cancel(archive, job):
    return cancelling.cancel(archive, CALLER, job.id)


def test_a_waiting_job_does_not_run_until_it_is_retried(archive):
    job = add(archive)
    with pytest.raises(Forbidden):
        cancelling.cancel(archive, replace(CALLER, rights=ROLES["writer"]), job.id)
    assert cancel(archive, job).state == State.CANCELLED
    assert claim(archive, job) is None
    jobs.retry(archive, CALLER, job.id)
    assert attempt(archive, job, lambda _: {}).state == State.DONE
    with pytest.raises(InUse, match="is done"):
        cancel(archive, job)


@pytest.mark.parametrize("has_progress", [True, False])
def test_a_running_job_stops_at_its_next_step_whatever_it_catches(archive, has_progress):
    steps = []

    def work(job):
        for step in (1, 2, 3):
            steps.append(step)
            if step == 1:
                cancel(archive, job)
            with suppress(Exception):
                if has_progress:
                    jobs.record_progress(archive, job, {"steps": step})
                else:
                    jobs.stop_if_cancelled()
        return {}

    job = attempt(archive, add(archive), work)
    assert (job.state, job.is_stopping, steps) == (State.CANCELLED, False, [1])
    assert job.result == ({"steps": 1} if has_progress else {})


@pytest.mark.parametrize("may_pass", [True, False, None])
def test_no_end_of_its_last_step_undoes_the_cancelling(archive, may_pass):
    def work(job):
        cancel(archive, job)
        if may_pass is None:
            return {"sent": 1}
        raise Unfinished("away", {"sent": 1}, may_pass)

    job = attempt(archive, add(archive), work)
    assert (job.state, job.result) == (State.CANCELLED, {"sent": 1})


def test_a_retry_waits_until_the_cancelled_runner_has_stopped_or_died(archive, monkeypatch):
    old = claim(archive, add(archive))
    assert cancel(archive, old).is_stopping
    monkeypatch.setattr(job_queue.time, "time", lambda: old.due_at)
    archive.catalog.write(partial(job_queue.renew_lease, claimed=old))
    with pytest.raises(InUse, match="yet to stop"):
        jobs.retry(archive, CALLER, old.id)

    monkeypatch.setattr(job_queue.time, "time", lambda: old.due_at + job_queue.LEASE_SECONDS)
    assert claim(archive, old) is None
    jobs.retry(archive, CALLER, old.id)
    jobs.attempt(archive, old, lambda job: jobs.record_progress(archive, job, {"by": "old"}))
    job = jobs.get(archive, CALLER, old.id)
    assert (job.state, job.result) == (State.WAITING, {})


@pytest.mark.parametrize("kind", ["commit", "copy", "dose"])
def test_a_job_that_keeps_a_promise_cannot_be_cancelled(archive, kind):
    job = add(archive, kind)
    assert not cancelling.can_cancel(job)
    with pytest.raises(InUse, match=f"A {kind} job cannot be cancelled, as"):
        cancel(archive, job)
    assert claim(archive, job)


def test_cancel_and_retry_over_http_are_audited(server):
    study, title = server.store(instance()).StudyInstanceUID, server.add_peer(tools.free_port())
    job = server.api("POST", f"peers/{title}/send", {"study": study})
    path = f"jobs/{job['id']}"
    assert job["can_cancel"]
    for _ in range(2):
        cancelled = server.api("POST", f"{path}/cancel")
        assert (cancelled["state"], cancelled["can_cancel"]) == ("cancelled", False)
        wait_for(lambda: not server.api("GET", path)["is_stopping"])
        assert [each["id"] for each in server.jobs(state="cancelled", peer=title)] == [job["id"]]
        server.api("POST", f"{path}/retry")
    server.api("POST", f"{path}/cancel")
    server.api("POST", f"{path}/cancel", status=409)
    server.api("POST", "jobs/999999999/cancel", status=404)
    details = [each["detail"] for each in server.listed("audit", study=study, name="request")]
    assert details.count(f"job {job['id']}: cancel send for {title}") == 3
    assert details.count(f"job {job['id']}: retry send for {title}") == 2


@pytest.mark.parametrize(
    ("asked", "pause"), [(None, 1), (-5, 1), (float("nan"), 1), (90, 90), (1e12, 3600)]
)
def test_the_pause_that_an_error_asks_for_is_kept_within_bounds(archive, monkeypatch, asked, pause):
    now = time.time()
    monkeypatch.setattr(job_queue.time, "time", lambda: now)
    busy = PeerFailed("busy")
    busy.retry_after = asked
    for error in (busy, Unfinished("busy", {}, may_pass=True, retry_after=asked)):

        def fail(_, error=error):
            raise error

        assert attempt(archive, add(archive), fail).due_at == now + pause


def test_the_runners_writes_do_not_grow_with_the_queue(tmp_path, monkeypatch):
    """SQLite counts the instructions of each write, behind many jobs for a peer that is busy."""
    queued_count, old_count, batch_size = 5000, 300, 20
    monkeypatch.setattr(jobs, "_DELETIONS_PER_TRANSACTION", batch_size)
    monkeypatch.setattr(jobs, "_POLL_PAUSE", 0.001)
    with opening.prepare(Archive(Settings(data=tmp_path))) as archive:
        row = {"kind": "test", "peer": "SLOW", "order": b"{}", "result": b"{}", "attempts": 0}
        row |= {"lease": 0, "due_at": 1, "created_at": 1}
        states = ["waiting"] * queued_count + ["done", "cancelled"] * (old_count // 2)
        rows = [row | {"state": state} for state in states]
        archive.catalog.write(lambda connection: connection.execute(job_table.insert(), rows))
        instructions, write, may_end = [], archive.catalog.write, threading.Event()

        def counting(work, connection):
            hundreds, driver = [], connection.connection.driver_connection
            driver.set_progress_handler(lambda: hundreds.append(1), 100)
            try:
                return work(connection)
            finally:
                driver.set_progress_handler(None, 0)
                instructions.append(100 * len(hundreds))

        def has_job(**equal):
            return jobs.list_jobs(archive, CALLER, None, 1, **equal)

        monkeypatch.setattr(archive.catalog, "write", lambda work: write(partial(counting, work)))
        kinds = {"test": lambda _: {"waited": may_end.wait(60)}, "again": lambda _: {}}
        runner = Runner(archive, kinds, [RecurringJob("again", 3600, rule="rule")])
        thread = threading.Thread(target=runner.run, args=[30])
        thread.start()
        try:
            wait_for(lambda: has_job(kind="again", state="done"))
            wait_for(lambda: not has_job(kind="test", state="done"))
            wait_for(lambda: not has_job(state="cancelled"))
        finally:
            runner.stop()
            may_end.set()
            thread.join()
    assert 0 < max(instructions) < queued_count / 2


def test_a_cancelled_verify_stops_and_keeps_the_last_count_of_faults(archive):
    calls.store(archive, instance())
    archive.catalog.write(partial(marks.set_mark, name=integrity.FAULT_COUNT_MARK, value=3))

    def work(job):
        cancel(archive, job)
        return integrity.run_verify(archive, job)

    assert attempt(archive, add(archive, integrity.VERIFY), work).result == {}
    with archive.catalog.read() as connection:
        assert marks.get_mark(connection, integrity.FAULT_COUNT_MARK) == 3


def test_a_cancelled_send_stops_before_its_next_instance(archive, monkeypatch):
    monkeypatch.setattr(jobs, "_CANCEL_CHECK_PAUSE", 0)
    first = instance()
    calls.store(archive, first, instance(like=first), instance(like=first))

    def on_store(_):
        cancel(archive, job)
        return 0

    with dimse.provider(first.SOPClassUID, on_store=on_store) as peer:
        monkeypatch.setitem(archive.settings.peers, "WS", Peer(host="127.0.0.1", port=peer.port))
        job = sending.send_later(archive, CALLER, "WS", Target(first.StudyInstanceUID))
        work = partial(sending.run_send, archive, Networks(dimse=client, web=None))
        assert (attempt(archive, job, work).state, len(peer.stored)) == (State.CANCELLED, 1)
    assert len(peer.associations) == 1
