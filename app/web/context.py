"""One request, as a route sees it. Routes run in worker threads, so everything here may block."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Literal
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
from app.services.exchange import spanned_retrieval
from app.services.exchange.network import Networks
from app.services.retrieval import retrieve
from app.web import multipart, negotiation
from app.web.middleware import origin_check

API = "/api/v1"
DICOMWEB = "/dicomweb"
INCLUDE_REJECTED = "includerejected"
"""The parameter that shows what is rejected for quality."""

BodyLimit = Literal["message_size", "json_size"]
"""The settings that limit a body that is read into memory."""

_CATEGORIES = {category.name: category for category in sop_classes.CATEGORIES}
_LARGEST_INTEGER = 2**31 - 1


def parse_integer(name: str, text: str, least: int = 0, most: int | None = None) -> int | None:
    """Read a parameter as a whole number, or as None if it is blank.

    With no `most`, a very large number is not refused, but capped at what 32 bits hold.
    """
    text = text.strip()
    if not text:
        return None
    number = int(text) if re.fullmatch(r"\d{1,30}", text, re.ASCII) else None
    if number is None or number < least or (most and number > most):
        span = f"from {least} to {most}" if most else f"from {least}"
        raise BadRequest(f"{name}={text} is not valid: expected a whole number {span}")
    return min(number, most or _LARGEST_INTEGER)


class RequestContext:
    """A request with its caller, and what its handler has to tell the response and the audit."""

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
        """Whether the response lacks some of the instances that were asked for."""

    @property
    def target(self) -> Target:
        """The study, series or instance that the path names."""
        path = self.path
        category = _CATEGORIES.get(path.get("category", ""))
        return Target(path.get("study"), path.get("series"), path.get("instance"), category)

    @cached_property
    def query(self) -> dict[str, list[str]]:
        """Each parameter's values. Text that is not UTF-8 is read in the fallback character set."""
        values: dict[str, list[str]] = {}
        decode = self.archive.charset.decode
        # Latin-1 keeps each byte as it is, until the character set is chosen for each value.
        query_string = self.request.scope["query_string"].decode("latin-1")
        for raw_name, raw_value in parse_qsl(
            query_string, keep_blank_values=True, encoding="latin-1"
        ):
            name = decode(raw_name.encode("latin-1"))
            values.setdefault(name, []).append(decode(raw_value.encode("latin-1")))
        return values

    @cached_property
    def accepted_types(self) -> tuple[negotiation.MediaRange, ...]:
        """The media types that the client accepts: from `accept=`, or else from the header."""
        if in_query := ",".join(self.query.get("accept", ())):
            # A `+` that was not escaped, as in dicom+json, has become a space by now.
            return negotiation.parse_accept(re.sub(r"(?<=\w) (?=\w)", "+", in_query))
        return negotiation.parse_accept(",".join(self.headers.getlist("accept")))

    def query_text(self, name: str) -> str | None:
        """Read a query parameter. It may be repeated only with the same value."""
        values = set(self.query.get(name, ()))
        if len(values) > 1:
            raise BadRequest(f"{name} is given twice, with different values")
        return values.pop() if values else None

    def query_flag(self, name: str) -> bool:
        """Read a query parameter as true or false. One that is absent is false."""
        value = (self.query_text(name) or "false").lower()
        if value not in ("true", "false", "yes", "no", "1", "0"):
            raise BadRequest(f"{name}={value} is not valid: expected true or false")
        return value in ("true", "yes", "1")

    def query_integer(self, name: str, least: int = 0, most: int | None = None) -> int | None:
        """Read a query parameter as a whole number, or as None if it is absent."""
        return parse_integer(name, self.query_text(name) or "", least, most)

    def locate(
        self, target: Target | None = None, kind: audit.Kind = audit.SENT
    ) -> list[StoredInstance]:
        """Find the instances of the path, or of `target`, and note them for the audit.

        What only a spanned peer has is fetched first, unless it is just for a preview.
        """
        target = target or self.target
        if kind == audit.SENT and not target.category:
            instances, shortfall = spanned_retrieval.find(
                self.archive, self.networks, self.caller, target
            )
            if shortfall:
                self.has_left_out = shortfall.is_certain
                self.warn(shortfall.cause)
        else:
            instances = retrieve.find(self.archive, self.caller, target, kind=kind)
        self.located = instances, kind
        return instances

    @property
    def view_query(self) -> str:
        """What a URL in the answer has to end in, to show what this request is shown."""
        return f"?{INCLUDE_REJECTED}=true" if self.caller.view > Hidden.NO else ""

    def retrieve_url(self, target: Target) -> str:
        """Where a stored thing is retrieved. Stored UIDs need no escaping."""
        base = self.root_url + DICOMWEB
        if target.category:
            return f"{base}/{target.category.name}/{target.instance}"
        series = f"/series/{target.series}" if target.series else ""
        instance = f"/instances/{target.instance}" if target.instance else ""
        return f"{base}/studies/{target.study}{series}{instance}"

    def warn(self, text: str) -> None:
        """Add a Warning header to the response."""
        escaped = quote(text[:300], safe=" !#$&'()*+,/:;=?@[]")
        self.warnings.append(f'299 filmroom "{escaped}"')

    def warn_of_unknown_parameters(self, known: Iterable[str]) -> None:
        """Warn of each query parameter that is not among the known ones."""
        for name in sorted(self.query.keys() - set(known)):
            self.warn(f"The parameter {name} is not supported and was ignored")

    def stream_body(self) -> Iterator[bytes]:
        """Yield the body as it arrives."""
        has_more = True
        while has_more:
            chunks, has_more = anyio.from_thread.run(self._receive)
            yield from chunks

    def read_body(self, setting: BodyLimit = "message_size") -> bytes:
        """Read the body into memory, up to the limit that is named and `limits.header_size`."""
        limits = self.archive.limits
        limit, name = min((getattr(limits, name), name) for name in (setting, "header_size"))
        if int(self.headers.get("content-length", 0)) > limit:
            raise LimitExceeded("The body", name, limit)
        data = bytearray()
        for chunk in self.stream_body():
            data += chunk
            if len(data) > limit:
                raise LimitExceeded("The body", name, limit)
        return bytes(data)

    def read_single_part(self) -> bytes:
        """Read the whole body; or if it is multipart, its one part."""
        body = self.read_body()
        media_type, parameters = negotiation.parse_media_type(self.headers.get("content-type", ""))
        if not media_type.startswith("multipart/"):
            return body
        try:
            parts = multipart.split([body], parameters.get("boundary"), self.archive.limits)
            (content,) = (b"".join(part.body) for part in parts)
        except (Unreadable, ValueError) as error:
            raise BadRequest("Expected a body of one whole part") from error
        return content

    async def _receive(self) -> tuple[list[bytes], bool]:
        """Receive about a megabyte, and say whether more follows.

        Each crossing to the event loop has a cost, so one brings several chunks.
        """
        chunks = []
        size = 0
        has_more = True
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
            size += len(chunks[-1])
            has_more = message.get("more_body", False)
        return chunks, has_more
