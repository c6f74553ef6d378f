"""Convert pixel data between transfer syntaxes, a frame at a time (PS3.5 8.2)."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import BinaryIO

from app.dicom import dataset, layout, part10, tags, transfer_syntaxes, writer
from app.dicom.dataset import Bulk, DataSet, Element, Stream, text_element
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import Syntax
from app.errors import Unconvertible
from app.imaging import codecs, colour, frames, video
from app.imaging.frames import Frame
from app.imaging.stack import Stack

DEFAULT_QUALITY = 90
LONGEST_VALUE = tags.UNDEFINED_LENGTH - 1

MPEG_2, MPEG_2_HIGH = (transfer_syntaxes.by_uid(f"1.2.840.10008.1.2.4.{n}") for n in (100, 101))
TARGETS = (*transfer_syntaxes.NATIVE, *codecs.ENCODERS, MPEG_2, MPEG_2_HIGH)

_OF_FRAGMENTS = (0x7FE00001, 0x7FE00002, 0x7FE00003)  # the extended offset table, and total length
_ICON = tags.tag("IconImageSequence")


def is_needed(stack: Stack, target: Syntax) -> bool:
    """Whether the pixels have to be decoded to reach the syntax."""
    return target != stack.syntax and not (stack.is_native and target.native)


def check(stack: Stack, target: Syntax, as_one_value: bool) -> None:
    """Refuse a conversion that is not allowed, or that the header rules out."""
    pixels = stack.pixels
    if target.lossy and (pixels.lossy or stack.syntax.lossy):
        raise Unconvertible(
            "The pixels have been through lossy compression, which is never repeated"
        )
    if as_one_value:
        stack.require([pixels.frames - 1])
        if stack.count > pixels.frames:
            raise Unconvertible(
                f"The pixel data has {stack.count} frames, and the header {pixels.frames}"
            )
    if target in (MPEG_2, MPEG_2_HIGH):
        _check_mpeg(pixels, target, as_one_value)
    elif target not in transfer_syntaxes.NATIVE:
        codecs.check_encodable(pixels, target)
    elif as_one_value and native_size(pixels, pixels.frames) > LONGEST_VALUE:
        raise Unconvertible(
            "Uncompressed, the pixels would pass the 4 GiB that an element can hold"
        )


def check_loss(decoded: Frame | None, target: Syntax) -> None:
    if decoded and decoded.lossy and target.lossy:
        raise Unconvertible("The codestream is lossy, whatever its label; loss is never repeated")


def native_size(pixels: Pixels, count: int) -> int:
    bits = pixels.rows * pixels.columns * pixels.samples * pixels.bits_allocated
    return (bits * count + 7) // 8


def frame(stack: Stack, target: Syntax, quality: int, index: int) -> Iterator[bytes]:
    decoded = stack.frame(index)
    if target.native:
        yield from frames.to_native([decoded], stack.pixels)
    else:
        yield _encode(decoded, stack.pixels, target, quality)[0]


def convert(
    data_set: DataSet, stack: Stack, target: Syntax, quality: int, scratch: BinaryIO
) -> DataSet:
    """The data set with its pixels in the target syntax, and a header that describes them.

    Lossy pixels go to `scratch` first, since the header has to give their ratio.
    """
    converted = {tag: element for tag, element in data_set.items() if tag not in _OF_FRAGMENTS}
    rest = stack.frames()
    first = next(rest)
    decoded, pixels = chain([first], rest), stack.pixels
    if target.native:
        described = replace(pixels, photometric=first.photometric)
        value = Stream(
            native_size(pixels, pixels.frames), lambda: frames.to_native(decoded, pixels)
        )
    elif target.video:
        described = _encode_mpeg(decoded, pixels, quality, scratch)
        value = _from_scratch(scratch, as_fragment=True)
    else:
        data, described = _encode(first, pixels, target, quality)
        fragments = chain([data], (_encode(each, pixels, target, quality)[0] for each in rest))
        value = Stream(None, lambda: _encapsulated(fragments))
        if target.lossy:
            scratch.writelines(value.chunks())
            value = _from_scratch(scratch)
    is_words = target.native and pixels.bits_allocated > 8
    converted[tags.PIXEL_DATA] = Element("OW" if is_words else "OB", value)
    converted |= _description(pixels, described)
    if first.lossy or target.lossy:
        converted[tags.tag("LossyImageCompression")] = text_element("CS", "01")
    if target.lossy:
        ratio = native_size(pixels, pixels.frames) / scratch.tell()
        method = "ISO_13818_2" if target.video else codecs.ENCODERS[target].method
        converted[tags.tag("LossyImageCompressionRatio")] = text_element("DS", f"{ratio:.3f}")
        converted[tags.tag("LossyImageCompressionMethod")] = text_element("CS", method)
    return converted


def repack(data_set: DataSet, stack: Stack) -> DataSet:
    """The data set with the stack's frames as they are stored."""
    pixels = stack.pixels
    size = (pixels.frame_bits * pixels.frames + 7) // 8
    if not stack.is_native:
        value = Stream(None, lambda: _encapsulated(stack.as_stored()))
    elif pixels.frame_bits % 8:
        value = Stream(size, lambda: frames.to_native(stack.frames(), pixels))
    else:
        value = Stream(size, stack.as_stored)
    kept = {tag: element for tag, element in data_set.items() if tag not in _OF_FRAGMENTS}
    return kept | {pixels.tag: Element(data_set[pixels.tag].vr, value)}


