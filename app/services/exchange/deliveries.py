"""Account for what is sent out: in the audit trail, and in the list of peers that have a study."""

import logging
from collections.abc import Generator, Sequence
from contextlib import closing
from datetime import datetime
from functools import partial

from app.catalog.database import Connection
from app.catalog.records import StoredInstance
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import CORRECTIONS
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Delivery
from app.services.retrieval import retrieve

log = logging.getLogger(__name__)


def accounted(
    archive: Archive,
    caller: Caller,
    instances: Sequence[StoredInstance],
    sent: Generator[Delivery, None, None],
    to: str = "",
    anonymized: bool = False,
) -> Generator[Delivery, None, None]:
    """The deliveries as they come. Once they end, for whatever cause, what went is recorded.

    `to` is the peer's title; there is none when the caller takes the instances itself.
    """
    begun, arrived = now(), set[str]()
    try:
        with closing(sent):
            for delivery in sent:
                if not delivery.failure:
                    arrived.add(delivery.uid)
                yield delivery
    finally:
        gone = [each for each in instances if each.uid in arrived]
        rest = [each for each in instances if each.uid not in arrived]
        detail = retrieve.described(to, anonymized)
        retrieve.record(archive, caller, gone, detail)
        retrieve.record(archive, caller, rest, detail, failed=True)
        if to and not anonymized:
            _note(archive, to, {each.target.study or "" for each in gone} - {""}, begun)


def _note(archive: Archive, peer: str, uids: set[str], begun: datetime) -> None:
    try:
        with archive.catalog.read() as connection:
            news = [
                uid for uid in sorted(uids) if peer not in deliveries.peers_with(connection, uid)
            ]
        if news:
            archive.catalog.write(partial(_add, peer, news, begun))
    except Unavailable as error:
        log.error("Cannot note that %s has been sent a study: %s", peer, error)


def _add(peer: str, uids: list[str], begun: datetime, connection: Connection) -> None:
    """A correction that was made while the study was on its way has missed the peer."""
    for uid in uids:
        deliveries.add(connection, uid, peer)
        for each in CORRECTIONS.find(connection, study=uid, since=begun):
            CORRECTIONS.update(
                connection, {"peers": sorted({*(each.peers or ()), peer})}, id=each.id
            )
