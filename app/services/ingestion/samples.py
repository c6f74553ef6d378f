"""A few studies to try the archive with, from the files that ship inside pydicom."""

from pathlib import Path

import pydicom

_NAMES = (
    "CT_small.dcm",
    "MR_small.dcm",
    "JPEG2000.dcm",
    "examples_overlay.dcm",
    "examples_palette.dcm",
    "examples_ybr_color.dcm",
    "examples_jpeg2k.dcm",
    "test-SR.dcm",
    "waveform_ecg.dcm",
)


def paths() -> list[Path]:
    """Return the sample files that are installed.

    They are found by path, since pydicom's own look-up downloads the files that it lacks.
    """
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    return [folder / name for name in _NAMES if (folder / name).exists()]
