"""What `storage.renditions` saves a viewer that asks for HTJ2K, and what it costs."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from app.dicom.transfer_syntaxes import HTJ2K_LOSSLESS
from benchmarks import subjects, workloads
from benchmarks.material import Series, new_uid
from tests.rig.server import wait_for

FRAMES = f'multipart/related; type="image/jphc"; transfer-syntax={HTJ2K_LOSSLESS.uid}'
OBJECTS = f'multipart/related; type="application/dicom"; transfer-syntax={HTJ2K_LOSSLESS.uid}'


def renditions(folder: Path) -> Iterator[list[str]]:
    yield ["Workload", "Converted", "From renditions"]
    plain = _measure(folder / "plain", is_kept_ready=False)
    ready = _measure(folder / "ready", is_kept_ready=True)
    for name, figure in ready.items():
        yield [name, plain.get(name, ""), figure]


def _measure(folder: Path, is_kept_ready: bool) -> dict[str, str]:
    series = Series(new_uid())
    settings = f"storage.renditions = ['{HTJ2K_LOSSLESS.uid}']" if is_kept_ready else ""
    costs = {}
    with subjects.filmroom(folder, settings=settings) as subject:
        seconds_to_store = workloads.stow(subject, series)
        if is_kept_ready:
            start = time.perf_counter()
            wait_for(lambda: len(_sizes(folder / "data" / "renditions")) == series.count, 300)
            costs["All are ready, after the last store"] = f"{time.perf_counter() - start:.1f} s"
            share = sum(_sizes(folder / "data" / "renditions")) / sum(
                _sizes(folder / "data" / "objects")
            )
            costs["More disk"] = f"{share:.0%}"
        rate = subject.wrk([f"{path}/frames/1" for path in series.instances], FRAMES).rate
        seconds = median(subject.curl(series.path, accept=OBJECTS)[0] for _ in range(3))
    return {
        "Frames, 6 connections": f"{rate:,.0f} /s",
        "The series as objects": f"{seconds:.2f} s",
        "STOW the series": f"{seconds_to_store:.2f} s",
        **costs,
    }


def _sizes(folder: Path) -> list[int]:
    return [path.stat().st_size for path in folder.rglob("*") if path.is_file()]
