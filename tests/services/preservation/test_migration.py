"""`filmroom migrate`, and the upkeep of an archive once it has moved."""

import subprocess

import pytest

from tests.rig import relay, seaweed
from tests.rig.samples import encoded, instance, read
from tests.rig.server import CLEAN_ENVIRONMENT, FILMROOM, wait_for
from tests.rig.stories import eventful, shown

pytestmark = pytest.mark.slow


def refusal(server, settings):
    server.config.write_text(settings)
    return server.command("serve", "--http-port", 0, "--dicom-port", 0).stderr


def test_an_archive_moves_whole_and_is_looked_after_there(start, new_database, s3):
    server, files = start(), s3.settings()
    first, gone = eventful(server)
    server.config.write_text(shared := f"{files}catalog.url = '{new_database()}'")
    assert "has 4 files. To finish, stop" in server.command("migrate").stderr
    server.store(instance())
    before, corrected = shown(server), server.fetch(first)
    server.stop()
    assert "filmroom migrate" in refusal(server, shared)
    assert "4 already there, 1 copied, no faults\nMoved." in server.command("migrate").stdout
    assert "has moved" in refusal(server, "")
    server = start(shared)
    assert (shown(server), server.fetch(first)) == (before, corrected)
    assert server.command("verify", "--data", "other").stdout == "5 checked, no faults\n"
    assert "in use" in server.command("reindex", "--data", "other").stderr
    server.stop()

    server.config.write_text(shared := f"{files}catalog.url = '{new_database()}'")
    assert server.command("reindex").returncode == 0
    server = start(shared)
    assert shown(server) == before and "SeriesDescription" not in read(
        server.fetch(first, version=1)
    )
    server.api("POST", f"trash/{server.listed('trash')[0]['id']}/restore")
    assert server.fetch(gone) == encoded(gone)
    server.http.delete(f"/studies/{gone.StudyInstanceUID}")
    server.api("DELETE", f"trash/{server.listed('trash')[0]['id']}")
    prefix = files.split("'")[1].rpartition("/")[2]
    assert (
        s3.client.list_objects_v2(Bucket=seaweed.BUCKET, Prefix=f"{prefix}/objects")["KeyCount"]
        == 4
    )


def test_it_goes_on_after_a_kill_and_copies_no_damage(start, new_database, s3):
    server = start()
    server.store(*(sent := [instance() for _ in range(150)]))
    server.file_of(sent[0]).write_bytes(b"rot")
    server.stop()
    with relay.to(s3.port) as proxy:
        files = s3.settings().replace(s3.endpoint, proxy.endpoint)
        server.config.write_text(shared := f"{files}catalog.url = '{new_database()}'")
        quiet = {"stdout": subprocess.DEVNULL, "cwd": server.folder, "env": CLEAN_ENVIRONMENT}
        with subprocess.Popen([FILMROOM, "migrate"], **quiet) as first:
            wait_for(lambda: len(proxy.requests) > 60)
            first.kill()
        done = server.command("migrate")
    assert done.returncode == 1 and f"damaged: instance {sent[0].SOPInstanceUID}" in done.stdout
    assert "copied" in done.stdout and "already there" in done.stdout
    server = start(shared.replace(proxy.endpoint, s3.endpoint))
    assert all(server.fetch(each) == encoded(each) for each in sent[1:])


def test_one_setting_at_a_time_and_a_node_that_lacks_one(start, new_database, s3):
    server, database = start(), f"catalog.url = '{new_database()}'\n"
    sent = server.store(instance())
    for settings in (database, database + s3.settings()):
        server.stop()
        server.config.write_text(settings)
        assert server.command("migrate").returncode == 0
        server = start(settings)
        assert server.fetch(sent) == encoded(sent)
    server.config.write_text(database)
    assert "storage.url" in server.command("import", server.config, "--data", "other").stderr
