"""Convert pixel data between transfer syntaxes, a frame at a time (PS3.5 8.2)."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import BinaryIO, NamedTuple

from app.dicom import derived_images, layout, tags, transfer_syntaxes
from app.dicom.dataset import Bulk, DataSet, Element, Stream, text_element
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.imaging import codecs, frames, lossy_history, mpeg_2
from app.imaging.decoding import FrameStack
from app.imaging.encapsulation import encapsulate, stream_from_scratch, without_fragment_index
from app.imaging.frames import Frame
from app.imaging.frames import native_size as native_size

DEFAULT_QUALITY = 90
MAX_VALUE_LENGTH = tags.UNDEFINED_LENGTH - 1
"""The most bytes that an element with a defined length can hold."""

MPEG_2 = mpeg_2.MAIN_LEVEL
MPEG_2_HIGH = mpeg_2.HIGH_LEVEL
TARGET_SYNTAXES = (*transfer_syntaxes.NATIVE, *codecs.ENCODERS, MPEG_2, MPEG_2_HIGH)
"""The transfer syntaxes to which pixel data can be converted."""

as_derived = derived_images.as_derived  # release 1 offered it here

_ICON_IMAGE_SEQUENCE = tags.tag("IconImageSequence")


class _PixelData(NamedTuple):
    """A converted value of Pixel Data, and what the header has to say about it."""

    value: Stream
    pixels: Pixels


def is_needed(stack: FrameStack, target: TransferSyntax) -> bool:
    """Tell whether the pixels have to be decoded to reach the target syntax."""
    return target != stack.syntax and not (stack.is_native and target.native)


def check_convertible(stack: FrameStack, target: TransferSyntax, as_one_value: bool) -> None:
    """Refuse a conversion that is not allowed, or that the header rules out.

    `as_one_value` says that all frames go into one Pixel Data element, and are not sent singly.
    Loss is repeated only for video, which is for viewing, and is most often made of JPEG cines.
    """
    pixels = stack.pixels
    if target.lossy and not target.video and (pixels.lossy or stack.syntax.lossy):
        raise Unconvertible(
            "The pixels have been through lossy compression, which is never repeated"
        )
    if as_one_value:
        stack.require_frames([pixels.frames - 1])
        if stack.count > pixels.frames:
            raise Unconvertible(
                f"The pixel data has {stack.count} frames, and the header {pixels.frames}"
            )
    if target in (MPEG_2, MPEG_2_HIGH):
        mpeg_2.check_encodable(pixels, target, as_one_value)
    elif target not in transfer_syntaxes.NATIVE:
        codecs.check_encodable(pixels, target)
    elif as_one_value and native_size(pixels, pixels.frames) > MAX_VALUE_LENGTH:
        raise Unconvertible(
            "Uncompressed, the pixels would pass the 4 GiB that an element can hold"
        )


def refuse_repeated_loss(decoded: Frame | None, target: TransferSyntax) -> None:
    """Refuse lossy compression of a frame that was decoded from a lossy codestream."""
    if decoded and decoded.lossy and target.lossy and not target.video:
        raise Unconvertible("The codestream is lossy, whatever its label; loss is never repeated")


def convert_frame(
    stack: FrameStack, target: TransferSyntax, quality: int, index: int
) -> Iterator[bytes]:
    """Yield one frame in the target syntax."""
    yield encode_frame(stack.frame(index), stack.pixels, target, quality).data


def encode_frame(
    decoded: Frame, pixels: Pixels, target: TransferSyntax, quality: int
) -> codecs.EncodedFrame:
    """Return a decoded frame in the target syntax, with what a header has to say about it."""
    if not target.native:
        return _encode(decoded, pixels, target, quality)
    data = b"".join(frames.to_native([decoded], pixels))
    return codecs.EncodedFrame(data, replace(pixels, photometric=decoded.photometric))


def convert(
    data_set: DataSet, stack: FrameStack, target: TransferSyntax, quality: int, scratch: BinaryIO
) -> DataSet:
    """Return the data set with its pixels in the target syntax, and a header that describes them.

    Lossless frames are converted as the result is written. Lossy ones go to `scratch` first, since
    the header has to give their compression ratio.
    """
    if target.video:
        return _to_mpeg(without_fragment_index(data_set), stack, target, quality, scratch)
    pixels = stack.pixels
    remaining = stack.frames()
    first = next(remaining)
    if target.native:
        pixel_data = _to_native(first, remaining, pixels)
    else:
        pixel_data = _to_fragments(first, remaining, pixels, target, quality, scratch)
    return _with_pixel_data(data_set, stack, pixel_data, target, scratch, first.lossy)


def with_ready_frames(
    data_set: DataSet,
    stack: FrameStack,
    ready: Iterator[codecs.EncodedFrame],
    target: TransferSyntax,
    scratch: BinaryIO,
) -> DataSet:
    """Return what `convert` does, given the frames that `encode_frame` has made of sound pixels."""
    first = next(ready)
    frame_data = (frame.data for frame in chain([first], ready))
    if target.native:
        value = Stream(native_size(stack.pixels, stack.pixels.frames), lambda: frame_data)
    else:
        value = _as_fragments(frame_data, target, scratch)
    return _with_pixel_data(data_set, stack, _PixelData(value, first.pixels), target, scratch)


def _with_pixel_data(
    data_set: DataSet,
    stack: FrameStack,
    pixel_data: _PixelData,
    target: TransferSyntax,
    scratch: BinaryIO,
    was_lossy: bool = False,
) -> DataSet:
    """Return the data set with converted pixel data, which is in `scratch` if it is lossy."""
    converted = without_fragment_index(data_set)
    pixels = stack.pixels
    vr = "OW" if target.native and pixels.bits_allocated > 8 else "OB"
    if pixels.tag != tags.PIXEL_DATA:
        vr = tags.dictionary_vr(pixels.tag)
    converted[pixels.tag] = Element(vr, pixel_data.value)
    converted.update(_image_pixel_changes(stack.layout.pixels or pixels, pixel_data.pixels))
    if target.lossy:
        step = lossy_history.new_step(pixels, target, scratch.tell())
        converted.update(lossy_history.describe([step]))
    elif was_lossy:
        converted.update(lossy_history.describe())
    return converted


def _to_native(first: Frame, remaining: Iterator[Frame], pixels: Pixels) -> _PixelData:
    decoded = chain([first], remaining)
    value = Stream(native_size(pixels, pixels.frames), lambda: frames.to_native(decoded, pixels))
    return _PixelData(value, replace(pixels, photometric=first.photometric))


def _to_fragments(
    first: Frame,
    remaining: Iterator[Frame],
    pixels: Pixels,
    target: TransferSyntax,
    quality: int,
    scratch: BinaryIO,
) -> _PixelData:
    """Encode each frame as one fragment."""
    first_encoded = _encode(first, pixels, target, quality)
    later_fragments = (_encode(decoded, pixels, target, quality).data for decoded in remaining)
    fragments = chain([first_encoded.data], later_fragments)
    return _PixelData(_as_fragments(fragments, target, scratch), first_encoded.pixels)


def _as_fragments(fragments: Iterable[bytes], target: TransferSyntax, scratch: BinaryIO) -> Stream:
    value = Stream(None, lambda: encapsulate(fragments))
    if target.lossy:
        scratch.writelines(value.chunks())
        return stream_from_scratch(scratch)
    return value


def _to_mpeg(
    data_set: DataSet, stack: FrameStack, target: TransferSyntax, quality: int, scratch: BinaryIO
) -> DataSet:
    """Return the data set with all frames as one MPEG-2 stream, in a single fragment."""
    converted = mpeg_2.convert(data_set, stack, target, quality, scratch)
    video_pixels = layout.describe_pixels(converted)
    assert video_pixels
    converted[tags.PIXEL_DATA] = Element("OB", stream_from_scratch(scratch, as_fragment=True))
    step = lossy_history.new_step(video_pixels, target, scratch.tell())
    return converted | lossy_history.describe([*lossy_history.earlier_steps(data_set, stack), step])


def repack(data_set: DataSet, stack: FrameStack) -> DataSet:
    """Return the data set with just the stack's frames, in the syntax in which they are stored."""
    pixels = stack.pixels
    size = (pixels.frame_bits * pixels.frames + 7) // 8
    if not stack.is_native:
        value = Stream(None, lambda: encapsulate(stack.stored_frames()))
    elif pixels.frame_bits % 8:  # one-bit frames that do not end with a byte
        value = Stream(size, lambda: frames.to_native(stack.frames(), pixels))
    else:
        value = Stream(size, stack.stored_frames)
    repacked = without_fragment_index(data_set)
    repacked[pixels.tag] = Element(data_set[pixels.tag].vr, value)
    return repacked


