"""For the workflow: which studies are still arriving, who sent what, and what was pulled."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import orjson
from sqlalchemy import and_, bindparam, exists, func, or_, select

from app.catalog.database import Catalog, Connection
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import now
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.tables import METADATA, file, instance, series, study
from app.dicom import amendments
from app.dicom.amendments import Step
from app.dicom.json_model import Attributes

_arriving, _pulled, _marks = (METADATA.tables[name] for name in ("arriving", "pulled", "mark"))
_LAST_CHANGE = select(func.max(CHANGES.table.c.id))
_MARK = select(_marks.c.value).where(_marks.c.name == bindparam("name"))
_FIRST_QUIET = select(_arriving.c.quiet_at).order_by(_arriving.c.quiet_at).limit(1)


@dataclass(frozen=True)
class Known:
    attributes: Attributes
    life: str
    is_held: bool
    is_corrected: bool
    """It, or any of its series; or some of it is hidden. A peer's copy is then not the same."""
    hidden: int = 0
    """Why all of it is hidden, if it is."""
    is_in_doubt: bool = False


def studies(connection: Connection, uids: Collection[str]) -> dict[str, Known]:
    """Those that the archive has, on hold or not."""
    corrections = CORRECTIONS.table.c
    is_corrected = or_(
        study.c.amendments.is_not(None),
        study.c.has_hidden,
        exists().where(corrections.study == study.c.uid, corrections.series.is_not(None)),
        exists().where(corrections.source == study.c.uid),
    )
    states = study.c.life, study.c.held, is_corrected, study.c.hidden, study.c.in_doubt
    found = select(study.c.uid, study.c.attributes, *states).where(study.c.uid.in_(uids))
    return {row[0]: Known(orjson.loads(row[1]), *row[2:]) for row in connection.execute(found)}


def steps_of(connection: Connection, uid: str | None) -> tuple[Step, ...] | None:
    """What a study's corrections come to; None if the archive has no such study."""
    row = connection.execute(select(study.c.amendments).where(study.c.uid == uid)).first()
    return amendments.load(row[0]) if row else None


def with_accession(connection: Connection, number: str) -> list[str]:
    return list(connection.scalars(select(study.c.uid).where(study.c.accession_number == number)))


def senders(
    connection: Connection, study_uid: str | None, uids: Collection[str] | None
) -> list[tuple[int, str, str]]:
    """The ID, the UID and the sender's name of some instances, or of all in a study."""
    is_served = and_(file.c.instance_id == instance.c.id, file.c.version == instance.c.version)
    found = select(instance.c.id, instance.c.uid, file.c.sender).join(file, is_served)
    if uids is None:
        found = found.join(series, series.c.id == instance.c.series_id).join(study)
    wanted = study.c.uid == study_uid if uids is None else instance.c.uid.in_(uids)
    rows = connection.execute(found.where(wanted).order_by(instance.c.id))
    return [(row_id, uid, sender.rpartition("@")[0] or sender) for row_id, uid, sender in rows]


def has_news(catalog: Catalog, mark: str) -> bool:
    """Whether the change feed has gone past the mark."""
    reached = catalog.rows(_MARK, name=mark)
    return bool((catalog.rows(_LAST_CHANGE)[0][0] or 0) > (reached[0][0] if reached else 0))


def is_any_quiet(catalog: Catalog) -> bool:
    return any(moment <= now() for (moment,) in catalog.rows(_FIRST_QUIET))


def note_arrival(connection: Connection, uid: str, quiet_at: datetime, performed: bool) -> bool:
    """Whether its modality has said, now or before, that it is done."""
    changes = {"quiet_at": quiet_at, "performed": performed or _arriving.c.performed}
    noting = _arriving.update().where(_arriving.c.study == uid).values(changes)
    if row := connection.execute(noting.returning(_arriving.c.performed)).first():
        return bool(row[0])
    connection.execute(_arriving.insert().values(study=uid, quiet_at=quiet_at, performed=performed))
    return performed


def quiet_studies(connection: Connection, limit: int) -> list[str]:
    found = select(_arriving.c.study).where(_arriving.c.quiet_at <= now())
    return list(connection.scalars(found.order_by(_arriving.c.quiet_at).limit(limit)))


def end_arrivals(connection: Connection, uids: Collection[str]) -> None:
    connection.execute(_arriving.delete().where(_arriving.c.study.in_(uids)))


def note_pulled(connection: Connection, uid: str, peer: str | None) -> None:
    """With no peer, forget that it was."""
    connection.execute(_pulled.delete().where(_pulled.c.study == uid))
    if peer:
        connection.execute(_pulled.insert().values(at=now(), study=uid, peer=peer))


def spare(connection: Connection, uid: str, until: datetime) -> None:
    """Leave a pulled study out of `pulled_and_idle` for a while."""
    connection.execute(_pulled.update().where(_pulled.c.study == uid).values(at=until))


def pulled_and_idle(connection: Connection, peer: str, since: datetime) -> list[str]:
    """By the audit trail, the one that has been unused for longest first."""
    events = EVENTS.table.c
    last = select(func.max(events.at)).where(events.study == _pulled.c.study).scalar_subquery()
    used = func.coalesce(last, _pulled.c.at)
    found = select(_pulled.c.study).join(study, study.c.uid == _pulled.c.study)
    is_idle = _pulled.c.peer == peer, used <= since, _pulled.c.at <= now()
    return list(connection.scalars(found.where(*is_idle).order_by(used)))
