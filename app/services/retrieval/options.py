"""Say what a request wants done to its instances on the way out."""

from dataclasses import dataclass

from app.dicom.frame_extraction import FrameSelection
from app.dicom.resized_header import Size
from app.dicom.transfer_syntaxes import TransferSyntax
from app.imaging import transcode


@dataclass(frozen=True)
class RetrievalOptions:
    """What a request wants done to its instances on the way out."""

    anonymize: bool = False
    charset: str | None = None
    """The Specific Character Set in which to write the text."""
    quality: int = transcode.DEFAULT_QUALITY
    """The quality of a lossy compression."""
    frames: FrameSelection | None = None
    """The frames to make a new instance of."""
    without_bulk: bool = False
    """Leave out the bulk data."""
    as_received: bool = False
    """Leave out the study's corrections."""
    syntax: TransferSyntax | None = None
    """When sending, what to convert to if that can be done."""
    even_length: bool = False
    """Rewrite a data set of odd length, which DIMSE cannot carry."""
    size: Size | None = None
    """The size to scale the frames to, in a new instance."""
