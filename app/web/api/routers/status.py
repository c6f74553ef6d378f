"""/api/v1/status, /keywords and /samples: about the archive as a whole."""

from collections import Counter
from dataclasses import asdict, dataclass

import orjson
from fastapi import Response
from pydicom import datadict
from typing_extensions import TypeAliasType

from app import __version__
from app.services.ingestion import samples, unpack
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome
from app.services.monitoring import status
from app.services.monitoring.status import Totals
from app.web import negotiation, responses
from app.web.api.dependencies import ANY_TOKEN, Context, CurrentArchive, Reader, Writer
from app.web.api.route import management_router

router = management_router("", "Operations")

KeywordsByTag = TypeAliasType("KeywordsByTag", dict[str, str])
SampleCounts = TypeAliasType("SampleCounts", dict[str, int])


@dataclass(frozen=True)
class ArchiveStatus(Totals):
    version: str
    ae_title: str
    dicom_port: int
    catalog: str
    """`SQLite` or `PostgreSQL`."""
    storage: str
    """`Folder` or `S3`."""


@router.get(
    "/status",
    operation_id="getStatus",
    summary="Get the status",
    response_description="The status.",
)
def get_status(archive: CurrentArchive, caller: Reader) -> ArchiveStatus:
    """What the archive holds, and how it is set up."""
    settings = archive.settings
    return ArchiveStatus(
        **asdict(status.totals(archive, caller)),
        version=__version__,
        ae_title=settings.dicom.ae_title,
        dicom_port=settings.dicom.port,
        catalog="PostgreSQL" if settings.catalog.url else "SQLite",
        storage="S3" if settings.storage.url else "Folder",
    )


@router.get(
    "/keywords",
    operation_id="listKeywords",
    summary="List keywords",
    response_model=KeywordsByTag,
    response_description="The keywords.",
    dependencies=[ANY_TOKEN],
)
def list_keywords(context: Context) -> Response:
    """The data dictionary, by the keys of DICOM JSON."""
    keywords = {f"{tag:08X}": keyword for keyword, tag in datadict.keyword_dict.items() if keyword}
    # The dictionary is large, and `stream_document` compresses it.
    return responses.stream_document(context, [orjson.dumps(keywords)], negotiation.JSON)


@router.post(
    "/samples", operation_id="storeSamples", summary="Store samples", response_description="Counts."
)
def store_samples(archive: CurrentArchive, caller: Writer) -> SampleCounts:
    """Stores a few studies that ship with pydicom, and counts what became of their instances."""
    outcomes: list[Outcome] = []
    with Ingest(archive, caller, outcomes.append) as ingest:
        for path in samples.paths():
            unpack.ingest_path(ingest, path)
    return Counter(outcome.result.name.lower() for outcome in outcomes)
