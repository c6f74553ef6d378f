"""Streamed responses, with compression, validators and byte ranges."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import anyio
from isal import isal_zlib
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from app.config import MIB
from app.errors import FilmroomError, RangeNotSatisfiable
from app.services.retrieval.instance_files import Content
from app.web import multipart, negotiation
from app.web.context import Call
from app.web.middleware import origin_check

log = logging.getLogger(__name__)

_SMALL = 1 << 16
_RANGE = re.compile(r"bytes=\s*(\d{0,20})-(\d{0,20})\s*", re.ASCII | re.IGNORECASE)
_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


class Streamed(Response):
    """Reads its first megabyte when it is made, in the route's own thread.

    So an early failure still gets its status, and a short body needs no further thread.
    """

    def __init__(
        self,
        chunks: Iterable[bytes],
        content_type: str,
        status: int = 200,
        headers: Mapping[str, str] | None = None,
        size: int | None = None,
    ) -> None:
        self.status_code = status
        self._chunks = iter(chunks)
        self._is_finished = False
        self.on_end: Callable[[bool], object] = lambda is_whole: None
        """Told, when the response is over, whether all of it was sent."""
        self._first = self._pull()
        if self._is_finished:
            size = sum(map(len, self._first))
        length = {} if size is None else {"Content-Length": str(size)}
        self.init_headers({"Content-Type": content_type, **length, **(headers or {})})

    @property
    def is_finished(self) -> bool:
        """Whether all of it has been read."""
        return self._is_finished

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await self._stream(scope, receive, send)
        finally:
            self.on_end(self._is_finished)

    async def _stream(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send(
            {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
        )
        if scope[origin_check.IS_HEAD]:
            self._first, self._is_finished = [b""], True
        await self._send(send, self._first)
        if self._is_finished:
            return
        async with anyio.create_task_group() as tasks:

            async def stop_at_disconnect() -> None:
                while (await receive())["type"] != "http.disconnect":
                    pass
                tasks.cancel_scope.cancel()

            tasks.start_soon(stop_at_disconnect)
            try:
                while not self._is_finished:
                    await self._send(send, await anyio.to_thread.run_sync(self._pull))
            except FilmroomError as error:
                # The status is gone. A connection that breaks is how the client learns of this.
                log.error("A response was broken off: %s", error)
            tasks.cancel_scope.cancel()

    def _pull(self) -> list[bytes]:
        """The next megabyte or so, with small chunks joined and large ones not copied."""
        pulled: list[bytes] = []
        small: list[bytes] = []
        size = 0
        for chunk in self._chunks:
            if len(chunk) < _SMALL:
                small.append(chunk)
            else:
                pulled += [b"".join(small), chunk] if small else [chunk]
                small = []
            size += len(chunk)
            if size > MIB:
                break
        else:
            self._is_finished = True
        return [*pulled, b"".join(small)] if small or not pulled else pulled

    async def _send(self, send: Send, chunks: list[bytes]) -> None:
        for number, chunk in enumerate(chunks, 1):
            has_more = number < len(chunks) or not self._is_finished
            await send({"type": "http.response.body", "body": chunk, "more_body": has_more})


def document(call: Call, chunks: Iterable[bytes], content_type: str, status: int = 200) -> Streamed:
    """Text, compressed if the client takes that."""
    if not _GZIP.search(call.headers.get("accept-encoding", "")):
        return Streamed(chunks, content_type, status)
    return Streamed(_gzipped(chunks), content_type, status, {"Content-Encoding": "gzip"})


def related(parts: Iterable[multipart.Part], part_type: str) -> tuple[Iterator[bytes], str]:
    """A multipart body and its Content-Type."""
    boundary = multipart.new_boundary()
    content_type = f"{negotiation.Offer(part_type, multipart=True)}; boundary={boundary}"
    return multipart.join(parts, boundary), content_type


def status_leaving_out(call: Call, refusals: Sequence[FilmroomError], total: int, what: str) -> int:
    """200, or 206 with a Warning if some were refused. If all were, the first refusal is raised."""
    if len(refusals) == total:
        raise refusals[0]
    if refusals:
        call.has_left_out = True
        call.warn(f"{len(refusals)} of {total} {what} are left out. The first: {refusals[0]}")
    return 206 if refusals else 200


def validated(call: Call, fingerprint: str, respond: Callable[[], Response]) -> Response:
    """The response with an ETag, or 304 if the client has it already.

    The tag is weak because boundaries and compression differ between equal responses.
    """
    held = call.headers.get("if-none-match", "")
    is_held = f'"{fingerprint}"' in held or held.strip() == "*"
    response = Response(status_code=304) if is_held else respond()
    response.raw_headers += [
        (b"etag", f'W/"{fingerprint}"'.encode()),
        (b"cache-control", b"private, no-cache"),
    ]
    return response


def ranged(call: Call, content: Content) -> tuple[Iterable[bytes], int | None, dict[str, str]]:
    """The bytes that the Range header asks for, or all; their size; and the headers that say so."""
    size = content.size
    if size is None or content.read_range is None:
        return content.read(), size, {}
    asked = _RANGE.fullmatch(call.headers.get("range", ""))
    # If-Range needs a strong tag, so with ours it never matches.
    if not asked or not any(asked.groups()) or "if-range" in call.headers:
        return content.read(), size, {"Accept-Ranges": "bytes"}
    first, last = asked.groups()
    start = int(first) if first else max(size - int(last), 0)
    stop = min(int(last) + 1, size) if first and last else size
    if start >= stop:
        raise RangeNotSatisfiable(size)
    headers = {"Accept-Ranges": "bytes", "Content-Range": f"bytes {start}-{stop - 1}/{size}"}
    return content.read_range(start, stop), stop - start, headers


def single(call: Call, content: Content, content_type: str) -> Streamed:
    chunks, size, headers = ranged(call, content)
    return Streamed(chunks, content_type, 206 if "Content-Range" in headers else 200, headers, size)


def _gzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    deflater = isal_zlib.compressobj(level=1, wbits=31)
    yield from map(deflater.compress, chunks)
    yield deflater.flush()
