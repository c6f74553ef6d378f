"""Combine a study's dose sources so that every exposure counts once. Call `count_dose`.

One exposure may be in a report, on a dose page, in a performed step and in several images. The
first three are summaries. The summaries of the highest rank count, and images add what those lack.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import isclose
from statistics import fmean

from app.dicom.dose.sources import DOSE_FIELDS, Rank, Source, glandular_dose_by_side, sum_totals
from app.dicom.dose.units import round_off
from app.dicom.dose.values import Values

_SEPARATE_MODALITIES = ("CT", "MG")
_PROJECTION_X_RAY = ""  # the family of all other modalities

_SUMMED_BY_EVENT_TYPE = ("dap_Gy_m2", "dose_rp_Gy")
_SUMMED = ("dlp_mGy_cm", *_SUMMED_BY_EVENT_TYPE)
_AVERAGED_OVER_SLICES = ("ctdi_vol_mGy", "current_mA", "water_diameter_mm", "exposure_mAs")
# Two events that differ in one of these are different exposures.
_DISTINGUISHING = (
    *DOSE_FIELDS,
    "kvp_kV",
    "exposure_mAs",
    "exposure_time_s",
    "laterality",
    "view",
    "serial",
)


@dataclass
class Tally:
    """Irradiation events, and the total dose."""

    events: list[Values] = field(default_factory=list)
    totals: Values = field(default_factory=dict)
    accumulated: list[Values] = field(default_factory=list)
    """For each report that counts and has no events: its totals, its equipment and its start."""


def contribution_of(event: Values) -> Values:
    """Return what an event adds to the totals."""
    amounts = {name: event[name] for name in _SUMMED if name in event}
    amounts |= glandular_dose_by_side(event)
    if "type" in event and event["modality"] not in _SEPARATE_MODALITIES:
        event_type = "fluoro" if event["type"] == "Fluoroscopy" else "acquisition"
        for name in _SUMMED_BY_EVENT_TYPE:
            if name in event:
                amounts[f"{event_type}_{name}"] = event[name]
        if "duration_s" in event:
            amounts[f"{event_type}_time_s"] = event["duration_s"]
    return amounts


def count_dose(sources: Sequence[Source]) -> Tally:
    """Return a study's events and totals, from its sources in the order of their arrival.

    CT, mammography and the other modalities are counted apart from each other.
    """
    study = Tally()
    for family in (*_SEPARATE_MODALITIES, _PROJECTION_X_RAY):
        in_family = [source for source in sources if _family_of(source) == family]
        images = [source for source in in_family if source.rank == Rank.IMAGE and source.events]
        summaries = _best_summaries(in_family, images)
        current = _not_superseded(summaries)
        summarized = combine_tallies(
            Tally(summary.events, _totals_of(summary)) for summary in current
        )
        study.accumulated += [
            summary.context | summary.totals for summary in current if summary.context
        ]
        if family == "CT":
            image_events = [] if summaries else _events_from_slices(images)
        else:
            image_events = [
                image.events[0]
                for image in _one_image_per_exposure(images)
                if not _is_covered(image, summaries, summarized)
            ]
        study.events += [*summarized.events, *image_events]
        study.totals = sum_totals(
            [summarized.totals, *map(contribution_of, image_events)], to=study.totals
        )
    study.events.sort(key=_start_time)
    return study


def combine_tallies(tallies: Iterable[Tally]) -> Tally:
    """Add up the tallies, counting an event only once if an earlier tally has it too."""
    result = Tally()
    seen: set[object] = set()
    for tally in tallies:
        repeated_amounts = []
        for event in tally.events:
            if _event_identity(event) in seen:
                amounts = contribution_of(event)
                repeated_amounts.append(
                    {name: value for name, value in amounts.items() if name in tally.totals}
                )
            else:
                result.events.append(event)
        seen |= _event_identities(tally.events)
        result.totals = sum_totals([tally.totals], to=result.totals)
        result.totals = sum_totals(repeated_amounts, sign=-1, to=result.totals)
    return result


def _family_of(source: Source) -> str:
    return source.modality if source.modality in _SEPARATE_MODALITIES else _PROJECTION_X_RAY


def _start_time(event: Values) -> str:
    started: str = event.get("started", "")
    return started


def _event_identity(event: Values) -> object:
    """Return a key that is equal for two records of the same event.

    Without a UID, only the events of reports and dose pages can be recognized, by their values.
    """
    if uid := event.get("uid"):
        return uid
    if event["source"] in ("report", "page"):
        return tuple(event.get(name) for name in (*_DISTINGUISHING, "started", "scan_length_mm"))
    return id(event)


def _event_identities(events: list[Values]) -> set[object]:
    return {_event_identity(event) for event in events}


def _totals_of(source: Source) -> Values:
    """Return a source's stated totals, and the sums of its events for those that it leaves out."""
    return sum_totals(map(contribution_of, source.events)) | source.totals


def _best_summaries(sources: list[Source], images: list[Source]) -> list[Source]:
    """Return the summaries of the highest rank that is present.

    A dose page or a step that states no dose is passed over if the images state one.
    """
    summaries = [
        source
        for source in sources
        if source.rank > Rank.IMAGE and (source.events or source.totals)
    ]
    if any(image.events[0].keys() & DOSE_FIELDS for image in images):
        summaries = [
            summary
            for summary in summaries
            if summary.rank == Rank.REPORT or any(_totals_of(summary).values())
        ]
    best_rank = max((summary.rank for summary in summaries), default=None)
    return [summary for summary in summaries if summary.rank == best_rank]


