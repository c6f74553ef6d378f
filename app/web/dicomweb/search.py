"""Search for patients, studies, series and instances by QIDO-RS (PS3.18 10.6)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, update_wrapper

import orjson
from starlette.responses import JSONResponse, Response

from app.catalog.records import SortOrder
from app.dicom import query_keys, tags, time_zones
from app.dicom.attributes import INDEXED, Level, is_returned_at
from app.dicom.json_model import attribute, by_keyword
from app.errors import BadRequest
from app.services import search
from app.services.exchange import spanning
from app.services.search import Match, Search
from app.web import negotiation
from app.web.context import DICOMWEB, RequestContext
from app.web.dicomweb import data_sets, paths
from app.web.routes import (
    ACCEPT,
    INCLUDE_REJECTED_PARAMETER,
    WARNING_HEADER,
    Route,
    Spec,
    describe_parameter,
    describe_response,
    schema_ref,
)

_RETRIEVE_URL = tags.key("RetrieveURL")
_MAX_PARAMETERS = 200

FUZZY = describe_parameter(
    "fuzzymatching", "Also match names by word prefixes, in any order, accents aside.", "boolean"
)
MORE_RESULTS_WARNING = "There are additional results that can be requested"
PAGING = (
    describe_parameter("limit", "The most matches to return.", "integer", minimum=0),
    describe_parameter("offset", "How many matches to skip.", "integer", minimum=0),
)
INCLUDE = describe_parameter(
    "includefield",
    "More attributes to return, by keyword or tag and with commas between; or `all`.",
    examples=["Manufacturer,00101010"],
)
_PARAMETERS = (
    *PAGING,
    describe_parameter(
        "skipcount", "Do not count the matches past the page, which is quicker.", "boolean"
    ),
    INCLUDE,
    describe_parameter(
        "orderby",
        "Indexed attributes to order by, with `-` for descending. Otherwise newest study first.",
        examples=["PatientName,-StudyDate"],
    ),
    FUZZY,
    ACCEPT,
    INCLUDE_REJECTED_PARAMETER,
)
TIME_ZONE = describe_parameter(
    "TimezoneOffsetFromUTC",
    "The time zone of the dates and times, in the keys and in the answer.",
    examples=["-0500"],
)
# The last three are the standard's, and ask for what the archive always does.
_KNOWN = {
    *(parameter["name"] for parameter in _PARAMETERS),
    *("charset", "emptyvaluematching", "multiplevaluematching"),
}


def find_matches(level: Level, context: RequestContext) -> Response:
    """Any attribute is a key, by keyword or by tag, and `Sequence.Keyword` looks inside a sequence.

    The keys listed here are indexed. Others are matched against the stored headers, up to
    `limits.scanned` of them. `*` and `?` are wildcards; dates and times take `FROM-TO`; a list
    (with `\\`, or `,` where a comma cannot be text) matches any of its values.
    """
    form = data_sets.choose_form(context)
    is_counted = not context.query_flag("skipcount")
    request = replace(parse_search(level, context), counts_remaining=is_counted)
    results = spanning.search(context.archive, context.networks, context.caller, request)
    if results.capped:
        context.warn(f"The answer stops at limits.matches = {results.size}; page on with offset")
    if results.more:
        warn_of_remaining(context, results.remaining, results.is_counted_in_full)
    _warn_if_cut_short(context, results.cut_short)
    for warning in results.warnings:
        context.warn(warning)
    encoded = (_encode_match(context, match) for match in results.matches)
    return respond_with_matches(context, form, results.size, encoded)


def warn_of_remaining(context: RequestContext, count: int, is_exact: bool = True) -> None:
    """Say how many matches come after this page, in the words of PS3.18 8.3.4.4.1."""
    number = str(count) if is_exact else f"at least {count}"
    context.warn(MORE_RESULTS_WARNING.replace("additional", f"{number} additional"))


def respond_with_matches(
    context: RequestContext, form: negotiation.Offer, size: int, encoded: Iterable[bytes]
) -> Response:
    """Respond with `size` encoded matches. With none, `http.empty_search_status` decides."""
    can_be_empty = form == data_sets.AS_JSON  # a multipart body needs a part
    prefers_no_content = context.archive.settings.http.empty_search_status == 204
    if size == 0 and (prefers_no_content or not can_be_empty):
        return Response(status_code=204)
    return data_sets.respond_with(context, form, encoded)


def count_matches(level: Level, context: RequestContext) -> Response:
    """How many matches the same keys have at the resource above."""
    total, cut_short = search.count(context.archive, context.caller, parse_search(level, context))
    _warn_if_cut_short(context, cut_short)
    return JSONResponse({"count": total})


def _warn_if_cut_short(context: RequestContext, cut_short: bool) -> None:
    if cut_short:
        context.warn(
            f"The scan was cut short at limits.scanned = {context.archive.limits.scanned}, "
            "so matches may be missing; add an indexed key"
        )


def _encode_match(context: RequestContext, match: Match) -> bytes:
    """Encode a match as DICOM JSON in the order of its tags, with a Retrieve URL if it has one."""
    if match.target.study or match.target.instance:
        match.attributes[_RETRIEVE_URL] = attribute(
            "UR", context.retrieve_url(match.target) + context.view_query
        )
    return orjson.dumps({key: match.attributes[key] for key in sorted(match.attributes)})


def parse_search(level: Level, context: RequestContext, is_strict: bool = False) -> Search:
    """Parse a request's query parameters into a search.

    An unknown parameter is ignored with a warning (PS3.18 8.3), or refused if `is_strict` is set.
    """
    if len(context.query) > _MAX_PARAMETERS:
        raise BadRequest(f"A search takes up to {_MAX_PARAMETERS} parameters")
    terms = query_keys.without_lone_asterisks(_parse_terms(context, is_strict))
    included = _comma_separated(context, "includefield")
    return Search(
        level,
        context.target,
        terms,
        fuzzy=context.query_flag("fuzzymatching"),
        include=frozenset(_top_level_tag(name) for name in included if name != "all"),
        include_all="all" in included,
        order=tuple(
            SortOrder(_top_level_tag(name.lstrip("+-")), descending=name.startswith("-"))
            for name in _comma_separated(context, "orderby")
        ),
        offset=context.query_integer("offset") or 0,
        limit=context.query_integer("limit"),
        time_zone=time_zones.zone_of_query(terms),
    )


def _parse_terms(context: RequestContext, is_strict: bool) -> dict[query_keys.Path, list[str]]:
    """Return the values of the parameters that are matching keys, by their attribute's path."""
    terms: dict[query_keys.Path, list[str]] = {}
    for name, values in context.query.items():
        if name in _KNOWN:
            continue
        if _looks_like_attribute(name):
            terms.setdefault(query_keys.parse_path(name), []).extend(values)
        elif is_strict:
            raise BadRequest(f"{name} is not a parameter here, nor an attribute")
        else:
            context.warn(f"The parameter {name} is not known and was ignored")
    return terms


