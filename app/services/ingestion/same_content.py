"""Tell whether a received file is a stored version in another form, and so is already held.

That is what comes back from one of the archive's own discs, or from a peer that converts what it
is sent: the same attributes and the very same pixels, in another transfer syntax, and perhaps with
the corrections that the archive applied on the way out. Whatever cannot be shown to be the same
counts as other content.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import BinaryIO

import orjson

from app.catalog.records import StoredInstance
from app.dicom import amendments, json_model, part10, tags
from app.dicom.dataset import Bulk, DataSet, Element, get_bytes, get_items, get_text
from app.dicom.layout import Pixels, build_layout
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import NotFound, Unconvertible
from app.imaging import colour, frames, transcode
from app.imaging.decoding import FrameStack
from app.imaging.frames import Array, Frame
from app.services.archive import Archive
from app.services.stored_files.parsing import parse_file


def _tag_set(keywords: str) -> frozenset[int]:
    return frozenset(map(tags.tag, keywords.split()))


_OF_THE_ENCODING = _tag_set("""
    LengthToEnd ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
    DataSetTrailingPadding""")
_OF_THE_PIXELS = _tag_set("PixelData PhotometricInterpretation PlanarConfiguration")
"""A codec changes these, so they are compared by what the pixels decode to."""
_OF_PAST_LOSS = _tag_set(
    "LossyImageCompression LossyImageCompressionRatio LossyImageCompressionMethod"
)
_PHOTOMETRIC = tags.tag("PhotometricInterpretation")
_DERIVATION_DESCRIPTION = tags.tag("DerivationDescription")
_DERIVATION_CODES = tags.tag("DerivationCodeSequence")
_CODE_VALUE = tags.tag("CodeValue")
_FULL_FIDELITY = b"121327"
_ORIGINAL_ATTRIBUTES = tags.tag("OriginalAttributesSequence")
_MODIFICATION_TIME = tags.tag("AttributeModificationDateTime")


@dataclass(frozen=True)
class _Parsed:
    """A data set, with the open file that has its bulk values."""

    data_set: DataSet
    syntax: TransferSyntax
    file: BinaryIO
    stack: FrameStack | None
    """Its frames, if it has pixel data."""


def is_other_form_of(
    archive: Archive, file: BinaryIO, stored: StoredInstance, stored_file: BinaryIO
) -> bool:
    """Tell whether a file says nothing but what a stored version does. Both files are open."""
    try:
        with _parse(archive, file) as received, _parse(archive, stored_file) as held:
            return any(
                _have_same_attributes(received, replace(held, data_set=data_set))
                for data_set in _as_sent_out(archive, held.data_set, stored, received.data_set)
            ) and _have_same_pixels(received, held)
    except (Unconvertible, NotFound):
        return False


@contextmanager
def _parse(archive: Archive, file: BinaryIO) -> Iterator[_Parsed]:
    """Parse a file, and decompress its icons, which may be in its transfer syntax."""
    with parse_file(archive, file) as (file_meta, data_set, inflated):
        layout = build_layout(data_set, file_meta.syntax, inflated)
        stack = None
        if layout.pixels:
            stack = FrameStack(
                layout,
                layout.pixels,
                file_meta.syntax,
                lambda: nullcontext(inflated),
                archive.limits,
                archive.incoming.scratch,
            )
            data_set |= transcode.decompress_icons(data_set, stack, inflated)
        yield _Parsed(data_set, file_meta.syntax, inflated, stack)


def _as_sent_out(
    archive: Archive, data_set: DataSet, stored: StoredInstance, received: DataSet
) -> Iterator[DataSet]:
    """Yield a stored data set as it came, and as it may have gone out with its corrections.

    That is after each of them, and with one more that has been undone since. The steps do not say
    when such a one was made, so that is taken from the received data set's record of it.
    """
    yield data_set
    records = get_items(received, _ORIGINAL_ATTRIBUTES)
    if stored.amendments is None or not records:
        return
    steps = amendments.load_steps(stored.amendments)
    made_at = get_text(records[-1], _MODIFICATION_TIME)
    undone_steps = [
        replace(step, at=made_at, values=step.undoes, undoes=None, replaces=step.values)
        for step in steps
        if step.undoes
    ]
    header = orjson.loads(json_model.encode(data_set, archive.charset))
    in_force = tuple(step for step, _ in amendments.changes_to(header, steps))
    histories = [in_force[:count] for count in range(len(in_force), 0, -1)]
    histories += [(*history, step) for history in (*histories, ()) for step in undone_steps]
    for history in histories:
        changes = list(amendments.changes_to(header, history))
        yield amendments.apply_to_data_set(data_set, changes, archive.charset)


# Attributes


def _have_same_attributes(received: _Parsed, held: _Parsed) -> bool:
    """Compare all but the pixels, and what a change of transfer syntax brings with it."""
    is_converted = received.syntax != held.syntax
    left_out: set[int] = set()
    if received.stack and held.stack:
        left_out |= _OF_THE_PIXELS
        if is_converted:
            left_out.update(_notes_of_codec(received.data_set, held.data_set))
        if is_converted and _is_lossy(held.stack):
            left_out |= _OF_PAST_LOSS
    new_part, held_part = (
        {tag: element for tag, element in parsed.data_set.items() if tag not in left_out}
        for parsed in (received, held)
    )
    if not _are_same_items(new_part, received.file, held_part, held.file):
        return False
    return is_converted or list(_vrs_in(new_part)) == list(_vrs_in(held_part))


def _vrs_in(data_set: DataSet) -> Iterator[str]:
    for tag in sorted(_content_tags(data_set)):
        yield data_set[tag].vr
        for item in get_items(data_set, tag):
            yield from _vrs_in(item)


def _is_lossy(stack: FrameStack) -> bool:
    """Tell whether frames are compressed with loss, which a decoder then notes in the header."""
    if stack.is_native:
        return False
    if stack.syntax.lossy:
        return True
    try:
        return stack.frame(0).lossy  # a lossy codestream is sometimes labelled as lossless
    except Unconvertible:
        return False


def _notes_of_codec(received: DataSet, held: DataSet) -> Iterator[int]:
    """Yield the tags under which a lossless encoder, such as DCMTK's, has only added its note."""
    description = get_bytes(received, _DERIVATION_DESCRIPTION)
    former_description = get_bytes(held, _DERIVATION_DESCRIPTION).strip()
    if description.lower().startswith(b"lossless") and former_description in description:
        yield _DERIVATION_DESCRIPTION
    if _derivation_codes(received) == _derivation_codes(held):
        yield _DERIVATION_CODES


