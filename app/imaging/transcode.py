"""Convert pixel data between transfer syntaxes, a frame at a time (PS3.5 8.2)."""

import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import BinaryIO, NamedTuple

from PIL import Image

from app.dicom import dataset, layout, part10, tags, transfer_syntaxes, writer
from app.dicom.dataset import Bulk, DataSet, Element, Stream, text_element
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.imaging import codecs, colour, frames, video
from app.imaging.decoding import FrameStack
from app.imaging.frames import Frame

DEFAULT_QUALITY = 90
MAX_VALUE_LENGTH = tags.UNDEFINED_LENGTH - 1
"""The most bytes that an element with a defined length can hold."""

MPEG_2 = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.100")
MPEG_2_HIGH = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.101")
TARGET_SYNTAXES = (*transfer_syntaxes.NATIVE, *codecs.ENCODERS, MPEG_2, MPEG_2_HIGH)
"""The transfer syntaxes to which pixel data can be converted."""

_FRAGMENT_INDEX_TAGS = (
    0x7FE00001,  # Extended Offset Table
    0x7FE00002,  # Extended Offset Table Lengths
    0x7FE00003,  # Encapsulated Pixel Data Value Total Length
)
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
    """
    pixels = stack.pixels
    if target.lossy and (pixels.lossy or stack.syntax.lossy):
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
        _check_mpeg(pixels, target, as_one_value)
    elif target not in transfer_syntaxes.NATIVE:
        codecs.check_encodable(pixels, target)
    elif as_one_value and native_size(pixels, pixels.frames) > MAX_VALUE_LENGTH:
        raise Unconvertible(
            "Uncompressed, the pixels would pass the 4 GiB that an element can hold"
        )


def refuse_repeated_loss(decoded: Frame | None, target: TransferSyntax) -> None:
    """Refuse lossy compression of a frame that was decoded from a lossy codestream."""
    if decoded and decoded.lossy and target.lossy:
        raise Unconvertible("The codestream is lossy, whatever its label; loss is never repeated")


def native_size(pixels: Pixels, count: int) -> int:
    """Return how many bytes `count` frames take uncompressed."""
    frame_bits = pixels.rows * pixels.columns * pixels.samples * pixels.bits_allocated
    return (frame_bits * count + 7) // 8


def convert_frame(
    stack: FrameStack, target: TransferSyntax, quality: int, index: int
) -> Iterator[bytes]:
    """Yield one frame in the target syntax."""
    decoded = stack.frame(index)
    if target.native:
        yield from frames.to_native([decoded], stack.pixels)
    else:
        yield _encode(decoded, stack.pixels, target, quality).data


def convert(
    data_set: DataSet, stack: FrameStack, target: TransferSyntax, quality: int, scratch: BinaryIO
) -> DataSet:
    """Return the data set with its pixels in the target syntax, and a header that describes them.

    Lossless frames are converted as the result is written. Lossy ones go to `scratch` first, since
    the header has to give their compression ratio.
    """
    converted = _without_fragment_index(data_set)
    pixels = stack.pixels
    remaining = stack.frames()
    first = next(remaining)
    if target.native:
        pixel_data = _to_native(first, remaining, pixels)
    elif target.video:
        pixel_data = _to_mpeg(chain([first], remaining), pixels, quality, scratch)
    else:
        pixel_data = _to_fragments(first, remaining, pixels, target, quality, scratch)
    vr = "OW" if target.native and pixels.bits_allocated > 8 else "OB"
    converted[tags.PIXEL_DATA] = Element(vr, pixel_data.value)
    converted.update(_image_pixel_changes(pixels, pixel_data.pixels))
    if first.lossy or target.lossy:
        converted[tags.tag("LossyImageCompression")] = text_element("CS", "01")
    if target.lossy:
        ratio = native_size(pixels, pixels.frames) / scratch.tell()
        method = "ISO_13818_2" if target.video else codecs.ENCODERS[target].method
        converted[tags.tag("LossyImageCompressionRatio")] = text_element("DS", f"{ratio:.3f}")
        converted[tags.tag("LossyImageCompressionMethod")] = text_element("CS", method)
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
    value = Stream(None, lambda: _encapsulate(fragments))
    if target.lossy:
        scratch.writelines(value.chunks())
        value = _stream_from_scratch(scratch)
    return _PixelData(value, first_encoded.pixels)


def _to_mpeg(
    decoded: Iterable[Frame], pixels: Pixels, quality: int, scratch: BinaryIO
) -> _PixelData:
    """Encode all frames as one MPEG-2 stream, in a single fragment."""

    def to_image(decoded_frame: Frame) -> Image.Image:
        values = frames.stored_values(decoded_frame.words, pixels)
        return colour.to_rgb(values, decoded_frame.photometric)

    video.encode(map(to_image, decoded), video.MPEG, video.MPEG_RATE, quality, scratch)
    photometric = "YBR_PARTIAL_420" if pixels.samples == 3 else pixels.photometric
    encoded = replace(pixels, photometric=photometric, planar=False, bits_stored=8, high_bit=7)
    return _PixelData(_stream_from_scratch(scratch, as_fragment=True), encoded)


def repack(data_set: DataSet, stack: FrameStack) -> DataSet:
    """Return the data set with just the stack's frames, in the syntax in which they are stored."""
    pixels = stack.pixels
    size = (pixels.frame_bits * pixels.frames + 7) // 8
    if not stack.is_native:
        value = Stream(None, lambda: _encapsulate(stack.stored_frames()))
    elif pixels.frame_bits % 8:  # one-bit frames that do not end with a byte
        value = Stream(size, lambda: frames.to_native(stack.frames(), pixels))
    else:
        value = Stream(size, stack.stored_frames)
    repacked = _without_fragment_index(data_set)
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


