"""Write text in whichever of the system's fonts have its characters.

Pillow draws a box for a character that a font lacks, and says nothing. Here such a character is
looked for in the other fonts, and becomes `STAND_IN` if none has it. `missing_characters` tells.
"""

import os
import sys
import unicodedata
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path

from PIL import ImageDraw, ImageFont, features

STAND_IN = "?"

_Font = ImageFont.FreeTypeFont | ImageFont.ImageFont

_BUILT_IN = ""
"""In place of a file's path: Pillow's own font, which has little beyond ASCII."""
_PREFERRED = ("DejaVuSans.ttf", "NotoSansCJK-Regular.ttc", "NotoSans-Regular.ttf")
_SUFFIXES = (".ttf", ".ttc", ".otf", ".otc")
_STYLES = ("bold", "italic", "oblique", "light", "thin", "black", "condensed", "mono", "serif")
_PLACEHOLDER_FONTS = ("lastresort", "adobeblank", "adobenotdef")
"""These claim every character, and draw none."""

_NO_CHARACTER = "\U0010ffff"
_PROBE_SIZE = 24
_LINE_SPACING = 1.35
_LEFT_OF_BASELINE = "ls"
_INVISIBLE_CATEGORIES = ("Cc", "Cf")
_JOINERS = "\u200c\u200d"
"""These have no glyph, but decide which letters are joined, as in Persian names."""


def line_height(size: int) -> int:
    """Return the distance from one line to the next, in pixels."""
    return round(size * _LINE_SPACING)


def draw_line(
    draw: ImageDraw.ImageDraw, top_left: tuple[float, float], text: str, size: int, outline: int = 0
) -> None:
    """Write one line in white, with a black outline of that many pixels."""
    left, top = top_left
    for path, run in _runs(text):
        font = _load(path, size)
        draw.text(
            (left, top + size),
            run,
            font=font,
            anchor=_LEFT_OF_BASELINE,
            fill="white",
            stroke_width=outline,
            stroke_fill="black",
        )
        left += font.getlength(run)


def line_width(text: str, size: int) -> float:
    """Return how many pixels wide `draw_line` makes a text."""
    return sum(_load(path, size).getlength(run) for path, run in _runs(text))


def font_for(text: str, size: int) -> _Font:
    """Return the one font that suits a short text best."""
    return _load(_find_font(text) or _BUILT_IN, size)


def missing_characters(text: str) -> list[str]:
    """Return the characters of a text that no font has."""
    return [character for character in _visible(text) if _find_font(character) is None]


def is_misshapen(text: str) -> bool:
    """Tell whether a text needs letters reordered or joined, and Pillow lacks the means here.

    That goes for Arabic, Hebrew and the scripts of India, on a system without FriBiDi.
    """
    needs_shaping = any(
        unicodedata.bidirectional(character) in ("R", "AL")
        or unicodedata.category(character) == "Mc"
        for character in text
    )
    return needs_shaping and not features.check("raqm")


def _visible(text: str) -> str:
    """Compose letters with their accents, and drop the control characters that do nothing here."""
    kept = _JOINERS if features.check("raqm") else ""
    return "".join(
        character
        for character in unicodedata.normalize("NFC", text)
        if character in kept or unicodedata.category(character) not in _INVISIBLE_CATEGORIES
    )


@lru_cache(maxsize=256)
def _runs(text: str) -> list[tuple[str, str]]:
    """Cut a text into stretches of one font each. Return each font's path with its stretch."""
    text = "".join(
        STAND_IN if _find_font(character) is None else character for character in _visible(text)
    )
    whole = _find_font(text)
    if whole is not None:
        return [(whole, text)]
    runs = groupby(text, key=lambda character: _find_font(character) or _BUILT_IN)
    return [(path, "".join(characters)) for path, characters in runs]


@lru_cache(maxsize=4096)
def _find_font(text: str) -> str | None:
    """Return the path of the first font that has all of a text's characters, or None."""
    for path in _font_paths():
        if _has_characters(path, text):
            return path
    return None


def _has_characters(path: str, text: str) -> bool:
    """Tell whether a font draws each character otherwise than one that it cannot have."""
    try:
        font = _load_for_probing(path)
        box = _picture_of(font, _NO_CHARACTER)
        return all(_picture_of(font, each) != box for each in set(text) - {" ", *_JOINERS})
    except OSError:  # a damaged file, or a font of fixed size
        return False


def _picture_of(font: _Font, character: str) -> tuple[tuple[int, int], bytes]:
    mask = font.getmask(character)
    return mask.size, bytes(mask)


@lru_cache(maxsize=8)
def _load_for_probing(path: str) -> _Font:
    """Load a font without shaping, which would put a dotted circle before a lone accent."""
    if path == _BUILT_IN:
        return ImageFont.load_default(_PROBE_SIZE)
    return ImageFont.FreeTypeFont(path, _PROBE_SIZE, layout_engine=ImageFont.Layout.BASIC)


@lru_cache(maxsize=32)
def _load(path: str, size: int) -> _Font:
    if path == _BUILT_IN:
        return ImageFont.load_default(size)
    return ImageFont.FreeTypeFont(path, size)


@cache
def _font_paths() -> list[str]:
    """List the fonts: the preferred ones, Pillow's own, and then the plainest first."""
    files = [
        Path(parent, name)
        for folder in _font_folders()
        for parent, _, names in os.walk(folder)
        for name in names
        if name.lower().endswith(_SUFFIXES) and not name.lower().startswith(_PLACEHOLDER_FONTS)
    ]
    files.sort(key=lambda file: (sum(style in file.name.lower() for style in _STYLES), file))
    preferred = [str(file) for name in _PREFERRED for file in files if file.name == name]
    others = [str(file) for file in files if file.name not in _PREFERRED]
    return [*preferred, _BUILT_IN, *others]


def _font_folders() -> list[str]:
    """Return where fonts are installed: by the XDG Base Directory Specification, or on macOS."""
    own = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    shared = os.environ.get("XDG_DATA_DIRS") or "/usr/local/share:/usr/share"
    folders = [f"{base}/fonts" for base in (own, *shared.split(":")) if base] + ["~/.fonts"]
    if sys.platform == "darwin":
        folders += ["~/Library/Fonts", "/Library/Fonts", "/System/Library/Fonts"]
    # `Path.expanduser` would raise for a user who has no home.
    return [os.path.expanduser(folder) for folder in folders]  # noqa: PTH111
