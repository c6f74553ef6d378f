"""The band of text under a printed image: whose it is, of which study, and its scale."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from PIL import Image, ImageDraw

from app.dicom.header import Header
from app.imaging import fonts

_SCALE_BAR_MM = 50
_SCALE_TICK_MM = 10

_GAP = "   "
_MAX_VALUE_LENGTH = 200
"""Enough for a name's three groups of 64 characters."""


class _Field(NamedTuple):
    keyword: str
    template: str
    called: str
    """What a warning calls it."""


# Unless all fit on one line, each group starts a line, and takes more if it needs them.
_GROUPS = (
    (_Field("PatientName", "{}", "the patient's name"),),
    (
        _Field("PatientID", "ID {}", "the patient's ID"),
        _Field("PatientBirthDate", "Born {}", "the birth date"),
        _Field("PatientSex", "Sex {}", "the patient's sex"),
    ),
    (
        _Field("StudyDate", "Study {}", "the study's date"),
        _Field("AccessionNumber", "Accession {}", "the accession number"),
    ),
)


@dataclass(frozen=True)
class Band:
    """A band whose text has been broken into lines. Its sizes are in pixels."""

    columns: int
    font_size: int
    lines: Sequence[str]
    warnings: Sequence[str]
    """What could not be written as it should be. These do not quote the text."""
    pixel_mm: float | None
    """At true size, the side of a pixel. The band then ends with a scale bar."""

    @property
    def rows(self) -> int:
        line_count = len(self.lines) + (1 if self.pixel_mm else 0)
        return line_count * fonts.line_height(self.font_size) + 2 * _margin(self.font_size)

    def draw(self) -> Image.Image:
        """Draw the band, white on black."""
        image = Image.new("L", (self.columns, self.rows))
        draw = ImageDraw.Draw(image)
        left = top = _margin(self.font_size)
        for line in self.lines:
            fonts.draw_line(draw, (left, top), line, self.font_size)
            top += fonts.line_height(self.font_size)
        if self.pixel_mm:
            self._draw_scale_bar(draw, left, top, self.pixel_mm)
        return image

    def _draw_scale_bar(
        self, draw: ImageDraw.ImageDraw, left: int, top: int, pixel_mm: float
    ) -> None:
        bottom = top + self.font_size
        thickness = max(self.font_size // 12, 1)
        ticks = [left + round(mm / pixel_mm) for mm in range(0, _SCALE_BAR_MM + 1, _SCALE_TICK_MM)]
        draw.line([(ticks[0], bottom), (ticks[-1], bottom)], "white", thickness)
        for tick in ticks:
            draw.line([(tick, bottom - self.font_size // 2), (tick, bottom)], "white", thickness)


def lay_out_band(
    header: Header,
    columns: int,
    font_size: int,
    notes: Sequence[str] = (),
    pixel_mm: float | None = None,
) -> Band:
    """Break an image's patient and study, and then each of the notes, into lines that fit."""
    groups: list[tuple[str, ...]] = []
    warnings: list[str] = []
    for fields in _GROUPS:
        phrases = []
        for field in fields:
            value = " ".join(header.display_text(field.keyword).split())[:_MAX_VALUE_LENGTH]
            if not value:
                continue
            phrases.append(field.template.format(value))
            if fault := _find_fault(value, field.called):
                phrases.append(fault.on_film)
                warnings.append(fault.warning)
        groups.append(tuple(phrases))
    width = columns - 2 * _margin(font_size)
    together = tuple(phrase for phrases in groups for phrase in phrases)
    if len(_wrap(together, width, font_size)) == 1:
        groups = [together]
    groups += [(note,) for note in notes]
    lines = [line for phrases in groups for line in _wrap(phrases, width, font_size)]
    return Band(columns, font_size, lines, warnings, pixel_mm)


def describe_scale(plane: str) -> str:
    """Return the note over the scale bar.

    It states a condition, since a printer may scale an image and not say so.
    """
    true_size = f"True size {plane}".strip()
    return f"{true_size} if this bar is {_SCALE_BAR_MM} mm long:"


class _Fault(NamedTuple):
    on_film: str
    warning: str


def _find_fault(value: str, called: str) -> _Fault | None:
    """Say why a value cannot be written properly, if that is so."""
    if missing := fonts.missing_characters(value):
        scripts = sorted({unicodedata.name(each, "UNNAMED").split()[0] for each in missing})
        return _Fault(
            f"({fonts.STAND_IN} = no font)",
            f"No font has some characters of {called} ({', '.join(scripts)}), so the film shows "
            f"{fonts.STAND_IN} for them. Install a font that has them, such as Noto, and restart",
        )
    if fonts.is_misshapen(value):
        return _Fault(
            "(letters out of order)",
            f"The letters of {called} are out of order or not joined on the film. "
            "Install the FriBiDi library, and restart",
        )
    return None


def _margin(font_size: int) -> int:
    return font_size // 2


@lru_cache(maxsize=64)
def _wrap(phrases: tuple[str, ...], width: int, font_size: int) -> list[str]:
    """Put as many phrases on each line as fit."""
    lines: list[str] = []
    for phrase in phrases:
        if lines and fonts.line_width(lines[-1] + _GAP + phrase, font_size) <= width:
            lines[-1] += _GAP + phrase
        else:
            lines += _break_phrase(phrase, width, font_size)
    return lines


def _break_phrase(phrase: str, width: int, font_size: int) -> Iterator[str]:
    """Break a phrase that is wider than a line, at a space where there is one."""
    while fonts.line_width(phrase, font_size) > width:
        end = 1
        while fonts.line_width(phrase[: end + 1], font_size) <= width:
            end += 1
        last_space = phrase.rfind(" ", 1, end + 1)
        if last_space > 0:
            end = last_space
        yield phrase[:end]
        phrase = phrase[end:].lstrip()
    yield phrase
