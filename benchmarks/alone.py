"""Filmroom against itself: as it grows, under mixed load, and at rest."""

import itertools
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import numpy as np
import psycopg

from app.config import Settings
from app.services.archive import Archive
from app.services.startup import opening
from benchmarks import material, subjects, workloads
from benchmarks.material import Series, new_uid
from benchmarks.migrating import migrating
from benchmarks.renditions import renditions
from benchmarks.subjects import Subject
from benchmarks.waits import shared_waits, waits
from benchmarks.workloads import FRAMES, JSON, OBJECTS
from tests.rig import crowd, postgres, relay, samples, seaweed
from tests.rig.server import path_of

Table = Iterator[list[str]]


def written(value: float, unit: str) -> str:
    return f"{value:,.{0 if value >= 50 else 1 if value >= 2 else 2}f} {unit}"


def side_by_side(name: str, small: float, large: float) -> list[str]:
    return [name, written(small * 1000, "ms"), written(large * 1000, "ms"), f"{large / small:.1f}"]


def growth(folder: Path) -> Table:
    yield ["Workload", "10,000 studies", "100,000 studies", "Factor"]
    with ExitStack() as stack:
        pair = []
        for count in (10_000, 100_000):
            with opening.prepare(Archive(Settings(data=folder / str(count) / "data"))) as archive:
                crowd.fill(archive, count)
            pair.append(stack.enter_context(subjects.filmroom(folder / str(count))))
        for name, path in crowd.SEARCHES.items():
            assert all(each.get(path, JSON).json() for each in pair)
            times = [[each.curl(path)[0] for each in pair] for _ in range(15)]
            yield side_by_side(name, *map(median, zip(*times, strict=True)))
        times = [[workloads.stow(each, Series(new_uid())) for each in pair] for _ in range(3)]
        yield side_by_side("STOW the series", *map(median, zip(*times, strict=True)))


def length(folder: Path) -> Table:
    yield [
        "For each slice or frame",
        "300 slices, 5,000 frames",
        "3,000 slices, 50,000 frames",
        "Factor",
    ]
    with subjects.filmroom(folder) as subject:
        small, large = (dict(_by_the_piece(subject, scale)) for scale in (1, 10))
    yield from (side_by_side(name, small[name], large[name]) for name in small)


def _by_the_piece(subject: Subject, scale: int) -> Iterator[tuple[str, float]]:
    series, tiles = Series(new_uid(), 300 * scale, side=128), 5000 * scale
    yield "STOW", workloads.stow(subject, series) / series.count
    for name, path, accept in (
        ("Metadata", "/metadata", JSON),
        ("Search", "/instances", JSON),
        ("Objects", "", OBJECTS),
    ):
        yield name, subject.curl(series.path + path, accept=accept)[0] / series.count
    yield "A slice's frame", _each(subject, [f"{e}/frames/1" for e in series.instances], FRAMES)
    slide = material.slide(tiles)
    (body,) = material.saved([samples.encoded(slide)], subject.folder / "out", 1)
    yield "STOW the slide, for 100 tiles", workloads.timed(subject.stow, [body], 1) / tiles * 100
    paths = [f"{path_of(slide)}/frames/{n}" for n in np.linspace(1, tiles, 500, dtype=int)]
    yield "A tile", _each(subject, paths, FRAMES)
    yield "A rendered tile", _each(subject, [f"{each}/rendered" for each in paths], "image/jpeg")


def _each(subject: Subject, paths: list[str], accept: str) -> float:
    subject.wrk(paths, accept, seconds=2)  # each worker loads the slide's header once
    return 1 / subject.wrk(paths, accept).rate


def mixed(folder: Path) -> Table:
    yield ["Frames, 6 connections", "Median", "99th percentile", "Stored meanwhile"]
    with subjects.filmroom(folder) as subject:
        workloads.stow(subject, held := Series(new_uid()))
        paths, is_over, stored = (
            [f"{each}/frames/1" for each in held.instances],
            threading.Event(),
            itertools.count(),
        )
        batches = [
            material.saved(
                [f for _ in range(3) for f in Series(new_uid()).files()],
                folder / f"out{n}",
                25 * (n % 2),
            )
            for n in range(4)
        ]

        def send(number: int) -> None:
            step = 1 if number % 2 else 25
            for at in itertools.takewhile(
                lambda _: not is_over.is_set(), range(0, len(batches[number]), step)
            ):
                share = batches[number][at : at + step]
                subject.stow(*share) if number % 2 else subject.scu("storescu", *share)
                next(stored)
            assert is_over.is_set(), "a sender ran out of images"

        os.sync()
        idle = subject.wrk(paths, FRAMES)
        with ThreadPoolExecutor(4) as pool:
            senders = pool.map(send, range(4))
            busy = subject.wrk(paths, FRAMES, seconds=4)
            is_over.set()
            list(senders)
    for name, load, count in (
        ("Idle", idle, 0),
        ("Two STOW and two C-STORE senders", busy, 25 * next(stored)),
    ):
        yield [
            name,
            written(load.median * 1000, "ms"),
            written(load.p99 * 1000, "ms"),
            f"{count} slices",
        ]


def rest(folder: Path) -> Table:
    yield ["At rest", "Filmroom"]
    for name in ("Ready, on a new folder", "Ready, again"):
        start = time.perf_counter()
        with subjects.filmroom(folder):
            yield [name, written(time.perf_counter() - start, "s")]
    with subjects.filmroom(folder) as subject:
        time.sleep(2)
        before = subject.cpu_seconds()
        time.sleep(10)
        yield ["Idle, of one core", written((subject.cpu_seconds() - before) * 10, "%")]


def size(folder: Path) -> Table:
    """Small pixels under a whole CT header, as the pixels cost the catalog nothing."""
    yield ["For each instance", "STOW, 25 to a request", "C-STORE"]
    with postgres.server() as database, seaweed.server() as s3, relay.to(s3.port) as proxy:
        url, files = database.create(), s3.settings().replace(s3.endpoint, proxy.endpoint)
        settings, costs = f"{files}catalog.url = '{url}'", []
        with subjects.filmroom(folder, settings=settings) as subject, psycopg.connect(url) as sql:
            for to_a_request in (25, 0):
                sent = [file for _ in range(4) for file in Series(new_uid(), side=16).files()]
                paths = material.saved(sent, folder / "out", to_a_request)
                before = (*sql.execute(_COUNTERS).fetchone(), len(proxy.requests))
                if to_a_request:
                    workloads.timed(subject.stow, paths, 1)
                else:
                    subject.scu("storescu", *paths)
                after = (*sql.execute(_COUNTERS).fetchone(), len(proxy.requests))
                costs.append([float(a - b) / len(sent) for a, b in zip(after, before, strict=True)])
    names = ("Catalog bytes, with indexes", "WAL bytes", "Commits", "S3 requests")
    for name, *each in zip(names, *costs, strict=True):
        yield [name, *(written(value, "").strip() for value in each)]


_COUNTERS = """
    SELECT pg_database_size(current_database()), pg_current_wal_lsn() - '0/0',
           pg_snapshot_xmax(pg_current_snapshot())::text::bigint
"""

GROUPS = {
    each.__name__: each
    for each in (growth, length, mixed, rest, size, waits, shared_waits, migrating, renditions)
}
