"""Serve the modality worklist and performed procedure steps over HTTP (PS3.18 14, 15)."""

from itertools import islice

import orjson
from starlette.responses import Response

from app.dicom import tags, worklist_items
from app.dicom.attributes import Level
from app.dicom.json_model import by_keyword
from app.services.workflow import mpps, worklist
from app.web.context import DICOMWEB, RequestContext
from app.web.dicomweb import data_sets, search
from app.web.negotiation import DICOM_JSON, DICOM_XML
from app.web.routes import (
    ACCEPT,
    BINARY,
    WARNING_HEADER,
    Route,
    describe_parameter,
    describe_response,
    schema_ref,
)


def search_worklist(context: RequestContext) -> Response:
    """The orders that are open, the earliest first, with all their attributes. Any attribute is a
    key, as in a search for studies. One of the step's may be given without its sequence.
    """
    form = data_sets.choose_form(context)
    query = search.parse_search(Level.STUDY, context)
    matches = worklist.find(
        context.archive, context.caller, query.terms, query.fuzzy, query.time_zone
    )
    remaining = islice(matches, query.offset, None)
    page = [dict(sorted(match.items())) for match in islice(remaining, query.limit)]
    if remaining_count := sum(1 for _ in remaining):
        search.warn_of_remaining(context, remaining_count)
    return search.respond_with_matches(context, form, len(page), map(orjson.dumps, page))


def create_or_update(context: RequestContext) -> Response:
    """Creates the step, whose status has to be `IN PROGRESS`. With `?update` it sets the attributes
    that are given, until the status is `COMPLETED` or `DISCONTINUED`.
    """
    uid = context.path["step"]
    attributes = data_sets.read_body(context).attributes
    if "update" in context.query:
        mpps.update(context.archive, context.caller, uid, attributes)
        return Response()
    mpps.create(context.archive, context.caller, uid, attributes)
    return Response(status_code=201, headers={"Location": f"{context.root_url}{_PERFORMED}/{uid}"})


def retrieve_performed_step(context: RequestContext) -> Response:
    """With all its attributes, unless `includefield` names some."""
    form = data_sets.choose_form(context)
    query = search.parse_search(Level.STUDY, context)
    step = mpps.get(context.archive, context.caller, context.path["step"])
    if query.include and not query.include_all:
        included_tags = query.include | {tags.CHARACTER_SET}
        step = {key: attribute for key, attribute in step.items() if int(key, 16) in included_tags}
    return data_sets.respond_with(context, form, [orjson.dumps(step)])


_PERFORMED = f"{DICOMWEB}/modality-performed-procedure-steps"
_ORDER = by_keyword(PatientID="P1", **{worklist_items.STEP: by_keyword(Modality="CT")})
_STEP = by_keyword(PatientID="P1", PerformedProcedureStepStatus=mpps.IN_PROGRESS)
_STEP_PATHS = [
    f"{worklist_items.STEP}.{keyword}"
    for keyword in ("Modality", worklist_items.STATION, worklist_items.DATE, worklist_items.TIME)
]
_KEYS = [
    describe_parameter(name, "Text or a pattern; a date or a time may be a range.")
    for name in ("PatientID", "PatientName", "AccessionNumber", *_STEP_PATHS)
]
ROUTES = (
    Route(
        "GET",
        f"{DICOMWEB}/modality-scheduled-procedure-steps",
        search_worklist,
        summary="Search the worklist",
        tag="Worklist",
        responses={
            200: data_sets.describe_list_response("The matches.", _ORDER, headers=WARNING_HEADER),
            204: describe_response("Nothing matches."),
        },
        errors=[406],
        parameters=(*search.PAGING, search.FUZZY, ACCEPT, search.TIME_ZONE, *_KEYS),
        role="reader",
    ),
    Route(
        "POST",
        _PERFORMED + "/{step}",
        create_or_update,
        summary="Report a performed step",
        tag="Worklist",
        responses={
            200: describe_response("It is updated."),
            201: describe_response("It is created."),
        },
        errors=[409],
        parameters=[describe_parameter("update", "Update the step. Its value is no matter.")],
        body={DICOM_JSON: {"schema": schema_ref("DataSet"), "example": _STEP}, DICOM_XML: BINARY},
        role="writer",
    ),
    Route(
        "GET",
        _PERFORMED + "/{step}",
        retrieve_performed_step,
        summary="Retrieve a performed step",
        tag="Worklist",
        responses={200: data_sets.describe_list_response("A list of one.", _STEP)},
        errors=[406],
        parameters=(search.INCLUDE, ACCEPT),
        role="reader",
    ),
)
