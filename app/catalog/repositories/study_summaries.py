"""Look up the state of studies for routing and the workflow, and who sent their instances."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import orjson
from sqlalchemy import and_, exists, or_, select

from app.catalog.batches import is_among
from app.catalog.database import Connection
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.tables import file, instance, series, study
from app.dicom import amendments
from app.dicom.amendments import AmendmentStep
from app.dicom.json_model import Attributes


@dataclass(frozen=True)
class StudySummary:
    """The attributes and the state of a study that the archive has."""

    attributes: Attributes
    life: str
    """Its generation."""
    is_held: bool
    is_corrected: bool
    """It or a series of it is corrected, or some of it is hidden, so a peer's copy differs."""
    hidden: int = 0
    """Why all of it is hidden, if it is."""
    is_in_doubt: bool = False


class InstanceSender(NamedTuple):
    instance_id: int
    uid: str
    sender: str
    """The sender's name, without its address."""


def find_studies(connection: Connection, uids: Collection[str]) -> dict[str, StudySummary]:
    """Return those of the studies that the archive has, on hold or not, by UID."""
    corrections = CORRECTIONS.table.c
    is_corrected = or_(
        study.c.amendments.is_not(None),
        study.c.has_hidden,
        exists().where(corrections.study == study.c.uid, corrections.series.is_not(None)),
        exists().where(corrections.source == study.c.uid),
    )
    statement = select(
        study.c.uid,
        study.c.attributes,
        study.c.life,
        study.c.held,
        is_corrected,
        study.c.hidden,
        study.c.in_doubt,
    )
    by_uid = {}
    for row in connection.execute(statement.where(is_among(connection, study.c.uid, uids))).all():
        uid, attributes, study_generation, is_held, has_corrections, hidden, is_in_doubt = row
        by_uid[uid] = StudySummary(
            orjson.loads(attributes),
            study_generation,
            is_held,
            has_corrections,
            hidden,
            is_in_doubt,
        )
    return by_uid


def amendment_steps_of(connection: Connection, uid: str | None) -> tuple[AmendmentStep, ...] | None:
    """Return the steps that apply a study's corrections, or None if there is no such study."""
    row = connection.execute(select(study.c.amendments).where(study.c.uid == uid)).first()
    return amendments.load_steps(row.amendments) if row else None


def studies_with_accession_number(connection: Connection, number: str) -> list[str]:
    """Return the UIDs of the studies that have an Accession Number."""
    return studies_by_accession_number(connection, [number]).get(number, [])


def studies_by_accession_number(
    connection: Connection, numbers: Collection[str]
) -> dict[str, list[str]]:
    """Return the UIDs of the studies that have each of these Accession Numbers, if any has."""
    statement = select(study.c.accession_number, study.c.uid).where(
        is_among(connection, study.c.accession_number, numbers)
    )
    uids_by_number = defaultdict(list)
    for number, uid in connection.execute(statement).all():
        uids_by_number[number].append(uid)
    return dict(uids_by_number)


def instance_senders(
    connection: Connection, study_uid: str | None, uids: Collection[str] | None
) -> list[InstanceSender]:
    """Return who sent the served version of each of these instances, in the order of arrival.

    If `uids` is None, the instances are all those of the study.
    """
    is_served = and_(file.c.instance_id == instance.c.id, file.c.version == instance.c.version)
    statement = select(instance.c.id, instance.c.uid, file.c.sender).join(file, is_served)
    if uids is None:
        statement = statement.join(series, series.c.id == instance.c.series_id).join(study)
        statement = statement.where(study.c.uid == study_uid)
    else:
        statement = statement.where(instance.c.uid.in_(uids))
    return [
        InstanceSender(instance_id, uid, _without_address(sender))
        for instance_id, uid, sender in connection.execute(statement.order_by(instance.c.id))
    ]


def _without_address(sender: str) -> str:
    """Return the name in `name@address`, or the whole text if it has no such name."""
    name, _, _ = sender.rpartition("@")
    return name or sender
