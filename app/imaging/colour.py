"""Convert colour frames to RGB, from YBR or through a palette (PS3.3 C.7.6.3.1)."""

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.errors import Unconvertible
from app.imaging import luts
from app.imaging.frames import Array
from app.imaging.luts import Lut

_ZERO_CHROMA = 128
_DECODED_AS_RGB = ("RGB", "YBR_RCT", "YBR_ICT", "")


def _ybr_to_rgb_matrix(black: int, luma_scale: float, chroma_scale: float) -> tuple[float, ...]:
    """Return, for each of R, G and B, the weights of Y, Cb and Cr and an offset (ITU-R BT.601)."""
    full_range_weights = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])
    weights = full_range_weights * [luma_scale, chroma_scale, chroma_scale]
    offsets = -weights @ [black, _ZERO_CHROMA, _ZERO_CHROMA]
    return tuple(np.column_stack([weights, offsets]).ravel().tolist())


_YBR_TO_RGB = {
    "YBR_FULL": _ybr_to_rgb_matrix(black=0, luma_scale=1, chroma_scale=1),
    "YBR_PARTIAL": _ybr_to_rgb_matrix(black=16, luma_scale=255 / 219, chroma_scale=255 / 224),
}


def to_rgb(values: Array, photometric: str, bits: int = 8) -> Image.Image:
    """Convert stored values of `bits` bits to an 8-bit RGB image."""
    if values.dtype != np.uint8 or bits != 8:
        scale = np.float32(255 / (2**bits - 1))
        values = np.rint(values * scale).clip(0, 255).astype("u1")
    matrix = _YBR_TO_RGB.get(photometric.removesuffix("_422").removesuffix("_420"))
    is_known_space = matrix is not None or photometric in _DECODED_AS_RGB
    if values.ndim == 3 and (values.shape[2] != 3 or not is_known_space):
        raise Unconvertible(f"There is no way to show {values.shape[2]} samples of {photometric}")
    return Image.fromarray(values).convert("RGB", matrix)


def apply_palette(values: Array, header: Header, pixels: Pixels) -> Image.Image:
    """Convert the stored values of a PALETTE COLOR frame to an 8-bit RGB image."""
    tables = _read_palette(header, pixels)
    # The descriptor often names the wrong depth, so the depth is judged from the entries.
    shift = 8 if any(table.entries.max() > 255 for table in tables) else 0
    word_size = values.itemsize
    if word_size > 2:
        channels = [table.apply(values) >> shift for table in tables]
        return Image.fromarray(np.dstack(channels).astype("u1"))
    # Words this small have few possible values, so one table can hold the colour of each.
    possible_values = np.arange(256**word_size, dtype=f"u{word_size}").view(values.dtype)
    channels = [table.apply(possible_values) >> shift for table in tables]
    palette = np.column_stack(channels).astype("u1")
    return Image.fromarray(palette.take(values.view(f"u{word_size}"), axis=0))


def _read_palette(header: Header, pixels: Pixels) -> list[Lut]:
    """Return the red, green and blue tables."""
    tables = []
    for channel in ("Red", "Green", "Blue"):
        table = luts.read(header, pixels.signed, f"{channel}PaletteColorLookupTable")
        if table is not None:
            tables.append(table)
    if len(tables) < 3:
        raise Unconvertible("The image is PALETTE COLOR, but its palette is missing or malformed")
    return tables
