"""Post to a webhook."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from app.services.archive import Archive
from app.web.client.connections import Remote, request
from app.web.client.transport import expect_success

_WEBHOOK_TIMEOUT_SECONDS = 30


def post(
    archive: Archive, url: str, headers: Mapping[str, str], body: bytes, proxy: str | None = None
) -> int:
    """Post to a webhook, and return the status. A status that is no success raises `PeerFailed`."""
    remote = Remote(urlsplit(url).hostname or "", _WEBHOOK_TIMEOUT_SECONDS, proxy)
    with request(archive, remote, "POST", url, headers, body) as response:
        expect_success(remote.name, response)
        return response.status_code
