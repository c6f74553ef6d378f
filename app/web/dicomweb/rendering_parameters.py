"""Parse the query parameters that WADO-RS and WADO-URI share for rendering."""

import codecs
import re

from app.errors import BadRequest, NotAcceptable
from app.imaging import annotation
from app.web.context import RequestContext
from app.web.routes import describe_parameter

ANNOTATION = describe_parameter(
    "annotation", "Text to burn in: `patient`, `technique`, or both with a comma."
)
CHARSET = describe_parameter(
    "charset", "The character set of text.", examples=["utf-8", "iso-8859-1"]
)


_MAX_MAGNITUDE = 1e30
# How the names of character sets begin. This keeps out Python's other codecs, such as base64.
_CHARSET_PREFIXES = ("utf-", "iso", "cp", "ascii", "euc", "gb", "big5", "shift_jis", "koi8", "tis")


def parse_numbers(name: str, text: str) -> list[float | None]:
    """Parse a parameter's comma-separated decimals. A value that is left empty gives None."""
    problem = f"{name}={text} is not valid: expected numbers"
    try:
        values = [float(field) if field.strip() else None for field in text.split(",")]
    except ValueError:
        raise BadRequest(problem) from None
    if not all(value is None or abs(value) < _MAX_MAGNITUDE for value in values):  # NaN fails too
        raise BadRequest(problem)
    return values


def parse_annotations(context: RequestContext) -> frozenset[str]:
    """Return the requested kinds of annotation that are supported, and warn of the others."""
    names = ",".join(context.query.get("annotation", ())).split(",")
    requested = {name.strip() for name in names if name.strip()}
    unsupported = sorted(requested - annotation.ANNOTATIONS.keys())
    if unsupported:
        context.warn(f"The following annotation values are not supported: {','.join(unsupported)}")
    return frozenset(requested & annotation.ANNOTATIONS.keys())


def charset_names(context: RequestContext) -> list[str]:
    """Return the names in the `charset` parameter, in order, without weights and wildcards."""
    entries = (context.query_text("charset") or "").split(",")
    names = [entry.partition(";")[0].strip() for entry in entries]
    return [name for name in names if name and name != "*"]


def choose_text_charset(context: RequestContext) -> str:
    """Return the first requested character set that is known, or UTF-8 if none is requested."""
    requested = charset_names(context)
    for name in requested or ["utf-8"]:
        if re.fullmatch(r"[\w-]+", name, re.ASCII) and _is_text_encoding(name):
            return name.lower()
    raise NotAcceptable(f"charset={','.join(requested)} names no known character set")


def _is_text_encoding(name: str) -> bool:
    try:
        return codecs.lookup(name).name.startswith(_CHARSET_PREFIXES)
    except LookupError:
        return False
