import pytest

from tests.rig.people import person
from tests.rig.samples import instance
from tests.rig.server import Server

SETTINGS = """
retention_notes_from = ["PACS"]
dicom.rejected_ae_title = "QUALITY"
workflow.quiet_seconds = 0.2
"""


@pytest.fixture(scope="package", params=["local", pytest.param("shared", marks=pytest.mark.slow)])
def server(request, tmp_path_factory):
    """It flags doubts, which is the default. On SQLite and a folder, or PostgreSQL and S3."""
    settings = SETTINGS
    if request.param == "shared":
        settings += request.getfixturevalue("s3").settings()
        settings += f"catalog.url = '{request.getfixturevalue('new_database')()}'"
    running = Server(tmp_path_factory.mktemp("patients"), settings)
    yield running
    verified = running.command("verify")
    running.stop()
    assert verified.returncode == 0, verified.stdout
    assert "Traceback" not in running.log, running.log


@pytest.fixture
def two(server):
    """Two patients, with a study each."""
    ash, elm = person("Ash^Ann"), person("Elm^Ed", "19550505", "M")
    return ash, server.store(instance(**ash)), elm, server.store(instance(**elm))
