import threading
import time
from collections import Counter
from contextlib import contextmanager

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import State
from app.errors import PeerFailed
from app.services import jobs
from app.services.jobs import Runner
from tests.rig.calls import CALLER
from tests.rig.server import wait_for


def add(archive, peer=""):
    return archive.catalog.write(
        lambda connection: job_queue.add(connection, "test", {}, peer, None)
    )


def claim(archive, job):
    return archive.catalog.write(lambda connection: job_queue.claim(connection, job.id))


@contextmanager
def running(archive, work, count=1):
    runners = [Runner(archive, {"test": work}) for _ in range(count)]
    threads = [threading.Thread(target=runner.run, args=[0]) for runner in runners]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        for runner, thread in zip(runners, threads, strict=True):
            runner.stop()
            thread.join()


def test_several_runners_do_each_job_once_and_pages_list_them_all(open_archive):
    archive, done = open_archive(), Counter()
    ids = [add(archive).id for _ in range(30)]
    with running(archive, lambda job: done.update([job.id]) or {}, count=3):
        wait_for(lambda: len(jobs.list_jobs(archive, CALLER, None, 99, state="done")) == 30)
    assert done == Counter(ids)
    assert [job.id for job in jobs.list_jobs(archive, CALLER, ids[10], 3)] == ids[9:6:-1]


def test_pauses_double_until_the_attempts_run_out(open_archive, monkeypatch):
    archive, now = open_archive(jobs={"attempts": 4}), time.time()
    monkeypatch.setattr(job_queue.time, "time", lambda: now)
    job, pauses = add(archive), []

    def fail(_):
        raise PeerFailed("away")

    while held := claim(archive, job):
        jobs.attempt(archive, held, fail)
        job = jobs.get(archive, CALLER, job.id)
        assert claim(archive, job) is None
        pauses.append(job.due_at - now)
        now = job.due_at
    assert (pauses, job.state, job.error) == ([1, 2, 4, 0], State.FAILED, "away")


def test_a_lapsed_lease_passes_the_job_on_and_fences_its_old_runner(open_archive, monkeypatch):
    archive = open_archive()
    job = add(archive)
    stale = claim(archive, job)
    assert claim(archive, job) is None
    monkeypatch.setattr(job_queue.time, "time", lambda: stale.due_at)
    jobs.attempt(archive, claim(archive, job), lambda _: {"by": "new"})
    jobs.attempt(archive, stale, lambda _: {"by": "old"})
    assert jobs.get(archive, CALLER, job.id).result == {"by": "new"}


def test_a_stalled_peer_holds_up_no_other_and_a_stop_hands_its_jobs_back(open_archive):
    archive, over = open_archive(jobs={"threads": 3}), threading.Event()
    stalled, other = [add(archive, "SLOW") for _ in range(4)], add(archive, "QUICK")
    with running(archive, lambda job: {"waited": job.peer == "SLOW" and over.wait(60)}):
        wait_for(lambda: jobs.get(archive, CALLER, other.id).state == State.DONE)
    assert {jobs.get(archive, CALLER, job.id).state for job in stalled} == {State.WAITING}
    over.set()
