"""`verify`, `reindex`, `backup` and `restore`."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig.damage import rot
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import Server, filmroom, path_of, wait_for
from tests.rig.stories import eventful, shown

pytestmark = pytest.mark.slow


def test_verify_names_each_fault_and_sending_again_mends(start):
    server = start()
    sound, rotten, lost = (server.store(instance()) for _ in range(3))
    assert server.command("verify").stdout == "3 checked, no faults\n"
    rot(server.file_of(rotten))
    server.file_of(lost).unlink()
    (stray := server.data / "objects" / "stray").write_text("?")
    done = server.command("verify")
    lines = dict(line.split(": ", 1) for line in done.stdout.splitlines()[:-1])
    assert done.returncode == 1 and sound.SOPInstanceUID not in done.stdout
    assert rotten.SOPInstanceUID in lines["damaged"] and lost.SOPInstanceUID in lines["missing"]
    assert lines["orphan"] == "objects/stray" and stray.exists()
    assert "damaged" in server.get(path_of(rotten)).json()["detail"]
    server.store(rotten, lost)
    stray.unlink()
    assert server.command("verify").returncode == 0
    assert [server.fetch(each) for each in (rotten, lost)] == [encoded(rotten), encoded(lost)]


def test_verify_runs_on_a_schedule(start):
    server = start("verify_days = 0.00001")
    rot(server.file_of(sent := server.store(instance())))
    job = wait_for(lambda: server.jobs(kind="verify", state="failed"))[0]
    assert sent.SOPInstanceUID in job["result"]["faults"][0]["what"]
    assert "filmroom_verify_faults 1.0" in server.get(f"{server.root}/metrics").text


def test_a_mistyped_folder_is_not_a_sound_archive(tmp_path):
    done = filmroom("verify", "--data", tmp_path / "typo")
    assert done.returncode == 1 and "no archive" in done.stderr


@pytest.mark.parametrize("lost", [[], ["catalog.sqlite*"]], ids=["with", "without"])
def test_reindex_with_or_without_a_catalog(start, lost):
    server = start()
    first, gone = eventful(server)
    before = shown(server)
    assert "in use" in server.command("reindex").stderr
    server.stop()
    for pattern in lost:
        for path in server.data.glob(pattern):
            path.unlink()
        assert "reindex" in server.command("serve", "--http-port", 0, "--dicom-port", 0).stderr
    assert server.command("reindex").returncode == 0
    server = start()
    assert shown(server) == before
    assert "SeriesDescription" not in read(server.fetch(first, version=1))
    server.api("POST", f"trash/{server.listed('trash')[0]['id']}/restore")
    assert server.fetch(gone) == encoded(gone)


def test_reindex_needs_only_the_files(start):
    server = start()
    first = instance(InstanceNumber=1)
    server.store(
        first,
        instance(first, InstanceNumber=2),
        instance(first, SeriesInstanceUID=uid(), SeriesNumber=1),
    )
    before = shown(server)
    server.stop()
    shutil.move(server.data / "objects", server.folder)
    shutil.rmtree(server.data)
    shutil.copytree(server.folder / "objects", server.data / "objects")
    (server.data / "objects" / "junk").write_text("?")
    done = server.command("reindex")
    assert done.returncode == 1 and "3 added, 1 unreadable" in done.stdout
    assert shown(start()) == before


@pytest.mark.parametrize(("source", "target"), [("sqlite", "postgresql"), ("postgresql", "sqlite")])
def test_a_backup_restores_to_either_database(
    start, tmp_path_factory, new_database, s3, source, target
):
    def on(database):
        shared = database == "postgresql"
        return f"{s3.settings()}catalog.url = '{new_database()}'" if shared else ""

    server, backup, home = start(on(source)), *map(tmp_path_factory.mktemp, ["backup", "home"])
    first, gone = eventful(server)
    assert server.command("backup", backup).stdout == "4 copied, no faults\n"
    server.store(instance())
    assert "1 copied" in server.command("backup", backup).stdout
    (home / "filmroom.toml").write_text(settings := on(target))
    assert filmroom("restore", backup, cwd=home).stdout == "5 copied, no faults\n"
    assert "not empty" in filmroom("restore", backup, cwd=home).stderr
    restored = Server(home, settings)
    try:
        assert shown(restored) == shown(server) and restored.fetch(first) == server.fetch(first)
        restored.api("POST", f"trash/{restored.listed('trash')[0]['id']}/restore")
        assert restored.fetch(gone) == encoded(gone)
        restored.store(instance())
    finally:
        restored.stop()


def test_a_backup_is_whole_while_stores_go_on(start, tmp_path):
    server, is_over, first = start(), threading.Event(), instance()
    server.store(first)

    def keep_storing():
        while not is_over.wait(0.01):
            server.store(instance(first))

    with ThreadPoolExecutor() as pool:
        storing = pool.submit(keep_storing)
        done = [server.command("backup", "copy"), server.command("verify")]
        is_over.set()
    storing.result()
    done.append(server.command("verify", "--data", "copy"))
    assert [each.returncode for each in done] == [0, 0, 0], done
    assert int(done[2].stdout.split()[0]) > 1


def test_damage_is_never_copied_and_nothing_is_overwritten(start, tmp_path):
    server = start()
    server.store(instance())
    rot(server.file_of(rotten := server.store(instance())))
    done = server.command("backup", "copy")
    assert done.returncode == 1 and f"damaged: instance {rotten.SOPInstanceUID}" in done.stdout
    assert "not a backup" in server.command("backup", tmp_path).stderr
    rot(next((tmp_path / "copy").rglob("*.dcm")))
    done = server.command("restore", "copy", "--data", "new")
    assert done.returncode == 1 and "1 damaged, 1 missing" in done.stdout
