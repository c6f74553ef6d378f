"""Read the dose in one source: a dose report, a dose page, a performed step or an image.

Call `read_instance` or `read_performed_step`. A dose page is a secondary capture of a scanner's
dose screen.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from app.dicom import normal_forms, tags
from app.dicom.dose import fields, units
from app.dicom.dose.values import FieldReader, Values, concept_code, descendants
from app.dicom.header import Header

X_RAY_MODALITIES = frozenset({"CT", "CR", "DX", "RF", "XA", "MG", "IO", "PX"})
"""The modalities whose images may state a dose."""
DOSE_REPORT = "1.2.840.10008.5.1.4.1.1.88.67"
DOSE_FIELDS = ("dlp_mGy_cm", "ctdi_vol_mGy", "dap_Gy_m2", "dose_rp_Gy", "agd_mGy")
"""The names of the fields that are a dose."""

_SECONDARY_CAPTURE_ROOT = "1.2.840.10008.5.1.4.1.1.7"
_EVENT_CONTAINERS = (fields.CT_EVENT_CODE, fields.X_RAY_EVENT_CODE)
# An image or an item with one of these fields stands for an exposure.
_EXPOSURE_FIELDS = {*DOSE_FIELDS, "kvp_kV", "exposure_mAs", "entrance_dose_mGy"}
_CT_EXPOSURE_FIELDS = {"uid", "ctdi_vol_mGy"}
_MAX_UNDESCRIBED_EVENTS = 1000


class Rank(IntEnum):
    """The kind of a source. Of two sources for the same exposures, the higher rank counts."""

    IMAGE = 0
    MPPS = 1
    PAGE = 2
    REPORT = 3


@dataclass
class Source:
    """What one object says about dose."""

    rank: Rank
    uid: str
    modality: str
    events: list[Values] = field(default_factory=list)
    totals: Values = field(default_factory=dict)
    """The totals that the source itself states."""
    problems: list[str] = field(default_factory=list)
    """Why values could not be read."""
    series: str = ""
    """An image's Series Instance UID."""
    intent: str = ""
    """An image's Presentation Intent Type."""
    made_from: frozenset[str] = frozenset()
    """The UIDs of an image's source images, or of a step's series."""
    slice: Values | None = None
    """A CT slice's values of `fields.SLICE`."""
    acquisition: str = ""
    """A key that is the same for the CT slices of one scan."""


def read_instance(header: Header) -> Source | None:
    """Read an instance as a source, or return None if it has nothing to do with dose."""
    uid = header.text(tags.SOP_INSTANCE)
    sop_class = header.text(tags.SOP_CLASS)
    modality = header.text("Modality").upper()
    if concept_code(header) == fields.REPORT_CODE or sop_class == DOSE_REPORT:
        return _SourceReader(Source(Rank.REPORT, uid, modality=""), header).read_report()
    if sop_class.startswith(_SECONDARY_CAPTURE_ROOT) and header.items("ExposureDoseSequence"):
        return _SourceReader(Source(Rank.PAGE, uid, modality), header).read_dose_module()
    if modality in X_RAY_MODALITIES:
        return _SourceReader(Source(Rank.IMAGE, uid, modality), header).read_image()
    return None


def read_performed_step(uid: str, header: Header) -> Source | None:
    """Read a performed procedure step as a source, or return None if it reports no exposure."""
    series = frozenset(item.text(tags.SERIES) for item in header.items("PerformedSeriesSequence"))
    source = Source(Rank.MPPS, uid, header.text("Modality").upper(), made_from=series - {""})
    _SourceReader(source, header).read_dose_module()
    return source if source.events else None


def sum_totals(amounts: Iterable[Values], sign: int = 1, to: Values | None = None) -> Values:
    """Sum values by name, starting from the totals in `to`. A `sign` of -1 subtracts them."""
    totals = dict(to or {})
    for values in amounts:
        for name, value in values.items():
            totals[name] = units.round_off(totals.get(name, 0) + sign * value)
    return totals


def glandular_dose_by_side(values: Values) -> Values:
    """Return the average glandular dose under the name of its side's total, if there is a dose."""
    if "agd_mGy" not in values:
        return {}
    laterality = values.get("laterality")
    side = laterality if laterality in ("left", "right") else "unknown"
    return {f"agd_{side}_mGy": values["agd_mGy"]}


