"""How long a store of one image waits while the archive does something large."""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import httpx
from pydicom.uid import MRImageStorage

from app.catalog.database import Catalog
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.changes import CHANGES
from app.services.dose.calculation import DOSE
from app.services.preservation.commitment import COMMIT
from benchmarks import large_operations
from benchmarks.large_operations import Measure
from benchmarks.material import new_uid
from tests.rig import postgres, samples, seaweed
from tests.rig.server import FILMROOM, RELATED, Server, related, wait_for

TARGET_SECONDS = 0.5

_PAUSE_SECONDS = 0.02
_TIMEOUT_SECONDS = 300
_ALL = (large_operations.worklist, large_operations.patient, large_operations.large_study)
_HEADINGS = ["While", "Stores", "Longest store", "Refused", "Target"]

_Table = Iterator[list[str]]
_Operations = Sequence[Callable[[Server, Measure], None]]


def waits(folder: Path) -> _Table:
    """Measure on SQLite and a folder with a copy, and then a purge on S3."""
    yield _HEADINGS
    yield from _measure_all(folder / "local", "[[storage.copies]]\npath = 'copy'", _ALL)
    with seaweed.server() as s3:
        yield from _measure_all(folder / "s3", s3.settings(), [large_operations.purge_on_s3])


def shared_waits(folder: Path) -> _Table:
    """Measure on PostgreSQL and a folder."""
    yield _HEADINGS
    with postgres.server(durable=True) as database:
        url = database.create()
        yield from _measure_all(folder / "shared", f"catalog.url = '{url}'", _ALL, url)


def _measure_all(
    folder: Path, settings: str, operations: _Operations, catalog_url: str | None = None
) -> _Table:
    folder.mkdir()
    server = Server(folder, settings, command=FILMROOM, workers="", log_format="json")
    server.http.timeout = httpx.Timeout(_TIMEOUT_SECONDS)
    try:
        with closing(Catalog(catalog_url, server.data)) as catalog:
            for operate in operations:
                rows: list[list[str]] = []
                operate(server, partial(_storing_meanwhile, server, catalog, rows))
                yield from rows
    finally:
        server.stop()


@contextmanager
def _storing_meanwhile(
    server: Server, catalog: Catalog, rows: list[list[str]], name: str
) -> Iterator[None]:
    """Store images until an operation and the work that follows from it are over, and add a row.

    The sender is a process of its own, so that it does not wait for the operation's client.
    """
    _wait_for_background_work(catalog)
    pipe, senders_end = multiprocessing.Pipe()
    sender = multiprocessing.get_context("fork").Process(
        target=_keep_storing, args=(server.url, senders_end), daemon=True
    )
    sender.start()
    senders_end.close()
    pipe.recv()
    try:
        yield
        _wait_for_background_work(catalog)
    finally:
        pipe.send("stop")
        durations, refused = pipe.recv()
        sender.join()
    longest = max(durations)
    verdict = "met" if longest <= TARGET_SECONDS and not refused else "missed"
    rows.append([name, str(len(durations)), f"{longest * 1000:,.0f} ms", str(refused), verdict])


def _keep_storing(url: str, pipe: Connection) -> None:
    """Store one new image at a time until told to stop. Send back the times and the refusals."""
    durations = []
    refused = 0
    first_uid = new_uid()
    image = samples.instance(SOPClassUID=MRImageStorage, SOPInstanceUID=first_uid, Modality="MR")
    first_body = related(samples.encoded(image))
    with httpx.Client(base_url=url, timeout=_TIMEOUT_SECONDS, trust_env=False) as client:
        while not (durations and pipe.poll(_PAUSE_SECONDS)):
            body = first_body.replace(first_uid.encode(), new_uid().encode())
            start = time.perf_counter()
            response = client.post("/studies", content=body, headers={"Content-Type": RELATED})
            durations.append(time.perf_counter() - start)
            if response.status_code != httpx.codes.OK:
                refused += 1
            if len(durations) == 1:
                pipe.send("begun")
    pipe.send((durations, refused))


def _wait_for_background_work(catalog: Catalog) -> None:
    """Wait until the changes so far have been acted on, and the jobs for them are done."""
    with catalog.read() as connection:
        last_changes = CHANGES.find(connection, newest_first=True, limit=1)

    def is_over() -> bool:
        with catalog.read() as connection:
            followed = marks.get_mark(connection, "followed") or 0
            return all(change.id <= followed for change in last_changes) and not any(
                job_queue.open_payloads(connection, kind, peer="") for kind in (DOSE, COMMIT)
            )

    wait_for(is_over, _TIMEOUT_SECONDS)
