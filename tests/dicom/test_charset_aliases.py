"""A vendor's own label for a character set is read as the setting `charset_aliases` says."""

import os

import pytest
from pydicom import dcmread

from app import config
from app.errors import CannotStart
from app.services.archive import Archive
from app.services.startup import opening
from tests.rig import samples, tools
from tests.rig.samples import encoded, instance
from tests.rig.server import path_of

NAME = "王^小明"


def mislabelled(data_set):
    data_set.SpecificCharacterSet = "GB18030"
    file = encoded(data_set)
    return file.replace(b"CS\x08\0GB18030 ", b"CS\x0c\0ISO_IR 1252 ")


@pytest.mark.slow
def test_an_alias_holds_for_what_was_stored_before_it_and_on_every_way_out(start, tmp_path):
    before, after = (instance(PatientName=NAME, StudyDescription="胸部") for _ in range(2))
    server = start()
    server.store(mislabelled(before))
    assert server.find(PatientName=NAME) == []
    server.stop()
    setting = 'charset_aliases = {"ISO_IR 1252" = "GB18030"}'
    server.config.write_text(setting)
    assert server.command("reindex").returncode == 0
    server = start(setting)
    server.store(mislabelled(after))
    assert [each.StudyDescription for each in server.find(PatientName="王*")] == ["胸部"] * 2
    assert NAME in server.get(f"{path_of(before)}/metadata").text
    assert server.fetch(before) == mislabelled(before)

    keys = ["QueryRetrieveLevel=STUDY", "SpecificCharacterSet=ISO_IR 1252"]
    keys.append(f"PatientName={os.fsdecode(NAME.encode('gb18030'))}")
    options = [word for key in keys for word in ("-k", key)]
    tools.scu("findscu", server, "-S", "-X", "-od", tmp_path, *options)
    found = [dcmread(path) for path in tmp_path.glob("rsp*.dcm")]
    assert [(each.SpecificCharacterSet, each.PatientName) for each in found] == [
        ("GB18030", NAME)
    ] * 2

    correction = {
        "study": after.StudyInstanceUID,
        "attributes": {"ReferringPhysicianName": "李^华"},
    }
    server.api("POST", "corrections", correction)
    corrected = samples.read(server.fetch(after))
    assert (corrected.PatientName, corrected.ReferringPhysicianName) == (NAME, "李^华")


def test_the_environment_gives_pairs_and_any_spelling_of_a_label_counts(monkeypatch, tmp_path):
    monkeypatch.setenv("FILMROOM_CHARSET_ALIASES", "ISO_IR 1252=GB18030, CYRILLIC=ISO_IR 144")
    with Archive(config.load(flags={"data": tmp_path})) as archive:
        assert archive.charset.for_label("iso-ir 1252").decode(NAME.encode("gb18030")) == NAME
        assert archive.charset.for_label("").for_label("CYRILLIC").decode(b"\xb0") == "А"


@pytest.mark.parametrize("aliases", [{"ISO_IR 100": "GB18030"}, {"": "GBK"}, {"X": "CHINESE"}])
def test_an_alias_cannot_change_a_known_label_or_name_an_unknown_one(tmp_path, aliases):
    settings = config.Settings(data=tmp_path, charset_aliases=aliases)
    with Archive(settings) as archive, pytest.raises(CannotStart, match="charset_aliases"):
        opening.prepare(archive)
