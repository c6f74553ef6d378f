"""Name a DICOMweb peer's resources, and read its DICOM JSON."""

from contextlib import suppress

import httpx
import orjson

from app.catalog import index_values
from app.catalog.records import Target
from app.dicom import document_limits, json_model
from app.dicom.json_model import Attributes
from app.errors import LimitExceeded, PeerFailed, Refused
from app.services.archive import Archive

_MALFORMED = (ValueError, AttributeError, LookupError, TypeError, Refused, LimitExceeded)
_NOT_DICOM_JSON = "The peer's answer is not DICOM JSON"


def path_of(target: Target) -> str:
    """Return the path of a study, a series or an instance below a DICOMweb root."""
    segments = zip(("studies", "series", "instances"), target.uids, strict=False)
    return "".join(f"/{resource}/{uid}" for resource, uid in segments)


def read_data_sets(archive: Archive, response: httpx.Response) -> list[Attributes]:
    """Read a body of DICOM JSON. A malformed attribute is left out, and costs nothing else."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > archive.limits.header_size:
            raise PeerFailed("The peer's answer passes limits.header_size")
    try:
        document_limits.check_json(bytes(body), archive.limits)
        parsed = orjson.loads(body or b"[]")
    except LimitExceeded as error:
        raise PeerFailed(f"The peer's answer cannot be read. {error}") from error
    except ValueError as error:
        raise PeerFailed(_NOT_DICOM_JSON) from error
    if isinstance(parsed, list):
        return [_sound_attributes(archive, item) for item in parsed]
    if data_set := _sound_attributes(archive, parsed):
        return [data_set]
    raise PeerFailed(_NOT_DICOM_JSON)


def _sound_attributes(archive: Archive, item: object) -> Attributes:
    """Return those of a data set's attributes that are well formed."""
    if not isinstance(item, dict):
        return {}
    with suppress(*_MALFORMED):
        return _recoded(archive, item)
    attributes: Attributes = {}
    for key, attribute in item.items():
        with suppress(*_MALFORMED):
            attributes |= _recoded(archive, {key: attribute})
    return attributes


def _recoded(archive: Archive, attributes: Attributes) -> Attributes:
    """Decode attributes and encode them again, which checks their form."""
    data_set = json_model.decode(index_values.without_bulk(attributes))
    recoded: Attributes = orjson.loads(json_model.encode(data_set, archive.charset))
    return recoded
