"""Define the settings of a print."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from app.config.value_types import Section

AUTO = "AUTO"
"""The layout or the orientation that is chosen from the images."""

_USUAL_LAYOUTS = "1,1 1,2 2,1 2,2 2,3 3,2 3,3 3,4 4,3 4,4 4,5 5,4"


def _to_number(value: object) -> object:
    return int(value) if isinstance(value, str) else value


def _to_upper_case(value: object) -> object:
    return str(value).upper() if isinstance(value, str | int) else value


def _parse_layout(text: str) -> str:
    """Turn a layout such as `2,3` or `2x3` into an Image Display Format (2010,0010)."""
    match = re.fullmatch(r"(?:STANDARD\\)?([1-9]\d?)[,X]([1-9]\d?)", text.upper(), re.ASCII)
    if match is None:
        raise ValueError("expected COLUMNS,ROWS or STANDARD\\COLUMNS,ROWS")
    columns, rows = match.groups()
    return f"STANDARD\\{columns},{rows}"


def _parse_layout_or_auto(text: str) -> str:
    if text.upper() == AUTO:
        return AUTO
    try:
        return _parse_layout(text)
    except ValueError as error:
        raise ValueError(f"{error}, or AUTO") from error


def _split_at_spaces(value: object) -> object:
    return value.split() if isinstance(value, str) else value


def _check_label(text: str) -> str:
    if "\\" in text or not text.isprintable():
        raise ValueError("expected one line of text with no backslash")
    return text


def _check_configuration(text: str) -> str:
    if not re.fullmatch(r"[ -~\r\n]*", text):
        raise ValueError("expected ASCII text")
    return text


_UPPER_CASE = BeforeValidator(_to_upper_case)
_CodeString = Annotated[str, Field(pattern=r"^[A-Z0-9_ ]{1,16}$"), _UPPER_CASE]
_Density = Annotated[str, Field(pattern=r"^(BLACK|WHITE|[0-9]{1,3})$"), _UPPER_CASE]
_Hundredths = Annotated[int, Field(ge=0, le=999)]
_Text = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
_Layouts = Annotated[
    list[Annotated[str, AfterValidator(_parse_layout)]],
    Field(min_length=1, max_length=100),
    BeforeValidator(_split_at_spaces),
]


class Film(Section):
    """How to print. What is not set is left to the printer."""

    copies: Annotated[int, Field(ge=1, le=99)] = 1
    """How many of each film."""
    priority: Annotated[Literal["HIGH", "MED", "LOW"], _UPPER_CASE] | None = None
    """`HIGH`, `MED` or `LOW`."""
    medium: _CodeString | None = None
    """Such as `BLUE FILM`, `CLEAR FILM` or `PAPER`."""
    destination: _CodeString | None = None
    """Such as `MAGAZINE`, `PROCESSOR` or `BIN_1`."""
    label: Annotated[_Text, Field(max_length=64), AfterValidator(_check_label)] | None = None
    """The Film Session Label, which names the job at the printer."""
    layout: Annotated[str, AfterValidator(_parse_layout_or_auto)] = "STANDARD\\1,1"
    """Columns and rows; `2,3` will do. `AUTO` chooses by the number and shape of the images."""
    layouts: _Layouts | None = None
    """The printer's layouts, for `AUTO` to choose from. Unset, the usual ones up to `4,5`."""
    orientation: Annotated[Literal["PORTRAIT", "LANDSCAPE", "AUTO"], _UPPER_CASE] | None = None
    """`PORTRAIT`, `LANDSCAPE` or `AUTO`. Unset, it is `AUTO` for that layout and at true size."""
    size: _CodeString | None = None
    """Such as `14INX17IN` or `A4`."""
    true_size: bool = False
    """Print each image at the size that its pixel spacing gives, or else fail."""
    crop: bool = False
    """At true size, cut the edges off an image that is too large for the film. Needs `size`."""
    magnification: _CodeString | None = None
    """`REPLICATE`, `BILINEAR`, `CUBIC` or `NONE`."""
    smoothing: _CodeString | None = None
    """One of the printer's own terms."""
    configuration: (
        Annotated[_Text, Field(max_length=1024), AfterValidator(_check_configuration)] | None
    ) = None
    """The Configuration Information, in the printer's own terms, such as a tone curve's name."""
    presentation_lut: Annotated[Literal["IDENTITY", "LIN OD"], _UPPER_CASE] | None = None
    """The Presentation LUT's shape: `IDENTITY` or `LIN OD`. Either light implies `IDENTITY`."""
    illumination: Annotated[int, Field(ge=1, le=65535)] | None = None
    """The luminance of the light box, in cd/m²."""
    ambient_light: Annotated[int, Field(ge=0, le=65535)] | None = None
    """The room's light that the film reflects, in cd/m²."""
    border_density: _Density | None = None
    """`BLACK`, `WHITE`, or hundredths of optical density."""
    empty_density: _Density | None = None
    """The same, for a place with no image."""
    min_density: _Hundredths | None = None
    """In hundredths of optical density."""
    max_density: _Hundredths | None = None
    """The same."""
    trim: bool | None = None
    """Draw a box around each image."""
    polarity: Annotated[Literal["NORMAL", "REVERSE"], _UPPER_CASE] | None = None
    """`NORMAL` or `REVERSE`."""
    bits: Annotated[Literal[8, 10, 12], BeforeValidator(_to_number)] = 8
    """The depth of grey: 8, 10 or 12."""
    colour: bool = False
    """Print in colour. A printer that has only grey prints in grey, with a warning."""
    annotate: bool = True
    """Write the patient and the study in a band under each image."""

    @property
    def layout_choices(self) -> list[str]:
        """The Image Display Formats that a print may have."""
        if self.layout != AUTO:
            return [self.layout]
        return self.layouts or [_parse_layout(text) for text in _USUAL_LAYOUTS.split()]

    @property
    def presentation_lut_shape(self) -> str | None:
        """The shape to ask for, if any. A printer heeds the lights only with a Presentation LUT."""
        has_light = self.illumination is not None or self.ambient_light is not None
        return self.presentation_lut or ("IDENTITY" if has_light else None)
