"""The first release stored rejection notes without acting on them, and merged only studies."""

import tarfile
from pathlib import Path

import pytest

from tests.rig import dimse
from tests.rig.damage import lose_catalog
from tests.rig.people import QUALITY, SAFETY, correct_study
from tests.rig.samples import instance
from tests.rig.server import filmroom

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def unpacked(tmp_path):
    with tarfile.open(Path(__file__).parent / "1" / "notes.tar.xz") as bundle:
        bundle.extractall(tmp_path, filter="data")


@pytest.mark.parametrize("catalog_is_lost", ["never", "before", "after"])
def test_its_notes_hide_nothing_until_their_items_are_accepted(start, tmp_path, catalog_is_lost):
    if catalog_is_lost == "after":
        start().stop()
    if catalog_is_lost != "never":
        lose_catalog(tmp_path / "data")
        filmroom("reindex", cwd=tmp_path).check_returncode()
    server = start()
    opened = server.listed("qa", kind="rejection")
    items = {each["patient_id"]: each for each in opened}
    assert [each["state"] for each in opened] == ["open", "open"]
    assert [len(server.find("/instances", PatientID=each)) for each in (SAFETY, QUALITY)] == [2, 2]
    server.api("POST", f"qa/{items[SAFETY]['id']}/accept")
    server.api("POST", f"qa/{items[QUALITY]['id']}/reject")
    server.stop()
    filmroom("reindex", cwd=tmp_path).check_returncode()
    server = start()
    assert [len(server.find("/instances", PatientID=each)) for each in (SAFETY, QUALITY)] == [0, 2]
    assert not server.listed("qa", kind="rejection", state="open")


def test_its_merge_retires_the_id_and_its_sends_are_known(start):
    server = start()
    assert [each["PatientID"] for each in server.listed("worklist")] == ["ELM"]
    assert dimse.store(server, instance(PatientID="ASH", PatientName="ASH")) == 0xB000
    (merged, *_) = server.listed("corrections")[::-1]
    (study,) = server.find(StudyInstanceUID=merged["study"])
    assert correct_study(server, study, PatientName="ELM^ED")["items"][0]["peers"] == ["WS"]
    server.api("POST", f"corrections/{merged['id']}/undo")
    assert [each.PatientName for each in server.find(PatientID="ASH")] == ["ASH", "ASH"]
    assert [each["PatientID"] for each in server.listed("worklist")] == ["ASH"]
