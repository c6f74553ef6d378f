"""A structured report (PS3.3 C.17) as a tree of names and values, and that as HTML, text or XML."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from app.dicom.dump import printable
from app.dicom.header import Header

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
_PLAIN_VALUES = {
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
class Node:
    kind: str
    relationship: str
    name: str
    value: str
    children: tuple["Node", ...]


def is_report(header: Header) -> bool:
    return header.text("ValueType") == "CONTAINER"


def as_text(header: Header) -> str:
    def lines(node: Node, indent: str) -> Iterator[str]:
        first, *more = ": ".join(filter(None, (node.name, node.value))).splitlines() or [""]
        yield from (indent + first, *(f"{indent}  {line}" for line in more))
        for child in node.children:
            yield from lines(child, indent + "  ")

    facts = (f"{label}: {value}" for label, value in _facts(header))
    return "".join(f"{printable(line)}\n" for line in (*facts, "", *lines(_node(header), "")))


def as_html(header: Header) -> str:
    def listed(nodes: tuple[Node, ...]) -> str:
        return f"<ul>{''.join(map(entry, nodes))}</ul>" if nodes else ""

    def entry(node: Node) -> str:
        name = f"<b>{_escaped(node.name)}{':' if node.name and node.value else ''}</b>"
        return f"<li>{name} <span>{_escaped(node.value)}</span>{listed(node.children)}</li>\n"

    root = _node(header)
    title = _escaped(root.name or "Report")
    rows = (
        f"<tr><th>{label}</th><td>{_escaped(value)}</td></tr>" for label, value in _facts(header)
    )
    return (
        f"<!doctype html>\n<html><head><title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{title}</h1><table>{''.join(rows)}</table><hr>{listed(root.children)}</body></html>\n"
    )


def as_xml(header: Header, charset: str) -> str:
    def element(node: Node) -> str:
        given = {"type": node.kind, "relationship": node.relationship, "name": node.name}
        marks = "".join(f' {name}="{_escaped(text)}"' for name, text in given.items() if text)
        value = f"<value>{_escaped(node.value)}</value>" if node.value else ""
        return f"<item{marks}>{value}{''.join(map(element, node.children))}</item>\n"

    facts = (f'<fact name="{label}">{_escaped(value)}</fact>\n' for label, value in _facts(header))
    opening = f'<?xml version="1.0" encoding="{charset}"?>\n<report>\n'
    return f"{opening}{''.join(facts)}{element(_node(header))}</report>\n"


def _escaped(text: str) -> str:
    return "\n".join(escape(printable(line)) for line in text.splitlines())


def _facts(header: Header) -> Iterator[tuple[str, str]]:
    yield from ((label, value) for label, name in _FACTS.items() if (value := header.shown(name)))
    for observer in header.items("VerifyingObserverSequence"):
        parts = map(observer.shown, ("VerifyingObserverName", "VerificationDateTime"))
        yield "Verified by", "; ".join(filter(None, parts))


def _node(item: Header) -> Node:
    kind = item.text("ValueType")
    name = _meaning(item.item("ConceptNameCodeSequence"))
    children = tuple(map(_node, item.items("ContentSequence")))
    return Node(kind, item.text("RelationshipType"), name, _value(item, kind), children)


def _meaning(code: Header) -> str:
    return code.text("CodeMeaning") or code.text("CodeValue")


def _value(item: Header, kind: str) -> str:
    if kind in _PLAIN_VALUES:
        return item.shown(_PLAIN_VALUES[kind])
    if kind == "CODE":
        return _meaning(item.item("ConceptCodeSequence"))
    parts: tuple[str, ...]
    if kind == "NUM":
        measured = item.item("MeasuredValueSequence")
        unit = measured.item("MeasurementUnitsCodeSequence")
        # A UCUM code is the unit's symbol, and its 1 means that there is none.
        is_symbol = unit.text("CodingSchemeDesignator") == "UCUM"
        parts = (
            measured.text("NumericValue"),
            {"1": ""}.get(unit.text("CodeValue"), unit.text("CodeValue"))
            if is_symbol
            else _meaning(unit),
            _meaning(item.item("NumericValueQualifierCodeSequence")),
        )
    elif kind in ("IMAGE", "COMPOSITE", "WAVEFORM"):
        reference = item.item("ReferencedSOPSequence")
        frames = reference.text("ReferencedFrameNumber")
        parts = (
            kind.lower(),
            reference.text("ReferencedSOPInstanceUID"),
            frames and f"frame {frames}",
        )
    elif kind.startswith("SCOORD"):
        parts = (item.text("GraphicType"), *(f"{n:g}" for n in item.numbers("GraphicData")))
    elif kind == "TCOORD":
        names = ("ReferencedSamplePositions", "ReferencedTimeOffsets", "ReferencedDateTime")
        parts = (item.text("TemporalRangeType"), *map(item.text, names))
    elif target := item.text("ReferencedContentItemIdentifier"):
        parts = ("see item", target.replace("\\", "."))
    else:
        return "" if kind in ("CONTAINER", "") else f"(a {kind} item, which is not shown)"
    return " ".join(filter(None, parts))
