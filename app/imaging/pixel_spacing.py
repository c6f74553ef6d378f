"""Read how large a frame's pixels really are (PS3.3 10.7)."""

from typing import NamedTuple

from app.dicom.header import Header

_MIN_SPACING_MM = 0.01
_MAX_SIDE_MM = 2500
_MAX_ASPECT_RATIO = 16


class Spacing(NamedTuple):
    """The size of a pixel in mm."""

    height: float
    width: float
    plane: str
    """Where that holds, such as "at the detector". It is empty for the size in the patient."""


def read_spacing(header: Header, index: int, rows: int, columns: int) -> Spacing | None:
    """Return a frame's spacing, or None if it has none that could be printed.

    Pixel Spacing comes first. Where it only repeats the detector's or the scanner's, and names no
    calibration, the image has not been corrected for magnification (PS3.3 10.7.1.1).
    """
    in_patient = header.for_frame(index, "PixelMeasuresSequence").numbers("PixelSpacing")
    detector = header.for_frame(index, "FramePixelDataPropertiesSequence")
    uncorrected = [
        (detector.numbers("ImagerPixelSpacing"), "at the detector"),
        (header.numbers("ImagePlanePixelSpacing"), "in the image plane"),
        (header.numbers("NominalScannedPixelSpacing"), "of the scanned original"),
    ]
    is_calibrated = bool(header.text("PixelSpacingCalibrationType"))
    is_repeated = any(sizes == in_patient for sizes, _ in uncorrected)
    candidates = uncorrected
    if is_calibrated or not is_repeated:
        candidates = [(in_patient, ""), *uncorrected]
    for sizes, plane in candidates:
        if len(sizes) == 2 and min(sizes) > 0:
            spacing = Spacing(sizes[0], sizes[1], plane)
            return spacing if _is_printable(spacing, rows, columns) else None
    return None


def _is_printable(spacing: Spacing, rows: int, columns: int) -> bool:
    finer, coarser = sorted((spacing.height, spacing.width))
    longer_side = max(rows * spacing.height, columns * spacing.width)
    return (
        finer >= _MIN_SPACING_MM
        and coarser / finer <= _MAX_ASPECT_RATIO
        and longer_side <= _MAX_SIDE_MM
    )
