"""Retrieve studies, series and instances as files or bulk data, by WADO-RS (PS3.18 10.4)."""

from collections.abc import Iterator, Sequence

from starlette.responses import Response
from zipstream import ZipStream

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import BadRequest, NotAcceptable, Unconvertible
from app.services.retrieval import instance_files, outgoing, retrieve
from app.services.retrieval.outgoing import OutgoingInstance, Retrieval, RetrievalOptions
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.dicomweb import bulk_data, bulk_values, paths
from app.web.multipart import Part
from app.web.negotiation import AS_STORED, DICOM, MediaRange, Offer
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
    NOT_MODIFIED,
    RANGE,
    WARNING_HEADER,
    Route,
    describe_parameter,
    describe_response,
)

_PARTS, _ONE_FILE, _ZIP = Offer(DICOM, multipart=True), Offer(DICOM), Offer(negotiation.ZIP)
_BULK_PARTS = [Offer(media_type, multipart=True) for media_type in bulk_values.MEDIA_TYPES]


def retrieve_instances(context: RequestContext) -> Response:
    """Part 10 files. `transfer-syntax=*`, or a wildcard type, gives them as stored; a UID converts
    them. A DICOM type with no syntax means Explicit VR Little Endian, unless an instance is held
    in a lossy syntax or cannot be decoded.

    A multipart type of bulk data, such as `application/octet-stream` or `image/*`, gives the
    instances' bulk data instead. Each part's Content-Location is its BulkDataURI, followed by
    `/frames/` and a number if it is one of several compressed frames.
    """
    instances = context.locate()
    context.warn_of_unknown_parameters(
        spec["name"]
        for spec in (ACCEPT, ANONYMIZE, _ORIGINAL, _VERSION, INCLUDE_REJECTED_PARAMETER)
    )
    accepted = context.accepted_types
    offers = [_PARTS, _ONE_FILE, _ZIP] if context.target.instance else [_PARTS, _ZIP]
    form = negotiation.best_offer(accepted, offers)
    if _may_name_bulk_data(accepted) and (
        negotiation.best_offer(accepted, [*offers, *_BULK_PARTS]) in _BULK_PARTS
    ):
        try:
            _refuse_parameters_of_files(context)
            return bulk_data.respond_in_place_of_files(context, instances)
        except (BadRequest, NotAcceptable):
            if form is None:
                raise
    if form is None:
        raise NotAcceptable(
            f"This resource comes as: {', '.join(map(str, offers))}; "
            f"or as bulk data, such as {_BULK_PARTS[0]}. "
            "For a picture or a video to look at, add /rendered to the URL"
        )
    return _respond_with_files(context, instances, form)


def _may_name_bulk_data(accepted: Sequence[MediaRange]) -> bool:
    """Rule out the usual requests, for DICOM files or for anything, without rating each offer."""
    return any(each.multipart and each.media_type != DICOM for each in accepted)


def _refuse_parameters_of_files(context: RequestContext) -> None:
    """Refuse what cannot be done to bulk data. Above all, it must not pass for anonymous."""
    named = [name for name in ("anonymize", "original") if context.query_flag(name)]
    if context.query_text("version"):
        named.append("version")
    if named:
        raise BadRequest(f"{named[0]} works only where whole DICOM objects are retrieved")


def _respond_with_files(
    context: RequestContext, instances: list[StoredInstance], form: Offer
) -> Response:
    version = context.query_integer("version", 1)
    if version:
        instances = [retrieve.version_of(context.archive, stored, version) for stored in instances]
    accepted = [media_range for media_range in context.accepted_types if media_range.covers(form)]
    is_original = context.query_flag("original")
    is_anonymous = context.query_flag("anonymize")
    if is_original and is_anonymous:
        raise BadRequest("original and anonymize exclude each other")

    total = len(instances)
    instances, unavailable = instance_files.split_by_readability(context.archive, instances)

    def respond() -> Response:
        retrieval = Retrieval(context.archive, RetrievalOptions(anonymize=is_anonymous))
        copies = []
        refusals = list(unavailable)
        for stored in instances:
            try:
                if is_original:
                    copies.append(outgoing.original(context.archive, stored))
                else:
                    syntaxes = _acceptable_syntaxes(context, stored, form, accepted)
                    copies.append(retrieval.prepare(stored, syntaxes))
            except Unconvertible as refusal:
                refusals.append(refusal)
        status = responses.partial_content_status(context, refusals, total, "instances")
        if form == _ONE_FILE:
            return file_response(context, copies[0], _content_type(copies[0]))
        if form == _ZIP:
            return _zip_response(context, copies, status)
        body, content_type = responses.multipart_related(_parts(context, instances, copies), DICOM)
        return responses.StreamedResponse(body, content_type, status)

    ready_uids = context.archive.settings.storage.renditions
    fingerprint = retrieve.fingerprint(
        instances, str(form), str(accepted), str(is_original), str(is_anonymous), *ready_uids
    )
    return responses.with_etag(context, fingerprint, respond)