class _SourceReader:
    """Fills in one `Source` from its header."""

    def __init__(self, source: Source, header: Header) -> None:
        self._source = source
        self._header = header
        self._reader = FieldReader(source.problems)
        self._context = self._reader.read_attributes(header, fields.CONTEXT)

    def read_report(self) -> Source:
        """Read a Radiation Dose Structured Report."""
        source = self._source
        outside_events = list(descendants(self._header, stop_at=_EVENT_CONTAINERS))
        shared = self._reader.read_items(outside_events, fields.REPORT_LEVEL)
        procedure = shared.pop("procedure", "")
        events = self._report_events(outside_events)
        source.totals = self._report_totals(outside_events)
        source.modality = _infer_modality(procedure, events, source.totals)
        start = shared.get("irradiation_start") or _first_date_time(self._header, "Content")
        source.events = [self._complete_event(shared | event, start) for event in events]
        if not (events or source.totals):
            source.problems.append("The report has neither events nor totals that can be read")
        return source

    def read_dose_module(self) -> Source:
        """Read the Radiation Dose module of a dose page or of a performed step."""
        source = self._source
        header = self._header
        source.totals = self._reader.read_attributes(header, fields.TOTAL)
        events = self._dose_module_events(source.totals)
        # A page may say OT, and the CT of a PET/CT may say PT.
        if source.modality not in X_RAY_MODALITIES:
            is_usually_ct = source.modality in ("PT", "NM") or source.rank == Rank.PAGE
            is_ct = is_usually_ct and "dap_Gy_m2" not in source.totals
            procedure = "Computed Tomography" if is_ct else ""
            source.modality = _infer_modality(procedure, events, source.totals)
        top_level = self._event_from_attributes(header)
        shared = {name: top_level[name] for name in ("protocol", "region") if name in top_level}
        start = _first_date_time(header, "Acquisition", "PerformedProcedureStepStart", "Study")
        source.events = [self._complete_event(shared | event, start) for event in events]
        return source

    def read_image(self) -> Source:
        """Read an image's own attributes, which describe at most one event."""
        source = self._source
        header = self._header
        source.series = header.text(tags.SERIES)
        source.intent = header.text("PresentationIntentType")
        event = self._event_from_attributes(header)
        shared_groups = header.item("SharedFunctionalGroupsSequence")
        for key in shared_groups.attributes:
            event = self._event_from_attributes(shared_groups.item(int(key, 16))) | event
        if source.modality == "CT":
            if "DERIVED" in header.values("ImageType")[:1]:
                return source
            self._read_slice(event)
        elif source.modality != "MG":
            event.pop("agd_mGy", None)  # elsewhere, Organ Dose is of another organ
        exposure_fields = _CT_EXPOSURE_FIELDS if source.modality == "CT" else _EXPOSURE_FIELDS
        if event.keys() & exposure_fields:
            source.events = [self._complete_event(event, _first_date_time(header, "Acquisition"))]
        source.made_from = frozenset(
            item.text("ReferencedSOPInstanceUID") for item in header.items("SourceImageSequence")
        )
        return source

    def _report_events(self, items: list[Header]) -> list[Values]:
        containers = [item for item in items if concept_code(item) in _EVENT_CONTAINERS]
        if containers:
            return [self._event_from_items(list(descendants(item))) for item in containers]
        # Some reports have the items of one event, with no container around them.
        event = self._event_from_items(items)
        return [event] if event.keys() & DOSE_FIELDS else []

    def _report_totals(self, items: list[Header]) -> Values:
        """Add up the totals that a report states for each plane and for each breast."""
        stated = []
        for item in items:
            # Each plane has a container of its own.
            if concept_code(item) in fields.ACCUMULATED_DOSE_CODES:
                plane_items = list(descendants(item, stop_at=_EVENT_CONTAINERS))
                stated.append(self._reader.read_items(plane_items, fields.TOTAL))
        if not any(stated):  # the totals may have no container
            stated = [self._reader.read_items(items, fields.TOTAL)]
        glandular_dose_codes = fields.BREAST[0].codes
        for item in items:
            if concept_code(item) in glandular_dose_codes:
                breast = self._reader.read_items([item, *descendants(item)], fields.BREAST)
                stated.append(glandular_dose_by_side(breast))
        return sum_totals(stated)

    def _dose_module_events(self, totals: Values) -> list[Values]:
        """Return the described exposures, and an empty event for each that is only counted."""
        items = self._header.items("ExposureDoseSequence")
        events = [self._event_from_attributes(item) for item in items]
        stated_count = int(self._header.number("TotalNumberOfExposures") or 0)
        count = min(stated_count, _MAX_UNDESCRIBED_EVENTS)
        has_totals = any(totals.values())
        if has_totals:
            count = max(count, 1)
        if has_totals or any(event.keys() & _EXPOSURE_FIELDS for event in events):
            events += [{} for _ in range(count - len(events))]
        if len(events) == 1:  # the total dose is that event's dose
            doses = {name: value for name, value in totals.items() if name in DOSE_FIELDS}
            return [doses | events[0]]
        return events

    def _read_slice(self, event: Values) -> None:
        """Note a CT slice's own values, and which scan it belongs to."""
        source = self._source
        header = self._header
        names = [slice_field.name for slice_field in fields.SLICE]
        source.slice = {name: event[name] for name in names if name in event}
        source.slice |= self._reader.read_attributes(header, [fields.SLICE_POSITION])
        number = header.text("AcquisitionNumber") or source.series
        source.acquisition = event.get("uid") or f"{header.text('FrameOfReferenceUID')} {number}"

    def _event_from_items(self, items: list[Header]) -> Values:
        """Read an event, with its X-ray sources and filters, from a report's content items."""
        event = self._reader.read_items(items, fields.EVENT)
        for name, code, table in (
            ("sources", fields.CT_SOURCE_CODE, fields.X_RAY_SOURCE),
            ("filters", fields.X_RAY_FILTER_CODE, fields.FILTER),
        ):
            containers = [item for item in items if concept_code(item) == code]
            parts = [self._reader.read_items(list(descendants(item)), table) for item in containers]
            if any(parts):
                event[name] = parts
        return event

    def _event_from_attributes(self, header: Header) -> Values:
        """Read an event, with its filter, from a data set or a sequence item."""
        x_ray_filter = self._reader.read_attributes(header, fields.FILTER)
        event = self._reader.read_attributes(header, fields.EVENT)
        if x_ray_filter:
            event["filters"] = [x_ray_filter]
        return event

    def _complete_event(self, event: Values, default_start: str) -> Values:
        """Return an event with its equipment, its patient, its source and its start in ISO 8601."""
        completed = self._context | event
        completed["source"] = self._source.rank.name.lower()
        completed["source_uid"] = self._source.uid
        completed["modality"] = self._source.modality
        started = _to_iso_8601(completed.pop("started", "")) or _to_iso_8601(default_start)
        if started:
            completed["started"] = started
        return completed


