"""Each recovery command, killed just before each of its writes."""

import shutil
import signal
from itertools import count

import pytest

from app import config
from app.errors import CannotStart
from app.services.preservation import integrity
from tests.rig import damage
from tests.rig.answers import answers
from tests.rig.calls import no_fault
from tests.rig.embedded import Embedded
from tests.rig.samples import instance
from tests.rig.server import Server, filmroom, path_of
from tests.rig.stories import well_used

SETTINGS = "patient_conflicts = 'hold'\n"
WITH_COPY = f"{SETTINGS}[[storage.copies]]\npath = 'copy'\n"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A stopped archive with a copy, and a backup from before its last stores and decisions."""
    server = Server(tmp_path_factory.mktemp("original"), WITH_COPY)
    try:
        server.token = well_used(server)["admin"]
        server.command("backup", "backup").check_returncode()
        moved, purged = server.store(instance()), server.store(instance())
        to = {"study": moved.StudyInstanceUID, "to": {"id": "PLAIN"}}
        server.api("POST", "corrections/move", to)
        server.api("POST", f"trash/{server.listed('trash')[-1]['id']}/restore")
        server.api("DELETE", f"trash/{server.listed('trash')[-1]['id']}")
        server.http.delete(path_of(purged, "study"))
        server.store(instance())
        server.command("verify", "--repair").check_returncode()
        server.before = answers(server)
        del server.before["C-FIND"]
    finally:
        server.stop()
    return server


def lose_the_catalog(folder):
    damage.lose_catalog(folder / "data")


def corrupt_the_catalog(folder):
    damage.corrupt_catalog(folder / "data")


def put_back_an_old_catalog(folder):
    lose_the_catalog(folder)
    shutil.copy(folder / "backup" / "catalog.sqlite", folder / "data")


def lose_the_disk(folder):
    shutil.rmtree(folder / "data")


def damage_files(folder):
    own, copied = (sorted((folder / each).rglob("*.dcm")) for each in ("data", "copy"))
    own[0].unlink()
    damage.rot(own[1])
    damage.rot(copied[2])
    damage.cut_off(next((folder / "data" / "journal").glob("0*")))
    (folder / "data" / "objects" / "stray").write_text("?")


CASES = {
    "reindex without a catalog": (lose_the_catalog, SETTINGS, ["reindex"]),
    "reindex of a corrupt catalog": (corrupt_the_catalog, SETTINGS, ["reindex"]),
    "reindex of a sound catalog": (lambda _: None, SETTINGS, ["reindex"]),
    "restore over newer files": (lose_the_catalog, SETTINGS, ["restore", "backup"]),
    "restore from a copy": (lose_the_disk, WITH_COPY, ["restore", "copy"]),
    "catching up": (put_back_an_old_catalog, SETTINGS, ["token", "list"]),
    "repair": (damage_files, WITH_COPY, ["verify", "--repair"]),
    "backup": (lambda _: None, SETTINGS, ["backup", "backup"]),
}


@pytest.mark.parametrize(
    "stride", [pytest.param(23, marks=pytest.mark.slow), pytest.param(1, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("case", CASES)
def test_a_killed_command_leaves_no_half_archive_and_goes_on(original, tmp_path, case, stride):
    disaster, settings, arguments = CASES[case]

    def opened(folder):
        settings = config.load(folder / "filmroom.toml", {"data": folder / "data"})
        return Embedded(settings, original.token)

    def is_served(folder):
        """A server either refuses, and says what to run, or gives every answer that it gave."""
        shutil.rmtree(probe := tmp_path / "probe", ignore_errors=True)
        try:
            with opened(shutil.copytree(folder, probe)) as server:
                assert answers(server) == original.before
        except CannotStart as refusal:
            assert "filmroom re" in str(refusal)
            return False
        return True

    kills = 0
    for step in count(min(stride, 1 + len(case) % 7), stride):
        shutil.rmtree(folder := tmp_path / "archive", ignore_errors=True)
        shutil.copytree(original.folder, folder)
        (folder / "filmroom.toml").write_text(settings)
        disaster(folder)
        done = filmroom(*arguments, cwd=folder, env={"FILMROOM_TEST_KILL_AT": str(step)})
        if is_killed := done.returncode == -signal.SIGKILL:
            kills += 1
            print(f"Killed at write {step}")
            had_ended = case != "repair" and is_served(folder)  # which has damage left to find
            if case == "backup":  # what it has left restores to the same archive
                lose_the_catalog(folder)
                assert filmroom("restore", "backup", cwd=folder).returncode == 0
                assert is_served(folder)
            done = filmroom(*arguments, cwd=folder)
        assert done.returncode == 0 or (is_killed and had_ended and "not empty" in done.stderr), (
            done
        )
        with opened(folder) as server:
            assert answers(server) == original.before
            integrity.verify(server.archive, no_fault)
        if not is_killed:
            break
    print(f"{case}: {kills} kills")
    assert kills
