"""Parse the query parameters that WADO-RS and WADO-URI share for rendering."""

import codecs
import re

from app.errors import BadRequest, NotAcceptable
from app.imaging import lettering
from app.web.context import Call
from app.web.dicomweb.rendered_instance import alone as alone  # MOVED
from app.web.dicomweb.rendered_instance import content_type as content_type  # MOVED
from app.web.routes import parameter

ANNOTATION = parameter(
    "annotation", "Text to burn in: `patient`, `technique`, or both with a comma."
)
CHARSET = parameter("charset", "The character set of text.", examples=["utf-8", "iso-8859-1"])


_MAX_MAGNITUDE = 1e30
# How the names of character sets begin. This keeps out Python's other codecs, such as base64.
_CHARSET_PREFIXES = ("utf-", "iso", "cp", "ascii", "euc", "gb", "big5", "shift_jis", "koi8", "tis")


def numbers(name: str, written: str) -> list[float | None]:
    """Parse a parameter's comma-separated decimals. A value that is left empty gives None."""
    problem = f"{name}={written} is not valid: expected numbers"
    try:
        values = [float(field) if field.strip() else None for field in written.split(",")]
    except ValueError:
        raise BadRequest(problem) from None
    if not all(value is None or abs(value) < _MAX_MAGNITUDE for value in values):  # NaN fails too
        raise BadRequest(problem)
    return values


def annotations(call: Call) -> frozenset[str]:
    """Return the requested kinds of annotation that are supported, and warn of the others."""
    names = ",".join(call.query.get("annotation", ())).split(",")
    requested = {name.strip() for name in names if name.strip()}
    unsupported = sorted(requested - lettering.ANNOTATIONS.keys())
    if unsupported:
        call.warn(f"The following annotation values are not supported: {','.join(unsupported)}")
    return frozenset(requested & lettering.ANNOTATIONS.keys())


def charset_names(call: Call) -> list[str]:
    """Return the names in the `charset` parameter, in order, without weights and wildcards."""
    entries = (call.text("charset") or "").split(",")
    names = [entry.partition(";")[0].strip() for entry in entries]
    return [name for name in names if name and name != "*"]


def text_charset(call: Call) -> str:
    """Return the first requested character set that is known, or UTF-8 if none is requested."""
    requested = charset_names(call)
    for name in requested or ["utf-8"]:
        if re.fullmatch(r"[\w-]+", name, re.ASCII) and _is_text_encoding(name):
            return name.lower()
    raise NotAcceptable(f"charset={','.join(requested)} names no known character set")


def _is_text_encoding(name: str) -> bool:
    try:
        return codecs.lookup(name).name.startswith(_CHARSET_PREFIXES)
    except LookupError:
        return False
