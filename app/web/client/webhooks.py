"""Post to a webhook."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from app.services.archive import Archive
from app.web.client.transport import expect_success, request

_WEBHOOK_TIMEOUT_SECONDS = 30


def post(archive: Archive, url: str, headers: Mapping[str, str], body: bytes) -> int:
    """Post to a webhook, and return the status. A status that is no success raises `PeerFailed`."""
    host = urlsplit(url).hostname or ""
    with request(archive, host, _WEBHOOK_TIMEOUT_SECONDS, "POST", url, headers, body) as response:
        expect_success(host, response)
        return response.status_code