def decompress_icons(data_set: DataSet, instance_stack: FrameStack, file: BinaryIO) -> DataSet:
    """Return the data set with all pixel data in its sequences decompressed.

    An icon may be compressed in its instance's syntax, and would mean nothing in another. An icon
    that cannot be decoded is dropped. `instance_stack` is the stack of the instance itself.
    """
    converted = {}
    for tag, (vr, value) in data_set.items():
        if isinstance(value, list):
            try:
                value = [_decompress_item(item, instance_stack, file) for item in value]
            except Unconvertible:
                if tag == _ICON_IMAGE_SEQUENCE:
                    continue
                raise
        converted[tag] = Element(vr, value)
    return converted


def _decompress_item(item: DataSet, parent: FrameStack, file: BinaryIO) -> DataSet:
    value = item[tags.PIXEL_DATA].value if tags.PIXEL_DATA in item else None
    if isinstance(value, Bulk) and value.fragments is not None:
        icon_layout = layout.build_layout(item, parent.syntax, file)
        pixels = icon_layout.pixels
        assert pixels
        icon = FrameStack(
            icon_layout, pixels, parent.syntax, parent.open, parent.limits, parent.scratch
        )
        decoded = icon.frame(0)
        native = Element("OW", b"".join(frames.to_native([decoded], pixels)))
        changes = _image_pixel_changes(pixels, replace(pixels, photometric=decoded.photometric))
        item = item | changes | {tags.PIXEL_DATA: native}
    return decompress_icons(item, parent, file)


def _encode(
    decoded: Frame, pixels: Pixels, target: TransferSyntax, quality: int
) -> codecs.EncodedFrame:
    refuse_repeated_loss(decoded, target)
    return codecs.encode(decoded, pixels, target, quality)


def _image_pixel_changes(before: Pixels, after: Pixels) -> DataSet:
    """Return the attributes of the Image Pixel module that have to be set after a conversion."""
    changes = {}
    if after.bits_stored != before.bits_stored:
        changes[tags.tag("BitsStored")] = _us_element(after.bits_stored)
    if after.high_bit != before.high_bit:
        changes[tags.tag("HighBit")] = _us_element(after.high_bit)
    if after.samples > 1:
        changes[tags.tag("PlanarConfiguration")] = _us_element(int(after.planar))
    changes[tags.tag("PhotometricInterpretation")] = text_element("CS", after.photometric)
    return changes


def _us_element(value: int) -> Element:
    return Element("US", struct.pack("<H", value))
