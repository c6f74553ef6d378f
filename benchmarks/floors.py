"""The least that frames and pictures can cost on these libraries: a server of nothing else."""

import io
import multiprocessing
import os
import socket
import sqlite3
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import uvicorn
from fastapi import FastAPI, Request, Response
from PIL import Image

from app.cli.supervisor import keep_freed_memory
from benchmarks import material, workloads
from benchmarks.subjects import Subject

_FRAME = 512 * 512 * 2
_FRAMES = 300

Answer = Callable[[Request], Response]


@contextmanager
def bare(folder: Path, in_thread: bool) -> Iterator[Subject]:
    folder.mkdir()
    with closing(sqlite3.connect(folder / "rows")) as rows:
        rows.executescript("PRAGMA journal_mode = WAL; CREATE TABLE row (name TEXT PRIMARY KEY)")
    (folder / "frames").write_bytes(b"".join(map(material.slice_pixels, range(_FRAMES))))
    fork = multiprocessing.get_context("fork")
    with socket.create_server(("127.0.0.1", 0)) as port:
        work = (folder, port, in_thread)
        workers = [fork.Process(target=_serve, args=work, daemon=True) for _ in range(2)]
        for worker in workers:
            worker.start()
        try:
            name = "Bare, in a thread" if in_thread else "Bare, on the loop"
            yield Subject(name, f"http://127.0.0.1:{port.getsockname()[1]}", "", 0, folder)
        finally:
            for worker in workers:
                worker.kill()


def view(subject: Subject) -> workloads.Figures:
    for name, route, least in (
        (workloads.ACROSS, "frame", _FRAME),
        (workloads.WITHIN, "frame", _FRAME),
        (workloads.RENDERED, "rendered", 5000),
    ):
        load = subject.wrk([f"/{route}/{n}" for n in range(_FRAMES)], "*/*")
        assert load.size > least
        yield name, "/s", load.rate


def _serve(folder: Path, port: socket.socket, in_thread: bool) -> None:
    """One look-up and one read; for a picture, one table and JPEG as well."""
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
        app.add_route(f"/{route.__name__}/{{n:int}}", route if in_thread else _on_the_loop(route))
    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([port])


def _on_the_loop(route: Answer) -> Callable[[Request], Awaitable[Response]]:
    async def answer(request: Request) -> Response:
        return route(request)

    return answer
