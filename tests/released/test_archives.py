"""What a release stored opens whole."""

import json
import tarfile
from pathlib import Path

import psycopg
import pytest

from tests.released.record import LISTS, SETTINGS
from tests.rig.answers import answers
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
    for name, answer in answers(server, lists).items():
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


@pytest.mark.parametrize("released", ["sqlite"], indirect=True)
def test_its_backup_restores(released, start, tmp_path):
    assert filmroom("restore", "backup", "--data", "new", cwd=tmp_path).returncode == 0
    check(start("data = 'new'\n" + released["settings"]), released, LISTS)
