"""A backup is checked and mended as it is made, and a restore never mixes archives."""

import os
import shutil

import pytest

from app.errors import CannotStart
from app.services.preservation import backup, copies
from tests.rig import calls, damage
from tests.rig.answers import answers
from tests.rig.samples import encoded, instance
from tests.rig.server import Server, filmroom, path_of

pytestmark = pytest.mark.slow


def test_the_next_backup_mends_what_has_rotted_in_the_last(used):
    server = used()
    server.command("backup", "backup").check_returncode()
    damage.rot(next(server.folder.glob("backup/objects/**/*.dcm")))
    damage.rot(next(server.folder.glob("backup/journal/0*")))
    assert "2 damaged" in server.command("verify", "--data", "backup").stdout
    assert "2 mended" in server.command("backup", "backup").stdout
    assert server.command("verify", "--data", "backup").returncode == 0


def test_a_backup_verifies_after_a_purge_and_after_a_file_was_sent_again(start):
    server = start()
    purged, resent = server.store(instance()), server.store(instance())
    server.command("backup", "backup").check_returncode()
    server.http.delete(path_of(purged))
    server.api("DELETE", "trash/1")
    server.file_of(resent).unlink()
    server.store(resent)
    server.command("backup", "backup").check_returncode()
    assert server.command("verify", "--data", "backup").stdout == "1 checked, no faults\n"
    assert len(list(server.folder.glob("backup/set-aside/*.dcm"))) == 2


def test_repair_mends_the_archive_and_its_backup_from_each_other(start):
    server = start()
    lost, kept = server.store(instance()), server.store(instance())
    server.command("backup", "backup").check_returncode()
    server.store(instance())
    damage.rot(server.folder / "backup" / server.file_of(kept).relative_to(server.data))
    server.file_of(lost).unlink()
    assert server.command("verify", "--repair").stdout.endswith("3 checked, 2 mended, no faults\n")
    assert server.fetch(lost) == encoded(lost)
    assert server.command("verify", "--data", "backup").stdout == "2 checked, no faults\n"
    (server.folder / "backup").rename(server.folder / "moved-away")
    damage.rot(server.file_of(lost))
    assert server.command("verify", "--repair").returncode == 1
    assert server.command("verify", "--repair", "--from", "moved-away").returncode == 0


@pytest.fixture
def forgetful(start):
    """A stopped archive that has lost an instance with its catalog, and that instance."""
    server = start()
    lost, _ = server.store(instance()), server.store(instance())
    server.command("backup", "backup").check_returncode()
    server.stop()
    server.file_of(lost).unlink()
    damage.lose_catalog(server.data)
    server.command("reindex").check_returncode()
    return server, lost


@pytest.mark.parametrize("remedy", [["verify", "--repair"], ["reindex", "--from", "backup"]])
def test_a_file_that_only_the_backup_has_left_is_named_and_kept(start, forgetful, remedy):
    server, lost = forgetful
    done = server.command("backup", "backup")
    assert done.returncode == 1 and "only the backup has it" in done.stdout
    assert "backup has it" in server.command("verify", "--from", "backup").stdout
    assert "1 added, no faults" in server.command(*remedy).stdout
    assert start().fetch(lost) == encoded(lost)


def test_a_lost_file_that_was_sent_again_is_not_asked_for_for_ever(start, forgetful):
    _, lost = forgetful
    server = start()
    server.store(lost)
    assert "1 set aside" in server.command("verify", "--repair", "--from", "backup").stdout
    for command in (["backup", "backup"], ["verify", "--from", "backup"]):
        server.command(*command).check_returncode()
    assert server.fetch(lost) == encoded(lost)