def _derivation_codes(data_set: DataSet) -> list[DataSet]:
    """Return the items that tell of a derivation, as "Full fidelity image" does not."""
    items = get_items(data_set, _DERIVATION_CODES)
    return [item for item in items if get_bytes(item, _CODE_VALUE) != _FULL_FIDELITY]


def _are_same_items(one: DataSet, one_file: BinaryIO, other: DataSet, other_file: BinaryIO) -> bool:
    """Compare two data sets by their values alone, as Implicit VR loses the VRs."""
    compared_tags = _content_tags(one)
    return compared_tags == _content_tags(other) and all(
        _are_same_values(one[tag], one_file, other[tag], other_file) for tag in compared_tags
    )


def _content_tags(data_set: DataSet) -> set[int]:
    """Return a data set's tags, but for group lengths and the like."""
    return {
        tag for tag in data_set if tag & 0xFFFF and tag >> 16 != tags.FILE_META_GROUP
    } - _OF_THE_ENCODING


def _are_same_values(
    one: Element, one_file: BinaryIO, other: Element, other_file: BinaryIO
) -> bool:
    if not one.value and not other.value:
        return True  # without a VR, an empty sequence is an empty value
    if isinstance(one.value, list) and isinstance(other.value, list):
        return len(one.value) == len(other.value) and all(
            _are_same_items(item, one_file, other_item, other_file)
            for item, other_item in zip(one.value, other.value, strict=True)
        )
    if isinstance(one.value, list) or isinstance(other.value, list):
        return False
    if isinstance(one.value, bytes) and isinstance(other.value, bytes):
        if one.vr in tags.TEXT_VRS or other.vr in tags.TEXT_VRS:
            return one.value.rstrip(b" \0") == other.value.rstrip(b" \0")
        if one.value == other.value:
            return True
    return _digest_of(one, one_file) == _digest_of(other, other_file)


