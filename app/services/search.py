"""Search the catalog. Every protocol's query becomes a `Search`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from app.catalog.batches import in_batches
from app.catalog.indexing import search_keys
from app.catalog.records import Query, SortOrder, Target
from app.catalog.search import finder, results
from app.dicom import attributes, query_keys, tags, time_zones
from app.dicom.attributes import INDEXED, Level
from app.dicom.json_model import Attributes, attribute, values_of
from app.dicom.query_keys import Path
from app.dicom.sop_classes import NonPatientCategory
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right

# How many matches are loaded from the catalog at once.
_UPGRADE_WARNING = "Matches may be missing: an upgrade is still indexing this key"
_BATCH_SIZE = 500
_BATCH_SIZE_WITH_HEADERS = 50

_PATIENT_ID = tags.tag("PatientID")
_UID_TAGS = (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
_UID_KEYS = tuple(f"{tag:08X}" for tag in _UID_TAGS)
_PATIENT_COUNT_TAGS = frozenset(tags.tag(keyword) for keyword in attributes.PATIENT_COUNTS)

# One exact value for any of these confines a query to one patient.
_ONE_PATIENT_TAGS = frozenset({_PATIENT_ID, *_UID_TAGS})

# A query with any of these looks for certain people.
_IDENTIFYING_TAGS = _ONE_PATIENT_TAGS | {
    tags.tag(keyword)
    for keyword in ("PatientName", "PatientBirthDate", "OtherPatientIDsSequence", "AccessionNumber")
}

# These say how to read a query, or where to fetch its results. They select nothing.
_NOT_MATCHING_KEYS = frozenset(
    tags.tag(keyword)
    for keyword in (
        "SpecificCharacterSet",
        "QueryRetrieveLevel",
        "RetrieveAETitle",
        "RetrieveURL",
        "TimezoneOffsetFromUTC",
    )
)

_ReturnKeys = Mapping[str, dict[str, object] | None]
"""The attributes to return, each with what stands in for a missing value. None leaves it out."""


@dataclass(frozen=True)
class Search:
    """A query as a caller asks it, by QIDO-RS or C-FIND."""

    level: Level
    within: Target = field(default_factory=Target)
    """The study, the series or the category to search in; by default, all studies."""
    terms: Mapping[Path, Sequence[str]] = field(default_factory=dict)
    """What to match. Each of these attributes is returned too."""
    fuzzy: bool = False
    include: frozenset[int] = frozenset()
    """The tags of further attributes to return."""
    include_all: bool = False
    order: tuple[SortOrder, ...] = ()
    offset: int = 0
    limit: int | None = None
    is_brief: bool = False
    """A peer need only return the UIDs and `include`. For more, some peers open each file."""
    time_zone: int | None = None
    """The offset from UTC, in minutes, of the dates and times in the terms and in the matches.

    With None, they are compared and returned as they are stored.
    """
    counts_remaining: bool = False
    """Count the matches past the page, up to `limits.counted`."""


@dataclass(frozen=True)
class Match:
    """One patient, study, series or instance that a search has found."""

    target: Target
    attributes: Attributes
    is_remote: bool = False
    """The match comes from a peer, and has no target here."""


@dataclass(frozen=True)
class Results:
    """One page of matches."""

    matches: Iterator[Match]
    """The matches, which are loaded as they are read."""
    size: int
    more: bool
    """There are matches past this page."""
    capped: bool
    """It was `limits.matches`, not the caller's limit, that ended the page."""
    cut_short: bool
    """`limits.scanned` was reached, so matches may be missing."""
    warnings: Sequence[str] = ()
    """Why else matches may be missing, such as what went wrong with a peer that was asked."""
    remaining: int = 0
    """How many matches are known to come after this page."""
    is_counted_in_full: bool = True
    """No more than `remaining` do."""


def search(archive: Archive, caller: Caller, wanted: Search) -> Results:
    """Return a page of matches, and audit the query.

    A page holds at most `limits.matches`, unless the query is within one patient.
    """
    query = _build_query(caller, wanted)
    limits = archive.limits
    asks_for_too_many = wanted.limit is None or wanted.limit > limits.matches
    is_capped = asks_for_too_many and not _is_within_one_patient(query)
    limit = limits.matches if is_capped else wanted.limit
    with archive.catalog.read() as connection:
        most_counted = limits.counted if wanted.counts_remaining else 0
        page = finder.find_page(
            connection, query, wanted.offset, limit, limits.scanned, most_counted
        )
        hits = page.hits
        is_upgrading = search_keys.may_be_missing(connection, query.keys)

        # A query by name or birth date, say, is audited under the patients whom it found.
        patient_ids = patients_named(query.keys)
        names_its_subject = patient_ids or wanted.within.study or wanted.within.category
        if hits and not names_its_subject and looks_for_patients(query.keys):
            most_needed = audit.MAX_PATIENTS + 1
            patient_ids = set(finder.patient_ids(connection, query.level, hits, most_needed))
    _audit(archive, caller, wanted, patient_ids)
    has_more = page.remaining.matches > 0
    return Results(
        matches=_load_matches(archive, caller, wanted, query, hits),
        size=len(hits),
        more=has_more,
        capped=has_more and is_capped,
        cut_short=page.cut_short,
        warnings=[_UPGRADE_WARNING] if is_upgrading else (),
        remaining=page.remaining.matches,
        is_counted_in_full=not page.remaining.cut_short,
    )


