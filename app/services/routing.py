"""Decide what the `[[routes]]` forward. `peers.run_send` does the sending."""

from collections.abc import Iterator, Sequence
from itertools import chain

from app.catalog import descriptions, tracking
from app.catalog.database import Connection
from app.catalog.descriptions import Hit, Needs
from app.catalog.registers import Change
from app.dicom import keys, matching
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.services.archive import Archive
from app.services.jobs import Wanted

FORWARD = "forward"
"""A kind of job."""

_HEADERS_AT_ONCE = 50
_TO_A_JOB = 1000


def plan(archive: Archive, connection: Connection, changes: Sequence[Change]) -> Iterator[Wanted]:
    """Routes that overlap send an instance once. A study on hold goes when it is released."""
    for (when, study), uids in _occasions(changes).items():
        routes = [each for each in archive.settings.routes if each.when == when]
        tests = [keys.parse(keys.terms_of(each.match)) for each in routes]
        instances = tracking.senders(connection, study, uids) if routes else []
        described = _described(connection, [row_id for row_id, *_ in instances], any(tests))
        parcels: dict[tuple[str, str | None, bool], dict[str, None]] = {}
        for (_, uid, sender), known in zip(instances, described, strict=True):
            for route, wanted in zip(routes, tests, strict=True):
                is_theirs = sender != route.to and sender in (route.senders or [sender])
                if known and is_theirs and matching.matches(known, wanted):
                    parcels.setdefault((route.to, route.syntax, route.anonymize), {})[uid] = None
        for (peer, syntax, anonymize), chosen in parcels.items():
            order, listed = {"study": study, "syntax": syntax, "anonymize": anonymize}, [*chosen]
            for start in range(0, len(listed), _TO_A_JOB):
                yield Wanted(
                    FORWARD, peer, order | {"instances": listed[start : start + _TO_A_JOB]}
                )


def _occasions(changes: Sequence[Change]) -> dict[tuple[str, str | None], set[str] | None]:
    """For each moment and study, its instances; None for all of them."""
    found: dict[tuple[str, str | None], set[str] | None] = {}
    for change in changes:
        if change.kind in ("complete", "released"):
            found["complete" if change.kind == "complete" else "stored", change.study] = None
        elif change.kind in ("stored", "replaced") and change.instance:
            uids = found.setdefault(("stored", change.study), set())
            if uids is not None:
                uids.add(change.instance)
    return found


def _described(connection: Connection, ids: list[int], with_header: bool) -> Iterator[Attributes]:
    pages = (ids[at : at + _HEADERS_AT_ONCE] for at in range(0, len(ids), _HEADERS_AT_ONCE))
    return chain.from_iterable(
        descriptions.load(connection, Level.INSTANCE, list(map(Hit, page)), Needs(with_header))
        for page in pages
    )
