"""/api/v1/dose. The name of a quantity ends in its unit, and one that is not known is left out."""

from collections.abc import Iterable
from datetime import date
from itertools import islice
from typing import Annotated, Any, Literal, TypeVar

from fastapi import Depends, Query, Response
from pydantic import AfterValidator, Field, WithJsonSchema
from typing_extensions import TypeAliasType

from app.dicom import identity
from app.errors import BadRequest
from app.services.dose import queries
from app.services.dose.queries import Excess, Filters
from app.web import negotiation, responses
from app.web.api import dose_events
from app.web.api.dependencies import Context, CurrentArchive, Reader
from app.web.api.models import ApiModel, StudyInDoubt
from app.web.api.paging import Page, PageRequest, Paging
from app.web.api.parameters import (
    MayBeEmpty,
    PatientFilter,
    PatientId,
    StudyFilter,
    StudyUid,
    Text,
    given,
)
from app.web.api.route import management_router, problem_responses
from app.web.negotiation import Offer

router = management_router("/dose", "Dose")

P = TypeVar("P", bound=Page)

_CSV = "text/csv"

DoseFormat = Literal["json", "csv"]
DoseTotals = TypeAliasType("DoseTotals", dict[str, int | float])
DoseEvent = TypeAliasType(
    "DoseEvent", Annotated[dict[str, Any], WithJsonSchema(dose_events.SCHEMA)]
)
DoseSlice = TypeAliasType("DoseSlice", dict[str, Any])
DoseProblem = TypeAliasType("DoseProblem", dict[str, str])


class DoseSummary(ApiModel):
    study: str
    patient_id: str
    date: str
    totals: DoseTotals
    """`events`, `dlp_mGy_cm`, `dap_Gy_m2`, `dose_rp_Gy`, `fluoro_time_s`, `agd_left_mGy`..."""
    above: list[Excess]
    """The reference levels that it passes."""
    problems: list[DoseProblem]
    """Each instance that could not be read, wholly or in part, and the reason."""


class StudyDose(DoseSummary):
    events: list[DoseEvent]
    accumulated: list[DoseEvent] = Field(default_factory=list)
    """The totals of each report that has no events, with its equipment and its patient."""
    slices: list[DoseSlice]
    """Of CT: position, current, CTDIvol and water equivalent diameter."""


class DoseHistoryEntry(DoseSummary):
    cumulative: dict[str, float]


class PatientDose(ApiModel):
    patient_id: str
    issuer: str
    studies: list[DoseHistoryEntry]
    totals: DoseTotals
    in_doubt: list[StudyInDoubt] = Field(default_factory=list)
    """Studies under this ID that may be someone else's. They are not in the totals."""


class DoseQuartiles(ApiModel):
    modality: str
    protocol: str
    device: str
    phantom: str
    quantity: str
    count: int
    min: float
    q1: float
    median: float
    q3: float
    max: float
    level: float | None
    """The lowest reference level that applies."""
    accumulated: bool = False
    """The values are the totals of reports that have no events."""


class DoseEventPage(Page):
    items: list[DoseEvent]


class DoseSummaryPage(Page):
    items: list[DoseSummary]


class DoseQuartilesPage(Page):
    items: list[DoseQuartiles]


def _normalize_day(text: str) -> str:
    try:
        return date.fromisoformat(text).isoformat()
    except ValueError as error:
        raise ValueError("expected a date such as 2030-01-31") from error


_Day = Annotated[
    Text, AfterValidator(_normalize_day), WithJsonSchema({"type": "string", "format": "date"})
]
_Since = Annotated[_Day | None, Query(description="Only since this day, inclusive.")]
_Until = Annotated[_Day | None, Query(description="Only until this day, inclusive.")]


async def _get_study_filters(
    study: StudyFilter = None,
    patient_id: PatientFilter = None,
    since: _Since = None,
    until: _Until = None,
) -> Filters:
    return given(study=study, patient_id=patient_id, since=since, until=until)


async def _get_event_filters(
    modality: Annotated[Text | None, Query(description="Only those of this modality.")] = None,
    protocol: Annotated[Text | None, Query(description="Only those of this protocol.")] = None,
    device: Annotated[Text | None, Query(description="Only those of this device.")] = None,
) -> Filters:
    return given(modality=modality.upper() if modality else None, protocol=protocol, device=device)


async def _get_format(
    context: Context,
    format: Annotated[
        DoseFormat | None, Query(description="Takes the place of the Accept header.")
    ] = None,
) -> DoseFormat:
    if format:
        return format
    accepted = negotiation.choose_offer(
        context.accepted_types, [Offer(negotiation.JSON), Offer(_CSV)]
    )
    return "csv" if accepted.media_type == _CSV else "json"


_StudyFilters = Annotated[Filters, Depends(_get_study_filters)]
_EventFilters = Annotated[Filters, Depends(_get_event_filters)]


