"""The least that a workload can cost on these libraries: programs that do nothing else."""

import hashlib
import io
import multiprocessing
import os
import socket
import sqlite3
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pydicom
import uvicorn
from fastapi import FastAPI, Request, Response
from PIL import Image
from pynetdicom import AE, AllStoragePresentationContexts, _config, evt

from app.cli.supervisor import keep_freed_memory
from app.storage.disk import sync
from benchmarks import material, workloads
from benchmarks.material import Series, new_uid
from benchmarks.subjects import Subject
from tests.rig import tools
from tests.rig.server import wait_for

_FRAME = 512 * 512 * 2


def floors(folder: Path) -> Iterator[tuple[str, str, float]]:
    with sqlite3.connect(folder / "rows") as rows:
        rows.executescript("PRAGMA journal_mode = WAL; CREATE TABLE row (name TEXT PRIMARY KEY)")
    rows.close()
    (folder / "frames").write_bytes(b"".join(map(material.slice_pixels, range(300))))
    with socket.create_server(("127.0.0.1", 0)) as port, _running(2, _web, folder, port):
        bare = Subject("", f"http://127.0.0.1:{port.getsockname()[1]}", "", 0, folder)
        for name in ("frame", "rendered"):
            paths = [f"/{name}/{n}" for n in range(300)]
            yield f"A bare route, {name}", "/s", median(bare.wrk(paths, "*/*").rate for _ in "123")
    paths = material.saved(Series(new_uid()).files(), folder / "out")
    for clients in (1, 4):
        seconds = median(_stored(folder, paths, clients) for _ in "123")
        yield f"A bare C-STORE provider, {clients} at once", "ms", 1000 * seconds


def _stored(folder: Path, paths: Sequence[Path], clients: int) -> float:
    """Each association has a process to itself, which is the best that the cores can do."""
    with ExitStack() as stack:
        shares = []
        for number in range(clients):
            bare = Subject("", "", "BARE", tools.free_port(), folder)
            stack.enter_context(_running(1, _receiver, folder, bare.port))
            wait_for(partial(tools.is_listening, bare.port))
            shares.append(partial(bare.scu, "storescu", *paths[number::clients]))
        return workloads.timed(lambda send: send(), shares, clients)


@contextmanager
def _running(count: int, work: Callable[..., None], *arguments: object) -> Iterator[None]:
    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=work, args=arguments, daemon=True) for _ in range(count)]
    for process in processes:
        process.start()
    try:
        yield
    finally:
        for process in processes:
            process.kill()


def _web(folder: Path, port: socket.socket) -> None:
    """One look-up and one read, in a thread; for a picture, one table and JPEG as well."""
    keep_freed_memory()
    port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    own, table, app = threading.local(), (np.arange(1 << 16) // 10).astype("u1"), FastAPI()

    def frame(request: Request) -> Response:
        own.rows = getattr(own, "rows", None) or sqlite3.connect(folder / "rows")
        own.rows.execute("SELECT * FROM row WHERE name = ?", [request.url.path]).fetchall()
        with (folder / "frames").open("rb") as file:
            return Response(os.pread(file.fileno(), _FRAME, _FRAME * request.path_params["n"]))

    def rendered(request: Request) -> Response:
        grey = table.take(np.frombuffer(frame(request).body, "u2")).reshape(512, 512)
        Image.fromarray(grey).save(picture := io.BytesIO(), "JPEG", quality=90)
        return Response(picture.getvalue())

    for route in (frame, rendered):
        app.add_route(f"/{route.__name__}/{{n:int}}", route)
    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([port])


def _receiver(folder: Path, port: int) -> None:
    """Hash, read the header, write, sync, rename, sync the folder, and commit one row."""
    keep_freed_memory()
    rows = sqlite3.connect(folder / "rows", check_same_thread=False, isolation_level=None)
    rows.execute("PRAGMA synchronous = FULL")

    def store(event: evt.Event) -> int:
        data, path = event.encoded_dataset(), folder / uuid.uuid4().hex
        hashlib.sha256(data).digest()
        pydicom.dcmread(io.BytesIO(data), stop_before_pixels=True)
        path.write_bytes(data)
        sync(path)
        path.rename(path.with_suffix(".dcm"))
        sync(folder)
        rows.execute("INSERT INTO row VALUES (?)", [path.name])
        return 0

    def hasten(event: evt.Event) -> None:
        event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    _config.LOG_HANDLER_LEVEL = "none"
    entity = AE("BARE")
    entity.maximum_pdu_size, entity.supported_contexts = 1 << 20, AllStoragePresentationContexts
    handlers = [(evt.EVT_C_STORE, store), (evt.EVT_CONN_OPEN, hasten)]
    entity.start_server(("127.0.0.1", port), evt_handlers=handlers)
