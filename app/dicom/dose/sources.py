"""Read the dose in one source: a dose report, a dose page, a performed step or an image.

Call `read_instance` or `read_performed_step`. A dose page is a secondary capture of a scanner's
dose screen.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from app.dicom import normal_forms, tags
from app.dicom.dose import attributes, detail_fields, fields, units
from app.dicom.dose.values import FieldReader, Values, concept_code, descendants, unit_of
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
# A cassette's reader knows nothing of the tube, and states only what reached the plate.
_IMAGE_EXPOSURE_FIELDS = {
    *_EXPOSURE_FIELDS,
    *("current_mA", "exposure_time_s", "organ_dose_mGy"),
    *("exposure_index", "relative_exposure", "sensitivity"),
}
_CT_EXPOSURE_FIELDS = {"uid", "ctdi_vol_mGy"}
_REPORTED_DOSES = {*DOSE_FIELDS, "entrance_dose_mGy", "effective_dose_mSv"}
_MAX_UNDESCRIBED_EVENTS = 1000
_MAX_UNITS_NAMED = 5
_RADIOPHARMACEUTICAL_REPORT_CODE = "113500"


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
    further_slices: list[Values] = field(default_factory=list)
    """The same values as in `slice`, for the frames after the first."""
    is_reconstruction: bool = False
    """The image is a volume that was computed from projections, as in tomosynthesis."""
    context: Values = field(default_factory=dict)
    """What a report without events would have said in each: its equipment, modality and start."""


def read_instance(header: Header) -> Source | None:
    """Read an instance as a source, or return None if it has nothing to do with dose."""
    uid = header.text(tags.SOP_INSTANCE)
    sop_class = header.text(tags.SOP_CLASS)
    modality = header.text("Modality").upper()
    if concept_code(header) == fields.REPORT_CODE or sop_class == DOSE_REPORT:
        return _SourceReader(Source(Rank.REPORT, uid, modality=""), header).read_report()
    content = list(descendants(header))
    if any(map(_is_of_siemens_summary, [header, *content])):
        return _SourceReader(Source(Rank.REPORT, uid, modality="RF"), header).read_report()
    if sop_class.startswith(_SECONDARY_CAPTURE_ROOT) and header.items("ExposureDoseSequence"):
        return _SourceReader(Source(Rank.PAGE, uid, modality), header).read_dose_module()
    if modality in X_RAY_MODALITIES:
        return _SourceReader(Source(Rank.IMAGE, uid, modality), header).read_image()
    if problem := _unread_dose_problem(header, content):
        return Source(Rank.REPORT, uid, modality="", problems=[problem])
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
        self._context = self._reader.read_attributes(header, detail_fields.WHOLE_CONTEXT)

    def read_report(self) -> Source:
        """Read a Radiation Dose Structured Report, or a private report of totals."""
        source = self._source
        outside_events = list(descendants(self._header, stop_at=_EVENT_CONTAINERS))
        shared = self._reader.read_items(outside_events, fields.REPORT_LEVEL)
        procedure = shared.pop("procedure", "")
        events = self._report_events(outside_events)
        source.totals = self._report_totals(outside_events)
        source.modality = source.modality or _infer_modality(procedure, events, source.totals)
        start = shared.get("irradiation_start") or _first_date_time(self._header, "Content")
        source.events = [self._complete_event(shared | event, start) for event in events]
        if not (events or source.totals):
            source.problems.append("The report has neither events nor totals that can be read")
        elif not events:
            source.context = self._complete_event(shared, start)
        elif not (source.totals or source.problems or _REPORTED_DOSES & set().union(*events)):
            problem = _unread_dose_problem(self._header, descendants(self._header))
            source.problems += [problem] if problem else []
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
        top_level = attributes.read_event(self._reader, header)
        shared = {name: top_level[name] for name in ("protocol", "region") if name in top_level}
        start = _first_date_time(header, "Acquisition", "PerformedProcedureStepStart", "Study")
        source.events = [self._complete_event(shared | event, start) for event in events]
        return source

    def read_image(self) -> Source:
        """Read an image's own attributes. Only those of CT can describe several events."""
        source = self._source
        header = self._header
        source.series = header.text(tags.SERIES)
        source.intent = header.text("PresentationIntentType")
        source.made_from = attributes.source_images(header)
        source.is_reconstruction = "XRay3DAcquisitionSequence" in header
        events = self._ct_events() if source.modality == "CT" else self._projection_events()
        start = _first_date_time(header, "Acquisition")
        source.events = [self._complete_event(event, start) for event in events]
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
        events = [attributes.read_event(self._reader, item) for item in items]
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

    def _projection_events(self) -> list[Values]:
        event = attributes.read_projection_image(self._reader, self._header)
        if self._source.modality != "MG":
            event.pop("agd_mGy", None)  # elsewhere, Organ Dose is of another organ
        return [event] if event.keys() & _IMAGE_EXPOSURE_FIELDS else []

    def _ct_events(self) -> list[Values]:
        """Note a CT image's slices, and return an event for each scan that they are of."""
        source = self._source
        header = self._header
        if "DERIVED" in header.values("ImageType")[:1]:
            return []
        slices = attributes.read_ct_slices(self._reader, header)
        names = [slice_field.name for slice_field in fields.SLICE]
        source.slice, *source.further_slices = [
            {name: values[name] for name in names if name in values} for values in slices
        ]
        number = header.text("AcquisitionNumber") or source.series
        source.acquisition = (
            slices[0].get("uid") or f"{header.text('FrameOfReferenceUID')} {number}"
        )
        slices_by_scan: dict[str | None, list[Values]] = {}
        for values in slices:
            values.pop(fields.SLICE_POSITION.name, None)
            slices_by_scan.setdefault(values.get("uid"), []).append(values)
        events = map(attributes.combine, slices_by_scan.values())
        return [event for event in events if event.keys() & _CT_EXPOSURE_FIELDS]

    def _event_from_items(self, items: list[Header]) -> Values:
        """Read an event, with its X-ray sources and filters, from a report's content items."""
        event = self._reader.read_items(items, detail_fields.WHOLE_EVENT)
        for name, code, table in (
            ("sources", fields.CT_SOURCE_CODE, fields.X_RAY_SOURCE),
            ("filters", fields.X_RAY_FILTER_CODE, fields.FILTER),
        ):
            containers = [item for item in items if concept_code(item) == code]
            parts = [self._reader.read_items(list(descendants(item)), table) for item in containers]
            if any(parts):
                event[name] = parts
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


def _is_of_siemens_summary(item: Header) -> bool:
    scheme = item.item("ConceptNameCodeSequence").text("CodingSchemeDesignator")
    return scheme == fields.SIEMENS_SUMMARY_SCHEME


def _unread_dose_problem(report: Header, content: Iterable[Header]) -> str | None:
    """Say why a report that has yielded no dose is a problem, if it has numbers in dose units."""
    dose_units = {unit[:32] for unit in map(unit_of, content) if units.is_dose_unit(unit)}
    if not dose_units:
        return None
    if concept_code(report) == _RADIOPHARMACEUTICAL_REPORT_CODE:
        return "The report is of a radiopharmaceutical, and only X-ray dose is read"
    listed = ", ".join(sorted(dose_units)[:_MAX_UNITS_NAMED]).replace("\0", "")
    return f"The report has values in {listed}, but under no code that is known as a dose"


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