def file_response(context: RequestContext, copy: OutgoingInstance, content_type: str) -> Response:
    """Respond with one Part 10 file, as a download that is named after its SOP Instance UID."""
    response = responses.single_part(context, copy.file, content_type)
    response.headers["Content-Disposition"] = f'attachment; filename="{copy.target.instance}.dcm"'
    return response


def _acceptable_syntaxes(
    context: RequestContext, stored: StoredInstance, form: Offer, accepted: list[MediaRange]
) -> list[TransferSyntax]:
    """List the transfer syntaxes that the client accepts for an instance, the most wanted first."""
    ready_uids = context.archive.settings.storage.renditions
    stored_syntax = stored.file.syntax

    def meant_by(media_range: MediaRange) -> list[TransferSyntax]:
        if media_range.syntax == AS_STORED or (media_range.syntax is None and form == _ZIP):
            return [stored_syntax]
        if media_range.syntax:
            return [transfer_syntaxes.by_uid(media_range.syntax)]
        return outgoing.default_syntaxes(stored)

    def rank(choice: tuple[float, list[TransferSyntax]]) -> tuple[float, ...]:
        quality, syntaxes = choice
        return negotiation.syntax_rank(quality, syntaxes[0], stored_syntax, ready_uids)

    refused_uids = {media_range.syntax for media_range in accepted if media_range.quality == 0}
    choices = [
        (media_range.quality, meant_by(media_range))
        for media_range in accepted
        if media_range.quality > 0
    ]
    acceptable = []
    for _, syntaxes in sorted(choices, key=rank):
        acceptable += [syntax for syntax in syntaxes if syntax.uid not in refused_uids]
    return acceptable


def _content_type(copy: OutgoingInstance) -> str:
    return f"{DICOM}; transfer-syntax={copy.file.syntax.uid}"


def _parts(
    context: RequestContext, instances: Sequence[StoredInstance], copies: Sequence[OutgoingInstance]
) -> Iterator[Part]:
    """Yield a part for each file. A file with a new UID, as when anonymized, has no location."""
    stored_uids = {stored.uid for stored in instances}
    for copy in copies:
        headers = {"Content-Type": _content_type(copy)}
        if copy.target.instance in stored_uids:
            headers["Content-Location"] = context.retrieve_url(copy.target)
        if copy.file.size is not None:
            headers["Content-Length"] = str(copy.file.size)
        yield Part(headers, copy.file.read())


def _zip_response(
    context: RequestContext, copies: Sequence[OutgoingInstance], status: int
) -> Response:
    """Stream files as a ZIP, each as `study/series/instance.dcm`."""
    bundle = ZipStream(sized=all(copy.file.size is not None for copy in copies))
    for copy in copies:
        bundle.add(copy.file.read(), "/".join(_uids_of(copy)) + ".dcm", size=copy.file.size)
    # The ZIP is named after the last UID in the request's path. That UID is taken from a file,
    # because anonymizing replaces it.
    uids_in_path = len(context.path.keys() - {"category"})
    name = _uids_of(copies[-1])[uids_in_path - 1]
    headers = {"Content-Disposition": f'attachment; filename="{name}.zip"'}
    size = len(bundle) if bundle.sized else None
    return responses.StreamedResponse(bundle, negotiation.ZIP, status, headers, size)


def _uids_of(copy: OutgoingInstance) -> list[str]:
    return [uid for uid in copy.target.uids if uid]


ANONYMIZE = describe_parameter(
    "anonymize", "`yes` applies the basic confidentiality profile of PS3.15.", enum=["yes", "no"]
)
_VERSION = describe_parameter(
    "version", "An earlier version of the instance; the first is 1.", "integer", minimum=1
)
_ORIGINAL = describe_parameter(
    "original", "The very bytes that were received, without corrections.", "boolean"
)


def _route(path: str, what: str) -> Route:
    is_one = path.endswith("{instance}")
    forms = [_PARTS, _ONE_FILE, _ZIP] if is_one else [_PARTS, _ZIP]
    forms += _BULK_PARTS
    partial = (
        "A byte range, or some of the bulk data."
        if is_one
        else "Those instances that could be had and converted."
    )
    answers = {
        200: describe_response("The instances, by series number and instance number.", *forms),
        206: describe_response(partial, *forms, headers=WARNING_HEADER),
        304: NOT_MODIFIED,
    }
    for_one_instance = (_VERSION, RANGE) if is_one else ()
    parameters = (
        ACCEPT,
        ANONYMIZE,
        _ORIGINAL,
        IF_NONE_MATCH,
        *for_one_instance,
        INCLUDE_REJECTED_PARAMETER,
    )
    return Route(
        "GET",
        path,
        retrieve_instances,
        summary=f"Retrieve {what}",
        tag="Retrieve",
        responses=answers,
        errors=[400, 404, 406, 502],
        parameters=parameters,
        role="reader",
        is_by_study=True,
    )


ROUTES = tuple(_route(path, what) for path, what in paths.RESOURCES.items())
