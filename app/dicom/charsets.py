"""Decode and encode text in every character set of PS3.3 C.12.1.1.2. Decoding never fails.

A label is a value of Specific Character Set: one or more defined terms, joined by backslashes.

pydicom's decoder is not used because it lacks Latin-9, leaves the escape in ISO 2022 IR 58 text,
and reports trouble by warnings that quote the text, which may be a name.
"""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

UTF_8 = "ISO_IR 192"
INVALID_TERM_MESSAGE = "is not valid: expected a term such as ISO_IR 100"
"""The end of the message for a setting that names no known character set."""
MAX_LABEL_LENGTH = 128
"""How much of a data set's label is looked at."""

_ESC = b"\x1b"
_KATAKANA = "katakana"  # stands in for a codec, as Python has none for JIS X 0201 alone


class _G1Set(NamedTuple):
    """A character set for the upper half of the byte range, which ISO 2022 calls G1."""

    iso_ir: int
    escape: bytes
    """What follows ESC to switch to the set."""
    codec: str

    @property
    def term(self) -> str:
        """Return the defined term. A multi-byte set has only a term with code extensions."""
        is_multi_byte = self.escape.startswith(b"$")
        return f"ISO 2022 IR {self.iso_ir}" if is_multi_byte else f"ISO_IR {self.iso_ir}"


_G1_SETS = (
    _G1Set(100, b"-A", "cp1252"),  # Latin-1, plus the punctuation that Windows puts in its gaps
    _G1Set(101, b"-B", "iso8859_2"),
    _G1Set(109, b"-C", "iso8859_3"),
    _G1Set(110, b"-D", "iso8859_4"),
    _G1Set(144, b"-L", "iso8859_5"),
    _G1Set(127, b"-G", "iso8859_6"),
    _G1Set(126, b"-F", "iso8859_7"),
    _G1Set(138, b"-H", "iso8859_8"),
    _G1Set(148, b"-M", "iso8859_9"),
    _G1Set(203, b"-b", "iso8859_15"),
    _G1Set(166, b"-T", "tis_620"),
    _G1Set(13, b")I", _KATAKANA),
    _G1Set(149, b"$)C", "cp949"),
    _G1Set(58, b"$)A", "gb18030"),
)
_CODEC_BY_ESCAPE = {g1.escape: g1.codec for g1 in _G1_SETS}
_ESCAPE_BY_CODEC = {g1.codec: _ESC + g1.escape for g1 in _G1_SETS}
_ESCAPE_SEQUENCE = re.compile(rb"\x1b([\x20-\x2f]+[\x30-\x7e])")

# The Japanese two-byte sets go in the lower half (G0).
_JAPANESE_ESCAPES = (b"$B", b"$@", b"$(D")
_JAPANESE_CODECS = {"IR 87": "iso2022_jp", "IR 159": "iso2022_jp_1"}

# Terms are reduced to letters and digits first, which absorbs most misspellings.
_CODEC_BY_TERM = {
    **{f"IR{g1.iso_ir}": g1.codec for g1 in _G1_SETS},
    **{
        g1.codec.replace("iso8859_", "8859"): g1.codec
        for g1 in _G1_SETS
        if g1.codec.startswith("iso8859_")
    },
    **{f"WINDOWS125{digit}": f"cp125{digit}" for digit in range(9)},
    "88591": "cp1252",
    "IR192": "utf_8",
    "UTF8": "utf_8",
    "GB18030": "gb18030",
    "GBK": "gb18030",
    "GB2312": "gb18030",
}
_LABEL_BY_CODEC = {
    **{g1.codec: f"ISO_IR {g1.iso_ir}" for g1 in _G1_SETS},
    "iso8859_1": "ISO_IR 100",
    "utf_8": UTF_8,
    "gb18030": "GB18030",
    "euc_kr": "\\ISO 2022 IR 149",
    "cp949": "\\ISO 2022 IR 149",
    "iso2022_jp": "\\ISO 2022 IR 87",
    "ascii": "",
}

# Reading takes in vendors' extensions. Writing keeps to the sets themselves.
_WRITING_CODECS = {"cp1252": "latin_1", "cp949": "euc_kr", _KATAKANA: "shift_jis"}

DEFINED_TERMS = (
    "ISO_IR 6",
    *(g1.term for g1 in _G1_SETS),
    *(f"ISO 2022 {name}" for name in _JAPANESE_CODECS),
    UTF_8,
    "GB18030",
    "GBK",
)
"""The defined term of each supported character set."""


