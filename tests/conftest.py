import compileall
import gc
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from app.config import Settings
from app.services.archive import Archive
from app.services.startup import opening
from tests.rig import browser, postgres, seaweed
from tests.rig.server import FILMROOM, Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


gc.set_threshold(20_000)  # as the program does; the collector would take a tenth of the time

LONGEST_FILES = {
    "test_corpus",
    "test_install",
    "test_manual",
    "test_model",
    "test_nodes",
    "test_promises",
    "test_transcode",
}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start with the files that take longest, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)
    gc.freeze()


def pytest_sessionstart():
    """Each of the many servers would otherwise compile the source, if Python may not cache it."""
    for package in ("app", "bridge", "migrations"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by all the tests that can keep to their own studies."""
    cors = '[http]\ncors_origins = ["http://127.0.0.1:3000"]'
    running = Server(tmp_path_factory.mktemp("server"), cors, command=FILMROOM, workers=2)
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
def postgres_server():
    with postgres.server() as running:
        yield running


@pytest.fixture(scope="session")
def new_database(postgres_server):
    return postgres_server.create


@pytest.fixture(scope="session")
def launched_s3():
    with seaweed.launched() as launched:
        yield launched


@pytest.fixture(scope="session", autouse=True)
def launch_s3_early(request):
    """A new SeaweedFS idles for 15 s before it takes objects, which other tests can fill."""
    if seaweed.WEED.exists() and any("s3" in item.fixturenames for item in request.session.items):
        request.getfixturevalue("launched_s3")


@pytest.fixture(scope="session")
def s3(launched_s3):
    launched_s3.wait_until_ready()
    return launched_s3


@pytest.fixture(scope="module", params=["local", "shared"])
def open_archive(request, tmp_path_factory):
    """Makes an empty archive: on SQLite and a folder, and then on PostgreSQL and S3."""
    if is_shared := request.param == "shared":
        database, s3 = map(request.getfixturevalue, ("postgres_server", "s3"))
    with ExitStack() as stack:

        def opener(**values):
            values = {"data": tmp_path_factory.mktemp("archive")} | values
            if is_shared:
                values["catalog"] = {"url": database.create()}
                values["storage"] = s3.place() | values.get("storage", {})
            return stack.enter_context(opening.prepare(Archive(Settings(**values))))

        yield opener


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as running:
        yield running
