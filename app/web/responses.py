"""Build streamed responses, with compression, ETags and byte ranges."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import anyio
from isal import isal_zlib
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from app.config import MIB
from app.errors import FilmroomError, RangeNotSatisfiable
from app.services.retrieval.instance_files import Content
from app.web import multipart, negotiation
from app.web.context import RequestContext
from app.web.middleware import origin_check

log = logging.getLogger(__name__)

_SMALL_CHUNK_SIZE = 64 * 1024
_GZIP_WINDOW_BITS = 31  # the largest window, with a gzip header and trailer
_RANGE = re.compile(r"bytes=\s*(\d{0,20})-(\d{0,20})\s*", re.ASCII | re.IGNORECASE)
# `gzip` in Accept-Encoding, unless it has a quality of 0.
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


class StreamedResponse(Response):
    """A response whose body is streamed from a blocking iterator.

    The first megabyte is read when the response is created, in the route's own thread. So an early
    failure still gets its own status, and a short body needs no further thread.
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
        """Called when the response is over, with whether the whole body was sent."""
        self._first_chunks = self._read_chunks()
        if self._is_finished:
            size = sum(map(len, self._first_chunks))
        all_headers = {"Content-Type": content_type}
        if size is not None:
            all_headers["Content-Length"] = str(size)
        if headers:
            all_headers.update(headers)
        self.init_headers(all_headers)

    @property
    def is_finished(self) -> bool:
        """Whether the whole body has been read from its iterator."""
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
            self._first_chunks = [b""]
            self._is_finished = True
        await self._send_chunks(send, self._first_chunks)
        if not self._is_finished:
            await self._stream_rest(receive, send)

    async def _stream_rest(self, receive: Receive, send: Send) -> None:
        """Read the rest of the body in worker threads and send it, until the client disconnects."""
        async with anyio.create_task_group() as tasks:

            async def stop_at_disconnect() -> None:
                while (await receive())["type"] != "http.disconnect":
                    pass
                tasks.cancel_scope.cancel()

            tasks.start_soon(stop_at_disconnect)
            try:
                while not self._is_finished:
                    chunks = await anyio.to_thread.run_sync(self._read_chunks)
                    await self._send_chunks(send, chunks)
            except FilmroomError as error:
                # The status has been sent, so only a broken connection can tell the client.
                log.error("A response was broken off: %s", error)
            tasks.cancel_scope.cancel()

    def _read_chunks(self) -> list[bytes]:
        """Read about a megabyte, as one chunk or more. Small chunks are joined, large ones kept."""
        chunks: list[bytes] = []
        small_chunks: list[bytes] = []
        size = 0
        for chunk in self._chunks:
            if len(chunk) < _SMALL_CHUNK_SIZE:
                small_chunks.append(chunk)
            else:
                if small_chunks:
                    chunks.append(b"".join(small_chunks))
                    small_chunks = []
                chunks.append(chunk)
            size += len(chunk)
            if size > MIB:
                break
        else:
            self._is_finished = True
        if small_chunks or not chunks:
            chunks.append(b"".join(small_chunks))
        return chunks

    async def _send_chunks(self, send: Send, chunks: list[bytes]) -> None:
        for number, chunk in enumerate(chunks, 1):
            has_more = number < len(chunks) or not self._is_finished
            await send({"type": "http.response.body", "body": chunk, "more_body": has_more})


def stream_document(
    context: RequestContext, chunks: Iterable[bytes], content_type: str, status: int = 200
) -> StreamedResponse:
    """Stream a text document, compressed with gzip if the client accepts that."""
    if not _ACCEPTS_GZIP.search(context.headers.get("accept-encoding", "")):
        return StreamedResponse(chunks, content_type, status)
    return StreamedResponse(_gzipped(chunks), content_type, status, {"Content-Encoding": "gzip"})


def multipart_related(
    parts: Iterable[multipart.Part], part_type: str
) -> tuple[Iterator[bytes], str]:
    """Return a multipart/related body of the given parts, and its Content-Type."""
    boundary = multipart.new_boundary()
    content_type = f"{negotiation.Offer(part_type, multipart=True)}; boundary={boundary}"
    return multipart.join(parts, boundary), content_type


def partial_content_status(
    context: RequestContext, refusals: Sequence[FilmroomError], total: int, what: str
) -> int:
    """Return the status of a response from which some of `total` things may be left out.

    That is 200 if none is, and 206 with a Warning if some are. If all are, the first refusal is
    raised. `what` names the things in the Warning.
    """
    if len(refusals) == total:
        raise refusals[0]
    if not refusals:
        return 206 if context.has_left_out else 200
    context.has_left_out = True
    context.warn(f"{len(refusals)} of {total} {what} are left out. The first: {refusals[0]}")
    return 206


def with_etag(
    context: RequestContext, fingerprint: str, respond: Callable[[], Response]
) -> Response:
    """Return the response of `respond` with an ETag, or 304 if the client has that ETag already.

    The tag is weak because boundaries and compression differ between equal responses.
    """
    client_tags = context.headers.get("if-none-match", "")
    is_unchanged = f'"{fingerprint}"' in client_tags or client_tags.strip() == "*"
    response = Response(status_code=304) if is_unchanged else respond()
    response.raw_headers += [
        (b"etag", f'W/"{fingerprint}"'.encode()),
        (b"cache-control", b"private, no-cache"),
    ]
    return response


class ByteRange(NamedTuple):
    """The part of some content that is to be sent, its size if known, and the headers for it."""

    chunks: Iterable[bytes]
    size: int | None
    headers: dict[str, str]


def select_range(context: RequestContext, content: Content) -> ByteRange:
    """Select the bytes that the Range header asks for, or all of them if no range applies."""
    size = content.size
    if size is None or content.read_range is None:
        return ByteRange(content.read(), size, {})
    match = _RANGE.fullmatch(context.headers.get("range", ""))
    first, last = match.groups() if match else ("", "")
    # If-Range needs a strong ETag, so it never matches the archive's weak ones.
    if not (first or last) or "if-range" in context.headers:
        return ByteRange(content.read(), size, {"Accept-Ranges": "bytes"})
    if first:
        start = int(first)
        stop = min(int(last) + 1, size) if last else size
    else:  # `bytes=-N` asks for the last N bytes
        start = max(size - int(last), 0)
        stop = size
    if start >= stop:
        raise RangeNotSatisfiable(size)
    headers = {"Accept-Ranges": "bytes", "Content-Range": f"bytes {start}-{stop - 1}/{size}"}
    return ByteRange(content.read_range(start, stop), stop - start, headers)


def single_part(context: RequestContext, content: Content, content_type: str) -> StreamedResponse:
    """Stream content as a single part, or the byte range of it that the request asks for."""
    chunks, size, headers = select_range(context, content)
    status = 206 if "Content-Range" in headers else 200
    return StreamedResponse(chunks, content_type, status, headers, size)


def _gzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    deflater = isal_zlib.compressobj(level=1, wbits=_GZIP_WINDOW_BITS)
    yield from map(deflater.compress, chunks)
    yield deflater.flush()
