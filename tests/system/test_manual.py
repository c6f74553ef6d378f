"""What the manual says can be typed, can."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
from PIL import Image

from app.config import Settings
from tests.rig import samples, tools

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def follow(page, server, **variables):
    script = "".join(blocks(ROOT / page, "sh"))
    script = script.replace("http://127.0.0.1:8080", server.root).replace("11112", str(server.port))
    strict = f'curl() {{ {tools.find("curl")} -sS --fail-with-body "$@"; }}\n'
    search_path = ":".join(str(Path(tools.find(each)).parent) for each in ("storescu", "jq"))
    options = {"cwd": server.folder, "env": {"PATH": search_path, **variables}}
    tools.run("bash", "-euo", "pipefail", "-c", strict + script, **options)


@pytest.mark.parametrize(
    ("page", "picture"), [("README.md", "picture.jpg"), ("docs/curl.md", "lung.png")]
)
def test_the_commands_run(start, tmp_path, page, picture):
    shutil.copy(samples.bundled("CT_small.dcm"), tmp_path / "image.dcm")
    follow(page, start())
    assert Image.open(tmp_path / picture).entropy() > 3


def test_the_repairs_run(start):
    server, instance = start(), samples.instance
    own, other = instance(PatientID="P1"), instance(PatientID="P2", PatientName="Elm")
    series = instance(own, SeriesInstanceUID=samples.uid())
    server.store(own, series, other, instance(PatientID="P1"), instance(PatientID="P2"))
    uids = {"STUDY": own.StudyInstanceUID, "OTHER": other.StudyInstanceUID}
    follow("docs/patients.md", server, SERIES=series.SeriesInstanceUID, **uids)
    sizes = {
        each.PatientID: each.NumberOfPatientRelatedInstances for each in server.find("/patients")
    }
    assert sizes == {"P2": 4, "P9": 1}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_its_settings_are_valid_and_its_links_lead_somewhere(page):
    for block in blocks(page, "toml"):
        Settings.model_validate(tomllib.loads(block))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", e.lower().replace(" ", "-")) for e in headings]
