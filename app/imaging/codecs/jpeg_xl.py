"""Decode JPEG XL with libjxl."""

import imagecodecs
import numpy as np

from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.frames import Frame


def decode(data: bytes, pixels: Pixels) -> Frame:
    # Given the array, the library refuses a stream of another size before it decodes.
    words = np.empty(frames.shape(pixels), "u1" if pixels.bits_stored <= 8 else "u2")
    imagecodecs.jpegxl_decode(data, 0, keeporientation=True, out=words)
    return Frame(words, "RGB" if pixels.samples == 3 else pixels.photometric)
