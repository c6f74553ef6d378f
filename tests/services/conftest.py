import pytest

from tests.rig.answers import answers
from tests.rig.server import Server
from tests.rig.stories import well_used

HOLDING = "patient_conflicts = 'hold'\n"


@pytest.fixture
def used(start):
    """Starts a server on an archive with some history. Its `again` starts the next one."""

    def starter(settings=""):
        def again():
            running = start(HOLDING + settings)
            running.http.headers["Authorization"] = f"Bearer {server.tokens['admin']}"
            return running

        server = start(HOLDING + settings)
        server.tokens, server.again = well_used(server), again
        server.before = answers(server)
        return server

    return starter


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def holding(request, tmp_path_factory):
    settings = "patient_conflicts = 'hold'\ndicom.original_ae_title = 'RAW'\n"
    if request.param == "postgresql":
        settings += request.getfixturevalue("s3").settings()
        settings += f"catalog.url = '{request.getfixturevalue('new_database')()}'"
    server = Server(tmp_path_factory.mktemp("holding"), settings)
    yield server
    server.stop()
    assert "Traceback" not in server.log
