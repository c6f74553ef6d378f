"""Tags, keywords and value representations, from pydicom's dictionary."""

import re
import struct
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cache, lru_cache

from pydicom import datadict

COMMAND_GROUP = 0x0000
FILE_META_GROUP = 0x0002
ITEM_GROUP = 0xFFFE
"""The group of the item and delimiter tags, which have no VR (PS3.5 7.5)."""

ITEM = 0xFFFEE000
ITEM_END = 0xFFFEE00D
SEQUENCE_END = 0xFFFEE0DD
TRAILING_PADDING = 0xFFFCFFFC
UNDEFINED_LENGTH = 0xFFFFFFFF

CHARACTER_SET = 0x00080005
SOP_CLASS = 0x00080016
SOP_INSTANCE = 0x00080018
STUDY = 0x0020000D
SERIES = 0x0020000E
BITS_ALLOCATED = 0x00280100
PIXEL_DATA = 0x7FE00010
_FLOAT_PIXEL_DATA = 0x7FE00008
_DOUBLE_FLOAT_PIXEL_DATA = 0x7FE00009
ANY_PIXEL_DATA = (PIXEL_DATA, _FLOAT_PIXEL_DATA, _DOUBLE_FLOAT_PIXEL_DATA)

# The value representations, PS3.5 6.2.
BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
NUMBER_FORMATS = {
    "US": "H", "SS": "h", "UL": "I", "SL": "i", "UV": "Q", "SV": "q", "FL": "f", "FD": "d",
}  # fmt: skip
"""The `struct` format of each binary number VR."""
SINGLE_TEXT_VRS = frozenset({"LT", "ST", "UT", "UR"})  # a backslash in these is no separator
TEXT_VRS = SINGLE_TEXT_VRS | {
    "AE", "AS", "CS", "DA", "DS", "DT", "IS", "LO", "PN", "SH", "TM", "UC", "UI",
}  # fmt: skip
VRS = BINARY_VRS | TEXT_VRS | {*NUMBER_FORMATS, "AT", "SQ"}
LONG_VRS = BINARY_VRS | {"SQ", "SV", "UV", "UC", "UR", "UT"}  # have a 4-byte length, PS3.5 7.1.2
WORD_SIZES = {
    "US": 2, "SS": 2, "OW": 2, "AT": 2,
    "UL": 4, "SL": 4, "FL": 4, "OF": 4, "OL": 4,
    "UV": 8, "SV": 8, "FD": 8, "OD": 8, "OV": 8,
}  # fmt: skip
"""The size in bytes of one word of each VR that has a byte order."""

_BY_LOWER_CASE = {keyword.lower(): keyword for keyword in datadict.keyword_dict if keyword}

# Names that early editions had for attributes which have since been renamed.
_RENAMED = {"ImageNumber": "InstanceNumber", "ImageDate": "ContentDate", "ImageTime": "ContentTime"}


def tag(keyword: str) -> int:
    """Return the tag of a keyword that is known to be in the dictionary."""
    return datadict.keyword_dict[keyword]


def tag_set(keywords: str) -> frozenset[int]:
    """Return the tags of keywords that are separated by white space."""
    return frozenset(map(tag, keywords.split()))


@lru_cache(maxsize=4096)
def key(keyword: str) -> str:
    """Return a keyword's key in DICOM JSON: its tag as eight hex digits."""
    return f"{tag(keyword):08X}"


def parse(text: str) -> int | None:
    """Return the tag that a keyword or eight hex digits name, or None for any other text.

    Older keywords count too, such as `PatientsName`.
    """
    if re.fullmatch(r"[0-9A-Fa-f]{8}", text):
        return int(text, 16)
    if not text:
        return None
    if text in datadict.keyword_dict:
        return datadict.keyword_dict[text]
    return _older_keywords().get(text)


@cache
def _older_keywords() -> dict[str, int]:
    """Return the keywords that toolkits made of the attributes' names before PS3.6 had its own.

    They keep the s of a possessive, and some keep the small letter of a word such as "of".
    """
    older = {name: tag(keyword) for name, keyword in _RENAMED.items()}
    for keyword, number in datadict.keyword_dict.items():
        if keyword:
            name = datadict.dictionary_description(number)
            words = re.findall(r"[A-Za-z0-9]+", re.sub(r"'|\((?=s\))", "", name))
            older.setdefault("".join(words), number)
            older.setdefault("".join(word[0].upper() + word[1:] for word in words), number)
    return older


@cache
def _older_in_lower_case() -> frozenset[str]:
    return frozenset(keyword.lower() for keyword in _older_keywords())


def looks_like_tag(text: str) -> bool:
    """Tell whether the text is a tag, or a keyword in any case."""
    lower_case = text.lower()
    is_keyword = lower_case in _BY_LOWER_CASE or lower_case in _older_in_lower_case()
    return is_keyword or parse(text) is not None


def nearest_keyword(text: str) -> str | None:
    """Return the keyword that the text is probably a misspelling of, or None."""
    matches = get_close_matches(text[:64].lower(), _BY_LOWER_CASE, n=1, cutoff=0.8)
    return _BY_LOWER_CASE[matches[0]] if matches else None


def keyword(number: int) -> str:
    """Return a tag's keyword, or an empty string for a private or unknown tag."""
    return "" if is_private(number) else datadict.keyword_for_tag(number)


def describe(number: int) -> str:
    """Return a tag as messages show it, such as `(0010,0020) PatientID`."""
    return f"({number >> 16:04X},{number & 0xFFFF:04X}) {keyword(number)}".rstrip()


def is_private(number: int) -> bool:
    """Tell whether a tag is private, which is when its group is odd."""
    return bool(number & 0x10000)


def is_overlay(number: int) -> bool:
    """Tell whether a tag is in one of the overlay groups 60xx."""
    return number >> 24 == 0x60


def creator_of(number: int) -> int:
    """Return the tag of the element that reserves a private element's block (PS3.5 7.8.1)."""
    return number & 0xFFFF0000 | (number & 0xFF00) >> 8


def pack(numbers: Iterable[int]) -> bytes:
    """Encode tags as the little-endian value of an AT element."""
    return b"".join(struct.pack("<HH", *divmod(number, 0x10000)) for number in numbers)


@lru_cache(maxsize=16384)
def dictionary_vr(number: int, creator: bytes = b"") -> str:
    """Return the dictionary's VR, which may be a choice such as `US or SS`, or else UN."""
    if number & 0xFFFF == 0:  # a group length
        return "UL"
    try:
        if not is_private(number):
            return datadict.dictionary_VR(number)
        if 0x10 <= number & 0xFFFF <= 0xFF:  # a private creator
            return "LO"
        creator_name = creator.decode("latin-1").strip(" \0")
        return datadict.private_dictionary_VR(number, creator_name) if creator_name else "UN"
    except KeyError:
        return "UN"
