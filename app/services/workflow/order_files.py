"""Read orders from CSV, as spreadsheets really save it. What is in doubt is refused by name."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from pydicom import datadict

from app.dicom import tags, typed_values, worklist_items
from app.dicom.json_model import Attributes
from app.dicom.typed_values import DateOrder
from app.errors import BadRequest

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ALIASES = {
    "PatientID": "mrn",
    "PatientName": "name patient",
    "PatientBirthDate": "dob birthdate dateofbirth",
    "PatientSex": "sex gender",
    "AccessionNumber": "accession accessionno",
    "RequestedProcedureDescription": "procedure description exam",
    "ReferringPhysicianName": "referringphysician",
    worklist_items.STATION: "station aetitle",
    worklist_items.DATE: "date startdate scheduleddate",
    worklist_items.TIME: "time starttime scheduledtime",
}
_HEADINGS = {keyword.lower(): keyword for keyword in datadict.keyword_dict if keyword} | {
    alias: keyword for keyword, aliases in _ALIASES.items() for alias in aliases.split()
}
_MOST_ABOVE_HEADER = 50
# What another code page looks like in the Western one: runs, symbols, or capitals within a word.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[a-z][À-ÞŠŒŽŸ]|\w[¡-©«-³µ-¹»-¿×÷†‡ˆ‰˜ƒ™‹›‚„]\w")


@dataclass(frozen=True)
class Sheet:
    orders: dict[str, Attributes]
    """By where each stands in the file."""
    warnings: list[str]


def read(data: bytes, charset: str | None, fallback: str, order: DateOrder | None) -> Sheet:
    """`fallback` is the codec for a file that names none and is not Unicode."""
    warnings: list[str] = []
    (_, headings), *rows = _table(_decoded(data, charset, fallback, warnings))
    columns = _columns(headings, warnings)
    records = {}
    for line, cells in rows:
        if any(cell for n, cell in enumerate(cells) if n >= len(headings) or not headings[n]):
            raise BadRequest(f"Line {line} has a value in a column with no heading")
        if cells != headings:
            records[line] = {name: cells[n] for n, name in columns.items() if n < len(cells)}
    if not records:
        raise BadRequest(
            "There are only headings. With curl use --data-binary, as -d drops line ends"
        )
    dates = {
        name: order or typed_values.order_shown_by(each.get(name, "") for each in records.values())
        for name in columns.values()
    }
    found = {}
    for line, record in records.items():
        try:
            found[f"Line {line}"] = worklist_items.read(record, dates)
        except BadRequest as error:
            raise BadRequest(f"Line {line}: {error}") from error
    return Sheet(found, warnings)


def _decoded(data: bytes, charset: str | None, fallback: str, warnings: list[str]) -> str:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise BadRequest("This is a workbook; save it as CSV")
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    if not marked and b"\0" in data[:200]:
        marked = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    remedy = "save it as UTF-8, or pass charset, such as charset=windows-1251"
    try:
        return data.decode(marked or charset or "utf-8")
    except (LookupError, ValueError) as error:
        if marked or charset:
            raise BadRequest(f"The file is not {marked or charset} text; {remedy}") from error
    text = data.decode(fallback, "replace")
    if odd := re.search("\ufffd", text) or (fallback == "cp1252" and _NOT_WESTERN.search(text)):
        line = len(text[: odd.end()].splitlines())
        raise BadRequest(f"Line {line} is neither UTF-8 nor {fallback}; {remedy}")
    warnings.append(f"The file is not UTF-8 and was read as {fallback}; pass charset if it is not")
    return text


def _table(text: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, with their line numbers, from the headings on."""
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    for start, line in enumerate(islice(lines, _MOST_ABOVE_HEADER)):
        for delimiter in ",;\t|":
            named = [_keyword(cell) for cell in line.split(delimiter)]
            if "PatientID" in named and len(set(named) - {None}) > 1:
                return list(_rows(lines, start, delimiter))
    raise BadRequest("No line has headings; expected PatientID, PatientName and other keywords")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    rest = (line.rstrip(" \n") + "\n" for line in lines[start:])
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            # Both are ways to make a spreadsheet keep leading zeros.
            cells = [
                re.sub(r"""^="(.*)"$|^'(\d+)$""", r"\1\2", typed_values.tidy(each)) for each in row
            ]
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise BadRequest(f"Line {start + reader.line_num} is not CSV: {error}") from error


def _keyword(heading: str) -> str | None:
    plain = re.sub(r"['’]s\b|[\W_]", "", heading.lower())
    tag = tags.parse(plain)
    return tags.keyword(tag) if tag else _HEADINGS.get(plain)


def _columns(headings: list[str], warnings: list[str]) -> dict[int, str]:
    columns: dict[int, str] = {}
    for number, heading in enumerate(headings):
        keyword = _keyword(heading)
        if keyword in columns.values():
            raise BadRequest(f"Two columns are {keyword}")
        if keyword:
            columns[number] = keyword
        elif nearest := tags.nearest_keyword(heading):
            raise BadRequest(f"The column {heading} is not a keyword; did you mean {nearest}?")
        elif heading:
            warnings.append(f"The column {heading} is not a keyword and was ignored")
    return columns