def _digest_of(element: Element, file: BinaryIO) -> bytes:
    """Hash a value that is no sequence, in little-endian and padded to an even length."""
    value = element.value
    assert isinstance(value, bytes | Bulk)
    digest = hashlib.sha256()
    length = 0
    for chunk in part10.read_bulk(file, value) if isinstance(value, Bulk) else [value]:
        digest.update(chunk)
        length += len(chunk)
    if length % 2:
        digest.update(b"\0")
    return digest.digest()


# Pixels


def _have_same_pixels(received: _Parsed, held: _Parsed) -> bool:
    """Compare the pixels as they are encoded if that can tell, and else frame by frame."""
    new_stack = received.stack
    held_stack = held.stack
    if new_stack is None or held_stack is None:
        return True  # `_have_same_attributes` has left nothing out
    is_encoded_alike = received.syntax == held.syntax or (
        new_stack.is_native and held_stack.is_native
    )
    if is_encoded_alike and _are_same_items(
        _pixel_part(received), received.file, _pixel_part(held), held.file
    ):
        return True
    new_label, held_label = (get_text(each.data_set, _PHOTOMETRIC) for each in (received, held))
    if received.syntax == held.syntax and new_label != held_label:
        return False  # it may mend the label, which other decoders go by
    if not _has_only_its_frames(new_stack):
        return False
    pairs = zip(new_stack.frames(), held_stack.frames(), strict=True)
    return all(_are_same_frames(new, old, held_stack.pixels) for new, old in pairs)


def _pixel_part(parsed: _Parsed) -> DataSet:
    return {tag: parsed.data_set[tag] for tag in _OF_THE_PIXELS & parsed.data_set.keys()}


def _has_only_its_frames(stack: FrameStack) -> bool:
    """Tell whether pixel data has nothing beyond the frames that its header counts."""
    pixels = stack.pixels
    pixel_data = stack.layout.pixel_data
    if pixel_data and stack.is_native:
        return pixel_data.length - (pixels.frame_bits * pixels.frames + 7) // 8 in (0, 1)
    return stack.count == pixels.frames


def _are_same_frames(new: Frame, held: Frame, pixels: Pixels) -> bool:
    """Tell whether two frames have exactly the same values.

    No difference is put down to a decoder's rounding, as a better copy may differ by as little.
    """
    if new.photometric == held.photometric:
        return new.words.tobytes() in _encodings_of(held.words, pixels)
    # Decoders differ in whether they turn a lossy codestream's YBR into RGB.
    is_8_bit_colour = pixels.samples == 3 and pixels.bits_allocated == 8
    if not (held.lossy and is_8_bit_colour):
        return False
    new_picture = colour.to_rgb(new.words, new.photometric)
    return new_picture.tobytes() == colour.to_rgb(held.words, held.photometric).tobytes()


def _encodings_of(words: Array, pixels: Pixels) -> Iterator[bytes]:
    """Yield a frame's words, and then as codecs leave them: unused bits signed, or cleared."""
    yield words.tobytes()
    if words.dtype.kind != "f" and not pixels.shares_words:
        yield frames.stored_values(words, pixels).tobytes()
        yield frames.stored_values(frames.as_unsigned(words), pixels).tobytes()
