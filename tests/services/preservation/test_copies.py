"""`[[storage.copies]]`, in a folder and in a bucket."""

import os
import re
import shutil
from pathlib import Path

import pytest
from pydicom import Dataset

from app import config
from app.errors import CannotStart
from app.services.archive import Archive
from app.services.startup import opening
from tests.rig import damage, seaweed
from tests.rig.answers import answers
from tests.rig.samples import encoded, instance, item, uid
from tests.rig.server import parts, path_of, wait_for

slow = pytest.mark.slow
IN_A_FOLDER = "[[storage.copies]]\npath = 'copy'\n"


def in_a_bucket(s3):
    place = s3.place()
    return place["url"], "[[storage.copies]]\n" + "".join(
        f"{k} = '{v}'\n" for k, v in place.items()
    )


def gauge(server, name):
    text = server.get(f"{server.root}/metrics").text
    return [float(each) for each in re.findall(rf"(?m)^filmroom_{name}(?:{{.*}})? (\S+)$", text)]


def until_copied(server):
    wait_for(lambda: not any(gauge(server, "copy_backlog")))


def copy_of(server, data_set):
    return server.folder / "copy" / server.file_of(data_set).relative_to(server.data)


@slow
@pytest.mark.parametrize("kind", ["folder", "bucket"])
def test_one_command_brings_the_archive_back_from_a_copy(used, request, kind):
    name, settings = (
        ("copy", IN_A_FOLDER) if kind == "folder" else in_a_bucket(request.getfixturevalue("s3"))
    )
    server = used(settings)
    until_copied(server)
    server.kill()
    shutil.rmtree(server.data)
    refused = server.command("serve", "--http-port", 0, "--dicom-port", 0).stderr
    assert re.search(rf"run filmroom restore \S*{name}", refused)
    server.command("restore", name).check_returncode()
    server_again = server.again()
    assert answers(server_again) == server.before
    server_again.store(instance())
    until_copied(server_again)
    assert server.command("verify").returncode == 0


@slow
def test_a_bucket_is_mended_and_brought_back_under_a_catalog_that_survived(used, s3, new_database):
    def remove(count=None):
        listed = s3.client.list_objects_v2(
            Bucket=seaweed.BUCKET, Prefix=prefix + "/objects" * bool(count)
        )
        for each in listed["Contents"][:count]:
            s3.client.delete_object(Bucket=seaweed.BUCKET, Key=each["Key"])

    files = s3.settings()
    prefix = files.split("'")[1].rpartition("/")[2]
    server = used(f"{files}catalog.url = '{new_database()}'\n{IN_A_FOLDER}")
    until_copied(server)
    remove(3)
    assert answers(server) == server.before
    assert server.command("verify").returncode == 0
    server.stop()
    remove()
    server.command("restore", "copy").check_returncode()
    server_again = server.again()
    assert answers(server_again) == server.before and server_again.listed("worklist")


@slow
def test_a_copy_that_is_added_or_replaced_is_filled(used, start):
    server = used()
    server.stop()
    for _ in range(2):
        shutil.rmtree(server.folder / "copy", ignore_errors=True)
        (server.folder / "copy").mkdir()
        running = start(IN_A_FOLDER)
        held = {each.relative_to(server.data) for each in server.data.glob("objects/**/*.dcm")}
        wait_for(lambda held=held: all((server.folder / "copy" / each).exists() for each in held))
        running.stop()
        assert server.command("verify").returncode == 0


@slow
@pytest.mark.parametrize("harm", [Path.unlink, damage.cut_off])
def test_a_read_is_served_from_the_copy_and_mends_the_file(start, harm):
    server, first = start(IN_A_FOLDER), instance()
    server.store(first, instance(first))
    until_copied(server)
    path = server.file_of(first)
    for below in ("", "/frames/1"):
        harm(path)
        assert server.get(path_of(first) + below).status_code == 200
        assert path.read_bytes() == encoded(first)
    harm(path)
    whole = server.get(path_of(first, "study"))
    assert (whole.status_code, len(parts(whole)), path.read_bytes()) == (200, 2, encoded(first))
    damage.rot(copy_of(server, first))
    harm(path)
    assert server.get(path_of(first)).status_code == 500


