"""The fields of a dose event as the API gives them out: their schema, and the CSV."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from app.dicom.dose import detail_fields, fields
from app.dicom.dose.values import Values

_Schema = dict[str, Any]

_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _texts(*names: str) -> dict[str, _Schema]:
    return {name: {"type": "string"} for name in names}


def _properties(table: Iterable[fields.Field]) -> dict[str, _Schema]:
    return {field.name: {"type": "number" if field.unit else "string"} for field in table}


def _list_of(title: str, properties: dict[str, _Schema]) -> _Schema:
    return {"type": "array", "items": {"title": title, "type": "object", "properties": properties}}


# In the order of the CSV's columns. Spreadsheets refer to those by place, so add only at the end.
_PROPERTIES: dict[str, _Schema] = {
    **_texts("study", "patient_id", "date", "modality", "device", "source", "source_uid"),
    **_properties([*fields.EVENT, *fields.CONTEXT]),
    "sources": _list_of("XRaySource", _properties(fields.X_RAY_SOURCE)),
    "filters": _list_of("XRayFilter", _properties(fields.FILTER)),
    **_texts("issuer", "patient_name", "patient_sex", "patient_birth_date"),
    **_texts("accession_number", "study_description", "series"),
    "series_number": {"type": "integer"},
    **_texts("series_description"),
    "in_doubt": {"type": "boolean", "description": "An open QA item asks whose the study is."},
    "accumulated": {"type": "boolean", "description": "These are a report's totals, not an event."},
    **_properties(fields.TOTAL),
    **_texts("irradiation_start", "irradiation_end", "reference_point"),
    **_properties([*detail_fields.EQUIPMENT, *detail_fields.DETAILS]),
}

SCHEMA: _Schema = {
    "type": "object",
    "description": "An irradiation event. What is not known is left out.",
    "properties": _PROPERTIES,
    "required": ["study", "patient_id", "date", "modality", "source", "source_uid"],
}


def encode_csv(events: Iterable[Values]) -> Iterator[bytes]:
    """Yield a CSV file with a line for each event, which a spreadsheet can open safely."""
    yield "\ufeff".encode()  # without which Excel does not take it for UTF-8
    yield _csv_line(_PROPERTIES)
    for event in events:
        yield _csv_line(_csv_cell(event[name]) if name in event else None for name in _PROPERTIES)


def _csv_line(cells: Iterable[object]) -> bytes:
    line = io.StringIO()
    # Quoted, or a spreadsheet that splits at semicolons would find new cells in the text.
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(cells)
    return line.getvalue().encode()


def _csv_cell(value: object) -> object:
    if isinstance(value, list):
        return orjson.dumps(value).decode()
    if not isinstance(value, str):
        return value
    text = value.replace("\0", "")  # a spreadsheet skips it, so it could hide a formula's start
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