def as_derived(data_set: DataSet, uid: str) -> DataSet:
    """Return the data set as a DERIVED image, with a new UID and a reference to its source.

    A lossy copy is another instance, and so never replaces its source (PS3.3 C.7.6.1.1.5).
    """
    reference = {
        tags.tag("ReferencedSOPClassUID"): data_set[tags.SOP_CLASS],
        tags.tag("ReferencedSOPInstanceUID"): data_set[tags.SOP_INSTANCE],
    }
    sources_tag = tags.tag("SourceImageSequence")
    derived = data_set | {
        tags.SOP_INSTANCE: text_element("UI", uid),
        sources_tag: Element("SQ", [*dataset.get_items(data_set, sources_tag), reference]),
    }
    image_type_tag = tags.tag("ImageType")
    if image_type := dataset.get_text(data_set, image_type_tag):
        later_values = image_type.split("\\")[1:]
        derived[image_type_tag] = text_element("CS", "\\".join(["DERIVED", *later_values]))
    return derived


def _encode(
    decoded: Frame, pixels: Pixels, target: TransferSyntax, quality: int
) -> codecs.EncodedFrame:
    refuse_repeated_loss(decoded, target)
    return codecs.encode(decoded, pixels, target, quality)


def _without_fragment_index(data_set: DataSet) -> DataSet:
    """Copy the data set without the attributes that describe the stored fragments."""
    return {tag: element for tag, element in data_set.items() if tag not in _FRAGMENT_INDEX_TAGS}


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


def _encapsulate(fragments: Iterable[bytes]) -> Iterator[bytes]:
    """Yield an empty Basic Offset Table, and then each fragment as an item of even length."""
    yield writer.item_header(0)
    for fragment in fragments:
        padding = b"\0" if len(fragment) % 2 else b""
        yield writer.item_header(len(fragment) + len(padding))
        yield fragment + padding


def _stream_from_scratch(scratch: BinaryIO, as_fragment: bool = False) -> Stream:
    """Return the scratch file, padded to even length, as a value of Pixel Data.

    With `as_fragment` the file holds one bare fragment. Otherwise it is encapsulated already.
    """
    if scratch.seek(0, io.SEEK_END) % 2:
        scratch.write(b"\0")
    size = scratch.tell()
    item_headers = [writer.item_header(0), writer.item_header(size)] if as_fragment else []
    return Stream(None, lambda: chain(item_headers, part10.read_bulk(scratch, Bulk(0, size))))


def _check_mpeg(pixels: Pixels, target: TransferSyntax, as_one_value: bool) -> None:
    """Refuse frames that MPEG-2 cannot hold (PS3.5 8.2.5 and 8.2.6)."""
    video.require_library()
    if target == MPEG_2:
        fits = pixels.columns <= 720 and pixels.rows <= 576
    else:
        fits = (pixels.columns, pixels.rows) in ((1280, 720), (1920, 1080))
    if not fits:
        raise Unconvertible(
            f"{target.name} cannot hold frames of {pixels.columns} by {pixels.rows}"
        )
    is_whole_cine = as_one_value and pixels.frames >= 2
    is_unsigned_8_bit = pixels.bits_allocated == 8 and not pixels.signed
    is_colour_or_monochrome2 = pixels.samples == 3 or pixels.photometric == "MONOCHROME2"
    if not (is_whole_cine and is_unsigned_8_bit and is_colour_or_monochrome2):
        raise Unconvertible(f"{target.name} holds only whole cines of 8-bit colour or MONOCHROME2")
