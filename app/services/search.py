"""Search the catalog. Every protocol's query becomes a `Search`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from app.catalog.records import Order, Query, Target
from app.catalog.search import finder, results
from app.dicom import attributes, query_keys, tags
from app.dicom.attributes import INDEXED, Level
from app.dicom.json_model import Attributes, attribute, values_of
from app.dicom.query_keys import Path
from app.dicom.sop_classes import Category
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right

_PAGE = 500
_PAGE_WITH_HEADERS = 50
_UIDS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_UID_KEYS = tuple(f"{tag:08X}" for tag in _UIDS)
_PATIENT_COUNTS = frozenset(tags.tag(keyword) for keyword in attributes.PATIENT_COUNTS)
_ONE_PATIENT = frozenset({tags.tag("PatientID"), *_UIDS})
_IDENTIFYING = _ONE_PATIENT | {
    tags.tag(keyword)
    for keyword in ("PatientName", "PatientBirthDate", "OtherPatientIDsSequence", "AccessionNumber")
}

# These say how to read a query, or where to fetch its results. They select nothing.
_NOT_KEYS = frozenset(
    tags.tag(keyword)
    for keyword in (
        "SpecificCharacterSet",
        "QueryRetrieveLevel",
        "RetrieveAETitle",
        "RetrieveURL",
        "TimezoneOffsetFromUTC",
    )
)


@dataclass(frozen=True)
class Search:
    level: Level
    within: Target = field(default_factory=Target)
    terms: Mapping[Path, Sequence[str]] = field(default_factory=dict)
    """What to match. Each of these attributes is returned too."""
    fuzzy: bool = False
    include: frozenset[int] = frozenset()
    include_all: bool = False
    order: tuple[Order, ...] = ()
    offset: int = 0
    limit: int | None = None


@dataclass(frozen=True)
class Match:
    target: Target
    attributes: Attributes
    is_remote: bool = False
    """It is a peer's, and has no target here."""


@dataclass(frozen=True)
class Results:
    matches: Iterator[Match]
    """Loaded as they are read."""
    size: int
    more: bool
    """There are matches past this page."""
    capped: bool
    """It was `limits.matches`, not the caller's limit, that ended the page."""
    cut_short: bool
    """`limits.scanned` was reached, so matches may be missing."""
    warnings: Sequence[str] = ()
    """About the peers that were asked too."""


def search(archive: Archive, caller: Caller, wanted: Search) -> Results:
    query, limits = _query(archive, caller, wanted), archive.limits
    is_capped = not _is_within_one_patient(query) and (
        wanted.limit is None or wanted.limit > limits.matches
    )
    limit = limits.matches if is_capped else wanted.limit
    with archive.catalog.read() as connection:
        one_more = None if limit is None else limit + 1
        found = finder.find(connection, query, wanted.offset, one_more, limits.scanned)
        hits, patient_ids = found.hits[:limit], patients_named(query.keys)
        is_known = patient_ids or wanted.within.study or wanted.within.category
        if hits and not is_known and is_for_patients(query.keys):
            patient_ids = {
                *finder.patient_ids(connection, query.level, hits, audit.MOST_PATIENTS + 1)
            }
    _record(archive, caller, wanted, patient_ids)
    more = len(found.hits) > len(hits)
    return Results(
        _matches(archive, caller, wanted, hits),
        len(hits),
        more,
        more and is_capped,
        found.cut_short,
    )


def count(archive: Archive, caller: Caller, wanted: Search) -> tuple[int, bool]:
    """The number of matches, and whether `limits.scanned` may have hidden some."""
    query = _query(archive, caller, wanted)
    _record(archive, caller, wanted, patients_named(query.keys))
    with archive.catalog.read() as connection:
        return finder.count(connection, query, archive.limits.scanned)


def patients_named(parsed: Sequence[query_keys.Key]) -> set[str]:
    """The Patient IDs that a query gives in full."""
    return {
        str(option[0].value)
        for key in parsed
        if isinstance(key, query_keys.ValueKey) and key.tag == tags.tag("PatientID")
        for option in key.options
        if isinstance(option[0], query_keys.Equal)
    }


def is_for_patients(parsed: Sequence[query_keys.Key]) -> bool:
    """Whether a query looks for certain people, and not for the day's work, say."""
    return any(key.tag in _IDENTIFYING for key in parsed)


def _terms(wanted: Search) -> dict[Path, Sequence[str]]:
    return {path: texts for path, texts in wanted.terms.items() if path[0] not in _NOT_KEYS}