def test_a_rebuilt_catalog_does_not_cost_the_backup_its_orders(used):
    server = used()
    for _ in range(2):
        assert server.command("backup", "backup").stderr == ""
    server.stop()
    damage.lose_catalog(server.data)
    server.command("reindex").check_returncode()
    told = server.command("backup", "backup").stderr
    (aside,) = server.folder.glob("backup/set-aside/*catalog.sqlite")
    assert aside.name in told
    assert "move the catalog away" in server.command("restore", "backup").stderr
    aside.rename(server.folder / "backup" / "catalog.sqlite")
    damage.lose_catalog(server.data)
    server.command("restore", "backup").check_returncode()
    again = server.again()
    assert answers(again) == server.before and again.listed("worklist")
    assert server.command("backup", "backup").stderr == ""


def test_a_backup_says_when_it_begins_anew_and_stays_out_of_the_stored_files(start):
    server = start()
    server.store(instance())
    server.command("backup", "backup").check_returncode()
    shutil.rmtree(server.folder / "backup")
    assert "has gone" in server.command("backup", "backup").stderr
    assert "among the stored files" in server.command("backup", "data/objects/x").stderr
    assert not (server.data / "objects" / "x").exists()


def test_nothing_is_written_under_a_disk_that_is_not_mounted(open_archive, tmp_path, monkeypatch):
    disk = tmp_path.resolve() / "disk"
    archive = open_archive(storage={"copies": [{"path": disk / "copy"}]})
    calls.store(archive, instance())
    with monkeypatch.context() as patch:  # a test may not mount one
        patch.setattr(os.path, "ismount", lambda path: path == disk)
        copies.catch_up(archive, archive.copies[0], [])
        backup.back_up(archive, disk / "backup", pytest.fail)
    shutil.rmtree(disk)
    with pytest.raises(CannotStart, match="not mounted"):
        backup.back_up(archive, disk / "backup", pytest.fail)
    copies.make_absent_folders(archive)
    assert not disk.exists()


def test_a_backup_whose_catalog_is_corrupt_still_restores(used):
    server = used()
    server.command("backup", "backup").check_returncode()
    server.stop()
    shutil.rmtree(server.data)
    damage.corrupt_catalog(server.folder / "backup")
    assert "Make the backup again" in server.command("verify", "--data", "backup").stderr
    done = server.command("restore", "backup")
    assert done.returncode == 1 and "catalog.sqlite" in done.stdout
    assert answers(server.again()) == server.before
    assert server.command("backup", "backup").returncode == 0


def test_a_server_that_was_started_on_the_new_disk_is_no_obstacle(used):
    server = used()
    server.command("backup", "backup").check_returncode()
    server.stop()
    shutil.rmtree(server.data)
    empty = server.again()
    empty.stop()
    assert "new and empty" in empty.log
    server.command("restore", "backup").check_returncode()
    assert answers(server.again()) == server.before


def test_a_cursor_from_after_the_backup_hears_of_what_follows_the_restore(start):
    server = start()
    server.store(instance())
    server.command("backup", "backup").check_returncode()
    server.store(instance(), instance())
    cursor = server.api("GET", "changes")["next"]
    server.stop()
    shutil.rmtree(server.data)
    done = server.command("restore", "backup")
    assert done.returncode == 0 and "revoked after it work again" in done.stderr
    server = start()
    sent = server.store(instance())
    assert sent.SOPInstanceUID in [e["instance"] for e in server.listed("changes", cursor=cursor)]


def test_another_archives_backup_is_never_taken_or_written_to(start, tmp_path_factory):
    other = Server(tmp_path_factory.mktemp("other"))
    other.store(instance())
    other.stop()
    other.command("backup", theirs := other.folder / "backup").check_returncode()
    server = start()
    server.store(instance())
    before = answers(server)
    server.stop()
    for command in (["backup", theirs], ["reindex", "--from", theirs]):
        assert "another archive" in server.command(*command).stderr
    again = start()
    assert answers(again) == before
    again.stop()
    damage.lose_catalog(server.data)
    assert "another archive" in server.command("restore", theirs).stderr
    shutil.copy(theirs / "catalog.sqlite", server.data)
    assert "different archives" in server.command("verify").stderr
    damage.lose_catalog(server.data)
    server.command("reindex").check_returncode()
    assert answers(start()) == before
    assert filmroom("verify", "--data", theirs).stdout == "1 checked, no faults\n"
