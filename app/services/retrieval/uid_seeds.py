"""Give the texts from which the UIDs of extracted, resized and lossy copies are derived.

They must never change, or a peer that asks for the same copy again gets a second instance.
"""

from app.dicom.frame_extraction import FrameSelection
from app.dicom.resized_header import Size
from app.dicom.transfer_syntaxes import TransferSyntax


def of_extract(frames: FrameSelection) -> str:
    """Return what sets an instance of some frames apart from other such instances."""
    return (
        f"Extract(indices={frames.indices!r}, keyword={frames.keyword!r}, "
        f"asked={frames.asked!r}, times={frames.times!r})"
    )


def of_derived(
    syntax: TransferSyntax, quality: int, frames: FrameSelection | None, size: Size | None
) -> str:
    """Return all that sets a resized or lossy copy apart from other copies."""
    parts = []
    if syntax.lossy:
        parts += [syntax.uid, str(quality)]
    if syntax.video:
        parts.append("at true speed")  # release 1's video had other frames
    if frames:
        parts.append(of_extract(frames))
    if size:
        parts.append(f"{size.rows} by {size.columns}")
    return " ".join(parts)
