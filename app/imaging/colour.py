"""The colour pipeline: palettes, and YBR to RGB (PS3.3 C.7.6.3.1)."""

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.errors import Unconvertible
from app.imaging import luts
from app.imaging.frames import Array


def _matrix(black: int, luma: float, chroma: float) -> tuple[float, ...]:
    """For each of R, G and B: the weights of Y, Cb and Cr, and an offset (ITU-R BT.601)."""
    rows = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]]) * [
        luma,
        chroma,
        chroma,
    ]
    return tuple(np.column_stack([rows, -rows @ [black, 128, 128]]).ravel().tolist())


_MATRICES = {"YBR_FULL": _matrix(0, 1, 1), "YBR_PARTIAL": _matrix(16, 255 / 219, 255 / 224)}


def to_rgb(values: Array, photometric: str, bits: int = 8) -> Image.Image:
    if values.dtype != np.uint8 or bits != 8:
        values = np.rint(values * np.float32(255 / (2**bits - 1))).clip(0, 255).astype("u1")
    matrix = _MATRICES.get(photometric.removesuffix("_422").removesuffix("_420"))
    is_rgb = photometric in ("RGB", "YBR_RCT", "YBR_ICT", "")
    if values.ndim == 3 and (values.shape[2] != 3 or not (matrix or is_rgb)):
        raise Unconvertible(f"There is no way to show {values.shape[2]} samples of {photometric}")
    return Image.fromarray(values).convert("RGB", matrix)


def through_palette(values: Array, header: Header, pixels: Pixels) -> Image.Image:
    names = (f"{each}PaletteColorLookupTable" for each in ("Red", "Green", "Blue"))
    tables = [table for name in names if (table := luts.read(header, pixels.signed, name))]
    if len(tables) < 3:
        raise Unconvertible("The image is PALETTE COLOR, but its palette is missing or malformed")
    # The descriptor often names the wrong depth, and the entries do not lie.
    shift = 8 if any(table.entries.max() > 255 for table in tables) else 0
    if values.itemsize > 2:
        return Image.fromarray(np.dstack([t.apply(values) >> shift for t in tables]).astype("u1"))
    size = values.itemsize
    every = np.arange(256**size, dtype=f"u{size}").view(values.dtype)
    palette = np.column_stack([table.apply(every) >> shift for table in tables]).astype("u1")
    return Image.fromarray(palette.take(values.view(f"u{size}"), axis=0))
