"""Define the settings of a print."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from app.config.value_types import Section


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


_UPPER_CASE = BeforeValidator(_to_upper_case)
_CodeString = Annotated[str, Field(pattern=r"^[A-Z0-9_ ]{1,16}$"), _UPPER_CASE]
_Density = Annotated[str, Field(pattern=r"^(BLACK|WHITE|[0-9]{1,3})$"), _UPPER_CASE]
_Hundredths = Annotated[int, Field(ge=0, le=999)]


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
    layout: Annotated[str, AfterValidator(_parse_layout)] = "STANDARD\\1,1"
    """Columns and rows; `2,3` will do."""
    orientation: Annotated[Literal["PORTRAIT", "LANDSCAPE"], _UPPER_CASE] | None = None
    """`PORTRAIT` or `LANDSCAPE`."""
    size: _CodeString | None = None
    """Such as `14INX17IN` or `A4`."""
    magnification: _CodeString | None = None
    """`REPLICATE`, `BILINEAR`, `CUBIC` or `NONE`."""
    smoothing: _CodeString | None = None
    """One of the printer's own terms."""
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
    annotate: bool = True
    """Write the patient and the study on each image."""
