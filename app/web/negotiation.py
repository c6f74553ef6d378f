"""Media types, and what a client accepts (PS3.18 8.7, RFC 9110 12.5.1)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from app.dicom import transfer_syntaxes
from app.errors import NotAcceptable

DICOM = "application/dicom"
DICOM_JSON = "application/dicom+json"
DICOM_XML = "application/dicom+xml"
JSON = "application/json"
ZIP = "application/zip"
MULTIPART = "multipart/related"
SENDER = "X-Filmroom-Sender"
"""The header in which one Filmroom tells another its AE title."""
ANY = "*/*"
AS_STORED = "*"

_PARAMETER = re.compile(r';\s*([^\s=;]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|([^;]*))')
_ENTRY = re.compile(r'(?:"[^"]*"|[^,])+')
_MOST_ENTRIES = 128
_LAST_RESORT = 1e-6


class Offer(NamedTuple):
    """A form that a response can take."""

    media_type: str
    """Of the payload, or of each of its parts."""
    multipart: bool = False

    def __str__(self) -> str:
        return f'{MULTIPART}; type="{self.media_type}"' if self.multipart else self.media_type


@dataclass(frozen=True)
class Wish:
    """One entry of Accept."""

    media_type: str
    multipart: bool | None
    """None if either will do."""
    syntax: str | None
    quality: float

    def covers(self, offer: Offer) -> bool:
        name = offer.media_type
        general = JSON if name == DICOM_JSON else name
        fits = self.media_type in (ANY, name, general, name.partition("/")[0] + "/*")
        return fits and self.multipart in (None, offer.multipart)

    @property
    def precision(self) -> int:
        return 3 - self.media_type.count("*") - (self.multipart is None)


def parse(text: str) -> tuple[str, dict[str, str]]:
    """A media type in lower case, and its parameters, whether quoted or not."""
    parameters = {
        name.lower(): re.sub(r"\\(.)", r"\1", quoted) or bare.strip().strip("'")
        for name, quoted, bare in _PARAMETER.findall(text)
    }
    return text.partition(";")[0].strip().lower(), parameters


@lru_cache(maxsize=256)
def wishes(accept: str) -> tuple[Wish, ...]:
    """The entries of an Accept header, the most wanted first."""
    entries = [entry for entry in _ENTRY.findall(accept) if entry.strip()]
    found = [_wish(entry) for entry in entries[:_MOST_ENTRIES] or [ANY]]
    if any(wish.media_type == JSON and wish.quality for wish in found):
        # HTTP libraries send this for every request, whatever the resource.
        found.append(Wish(ANY, None, AS_STORED, _LAST_RESORT))
    return tuple(sorted(found, key=lambda wish: (-wish.quality, -wish.precision)))


def best(accepted: Sequence[Wish], offers: Sequence[Offer]) -> Offer:
    """The offer that the client rates highest; among equals, the one named, or else the first."""

    def rating(offer: Offer) -> tuple[float, int]:
        covering = [(wish.precision, wish.quality) for wish in accepted if wish.covers(offer)]
        precision, quality = max(covering, default=(0, 0))
        return quality, precision

    chosen = max(offers, key=rating)
    if not rating(chosen)[0]:
        raise NotAcceptable(f"This resource comes as: {', '.join(map(str, offers))}")
    return chosen


def _wish(entry: str) -> Wish:
    name, parameters = parse(entry)
    multipart = None if name in (ANY, "*") else name in (MULTIPART, "multipart/*")
    if multipart:
        name, inner = parse(parameters.get("type") or ANY)
        parameters = inner | parameters
    name = ANY if name == "*" else transfer_syntaxes.OLDER_MEDIA_TYPES.get(name, name)
    weight = re.fullmatch(r"\d*\.?\d+|\d\.", parameters.get("q", ""), re.ASCII)
    syntax = parameters.get("transfer-syntax") or (AS_STORED if "*" in name else None)
    return Wish(name, multipart, syntax, min(float(weight[0]), 1) if weight else 1)
