"""Name a DICOMweb peer's resources, and read its DICOM JSON."""

import httpx
import orjson

from app.catalog import index_values
from app.catalog.records import Target
from app.dicom import json_model
from app.dicom.json_model import Attributes
from app.errors import LimitExceeded, PeerFailed, Refused
from app.services.archive import Archive


def path_of(target: Target) -> str:
    segments = zip(("studies", "series", "instances"), target.uids, strict=False)
    return "".join(f"/{resource}/{uid}" for resource, uid in segments)


def read_data_sets(archive: Archive, response: httpx.Response) -> list[Attributes]:
    """Read a body of DICOM JSON. Each data set is decoded and encoded again, to check its form."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > archive.limits.header_size:
            raise PeerFailed("The peer's answer passes limits.header_size")
    try:
        parsed = orjson.loads(body or b"[]")
        items = parsed if isinstance(parsed, list) else [parsed]
        data_sets = [json_model.decode(index_values.without_bulk(item)) for item in items]
    except (ValueError, AttributeError, LookupError, TypeError, Refused, LimitExceeded) as error:
        raise PeerFailed("The peer's answer is not DICOM JSON") from error
    return [orjson.loads(json_model.encode(data_set, archive.charset)) for data_set in data_sets]
