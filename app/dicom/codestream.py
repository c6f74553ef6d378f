"""What a JPEG, JPEG-LS or JPEG 2000 codestream says about itself, read without decoding it."""

import struct
from dataclasses import dataclass

from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import Syntax

_FRAME_MARKERS = {
    0xC0: transfer_syntaxes.JPEG_BASELINE,
    0xC1: transfer_syntaxes.JPEG_EXTENDED,
    0xC2: transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.55"),
    0xC3: transfer_syntaxes.JPEG_LOSSLESS,
    0xF7: transfer_syntaxes.JPEG_LS,
}
_J2K_START = b"\xff\x4f\xff\x51"


@dataclass(frozen=True)
class Codestream:
    syntax: Syntax
    """The narrowest syntax that is sure to cover it."""
    rows: int
    columns: int
    samples: int
    precision: int
    signed: bool = False
    colour: str | None = None
    """The Photometric Interpretation of three components, if the stream itself settles it."""


def describe(data: bytes) -> Codestream | None:
    try:
        if data.startswith(b"\xff\xd8"):
            return _jpeg(data)
        if data.startswith((_J2K_START, b"\0\0\0\x0cjP")):
            return _jpeg_2000(data, data.index(_J2K_START))
    except (struct.error, IndexError, ValueError):
        pass
    return None


def _jpeg(data: bytes) -> Codestream | None:
    """ITU T.81 B.2 and T.87 C.2."""
    position, colour, frame = 2, None, None
    while True:
        position = data.index(b"\xff", position)
        marker = data[position + 1]
        if marker in (0xFF, 0x00):
            position += 1
            continue
        (length,) = struct.unpack_from(">H", data, position + 2)
        segment = data[position + 4 : position + 2 + length]
        position += 2 + length
        if marker == 0xDA:
            break
        if marker == 0xEE and segment.startswith(b"Adobe") and len(segment) > 11:
            colour = "YBR_FULL_422" if segment[11] else "RGB"
        elif marker == 0xE0 and segment.startswith(b"JFIF"):
            colour = colour or "YBR_FULL_422"
        elif marker in _FRAME_MARKERS:
            frame = (_FRAME_MARKERS[marker], segment)
    if frame is None:
        return None
    syntax, header = frame
    precision, rows, columns, samples = struct.unpack_from(">BHHB", header)
    if samples == 3 and header[6::3] in (b"RGB", b"rgb"):
        colour = "RGB"
    elif samples == 3 and syntax.lossy and header[7] != header[10]:
        colour = "YBR_FULL_422"  # nobody subsamples RGB
    elif not syntax.lossy and colour != "RGB":
        colour = None  # some write JFIF's marker out of habit
    if syntax == transfer_syntaxes.JPEG_LS and segment[-3]:
        syntax = transfer_syntaxes.JPEG_LS_NEAR
    if syntax == transfer_syntaxes.JPEG_LOSSLESS and segment[-3] == 1:
        syntax = transfer_syntaxes.JPEG_LOSSLESS_SV1
    return Codestream(syntax, rows, columns, samples, precision, colour=colour)


def _jpeg_2000(data: bytes, start: int) -> Codestream:
    """ITU T.800 A.5.1 and A.6.1."""
    capabilities, right, bottom, left, top = struct.unpack_from(">HIIII", data, start + 6)
    samples, depth = struct.unpack_from(">HB", data, start + 40)
    position = start + 2
    while data[position : position + 2] != b"\xff\x52":
        position += 2 + struct.unpack_from(">H", data, position + 2)[0]
    is_transformed, is_reversible = data[position + 8], data[position + 13]
    if capabilities & 0x4000:
        syntax = transfer_syntaxes.HTJ2K_LOSSLESS if is_reversible else transfer_syntaxes.HTJ2K
    else:
        syntax = transfer_syntaxes.J2K_LOSSLESS if is_reversible else transfer_syntaxes.J2K
    colour = ("YBR_RCT" if is_reversible else "YBR_ICT") if is_transformed else None
    precision, signed = (depth & 0x7F) + 1, bool(depth & 0x80)
    return Codestream(syntax, bottom - top, right - left, samples, precision, signed, colour)
