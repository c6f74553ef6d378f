"""An archive with a fault gives what it can, and says what is wrong."""

import errno
import io
import shutil
import zipfile

import pytest

from tests.rig import damage, dimse, tools
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import FILMROOM, parts, path_of

pytestmark = pytest.mark.slow


def status(server, route):
    return server.get(f"{server.root}/{route}").status_code


def test_one_missing_file_leaves_the_rest_of_its_study(start, tmp_path):
    server, first = start(), instance(InstanceNumber=1)
    sent = [first, *(instance(first, InstanceNumber=number) for number in (2, 3))]
    server.store(*sent)
    study, rest = path_of(first, "study"), {sent[0].SOPInstanceUID, sent[2].SOPInstanceUID}
    whole = server.get(study)
    (path := server.file_of(sent[1])).rename(tmp_path / "away")
    thumbnail = server.get(f"{study}/thumbnail")
    assert thumbnail.status_code == 200 and sent[1].SOPInstanceUID in thumbnail.headers["warning"]
    partial = {
        "objects": server.get(study, headers={"If-None-Match": whole.headers["etag"]}),
        "series": server.get(path_of(first, "series")),
        "zip": server.get(study, "application/zip"),
        "anonymous": server.get(study, anonymize="yes"),
        "media": server.get(f"{server.root}/api/v1/media/{first.StudyInstanceUID}"),
        **{name: server.get(f"{study}/{name}") for name in ("rendered", "pixeldata", "bulkdata")},
    }
    for name, answer in partial.items():
        assert answer.status_code == 206 and sent[1].SOPInstanceUID in answer.headers["warning"], (
            name
        )
    assert {read(body).SOPInstanceUID for _, body in parts(partial["objects"])} == rest
    assert [
        len(zipfile.ZipFile(io.BytesIO(partial[e].content)).namelist()) for e in ("zip", "media")
    ] == [2, 3]
    assert {each.SOPInstanceUID for each in dimse.get(server, first)} == rest
    done = server.command("export", first.StudyInstanceUID, "--out", "disc")
    assert done.returncode == 1 and "2 instances written" in done.stdout

    def availability():
        keys = {
            "StudyInstanceUID": first.StudyInstanceUID,
            "SeriesInstanceUID": first.SeriesInstanceUID,
        }
        found = [*server.find(), *server.find(f"{study}/instances")]
        found += dimse.find(
            server, QueryRetrieveLevel="IMAGE", SOPInstanceUID=sent[1].SOPInstanceUID, **keys
        )
        return [each.InstanceAvailability for each in found]

    assert availability() == ["UNAVAILABLE", "ONLINE", "UNAVAILABLE", "ONLINE", "UNAVAILABLE"]
    (tmp_path / "away").rename(path)
    again = server.get(study, headers={"If-None-Match": partial["objects"].headers["etag"]})
    assert again.status_code == 200 and set(availability()) == {"ONLINE"}


def test_repair_lists_an_orphan_that_is_an_instance_and_sets_the_others_aside(start):
    server = start("patient_conflicts = 'hold'")
    held = server.store(instance())
    orphans = {
        "new.dcm": encoded(new := instance(held)),
        "stranger.dcm": encoded(
            stranger := instance(PatientID=held.PatientID, PatientName="Other")
        ),
        "twin.dcm": encoded(held),
        "misfiled.dcm": encoded(instance(held, PatientID=uid()[-9:])),
        "junk": b"?",
    }
    for name, content in orphans.items():
        (server.data / "objects" / name).write_bytes(content)
    done = server.command("verify")
    assert "5 orphan" in done.stdout and "verify --repair" in done.stderr
    assert "filmroom_verify_faults 5.0" in server.get(f"{server.root}/metrics").text
    done = server.command("verify", "--repair")
    assert done.returncode == 0 and "3 set aside, 2 added" in done.stdout
    assert {each.name for each in server.data.glob("set-aside/*")} == {
        "twin.dcm",
        "misfiled.dcm",
        "junk",
    }
    assert server.fetch(new) == encoded(new) and server.get(path_of(stranger)).status_code == 404
    assert server.command("verify").stdout == "3 checked, no faults\n"
    assert "filmroom_verify_faults 0.0" in server.get(f"{server.root}/metrics").text


def test_a_corrupt_catalog_is_alive_and_not_ready(start):
    server = start()
    server.store(instance())
    assert (status(server, "health"), status(server, "ready")) == (200, 200)
    server.stop()
    server = start()
    damage.corrupt_catalog(server.data)
    answer = server.get(f"{server.root}/ready")
    assert answer.status_code == 503 and "filmroom reindex" in answer.json()["detail"]
    assert status(server, "health") == 200


def test_a_disk_that_takes_no_writes_is_alive_and_not_ready(start, tmp_path):
    (faults := tmp_path / "faults").mkdir()
    server = start(command=FILMROOM, env=tools.preloading("faults") | {"FAULTS": str(faults)})
    for place in ("incoming", "catalog", "journal"):
        (faults / "write").write_text(f"{errno.ENOSPC} data/{place}")
        assert (status(server, "health"), status(server, "ready")) == (200, 503), place
    (faults / "write").unlink()
    assert status(server, "ready") == 200
    server.stop()
    server = start("limits.free_disk = '1 EiB'")
    assert "limits.free_disk" in server.get(f"{server.root}/ready").json()["detail"]


def test_a_full_disk_can_be_cleared(start, tmp_path):
    """Writes fail for as long as the reserve exists, which is the file that orders them to."""
    (faults := tmp_path / "faults").mkdir()
    server = start(command=FILMROOM, env=tools.preloading("faults") | {"FAULTS": str(faults)})
    sent = server.store(instance())
    (server.data / "reserve").write_text(f"{errno.ENOSPC} {server.data}/")
    (faults / "write").symlink_to(server.data / "reserve")
    assert status(server, "ready") == 503
    assert server.http.delete(path_of(sent)).status_code == 204
    server.api("DELETE", "trash/1")
    assert not list(server.data.rglob("*.dcm"))
    shutil.rmtree(faults)
