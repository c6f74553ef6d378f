"""Read orders from CSV, as spreadsheets really save it. What is unclear is refused, and named."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from pydicom import datadict

from app.config import Limits
from app.dicom import tags, user_input, worklist_items
from app.dicom.json_model import Attributes
from app.dicom.user_input import DateOrder
from app.errors import BadRequest, LimitExceeded

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls
_SNIFFED_BYTES = 200
_DOS_END_OF_FILE = "\x1a"
_DELIMITERS = ",;\t|"
_MAX_LINES_TO_HEADINGS = 50
_MAX_CELLS_IN_ROW = 16_384  # as many as a spreadsheet has, which may save them all though empty
_DEFAULT_LIMITS = Limits()

_KEYWORDS_BY_ALIAS = {
    "mrn": "PatientID",
    "name": "PatientName",
    "patient": "PatientName",
    "dob": "PatientBirthDate",
    "birthdate": "PatientBirthDate",
    "dateofbirth": "PatientBirthDate",
    "sex": "PatientSex",
    "gender": "PatientSex",
    "accession": "AccessionNumber",
    "accessionno": "AccessionNumber",
    "procedure": "RequestedProcedureDescription",
    "description": "RequestedProcedureDescription",
    "exam": "RequestedProcedureDescription",
    "referringphysician": "ReferringPhysicianName",
    "station": worklist_items.STATION,
    "aetitle": worklist_items.STATION,
    "date": worklist_items.DATE,
    "startdate": worklist_items.DATE,
    "scheduleddate": worklist_items.DATE,
    "time": worklist_items.TIME,
    "starttime": worklist_items.TIME,
    "scheduledtime": worklist_items.TIME,
}
_KEYWORDS_BY_HEADING = {
    **{keyword.lower(): keyword for keyword in datadict.keyword_dict if keyword},
    **_KEYWORDS_BY_ALIAS,
}

# What another code page looks like in the Western one: runs, symbols, or capitals within a word.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[a-z][À-ÞŠŒŽŸ]|\w[¡-©«-³µ-¹»-¿×÷†‡ˆ‰˜ƒ™‹›‚„]\w")
# What is dropped from a heading, so that "Patient's name" is PatientName.
_POSSESSIVE_OR_PUNCTUATION = re.compile(r"['’]s\b|[\W_]")
# The two ways to make a spreadsheet keep leading zeros: ="007" and '007.
_QUOTED_NUMBER = re.compile(r"""^="(.*)"$|^'(\d+)$""")


@dataclass(frozen=True)
class Sheet:
    """The orders that a file has, and the warnings for whoever sent it."""

    orders: dict[str, Attributes]
    """By where each stands in the file, such as "Line 2"."""
    warnings: list[str]


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


def read_csv(
    data: bytes,
    charset: str | None,
    fallback: str,
    date_order: DateOrder | None,
    limits: Limits = _DEFAULT_LIMITS,
) -> Sheet:
    """Read the orders in a CSV file.

    `fallback` is the codec for a file that names no `charset` and is not Unicode. `date_order` is
    that of day and month in dates; with None, each column's own values have to show it.
    """
    warnings: list[str] = []
    text = _decode(data, charset, fallback, warnings)
    _check_size(text, limits)
    rows = _read_table(text)
    heading_row = next(rows)
    if sum(map(bool, heading_row.cells)) > limits.order_columns:
        raise LimitExceeded("The column count", "order_columns", limits.order_columns)
    columns = _map_columns(heading_row.cells, warnings)
    records = _read_records(rows, heading_row.cells, columns, limits)
    if not records:
        raise BadRequest(
            "There are only headings. With curl use --data-binary, as -d drops line ends"
        )

    date_orders = {}
    for keyword in columns.values():
        column_values = (record.get(keyword, "") for record in records.values())
        date_orders[keyword] = date_order or user_input.infer_date_order(column_values)

    orders = {}
    for line_number, record in records.items():
        try:
            orders[f"Line {line_number}"] = worklist_items.parse_order(record, date_orders)
        except BadRequest as error:
            raise BadRequest(f"Line {line_number}: {error}") from error
    return Sheet(orders, warnings)


def check_order_count(count: int, limits: Limits) -> None:
    """Refuse a request that has more orders than `limits.orders`."""
    if count > limits.orders:
        raise LimitExceeded("The order count", "orders", limits.orders)


def _check_size(text: str, limits: Limits) -> None:
    """Refuse more lines or cells than a data set may have items or values, even empty ones."""
    if max(text.count("\n"), text.count("\r")) > limits.items:
        raise LimitExceeded("The line count", "items", limits.items)
    if max(map(text.count, _DELIMITERS)) > limits.values:
        raise LimitExceeded("The cell count", "values", limits.values)


