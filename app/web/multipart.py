"""Split and join multipart bodies as streams (RFC 2046 5.1).

python-multipart is not used: it refuses LF line ends and parts without headers, which real
DICOMweb clients send, and it does not tell a body that was cut short from a whole one.
"""

import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from app.errors import BadRequest, Unreadable

_LONGEST_HEADERS = 16384
_LOOKAHEAD = 64
_DELIMITER_END = re.compile(rb"--|[ \t]{0,32}(\r?\n|\r?\Z)")
_HEADER_START = re.compile(rb"[A-Za-z][\w-]*[ \t]*:")
_HEADERS_END = re.compile(rb"\n\r?\n")
_FIRST_DELIMITER = re.compile(rb"\s*--([ -~]{1,200}?)[ \t]*\r?\n")


@dataclass(frozen=True)
class Part:
    headers: Mapping[str, str]
    body: Iterable[bytes]


def split(chunks: Iterable[bytes], boundary: str | None) -> Iterator[Part]:
    """The parts, with header names in lower case. A body has to be read before the next part."""
    splitter = _Splitter(iter(chunks), boundary)
    try:
        for _ in splitter.body():
            pass
    except Unreadable as error:
        raise BadRequest(f"The body has no line with the boundary --{boundary}") from error
    while not splitter.is_closed:
        headers, body = splitter.headers(), splitter.body()
        yield Part(headers, body)
        for _ in body:
            pass


def new_boundary() -> str:
    """One that no stored content can have been made to contain."""
    return secrets.token_hex(16)


def join(parts: Iterable[Part], boundary: str) -> Iterator[bytes]:
    for part in parts:
        lines = "".join(f"{name}: {value}\r\n" for name, value in part.headers.items())
        yield f"--{boundary}\r\n{lines}\r\n".encode()
        yield from part.body
        yield b"\r\n"
    yield f"--{boundary}--\r\n".encode()


class _Splitter:
    def __init__(self, chunks: Iterator[bytes], boundary: str | None) -> None:
        self.is_closed = False
        self._chunks = chunks
        self._buffer = b"\n"
        self._uses_crlf = True
        if not boundary:
            self._fill(256)
            first = _FIRST_DELIMITER.match(self._buffer)
            if first is None:
                raise BadRequest("The Content-Type names no boundary, and the body opens with none")
            boundary = first[1].decode()
        self._delimiter = b"\n--" + boundary.encode("latin-1")

    def headers(self) -> dict[str, str]:
        self._fill(_LONGEST_HEADERS)
        end = _HEADERS_END.search(self._buffer, 0, _LONGEST_HEADERS)
        if end is None or not _HEADER_START.match(self._buffer):
            self._buffer = re.sub(rb"\A\r?\n", b"", self._buffer)
            return {}
        block, self._buffer = self._buffer[: end.start()], self._buffer[end.end() :]
        lines = re.sub(r"\r?\n[ \t]+", " ", block.decode(errors="replace")).split("\n")
        fields = (line.partition(":") for line in lines)
        return {name.strip().lower(): value.strip() for name, _, value in fields}

    def body(self) -> Iterator[bytes]:
        """What comes before the next delimiter."""
        self.is_closed = True  # unless a delimiter turns up that says otherwise
        delimiter, start = self._delimiter, 0
        while True:
            at = self._buffer.find(delimiter, start)
            if at < 0:
                held_back = len(delimiter) + 1
                if ready := self._buffer[:-held_back]:
                    yield ready
                self._buffer, start = self._buffer[-held_back:], 0
                if not self._fill(len(self._buffer) + 1):
                    raise Unreadable("The request ends before this part's closing boundary")
                continue
            self._fill(at + len(delimiter) + _LOOKAHEAD)
            if end := _DELIMITER_END.match(self._buffer, at + len(delimiter)):
                break
            if at > 1:  # content that merely begins like a delimiter
                yield self._buffer[:at]
                self._buffer, at = self._buffer[at:], 0
            start = at + 1
        last, self._buffer = self._buffer[:at], self._buffer[end.end() :]
        # Where lines end in a bare LF, a CR before the delimiter is the content's own.
        yield last.removesuffix(b"\r") if self._uses_crlf else last
        self._uses_crlf = end[1] == b"\r\n"
        self._fill(_LOOKAHEAD)
        self.is_closed = end[0] == b"--" or not self._buffer

    def _fill(self, size: int) -> bool:
        while len(self._buffer) < size:
            chunk = next(self._chunks, None)
            if chunk is None:
                return False
            self._buffer += chunk
        return True
