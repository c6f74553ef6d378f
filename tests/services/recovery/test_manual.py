"""The commands of "Backup and recovery" cure what their section is about."""

import re
import shutil
from pathlib import Path

import pytest

from tests.rig import damage, tools
from tests.rig.answers import answers
from tests.rig.samples import instance
from tests.rig.server import FILMROOM, filmroom

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[3] / "docs" / "recovery.md").read_text()


def test_each_section_does_what_it_says(used, tmp_path):
    sections = dict(re.findall(r"(?ms)^#+ ([^\n]*)\n(.*?)(?=^#+ |\Z)", PAGE))
    scripts = {title: re.findall(r"(?s)```sh\n(.*?)```", text) for title, text in sections.items()}
    due = {title for title, blocks in scripts.items() if blocks}

    def follow(title, **variables):
        due.remove(title)
        script = "".join(scripts[title]).replace("/mnt/", f"{tmp_path}/")
        script = script.replace("http://127.0.0.1:8080", server.root)
        token = f"Authorization: {server.http.headers['Authorization']}"
        curl = f'curl() {{ {tools.find("curl")} -sS --fail-with-body -H "{token}" "$@"; }}\n'
        path = ":".join(
            str(Path(each).parent) for each in (FILMROOM, *map(tools.find, ("jq", "grep", "mv")))
        )
        options = {"cwd": tmp_path, "env": {"PATH": path, **variables}}
        printed = tools.run("bash", "-euo", "pipefail", "-c", curl + script, **options).stdout
        for shown in re.findall(r"(?s)```text\n(.*?)```", sections[title]):
            for words in re.findall(r"[a-z][a-z_ ]{6,}[a-z]", shown.replace("/mnt/", "")):
                assert words in printed, printed

    def a_file():
        return min(server.data.glob("objects/**/*.dcm"))

    def interrupt_a_reindex():
        assert filmroom("reindex", cwd=tmp_path, env={"FILMROOM_TEST_KILL_AT": "12"}).returncode < 0
        assert "did not finish" in server.command("token", "list").stderr

    def put_back_an_old_catalog():
        damage.lose_catalog(server.data)
        shutil.copy(tmp_path / "backup" / "filmroom" / "catalog.sqlite", server.data)

    def lose_an_entry():
        damage.lose_catalog(server.data)
        for place in (server.data, tmp_path / "disk2" / "filmroom"):
            damage.cut_off(place / "journal" / "000000000005.json")

    def part_the_journals():
        damage.lose_catalog(server.data)
        shutil.rmtree(server.data / "journal")
        settings = server.config.read_text()
        server.config.write_text("")
        assert "lost: the journal" in server.command("reindex").stdout
        server.config.write_text(settings)
        assert "Two journals disagree" in server.command("reindex").stderr

    (tmp_path / "disk2").mkdir()
    server = first = used(f"[[storage.copies]]\npath = '{tmp_path}/disk2/filmroom'")
    server.command("backup", tmp_path / "backup" / "filmroom").check_returncode()
    server.store(instance())
    before = answers(server)
    for title in ("Make a backup", "Keep a second copy", "Check the archive"):
        follow(title)
    a_file().unlink()
    follow("A file is missing or damaged")
    a_file().with_name("stray").write_text("?")
    follow("There are orphans")
    for title, disaster in {
        "The catalog is lost or corrupt": lambda: damage.corrupt_catalog(first.data),
        "Without a backup": lambda: damage.lose_catalog(first.data),
        "The catalog is older than the files": put_back_an_old_catalog,
        "The first disk is gone": lambda: shutil.rmtree(first.data),
        "A recovery was interrupted": interrupt_a_reindex,
        "Part of the journal is lost": lose_an_entry,
        "Two journals disagree": part_the_journals,
    }.items():
        server.stop()
        disaster()
        follow(title)
        server = first.again()
        assert answers(server) == before, title
    follow("The disk is full", STUDY=(study := server.find()[0].StudyInstanceUID))
    assert not server.find(StudyInstanceUID=study) and not server.listed("trash", study=study)
    assert not due