def _looks_like_attribute(name: str) -> bool:
    """Tell whether a parameter is meant as a keyword or a tag, even if it is misspelt.

    `patientid=1` is a slip, and ignoring it would answer with every patient.
    """
    return name[:1].isupper() or name[:1].isdigit() or tags.looks_like_tag(name.partition(".")[0])


def _top_level_tag(name: str) -> int:
    return query_keys.parse_path(name)[0]


def _comma_separated(context: RequestContext, name: str) -> list[str]:
    """Return the distinct entries of a list parameter, which may also be repeated."""
    entries = ",".join(context.query.get(name, ())).split(",")
    return list(dict.fromkeys(entry.strip() for entry in entries if entry.strip()))


def key_parameters(top: Level, level: Level) -> Iterator[Spec]:
    """Describe the indexed keys of the levels from `top` down to `level`, for OpenAPI."""
    hints = {"DA": "a date or a range", "TM": "a time or a range", "UI": "a UID or a list"}
    for row in INDEXED:
        is_shown = top <= row.level and is_returned_at(row.path[0], level)
        if is_shown and not row.name.startswith("NumberOf"):
            hint = hints.get(row.vr, "a number" if row.vr in ("IS", "US") else "text or a pattern")
            tag = ".".join(f"{tag:08X}" for tag in row.path)
            yield describe_parameter(row.name, f"Or `{tag}`: {hint}.")


EXAMPLE = by_keyword(
    StudyDate="20240119",
    ModalitiesInStudy=["CT", "SR"],
    RetrieveURL="http://127.0.0.1:8080/dicomweb/studies/1.2.840.99999.1",
    PatientName={"Alphabetic": "Example^Patient"},
    PatientID="1CT1",
    StudyInstanceUID="1.2.840.99999.1",
    NumberOfStudyRelatedInstances=120,
)
_SEARCH_RESPONSES = {
    200: data_sets.describe_list_response(
        "The matches. A Warning says how many remain.", EXAMPLE, headers=WARNING_HEADER
    ),
    204: describe_response(
        "Nothing matches. `http.empty_search_status` can make this 200 with `[]`."
    ),
}
_COUNT = {"schema": schema_ref("MatchCount"), "example": {"count": 42}}
_COUNT_RESPONSES = {
    200: describe_response(
        "The number of matches.", content={negotiation.JSON: _COUNT}, headers=WARNING_HEADER
    )
}

# A path, what it lists, the level of that, and the highest level that the path leaves open.
_RESOURCES = (
    (f"{DICOMWEB}/patients", "patients", Level.PATIENT, Level.PATIENT),
    (paths.STUDIES, "studies", Level.STUDY, Level.PATIENT),
    (f"{DICOMWEB}/series", "series", Level.SERIES, Level.PATIENT),
    (f"{DICOMWEB}/instances", "instances", Level.INSTANCE, Level.PATIENT),
    (f"{paths.STUDY}/series", "a study's series", Level.SERIES, Level.SERIES),
    (f"{paths.STUDY}/instances", "a study's instances", Level.INSTANCE, Level.SERIES),
    (f"{paths.SERIES}/instances", "a series' instances", Level.INSTANCE, Level.INSTANCE),
    (paths.CATEGORY, "non-patient instances", Level.INSTANCE, Level.INSTANCE),
)


def _routes() -> Iterator[Route]:
    for path, what, level, top in _RESOURCES:
        indexed = tuple(key_parameters(top, level))
        finder = update_wrapper(partial(find_matches, level), find_matches)
        counter = update_wrapper(partial(count_matches, level), count_matches)
        yield Route(
            "GET",
            path,
            finder,
            summary=f"Search for {what}",
            tag="Search",
            responses=_SEARCH_RESPONSES,
            errors=[400, 406],
            parameters=(*_PARAMETERS, TIME_ZONE, *indexed),
            role="reader",
            is_by_study=True,
        )
        yield Route(
            "GET",
            f"{path}/count",
            counter,
            summary=f"Count {what}",
            tag="Search",
            responses=_COUNT_RESPONSES,
            errors=[400],
            parameters=(FUZZY, INCLUDE_REJECTED_PARAMETER, TIME_ZONE, *indexed),
            role="reader",
            is_by_study=True,
        )


ROUTES = tuple(_routes())
