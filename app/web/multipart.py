"""Split and join multipart bodies as streams (RFC 2046 5.1).

python-multipart is not used: it refuses LF line ends and parts without headers, which real
DICOMweb clients send, and it does not tell a body that was cut short from a whole one.
"""

import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from app.config import Limits
from app.errors import BadRequest, LimitExceeded, Unreadable

_DEFAULT_LIMITS = Limits()
_LOOKAHEAD = 64  # enough to see the end of a delimiter's line
_FIRST_LINE_SIZE = 256
# What follows the boundary in a delimiter: `--` in the last one, and otherwise the line's end.
_DELIMITER_END = re.compile(rb"--|[ \t]{0,32}(?P<line_end>\r?\n|\r?\Z)")
_HEADER_START = re.compile(rb"[A-Za-z][\w-]*[ \t]*:")
_HEADERS_END = re.compile(rb"\n\r?\n")
_FIRST_DELIMITER = re.compile(rb"\s*--([ -~]{1,200}?)[ \t]*\r?\n")


@dataclass(frozen=True)
class Part:
    """One part of a multipart body, whose content is a stream of chunks."""

    headers: Mapping[str, str]
    body: Iterable[bytes]


def split(
    chunks: Iterable[bytes], boundary: str | None, limits: Limits = _DEFAULT_LIMITS
) -> Iterator[Part]:
    """Yield the parts of a body, with their header names in lower case.

    Asking for the next part skips whatever is unread of the current one. If `boundary` is not
    given, it is taken from the body's first line.
    """
    splitter = _Splitter(iter(chunks), boundary)
    try:
        _skip(splitter.read_body())  # the preamble
    except Unreadable as error:
        raise BadRequest(f"The body has no line with the boundary --{boundary}") from error
    while not splitter.is_closed:
        headers = splitter.read_headers(limits.part_headers_size)
        body = splitter.read_body()
        yield Part(headers, body)
        _skip(body)


def new_boundary() -> str:
    """Return a random boundary, which no stored content can have been made to contain."""
    return secrets.token_hex(16)


def join(parts: Iterable[Part], boundary: str) -> Iterator[bytes]:
    """Yield the chunks of a multipart body that holds the given parts."""
    for part in parts:
        lines = "".join(f"{name}: {value}\r\n" for name, value in part.headers.items())
        yield f"--{boundary}\r\n{lines}\r\n".encode()
        yield from part.body
        yield b"\r\n"
    yield f"--{boundary}--\r\n".encode()


def _skip(chunks: Iterator[bytes]) -> None:
    for _ in chunks:
        pass


class _Splitter:
    """Reads the parts of a body from a stream, through a small buffer."""

    def __init__(self, chunks: Iterator[bytes], boundary: str | None) -> None:
        self.is_closed = False
        self._chunks = chunks
        self._buffer = b"\n"  # so that the first delimiter follows a line end, as the others do
        self._uses_crlf = True
        if not boundary:
            self._fill(_FIRST_LINE_SIZE)
            first_delimiter = _FIRST_DELIMITER.match(self._buffer)
            if first_delimiter is None:
                raise BadRequest("The Content-Type names no boundary, and the body opens with none")
            boundary = first_delimiter[1].decode()
        self._delimiter = b"\n--" + boundary.encode("latin-1")

    def read_headers(self, max_size: int) -> dict[str, str]:
        """Read a part's headers. A part may have none, and may even lack the empty line."""
        is_filled = self._fill(max_size)
        end = _HEADERS_END.search(self._buffer, 0, max_size)
        has_headers = _HEADER_START.match(self._buffer, 0, max_size)
        # A preamble may begin like a header, but a DICOM file soon has a zero byte.
        if has_headers and not end and is_filled and b"\0" not in self._buffer[:max_size]:
            raise LimitExceeded("The head of a part", "part_headers_size", max_size)
        if end is None or not has_headers:
            self._buffer = re.sub(rb"\A\r?\n", b"", self._buffer)
            return {}
        block = self._buffer[: end.start()].decode(errors="replace")
        self._buffer = self._buffer[end.end() :]
        unfolded = re.sub(r"\r?\n[ \t]+", " ", block)
        headers = {}
        for line in unfolded.split("\n"):
            name, _, value = line.partition(":")
            headers[name.strip().lower()] = value.strip()
        return headers

    def read_body(self) -> Iterator[bytes]:
        """Yield the content up to the next delimiter, and consume that delimiter."""
        self.is_closed = True  # unless a delimiter turns up that says otherwise
        delimiter = self._delimiter
        search_from = 0
        while True:
            position = self._buffer.find(delimiter, search_from)
            if position < 0:
                # The buffer's tail may be a CR and the start of a delimiter, so it is held back.
                tail_size = len(delimiter) + 1
                content = self._buffer[:-tail_size]
                if content:
                    yield content
                self._buffer = self._buffer[-tail_size:]
                search_from = 0
                if not self._fill(len(self._buffer) + 1):
                    raise Unreadable("The request ends before this part's closing boundary")
                continue
            self._fill(position + len(delimiter) + _LOOKAHEAD)
            ending = _DELIMITER_END.match(self._buffer, position + len(delimiter))
            if ending:
                break
            # This is content that merely begins like a delimiter. Cutting the buffer copies the
            # rest of it, so that is done only once most of it has been searched.
            if position > len(self._buffer) // 2:
                yield self._buffer[:position]
                self._buffer = self._buffer[position:]
                position = 0
            search_from = position + 1
        content = self._buffer[:position]
        self._buffer = self._buffer[ending.end() :]
        # Where lines end in a bare LF, a CR before the delimiter is the content's own.
        yield content.removesuffix(b"\r") if self._uses_crlf else content
        self._uses_crlf = ending["line_end"] == b"\r\n"
        self._fill(_LOOKAHEAD)
        self.is_closed = ending.group() == b"--" or not self._buffer

    def _fill(self, size: int) -> bool:
        """Read until the buffer holds `size` bytes. Return False if the stream ends first."""
        while len(self._buffer) < size:
            chunk = next(self._chunks, None)
            if chunk is None:
                return False
            self._buffer += chunk
        return True
