import compileall
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from app.config import Settings
from app.services.archive import Archive
from tests.rig import postgres
from tests.rig.server import Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Each of the many servers would otherwise compile the source, if Python may not cache it."""
    for package in ("app", "bridge", "migrations"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by all the tests that can keep to their own studies."""
    cors = '[http]\ncors_origins = ["http://127.0.0.1:3000"]'
    running = Server(tmp_path_factory.mktemp("server"), cors, workers=2)
    yield running
    assert running.stop() == 0
    assert "Traceback" not in running.log


@pytest.fixture
def start(tmp_path):
    """Starts a server for one test. Called again, it starts another on the same data."""
    with ExitStack() as stack:

        def starter(*arguments, **options):
            running = Server(tmp_path, *arguments, **options)
            stack.callback(running.stop)
            return running

        yield starter


@pytest.fixture(scope="session")
def new_database():
    with postgres.server() as make:
        yield make


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def open_archive(request, tmp_path_factory):
    """Makes an empty archive, on each of the two databases in turn."""
    make = (
        request.getfixturevalue("new_database") if request.param == "postgresql" else lambda: None
    )
    with ExitStack() as stack:

        def opener(**values):
            place = {"data": tmp_path_factory.mktemp("archive"), "catalog": {"url": make()}}
            return stack.enter_context(Archive(Settings(**place | values)).prepare())

        yield opener
