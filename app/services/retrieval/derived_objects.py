"""Make an instance of one frame of a stored image, or of the image at another size."""

from dataclasses import dataclass, replace

from app.catalog.records import StoredInstance
from app.dicom import frame_extraction, transfer_syntaxes
from app.dicom.resized_header import Size
from app.dicom.transfer_syntaxes import TransferSyntax
from app.imaging import resizing
from app.imaging.decoding import FrameStack
from app.imaging.rendering import MAX_SIDE
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.outgoing import RetrievalOptions


@dataclass(frozen=True)
class Derivation:
    """The part and the size of an image that a caller asks for. None leaves that as it is."""

    frame_number: int | None = None
    max_rows: int | None = None
    max_columns: int | None = None


def options_for(
    archive: Archive, stored: StoredInstance, derivation: Derivation, options: RetrievalOptions
) -> RetrievalOptions:
    """Return the options with those added that derive an instance from the stored one.

    None is added where nothing would change, as for the first frame of an image that has only one.
    """
    if derivation == Derivation():
        return options
    stack = instance_files.frames_of(archive, stored)
    if stack is None:
        return options
    if derivation.frame_number:
        stack.require_frames([derivation.frame_number - 1])
    if derivation.frame_number and stack.pixels.frames > 1:
        header = instance_files.header_of(archive, stored)
        frames = frame_extraction.select_frame(header, derivation.frame_number, stack.pixels.frames)
        options = replace(options, frames=frames)
    return replace(options, size=_new_size(stack, derivation))


def _new_size(stack: FrameStack, derivation: Derivation) -> Size | None:
    if not derivation.max_rows and not derivation.max_columns:
        return None
    stack.check_decodable()
    size = resizing.size_of(stack.pixels)
    longest = max(MAX_SIDE, *size)
    fitted = resizing.fit(size, derivation.max_rows or longest, derivation.max_columns or longest)
    return None if fitted == size else fitted


def with_fallback(
    syntaxes: list[TransferSyntax], options: RetrievalOptions
) -> list[TransferSyntax]:
    """Return the syntaxes to try for a caller who has named none in particular.

    Scaled pixels and a video's frame cannot stay in a lossy syntax, and come uncompressed instead.
    """
    is_derived = options.frames or options.size
    return [*syntaxes, transfer_syntaxes.EXPLICIT] if is_derived else syntaxes
