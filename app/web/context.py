"""One request, as a route sees it. Routes run in worker threads, so everything here may block."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from urllib.parse import parse_qsl, quote

import anyio
from starlette.requests import Request

from app.catalog.records import Hidden, StoredInstance, Target
from app.config import MIB
from app.dicom import sop_classes
from app.errors import BadRequest, LimitExceeded, Unreadable
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange.network import Networks
from app.services.retrieval import retrieve
from app.web import multipart, negotiation
from app.web.middleware import origin_check

DICOMWEB = "/dicomweb"
INCLUDE_REJECTED = "includerejected"
"""The parameter that shows what is rejected for quality."""

_CATEGORIES = {category.name: category for category in sop_classes.CATEGORIES}
_LARGEST_INTEGER = 2**31 - 1


class Call:
    def __init__(self, archive: Archive, networks: Networks, request: Request) -> None:
        self.archive = archive
        self.networks = networks
        self.request = request
        self.headers = request.headers
        self.path: dict[str, str] = request.path_params
        self.root_url: str = request.scope[origin_check.ROOT_URL]
        self.caller = Caller(
            "anonymous", request.client.host if request.client else "", Right(0), "http"
        )
        """It has no rights until it has been admitted."""
        self.has_token = False
        self.warnings: list[str] = []
        """Sent as Warning headers with a successful response."""
        self.located: tuple[list[StoredInstance], audit.Kind] | None = None
        """What it has asked for, which is audited when it ends."""
        self.has_left_out = False

    @property
    def target(self) -> Target:
        path = self.path
        category = _CATEGORIES.get(path.get("category", ""))
        return Target(path.get("study"), path.get("series"), path.get("instance"), category)

    @cached_property
    def query(self) -> dict[str, list[str]]:
        """Each parameter's values. Text that is not UTF-8 is read in the fallback character set."""
        found: dict[str, list[str]] = {}
        written = self.request.scope["query_string"].decode("latin-1")
        decode = self.archive.charset.decode
        for pair in parse_qsl(written, keep_blank_values=True, encoding="latin-1"):
            name, value = (decode(each.encode("latin-1")) for each in pair)
            found.setdefault(name, []).append(value)
        return found

    @cached_property
    def wishes(self) -> tuple[negotiation.Wish, ...]:
        if asked := ",".join(self.query.get("accept", ())):
            # A `+` that was not escaped, as in dicom+json, has become a space by now.
            return negotiation.wishes(re.sub(r"(?<=\w) (?=\w)", "+", asked))
        return negotiation.wishes(",".join(self.headers.getlist("accept")))

    def text(self, name: str) -> str | None:
        values = set(self.query.get(name, ()))
        if len(values) > 1:
            raise BadRequest(f"{name} is given twice, with different values")
        return values.pop() if values else None

    def flag(self, name: str) -> bool:
        value = (self.text(name) or "false").lower()
        if value not in ("true", "false", "yes", "no", "1", "0"):
            raise BadRequest(f"{name}={value} is not valid: expected true or false")
        return value in ("true", "yes", "1")

    def integer(self, name: str, least: int = 0, most: int | None = None) -> int | None:
        value = (self.text(name) or "").strip()
        if not value:
            return None
        is_number = re.fullmatch(r"\d{1,30}", value, re.ASCII)
        if not is_number or not least <= int(value) <= (most or int(value)):
            span = f"from {least}" + (f" to {most}" if most else "")
            raise BadRequest(f"{name}={value} is not valid: expected a whole number {span}")
        return min(int(value), most or _LARGEST_INTEGER)

    def locate(
        self, target: Target | None = None, kind: audit.Kind = audit.SENT
    ) -> list[StoredInstance]:
        """The instances that it asks for: those of its path, unless a target is given."""
        found = retrieve.find(self.archive, self.caller, target or self.target, kind=kind)
        self.located = found, kind
        return found

    @property
    def view_query(self) -> str:
        """What a URL in the answer has to end in, to show what this request is shown."""
        return f"?{INCLUDE_REJECTED}=true" if self.caller.view > Hidden.NO else ""

    def url(self, target: Target) -> str:
        """Where a stored thing is retrieved. Stored UIDs need no escaping."""
        base = self.root_url + DICOMWEB
        if target.category:
            return f"{base}/{target.category.name}/{target.instance}"
        series = f"/series/{target.series}" if target.series else ""
        instance = f"/instances/{target.instance}" if target.instance else ""
        return f"{base}/studies/{target.study}{series}{instance}"

    def warn(self, text: str) -> None:
        plain = quote(text[:300], safe=" !#$&'()*+,/:;=?@[]")
        self.warnings.append(f'299 filmroom "{plain}"')

    def ignore_others(self, known: Iterable[str]) -> None:
        for name in sorted(self.query.keys() - {*known}):
            self.warn(f"The parameter {name} is not supported and was ignored")

    def body(self) -> Iterator[bytes]:
        has_more = True
        while has_more:
            chunks, has_more = anyio.from_thread.run(self._receive)
            yield from chunks

    def whole_body(self) -> bytes:
        data, limit = bytearray(), self.archive.limits.header_size
        for chunk in self.body():
            data += chunk
            if len(data) > limit:
                raise LimitExceeded("The body", "header_size", limit)
        return bytes(data)

    def only_part(self) -> bytes:
        """The whole body; or if it is multipart, its one part."""
        body, (name, parameters) = (
            self.whole_body(),
            negotiation.parse(self.headers.get("content-type", "")),
        )
        if not name.startswith("multipart/"):
            return body
        try:
            (only,) = (
                b"".join(e.body) for e in multipart.split([body], parameters.get("boundary"))
            )
        except (Unreadable, ValueError) as error:
            raise BadRequest("Expected a body of one whole part") from error
        return only

    async def _receive(self) -> tuple[list[bytes], bool]:
        """About a megabyte, since each crossing to the event loop has a cost."""
        chunks, size, has_more = [], 0, True
        timeout = self.archive.settings.http.upload_timeout_seconds
        while has_more and size < MIB:
            with anyio.move_on_after(timeout) as wait:
                message = await self.request.receive()
            if wait.cancelled_caught:
                raise BadRequest(
                    f"The upload was silent for http.upload_timeout_seconds = {timeout:g}"
                )
            if message["type"] != "http.request":
                raise BadRequest("The connection closed before the body ended")
            chunks.append(message.get("body", b""))
            size, has_more = size + len(chunks[-1]), message.get("more_body", False)
        return chunks, has_more
