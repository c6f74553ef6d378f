"""Tell whether an image has the pixels that its header describes, without reading any of them.

A file can be whole DICOM and still lack pixels, as when a device writes an image that it has only
half made. `find_fault` goes by the layout, which the catalog keeps, so it answers for a stored
instance as it does for one that arrives. Surplus bytes are no fault, as nothing is missing.
"""

from collections.abc import Callable
from functools import lru_cache

from app.dicom import sop_classes, transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.header import Header
from app.dicom.layout import Layout, Pixels
from app.dicom.transfer_syntaxes import TransferSyntax
from app.wording import counted

_RT_DOSE = "1.2.840.10008.5.1.4.1.1.481.2"
"""It has pixels only if it has a dose grid (PS3.3 A.18.3)."""

_IMAGES_BY_OTHER_NAMES = frozenset(
    {
        "1.2.840.10008.5.1.4.1.1.6.2",  # Enhanced US Volume
        "1.2.840.10008.5.1.4.1.1.30",  # Parametric Map
        "1.2.840.10008.5.1.4.1.1.66.4",  # Segmentation
        "1.2.840.10008.5.1.4.1.1.66.7",  # Label Map Segmentation
        "1.2.840.10008.5.1.4.1.1.66.8",  # Height Map Segmentation
        "1.2.840.10008.5.1.4.1.1.77.1.5.8",  # Ophthalmic OCT B-scan Volume Analysis
        "1.2.840.10008.5.1.4.1.1.81.1",  # Ophthalmic Thickness Map
        "1.2.840.10008.5.1.4.1.1.82.1",  # Corneal Topography Map
    }
)

_BEST_COMPRESSION_RATIOS = {
    transfer_syntaxes.ENCAPSULATED_UNCOMPRESSED: 1,
    transfer_syntaxes.RLE: 64,  # two bytes stand for at most 128 (PS3.5 G.3.1)
}


def find_fault(
    sop_class: str, syntax: TransferSyntax, layout: Layout, load_header: Callable[[], Header]
) -> str | None:
    """Say in a sentence how an instance's pixels fall short of its header, or return None.

    The header is loaded only for an image that has no pixel data.
    """
    if not transfer_syntaxes.is_known(syntax.uid) or "JPIP" in syntax.name:
        return None  # its pixels may be anywhere, and in any form
    must_be_described = _is_image(sop_class) or sop_class == _RT_DOSE
    pixels = layout.pixels
    pixel_data = layout.pixel_data
    if pixels is None or pixel_data is None:
        if must_be_described and _promises_pixels(sop_class, load_header()):
            return "The image has no pixel data"
        return None
    if missing := _missing_dimensions(pixels):
        return f"The image has no {' and no '.join(missing)}" if must_be_described else None
    if pixel_data.fragments is None:
        return _shortage_of_bytes(pixel_data.length, _uncompressed_size(pixels))
    return _shortage_of_fragments(layout, pixels, pixel_data, syntax)


@lru_cache(maxsize=1024)
def _is_image(sop_class: str) -> bool:
    """Tell whether every instance of a SOP class has pixels. That is unknown of a private one."""
    return "Image Storage" in sop_classes.name_of(sop_class) or sop_class in _IMAGES_BY_OTHER_NAMES


def _promises_pixels(sop_class: str, header: Header) -> bool:
    if header.text("PixelDataProviderURL"):
        return False
    return sop_class != _RT_DOSE or bool(header.number("Rows") and header.number("Columns"))


def _missing_dimensions(pixels: Pixels) -> list[str]:
    """Return the names of the attributes that size a frame, and are absent or zero."""
    dimensions = {
        "Rows": pixels.rows,
        "Columns": pixels.columns,
        "Bits Allocated": pixels.bits_allocated,
    }
    return [name for name, value in dimensions.items() if not value]


def _uncompressed_size(pixels: Pixels) -> int:
    return (pixels.frame_bits * pixels.frames + 7) // 8


def _shortage_of_bytes(length: int, needed: int) -> str | None:
    if length >= needed:
        return None
    return f"The pixel data has {counted(length, 'byte')}; its header needs {needed}"


def _shortage_of_fragments(
    layout: Layout, pixels: Pixels, pixel_data: Bulk, syntax: TransferSyntax
) -> str | None:
    """Find the fault of encapsulated pixel data (PS3.5 A.4), whose first item is no fragment."""
    lengths = [length for _, length in (pixel_data.fragments or ())[1:] if length]
    if not lengths:
        return "The image has no pixel data"
    if syntax.video:
        return None  # its frames cannot be counted without decoding it
    # A fragment has no more than one frame, even where the frames cannot be told apart.
    frame_count = min(len(lengths), layout.frame_count or len(lengths))
    if frame_count < pixels.frames:
        return f"The pixel data has {frame_count} of its {pixels.frames} frames"
    if ratio := _BEST_COMPRESSION_RATIOS.get(syntax):
        return _shortage_of_bytes(sum(lengths), _uncompressed_size(pixels) // ratio)
    return None
