"""Find out which instances a peer has stored: from its STOW-RS answer, or else by a search."""

from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlencode

import httpx
import orjson

from app.catalog import index_values
from app.catalog.records import Target
from app.dicom import json_model, statuses, xml_model
from app.dicom.header import Header
from app.errors import LimitExceeded, PeerFailed, Refused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.web import negotiation
from app.web.client import connections
from app.web.client.resources import path_of, read_data_sets
from app.web.client.transport import expect_success, request_peer
from app.web.negotiation import DICOM_JSON


@dataclass(frozen=True)
class Receipt:
    """What a Store Instances Response (PS3.18 annex I) lists, by SOP Instance UID."""

    stored: dict[str, int] = field(default_factory=dict)
    """The Warning Reason of each stored instance, which is 0 if it has none."""
    failed: dict[str, int] = field(default_factory=dict)
    """The Failure Reason of each of the others, which is 0 if it has none."""

    @property
    def is_empty(self) -> bool:
        return not (self.stored or self.failed)


def read_receipt(archive: Archive, to: Destination, response: httpx.Response) -> Receipt:
    """Read the body of a STOW-RS answer, in JSON or in XML. Any other body lists nothing.

    A success that is a web page, such as a login page, is a failure.
    """
    media_type, _ = negotiation.parse_media_type(response.headers.get("content-type", ""))
    body = (connections.read_body(response, archive.limits.header_size) or b"").strip()
    result = _parse_data_set(archive, body)
    receipt = Receipt(
        stored=_reasons(result, "ReferencedSOPSequence", "WarningReason"),
        failed=_reasons(result, "FailedSOPSequence", "FailureReason"),
    )
    if response.is_success and body and receipt.is_empty and "html" in media_type:
        raise PeerFailed(f"{to.title} answered with {media_type[:40]}; is its url a DICOMweb root?")
    return receipt


def is_held(archive: Archive, to: Destination, instance: Target) -> bool:
    """Tell whether a search finds an instance. Raises `PeerRefused` if the peer has no search."""
    if instance.category:
        path = f"/{instance.category.name}"
    else:
        path = f"{path_of(Target(instance.study, instance.series))}/instances"
    query = urlencode({"SOPInstanceUID": instance.instance})
    headers = {"Accept": DICOM_JSON}
    with request_peer(archive, to, "GET", f"{path}?{query}", headers) as response:
        if response.status_code != HTTPStatus.NOT_FOUND:
            expect_success(to.title, response)
            matches = map(Header, read_data_sets(archive, response))
            return any(match.text("SOPInstanceUID") == instance.instance for match in matches)
    # Either the peer lacks the series, or it has no search at all.
    query = urlencode({"StudyInstanceUID": instance.study or "", "limit": 1})
    with request_peer(archive, to, "GET", f"/studies?{query}", headers) as response:
        expect_success(to.title, response)
    return False


def _parse_data_set(archive: Archive, body: bytes) -> Header:
    """Parse a body by its looks, since peers mislabel it. A malformed one reads as empty."""
    try:
        if body.removeprefix(b"\xef\xbb\xbf").startswith(b"<"):
            parsed = xml_model.decode(body, archive.limits.sequence_depth)
        else:
            parsed = orjson.loads(body)
        attributes = parsed[0] if isinstance(parsed, list) else parsed
        data_set = json_model.decode(index_values.without_bulk(attributes))
    except (ValueError, AttributeError, LookupError, TypeError, Refused, LimitExceeded):
        return Header({})
    return Header(orjson.loads(json_model.encode(data_set, archive.charset)))


def _reasons(result: Header, sequence: str, reason: str) -> dict[str, int]:
    return {
        item.text("ReferencedSOPInstanceUID"): int(item.number(reason) or statuses.SUCCESS)
        for item in result.items(sequence)
    }
