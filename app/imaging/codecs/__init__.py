"""One frame to and from each encapsulated syntax. Call `decode`, `check_encodable` and `encode`.

An adapter only calls its library. What all must agree on (sizes, signs, errors) is settled here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from app.dicom import codestream, tags, transfer_syntaxes
from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import Syntax
from app.errors import Unconvertible
from app.imaging import colour, frames
from app.imaging.codecs import jpeg, jpeg_2000, simple
from app.imaging.codecs.job import Job
from app.imaging.frames import Array, Frame

_GREY = ("MONOCHROME1", "MONOCHROME2")


@dataclass(frozen=True)
class Encoder:
    encode: Callable[[Job], bytes]
    word_sizes: tuple[int, ...] = (8, 16)
    colour: str = "RGB"
    """What RGB is called once it is encoded."""
    method: str = ""
    """For a lossy one, its Lossy Image Compression Method (0028,2114)."""


ENCODERS = {
    transfer_syntaxes.JPEG_LS: Encoder(jpeg.encode_ls),
    transfer_syntaxes.J2K_LOSSLESS: Encoder(jpeg_2000.encode, colour="YBR_RCT"),
    transfer_syntaxes.HTJ2K_LOSSLESS: Encoder(jpeg_2000.encode_ht, colour="YBR_RCT"),
    transfer_syntaxes.HTJ2K_RPCL: Encoder(jpeg_2000.encode_ht, colour="YBR_RCT"),
    transfer_syntaxes.JPEG_LOSSLESS_SV1: Encoder(jpeg.encode_lossless),
    transfer_syntaxes.JPEG_LOSSLESS: Encoder(jpeg.encode_lossless),
    transfer_syntaxes.RLE: Encoder(simple.encode_rle, (8, 16, 32)),
    transfer_syntaxes.JPEG_BASELINE: Encoder(
        jpeg.encode_lossy, (8,), "YBR_FULL_422", "ISO_10918_1"
    ),
    transfer_syntaxes.JPEG_EXTENDED: Encoder(
        jpeg.encode_lossy, (8, 16), "YBR_FULL_422", "ISO_10918_1"
    ),
    transfer_syntaxes.JPEG_LS_NEAR: Encoder(jpeg.encode_ls, method="ISO_14495_1"),
    transfer_syntaxes.J2K: Encoder(jpeg_2000.encode, colour="YBR_ICT", method="ISO_15444_1"),
    transfer_syntaxes.HTJ2K: Encoder(jpeg_2000.encode_ht, colour="YBR_ICT", method="ISO_15444_15"),
}

# These go by what the codestream says that it is, since files are sometimes mislabelled.
_BY_STREAM: dict[str, Callable[[bytes, Pixels, Codestream], Frame]] = {
    "image/jpeg": jpeg.decode,
    "image/jls": jpeg.decode_ls,
    "image/jp2": jpeg_2000.decode,
    "image/jpx": jpeg_2000.decode,
    "image/jphc": jpeg_2000.decode_ht,
}
_BY_SYNTAX: dict[Syntax, Callable[[bytes, Pixels], Frame]] = {
    transfer_syntaxes.RLE: simple.decode_rle,
    transfer_syntaxes.DEFLATED_FRAMES: simple.inflate,
    transfer_syntaxes.ENCAPSULATED_UNCOMPRESSED: simple.unwrap,
    **dict.fromkeys(transfer_syntaxes.by_media_type("image/jxl"), simple.decode_jpeg_xl),
}


def decodes(syntax: Syntax) -> bool:
    return syntax in _BY_SYNTAX or syntax.media_type in _BY_STREAM


def inspect(data: bytes, syntax: Syntax, pixels: Pixels) -> Codestream | None:
    """Refuse a frame that is plainly undecodable, at no cost in memory."""
    if syntax in _BY_SYNTAX:
        return None
    if not decodes(syntax):
        raise Unconvertible(f"There is no decoder for the transfer syntax {syntax.name}")
    stream = codestream.describe(data)
    if stream is None:
        raise Unconvertible(f"A frame is not a {syntax.name} codestream")
    found, due = ((each.rows, each.columns, each.samples) for each in (stream, pixels))
    if found != due or stream.precision > max(pixels.bits_allocated, 8):
        raise Unconvertible(
            f"A codestream has rows, columns and samples {found} of {stream.precision} bits, "
            f"where the header has {due} of {pixels.bits_allocated}"
        )
    # libjpeg makes up whatever is missing, without a word, and CharLS spins for seconds.
    is_jpeg = stream.syntax.media_type in ("image/jpeg", "image/jls")
    if is_jpeg and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):
        raise Unconvertible("A JPEG codestream is cut short")
    return stream


def decode(data: bytes, syntax: Syntax, pixels: Pixels) -> Frame:
    """The frame, in words of the size and the sign that the header gives."""
    stream = inspect(data, syntax, pixels)
    with _library_errors(f"A frame cannot be decoded as {syntax.name}"):
        if stream:
            frame = _BY_STREAM[stream.syntax.media_type](data, pixels, stream)
        else:
            frame = _BY_SYNTAX[syntax](data, pixels)
        words = frame.words.astype(frames.word_type(pixels), copy=False).reshape(
            frames.shape(pixels)
        )
    if stream and stream.signed != pixels.signed:
        words = frames.extended(words, stream.precision)
    return replace(frame, words=words, lossy=(stream.syntax if stream else syntax).lossy)


def check_encodable(pixels: Pixels, syntax: Syntax) -> None:
    """PS3.5 8.2."""
    encoder = ENCODERS.get(syntax)
    if encoder is None:
        raise Unconvertible(f"There is no encoder for the transfer syntax {syntax.name}")
    is_colour, is_lossy_jpeg = pixels.samples > 1, encoder.encode is jpeg.encode_lossy
    faults = {
        "floating-point pixels": pixels.tag != tags.PIXEL_DATA,
        f"{pixels.bits_allocated}-bit words": pixels.bits_allocated not in encoder.word_sizes,
        f"{pixels.samples} samples to a pixel": pixels.samples not in (1, 3),
        "signed pixels": pixels.signed and (is_colour or is_lossy_jpeg),
        f"{pixels.bits_stored}-bit pixels": is_lossy_jpeg
        and pixels.bits_stored > (8 if is_colour else 12),
        "colour in 16-bit words": is_lossy_jpeg and is_colour and pixels.bits_allocated > 8,
        "palette indices": syntax.lossy and not is_colour and pixels.photometric not in _GREY,
        "words that hold more than a pixel": syntax.lossy and pixels.shares_words,
    }
    if fault := next((what for what, applies in faults.items() if applies), None):
        raise Unconvertible(f"{syntax.name} cannot hold {fault}")


def encode(frame: Frame, pixels: Pixels, syntax: Syntax, quality: int) -> tuple[bytes, Pixels]:
    """A codestream of even length, and the header that describes it. `quality` is for loss."""
    encoder, photometric = ENCODERS[syntax], frame.photometric
    keeps_words = pixels.shares_words or syntax == transfer_syntaxes.RLE
    samples: Array = frame.words if keeps_words else frames.values(frame.words, pixels)
    if encoder.encode is jpeg.encode_lossy:
        depth = min(pixels.bits_allocated, 12)
        pixels = replace(pixels, bits_stored=depth, high_bit=depth - 1)
        if pixels.samples > 1:
            samples, photometric = np.asarray(colour.to_rgb(samples, photometric)), "RGB"
    job = Job(
        np.ascontiguousarray(samples),
        precision=pixels.bits_allocated if keeps_words else pixels.bits_stored,
        is_rgb=photometric == "RGB",
        quality=quality if syntax.lossy else None,
    )
    with _library_errors(f"A frame cannot be encoded as {syntax.name}"):
        data = encoder.encode(job)
    photometric = encoder.colour if job.is_rgb else photometric
    return data + b"\0" * (len(data) % 2), replace(pixels, photometric=photometric, planar=False)


@contextmanager
def _library_errors(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is not an Exception
        raise Unconvertible(f"{what}: {error}") from error