def _record(archive: Archive, caller: Caller, wanted: Search, patient_ids: set[str]) -> None:
    asked = (
        f"{tags.keyword(path[-1]) or f'{path[-1]:08X}'}={'|'.join(texts)}"
        for path, texts in _terms(wanted).items()
        if any(texts)
    )
    detail, study = " ".join([wanted.level.name.lower(), *asked]), wanted.within.study
    if study and not caller.may_see(study):
        archive.trail.record(caller, audit.QUERIED, study, detail, failed=True)
    else:
        archive.trail.record_query(caller, detail, patient_ids, study)


def _query(archive: Archive, caller: Caller, wanted: Search) -> Query:
    """Every search passes here, to be checked and confined."""
    caller.require(Right.SEARCH)
    if not all(map(UID.fullmatch, wanted.within.uids)):
        raise BadRequest("The path has something in it that is not a UID")
    parents = {tags.STUDY: wanted.within.study, tags.SERIES: wanted.within.series}
    scope = [
        query_keys.ValueKey(tag, ((query_keys.Equal(uid),),)) for tag, uid in parents.items() if uid
    ]
    parsed = query_keys.parse(_terms(wanted), wanted.fuzzy)
    if caller.studies is not None:
        if wanted.within.category or any(key.tag in _PATIENT_COUNTS for key in parsed):
            raise Forbidden(f"{caller.name} is limited to certain studies")
        scope.append(
            query_keys.ValueKey(
                tags.STUDY, tuple((query_keys.Equal(uid),) for uid in caller.studies)
            )
        )
    category = wanted.within.category
    return Query(wanted.level, (*scope, *parsed), wanted.order, category, caller.view)


def _is_within_one_patient(query: Query) -> bool:
    for key in query.keys:
        match key:
            case query_keys.ValueKey(tag, ((query_keys.Equal(),),)) if tag in _ONE_PATIENT:
                return True
    return False


def _matches(
    archive: Archive, caller: Caller, wanted: Search, hits: list[results.Hit]
) -> Iterator[Match]:
    level, within = wanted.level, wanted.within
    asked = {
        tag
        for tag in (*wanted.include, *(path[0] for path in wanted.terms))
        if attributes.level_of(tag) <= level or tags.is_private(tag)
    }
    if level == Level.INSTANCE:
        reads_header = wanted.include_all or any((tag,) not in attributes.BY_PATH for tag in asked)
    else:
        reads_header = any(map(tags.is_private, asked))
    needs = results.Needs(
        header=reads_header or within.category is not None,
        patient_counts=caller.studies is None
        and (level == Level.PATIENT or wanted.include_all or bool(asked & _PATIENT_COUNTS)),
        view=caller.view,
    )
    top = Level.INSTANCE if within.series else Level.SERIES if within.study else Level.PATIENT
    returned = dict(returned_by_default(top, level, within.category))
    for tag in asked:
        is_known = tags.keyword(tag) and tag not in tags.ANY_PIXEL_DATA
        returned[f"{tag:08X}"] = attribute(tags.dictionary_vr(tag)[:2]) if is_known else None
        if tags.is_private(tag):
            returned[f"{tags.creator_of(tag):08X}"] = None
    in_order = sorted(returned.items())
    size = _PAGE_WITH_HEADERS if needs.header else _PAGE
    for start in range(0, len(hits), size):
        with archive.catalog.read() as connection:
            page = results.load(connection, level, hits[start : start + size], needs)
        for known in filter(None, page):
            chosen = {key: a for key, empty in in_order if (a := known.get(key, empty))}
            if wanted.include_all:
                chosen = dict(sorted((_down_to(level, known) | chosen).items()))
            yield Match(_target(level, known, within.category), chosen)


@cache
def returned_by_default(
    top: Level, level: Level, category: Category | None
) -> Mapping[str, dict[str, object] | None]:
    """Each attribute's key, and what stands in for it when it has no value."""
    names = ["SpecificCharacterSet"]
    if category:
        top = Level.INSTANCE
        names += category.returned.split()
    if level == Level.PATIENT:
        names += attributes.PATIENT_COUNTS
    else:
        names += ["InstanceAvailability", "TimezoneOffsetFromUTC"]
        names += ["StudyInstanceUID", "SeriesInstanceUID"][: 0 if category else level]
    return dict.fromkeys(map(tags.key, names)) | {
        f"{row.path[0]:08X}": attribute(row.vr) if row.always else None
        for row in INDEXED
        if top <= row.level <= level
    }


def _down_to(level: Level, known: Attributes) -> Attributes:
    return {key: a for key, a in known.items() if attributes.level_of(int(key, 16)) <= level}


def _target(level: Level, known: Attributes, category: Category | None) -> Target:
    uids = [next(iter(values_of(known, key)), None) for key in _UID_KEYS[:level]]
    return Target(instance=uids[-1], category=category) if category else Target(*uids)
