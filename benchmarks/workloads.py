"""The work that users wait for. Each workload checks its answers, and gives figures by name."""

import io
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from statistics import median

from PIL import Image

from benchmarks import material
from benchmarks.material import Series, new_uid
from benchmarks.subjects import RECEIVER, Subject
from tests.rig import samples, tools
from tests.rig.server import parts, path_of

JSON = "application/dicom+json"
FRAMES = "multipart/related; type=application/octet-stream; transfer-syntax=*"
OBJECTS = "multipart/related; type=application/dicom; transfer-syntax=*"
STUDIES = 3000
ACROSS, WITHIN = "Frames across the series", "Frames of one instance"
RENDERED = "Rendered JPEG across the series"

Figures = Iterator[tuple[str, str, float]]
"""A row's name, its unit and one measurement."""


def timed(
    work: Callable[[Path], object] | Callable[[Sequence[Path]], object],
    shares: Sequence,
    clients: int,
) -> float:
    os.sync()  # or the archive's fsync would pay for writing the input
    with ThreadPoolExecutor(clients) as pool:
        start = time.perf_counter()
        list(pool.map(work, shares))
        return time.perf_counter() - start


def stow(subject: Subject, series: Series, clients: int = 1) -> float:
    return timed(subject.stow, material.saved(series.files(), subject.folder / "out", 25), clients)


def store(subject: Subject) -> Figures:
    for clients in (1, 4):
        seconds = stow(subject, series := Series(new_uid()), clients)
        first, *later = (subject.curl(f"{series.path}/metadata")[0] for _ in range(8))
        headers = subject.get(f"{series.path}/metadata", JSON).json()
        assert sorted(each["00200013"]["Value"][0] for each in headers) == [*range(1, 301)]
        yield f"STOW the series, {clients} at once", "ms", 1000 * seconds
        yield "Series metadata, first time", "ms", 1000 * first
        yield "Series metadata, again", "ms", 1000 * median(later)
    for clients in (1, 4):
        paths = material.saved((series := Series(new_uid())).files(), subject.folder / "out")
        shares = [paths[n::clients] for n in range(clients)]
        seconds = timed(lambda share: subject.scu("storescu", *share), shares, clients)
        assert len(subject.get(f"{series.path}/instances", JSON).json()) == series.count
        yield f"C-STORE the series, {clients} at once", "ms", 1000 * seconds


_HELD = Series(new_uid())
_CINE = cache(lambda: material.cine(400))


def hold_images(subject: Subject) -> None:
    stow(subject, _HELD)
    subject.stow(*material.saved([samples.encoded(_CINE())], subject.folder / "out", 1))


def view(subject: Subject) -> Figures:
    kinds = {
        ACROSS: [f"{each}/frames/1" for each in _HELD.instances],
        WITHIN: [f"{path_of(_CINE())}/frames/{n + 1}" for n in range(1, 400)],
    }
    for name, paths in kinds.items():
        assert parts(subject.get(paths[76], FRAMES))[0][1] == material.slice_pixels(77)
        load = subject.wrk(paths, FRAMES)
        assert load.size > 512 * 512 * 2
        yield name, "/s", load.rate
    paths = [f"{each}/rendered" for each in _HELD.instances]
    picture = Image.open(io.BytesIO(subject.get(paths[0], "image/jpeg").content))
    assert (picture.format, picture.size) == ("JPEG", (512, 512)) and picture.entropy() > 4
    yield RENDERED, "/s", subject.wrk(paths, "image/jpeg").rate
    for _ in range(3):
        seconds, size = subject.curl(f"/studies/{_HELD.study}", accept=OBJECTS)
        assert size > 300 * 512 * 512 * 2
        yield "Whole study", "ms", 1000 * seconds


def move(subject: Subject, port: int) -> Figures:
    shutil.rmtree(out := subject.folder / "moved", ignore_errors=True)
    out.mkdir()
    wanted = ["-S", "-aem", RECEIVER, "-k", "0008,0052=STUDY", "-k", f"0020,000D={_HELD.study}"]
    with tools.listening("storescp", port, "+B", "-od", out, port):
        seconds = timed(lambda _: subject.scu("movescu", *wanted), [out], 1)
    assert len(list(out.iterdir())) == _HELD.count
    yield "C-MOVE the series", "ms", 1000 * seconds


@cache
def _study_files() -> list[bytes]:
    return [samples.encoded(samples.instance(**each)) for each in material.studies(STUDIES)]


def hold_studies(subject: Subject) -> None:
    timed(subject.stow, material.saved(_study_files(), subject.folder / "out", 100), 2)


SEARCHES: dict[str, tuple[str, Callable[[dict[str, str]], bool]]] = {
    "List 101 studies": ("limit=101", lambda _: True),
    "Search by Patient ID": ("PatientID=P000123", lambda each: each["PatientID"] == "P000123"),
    "Search by name prefix": (
        "PatientName=Name42*",
        lambda each: each["PatientName"].startswith("Name42"),
    ),
    "Search by date and modality": (
        "StudyDate=20230101-20230630&ModalitiesInStudy=CT",
        lambda each: "20230101" <= each["StudyDate"] <= "20230630" and each["Modality"] == "CT",
    ),
}


def search(subject: Subject) -> Figures:
    for name, (query, matches) in SEARCHES.items():
        found = subject.get(f"/studies?{query}", JSON).json()
        due = [each["AccessionNumber"] for each in material.studies(STUDIES) if matches(each)]
        assert len(found) == min(len(due), 101) and {
            each["00080050"]["Value"][0] for each in found
        } <= {*due}
        yield name, "ms", 1000 * median(subject.curl(f"/studies?{query}")[0] for _ in range(9))
    keys = [
        "0008,0052=STUDY",
        "ModalitiesInStudy=MR",
        "PatientName",
        "PatientID",
        "StudyDate",
        "StudyInstanceUID",
    ]
    asked = ["-S", *(flag for key in keys for flag in ("-k", key))]
    assert subject.scu("findscu", *asked).count("Pending") == STUDIES // 8
    for _ in range(3):
        yield (
            f"C-FIND with {STUDIES // 8} matches",
            "ms",
            1000 * timed(lambda _: subject.scu("findscu", "-q", *asked), [subject.folder], 1),
        )


def memory(subject: Subject) -> Figures:
    large = material.cine(1200)
    subject.stow(*material.saved([samples.encoded(large)], subject.folder / "out", 1))
    assert subject.curl(path_of(large), accept=OBJECTS)[1] > len(large.PixelData)
    yield "Peak memory, with a 630 MB instance", "MB", subject.peak_memory()
