"""Define the type of the setting `charset_aliases`."""

from typing import Annotated

from pydantic import BeforeValidator


def _parse_pairs(value: object) -> object:
    """Read the table as a variable of the environment gives it: `LABEL=TERM,LABEL=TERM`."""
    if not isinstance(value, str):
        return value
    pairs = [pair.partition("=") for pair in value.split(",")]
    if not all(equals_sign for _, equals_sign, _ in pairs):
        raise ValueError("expected pairs such as ISO_IR 1252=GB18030")
    return {label.strip(): term.strip() for label, _, term in pairs}


CharsetAliases = Annotated[dict[str, str], BeforeValidator(_parse_pairs)]