def count(archive: Archive, caller: Caller, wanted: Search) -> tuple[int, bool]:
    """Return the number of matches, and whether `limits.scanned` may have hidden some."""
    query = _build_query(caller, wanted)
    _audit(archive, caller, wanted, patients_named(query.keys))
    with archive.catalog.read() as connection:
        return finder.count(connection, query, archive.limits.scanned)


def patients_named(keys: Sequence[query_keys.Key]) -> set[str]:
    """Return the Patient IDs that a query gives in full, with no wild card."""
    patient_ids = set()
    for key in keys:
        if isinstance(key, query_keys.ValueKey) and key.tag == _PATIENT_ID:
            for option in key.options:
                if isinstance(option[0], query_keys.Equal):
                    patient_ids.add(str(option[0].value))
    return patient_ids


def looks_for_patients(keys: Sequence[query_keys.Key]) -> bool:
    """Tell whether a query looks for certain people, and not for the day's work, say."""
    return any(key.tag in _IDENTIFYING_TAGS for key in keys)


def matching_terms(request: Search) -> dict[Path, Sequence[str]]:
    """Return a search's terms without those that select nothing, such as its character set."""
    terms = request.terms
    return {path: texts for path, texts in terms.items() if path[0] not in _NOT_MATCHING_KEYS}


def _audit(archive: Archive, caller: Caller, request: Search, patient_ids: set[str]) -> None:
    """Record a query with its terms. It counts as failed within a study the caller may not see."""
    words = [request.level.name.lower()]
    for path, texts in matching_terms(request).items():
        if any(texts):
            name = tags.keyword(path[-1]) or f"{path[-1]:08X}"
            words.append(f"{name}={'|'.join(texts)}")
    detail = " ".join(words)
    study_uid = request.within.study
    if study_uid and not caller.may_see(study_uid):
        archive.audit_trail.record(caller, audit.QUERIED, study_uid, detail, failed=True)
    else:
        archive.audit_trail.record_query(caller, detail, patient_ids, study_uid)


def _build_query(caller: Caller, request: Search) -> Query:
    """Check a search, and confine it to what the caller may see. Every search passes here."""
    caller.require(Right.SEARCH)
    within = request.within
    if not all(map(UID.fullmatch, within.uids)):
        raise BadRequest("The path has something in it that is not a UID")
    scope = []
    if within.study:
        scope.append(_uid_list_key(tags.STUDY, [within.study]))
    if within.series:
        scope.append(_uid_list_key(tags.SERIES, [within.series]))
    terms = time_zones.convert_terms(matching_terms(request), request.time_zone)
    keys = query_keys.parse(terms, request.fuzzy)
    if caller.studies is not None:
        if within.category or any(key.tag in _PATIENT_COUNT_TAGS for key in keys):
            raise Forbidden(f"{caller.name} is limited to certain studies")
        scope.append(_uid_list_key(tags.STUDY, list(caller.studies)))
    return Query(
        request.level,
        (*scope, *keys),
        request.order,
        within.category,
        caller.view,
        request.time_zone,
    )


def _uid_list_key(tag: int, uids: list[str]) -> query_keys.ValueKey:
    """Return a key that matches any of the UIDs."""
    return query_keys.ValueKey(tag, tuple((query_keys.Equal(uid),) for uid in uids))


def _is_within_one_patient(query: Query) -> bool:
    """Tell whether a query gives exactly one Patient ID or UID, in full."""
    for key in query.keys:
        match key:  # one option, which is one test for equality
            case query_keys.ValueKey(tag, ((query_keys.Equal(),),)) if tag in _ONE_PATIENT_TAGS:
                return True
    return False


