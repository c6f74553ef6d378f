"""Parse media types, and choose a form that the client accepts (PS3.18 8.7, RFC 9110 12.5.1)."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import NotAcceptable

DICOM = "application/dicom"
DICOM_JSON = "application/dicom+json"
DICOM_XML = "application/dicom+xml"
JSON = "application/json"
ZIP = "application/zip"
MULTIPART = "multipart/related"
SENDER_HEADER = "X-Filmroom-Sender"
"""The header in which one Filmroom tells another its AE title."""
ANY = "*/*"
AS_STORED = "*"
"""The value of `transfer-syntax` that asks for an instance in the syntax in which it is stored."""

# `; name="quoted value"` or `; name=bare value`.
_PARAMETER = re.compile(r';\s*([^\s=;]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|([^;]*))')
# The text up to the next comma that is not in quotes.
_ENTRY = re.compile(r'(?:"[^"]*"|[^,])+')
_QUALITY = re.compile(r"\d*\.?\d+|\d\.", re.ASCII)
_MAX_ENTRIES = 128
_LAST_RESORT_QUALITY = 1e-6


class Offer(NamedTuple):
    """A form that a response can take."""

    media_type: str
    """The media type of the payload, or of each of its parts."""
    multipart: bool = False

    def __str__(self) -> str:
        return f'{MULTIPART}; type="{self.media_type}"' if self.multipart else self.media_type


@dataclass(frozen=True)
class MediaRange:
    """A media range: one entry of an Accept header."""

    media_type: str
    """The media type of the payload, or of each of its parts. It may have wildcards."""
    multipart: bool | None
    """Whether the payload is to be multipart, or None if either will do."""
    syntax: str | None
    """The `transfer-syntax` parameter: a UID, `AS_STORED`, or None for the default."""
    quality: float
    """The `q` parameter, from 0 (not acceptable) to 1."""

    def covers(self, offer: Offer) -> bool:
        """Tell whether an offer is within this range. Plain JSON covers DICOM JSON too."""
        if self.multipart is not None and self.multipart != offer.multipart:
            return False
        if self.media_type == JSON and offer.media_type == DICOM_JSON:
            return True
        main_type = offer.media_type.partition("/")[0]
        return self.media_type in (ANY, f"{main_type}/*", offer.media_type)

    @property
    def specificity(self) -> int:
        """How specific the range is: 3, less one for each thing that it leaves open."""
        wildcards = self.media_type.count("*")
        if self.multipart is None:
            wildcards += 1
        return 3 - wildcards


def parse_media_type(text: str) -> tuple[str, dict[str, str]]:
    """Split a Content-Type into its media type, in lower case, and its unquoted parameters."""
    parameters = {}
    for name, quoted, bare in _PARAMETER.findall(text):
        value = re.sub(r"\\(.)", r"\1", quoted) if quoted else bare.strip().strip("'")
        parameters[name.lower()] = value
    media_type = text.partition(";")[0].strip().lower()
    return media_type, parameters


@lru_cache(maxsize=256)
def parse_accept(accept: str) -> tuple[MediaRange, ...]:
    """Parse an Accept header into media ranges, the most wanted first. An empty one accepts all."""
    entries = [entry for entry in _ENTRY.findall(accept) if entry.strip()]
    if not entries:
        entries = [ANY]
    accepted = [_parse_media_range(entry) for entry in entries[:_MAX_ENTRIES]]
    if any(media_range.media_type == JSON and media_range.quality for media_range in accepted):
        # HTTP libraries ask for JSON in every request, whatever the resource.
        accepted.append(
            MediaRange(ANY, multipart=None, syntax=AS_STORED, quality=_LAST_RESORT_QUALITY)
        )
    accepted.sort(key=lambda media_range: (-media_range.quality, -media_range.specificity))
    return tuple(accepted)


def choose_offer(accepted: Sequence[MediaRange], offers: Sequence[Offer]) -> Offer:
    """Return the offer that `best_offer` does, or raise `NotAcceptable` if there is none."""
    chosen = best_offer(accepted, offers)
    if chosen is None:
        raise NotAcceptable(f"This resource comes as: {', '.join(map(str, offers))}")
    return chosen


def best_offer(accepted: Sequence[MediaRange], offers: Sequence[Offer]) -> Offer | None:
    """Return the offer that the client rates highest, or None if it accepts none.

    An offer has the quality of the most specific range that covers it. Among equals, the offer that
    is named most specifically wins, and then the first.
    """

    def rating(offer: Offer) -> tuple[float, int]:
        covering = [
            (media_range.specificity, media_range.quality)
            for media_range in accepted
            if media_range.covers(offer)
        ]
        specificity, quality = max(covering, default=(0, 0))
        return quality, specificity

    chosen = max(offers, key=rating)
    quality, _ = rating(chosen)
    return chosen if quality else None


def _parse_media_range(entry: str) -> MediaRange:
    """Parse one entry of Accept. A multipart entry stands for the type of its parts."""
    media_type, parameters = parse_media_type(entry)
    multipart = None if media_type in (ANY, "*") else media_type in (MULTIPART, "multipart/*")
    if multipart:
        media_type, part_parameters = parse_media_type(parameters.get("type") or ANY)
        parameters = part_parameters | parameters
    if media_type == "*":
        media_type = ANY
    else:
        media_type = transfer_syntaxes.OLDER_MEDIA_TYPES.get(media_type, media_type)
    syntax = parameters.get("transfer-syntax") or None
    if syntax is None and "*" in media_type:
        syntax = AS_STORED
    weight = parameters.get("q", "")
    quality = min(float(weight), 1) if _QUALITY.fullmatch(weight) else 1
    return MediaRange(media_type, multipart, syntax, quality)


def syntax_rank(
    quality: float, syntax: TransferSyntax, stored: TransferSyntax, ready_uids: Collection[str]
) -> tuple[float, ...]:
    """Return a key that sorts the transfer syntaxes that a client accepts, the best first.

    Among those of one quality the stored syntax comes first, and the lossy ones last. Otherwise a
    syntax in which renditions are kept ready goes before one that has to be converted to.
    """
    return -quality, syntax != stored, syntax.lossy, syntax.uid not in ready_uids