def _infer_modality(procedure: str, events: list[Values], totals: Values) -> str:
    """Infer the modality from the reported procedure and from the kinds of dose that are stated."""
    names = set(totals).union(*events)
    if procedure == "Computed Tomography" or names & {"dlp_mGy_cm", "ctdi_vol_mGy"}:
        return "CT"
    if procedure == "Mammography" or any(name.startswith("agd_") for name in names):
        return "MG"
    if totals.get("fluoro_time_s") or any(event.get("type") == "Fluoroscopy" for event in events):
        return "RF"
    return "DX"


def _first_date_time(header: Header, *prefixes: str) -> str:
    """Join the first valid date with its time. `Study` means StudyDate and StudyTime."""
    for prefix in prefixes:
        if date := normal_forms.normalize("DA", header.text(f"{prefix}Date")):
            time = header.text(f"{prefix}Time").replace(":", "")
            return f"{date}{time}"
    return ""


def _to_iso_8601(date_time: str) -> str:
    """Convert a DT value, as the device's clock had it. Without a time it gives only a date."""
    digits = str(normal_forms.normalize("DT", date_time) or "")
    if len(date_time) < len("YYYYMMDD") or not digits:
        return ""
    date = f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}"
    has_time = date_time[8:9].isdigit()
    return f"{date}T{digits[8:10]}:{digits[10:12]}:{digits[12:14]}" if has_time else date