def _load_matches(
    archive: Archive, caller: Caller, request: Search, query: Query, hits: list[results.Hit]
) -> Iterator[Match]:
    """Yield each hit with the attributes to return. The catalog is read a batch at a time."""
    level = request.level
    requested_tags = _requested_tags(request)
    options = _load_options(caller, request, query, requested_tags)
    return_keys = sorted(_return_keys(request, requested_tags).items())
    batch_size = _BATCH_SIZE_WITH_HEADERS if options.header else _BATCH_SIZE
    for some_hits in in_batches(hits, batch_size):
        with archive.catalog.read() as connection:
            batch = results.load(connection, level, some_hits, options)
        for stored in batch:
            if not stored:  # it has been deleted since it was found
                continue
            returned = {}
            for key, stand_in in return_keys:
                if element := stored.get(key, stand_in):
                    returned[key] = element
            if request.include_all:
                returned = dict(sorted((_down_to_level(level, stored) | returned).items()))
            yield Match(_target_of(level, stored, request.within.category), returned)


def _requested_tags(request: Search) -> set[int]:
    """Return the tags that a search includes or matches on, but for those below its level."""
    named_tags = [*request.include, *(path[0] for path in request.terms)]
    return {
        tag
        for tag in named_tags
        if attributes.is_returned_at(tag, request.level) or tags.is_private(tag)
    }


def _load_options(
    caller: Caller, request: Search, query: Query, requested_tags: set[int]
) -> results.LoadOptions:
    """Say which of the costly things have to be loaded: headers, and counts for each patient."""
    if request.level == Level.INSTANCE:
        is_any_unindexed = any((tag,) not in attributes.INDEXED_BY_PATH for tag in requested_tags)
        needs_header = request.include_all or is_any_unindexed
    else:
        needs_header = any(map(tags.is_private, requested_tags))
    asks_for_counts = (
        request.level == Level.PATIENT
        or request.include_all
        or bool(requested_tags & _PATIENT_COUNT_TAGS)
    )
    return results.LoadOptions(
        header=needs_header or request.within.category is not None,
        patient_counts=asks_for_counts and caller.studies is None,
        view=caller.view,
        time_zone=request.time_zone,
        institution_key=next(
            (key for key in query.keys if key.tag == attributes.INSTITUTION), None
        ),
    )


def _return_keys(request: Search, requested_tags: set[int]) -> _ReturnKeys:
    """Return the attributes that each match is given: the defaults, and the requested tags."""
    within = request.within
    if within.series:
        top_level = Level.INSTANCE
    elif within.study:
        top_level = Level.SERIES
    else:
        top_level = Level.PATIENT
    return_keys = dict(returned_by_default(top_level, request.level, within.category))
    for tag in requested_tags:
        stand_in = None
        if tags.keyword(tag) and tag not in tags.ANY_PIXEL_DATA:
            stand_in = attribute(tags.dictionary_vr(tag)[:2])  # the first, of such as "US or SS"
        return_keys[f"{tag:08X}"] = stand_in
        if tags.is_private(tag):
            return_keys[f"{tags.creator_of(tag):08X}"] = None
    return return_keys


@cache
def returned_by_default(
    top: Level, level: Level, category: NonPatientCategory | None
) -> _ReturnKeys:
    """Return the attributes, of the levels from `top` to `level`, that a match has unasked.

    Each comes with what stands in for a missing value, or with None if it is then left out.
    """
    keywords = ["SpecificCharacterSet"]
    if category:
        top = Level.INSTANCE
        keywords += category.returned.split()
    if level == Level.PATIENT:
        keywords += attributes.PATIENT_COUNTS
    else:
        keywords += ["InstanceAvailability", "TimezoneOffsetFromUTC"]
        if not category:
            keywords.append("StudyInstanceUID")
            if level >= Level.SERIES:
                keywords.append("SeriesInstanceUID")
            else:
                keywords.append("InstitutionName")
    return_keys: dict[str, dict[str, object] | None] = dict.fromkeys(map(tags.key, keywords))
    for indexed in INDEXED:
        if top <= indexed.level <= level:
            stand_in = attribute(indexed.vr) if indexed.always else None
            return_keys[f"{indexed.path[0]:08X}"] = stand_in
    return return_keys


def _down_to_level(level: Level, stored: Attributes) -> Attributes:
    """Return the attributes of a level and of the levels above it."""
    return {
        key: element
        for key, element in stored.items()
        if attributes.is_returned_at(int(key, 16), level)
    }


def _target_of(level: Level, stored: Attributes, category: NonPatientCategory | None) -> Target:
    """Return the UIDs of a match, from its study's down to its own."""
    uids = [next(iter(values_of(stored, key)), None) for key in _UID_KEYS[:level]]
    return Target(instance=uids[-1], category=category) if category else Target(*uids)
