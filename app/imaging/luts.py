"""Read lookup tables, as the standard has them and as devices write them (PS3.3 C.11.1, C.7.9)."""

from dataclasses import dataclass

import numpy as np

from app.dicom.header import Header
from app.imaging.frames import Array

_MAX_ENTRIES = 65536

# The opcodes of a segmented table.
_DISCRETE_SEGMENT = 0
_LINEAR_SEGMENT = 1
_INDIRECT_SEGMENT = 2


@dataclass(frozen=True)
class Lut:
    """A Modality LUT, a VOI LUT, or one channel of a palette."""

    first: int
    """The input value that is mapped to the first entry."""
    bits: int
    """The depth of the entries, as the descriptor declares it."""
    data: bytes
    """The entries, as little-endian 16-bit words."""

    @property
    def entries(self) -> Array:
        return np.frombuffer(self.data, "<u2")

    def apply(self, values: Array) -> Array:
        """Look the values up. A value outside the table gets the entry at the nearer end."""
        offsets = np.nan_to_num(values.astype("f8")) - self.first
        indices = offsets.clip(0, len(self.entries) - 1).astype("i4")
        return np.asarray(self.entries.take(indices))


def read(item: Header, is_signed: bool, name: str = "LUT") -> Lut | None:
    """Read the table in `{name}Descriptor` and `{name}Data`, or return None if there is none.

    `is_signed` says whether the table's input can be negative.
    """
    descriptor = item.numbers(f"{name}Descriptor")
    if len(descriptor) < 3:
        return None
    # One VR covers all three values, so it says nothing of any one value's sign.
    count, first, bits = (int(value) & 0xFFFF for value in descriptor[:3])
    if count == 0:
        count = _MAX_ENTRIES
    if first >= 0x8000 and (is_signed or descriptor[1] < 0):
        first -= 0x10000  # two's complement
    if data := item.binary(f"{name}Data"):
        entries = _plain_entries(data, count, bits)
    elif name != "LUT" and (data := item.binary(f"Segmented{name}Data")):  # only a palette's
        entries = _segmented_entries(data, bits)
    else:
        return None
    if len(entries) == 0:
        return None
    return Lut(first, bits, entries[:count].astype("<u2").tobytes())


def _plain_entries(data: bytes, count: int, bits: int) -> Array:
    """Read the entries. Some devices give an 8-bit entry one byte, and others give it two."""
    has_byte_entries = len(data) < 2 * count and bits <= 8
    return _words_in(data, word_size=1 if has_byte_entries else 2)


def _segmented_entries(data: bytes, bits: int) -> Array:
    # The first opcode is a small number, so in 16-bit words the second byte is zero.
    has_byte_words = bits <= 8 and data[1:2] != b"\0"
    word_size = 1 if has_byte_words else 2
    words = _words_in(data, word_size).tolist()
    return np.array(_expand_segments(words, word_size))


def _words_in(data: bytes, word_size: int) -> Array:
    return np.frombuffer(data, f"<u{word_size}", len(data) // word_size)


def _expand_segments(words: list[int], word_size: int) -> list[int]:
    """Return a segmented table's entries, as far as it is well formed (PS3.3 C.7.9.2)."""
    entries: list[int] = []

    def expand(position: int, segment_count: int, allow_indirect: bool) -> None:
        for _ in range(segment_count):
            if position + 2 >= len(words) or len(entries) >= _MAX_ENTRIES:
                return
            opcode, length = words[position : position + 2]
            position += 2
            if opcode == _DISCRETE_SEGMENT and length:
                entries.extend(words[position : position + length])
                position += length
            elif opcode == _LINEAR_SEGMENT and length and entries:
                ramp = np.linspace(entries[-1], words[position], length + 1)[1:]
                entries.extend(np.rint(ramp).astype(int).tolist())
                position += 1
            elif opcode == _INDIRECT_SEGMENT and allow_indirect:
                offset_words = words[position : position + 4 // word_size]  # 32 bits
                byte_offset = _join_little_endian(offset_words, word_size)
                expand(byte_offset // word_size, length, allow_indirect=False)
                position += len(offset_words)
            else:
                return

    expand(0, len(words), allow_indirect=True)
    return entries


def _join_little_endian(words: list[int], word_size: int) -> int:
    word_bits = 8 * word_size
    return sum(word << (word_bits * index) for index, word in enumerate(words))
