"""Read what a JPEG, JPEG-LS, JPEG 2000 or RLE frame says about itself, without decoding it."""

import struct
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax

# JPEG and JPEG-LS. A marker is FF and then one of these bytes.
_JPEG_START = b"\xff\xd8"
_START_OF_SCAN = 0xDA
_JFIF_MARKER = 0xE0
_ADOBE_MARKER = 0xEE
_SYNTAX_BY_FRAME_MARKER = {
    0xC0: transfer_syntaxes.JPEG_BASELINE,
    0xC1: transfer_syntaxes.JPEG_EXTENDED,
    0xC2: transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.55"),  # progressive
    0xC3: transfer_syntaxes.JPEG_LOSSLESS,
    0xF7: transfer_syntaxes.JPEG_LS,
}

# JPEG 2000.
_J2K_START = b"\xff\x4f\xff\x51"
_JP2_FILE_START = b"\0\0\0\x0cjP"
_CODING_STYLE_MARKER = b"\xff\x52"
_HIGH_THROUGHPUT_BIT = 0x4000

RLE_HEADER_SIZE = 64


@dataclass(frozen=True)
class Codestream:
    """The format of one compressed frame, by the frame's own headers."""

    syntax: TransferSyntax
    """The narrowest transfer syntax that is sure to cover the codestream."""
    rows: int
    columns: int
    samples: int
    precision: int
    """The bits in each sample."""
    signed: bool = False
    colour: str | None = None
    """The Photometric Interpretation of three components, if the stream itself settles it."""


class _JpegHeaders(NamedTuple):
    syntax: TransferSyntax
    frame_header: bytes
    scan_header: bytes
    colour: str | None
    """The colour space that a JFIF or Adobe segment states."""


def describe(data: bytes) -> Codestream | None:
    """Read a codestream's headers. Return None if they are malformed or of another format."""
    try:
        if data.startswith(_JPEG_START):
            return _describe_jpeg(data)
        if data.startswith((_J2K_START, _JP2_FILE_START)):
            return _describe_jpeg_2000(data, start=data.index(_J2K_START))
    except (struct.error, IndexError, ValueError):
        pass
    return None


def rle_segment_offsets(header: bytes) -> list[int]:
    """Return where an RLE frame's segments start, or nothing if this is no header (PS3.5 G.5)."""
    if len(header) < RLE_HEADER_SIZE:
        return []
    count, *slots = struct.unpack_from("<16I", header)
    offsets = slots[:count]
    if not 1 <= count <= len(slots) or offsets[0] != RLE_HEADER_SIZE:
        return []
    return offsets if all(before < after for before, after in pairwise(offsets)) else []


def _describe_jpeg(data: bytes) -> Codestream | None:
    """Describe a JPEG or JPEG-LS codestream (ITU T.81 B.2 and T.87 C.2)."""
    headers = _read_jpeg_headers(data)
    if headers is None:
        return None
    syntax, frame_header, scan_header, colour = headers
    precision, rows, columns, samples = struct.unpack_from(">BHHB", frame_header)
    # From byte 6, each component has an identifier, its sampling factors and a table number.
    component_ids = frame_header[6::3]
    if samples == 3 and component_ids in (b"RGB", b"rgb"):
        colour = "RGB"
    elif samples == 3 and syntax.lossy and frame_header[7] != frame_header[10]:
        colour = "YBR_FULL_422"  # the sampling factors differ, and nobody subsamples RGB
    elif not syntax.lossy and colour != "RGB":
        colour = None  # some write JFIF's marker out of habit
    # The scan header's third byte from the end is JPEG-LS's allowed error, or JPEG's predictor.
    if syntax == transfer_syntaxes.JPEG_LS and scan_header[-3] != 0:
        syntax = transfer_syntaxes.JPEG_LS_NEAR
    if syntax == transfer_syntaxes.JPEG_LOSSLESS and scan_header[-3] == 1:
        syntax = transfer_syntaxes.JPEG_LOSSLESS_SV1
    return Codestream(syntax, rows, columns, samples, precision, colour=colour)


def _read_jpeg_headers(data: bytes) -> _JpegHeaders | None:
    """Read the marker segments up to the first scan. Return None without a known frame header."""
    position = len(_JPEG_START)
    syntax = None
    frame_header = b""
    colour = None
    while True:
        position = data.index(b"\xff", position)
        marker = data[position + 1]
        if marker in (0xFF, 0x00):  # fill, or an escaped FF
            position += 1
            continue
        (length,) = struct.unpack_from(">H", data, position + 2)
        segment = data[position + 4 : position + 2 + length]
        position += 2 + length
        if marker == _START_OF_SCAN:
            return _JpegHeaders(syntax, frame_header, segment, colour) if syntax else None
        if marker == _ADOBE_MARKER and segment.startswith(b"Adobe") and len(segment) > 11:
            has_colour_transform = segment[11] != 0
            colour = "YBR_FULL_422" if has_colour_transform else "RGB"
        elif marker == _JFIF_MARKER and segment.startswith(b"JFIF"):
            colour = colour or "YBR_FULL_422"
        elif marker in _SYNTAX_BY_FRAME_MARKER:
            syntax = _SYNTAX_BY_FRAME_MARKER[marker]
            frame_header = segment


def _describe_jpeg_2000(data: bytes, start: int) -> Codestream:
    """Describe the JPEG 2000 or HTJ2K codestream at `start` (ITU T.800 A.5.1 and A.6.1)."""
    # The image size segment (SIZ) comes first.
    capabilities, right, bottom, left, top = struct.unpack_from(">HIIII", data, start + 6)
    samples, depth = struct.unpack_from(">HB", data, start + 40)

    # Skip to the coding style segment (COD).
    position = start + 2
    while data[position : position + 2] != _CODING_STYLE_MARKER:
        (length,) = struct.unpack_from(">H", data, position + 2)
        position += 2 + length
    has_colour_transform = data[position + 8] != 0
    is_reversible = data[position + 13] != 0

    if capabilities & _HIGH_THROUGHPUT_BIT:
        syntax = transfer_syntaxes.HTJ2K_LOSSLESS if is_reversible else transfer_syntaxes.HTJ2K
    else:
        syntax = transfer_syntaxes.J2K_LOSSLESS if is_reversible else transfer_syntaxes.J2K
    colour = None
    if has_colour_transform:
        colour = "YBR_RCT" if is_reversible else "YBR_ICT"
    return Codestream(
        syntax,
        rows=bottom - top,
        columns=right - left,
        samples=samples,
        precision=(depth & 0x7F) + 1,
        signed=bool(depth & 0x80),
        colour=colour,
    )
