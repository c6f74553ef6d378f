"""Make room by removing studies that were pulled, and that their source still holds whole."""

import shutil
from datetime import timedelta
from functools import partial
from typing import Any

from app.catalog import holdings, summaries, tracking, upkeep
from app.catalog.database import Connection
from app.catalog.ledger import Ledger
from app.catalog.queue import Job
from app.catalog.records import Target
from app.catalog.registers import ORDERS, now
from app.dicom.attributes import Level
from app.services import pulling, trash
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.network import Networks
from app.services.reconciliation import OPEN

EVICT = "evict"
"""A kind of job."""


def is_due(archive: Archive, title: str) -> bool:
    peer = archive.settings.peers.get(title)
    floor = peer and not archive.settings.storage.url and peer.evict_below
    return shutil.disk_usage(archive.settings.data).free < (floor or 0)


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    caller, evicted = Caller("eviction", protocol="job"), 0
    origin = pulling.source(archive, networks, job.peer, {})
    idle = timedelta(hours=archive.settings.workflow.evict_idle_hours)
    with archive.catalog.read() as connection:
        candidates = tracking.pulled_and_idle(connection, job.peer, now() - idle)
    for study in candidates:
        if not is_due(archive, job.peer):
            break
        theirs = {uid for uids in origin.contents(study).values() for uid in uids}
        if entry := archive.catalog.write(partial(_discard, caller, study, theirs)):
            trash.purge(archive, caller, entry)
            evicted += 1
    return {"evicted": evicted}


def _discard(caller: Caller, uid: str, theirs: set[str], connection: Connection) -> int | None:
    """Its entry in the trash; None if anything about it is only here, or it is needed soon."""
    ledger = Ledger(connection, str(caller))
    study, instances = ledger.parent(Level.STUDY, uid), holdings.of_study(connection, uid)
    if (
        study is None
        or any(each.uid not in theirs for each in instances)
        or upkeep.file_count(connection, study.id) > len(instances)
        or any(upkeep.decisions(connection, uid).values())
        or ORDERS.count(connection, patient_id=summaries.patient_of(study.shown)[0], state=OPEN)
    ):
        return None
    entry = trash.discard(ledger, caller, Target(uid), instances)
    ledger.finish()
    return entry.id