def _not_superseded(summaries: list[Source]) -> list[Source]:
    """Drop each report or dose page that another includes. Of two alike, the later stays."""
    fullest_first = sorted(summaries, key=_fullness)
    fullest_first.reverse()  # unlike `reverse=True`, this puts the later of two equals first
    current: list[Source] = []
    for summary in fullest_first:
        if summary.rank == Rank.MPPS or not any(_includes(fuller, summary) for fuller in current):
            current.append(summary)
    return current


def _fullness(source: Source) -> tuple[int, float]:
    return len(source.events), sum(source.totals.values())


def _includes(fuller: Source, source: Source) -> bool:
    """Tell whether `fuller` has all of a source's events or, without events, all of its dose."""
    if source.events:
        return _event_identities(source.events) <= _event_identities(fuller.events)
    fuller_context = fuller.events[0] if fuller.events else fuller.context
    if _differ(fuller_context, source.context, ["serial"]):
        return False
    fuller_totals = _totals_of(fuller)
    return all(fuller_totals.get(name, 0) >= value for name, value in source.totals.items())


def _differ(first: Values, second: Values, names: Iterable[str]) -> bool:
    """Tell whether two events both have one of these fields, with different values."""
    return any(name in first and name in second and first[name] != second[name] for name in names)


def _one_image_per_exposure(images: list[Source]) -> list[Source]:
    """Merge the images of each exposure, such as one for processing and one for presentation."""
    image_uids = {image.uid for image in images}
    event_uids = {image.events[0].get("uid") for image in images}
    exposures: list[list[Source]] = []
    for image in images:
        is_composed = len(image.made_from) > 1 or image.is_reconstruction
        own_event_uids = image.events[0].get("uid", "").split("\\")
        is_of_other_events = len(own_event_uids) > 1 and event_uids.intersection(own_event_uids)
        if is_of_other_events or (is_composed and image.made_from & image_uids):
            continue  # stitched or reconstructed from exposures that are counted
        for exposure in exposures:
            if _is_image_of(exposure, image):
                exposure.append(image)
                break
        else:
            exposures.append([image])
    return [_merge_images(exposure) for exposure in exposures]


def _merge_images(images: list[Source]) -> Source:
    """Merge the events of several images into one. The earlier image's values win."""
    event: Values = {}
    for image in reversed(images):
        event |= image.events[0]
    first = images[0]
    return Source(Rank.IMAGE, first.uid, first.modality, events=[event], series=first.series)


def _is_image_of(exposure: list[Source], image: Source) -> bool:
    """Tell whether an image comes from the same exposure as the images in `exposure`."""
    first_event = exposure[0].events[0]
    event = image.events[0]
    if "uid" in first_event and "uid" in event:
        return bool(first_event["uid"] == event["uid"])
    names = {*_DISTINGUISHING, "plane"}
    if "coded_view" in first_event and "coded_view" in event:
        # One may also have a View Position, which words the same view differently.
        names = names - {"view"} | {"coded_view"}
    if _differ(first_event, event, names):
        return False
    # A volume repeats the dose of its rotation, under a time that may be its own.
    has_volume = any(other.is_reconstruction for other in (image, *exposure))
    if has_volume and first_event.keys() & event.keys() & {*DOSE_FIELDS, "exposure_mAs"}:
        return True
    if any(other.uid in image.made_from or image.uid in other.made_from for other in exposure):
        return True
    both_have_time_of_day = "T" in _start_time(first_event) and "T" in _start_time(event)
    if both_have_time_of_day:
        return _start_time(first_event) == _start_time(event)
    # An exposure has at most one image for each Presentation Intent Type.
    return bool(image.intent) and all(other.intent not in ("", image.intent) for other in exposure)


def _is_covered(image: Source, summaries: list[Source], summarized: Tally) -> bool:
    """Tell whether the summaries already count an image's exposure.

    In doubt they do, as an exposure that is counted twice would go unnoticed.
    """
    if not summaries:
        return False
    if summaries[0].rank == Rank.MPPS:
        return any(not step.made_from or image.series in step.made_from for step in summaries)
    image_event = image.events[0]
    if "uid" not in image_event or not summarized.events:
        return True
    return any(_may_be_same_event(image_event, event) for event in summarized.events)


def _may_be_same_event(image_event: Values, event: Values) -> bool:
    """Tell whether a summary's event has the image's UID, no UID, or the same dose within 1%."""
    if "uid" not in event or event["uid"] == image_event["uid"]:
        return True
    return any(
        isclose(image_event[name], event[name], rel_tol=0.01)
        for name in DOSE_FIELDS
        if image_event.get(name) and name in event
    )


def _events_from_slices(slices: list[Source]) -> list[Values]:
    """Return one event for the CT slices of each scan. Slices do not give a scan's DLP."""
    events_by_scan: dict[str, list[Values]] = {}
    for image in slices:
        for event in image.events:
            events_by_scan.setdefault(event.get("uid", image.acquisition), []).append(event)
    scans = []
    for _, events in sorted(events_by_scan.items()):
        scan = dict(min(events, key=_start_time))
        for name in _AVERAGED_OVER_SLICES:
            if values := [event[name] for event in events if name in event]:
                scan[name] = round_off(fmean(values))
        scan.pop("dlp_mGy_cm", None)
        scans.append(scan)
    return scans
