import pytest

from tests.rig.answers import answers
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
