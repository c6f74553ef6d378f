"""Text in every character set of PS3.3 C.12.1.1.2. Decoding never fails.

pydicom's decoder is not used because it lacks Latin-9, leaves the escape in ISO 2022 IR 58 text,
and reports trouble by warnings that quote the text, which may be a name.
"""

import codecs
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

UTF_8 = "ISO_IR 192"
EXPECTED = "is not valid: expected a term such as ISO_IR 100"
_KATAKANA = "katakana"

# ISO-IR number, the escape that puts the set in the upper half (G1), and Python's codec.
_UPPER_SETS = (
    (100, b"-A", "cp1252"),  # Latin-1, plus the punctuation that Windows writers put in its gaps
    (101, b"-B", "iso8859_2"),
    (109, b"-C", "iso8859_3"),
    (110, b"-D", "iso8859_4"),
    (144, b"-L", "iso8859_5"),
    (127, b"-G", "iso8859_6"),
    (126, b"-F", "iso8859_7"),
    (138, b"-H", "iso8859_8"),
    (148, b"-M", "iso8859_9"),
    (203, b"-b", "iso8859_15"),
    (166, b"-T", "tis_620"),
    (13, b")I", _KATAKANA),
    (149, b"$)C", "cp949"),
    (58, b"$)A", "gb18030"),
)
_BY_ESCAPE = {escape: codec for _, escape, codec in _UPPER_SETS}
_JAPANESE_ESCAPES = (b"$B", b"$@", b"$(D")  # two-byte sets for the lower half (G0)
_ESCAPE = re.compile(rb"\x1b([\x20-\x2f]+[\x30-\x7e])")

# Labels are reduced to letters and digits first, which absorbs most misspellings.
_BY_LABEL = {
    **{f"IR{number}": codec for number, _, codec in _UPPER_SETS},
    **{f"8859{codec[8:]}": codec for _, _, codec in _UPPER_SETS if codec.startswith("iso")},
    **{f"WINDOWS125{digit}": f"cp125{digit}" for digit in range(9)},
    "88591": "cp1252",
    "IR192": "utf_8",
    "UTF8": "utf_8",
    "GB18030": "gb18030",
    "GBK": "gb18030",
    "GB2312": "gb18030",
}


# Reading takes in vendors' extensions. Writing keeps to the sets themselves.
_STRICT = {"cp1252": "latin_1", "cp949": "euc_kr", _KATAKANA: "shift_jis"}
_ESCAPES = {codec: b"\x1b" + escape for _, escape, codec in _UPPER_SETS}
_JAPANESE_SETS = {"IR 87": "iso2022_jp", "IR 159": "iso2022_jp_1"}
TERMS = (
    "ISO_IR 6",
    *(
        f"ISO{' 2022 ' if escape[:1] == b'$' else '_'}IR {number}"
        for number, escape, _ in _UPPER_SETS
    ),
    *(f"ISO 2022 {name}" for name in _JAPANESE_SETS),
    *(UTF_8, "GB18030", "GBK"),
)
_BY_CODEC = {
    **{codec: f"ISO_IR {number}" for number, _, codec in _UPPER_SETS},
    "iso8859_1": "ISO_IR 100",
    "utf_8": UTF_8,
    "gb18030": "GB18030",
    "euc_kr": "\\ISO 2022 IR 149",
    "cp949": "\\ISO 2022 IR 149",
    "iso2022_jp": "\\ISO 2022 IR 87",
    "ascii": "",
}


@dataclass(frozen=True)
class Charset:
    codec: str | None
    """What the label names; None if it names nothing beyond ASCII, or nothing known."""
    fallback: str

    def decode(self, data: bytes) -> str:
        if b"\x1b" not in data:
            return data.decode("ascii") if data.isascii() else self._run(data, self.codec)
        first, *rest = _ESCAPE.split(data)
        decoded, upper, japanese = self._run(first, self.codec), self.codec, b""
        for escape, run in zip(rest[::2], rest[1::2], strict=True):
            if escape in _BY_ESCAPE:
                upper = _BY_ESCAPE[escape]
            else:
                japanese = b"\x1b" + escape if escape in _JAPANESE_ESCAPES else b""
            if japanese:
                for lower, other in re.findall(rb"([!-~]*)([^!-~]*)", run):
                    decoded += (japanese + lower).decode("iso2022_jp_ext", "replace")
                    decoded += self._run(other, upper)
            else:
                decoded += self._run(run, upper)
        return decoded

    def named(self, label: str) -> "Charset":
        """The character set that a value of Specific Character Set names."""
        return Charset(codec_for(label), self.fallback)

    def _run(self, data: bytes, codec: str | None) -> str:
        if codec == _KATAKANA:
            # Shift JIS agrees with JIS X 0201, and is what mislabelled Japanese text is in.
            return data.decode("cp932", "replace")
        try:
            return data.decode(codec or "utf_8")
        except UnicodeDecodeError:
            if codec is None:
                return self._run(data, self.fallback)
            return data.decode("latin_1" if codec == "cp1252" else codec, "replace")


def encode(text: str, label: str, errors: str = "strict") -> bytes:
    """Text in the character set that a value of Specific Character Set names."""
    if text.isascii():
        return text.encode()
    terms = label.split("\\")
    if len(terms) == 1 and (codec := codec_for(label)) != _KATAKANA:
        return text.encode(_STRICT.get(codec or "", codec or "ascii"), errors)
    encoded = b""
    first = codec_for(terms[0])
    for codec, letters in groupby(text, lambda letter: _set_for(letter, label)):
        run = "".join(letters)
        if codec is None or codec == "ascii":
            encoded += run.encode("ascii", errors)
            continue
        data = run.encode(_STRICT.get(codec, codec))
        if codec in _ESCAPES and codec != first:
            # The first set has to be back in force by the next delimiter (PS3.5 6.1.2.5.3).
            data = _ESCAPES[codec] + data + _ESCAPES.get(first or "", b"")
        encoded += data
    return encoded


@lru_cache(maxsize=4096)
def _set_for(letter: str, label: str) -> str | None:
    japanese = [codec for number, codec in _JAPANESE_SETS.items() if number in label]
    for codec in filter(None, ("ascii", *map(codec_for, label.split("\\")), *japanese)):
        data = letter.encode(_STRICT.get(codec, codec), "ignore")
        if data and (codec != _KATAKANA or len(data) == 1):
            return codec
    return None


def is_known(label: str) -> bool:
    return all(
        codec_for(term) or re.fullmatch(r"(ISO(_| 2022 )IR (6|87|159))?", term)
        for term in label.split("\\")
    )


def label_for(name: str) -> str | None:
    """The value of Specific Character Set for an internet name such as `utf-8`, or for itself."""
    if name.upper().startswith(("ISO_IR", "ISO 2022", "\\")):
        return name.upper() if is_known(name.upper()) else None
    try:
        codec = codecs.lookup(name).name.replace("-", "_")
    except (LookupError, ValueError):
        return None
    return _BY_CODEC.get(codec)


def unlabelled(fallback_label: str) -> Charset:
    """The character set of a data set that names none: UTF-8 if it fits, else the fallback."""
    return Charset(None, codec_for(fallback_label) or "cp1252")


@lru_cache(maxsize=256)
def codec_for(label: str) -> str | None:
    """The codec of the first set in a label that has more than ASCII in one byte range."""
    for term in label.upper().split("\\"):
        name = re.sub(r"[^A-Z0-9]", "", term).removeprefix("ISO").removeprefix("2022")
        if codec := _BY_LABEL.get(name) or _BY_LABEL.get(f"IR{name}"):
            return codec
    return None
