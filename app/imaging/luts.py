"""Lookup tables as DICOM describes them, and as devices really write them (PS3.3 C.11.1, C.7.9)."""

from dataclasses import dataclass

import numpy as np

from app.dicom.header import Header
from app.imaging.frames import Array

_MOST_ENTRIES = 65536
_DISCRETE, _LINEAR, _INDIRECT = range(3)


@dataclass(frozen=True)
class Lut:
    first: int
    """The input that the first entry is for."""
    bits: int
    data: bytes
    """Entries of 16 bits."""

    @property
    def entries(self) -> Array:
        return np.frombuffer(self.data, "<u2")

    def apply(self, values: Array) -> Array:
        offsets = np.nan_to_num(values.astype("f8")) - self.first
        return np.asarray(self.entries.take(offsets.clip(0, len(self.entries) - 1).astype("i4")))


def read(item: Header, is_signed: bool, name: str = "LUT") -> Lut | None:
    """The table in `{name}Descriptor` and `{name}Data`. `is_signed` says that its input can be."""
    descriptor = item.numbers(f"{name}Descriptor")
    if len(descriptor) < 3:
        return None
    # One VR covers all three values, so it says nothing of any one's sign.
    count, first, bits = (int(value) & 0xFFFF for value in descriptor[:3])
    count = count or _MOST_ENTRIES
    if first >= 0x8000 and (is_signed or descriptor[1] < 0):
        first -= 0x10000
    if data := item.binary(f"{name}Data"):
        is_bytes = len(data) < 2 * count and bits <= 8
        entries = np.frombuffer(data, "u1" if is_bytes else "<u2", len(data) // (2 - is_bytes))
    elif data := item.binary(f"Segmented{name}Data"):
        size = 1 if bits <= 8 and data[1:2] != b"\0" else 2
        entries = np.array(
            _expand(np.frombuffer(data, f"<u{size}", len(data) // size).tolist(), size)
        )
    else:
        return None
    return Lut(first, bits, entries[:count].astype("<u2").tobytes()) if len(entries) else None


def _expand(words: list[int], word_size: int) -> list[int]:
    """A segmented table's entries, as far as it is well formed (PS3.3 C.7.9.2)."""
    entries: list[int] = []

    def run(position: int, segments: int, may_jump: bool) -> None:
        for _ in range(segments):
            if position + 2 >= len(words) or len(entries) >= _MOST_ENTRIES:
                return
            kind, length = words[position : position + 2]
            position += 2
            if kind == _DISCRETE and length:
                entries.extend(words[position : position + length])
                position += length
            elif kind == _LINEAR and length and entries:
                line = np.linspace(entries[-1], words[position], length + 1)[1:]
                entries.extend(np.rint(line).astype(int).tolist())
                position += 1
            elif kind == _INDIRECT and may_jump:
                parts = words[position : position + 4 // word_size]
                offset = sum(part << 8 * word_size * n for n, part in enumerate(parts))
                run(offset // word_size, length, may_jump=False)
                position += len(parts)
            else:
                return

    run(0, len(words), may_jump=True)
    return entries
