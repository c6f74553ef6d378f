"""A large study is deleted and restored in several transactions, and purged with no lock held."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.catalog.records import Target
from app.catalog.repositories.trash import TRASH
from app.config import Settings
from app.dicom.attributes import Level
from app.errors import Conflict, InUse, NotFound, NotJournaled, Unavailable
from app.services import listings
from app.services.archive import Archive
from app.services.ingestion.outcomes import Result
from app.services.patients import corrections
from app.services.preservation import integrity, trash, trash_entries
from app.services.recovery import reindex
from app.services.startup import opening
from tests.rig import calls, damage, transactions
from tests.rig.calls import CALLER, no_fault
from tests.rig.samples import encoded, instance


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(trash_entries, "INSTANCES_PER_PART", 2)
    monkeypatch.setattr(trash, "INSTANCES_PER_DELETION", 4)


@pytest.fixture
def archive(tmp_path):
    with opening.prepare(Archive(Settings(data=tmp_path))) as opened:
        yield opened


def stored_study(archive, count):
    first = instance()
    calls.store(archive, *(sent := [first, *(instance(first) for _ in range(count - 1))]))
    return sent


def delete(archive, sent):
    return trash.delete(archive, CALLER, Target(sent[0].StudyInstanceUID))


def counts(archive):
    """Of the instances that are found, and of those in each entry of the trash."""
    entries = listings.list_records(archive, CALLER, TRASH)
    return len(calls.find(archive, Level.INSTANCE)), [each.instance_count for each in entries]


def shown(archive):
    return {each.SOPInstanceUID: each for each in calls.find(archive, Level.INSTANCE)}


def cut_off(archive, operation, argument, after):
    """Run an operation that gets no further than so many decisions."""
    write_decision, made = archive.journal.write_decision, []

    def failing(work):
        if len(made) == after:
            raise Unavailable("The archive has stopped")
        made.append(work)
        return write_decision(work)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Unavailable):
        patch.setattr(archive.journal, "write_decision", failing)
        operation(archive, CALLER, argument)


def test_a_longer_study_takes_no_longer_transactions(archive):
    def rows_written(count):
        sent = stored_study(archive, count)
        with transactions.largest(archive) as deleting:
            entry = delete(archive, sent)
        with transactions.largest(archive) as restoring:
            trash.restore(archive, CALLER, entry.id)
        return deleting.rows_written, restoring.rows_written

    assert rows_written(8) == rows_written(20)


@pytest.mark.parametrize("is_in_one_piece", [False, True])
@pytest.mark.slow
def test_it_is_one_entry_and_comes_back_as_it_was(open_archive, is_in_one_piece):
    archive = open_archive()
    sent = stored_study(archive, 7)
    sent[3].ImageComments = "second"
    calls.store(archive, sent[3])
    corrections.correct_study(archive, CALLER, sent[0].StudyInstanceUID, {"PatientID": "NEW"}, "")
    before = shown(archive)
    with pytest.MonkeyPatch.context() as patch:
        if is_in_one_piece:  # as an earlier release has left it
            patch.setattr(trash_entries, "INSTANCES_PER_PART", 100)
            patch.setattr(trash, "INSTANCES_PER_DELETION", 100)
        entry = delete(archive, sent)
    assert counts(archive) == (0, [7]) and entry.instance_count == 7
    for operation in (trash.restore, trash.purge):
        with pytest.raises(NotFound):
            operation(archive, CALLER, entry.id + 1)  # a part
    trash.restore(archive, CALLER, entry.id)
    assert counts(archive) == (7, []) and shown(archive) == before
    assert calls.fetch(archive, sent[3]) == encoded(sent[3])
    integrity.verify(archive, no_fault)


@pytest.mark.parametrize(("operation", "expected"), [("delete", (3, [4])), ("restore", (2, [5]))])
def test_what_is_cut_off_loses_nothing_and_is_recovered_as_it_stood(tmp_path, operation, expected):
    with opening.prepare(Archive(Settings(data=tmp_path))) as archive:
        sent = stored_study(archive, 7)
        if operation == "delete":
            cut_off(archive, trash.delete, Target(sent[0].StudyInstanceUID), after=1)
        else:
            cut_off(archive, trash.restore, delete(archive, sent).id, after=1)
        assert counts(archive) == expected
    damage.lose_catalog(tmp_path)
    with opening.prepare(Archive(Settings(data=tmp_path)), "alone") as archive:
        reindex.reindex(archive, no_fault)
        assert counts(archive) == expected
        trash.restore(archive, CALLER, 1)
        assert [calls.fetch(archive, each) for each in sent] == list(map(encoded, sent))


def test_purging_a_half_restored_entry_spares_what_is_back(archive):
    entry = delete(archive, stored_study(archive, 7))
    cut_off(archive, trash.restore, entry.id, after=1)
    trash.purge(archive, CALLER, entry.id)
    assert counts(archive) == (2, []) and len(list(archive.files.keys())) == 2
    integrity.verify(archive, no_fault)


def test_a_conflict_in_the_last_part_restores_nothing(archive):
    entry = delete(archive, sent := stored_study(archive, 7))
    calls.store(archive, instance(SOPInstanceUID=sent[-1].SOPInstanceUID))
    with pytest.raises(Conflict, match="Delete that first"):
        trash.restore(archive, CALLER, entry.id)
    assert counts(archive) == (1, [7])


def test_only_a_damaged_file_stays_behind(archive):
    sent = stored_study(archive, 7)
    damage.rot(archive.settings.data / "objects" / calls.locate(archive, sent[2]).file.key)
    with pytest.raises(InUse, match="Restored 6 files, and left 1"):
        trash.restore(archive, CALLER, delete(archive, sent).id)
    assert counts(archive) == (6, [1])


@pytest.mark.slow
def test_a_store_that_writes_to_the_journal_does_not_wait_for_a_purge(open_archive, monkeypatch):
    def remove_slowly(keys):
        if keys:
            is_removing.set()
            assert may_go_on.wait(30)
        remove(keys)

    archive, is_removing, may_go_on = open_archive(), threading.Event(), threading.Event()
    entry, (kept,) = delete(archive, stored_study(archive, 3)), stored_study(archive, 1)
    remove = archive.files.remove
    monkeypatch.setattr(archive.files, "remove", remove_slowly)
    with ThreadPoolExecutor() as pool:
        purging = pool.submit(trash.purge, archive, CALLER, entry.id)
        assert is_removing.wait(30)
        kept.ImageComments = "second"
        results = [calls.store(archive, kept)[0].result for _ in range(2)]
        may_go_on.set()
        purging.result()
    assert results == [Result.REPLACED, Result.UNCHANGED]
    assert len(list(archive.files.keys())) == 2


@pytest.mark.slow
def test_files_that_a_purge_has_left_are_removed_by_the_next_process(open_archive, monkeypatch):
    def fail(keys):
        raise Unavailable("The store is away")

    archive = open_archive()
    entry = delete(archive, stored_study(archive, 3))
    monkeypatch.setattr(archive.files, "remove", fail)
    with pytest.raises(NotJournaled, match="still to be removed"):
        trash.purge(archive, CALLER, entry.id)
    archive.journal.probe()  # which writes the head anew
    assert len(list(archive.files.keys())) == 3
    with opening.prepare(Archive(archive.settings)) as other:
        assert not list(other.files.keys()) and not list(other.location.journal.keys("studies"))