def with_native_icons(data_set: DataSet, whole: Stack, file: BinaryIO) -> DataSet:
    """An icon may be compressed in its instance's syntax, and would mean nothing in another."""
    converted = {}
    for tag, (vr, value) in data_set.items():
        if isinstance(value, list):
            try:
                value = [_native_item(item, whole, file) for item in value]
            except Unconvertible:
                if tag == _ICON:
                    continue
                raise
        converted[tag] = Element(vr, value)
    return converted


def _native_item(item: DataSet, whole: Stack, file: BinaryIO) -> DataSet:
    value = item[tags.PIXEL_DATA].value if tags.PIXEL_DATA in item else None
    if isinstance(value, Bulk) and value.fragments is not None:
        located = layout.locate(item, whole.syntax, file)
        assert located.pixels
        icon = Stack(located, located.pixels, whole.syntax, whole.open, whole.limits, whole.scratch)
        decoded = icon.frame(0)
        native = Element("OW", b"".join(frames.to_native([decoded], icon.pixels)))
        described = replace(icon.pixels, photometric=decoded.photometric)
        item = item | _description(icon.pixels, described) | {tags.PIXEL_DATA: native}
    return with_native_icons(item, whole, file)


def as_derived(data_set: DataSet, uid: str) -> DataSet:
    """A lossy copy is another instance, and so never replaces its source (PS3.3 C.7.6.1.1.5)."""
    source = {
        tags.tag("ReferencedSOPClassUID"): data_set[tags.SOP_CLASS],
        tags.tag("ReferencedSOPInstanceUID"): data_set[tags.SOP_INSTANCE],
    }
    sources, image_type = tags.tag("SourceImageSequence"), tags.tag("ImageType")
    derived = data_set | {
        tags.SOP_INSTANCE: text_element("UI", uid),
        sources: Element("SQ", [*dataset.items(data_set, sources), source]),
    }
    if kinds := dataset.text(data_set, image_type):
        derived[image_type] = text_element("CS", "\\".join(["DERIVED", *kinds.split("\\")[1:]]))
    return derived


def _encode(frame: Frame, pixels: Pixels, target: Syntax, quality: int) -> tuple[bytes, Pixels]:
    check_loss(frame, target)
    return codecs.encode(frame, pixels, target, quality)


def _description(before: Pixels, after: Pixels) -> DataSet:
    """The attributes of the Image Pixel module that a conversion has changed."""
    numbers = {
        "BitsStored": (before.bits_stored, after.bits_stored),
        "HighBit": (before.high_bit, after.high_bit),
        "PlanarConfiguration": (None, after.planar if after.samples > 1 else None),
    }
    changed = {
        tags.tag(keyword): Element("US", struct.pack("<H", new))
        for keyword, (old, new) in numbers.items()
        if new != old
    }
    return changed | {tags.tag("PhotometricInterpretation"): text_element("CS", after.photometric)}


def _encapsulated(fragments: Iterable[bytes]) -> Iterator[bytes]:
    yield writer.fragment_head(0)
    for fragment in fragments:
        yield writer.fragment_head(len(fragment) + len(fragment) % 2)
        yield fragment + b"\0" * (len(fragment) % 2)


def _from_scratch(scratch: BinaryIO, as_fragment: bool = False) -> Stream:
    scratch.write(b"\0" * (scratch.seek(0, 2) % 2))
    size = scratch.tell()
    heads = [writer.fragment_head(0), writer.fragment_head(size)] if as_fragment else []
    return Stream(None, lambda: chain(heads, part10.read_bulk(scratch, Bulk(0, size))))


def _check_mpeg(pixels: Pixels, target: Syntax, as_one_value: bool) -> None:
    """PS3.5 8.2.5 and 8.2.6."""
    video.require_library()
    size = (pixels.columns, pixels.rows)
    fits_main = size[0] <= 720 and size[1] <= 576
    if not (fits_main if target == MPEG_2 else size in ((1280, 720), (1920, 1080))):
        raise Unconvertible(f"{target.name} cannot hold frames of {size[0]} by {size[1]}")
    is_plain = pixels.samples == 3 or pixels.photometric == "MONOCHROME2"
    if (
        not as_one_value
        or pixels.frames < 2
        or pixels.bits_allocated != 8
        or pixels.signed
        or not is_plain
    ):
        raise Unconvertible(f"{target.name} holds only whole cines of 8-bit colour or MONOCHROME2")


def _encode_mpeg(decoded: Iterable[Frame], pixels: Pixels, quality: int, into: BinaryIO) -> Pixels:
    images = (colour.to_rgb(frames.values(f.words, pixels), f.photometric) for f in decoded)
    video.encode(images, video.MPEG, video.MPEG_RATE, quality, into)
    photometric = "YBR_PARTIAL_420" if pixels.samples == 3 else pixels.photometric
    return replace(pixels, photometric=photometric, planar=False, bits_stored=8, high_bit=7)
