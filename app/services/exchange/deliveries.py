"""Record what is sent out: in the audit trail, and in the list of peers that have each study."""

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


def record_deliveries(
    archive: Archive,
    caller: Caller,
    instances: Sequence[StoredInstance],
    sent: Generator[Delivery, None, None],
    to: str = "",
    anonymized: bool = False,
) -> Generator[Delivery, None, None]:
    """Yield the deliveries as they come, and record what went once they end, for whatever cause.

    `to` is the peer's title. It is empty when the caller takes the instances itself, as in C-GET.
    """
    started_at = now()
    arrived_uids: set[str] = set()
    lossy_uids: set[str] = set()
    try:
        with closing(sent):
            for delivery in sent:
                if not delivery.failure:
                    arrived_uids.add(delivery.uid)
                    if delivery.is_lossy_copy:
                        lossy_uids.add(delivery.uid)
                yield delivery
    finally:
        delivered = [instance for instance in instances if instance.uid in arrived_uids]
        undelivered = [instance for instance in instances if instance.uid not in arrived_uids]
        detail = retrieve.audit_detail(to, anonymized)
        lossless = [instance for instance in delivered if instance.uid not in lossy_uids]
        lossy = [instance for instance in delivered if instance.uid in lossy_uids]
        lossy_detail = f"{detail}, as lossy copies" if detail else "as lossy copies"
        retrieve.audit_retrieval(archive, caller, lossless, detail)
        retrieve.audit_retrieval(archive, caller, lossy, lossy_detail)
        retrieve.audit_retrieval(archive, caller, undelivered, detail, failed=True)
        if to and not anonymized:
            study_uids = {instance.target.study for instance in delivered if instance.target.study}
            _record_peer_has_studies(archive, to, study_uids, started_at)


def _record_peer_has_studies(
    archive: Archive, peer: str, study_uids: set[str], started_at: datetime
) -> None:
    """Record that a peer has these studies. A failure is only logged, as they have been sent."""
    try:
        with archive.catalog.read() as connection:
            new_uids = [
                uid
                for uid in sorted(study_uids)
                if peer not in deliveries.recipients_of(connection, uid)
            ]
        if new_uids:
            archive.catalog.write(partial(_add_deliveries, peer, new_uids, started_at))
    except Unavailable as error:
        log.error("Cannot note that %s has been sent a study: %s", peer, error)


def _add_deliveries(
    peer: str, study_uids: list[str], started_at: datetime, connection: Connection
) -> None:
    for uid in study_uids:
        deliveries.add(connection, uid, peer)
        # A correction that was made while the study was on its way has missed the peer.
        for correction in CORRECTIONS.find(connection, study=uid, since=started_at):
            outdated_peers = {peer, *(correction.peers or ())}
            CORRECTIONS.update(connection, {"peers": sorted(outdated_peers)}, id=correction.id)
