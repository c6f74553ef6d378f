"""Put a study's sources together so that every exposure counts once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import isclose
from statistics import fmean

from app.dicom.dose.sources import DOSES, Rank, Source, Values, added, by_breast
from app.dicom.dose.units import rounded

_SUMMED = ("dlp_mGy_cm", "dap_Gy_m2", "dose_rp_Gy")
_TELLING = (*DOSES, "kvp_kV", "exposure_mAs", "exposure_time_s", "laterality", "view", "serial")


@dataclass
class Tally:
    events: list[Values] = field(default_factory=list)
    totals: Values = field(default_factory=dict)


def share(event: Values) -> Values:
    """What an event adds to the totals."""
    own = {name: event[name] for name in _SUMMED if name in event} | by_breast(event)
    if "type" in event and event["modality"] not in ("CT", "MG"):
        part = "fluoro" if event["type"] == "Fluoroscopy" else "acquisition"
        own |= {f"{part}_{name}": value for name, value in own.items() if name in _SUMMED[1:]}
        own |= {f"{part}_time_s": event["duration_s"]} if "duration_s" in event else {}
    return own


def count(sources: Sequence[Source]) -> Tally:
    """Sources are in the order of their arrival. CT, mammography and the rest are counted apart."""
    whole = Tally()
    for family in ("CT", "MG", ""):
        own = [e for e in sources if (e.modality if e.modality in ("CT", "MG") else "") == family]
        summaries = [e for e in own if e.rank > Rank.IMAGE and (e.events or e.totals)]
        images = [e for e in own if e.rank == Rank.IMAGE and e.events]
        if any(each.events[0].keys() & DOSES for each in images):
            summaries = [each for each in summaries if each.rank == Rank.REPORT or _has_dose(each)]
        best = [each for each in summaries if each.rank == max(e.rank for e in summaries)]
        tally = combined(Tally(each.events, _totals(each)) for each in _not_superseded(best))
        if family == "CT":
            more = [] if best else _scans(images)
        else:
            more = [e.events[0] for e in _exposures(images) if not _is_covered(e, best, tally)]
        whole.events += [*tally.events, *more]
        whole.totals = added([tally.totals, *map(share, more)], to=whole.totals)
    whole.events.sort(key=lambda each: each.get("started", ""))
    return whole


def combined(tallies: Iterable[Tally]) -> Tally:
    """Stated totals added, less the events that are repeated."""
    whole, seen = Tally(), set[object]()
    for each in tallies:
        repeats = [share(event) for event in each.events if _identity(event) in seen]
        whole.events += [event for event in each.events if _identity(event) not in seen]
        seen |= set(map(_identity, each.events))
        whole.totals = added([each.totals], to=whole.totals)
        repeats = [{k: v for k, v in repeat.items() if k in each.totals} for repeat in repeats]
        whole.totals = added(repeats, -1, whole.totals)
    return whole


def _identity(event: Values) -> object:
    """With no UID, only the events of reports and pages can be known again, by their values."""
    if event["source"] not in ("report", "page"):
        return event.get("uid") or id(event)
    return event.get("uid") or tuple(map(event.get, (*_TELLING, "started", "scan_length_mm")))


def _totals(source: Source) -> Values:
    return added(map(share, source.events)) | source.totals


def _has_dose(source: Source) -> bool:
    return any(_totals(source).values())


def _not_superseded(sources: list[Source]) -> list[Source]:
    """A report is dropped if another has all its events. Of two alike, the later stays."""
    kept: list[Source] = []
    for source in reversed(sorted(sources, key=_fullness)):  # noqa: C413 (ties are reversed too)
        if source.rank == Rank.MPPS or not any(_includes(each, source) for each in kept):
            kept.append(source)
    return kept


def _includes(fuller: Source, source: Source) -> bool:
    if source.events:
        return set(map(_identity, source.events)) <= set(map(_identity, fuller.events))
    totals = _totals(fuller)
    return all(totals.get(name, 0) >= value for name, value in source.totals.items())


def _fullness(source: Source) -> tuple[int, float]:
    return len(source.events), sum(source.totals.values())


def _exposures(images: list[Source]) -> list[Source]:
    """One image for each, with what its other images add."""
    groups: list[list[Source]] = []
    uids = {each.uid for each in images}
    for image in images:
        if len(image.made_from) > 1 and image.made_from & uids:
            continue  # stitched or reconstructed from exposures that are counted
        group = next((each for each in groups if _is_another_image_of(each, image)), None)
        groups.append([image]) if group is None else group.append(image)
    return [
        Source(Rank.IMAGE, group[0].uid, group[0].modality, [merged], series=group[0].series)
        for group in groups
        for merged in [{k: v for each in reversed(group) for k, v in each.events[0].items()}]
    ]


def _is_another_image_of(group: list[Source], image: Source) -> bool:
    one, other = group[0].events[0], image.events[0]
    if "uid" in one and "uid" in other:
        return bool(one["uid"] == other["uid"])
    if any(one[name] != other[name] for name in _TELLING if name in one and name in other):
        return False
    if any(each.uid in image.made_from or image.uid in each.made_from for each in group):
        return True
    if "T" in one.get("started", "") and "T" in other.get("started", ""):
        return bool(one["started"] == other["started"])
    return bool(image.intent) and all(each.intent not in ("", image.intent) for each in group)


def _is_covered(image: Source, summaries: list[Source], tally: Tally) -> bool:
    """In doubt it is, as an exposure that is counted twice would go unnoticed."""
    own = image.events[0]
    if not summaries:
        return False
    if summaries[0].rank == Rank.MPPS:
        return any(not each.made_from or image.series in each.made_from for each in summaries)
    if "uid" not in own or not tally.events:
        return True
    return any(
        each.get("uid", own["uid"]) == own["uid"]
        or any(isclose(own[k], each[k], rel_tol=0.01) for k in DOSES if own.get(k) and k in each)
        for each in tally.events
    )


def _scans(slices: list[Source]) -> list[Values]:
    """Slices are not events, but those of one scan describe one. They do not give its DLP."""
    scans = []
    for _, members in groupby(sorted(slices, key=lambda e: e.acquisition), lambda e: e.acquisition):
        events = [each.events[0] for each in members]
        scan = dict(min(events, key=lambda each: each.get("started", "")))
        for name in ("ctdi_vol_mGy", "current_mA", "water_diameter_mm", "exposure_mAs"):
            if values := [each[name] for each in events if name in each]:
                scan[name] = rounded(fmean(values))
        scan.pop("dlp_mGy_cm", None)
        scans.append(scan)
    return scans
