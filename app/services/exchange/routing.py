"""Decide what the `[[routes]]` forward. `sending.run_send` does the sending."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import deliveries, study_summaries
from app.catalog.repositories.changes import Change
from app.catalog.repositories.rejections import REJECTIONS, RejectionState
from app.catalog.search import results
from app.catalog.search.results import Hit, LoadOptions
from app.config import Route
from app.dicom import matching, query_keys
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.services.archive import Archive
from app.services.exchange.sending import ForwardPayload
from app.services.jobs import PlannedJob

FORWARD = "forward"
"""The kind of job that sends what a route has matched. Its payload is a `ForwardPayload`."""

_HEADERS_PER_QUERY = 50
_UIDS_PER_QUERY = 1000
_INSTANCES_PER_JOB = 1000


class _Trigger(NamedTuple):
    """Something that has happened to a study, and that routes may act on."""

    event: str
    """A route's `when`, or "corrected"."""
    study: str | None


class _Output(NamedTuple):
    """Where instances go, and in what form. Routes with the same output share their jobs."""

    peer: str
    syntax: str | None
    anonymize: bool


def plan_jobs(
    archive: Archive, connection: Connection, changes: Sequence[Change]
) -> Iterator[PlannedJob]:
    """Yield the jobs that forward what these changes have brought.

    Routes that overlap send an instance once. A study on hold goes when it is released.
    """
    routes = archive.settings.routes
    if not routes:
        return
    for trigger, uids in _triggers(changes).items():
        uids_by_output: dict[_Output, list[str]] = {}
        for route, uid in _routed_instances(connection, routes, trigger, uids):
            output = _Output(route.to, route.syntax, route.anonymize)
            uids_by_output.setdefault(output, []).append(uid)
        for output, routed_uids in uids_by_output.items():
            yield from _jobs_for(output, trigger.study, list(dict.fromkeys(routed_uids)))


def _triggers(changes: Sequence[Change]) -> dict[_Trigger, set[str] | None]:
    """Return each trigger with the UIDs of its instances, or with None for all of its study's."""
    triggers: dict[_Trigger, set[str] | None] = {}
    for change in changes:
        if change.kind in ("complete", "corrected"):
            triggers[_Trigger(change.kind, change.study)] = None
        elif change.kind == "released":
            triggers[_Trigger("stored", change.study)] = None
        elif change.kind in ("stored", "replaced", "reinstated") and change.instance:
            uids = triggers.setdefault(_Trigger("stored", change.study), set())
            if uids is not None:
                uids.add(change.instance)
    return triggers


def _routed_instances(
    connection: Connection, routes: Sequence[Route], trigger: _Trigger, uids: set[str] | None
) -> Iterator[tuple[Route, str]]:
    """Yield each route that acts on a trigger, with the UID of each instance that it takes."""
    if trigger.event == "corrected":
        peers_with_study = deliveries.recipients_of(connection, trigger.study or "")
        due_routes = [route for route in routes if route.resend and route.to in peers_with_study]
    else:
        due_routes = [route for route in routes if route.when == trigger.event]
    yield from _matches(connection, due_routes, trigger.study, uids, Hidden.NO)
    if trigger.event == "stored":
        yield from _rejection_notes(connection, routes, trigger.study, uids)


def _jobs_for(output: _Output, study: str | None, uids: list[str]) -> Iterator[PlannedJob]:
    for batch in in_batches(uids, _INSTANCES_PER_JOB):
        payload = ForwardPayload(
            study=study, syntax=output.syntax, anonymize=output.anonymize, instances=batch
        )
        yield PlannedJob(FORWARD, output.peer, dict(payload))


def _matches(
    connection: Connection,
    routes: Sequence[Route],
    study: str | None,
    uids: Collection[str] | None,
    view: Hidden,
) -> Iterator[tuple[Route, str]]:
    """Yield each route with the UID of each instance whose sender and attributes it matches."""
    if not routes:
        return
    route_keys = [query_keys.parse(query_keys.texts_by_path(route.match)) for route in routes]
    instances = study_summaries.instance_senders(connection, study, uids)
    row_ids = [row_id for row_id, _, _ in instances]
    all_attributes = _load_attributes(
        connection, row_ids, LoadOptions(header=any(route_keys), view=view)
    )
    for (_, uid, sender), attributes in zip(instances, all_attributes, strict=True):
        if not attributes:  # it is hidden, or has gone
            continue
        for route, keys in zip(routes, route_keys, strict=True):
            if _takes_from(route, sender) and matching.matches(attributes, keys):
                yield route, uid


def _takes_from(route: Route, sender: str) -> bool:
    """Tell whether a route forwards what a sender has sent. Nothing goes back to its sender."""
    if sender == route.to:
        return False
    return not route.senders or sender in route.senders


def _rejection_notes(
    connection: Connection, routes: Sequence[Route], study: str | None, uids: Collection[str] | None
) -> Iterator[tuple[Route, str]]:
    """Yield each route with the UID of each rejection note that it has to pass on at once.

    A note goes by each route that matches it or anything that it names, and to each peer that has
    the study under its real UIDs.
    """
    if uids is None:
        rejections = REJECTIONS.find(connection, state=RejectionState.ACTIVE, study=study)
    else:
        rejections = REJECTIONS.find(connection, state=RejectionState.ACTIVE, note=tuple(uids))
    for rejection in rejections:
        if rejection.note is None:
            continue
        concerned_uids = [rejection.note, *rejection.instances]
        matching_routes = _routes_matching_any(connection, routes, concerned_uids)
        peers_with_study = deliveries.recipients_of(connection, rejection.study)
        for route in routes:
            has_study = route.to in peers_with_study and not route.anonymize
            is_sender = route.to == rejection.user
            if (route in matching_routes or has_study) and not is_sender:
                yield route, rejection.note


def _routes_matching_any(
    connection: Connection, routes: Sequence[Route], uids: list[str]
) -> list[Route]:
    """Return the routes that match any of these instances, hidden or not, once for each match."""
    matching_routes = []
    for batch in in_batches(uids, _UIDS_PER_QUERY):
        for route, _ in _matches(connection, routes, study=None, uids=batch, view=Hidden.ANY):
            matching_routes.append(route)
    return matching_routes


def _load_attributes(
    connection: Connection, row_ids: list[int], options: LoadOptions
) -> Iterator[Attributes]:
    for batch in in_batches(row_ids, _HEADERS_PER_QUERY):
        hits = [Hit(row_id) for row_id in batch]
        yield from results.load(connection, Level.INSTANCE, hits, options)
