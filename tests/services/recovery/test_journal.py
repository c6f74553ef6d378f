"""The files and the journal determine the archive."""

import errno
import shutil
import sqlite3
from contextlib import closing

import pytest
from pydicom.uid import JPEG2000Lossless

from app.catalog.journal import recorder
from app.catalog.records import Target
from app.config import Settings
from app.errors import NotJournaled, Unavailable
from app.services.archive import Archive
from app.services.ingestion import batch, outcomes
from app.services.patients import corrections
from app.services.preservation import integrity, trash
from app.services.recovery import reindex
from app.services.startup import opening
from tests.rig import calls, damage, dimse, tools
from tests.rig.answers import answers
from tests.rig.calls import CALLER, no_fault
from tests.rig.samples import encoded, instance, renamed
from tests.rig.server import FILMROOM, filmroom, path_of, wait_for

slow = pytest.mark.slow


def entries_of(archive):
    with archive.catalog.read() as connection:
        return recorder.last_number(connection)


def journal_file(server, text):
    """The last one that holds this."""
    found = (
        each
        for each in server.data.glob("journal/**/0*.json")
        if text.encode() in each.read_bytes()
    )
    return max(found, key=lambda path: path.name)


def refusal(server):
    done = server.command("serve", "--http-port", 0, "--dicom-port", 0)
    assert done.returncode == 1
    return done.stderr


@slow
def test_what_was_decided_after_a_backup_outlasts_its_restore(used):
    server = used()
    wrong, unwanted = server.store(instance(PatientID="WRONG")), server.store(instance())
    study = {"study": wrong.StudyInstanceUID}
    server.api("POST", "corrections", study | {"attributes": {"AccessionNumber": "A9"}})
    token = server.api("POST", "tokens", {"name": "brief", "role": "admin"})
    assert server.command("backup", "backup").returncode == 0
    server.api("POST", "corrections/move", study | {"to": {"id": "PLAIN"}})
    server.http.delete(path_of(unwanted, "study"))
    server.api("DELETE", f"tokens/{token['id']}")
    server.store(instance())
    before = answers(server, ("corrections", "qa", "trash", "tokens", "worklist", "peers"))
    server.stop()
    damage.lose_catalog(server.data)
    for command in (["restore", "backup"], ["reindex"]):
        assert server.command(*command).returncode == 0
        again = server.again()
        assert (
            answers(again, ("corrections", "qa", "trash", "tokens", "worklist", "peers")) == before
        )
        assert (
            again.get("/studies", headers={"Authorization": f"Bearer {token['token']}"}).status_code
            == 401
        )
        again.stop()


@slow
def test_reindex_keeps_the_door_shut_and_the_feed_going_and_names_what_is_lost(used):
    server = used()
    cursor = server.api("GET", "changes?limit=1000")["next"]
    unheard = server.store(instance())
    before = answers(server)
    server.kill()  # which leaves the note of its last batch behind
    damage.lose_catalog(server.data)
    done = server.command("reindex")
    assert done.returncode == 0 and "Lost with the catalog: orders" in done.stderr
    server = server.again()
    assert answers(server) == before
    assert server.get("/studies", headers={"Authorization": ""}).status_code == 401
    later = server.store(instance())
    heard = {each["instance"] for each in server.listed("changes", cursor=cursor, limit=1000)}
    assert {unheard.SOPInstanceUID, later.SOPInstanceUID} <= heard


@slow
@pytest.mark.parametrize("has_decisions", [True, False])
def test_a_server_on_an_old_catalog_catches_up_and_routes_nothing_again(start, has_decisions):
    with dimse.provider(instance().SOPClassUID) as peer:
        settings = f"[peers.OUT]\nhost = '127.0.0.1'\nport = {peer.port}\n[[routes]]\nto = 'OUT'"
        server = start(settings)
        first = server.store(instance())
        wait_for(lambda: server.jobs(kind="forward", state="done"))
        assert server.command("backup", "backup").returncode == 0
        server.store(instance(first), instance())
        wait_for(lambda: len(peer.stored) == 3)
        if has_decisions:
            server.http.delete(path_of(first))
        before = answers(server)
        server.kill()
        damage.lose_catalog(server.data)
        shutil.copy(server.folder / "backup" / "catalog.sqlite", server.data)
        server = start(settings)
        assert answers(server) == before and "catching up" in server.log
        last = server.store(instance())
        wait_for(lambda: len(peer.stored) > 3)
        assert [each.SOPInstanceUID for _, each in peer.stored[3:]] == [last.SOPInstanceUID]