def _decode(data: bytes, charset: str | None, fallback: str, warnings: list[str]) -> str:
    """Return a file's text, and add to `warnings` if its character set had to be guessed."""
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise BadRequest("This is a workbook; save it as CSV")
    codec = _detect_unicode(data) or charset
    remedy = "save it as UTF-8, or pass charset, such as charset=windows-1251"
    try:
        return data.decode(codec or "utf-8")
    except (LookupError, ValueError) as error:
        if codec:
            raise BadRequest(f"The file is not {codec} text; {remedy}") from error

    text = data.decode(fallback, "replace")
    garbled = re.search("\N{REPLACEMENT CHARACTER}", text)
    if garbled is None and fallback == "cp1252":
        garbled = _NOT_WESTERN.search(text)
    if garbled:
        line_number = len(text[: garbled.end()].splitlines())
        raise BadRequest(f"Line {line_number} is neither UTF-8 nor {fallback}; {remedy}")
    warnings.append(f"The file is not UTF-8 and was read as {fallback}; pass charset if it is not")
    return text


def _detect_unicode(data: bytes) -> str | None:
    """Return the codec that a byte order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return codec
    start = data[:_SNIFFED_BYTES]
    if b"\0" not in start:
        return None
    has_zeros_first = start[0::2].count(0) > start[1::2].count(0)
    return "utf-16-be" if has_zeros_first else "utf-16-le"


def _read_table(text: str) -> Iterator[_Row]:
    """Find the headings and their delimiter. Return the rows from there on that are not empty."""
    lines = io.StringIO(text.rstrip(_DOS_END_OF_FILE), newline=None)
    for start, line in enumerate(islice(lines, _MAX_LINES_TO_HEADINGS)):
        for delimiter in _DELIMITERS:
            cells = set(line[: csv.field_size_limit()].split(delimiter))
            keywords = {_keyword_of(cell) for cell in cells} - {None}
            if "PatientID" in keywords and len(keywords) > 1:
                return _parse_rows(chain([line], lines), start, delimiter)
    raise BadRequest("No line has headings; expected PatientID, PatientName and other keywords")


def _parse_rows(lines: Iterable[str], start: int, delimiter: str) -> Iterator[_Row]:
    """Yield the rows that are not empty. `start` is the number of lines before these."""
    trimmed_lines = (line.rstrip(" \n") + "\n" for line in lines)
    reader = csv.reader(trimmed_lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if not any(row):
                continue
            if len(row) > _MAX_CELLS_IN_ROW:
                raise csv.Error(f"it has more than {_MAX_CELLS_IN_ROW} cells")
            cells = [
                _QUOTED_NUMBER.sub(r"\1\2", user_input.tidy(cell)) if cell else "" for cell in row
            ]
            if any(cells):
                yield _Row(start + reader.line_num, cells)
    except csv.Error as error:
        raise BadRequest(f"Line {start + reader.line_num} is not CSV: {error}") from error


def _keyword_of(heading: str) -> str | None:
    """Return the keyword that a heading stands for. It may be a keyword, a tag or an alias."""
    bare = _POSSESSIVE_OR_PUNCTUATION.sub("", heading.lower())
    if bare in _KEYWORDS_BY_HEADING:
        return _KEYWORDS_BY_HEADING[bare]
    tag = tags.parse(bare) or tags.parse(heading)
    return tags.keyword(tag) if tag else None


def _map_columns(headings: list[str], warnings: list[str]) -> dict[int, str]:
    """Return each column's keyword by its index, and add to `warnings` for a column with none."""
    columns: dict[int, str] = {}
    for index, heading in enumerate(headings):
        keyword = _keyword_of(heading)
        if keyword in columns.values():
            raise BadRequest(f"Two columns are {keyword}")
        if keyword:
            columns[index] = keyword
        elif nearest := tags.nearest_keyword(heading):
            raise BadRequest(f"The column {heading} is not a keyword; did you mean {nearest}?")
        elif heading:
            warnings.append(f"The column {heading} is not a keyword and was ignored")
    return columns


def _read_records(
    rows: Iterable[_Row], headings: list[str], columns: dict[int, str], limits: Limits
) -> dict[int, dict[str, str]]:
    """Return each row's values by keyword, by line number. Repeated headings are skipped."""
    records = {}
    for row_count, (line_number, cells) in enumerate(rows, 1):
        for index, cell in enumerate(cells):
            if cell and (index >= len(headings) or not headings[index]):
                raise BadRequest(f"Line {line_number} has a value in a column with no heading")
        if cells != headings:
            records[line_number] = {
                keyword: cells[index] for index, keyword in columns.items() if index < len(cells)
            }
        check_order_count(max(len(records), row_count - len(records)), limits)
    return records