@slow
def test_a_read_is_served_from_the_copy_even_if_the_disk_is_too_full_to_mend(start):
    server = start(IN_A_FOLDER)
    sent = server.store(instance())
    until_copied(server)
    server.stop()
    server.file_of(sent).unlink()
    assert start(f"limits.free_disk = '1 EiB'\n{IN_A_FOLDER}").fetch(sent) == encoded(sent)


@slow
def test_verify_names_faults_on_both_sides_and_the_scheduled_one_mends_them(start):
    server = start(IN_A_FOLDER)
    sent = [server.store(instance()) for _ in range(3)]
    until_copied(server)
    paths = server.file_of(sent[0]), copy_of(server, sent[1]), copy_of(server, sent[2])
    for harm, path in zip((damage.rot, damage.rot, Path.unlink), paths, strict=True):
        harm(path)
    assert server.command("verify").stdout.endswith("3 checked, 2 damaged, 1 missing\n")
    assert gauge(server, "verify_faults") == [3]
    server.stop()
    server = start(f"verify_days = 0.00001\n{IN_A_FOLDER}")
    assert wait_for(lambda: server.jobs(kind="verify", state="done"))[-1]["result"]["mended"] == 3
    assert [each.read_bytes() for each in paths] == list(map(encoded, sent))
    assert gauge(server, "verify_faults") == [0]


@slow
def test_while_a_copy_is_away_its_lag_shows_and_commitment_waits(start, tmp_path):
    (tmp_path / "copy").write_text("not a folder")
    server = start(f"storage.commitment_waits_for_copies = true\n{IN_A_FOLDER}")
    sent, path = server.store(instance()), f"/commitment-requests/{uid()}"
    reference = item(
        ReferencedSOPClassUID=sent.SOPClassUID, ReferencedSOPInstanceUID=sent.SOPInstanceUID
    )
    body = item(ReferencedSOPSequence=[reference]).to_json()
    assert server.post(body, "application/dicom+json", path).status_code == 202
    assert gauge(server, "copy_backlog")[0] > 0 and gauge(server, "copy_lag_seconds")[0] > 0
    assert server.command("verify").returncode == 1
    (tmp_path / "copy").unlink()
    result = wait_for(lambda: (got := server.get(path)).status_code == 200 and got.json(), 60)
    assert "FailedSOPSequence" not in Dataset.from_json(result)
    assert copy_of(server, sent).read_bytes() == encoded(sent)


@slow
def test_a_data_folder_that_was_rolled_back_is_not_served_while_its_copy_knows_more(used):
    server = used(IN_A_FOLDER)
    server.stop()
    shutil.copytree(server.data, server.folder / "snapshot")
    later = server.again()
    later.http.delete(path_of(later.find("/instances", PatientID="PLAIN")[0])).raise_for_status()
    before = answers(later)
    until_copied(later)
    later.stop()
    shutil.rmtree(server.data)
    (server.folder / "snapshot").rename(server.data)
    assert "filmroom reindex" in server.command("serve", "--http-port", 0, "--dicom-port", 0).stderr
    server.command("reindex").check_returncode()
    assert answers(server.again()) == before


@slow
def test_images_that_only_the_copy_has_after_a_rollback_are_noticed(start):
    server = start(IN_A_FOLDER)
    server.store(instance())
    until_copied(server)
    server.stop()
    shutil.copytree(server.data, server.folder / "snapshot")
    server = start(IN_A_FOLDER)
    later = server.store(instance())
    until_copied(server)
    server.stop()
    shutil.rmtree(server.data)
    (server.folder / "snapshot").rename(server.data)
    assert "later images" in server.command("serve", "--http-port", 0, "--dicom-port", 0).stderr
    assert server.command("verify").stdout.endswith("1 checked, 1 missing\n")
    server.command("reindex").check_returncode()
    assert start(IN_A_FOLDER).fetch(later) == encoded(later)


