"""The table of transfer syntaxes (PS3.5 10, PS3.18 8.7.3.3). Look one up with `by_uid`."""

from dataclasses import dataclass

OCTET_STREAM = "application/octet-stream"


@dataclass(frozen=True)
class TransferSyntax:
    """A transfer syntax: how a data set and its pixel data are encoded."""

    uid: str
    name: str
    media_type: str = OCTET_STREAM
    """The media type of one frame, or of a video's whole stream."""
    native: bool = False
    """Pixel data is plain samples, not fragments."""
    lossy: bool = False
    """Encoding in this syntax may have lost information."""
    implicit: bool = False
    big_endian: bool = False
    deflated: bool = False

    @property
    def video(self) -> bool:
        return self.media_type.startswith("video/")


def _uid(suffix: str) -> str:
    return f"1.2.840.10008.1.2{suffix}"


def _video(number: int, name: str, media_type: str) -> tuple[TransferSyntax, TransferSyntax]:
    """Return a video syntax and its fragmentable variant."""
    return (
        TransferSyntax(_uid(f".4.{number}"), name, media_type, lossy=True),
        TransferSyntax(_uid(f".4.{number}.1"), f"Fragmentable {name}", media_type, lossy=True),
    )


def _retired_jpeg(number: int) -> TransferSyntax:
    is_lossless = number in (58, 65, 66)
    name = f"JPEG (retired, .{number})"
    return TransferSyntax(_uid(f".4.{number}"), name, "image/jpeg", lossy=not is_lossless)


IMPLICIT = TransferSyntax(_uid(""), "Implicit VR Little Endian", native=True, implicit=True)
EXPLICIT = TransferSyntax(_uid(".1"), "Explicit VR Little Endian", native=True)
DEFLATED = TransferSyntax(
    _uid(".1.99"), "Deflated Explicit VR Little Endian", native=True, deflated=True
)
BIG_ENDIAN = TransferSyntax(_uid(".2"), "Explicit VR Big Endian", native=True, big_endian=True)
JPEG_BASELINE = TransferSyntax(_uid(".4.50"), "JPEG Baseline", "image/jpeg", lossy=True)
JPEG_EXTENDED = TransferSyntax(_uid(".4.51"), "JPEG Extended", "image/jpeg", lossy=True)
JPEG_LOSSLESS = TransferSyntax(_uid(".4.57"), "JPEG Lossless", "image/jpeg")
JPEG_LOSSLESS_SV1 = TransferSyntax(
    _uid(".4.70"), "JPEG Lossless, First-Order Prediction", "image/jpeg"
)
JPEG_LS = TransferSyntax(_uid(".4.80"), "JPEG-LS Lossless", "image/jls")
JPEG_LS_NEAR = TransferSyntax(_uid(".4.81"), "JPEG-LS Near-Lossless", "image/jls", lossy=True)
J2K_LOSSLESS = TransferSyntax(_uid(".4.90"), "JPEG 2000 Lossless", "image/jp2")
J2K = TransferSyntax(_uid(".4.91"), "JPEG 2000", "image/jp2", lossy=True)
HTJ2K_LOSSLESS = TransferSyntax(_uid(".4.201"), "HTJ2K Lossless", "image/jphc")
HTJ2K_RPCL = TransferSyntax(_uid(".4.202"), "HTJ2K Lossless RPCL", "image/jphc")
HTJ2K = TransferSyntax(_uid(".4.203"), "HTJ2K", "image/jphc", lossy=True)
RLE = TransferSyntax(_uid(".5"), "RLE Lossless", "image/dicom-rle")
ENCAPSULATED_UNCOMPRESSED = TransferSyntax(_uid(".1.98"), "Encapsulated Uncompressed")
DEFLATED_FRAMES = TransferSyntax(_uid(".8.1"), "Deflated Image Frames", "application/x-deflate")

NATIVE = (EXPLICIT, IMPLICIT, DEFLATED, BIG_ENDIAN)

# The first row with a media type is that type's default syntax.
SYNTAXES = (
    *NATIVE,
    TransferSyntax("1.2.840.10008.1.20", "Papyrus 3 Implicit VR", native=True, implicit=True),
    ENCAPSULATED_UNCOMPRESSED,
    DEFLATED_FRAMES,
    RLE,
    JPEG_LOSSLESS_SV1,
    JPEG_LOSSLESS,
    JPEG_BASELINE,
    JPEG_EXTENDED,
    *map(_retired_jpeg, range(52, 57)),
    *map(_retired_jpeg, range(58, 67)),
    JPEG_LS,
    JPEG_LS_NEAR,
    J2K_LOSSLESS,
    J2K,
    TransferSyntax(_uid(".4.92"), "JPEG 2000 Multi-component Lossless", "image/jpx"),
    TransferSyntax(_uid(".4.93"), "JPEG 2000 Multi-component", "image/jpx", lossy=True),
    HTJ2K_LOSSLESS,
    HTJ2K_RPCL,
    HTJ2K,
    TransferSyntax(_uid(".4.110"), "JPEG XL Lossless", "image/jxl"),
    TransferSyntax(_uid(".4.111"), "JPEG XL JPEG Recompression", "image/jxl", lossy=True),
    TransferSyntax(_uid(".4.112"), "JPEG XL", "image/jxl", lossy=True),
    TransferSyntax(_uid(".4.94"), "JPIP Referenced"),
    TransferSyntax(_uid(".4.95"), "JPIP Referenced Deflate", deflated=True),
    TransferSyntax(_uid(".4.204"), "JPIP HTJ2K Referenced"),
    TransferSyntax(_uid(".4.205"), "JPIP HTJ2K Referenced Deflate", deflated=True),
    *_video(100, "MPEG-2 Main Level", "video/mpeg"),
    *_video(101, "MPEG-2 High Level", "video/mpeg"),
    *_video(102, "H.264 Level 4.1", "video/mp4"),
    *_video(103, "H.264 Level 4.1 for Blu-ray", "video/mp4"),
    *_video(104, "H.264 Level 4.2 for 2D", "video/mp4"),
    *_video(105, "H.264 Level 4.2 for 3D", "video/mp4"),
    *_video(106, "H.264 Level 4.2 Stereo", "video/mp4"),
    TransferSyntax(_uid(".4.107"), "H.265 Main", "video/mp4", lossy=True),
    TransferSyntax(_uid(".4.108"), "H.265 Main 10", "video/mp4", lossy=True),
)
_BY_UID = {syntax.uid: syntax for syntax in SYNTAXES}

# Names from earlier editions of the standard, which clients still send.
OLDER_MEDIA_TYPES = {
    "image/dicom+jpeg": "image/jpeg",
    "image/dicom+jp2": "image/jp2",
    "image/dicom+jpx": "image/jpx",
    "image/dicom+jpeg-ls": "image/jls",
    "image/x-jls": "image/jls",
    "image/dicom+rle": "image/dicom-rle",
    "image/x-dicom-rle": "image/dicom-rle",
    "image/mpeg": "video/mpeg",
    "video/mpeg2": "video/mpeg",
}


def by_uid(uid: str) -> TransferSyntax:
    """Return the transfer syntax with this UID. An unknown UID gives one with opaque pixels."""
    return _BY_UID.get(uid) or TransferSyntax(uid, uid)


def is_known(uid: str) -> bool:
    return uid in _BY_UID


def by_media_type(media_type: str) -> list[TransferSyntax]:
    """Return the syntaxes that a media type can carry, its default first."""
    media_type = OLDER_MEDIA_TYPES.get(media_type, media_type)
    return [syntax for syntax in SYNTAXES if syntax.media_type == media_type]
