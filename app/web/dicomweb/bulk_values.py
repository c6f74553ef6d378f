"""Choose the form of frames and bulk values, and respond with them (PS3.18 8.7.3.3)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import OCTET_STREAM, TransferSyntax
from app.errors import NotAcceptable, Unconvertible
from app.imaging import transcode
from app.services.retrieval import retrieve
from app.services.retrieval.instance_files import Content
from app.web import responses
from app.web.context import RequestContext
from app.web.multipart import Part
from app.web.negotiation import AS_STORED, MediaRange, Offer, syntax_rank

MEDIA_TYPES = tuple(dict.fromkeys(syntax.media_type for syntax in transfer_syntaxes.SYNTAXES))
"""The media types in which a frame or a bulk value can come."""

# What a value is converted to when the client names a media type but no transfer syntax.
_LOSSLESS = [
    syntax
    for syntax in transcode.TARGET_SYNTAXES
    if syntax == transfer_syntaxes.EXPLICIT or not (syntax.native or syntax.lossy)
]


@dataclass(frozen=True)
class Value:
    """A frame or a bulk value, in the form that the client chose."""

    content: Content
    location: str
    form: Offer

    @property
    def content_type(self) -> str:
        return f"{self.form.media_type}; transfer-syntax={self.content.syntax.uid}"


class Payload(NamedTuple):
    """The values of a response, and its status, which is 206 if some were left out."""

    values: list[Value]
    status: int = 200


def read_in_best_form(
    context: RequestContext,
    accepted: tuple[MediaRange, ...],
    stored_syntax: TransferSyntax,
    read: Callable[[TransferSyntax], list[Content]],
    is_only_value: bool,
) -> tuple[Offer, list[Content]]:
    """Read content in the first acceptable form to which it can be converted.

    A single-part form will do only if the whole response is one piece of content.
    """
    refusals: list[NotAcceptable] = []
    ready_uids = context.archive.settings.storage.renditions
    for form, syntax in _acceptable_forms(accepted, stored_syntax, ready_uids):
        try:
            contents = read(syntax)
        except Unconvertible as refusal:
            refusals.append(refusal)
            continue
        if form.multipart or (is_only_value and len(contents) == 1):
            return form, contents
    if refusals:
        raise refusals[0]
    stored_form = Offer(stored_syntax.media_type, multipart=True)
    raise NotAcceptable(
        f"As stored, this comes as {stored_form}; transfer-syntax={stored_syntax.uid}"
    )


@lru_cache(maxsize=256)
def _acceptable_forms(
    accepted: tuple[MediaRange, ...], stored_syntax: TransferSyntax, ready_uids: tuple[str, ...]
) -> list[tuple[Offer, TransferSyntax]]:
    """List the forms and transfer syntaxes that the client accepts, the most wanted first."""
    ranks_and_choices = []
    for media_range in accepted:
        is_octet_stream = media_range.media_type == OCTET_STREAM  # viewers use it for any syntax
        is_multipart = media_range.multipart is not False
        # A client that says `image/*` may be older than the syntax of the renditions.
        preferred_uids = () if media_range.media_type.endswith("*") else ready_uids
        for syntax in _syntaxes_meant_by(media_range, stored_syntax):
            form = Offer(OCTET_STREAM if is_octet_stream else syntax.media_type, is_multipart)
            can_be_sent = not syntax.big_endian and not syntax.deflated
            if media_range.quality and media_range.covers(form) and can_be_sent:
                rank = syntax_rank(media_range.quality, syntax, stored_syntax, preferred_uids)
                ranks_and_choices.append((rank, (form, syntax)))
    ranks_and_choices.sort(key=itemgetter(0))
    return [choice for _, choice in ranks_and_choices]


def _syntaxes_meant_by(
    media_range: MediaRange, stored_syntax: TransferSyntax
) -> list[TransferSyntax]:
    if media_range.syntax not in (None, AS_STORED):
        return [transfer_syntaxes.by_uid(media_range.syntax)]
    if media_range.media_type != OCTET_STREAM:
        return [stored_syntax, *_LOSSLESS]
    if media_range.syntax == AS_STORED:
        return [stored_syntax]
    return [transfer_syntaxes.EXPLICIT]


def respond(
    context: RequestContext, instances: Sequence[StoredInstance], load: Callable[[], Payload]
) -> Response:
    """Respond with the values that `load` gives. It is not called if the client's ETag matches."""

    def respond_anew() -> Response:
        values, status = load()
        first = values[0]
        if not first.form.multipart:
            return responses.single_part(context, first.content, first.content_type)
        if len(values) == 1:
            return _respond_with_one_part(context, first, status)
        body, content_type = responses.multipart_related(_parts(values), first.form.media_type)
        return responses.StreamedResponse(body, content_type, status)

    variant = (str(context.accepted_types), *context.archive.settings.storage.renditions)
    return responses.with_etag(context, retrieve.fingerprint(instances, *variant), respond_anew)


def _respond_with_one_part(context: RequestContext, value: Value, status: int) -> Response:
    """Respond with a multipart body of one part, to which a Range header applies."""
    chunks, size, range_headers = responses.select_range(context, value.content)
    headers = _part_headers(value, size)
    if "Content-Range" in range_headers:
        headers["Content-Range"] = range_headers["Content-Range"]
        status = 206
    body, content_type = responses.multipart_related([Part(headers, chunks)], value.form.media_type)
    return responses.StreamedResponse(body, content_type, status)


def _parts(values: Sequence[Value]) -> Iterator[Part]:
    for value in values:
        yield Part(_part_headers(value, value.content.size), value.content.read())


def _part_headers(value: Value, size: int | None) -> dict[str, str]:
    headers = {"Content-Type": value.content_type, "Content-Location": value.location}
    if size is not None:
        headers["Content-Length"] = str(size)
    return headers
