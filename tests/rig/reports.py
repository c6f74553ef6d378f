"""Radiation Dose SRs, as PS3.16 TID 10001 and 10011 lay them out."""

from tests.rig.samples import instance, item, uid


def code(value, scheme="DCM", meaning="any"):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def node(concept, *children, scheme="DCM", **value):
    return item(
        ConceptNameCodeSequence=code(concept, scheme), ContentSequence=[*children] or None, **value
    )


def number(concept, value, unit, *children):
    measured = item(NumericValue=value, MeasurementUnitsCodeSequence=code(unit, "UCUM"))
    return node(concept, *children, ValueType="NUM", MeasuredValueSequence=[measured])


def scan(dlp, event=None, protocol="Head", unit="mGy.cm"):
    dose = node("113829", number("113838", dlp, unit), number("113830", 10, "mGy"))
    return node(
        "113819", node("113769", UID=event or uid()), node("125203", TextValue=protocol), dose
    )


def exposure(*items, event=None):
    return node("113706", node("113769", UID=event or uid()), *items)


def report(*items, like=None, **more):
    own = {
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.88.67",
        "Modality": "SR",
        "PixelData": None,
        "ValueType": "CONTAINER",
        "ConceptNameCodeSequence": code("113701"),
        "ContentSequence": [*items],
        "ContentDate": "20300131",
    }
    return instance(like, SeriesInstanceUID=uid(), **own | more)


def ct_report(total, *scans, **more):
    return report(node("113811", number("113813", total, "mGy.cm")), *scans, **more)
