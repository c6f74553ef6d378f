"""Decide what the `[[routes]]` forward. `peers.run_send` does the sending."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any

from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import deliveries, study_tracking
from app.catalog.repositories.changes import Change
from app.catalog.repositories.rejections import REJECTIONS
from app.catalog.search import results
from app.catalog.search.results import Hit, Needs
from app.config import Route
from app.dicom import matching, query_keys
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.services.archive import Archive
from app.services.jobs import Wanted

FORWARD = "forward"
"""A kind of job."""

_HEADERS_AT_ONCE = 50
_TO_A_JOB = 1000

_Parcels = dict[tuple[str, str | None, bool], dict[str, None]]
"""The UIDs for each peer, in each syntax, anonymized or not."""


def plan(archive: Archive, connection: Connection, changes: Sequence[Change]) -> Iterator[Wanted]:
    """Routes that overlap send an instance once. A study on hold goes when it is released."""
    routes = archive.settings.routes
    for (when, study), uids in _occasions(changes).items() if routes else ():
        parcels: _Parcels = {}
        if when == "corrected":
            have_it = deliveries.peers_with(connection, study or "")
            due = [each for each in routes if each.resend and each.to in have_it]
        else:
            due = [each for each in routes if each.when == when]
        for route, uid in _matches(connection, due, study, uids, Hidden.NO):
            _add(parcels, route, uid)
        if when == "stored":
            for route, uid in _notes(connection, routes, study, uids):
                _add(parcels, route, uid)
        for (peer, syntax, anonymize), chosen in parcels.items():
            order, listed = {"study": study, "syntax": syntax, "anonymize": anonymize}, [*chosen]
            for start in range(0, len(listed), _TO_A_JOB):
                yield Wanted(
                    FORWARD, peer, order | {"instances": listed[start : start + _TO_A_JOB]}
                )


def _add(parcels: _Parcels, route: Route, uid: str) -> None:
    parcels.setdefault((route.to, route.syntax, route.anonymize), {})[uid] = None


def _occasions(changes: Sequence[Change]) -> dict[tuple[str, str | None], set[str] | None]:
    """For each moment and study, its instances; None for all of them."""
    found: dict[tuple[str, str | None], set[str] | None] = {}
    for change in changes:
        if change.kind in ("complete", "corrected", "released"):
            found["stored" if change.kind == "released" else change.kind, change.study] = None
        elif change.kind in ("stored", "replaced", "reinstated") and change.instance:
            uids = found.setdefault(("stored", change.study), set())
            if uids is not None:
                uids.add(change.instance)
    return found


def _matches(
    connection: Connection,
    routes: Sequence[Route],
    study: str | None,
    uids: Collection[str] | None,
    view: Hidden,
) -> Iterator[tuple[Route, str]]:
    tests = [query_keys.parse(query_keys.terms_of(each.match)) for each in routes]
    instances = study_tracking.senders(connection, study, uids) if routes else []
    described = _described(
        connection, [row_id for row_id, *_ in instances], Needs(any(tests), view=view)
    )
    for (_, uid, sender), known in zip(instances, described, strict=True):
        for route, wanted in zip(routes, tests, strict=True):
            is_theirs = sender != route.to and sender in (route.senders or [sender])
            if known and is_theirs and matching.matches(known, wanted):
                yield route, uid


def _notes(
    connection: Connection, routes: Sequence[Route], study: str | None, uids: Collection[str] | None
) -> Iterator[tuple[Route, str]]:
    """A rejection note goes at once by each route that takes it, or anything that it names."""
    which: dict[str, Any] = {"study": study} if uids is None else {"note": tuple(uids)}
    for each in REJECTIONS.find(connection, state="active", **which):
        if each.note is None:
            continue
        named = [each.note, *each.instances]
        batches = (named[start : start + _TO_A_JOB] for start in range(0, len(named), _TO_A_JOB))
        taking = [r for b in batches for r, _ in _matches(connection, routes, None, b, Hidden.ANY)]
        have_it = deliveries.peers_with(connection, each.study)
        for route in routes:
            is_concerned = route in taking or (route.to in have_it and not route.anonymize)
            if is_concerned and route.to != each.user:
                yield route, each.note


def _described(connection: Connection, ids: list[int], needs: Needs) -> Iterator[Attributes]:
    pages = (ids[at : at + _HEADERS_AT_ONCE] for at in range(0, len(ids), _HEADERS_AT_ONCE))
    return chain.from_iterable(
        results.load(connection, Level.INSTANCE, list(map(Hit, page)), needs) for page in pages
    )