@slow
def test_a_restore_does_not_go_ahead_without_the_copy_and_one_that_did_can_be_redone(used, start):
    server = used(IN_A_FOLDER)
    server.command("backup", "backup").check_returncode()
    moved = server.store(instance(PatientID="WRONG"))
    server.api("POST", "corrections/move", {"study": moved.StudyInstanceUID, "to": {"id": "PLAIN"}})
    until_copied(server)
    server.stop()
    shutil.rmtree(server.data)
    unmounted = (server.folder / "copy").rename(server.folder / "unmounted")
    for command in (["restore", "backup"], ["reindex", "--from", "backup"]):
        refused = server.command(*command)
        assert refused.returncode and "Mount or reconnect it" in refused.stderr
    assert not list(server.data.glob("objects/**/*.dcm"))

    server.config.write_text("")
    server.command("restore", "backup").check_returncode()
    without = start()
    without.http.headers["Authorization"] = f"Bearer {server.tokens['admin']}"
    meanwhile = without.store(instance())
    without.api("POST", "tokens", {"name": "meanwhile", "role": "reader"})
    without.stop()
    unmounted.rename(server.folder / "copy")
    server.config.write_text(IN_A_FOLDER)
    assert "Two journals disagree" in server.command("reindex").stderr
    damage.lose_catalog(server.data)
    shutil.rmtree(server.data / "journal")
    server.command("restore", "copy").check_returncode()
    again = server.again()
    assert again.find(StudyInstanceUID=moved.StudyInstanceUID)[0].PatientID == "PLAIN"
    assert again.fetch(meanwhile) == encoded(meanwhile)


@slow
def test_reindex_makes_no_second_archive_out_of_the_copy(start):
    server = start(IN_A_FOLDER)
    server.store(instance())
    until_copied(server)
    refused = server.command("reindex", "--data", "typo")
    assert refused.returncode and "no archive" in refused.stderr
    assert not (server.folder / "typo").exists()


@slow
def test_a_copy_takes_its_keys_from_its_profile(start, s3, tmp_path):
    names = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
    lines = ["[second]", *(f"{name.lower()} = {os.environ[name]}" for name in names)]
    (credentials := tmp_path / "credentials").write_text("\n".join(lines))
    env = {"AWS_SHARED_CREDENTIALS_FILE": str(credentials), "AWS_SECRET_ACCESS_KEY": "wrong"}
    server = start(in_a_bucket(s3)[1] + "profile = 'second'\n", env=env)
    sent = server.store(instance())
    until_copied(server)
    server.file_of(sent).unlink()
    assert server.fetch(sent) == encoded(sent)
    unknown = server.command("verify")  # which has no credentials file
    assert unknown.returncode == 1 and "no profile second" in unknown.stdout


@slow
def test_a_folder_that_has_gone_is_made_again_only_when_asked(start):
    server = start(IN_A_FOLDER)
    server.store(instance())
    until_copied(server)
    shutil.rmtree(server.folder / "copy")
    sent = server.store(instance())
    wait_for(lambda: any("has gone" in (each["error"] or "") for each in server.jobs(kind="copy")))
    assert "has gone" in server.command("verify").stdout and not (server.folder / "copy").exists()
    server.command("verify", "--repair").check_returncode()
    assert copy_of(server, sent).exists() and len(list(server.folder.glob("copy/**/*.dcm"))) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[storage.copies]]", "either a path or a url"),
        ("[storage.copies]\npath = 'a'", r"starts with \[\[storage.copies\]\]"),
        ("[[storage.copies]]\npaht = 'a'", "nearest valid one is storage.copies.0.path"),
        ("[[storage.copies]]\npath = 'data'", "a place of its own"),
        ("[[storage.copies]]\npath = 'data/objects/copy'", "a place of its own"),
        (IN_A_FOLDER * 2, "a place of its own"),
        ("storage.commitment_waits_for_copies = true", "needs a"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, cause):
    (file := tmp_path / "filmroom.toml").write_text(text)
    with pytest.raises(CannotStart, match=cause):
        opening.prepare(Archive(config.load(file, {"data": tmp_path / "data"})))