@slow
@pytest.mark.parametrize("start_at", [0, 4096, 40960])
def test_a_corrupt_catalog_is_explained_and_rebuilt(used, start_at):
    server = used()
    server.stop()
    damage.corrupt_catalog(server.data, start_at)
    for command in (["verify"], ["backup", "backup"], ["token", "list"]):
        done = server.command(*command)
        assert done.returncode == 1 and "filmroom reindex" in done.stderr, done
    assert "filmroom reindex" in refusal(server)
    assert server.command("reindex").returncode == 0
    assert list(server.data.glob("set-aside/*catalog.sqlite"))
    assert answers(server.again()) == server.before


@slow
def test_a_journal_file_is_mended_from_the_catalog(used):
    server = used()
    damage.rot(journal_file(server, "Right^Name"))
    journal_file(server, "revoked_at").unlink()
    done = server.command("verify")
    assert done.returncode == 1 and "1 damaged, 1 missing" in done.stdout
    assert "2 mended, no faults" in server.command("verify", "--repair").stdout
    server.stop()
    damage.lose_catalog(server.data)
    assert server.command("reindex").returncode == 0
    assert answers(server.again()) == server.before


@slow
def test_a_lost_decision_is_named_and_its_study_held_until_a_backup_has_it(used):
    server = used()
    moved = server.store(instance(PatientID="WRONG"))
    server.api("POST", "corrections/move", {"study": moved.StudyInstanceUID, "to": {"id": "PLAIN"}})
    server.command("backup", "backup").check_returncode()
    server.stop()
    damage.cut_off(journal_file(server, '"kind":"move"'))
    damage.lose_catalog(server.data)
    done = server.command("reindex")
    assert (
        done.returncode == 1
        and f"lost: a decision about study {moved.StudyInstanceUID}" in done.stdout
    )
    assert server.command("reindex").returncode == server.command("verify").returncode == 0
    again = server.again()
    assert again.get(path_of(moved)).status_code == 404
    (item,) = again.listed("qa", study=moved.StudyInstanceUID, state="open")
    again.api("POST", f"qa/{item['id']}/accept")
    again.stop()
    assert server.command("reindex", "--from", "backup").returncode == 0
    assert server.again().find(StudyInstanceUID=moved.StudyInstanceUID)[0].PatientID == "PLAIN"


@slow
@pytest.mark.parametrize("lost", ["tokens/*", "the last entry"])
def test_a_lost_revocation_lets_nobody_in(used, lost):
    server = used()
    server.stop()
    last = journal_file(server, "revoked_at").name
    for path in server.data.glob(f"journal/{lost}" if "/" in lost else f"journal/**/{last}"):
        path.unlink()
    damage.lose_catalog(server.data)
    done = server.command("reindex")
    assert done.returncode == 1 and "all tokens are revoked" in done.stdout
    again = server.again()
    for token in ("none", *server.tokens.values()):
        assert (
            again.get("/studies", headers={"Authorization": f"Bearer {token}"}).status_code == 401
        )


@slow
def test_a_header_that_is_cut_off_costs_none_of_its_parts(used):
    server = used()
    server.stop()
    damage.cut_off(server.data / "journal" / journal_file(server, "revoked_at").name)
    damage.lose_catalog(server.data)
    assert "1 lost" in server.command("reindex").stdout
    assert answers(server.again()) == server.before


@slow
def test_files_that_vanished_with_the_catalog_are_named_where_the_journal_knew_them(start):
    server, sent = start(), instance(ImageComments="first")
    server.store(sent, sibling := instance(sent))
    sent.ImageComments = "second"
    server.store(sent)
    server.stop()
    for each in (sent, sibling):
        server.file_of(each).unlink()
    damage.lose_catalog(server.data)
    done = server.command("reindex")
    assert f"missing: instance {sent.SOPInstanceUID}" in done.stdout
    assert f"missing: 1 instance of study {sent.StudyInstanceUID}" in done.stdout
    server = start()
    assert server.get(path_of(sent)).status_code == 500  # and not its first version
    assert server.fetch(server.store(sent)) == encoded(sent)


@slow
def test_a_purge_erases_personal_values_from_the_journal_its_copy_and_its_backup(start):
    def holding_a_name():
        files = (each for each in server.folder.glob("*/journal/**/*") if each.is_file())
        return {
            each.relative_to(server.folder).parts[0]
            for each in files
            if "Secret" in each.read_text()
        }

    server = start("[[storage.copies]]\npath = 'copy'")
    sent = server.store(instance(PatientName="Secret^One"))
    body = {"study": sent.StudyInstanceUID, "attributes": {"PatientName": "Secret^Two"}}
    server.api("POST", "corrections", body | {"reason": "Secret reason"})
    server.http.delete(path_of(sent, "study"))
    server.command("backup", "backup").check_returncode()
    wait_for(lambda: holding_a_name() == {"data", "copy", "backup"})
    server.api("DELETE", "trash/1")
    server.command("backup", "backup").check_returncode()
    server.command("verify", "--repair").check_returncode()
    assert not holding_a_name() and not list(server.folder.glob("*/objects/**/*.dcm"))
    assert sent.StudyInstanceUID in journal_file(server, '"kind":"purged"').read_text()


