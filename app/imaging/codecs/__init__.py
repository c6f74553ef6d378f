"""Decode and encode one frame in any encapsulated transfer syntax.

Call `decode`, `check_encodable` and `encode`. Each module of the package is an adapter that only
calls its library. What all adapters must agree on (sizes, signs, errors) is settled here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from app.dicom import codestream, tags, transfer_syntaxes
from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.imaging import colour, frames
from app.imaging.codecs import jpeg, jpeg_2000, jpeg_ls, jpeg_xl, native_fragments, rle
from app.imaging.codecs.encoding_job import EncodingJob
from app.imaging.frames import Array, Frame

_MONOCHROME = ("MONOCHROME1", "MONOCHROME2")


@dataclass(frozen=True)
class Encoder:
    """How frames are encoded in one transfer syntax."""

    encode: Callable[[EncodingJob], bytes]
    word_sizes: tuple[int, ...] = (8, 16)
    """The values of Bits Allocated that the syntax can hold."""
    colour: str = "RGB"
    """The Photometric Interpretation of an RGB frame once it is encoded."""
    method: str = ""
    """The Lossy Image Compression Method (0028,2114), if the syntax is lossy."""


class EncodedFrame(NamedTuple):
    data: bytes
    """The codestream, padded to even length."""
    pixels: Pixels
    """What the header has to say about the codestream."""


ENCODERS = {
    transfer_syntaxes.JPEG_LS: Encoder(jpeg_ls.encode),
    transfer_syntaxes.J2K_LOSSLESS: Encoder(jpeg_2000.encode, colour="YBR_RCT"),
    transfer_syntaxes.HTJ2K_LOSSLESS: Encoder(jpeg_2000.encode_ht, colour="YBR_RCT"),
    transfer_syntaxes.HTJ2K_RPCL: Encoder(jpeg_2000.encode_ht, colour="YBR_RCT"),
    transfer_syntaxes.JPEG_LOSSLESS_SV1: Encoder(jpeg.encode_lossless),
    transfer_syntaxes.JPEG_LOSSLESS: Encoder(jpeg.encode_lossless),
    transfer_syntaxes.RLE: Encoder(rle.encode, word_sizes=(8, 16, 32)),
    transfer_syntaxes.JPEG_BASELINE: Encoder(
        jpeg.encode_lossy, word_sizes=(8,), colour="YBR_FULL_422", method="ISO_10918_1"
    ),
    transfer_syntaxes.JPEG_EXTENDED: Encoder(
        jpeg.encode_lossy, word_sizes=(8, 16), colour="YBR_FULL_422", method="ISO_10918_1"
    ),
    transfer_syntaxes.JPEG_LS_NEAR: Encoder(jpeg_ls.encode, method="ISO_14495_1"),
    transfer_syntaxes.J2K: Encoder(jpeg_2000.encode, colour="YBR_ICT", method="ISO_15444_1"),
    transfer_syntaxes.HTJ2K: Encoder(jpeg_2000.encode_ht, colour="YBR_ICT", method="ISO_15444_15"),
}

# Files are sometimes mislabelled, so a codestream that says what it is gets decoded as that.
_DECODERS_BY_MEDIA_TYPE: dict[str, Callable[[bytes, Pixels, Codestream], Frame]] = {
    "image/jpeg": jpeg.decode,
    "image/jls": jpeg_ls.decode,
    "image/jp2": jpeg_2000.decode,
    "image/jpx": jpeg_2000.decode,
    "image/jphc": jpeg_2000.decode_ht,
}
_DECODERS_BY_SYNTAX: dict[TransferSyntax, Callable[[bytes, Pixels], Frame]] = {
    transfer_syntaxes.RLE: rle.decode,
    transfer_syntaxes.DEFLATED_FRAMES: native_fragments.decode_deflated,
    transfer_syntaxes.ENCAPSULATED_UNCOMPRESSED: native_fragments.decode_uncompressed,
    **dict.fromkeys(transfer_syntaxes.by_media_type("image/jxl"), jpeg_xl.decode),
}


def can_decode(syntax: TransferSyntax) -> bool:
    """Tell whether there is a decoder for the transfer syntax."""
    return syntax in _DECODERS_BY_SYNTAX or syntax.media_type in _DECODERS_BY_MEDIA_TYPE


def inspect(data: bytes, syntax: TransferSyntax, pixels: Pixels) -> Codestream | None:
    """Refuse a frame that is plainly undecodable, without spending memory on decoding it.

    Return what the codestream says of itself, or None if the syntax alone picks the decoder.
    """
    if syntax in _DECODERS_BY_SYNTAX:
        return None
    if not can_decode(syntax):
        raise Unconvertible(f"There is no decoder for the transfer syntax {syntax.name}")
    stream = codestream.describe(data)
    if stream is None:
        raise Unconvertible(f"A frame is not a {syntax.name} codestream")
    stream_shape = (stream.rows, stream.columns, stream.samples)
    header_shape = (pixels.rows, pixels.columns, pixels.samples)
    if stream_shape != header_shape or stream.precision > max(pixels.bits_allocated, 8):
        raise Unconvertible(
            f"A codestream has rows, columns and samples {stream_shape} "
            f"of {stream.precision} bits, "
            f"where the header has {header_shape} of {pixels.bits_allocated}"
        )
    # libjpeg silently makes up whatever is missing, and CharLS spins for seconds.
    if stream.syntax.media_type in ("image/jpeg", "image/jls") and jpeg.is_truncated(data):
        raise Unconvertible("A JPEG codestream is cut short")
    return stream


def decode(data: bytes, syntax: TransferSyntax, pixels: Pixels) -> Frame:
    """Decode a frame into words of the size and the sign that the header gives."""
    stream = inspect(data, syntax, pixels)
    with _translate_library_errors(f"A frame cannot be decoded as {syntax.name}"):
        if stream:
            frame = _DECODERS_BY_MEDIA_TYPE[stream.syntax.media_type](data, pixels, stream)
        else:
            frame = _DECODERS_BY_SYNTAX[syntax](data, pixels)
        words = frame.words.astype(frames.word_type(pixels), copy=False)
        words = words.reshape(frames.shape(pixels))
    if stream and stream.signed != pixels.signed:
        words = frames.extract_bits(words, stream.precision)
    actual_syntax = stream.syntax if stream else syntax
    return replace(frame, words=words, lossy=actual_syntax.lossy)


def check_encodable(pixels: Pixels, syntax: TransferSyntax) -> None:
    """Refuse pixels that the transfer syntax cannot hold (PS3.5 8.2)."""
    encoder = ENCODERS.get(syntax)
    if encoder is None:
        raise Unconvertible(f"There is no encoder for the transfer syntax {syntax.name}")
    if obstacle := _obstacle_to_encoding(pixels, syntax, encoder):
        raise Unconvertible(f"{syntax.name} cannot hold {obstacle}")


def _obstacle_to_encoding(pixels: Pixels, syntax: TransferSyntax, encoder: Encoder) -> str | None:
    """Name the first thing about the pixels that the syntax cannot hold, if there is any."""
    is_colour = pixels.samples > 1
    is_lossy_jpeg = encoder.encode is jpeg.encode_lossy
    if pixels.tag != tags.PIXEL_DATA:
        return "floating-point pixels"
    if pixels.bits_allocated not in encoder.word_sizes:
        return f"{pixels.bits_allocated}-bit words"
    if pixels.samples not in (1, 3):
        return f"{pixels.samples} samples to a pixel"
    if pixels.signed and (is_colour or is_lossy_jpeg):
        return "signed pixels"
    if is_lossy_jpeg and pixels.bits_stored > (8 if is_colour else 12):
        return f"{pixels.bits_stored}-bit pixels"
    if is_lossy_jpeg and is_colour and pixels.bits_allocated > 8:
        return "colour in 16-bit words"
    if syntax.lossy and not is_colour and pixels.photometric not in _MONOCHROME:
        return "palette indices"
    if syntax.lossy and pixels.shares_words:
        return "words that hold more than a pixel"
    return None


def encode(frame: Frame, pixels: Pixels, syntax: TransferSyntax, quality: int) -> EncodedFrame:
    """Encode a frame. Only a lossy syntax heeds `quality`."""
    encoder = ENCODERS[syntax]
    photometric = frame.photometric
    keeps_whole_words = pixels.shares_words or syntax == transfer_syntaxes.RLE
    samples: Array = frame.words if keeps_whole_words else frames.stored_values(frame.words, pixels)
    if encoder.encode is jpeg.encode_lossy:  # which has 8 or 12 bits, and nothing between
        bits_stored = min(pixels.bits_allocated, 12)
        pixels = replace(pixels, bits_stored=bits_stored, high_bit=bits_stored - 1)
        if pixels.samples > 1:
            samples = np.asarray(colour.to_rgb(samples, photometric))
            photometric = "RGB"
    job = EncodingJob(
        np.ascontiguousarray(samples),
        precision=pixels.bits_allocated if keeps_whole_words else pixels.bits_stored,
        is_rgb=photometric == "RGB",
        quality=quality if syntax.lossy else None,
    )
    with _translate_library_errors(f"A frame cannot be encoded as {syntax.name}"):
        data = encoder.encode(job)
    if len(data) % 2:
        data += b"\0"
    if job.is_rgb:
        photometric = encoder.colour
    return EncodedFrame(data, replace(pixels, photometric=photometric, planar=False))


@contextmanager
def _translate_library_errors(message: str) -> Iterator[None]:
    """Turn whatever a codec's library raises into `Unconvertible`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is not an Exception
        raise Unconvertible(f"{message}: {error}") from error
