"""Read dose from one report, dose page, performed step or image."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from statistics import fmean
from typing import Any, TypeAlias

from app.dicom import json_model, normal_forms, tags
from app.dicom.dose import fields, units
from app.dicom.dose.fields import Field
from app.dicom.header import Header

Values: TypeAlias = dict[str, Any]
"""By the names in `fields`. What is absent or empty has no entry."""

X_RAY = frozenset({"CT", "CR", "DX", "RF", "XA", "MG", "IO", "PX"})
DOSE_REPORT = "1.2.840.10008.5.1.4.1.1.88.67"
DOSES = ("dlp_mGy_cm", "ctdi_vol_mGy", "dap_Gy_m2", "dose_rp_Gy", "agd_mGy")

_EVENTS = (fields.CT_EVENT, fields.X_RAY_EVENT)
_OF_AN_EXPOSURE = {*DOSES, "kvp_kV", "exposure_mAs", "entrance_dose_mGy"}
_MOST_UNDESCRIBED = 1000


class Rank(IntEnum):
    """For the same exposures, the higher counts."""

    IMAGE = 0
    MPPS = 1
    PAGE = 2
    REPORT = 3


@dataclass
class Source:
    rank: Rank
    uid: str
    modality: str
    events: list[Values] = field(default_factory=list)
    totals: Values = field(default_factory=dict)
    """As it states them."""
    problems: list[str] = field(default_factory=list)
    series: str = ""
    intent: str = ""
    made_from: frozenset[str] = frozenset()
    """An image's source images; a step's series."""
    slice: Values | None = None
    acquisition: str = ""
    """The same for the CT slices of one scan."""


def of_instance(header: Header) -> Source | None:
    """None if it has nothing to do with dose."""
    uid, modality = header.text(tags.SOP_INSTANCE), header.text("Modality").upper()
    if _concept(header) == fields.REPORT or header.text(tags.SOP_CLASS) == DOSE_REPORT:
        return _Reader(Source(Rank.REPORT, uid, ""), header).report()
    is_capture = header.text(tags.SOP_CLASS).startswith("1.2.840.10008.5.1.4.1.1.7")
    if is_capture and header.items("ExposureDoseSequence"):
        return _Reader(Source(Rank.PAGE, uid, modality), header).summary()
    if modality in X_RAY:
        return _Reader(Source(Rank.IMAGE, uid, modality), header).image()
    return None


def of_step(uid: str, header: Header) -> Source | None:
    series = frozenset(each.text(tags.SERIES) for each in header.items("PerformedSeriesSequence"))
    source = Source(Rank.MPPS, uid, header.text("Modality").upper(), made_from=series - {""})
    return source if _Reader(source, header).summary().events else None


class _Reader:
    def __init__(self, source: Source, header: Header) -> None:
        self._source, self._header = source, header
        self._context = self._from_header(header, fields.CONTEXT)

    def report(self) -> Source:
        source, outside = self._source, list(_below(self._header, stop=_EVENTS))
        about = self._from_items(outside, fields.OF_REPORT)
        containers = [each for each in outside if _concept(each) in _EVENTS]
        events = [self._event(list(_below(each))) for each in containers]
        if not events and (loose := self._event(outside)).keys() & DOSES:
            events = [loose]  # its items have no container
        # Each plane has a container of its own.
        planes = [
            list(_below(e, stop=_EVENTS)) for e in outside if _concept(e) in fields.ACCUMULATED
        ]
        stated = [self._from_items(each, fields.TOTAL) for each in planes]
        source.totals = self._from_items(outside, fields.TOTAL) if not any(stated) else {}
        for item in (each for each in outside if _concept(each) in fields.BREAST[0].codes):
            stated.append(by_breast(self._from_items([item, *_below(item)], fields.BREAST)))
        source.totals = added([source.totals, *stated])
        source.modality = _modality(about.pop("procedure", ""), events, source.totals)
        start = about.get("irradiation_start") or _moment(self._header, "Content")
        source.events = [self._whole(about | each, start) for each in events]
        if not (events or source.totals):
            source.problems.append("The report has neither events nor totals that can be read")
        return source

    def summary(self) -> Source:
        source, header = self._source, self._header
        source.totals = self._from_header(header, fields.TOTAL)
        events = [self._tagged(each) for each in header.items("ExposureDoseSequence")]
        count = min(int(header.number("TotalNumberOfExposures") or 0), _MOST_UNDESCRIBED)
        has_totals = any(source.totals.values())
        if has_totals or any(each.keys() & _OF_AN_EXPOSURE for each in events):
            events += [{}] * (max(count, has_totals) - len(events))
        if len(events) == 1:
            events = [{k: v for k, v in source.totals.items() if k in DOSES} | events[0]]
        if source.modality not in X_RAY:  # such as OT for a page, or PT for the CT of a PET/CT
            has_dap = "dap_Gy_m2" in source.totals
            usual = "Computed Tomography" * (
                source.modality in ("PT", "NM") or source.rank == Rank.PAGE
            )
            source.modality = _modality("" if has_dap else usual, events, source.totals)
        shared = {k: v for k, v in self._tagged(header).items() if k in ("protocol", "region")}
        start = _moment(header, "Acquisition", "PerformedProcedureStepStart", "Study")
        source.events = [self._whole(shared | each, start) for each in events]
        return source

    def image(self) -> Source:
        source, header = self._source, self._header
        source.series, source.intent = (
            header.text(tags.SERIES),
            header.text("PresentationIntentType"),
        )
        event = self._tagged(header)
        for macro in header.item("SharedFunctionalGroupsSequence").attributes:
            event = (
                self._tagged(header.item("SharedFunctionalGroupsSequence").item(int(macro, 16)))
                | event
            )
        if source.modality == "CT":
            if "DERIVED" in header.values("ImageType")[:1]:
                return source
            source.slice = {k.name: event[k.name] for k in fields.SLICE if k.name in event}
            source.slice |= self._from_header(header, fields.SLICE[-1:])
            number = header.text("AcquisitionNumber") or source.series
            source.acquisition = (
                event.get("uid") or f"{header.text('FrameOfReferenceUID')} {number}"
            )
        elif source.modality != "MG":
            event.pop("agd_mGy", None)  # elsewhere, Organ Dose is of another organ
        if event.keys() & ({"uid", "ctdi_vol_mGy"} if source.modality == "CT" else _OF_AN_EXPOSURE):
            source.events = [self._whole(event, _moment(header, "Acquisition"))]
        origins = (e.text("ReferencedSOPInstanceUID") for e in header.items("SourceImageSequence"))
        source.made_from = frozenset(origins)
        return source

    def _whole(self, event: Values, start: str) -> Values:
        own = {"source": self._source.rank.name.lower(), "source_uid": self._source.uid}
        whole = self._context | event | own | {"modality": self._source.modality}
        if started := _iso(whole.pop("started", "")) or _iso(start):
            whole["started"] = started
        return whole

    def _event(self, items: list[Header]) -> Values:
        event = self._from_items(items, fields.EVENT)
        for name, code, table in (
            ("sources", fields.CT_SOURCE, fields.SOURCE),
            ("filters", fields.X_RAY_FILTER, fields.FILTER),
        ):
            found = [self._from_items([*_below(e)], table) for e in items if _concept(e) == code]
            event |= {name: found} if any(found) else {}
        return event

    def _tagged(self, header: Header) -> Values:
        filters = self._from_header(header, fields.FILTER)
        return self._from_header(header, fields.EVENT) | ({"filters": [filters]} if filters else {})

    def _from_items(self, items: list[Header], table: Sequence[Field]) -> Values:
        by_code: dict[str, list[Header]] = {}
        for item in items:
            by_code.setdefault(_concept(item), []).append(item)
        return self._values(
            (f, [_held(by_code.get(code, []), f) for code in f.codes]) for f in table
        )

    def _from_header(self, header: Header, table: Sequence[Field]) -> Values:
        return self._values((f, [_tagged(header, *each, f) for each in f.keywords]) for f in table)

    def _values(self, found: Iterable[tuple[Field, list[list[tuple[Any, str]]]]]) -> Values:
        values = {}
        for each, alternatives in found:
            given = next(filter(None, alternatives), None)
            if given and (value := self._one(each, given)) is not None:
                values[each.name] = value
        return values

    def _one(self, wanted: Field, given: list[tuple[Any, str]]) -> Any:
        if wanted.unit is None:
            return given[0][0].replace("\0", "")
        numbers = []
        for value, unit in given:
            if (number := units.convert(value, unit, wanted.unit)) is None:
                return self._problem(f"{wanted.name} is in an unknown unit: {unit[:32] or 'none'}")
            numbers.append(number)
        if wanted.several == "one" and len(set(numbers)) > 1:
            return self._problem(f"{wanted.name} has several values that differ")
        return units.rounded(sum(numbers) if wanted.several == "sum" else fmean(numbers))

    def _problem(self, text: str) -> None:
        if text not in self._source.problems:
            self._source.problems.append(text)


def added(several: Iterable[Values], sign: int = 1, to: Values | None = None) -> Values:
    totals = dict(to or {})
    for each in several:
        for name, value in each.items():
            totals[name] = units.rounded(totals.get(name, 0) + sign * value)
    return totals


def by_breast(values: Values) -> Values:
    side = values["laterality"] if values.get("laterality") in ("left", "right") else "unknown"
    return {f"agd_{side}_mGy": values["agd_mGy"]} if "agd_mGy" in values else {}


def _below(parent: Header, stop: Sequence[str] = ()) -> Iterator[Header]:
    """At any depth, since devices leave containers out."""
    for item in parent.items("ContentSequence"):
        yield item
        if _concept(item) not in stop:
            yield from _below(item, stop)


def _concept(item: Header) -> str:
    name = item.item("ConceptNameCodeSequence")
    return name.text("CodeValue") if name.text("CodingSchemeDesignator") in fields.SCHEMES else ""


def _meaning(code: Header) -> str:
    return fields.MEANINGS.get(code.text("CodeValue")) or code.text("CodeMeaning")


def _held(items: list[Header], wanted: Field) -> list[tuple[Any, str]]:
    """The values of content items, each with its unit."""
    if wanted.unit is None:
        texts = (
            _meaning(item.item("ConceptCodeSequence"))
            or next(filter(None, map(item.text, ("TextValue", "UID", "DateTime"))), "")
            for item in items
        )
        return [(text, "") for text in texts if text]
    return [
        (number, each.item("MeasurementUnitsCodeSequence").text("CodeValue"))
        for item in items
        for each in item.items("MeasuredValueSequence") or [item]
        for number in each.numbers("NumericValue") or each.numbers("FloatingPointValue")
    ]


def _tagged(header: Header, keyword: str, unit: str, wanted: Field) -> list[tuple[Any, str]]:
    if keyword in fields.PRIVATE:
        return [(number, unit) for number in _private(header, *fields.PRIVATE[keyword])]
    if tags.key(keyword) not in header.attributes:
        return []
    if wanted.unit:
        return [(number, unit) for number in header.numbers(keyword)]
    text = header.text(keyword) or _meaning(header.item(keyword))
    return [(fields.MEANINGS.get(text, text) if "Later" in keyword else text, "")] if text else []


def _private(header: Header, group: int, creator: str, element: int) -> list[float]:
    """In implicit VR it may have come as bytes."""
    prefix = f"{group:04X}00"
    for key in (each for each in header.attributes if each.startswith(prefix)):
        if header.text(int(key, 16)) == creator:
            tag = group << 16 | int(key[6:], 16) << 8 | element
            raw = base64.b64decode(header.attributes.get(f"{tag:08X}", {}).get("InlineBinary", ""))
            number = json_model.decimal(raw.decode("latin-1"))
            return header.numbers(tag) if number is None else [number]
    return []


def _modality(procedure: str, events: list[Values], totals: Values) -> str:
    names = {name for each in (*events, totals) for name in each}
    if procedure == "Computed Tomography" or names & {"dlp_mGy_cm", "ctdi_vol_mGy"}:
        return "CT"
    if procedure == "Mammography" or any(name.startswith("agd_") for name in names):
        return "MG"
    has_fluoro = totals.get("fluoro_time_s") or any(e.get("type") == "Fluoroscopy" for e in events)
    return "RF" if has_fluoro else "DX"


def _moment(header: Header, *kinds: str) -> str:
    pairs = ((header.text(f"{kind}Date"), header.text(f"{kind}Time")) for kind in kinds)
    return next((f"{normal_forms.term('DA', d)}{t.replace(':', '')}" for d, t in pairs if d), "")


def _iso(written: str) -> str:
    """As the device's clock had it. Only a date, if that is all there is."""
    full = str(normal_forms.term("DT", written) or "")
    if len(written) < 8 or not full:
        return ""
    day = f"{full[:4]}-{full[4:6]}-{full[6:8]}"
    return f"{day}T{full[8:10]}:{full[10:12]}:{full[12:14]}" if written[8:9].isdigit() else day