@router.get(
    "/studies/{study}",
    operation_id="getStudyDose",
    summary="Get a study's dose",
    response_description="The dose.",
    responses=problem_responses(406),
)
def get_study_dose(archive: CurrentArchive, caller: Reader, study: StudyUid) -> StudyDose:
    """Each exposure once. The totals are those that its reports state, where they state them."""
    return StudyDose(**queries.of_study(archive, caller, study))


@router.get(
    "/patients/{patient:path}",
    operation_id="getPatientDose",
    summary="Get a patient's dose",
    response_description="The dose.",
    responses=problem_responses(406),
)
def get_patient_dose(
    archive: CurrentArchive,
    caller: Reader,
    patient_id: PatientId,
    issuer: Annotated[
        str | None, Query(description="Needed if several patients have this ID."), MayBeEmpty()
    ] = None,
    since: _Since = None,
    until: _Until = None,
) -> PatientDose:
    """Each study, the earliest first, with the totals up to it."""
    if not f"{patient_id}{issuer or ''}".isprintable():
        raise BadRequest("A patient's ID and issuer are text")
    patient_id = identity.Patient.from_text(patient_id).id
    filters = given(since=since, until=until, patient_id=patient_id, issuer=issuer)
    return PatientDose.model_validate(queries.of_patient(archive, caller, filters))


@router.get(
    "/events",
    operation_id="listDoseEvents",
    summary="List dose events",
    response_model=DoseEventPage,
    response_description="The dose.",
    responses={200: {"content": {_CSV: {"schema": {"type": "string"}}}}, **problem_responses(406)},
)
def list_dose_events(
    context: Context,
    archive: CurrentArchive,
    caller: Reader,
    study_filters: _StudyFilters,
    event_filters: _EventFilters,
    format: Annotated[DoseFormat, Depends(_get_format)],
    paging: Paging,
) -> DoseEventPage | Response:
    """In pages; or with `format=csv`, or `Accept: text/csv`, all of them. There, text that a
    spreadsheet would take for a formula has an apostrophe put before it. The totals of a report
    that has no events are an item too, marked as `accumulated`.
    """
    rows = queries.events(archive, caller, {**study_filters, **event_filters}, paging.cursor)
    if format == "json":
        return _page_of(DoseEventPage, rows, paging)
    lines = dose_events.encode_csv(event for _, event in rows)
    response = responses.stream_document(context, lines, f"{_CSV}; charset=utf-8")
    response.headers["Content-Disposition"] = 'attachment; filename="dose.csv"'
    return response


@router.get(
    "/statistics",
    operation_id="getDoseQuartiles",
    summary="Get dose quartiles",
    response_description="The dose.",
    responses=problem_responses(406),
)
def get_dose_quartiles(
    archive: CurrentArchive,
    caller: Reader,
    study_filters: _StudyFilters,
    event_filters: _EventFilters,
) -> DoseQuartilesPage:
    """Over events, for each protocol, device and quantity."""
    rows = queries.statistics(archive, caller, {**study_filters, **event_filters})
    return DoseQuartilesPage(items=[DoseQuartiles(**row) for row in rows], next=None)


@router.get(
    "/above",
    operation_id="listStudiesAboveReferenceLevels",
    summary="List studies above reference levels",
    response_description="The dose.",
    responses=problem_responses(406),
)
def list_studies_above_reference_levels(
    archive: CurrentArchive, caller: Reader, filters: _StudyFilters, paging: Paging
) -> DoseSummaryPage:
    """Those that pass one of the `[[reference_levels]]` in the settings, the latest first."""
    if not archive.settings.reference_levels:
        return DoseSummaryPage(items=[], next=None)
    rows = queries.studies(archive, caller, filters, paging.cursor)
    above = ((row_id, summary) for row_id, summary in rows if summary["above"])
    return _page_of(DoseSummaryPage, above, paging)


@router.get(
    "/problems",
    operation_id="listDoseProblems",
    summary="List dose problems",
    response_description="The dose.",
    responses=problem_responses(406),
)
def list_dose_problems(
    archive: CurrentArchive, caller: Reader, filters: _StudyFilters, paging: Paging
) -> DoseSummaryPage:
    """The studies with a report or a value that could not be read, and the reasons."""
    rows = queries.studies(archive, caller, {**filters, "with_problems": "yes"}, paging.cursor)
    return _page_of(DoseSummaryPage, rows, paging)


def _page_of(page_type: type[P], rows: Iterable[tuple[int, Any]], paging: PageRequest) -> P:
    """Make a page of the first rows. Each is an ID, which only the cursor shows, and an item."""
    fetched = list(islice(rows, paging.rows_to_fetch))
    shown = fetched[: paging.limit]
    cursor = str(shown[-1][0]) if len(fetched) > paging.limit else None
    return page_type(items=[item for _, item in shown], next=cursor)
