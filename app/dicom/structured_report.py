"""Render a structured report (PS3.3 C.17) as text, HTML or XML."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from app.dicom.dump import printable
from app.dicom.header import Header

# The facts above the content tree: each one's label and keyword.
_FACTS = {
    "Patient": "PatientName",
    "Patient ID": "PatientID",
    "Born": "PatientBirthDate",
    "Sex": "PatientSex",
    "Study": "StudyDescription",
    "Study date": "StudyDate",
    "Accession number": "AccessionNumber",
    "Referring physician": "ReferringPhysicianName",
    "Report date": "ContentDate",
    "Completion": "CompletionFlag",
    "Verification": "VerificationFlag",
}
# The value types whose value is one attribute, with its keyword.
_KEYWORD_BY_VALUE_TYPE = {
    "TEXT": "TextValue",
    "PNAME": "PersonName",
    "DATE": "Date",
    "TIME": "Time",
    "DATETIME": "DateTime",
    "UIDREF": "UID",
}
_STYLE = (
    ":root{color-scheme:light dark}body{font:15px/1.5 system-ui,sans-serif;max-width:52em;"
    "margin:2em auto;padding:0 1em}th{text-align:left;padding-right:2em}ul{list-style:none;"
    "padding-left:1.5em}body>ul{padding:0}span{white-space:pre-wrap;overflow-wrap:anywhere}"
)


@dataclass(frozen=True)
class ContentItem:
    """A content item, with its name and its value as text for people to read."""

    kind: str
    """The Value Type."""
    relationship: str
    name: str
    value: str
    children: tuple["ContentItem", ...]


def is_report(header: Header) -> bool:
    """Tell whether an instance has a content tree, whatever its SOP class."""
    return header.text("ValueType") == "CONTAINER"


def as_text(header: Header) -> str:
    """Render a report as plain text, with the content tree indented."""
    lines = [f"{label}: {value}" for label, value in _read_facts(header)]
    lines.append("")
    lines += _text_lines(_read_content_item(header), indent="")
    return "".join(f"{printable(line)}\n" for line in lines)


def _text_lines(item: ContentItem, indent: str) -> Iterator[str]:
    first_line, *more_lines = _join(": ", item.name, item.value).splitlines() or [""]
    yield indent + first_line
    for line in more_lines:
        yield f"{indent}  {line}"
    for child in item.children:
        yield from _text_lines(child, indent + "  ")


def as_html(header: Header) -> str:
    """Render a report as a whole HTML page, with the content tree as nested lists."""
    root = _read_content_item(header)
    title = _escape(root.name or "Report")
    rows = "".join(
        f"<tr><th>{label}</th><td>{_escape(value)}</td></tr>"
        for label, value in _read_facts(header)
    )
    return (
        f"<!doctype html>\n<html><head><title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{title}</h1><table>{rows}</table><hr>"
        f"{_html_list(root.children)}</body></html>\n"
    )


def _html_list(items: tuple[ContentItem, ...]) -> str:
    if not items:
        return ""
    return f"<ul>{''.join(map(_html_list_item, items))}</ul>"


def _html_list_item(item: ContentItem) -> str:
    colon = ":" if item.name and item.value else ""
    name = f"<b>{_escape(item.name)}{colon}</b>"
    return f"<li>{name} <span>{_escape(item.value)}</span>{_html_list(item.children)}</li>\n"


def as_xml(header: Header, charset: str) -> str:
    """Render a report as XML that declares `charset`. The caller encodes it."""
    opening = f'<?xml version="1.0" encoding="{charset}"?>\n<report>\n'
    facts = "".join(
        f'<fact name="{label}">{_escape(value)}</fact>\n' for label, value in _read_facts(header)
    )
    return f"{opening}{facts}{_xml_item(_read_content_item(header))}</report>\n"


def _xml_item(item: ContentItem) -> str:
    properties = {"type": item.kind, "relationship": item.relationship, "name": item.name}
    attributes = "".join(f' {name}="{_escape(text)}"' for name, text in properties.items() if text)
    value = f"<value>{_escape(item.value)}</value>" if item.value else ""
    children = "".join(map(_xml_item, item.children))
    return f"<item{attributes}>{value}{children}</item>\n"


def _escape(text: str) -> str:
    """Escape text for HTML or XML. Line breaks stay, and other control characters do not."""
    return "\n".join(escape(printable(line)) for line in text.splitlines())


def _join(separator: str, *parts: str) -> str:
    """Join the parts that are not empty."""
    return separator.join(part for part in parts if part)


def _read_facts(header: Header) -> Iterator[tuple[str, str]]:
    """Yield the label and the value of each fact that is shown above the content tree."""
    for label, keyword in _FACTS.items():
        if value := header.display_text(keyword):
            yield label, value
    for observer in header.items("VerifyingObserverSequence"):
        name = observer.display_text("VerifyingObserverName")
        yield "Verified by", _join("; ", name, observer.display_text("VerificationDateTime"))


def _read_content_item(item: Header) -> ContentItem:
    value_type = item.text("ValueType")
    return ContentItem(
        kind=value_type,
        relationship=item.text("RelationshipType"),
        name=_code_meaning(item.item("ConceptNameCodeSequence")),
        value=_format_value(item, value_type),
        children=tuple(map(_read_content_item, item.items("ContentSequence"))),
    )


def _code_meaning(code: Header) -> str:
    return code.text("CodeMeaning") or code.text("CodeValue")


def _format_value(item: Header, value_type: str) -> str:
    """Return a content item's value as text."""
    if value_type in _KEYWORD_BY_VALUE_TYPE:
        return item.display_text(_KEYWORD_BY_VALUE_TYPE[value_type])
    if value_type == "CODE":
        return _code_meaning(item.item("ConceptCodeSequence"))
    if value_type == "NUM":
        return _format_measurement(item)
    if value_type in ("IMAGE", "COMPOSITE", "WAVEFORM"):
        reference = item.item("ReferencedSOPSequence")
        uid = reference.text("ReferencedSOPInstanceUID")
        frames = reference.text("ReferencedFrameNumber")
        return _join(" ", value_type.lower(), uid, f"frame {frames}" if frames else "")
    if value_type.startswith("SCOORD"):
        coordinates = [f"{number:g}" for number in item.numbers("GraphicData")]
        return _join(" ", item.text("GraphicType"), *coordinates)
    if value_type == "TCOORD":
        keywords = ("ReferencedSamplePositions", "ReferencedTimeOffsets", "ReferencedDateTime")
        return _join(" ", item.text("TemporalRangeType"), *map(item.text, keywords))
    if target := item.text("ReferencedContentItemIdentifier"):
        return "see item " + target.replace("\\", ".")
    if value_type in ("CONTAINER", ""):
        return ""
    return f"(a {value_type} item, which is not shown)"


def _format_measurement(item: Header) -> str:
    measured = item.item("MeasuredValueSequence")
    unit = _format_unit(measured.item("MeasurementUnitsCodeSequence"))
    qualifier = _code_meaning(item.item("NumericValueQualifierCodeSequence"))
    return _join(" ", measured.text("NumericValue"), unit, qualifier)


def _format_unit(code: Header) -> str:
    if code.text("CodingSchemeDesignator") != "UCUM":
        return _code_meaning(code)
    # A UCUM code is the unit's symbol, and its 1 means that there is no unit.
    symbol = code.text("CodeValue")
    return "" if symbol == "1" else symbol