@dataclass(frozen=True)
class Charset:
    """The character set in which a data set's text is read."""

    codec: str | None
    """The codec that the label names; None if it names nothing beyond ASCII, or nothing known."""
    fallback: str
    """The codec for text that has no `codec` and is not valid UTF-8."""
    aliases: tuple[tuple[str, str], ...] = ()
    """Labels of vendors' own, in the form that `_spelling` gives, and what each stands for."""

    def decode(self, data: bytes) -> str:
        """Decode a value, following any ISO 2022 escapes. Bad bytes become U+FFFD."""
        if _ESC in data:
            return self._decode_with_escapes(data)
        if data.isascii():
            return data.decode("ascii")
        return self._decode_run(data, self.codec)

    def for_label(self, label: str) -> "Charset":
        """Return the character set that a label names, with the same fallback as this one."""
        return Charset(codec_for(self.standard_label(label)), self.fallback, self.aliases)

    def standard_label(self, label: str) -> str:
        """Return what a label is an alias of, or else the label itself."""
        for alias, meaning in self.aliases:
            if alias == _spelling(label):
                return meaning
        return label

    def _decode_with_escapes(self, data: bytes) -> str:
        first_run, *escapes_and_runs = _ESCAPE_SEQUENCE.split(data)
        decoded = self._decode_run(first_run, self.codec)
        g1_codec = self.codec
        japanese_escape = b""  # set while a Japanese set is in the lower half
        for escape, run in zip(escapes_and_runs[::2], escapes_and_runs[1::2], strict=True):
            if escape in _CODEC_BY_ESCAPE:
                g1_codec = _CODEC_BY_ESCAPE[escape]
            elif escape in _JAPANESE_ESCAPES:
                japanese_escape = _ESC + escape
            else:
                japanese_escape = b""
            if japanese_escape:
                for g0_bytes, other_bytes in re.findall(rb"([!-~]*)([^!-~]*)", run):
                    decoded += (japanese_escape + g0_bytes).decode("iso2022_jp_ext", "replace")
                    decoded += self._decode_run(other_bytes, g1_codec)
            else:
                decoded += self._decode_run(run, g1_codec)
        return decoded

    def _decode_run(self, data: bytes, codec: str | None) -> str:
        """Decode bytes that have no escape among them."""
        if codec == _KATAKANA:
            # Shift JIS agrees with JIS X 0201, and is what mislabelled Japanese text is in.
            return data.decode("cp932", "replace")
        try:
            return data.decode(codec or "utf_8")
        except UnicodeDecodeError:
            if codec is None:
                return self._decode_run(data, self.fallback)
            return data.decode("latin_1" if codec == "cp1252" else codec, "replace")


def encode(text: str, label: str, errors: str = "strict") -> bytes:
    """Encode text in the character set that a label names. `errors` is as for `str.encode`."""
    if text.isascii():
        return text.encode()
    if "\\" not in label:
        codec = codec_for(label) or "ascii"
        if codec != _KATAKANA:
            return text.encode(_writing_codec(codec), errors)
    return _encode_with_escapes(text, label, errors)


def _encode_with_escapes(text: str, label: str, errors: str) -> bytes:
    """Encode each run of characters in the first of the label's sets that has them."""
    first_codec = codec_for(label.split("\\")[0])
    encoded = b""
    for codec, characters in groupby(text, lambda char: _codec_for_character(char, label)):
        run = "".join(characters)
        if codec is None or codec == "ascii":
            encoded += run.encode("ascii", errors)
            continue
        data = run.encode(_writing_codec(codec))
        if codec in _ESCAPE_BY_CODEC and codec != first_codec:
            # The first set has to be back in force by the next delimiter (PS3.5 6.1.2.5.3).
            data = _ESCAPE_BY_CODEC[codec] + data + _ESCAPE_BY_CODEC.get(first_codec or "", b"")
        encoded += data
    return encoded


@lru_cache(maxsize=4096)
def _codec_for_character(char: str, label: str) -> str | None:
    """Return the codec of the first of a label's sets that has the character, or None."""
    named_codecs = [codec_for(term) for term in label.split("\\")]
    japanese_codecs = [codec for name, codec in _JAPANESE_CODECS.items() if name in label]
    for codec in ("ascii", *named_codecs, *japanese_codecs):
        if codec is None:
            continue
        data = char.encode(_writing_codec(codec), "ignore")
        # Only the single bytes of Shift JIS are in JIS X 0201.
        if data and (codec != _KATAKANA or len(data) == 1):
            return codec
    return None


def _writing_codec(codec: str) -> str:
    return _WRITING_CODECS.get(codec, codec)


def is_known(label: str) -> bool:
    """Tell whether every term of a label names a supported character set."""
    return all(
        codec_for(term) or re.fullmatch(r"(ISO(_| 2022 )IR (6|87|159))?", term)
        for term in label.split("\\")
    )


def label_for(name: str) -> str | None:
    """Return the label for an internet name such as `utf-8`, or for a label; None if unknown."""
    label = name.upper()
    if label.startswith(("ISO_IR", "ISO 2022", "\\")):
        return label if is_known(label) else None
    try:
        codec = codecs.lookup(name).name.replace("-", "_")
    except (LookupError, ValueError):
        return None
    return _LABEL_BY_CODEC.get(codec)


def default_charset(fallback_label: str, aliases: Mapping[str, str] | None = None) -> Charset:
    """Return the character set for a data set that names none: UTF-8, or else the fallback.

    `aliases` gives the label that each of some vendors' own labels stands for.
    """
    pairs = tuple((_spelling(alias), meaning) for alias, meaning in (aliases or {}).items())
    return Charset(codec=None, fallback=codec_for(fallback_label) or "cp1252", aliases=pairs)


def fault_in_aliases(aliases: Mapping[str, str]) -> str | None:
    """Return what is wrong with a table of aliases, if anything.

    A label that has a meaning cannot be given another, as sound files with it would be misread.
    """
    for alias, meaning in aliases.items():
        if not _spelling(alias) or codec_for(alias) or is_known(alias.upper()):
            return f"{alias!r} already has a meaning"
        if not meaning or not is_known(meaning):
            return f"{meaning!r} is not a term such as GB18030"
    return None


def _spelling(label: str) -> str:
    """Reduce a label to its capitals and digits, which absorbs most misspellings."""
    return re.sub(r"[^A-Z0-9]", "", label.upper())


@lru_cache(maxsize=256)
def codec_for(label: str) -> str | None:
    """Return the codec of a label's first set that is not ASCII or a Japanese two-byte set."""
    for term in label.split("\\"):
        name = _spelling(term).removeprefix("ISO").removeprefix("2022")
        if codec := _CODEC_BY_TERM.get(name) or _CODEC_BY_TERM.get(f"IR{name}"):
            return codec
    return None
