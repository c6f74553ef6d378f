"""What a release stored opens whole."""

import json
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from tests.released.record import LISTS, SETTINGS
from tests.rig.answers import DECIDED, answers
from tests.rig.damage import lose_catalog
from tests.rig.server import filmroom

pytestmark = pytest.mark.slow


@pytest.fixture(params=["sqlite", "postgresql"])
def released(request, tmp_path):
    """The archive of release 1, unpacked, with what that release answered."""
    with tarfile.open(Path(__file__).parent / "1" / f"{request.param}.tar.xz") as bundle:
        bundle.extractall(tmp_path, filter="data")
    settings = SETTINGS
    if request.param == "postgresql":
        url = request.getfixturevalue("new_database")()
        with psycopg.connect(url) as connection:
            connection.execute((tmp_path / "catalog.sql").read_text())
        settings += f"catalog.url = '{url}'"
    (tmp_path / "filmroom.toml").write_text(settings)
    return json.loads((tmp_path / "recorded.json").read_text()) | {"settings": settings}


def check(server, released, lists):
    def status(token):
        return server.get("/studies", headers={"Authorization": f"Bearer {token}"}).status_code

    assert server.get("/studies").status_code == status(released["tokens"]["revoked"]) == 401
    server.http.headers["Authorization"] = f"Bearer {released['tokens']['admin']}"
    today = answers(server, lists)
    assert today.keys() == released["answers"].keys() - {*LISTS} | {*lists}
    for name, answer in today.items():
        assert as_much_as(released["answers"][name], answer) == released["answers"][name], name
    assert server.command("verify").returncode == 0


def as_much_as(recorded, today):
    """A later release may add fields to a record."""
    if isinstance(recorded, dict) and isinstance(today, dict):
        return {key: as_much_as(recorded[key], today[key]) for key in recorded if key in today}
    if isinstance(recorded, list) and isinstance(today, list) and len(recorded) == len(today):
        return list(map(as_much_as, recorded, today))
    return today


def test_it_gives_the_answers_that_the_release_gave(released, start):
    server = start(released["settings"])
    check(server, released, LISTS)
    assert server.listed("changes", limit=1000)[: len(released["changes"])] == released["changes"]
    (entry,) = server.listed("trash", patient_id=server.listed("trash")[-1]["patient_id"])
    server.api("POST", f"trash/{entry['id']}/restore")
    assert server.find(StudyInstanceUID=entry["study"])[0].PatientName == "In^Trash"


def without_catalog(released, folder, request):
    """The settings of the same archive with no catalog."""
    lose_catalog(folder / "data")
    settings = SETTINGS
    if "catalog.url" in released["settings"]:
        settings += f"catalog.url = '{request.getfixturevalue('new_database')()}'"
    (folder / "filmroom.toml").write_text(settings)
    return settings


def test_once_it_has_been_opened_its_catalog_can_be_lost(released, start, tmp_path, request):
    start(released["settings"]).stop()
    assert not list((tmp_path / "data").glob("notes/*"))
    for path in (tmp_path / "data").rglob("*.dcm"):
        path.touch()  # as copying the folder may
    settings = without_catalog(released, tmp_path, request)
    assert filmroom("reindex", cwd=tmp_path).returncode == 0
    check(start(settings), released, DECIDED)


def test_its_notes_are_used_if_the_catalog_was_lost_first(released, start, tmp_path, request):
    def studies(listed):
        shown = ("0020000D", "00100020", "00100010", "00201208")
        return sorted([str(each[key]) for key in shown] for each in listed)

    settings = without_catalog(released, tmp_path, request)
    done = filmroom("reindex", cwd=tmp_path)
    assert done.returncode == 0 and "tokens and the key to anonymized UIDs are lost" in done.stderr
    server, before = start(settings), released["answers"]
    assert studies(server.get("/studies").json()) == studies(json.loads(before["/studies"][1]))
    for name in ("corrections", "qa", "trash"):
        assert [e["at"] for e in server.listed(name)] == [e["at"] for e in before[name]]


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_a_note_that_is_cut_off_is_named_and_the_rest_comes_back(released, start, tmp_path):
    lose_catalog(tmp_path / "data")
    note = next(each for each in tmp_path.glob("data/notes/*") if b"Mistyped" in each.read_bytes())
    note.write_bytes(note.read_bytes()[:100])
    done = filmroom("reindex", cwd=tmp_path)
    assert done.returncode == 1 and f"notes/{note.name}" in done.stdout
    assert len(start().find("/instances")) == len(json.loads(released["answers"]["/instances"][1]))


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_notes_that_are_newer_than_the_catalog_count(released, start, tmp_path):
    """The catalog is put back to before the first correction, as an old backup of it would be."""
    with closing(sqlite3.connect(tmp_path / "data" / "catalog.sqlite")) as catalog, catalog:
        catalog.execute("DELETE FROM change WHERE at >= (SELECT min(at) FROM correction)")
        catalog.execute("DELETE FROM correction")
        catalog.execute("DELETE FROM trash")
        catalog.execute(
            "UPDATE study SET attributes = received, received = NULL, amendments = NULL"
            " WHERE amendments IS NOT NULL"
        )
    server = start(released["settings"])
    server.http.headers["Authorization"] = f"Bearer {released['tokens']['admin']}"
    assert answers(server)["/studies"] == released["answers"]["/studies"]
    assert len(server.listed("corrections")) == len(released["answers"]["corrections"])


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_its_backup_can_be_verified_and_backed_up_to(released, tmp_path):
    commands = ["verify", "--data", "backup"], ["backup", "backup"], ["verify", "--data", "backup"]
    for arguments in commands:
        done = filmroom(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_its_backup_does_not_undo_what_was_decided_since(released, start, tmp_path):
    server = start(released["settings"])
    server.http.headers["Authorization"] = f"Bearer {released['tokens']['admin']}"
    server.api("POST", f"trash/{server.listed('trash')[0]['id']}/restore")
    server.api("POST", f"corrections/{server.listed('corrections')[1]['id']}/undo")
    released["answers"] = answers(server, LISTS)
    server.stop()
    lose_catalog(tmp_path / "data")
    assert filmroom("restore", "backup", cwd=tmp_path).returncode == 0
    check(start(released["settings"]), released, LISTS)


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_its_backup_restores(released, start, tmp_path):
    assert filmroom("restore", "backup", "--data", "new", cwd=tmp_path).returncode == 0
    check(start("data = 'new'\n" + released["settings"]), released, LISTS)
