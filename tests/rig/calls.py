"""Short ways to call the services."""

from pydicom import Dataset

from app.catalog.records import Target
from app.dicom import query_keys
from app.dicom.attributes import Level
from app.services import search
from app.services.callers import Caller
from app.services.ingestion import unpack
from app.services.ingestion.ingest import Ingest
from app.services.retrieval import outgoing, retrieve
from tests.rig import samples

CALLER = Caller("test", protocol="http")


def store(archive, *objects):
    outcomes = []
    with Ingest(archive, CALLER, outcomes.append) as intake:
        for each in objects:
            file = samples.encoded(each) if isinstance(each, Dataset) else each
            unpack.ingest_stream(intake, [file], "test")
    return outcomes


def results(archive, level=Level.STUDY, terms=None, **options):
    paths = {query_keys.parse_path(name): [text] for name, text in (terms or {}).items()}
    return search.search(archive, CALLER, search.Search(level, terms=paths, **options))


def find(archive, level=Level.STUDY, **terms):
    return [Dataset.from_json(each.attributes) for each in results(archive, level, terms).matches]


def locate(archive, data_set):
    target = Target(data_set.StudyInstanceUID, data_set.SeriesInstanceUID, data_set.SOPInstanceUID)
    return retrieve.find_and_audit(archive, CALLER, target)[0]


def fetch(archive, data_set):
    return b"".join(outgoing.original(archive, locate(archive, data_set)).file.read())


def no_fault(fault):
    """The report for a check or a recovery that has to find nothing."""
    raise AssertionError(str(fault))