@slow
def test_a_decision_is_refused_whole_while_the_journal_cannot_be_written(start, tmp_path):
    (faults := tmp_path / "faults").mkdir()
    server = start(command=FILMROOM, env=tools.preloading("faults") | {"FAULTS": str(faults)})
    sent = server.store(instance())
    (faults / "fsync").write_text(f"{errno.EIO} data/journal")
    assert server.http.delete(path_of(sent)).status_code == 503
    server.api("POST", "tokens", {"name": "a", "role": "admin"}, 503)
    assert server.fetch(sent) == encoded(sent)
    (faults / "fsync").unlink()
    assert server.http.delete(path_of(sent)).status_code == 204


def test_plain_ingest_writes_no_entry(open_archive):
    archive, first = open_archive(), instance()
    before = entries_of(archive)
    calls.store(archive, first, instance(first, StudyDescription="Other"), instance())
    calls.store(archive, first)
    assert entries_of(archive) == before == 1


def test_a_decision_whose_entry_a_crash_cut_off_stands_and_is_written_later(open_archive):
    def fail(*_):
        raise Unavailable("The store is away")

    archive = open_archive()
    calls.store(archive, sent := instance())
    with pytest.MonkeyPatch.context() as patch, pytest.raises(NotJournaled):
        patch.setattr(archive.journal, "write_entries", fail)
        trash.delete(archive, CALLER, Target(sent.StudyInstanceUID))
    assert not calls.find(archive) and "000000000002.json" not in set(
        archive.location.journal.keys()
    )
    with opening.prepare(Archive(archive.settings)) as other:
        assert "000000000002.json" in set(other.location.journal.keys())
        integrity.verify(other, no_fault)


def test_no_store_is_called_while_the_catalog_is_locked(tmp_path):
    def checked(call):
        def checking(*arguments):
            with closing(sqlite3.connect(tmp_path / "catalog.sqlite", timeout=5)) as other:
                other.execute("BEGIN IMMEDIATE")
            called.add(call.__name__)
            return call(*arguments)

        return checking

    called = set()
    with opening.prepare(Archive(Settings(data=tmp_path))) as archive:
        calls.store(archive, sent := instance())
        for store in (archive.files, archive.location.journal):
            store.put, store.remove = checked(store.put), checked(store.remove)
        corrections.correct_study(archive, CALLER, sent.StudyInstanceUID, {"StudyID": "1"}, "")
        trash.purge(
            archive, CALLER, trash.delete(archive, CALLER, Target(sent.StudyInstanceUID)).id
        )
    assert called == {"put", "remove"}


def test_senders_that_overtake_each_other_are_recovered_as_they_were_shown(tmp_path, monkeypatch):
    early = instance(StudyDescription="Came first")
    late = instance(early, StudyDescription="Was recorded first")
    keep = batch.Batch._keep

    def keep_and_be_overtaken(self, arrivals):
        keep(self, arrivals)
        monkeypatch.undo()
        calls.store(archive, late)

    with opening.prepare(Archive(Settings(data=tmp_path))) as archive:
        monkeypatch.setattr(batch.Batch, "_keep", keep_and_be_overtaken)
        calls.store(archive, early)
    damage.lose_catalog(tmp_path)
    with opening.prepare(Archive(Settings(data=tmp_path)), "alone") as archive:
        reindex.reindex(archive, no_fault)
        assert calls.find(archive, StudyDescription="")[0].StudyDescription == "Was recorded first"


def test_an_instance_that_was_compressed_is_still_known_when_it_comes_again(tmp_path):
    settings = Settings(data=tmp_path, duplicates="reject", storage={"syntax": JPEG2000Lossless})
    with opening.prepare(Archive(settings)) as archive:
        calls.store(archive, sent := renamed("CT_small.dcm"))
        assert calls.locate(archive, sent).file.origin
    damage.lose_catalog(tmp_path)
    with opening.prepare(Archive(settings), "alone") as archive:
        reindex.reindex(archive, no_fault)
        assert calls.store(archive, sent)[0].result == outcomes.Result.UNCHANGED


@slow
def test_a_mistyped_folder_is_refused_or_announced(tmp_path):
    for command in (["reindex"], ["backup", "b"], ["restore", "b"], ["reindex", "--from", "b"]):
        done = filmroom(*command, "--data", "typo", cwd=tmp_path)
        assert done.returncode == 1 and "There is no" in done.stderr, done
    assert not list(tmp_path.iterdir())
    for name, is_new in (("a", True), ("b", False)):
        done = filmroom("token", "create", name, "--role", "admin", "--data", "typo", cwd=tmp_path)
        assert done.returncode == 0 and ("created a new, empty one" in done.stderr) == is_new
