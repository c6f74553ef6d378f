"""What several nodes may do to one catalog at the same moment."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.catalog.records import Target
from app.catalog.repositories import doses, job_queue, marks
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.reviews import REVIEWS
from app.config import Settings
from app.errors import CannotStart
from app.services.archive import Archive
from app.services.background import change_feed
from app.services.dose import calculation
from app.services.preservation import trash
from app.services.startup import opening
from tests.rig import calls
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, uid
from tests.rig.server import wait_for


def at_once(work, arguments):
    barrier = threading.Barrier(len(arguments))
    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(lambda each: (barrier.wait(), work(each))[1], arguments))


def test_nodes_that_start_together_migrate_once(new_database, tmp_path):
    url = new_database()

    def start(number):
        with opening.prepare(
            Archive(Settings(data=tmp_path / str(number), catalog={"url": url}))
        ) as node:
            return node.deidentifier.uid("1.2")

    assert len(set(at_once(start, range(4)))) == 1


def test_a_job_that_is_being_claimed_is_skipped_and_not_waited_for(new_database, tmp_path):
    with opening.prepare(
        Archive(Settings(data=tmp_path, catalog={"url": new_database()}))
    ) as archive:
        write = archive.catalog.write
        ids = [write(lambda c: job_queue.add(c, "test", {}, "", None)).id for _ in range(2)]
        claimed = write(
            lambda c: [job_queue.claim_next(c, []), write(lambda d: job_queue.claim_next(d, []))]
        )
    assert [each.id for each in claimed] == ids


def test_a_recurring_job_comes_round_for_one_node(open_archive):
    write = open_archive().catalog.write
    write(lambda connection: marks.set_mark(connection, "task", 1))
    turns = at_once(lambda _: write(lambda c: marks.claim_if_due(c, "task", 60)), range(6))
    assert sum(turns) == 1


def test_a_follower_of_the_feed_misses_no_concurrent_commit(open_archive):
    archive, seen = open_archive(), []
    sent = [instance() for _ in range(120)]
    with ThreadPoolExecutor(6) as pool:
        storing = [pool.submit(calls.store, archive, each) for each in sent]
        is_over = False
        while not is_over:
            is_over = all(each.done() for each in storing)
            with archive.catalog.read() as connection:
                seen += CHANGES.find(connection, after=seen[-1].id if seen else 0)
    assert sorted(each.instance for each in seen) == sorted(each.SOPInstanceUID for each in sent)


def test_two_people_under_one_id_at_the_same_moment_are_noticed(open_archive):
    archive = open_archive()
    for number in range(1, 9):
        patient_id = uid()[-12:]
        pair = [instance(PatientID=patient_id, PatientName=name) for name in ("One", "Other")]
        at_once(lambda each: calls.store(archive, each), pair)
        with archive.catalog.read() as connection:
            assert REVIEWS.count(connection, state="open") == number


def test_a_study_deleted_while_its_dose_is_saved_keeps_none(new_database, tmp_path, monkeypatch):
    def is_any_waiting():
        with archive.catalog.read() as connection:
            return connection.exec_driver_sql("SELECT 1 FROM pg_locks WHERE NOT granted").first()

    def delete_and_then_save(*arguments):
        monkeypatch.undo()
        trash.delete(archive, calls.CALLER, Target(study))
        following = pool.submit(change_feed.follow, archive)
        wait_for(lambda: following.done() or is_any_waiting())
        doses.replace(*arguments)

    def claim():
        return archive.catalog.write(lambda connection: job_queue.claim_next(connection, []))

    with opening.prepare(
        Archive(Settings(data=tmp_path, catalog={"url": new_database()}))
    ) as archive:
        calls.store(archive, sent := ct_report(10, scan(10)))
        study = sent.StudyInstanceUID
        monkeypatch.setattr(doses, "replace", delete_and_then_save)
        with ThreadPoolExecutor() as pool:
            assert calculation.calculate_study(archive, study) == (1, 0)
        calculation.run(archive, wait_for(claim))
        with archive.catalog.read() as connection:
            assert not doses.studies_with_dose(connection)


def test_reindex_and_other_nodes_keep_each_other_out(new_database, tmp_path):
    url = new_database()

    def node(name):
        return Archive(Settings(data=tmp_path / name, catalog={"url": url}))

    for first, second in (("any", "alone"), ("alone", "any")):
        with (
            opening.prepare(node("a"), first),
            node("b") as other,
            pytest.raises(CannotStart, match="in use"),
        ):
            opening.prepare(other, second)
