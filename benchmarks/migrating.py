"""How fast `filmroom pull --all` takes over an Orthanc, and what its list of studies costs."""

import subprocess
import time
import tracemalloc
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from app.dicom.attributes import Level
from app.dicom.json_model import Attributes, by_keyword
from app.services.exchange.study_listing import AnswerSizes, StudyLister
from app.services.search import Search
from benchmarks.material import new_uid
from tests.rig import peers, samples, tools
from tests.rig.server import CLEAN_ENVIRONMENT, FILMROOM

STUDIES = 100
SERIES = 3
INSTANCES = 5
LISTED_STUDIES = 20_000


def migrating(folder: Path) -> Iterator[list[str]]:
    yield ["Workload", "DIMSE", "DICOMweb"]
    port = tools.free_port()
    first_runs, second_runs = [], []
    with peers.orthanc(folder, port) as orthanc:
        for number in range(STUDIES):
            orthanc.store(*_study(number))
        for way, address in (("dimse", ""), ("web", f"url = '{orthanc.url}'")):
            (folder / way).mkdir()
            settings = f"dicom.port = {port}\n{peers.listed('ORTHANC', orthanc.port, address)}"
            (folder / way / "filmroom.toml").write_text(settings)
            first_runs.append(_migrate(folder / way, expected=STUDIES * SERIES * INSTANCES))
            second_runs.append(_migrate(folder / way, expected=0))
    yield [f"{STUDIES} studies of {SERIES} series of {INSTANCES} small images", *first_runs]
    yield ["The same again, which only compares", *second_runs]
    yield ["Memory for each listed study", *[f"{_bytes_per_listed_study():,} bytes"] * 2]


def _study(number: int) -> Iterator[object]:
    day = f"{date(2020, 1, 1) + timedelta(days=number):%Y%m%d}"
    first = samples.instance()
    for series in [new_uid() for _ in range(SERIES)]:
        for _ in range(INSTANCES):
            yield samples.instance(first, SeriesInstanceUID=series, StudyDate=day)


def _migrate(folder: Path, expected: int) -> str:
    start = time.perf_counter()
    command = [FILMROOM, "pull", "ORTHANC", "--all"]
    done = subprocess.run(
        command, cwd=folder, env=CLEAN_ENVIRONMENT, capture_output=True, text=True, check=True
    )
    assert f"Pulled now: {expected} instances" in done.stdout, done.stdout
    return f"{time.perf_counter() - start:.1f} s"


def _bytes_per_listed_study() -> int:
    """Return the peak memory of a listing, from a peer that has given a longer answer before."""

    def find(query: Search) -> Iterator[Attributes]:
        for number in range(LISTED_STUDIES):
            yield by_keyword(
                StudyInstanceUID=new_uid(),
                StudyDate="20200101",
                StudyTime="120000",
                StudyDescription="CT chest, abdomen and pelvis",
                AccessionNumber=f"A{number:09}",
                PatientID=f"P{number:09}",
                PatientName=f"Family{number}^Given",
                PatientBirthDate="19700101",
                ModalitiesInStudy=["CT", "SR"],
                NumberOfStudyRelatedSeries=4,
                NumberOfStudyRelatedInstances=400,
            )

    lister = StudyLister("OLD", find, Search(Level.STUDY), AnswerSizes(LISTED_STUDIES + 1))
    tracemalloc.start()
    assert len(lister.list_studies()) == LISTED_STUDIES
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak // LISTED_STUDIES
