"""A backup is checked and mended as it is made, and a restore never mixes archives."""

import shutil

import pytest

from tests.rig import damage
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


def test_a_file_that_only_the_backup_has_left_is_named_and_kept(start):
    server = start()
    lost, _ = server.store(instance()), server.store(instance())
    server.command("backup", "backup").check_returncode()
    server.stop()
    server.file_of(lost).unlink()
    damage.lose_catalog(server.data)
    server.command("reindex").check_returncode()
    done = server.command("backup", "backup")
    assert done.returncode == 1 and "only the backup has it" in done.stdout
    server.command("reindex", "--from", "backup").check_returncode()
    assert start().fetch(lost) == encoded(lost)


def test_a_backup_whose_catalog_is_corrupt_still_restores(used):
    server = used()
    server.command("backup", "backup").check_returncode()
    server.stop()
    shutil.rmtree(server.data)
    damage.corrupt_catalog(server.folder / "backup")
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
    server.command("restore", "backup").check_returncode()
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
