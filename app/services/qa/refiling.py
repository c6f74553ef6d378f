"""File the instances that are kept aside, as copies that no longer contradict the archive.

Each copy records the values that it came with. Its new UIDs follow from the old ones, so filing
that is cut off can be done again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import orjson

from app.catalog import locator, patients
from app.catalog.indexing import amendment_steps, visibility
from app.catalog.records import Target
from app.catalog.repositories import study_tracking
from app.catalog.repositories.reviews import Review
from app.dicom import amendments, json_model, part10, tags, writer
from app.dicom.amendments import Step
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import Damaged, InUse, NotFound
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.ingestion.batch import Outcome, Result
from app.services.ingestion.ingest import Intake
from app.services.stored_files import repair
from app.services.stored_files.parsing import parsed
from app.storage.spool import disk_errors


@dataclass(frozen=True)
class _Filing:
    archive: Archive
    item: Review
    into: Attributes | None
    """The study's attributes; None to keep each instance with the patient that it names."""


def file_all(
    archive: Archive, caller: Caller, item: Review, rows: Sequence[dict[str, Any]], into: str | None
) -> str | None:
    """Into a study, or with None as they came. Gives the study that they are in."""
    filing, outcomes = _Filing(archive, item, _destination(archive, into)), list[Outcome]()
    with disk_errors(), Intake(archive, caller, outcomes.append) as intake:
        for row in rows:
            if not repair.is_sound_or_mended(archive, row["key"], row["sha256"], False):
                raise Damaged(f"The file of instance {row['uid']} is damaged or missing")
            intake.add(intake.spool(_copy(filing, row["key"])), f"QA item {item.id}")
    for each in outcomes:
        if each.error or each.result == Result.IGNORED:
            cause = each.error or each.result.value
            raise InUse(
                f"Instance {each.target.instance} cannot be filed, so the item stays: {cause}"
            )
    return outcomes[0].target.study


def _destination(archive: Archive, uid: str | None) -> Attributes | None:
    if uid is None:
        return None
    with archive.catalog.read() as connection:
        found = study_tracking.studies(connection, [uid] if UID.fullmatch(uid) else [])
        if uid not in found:
            raise NotFound(f"The archive has no study {uid}")
        patients.refuse_doubts(patients.doubts_about(connection, [uid]))
    return found[uid].attributes


def _copy(filing: _Filing, key: str) -> Iterator[bytes]:
    archive = filing.archive
    with archive.files.open(key) as file, parsed(archive, file) as (preface, data_set, plain):
        header = orjson.loads(json_model.encode(data_set, archive.charset))
        target, values = _place(filing, Header(header)), {}
        uids = (target.study, target.series, target.instance)
        if filing.into:
            values = amendment_steps.values_on_joining(filing.into, Header(header).text(tags.STUDY))
        for name, uid in zip(("Study", "Series", "SOP"), uids, strict=True):
            values.pop(tags.key(f"{name}InstanceUID"), None)
            if uid and uid != Header(header).text(f"{name}InstanceUID"):
                values |= by_keyword(**{f"{name}InstanceUID": uid})
        step = Step(amendment_steps.as_dt(filing.item.at), values, is_other_person=True)
        altering = list(amendments.changes(header, (step,)))
        copy = amendments.in_data_set(data_set, altering, archive.charset)
        meta = part10.header(Header(header).text(tags.SOP_CLASS), uids[2] or "", preface.syntax.uid)
        read = partial(part10.read_bulk, plain)
        yield from chain([meta], writer.encode(copy, preface.syntax, read))


def _place(filing: _Filing, header: Header) -> Target:
    """An instance keeps each of its UIDs unless that is held for something else."""
    study, series, instance = map(header.text, (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE))
    derived, patient = filing.archive.deidentifier.uid, Patient.of(header.attributes)
    with filing.archive.catalog.read() as connection:
        holder = study_tracking.studies(connection, [study]).get(study)
        if filing.into:
            study = Header(filing.into).text(tags.STUDY)
        elif holder and not patient.may_be(Patient.of(holder.attributes)):
            study = derived(f"filed {study} {patient.key}")
        if visibility.studies_holding(connection, [series]) - {study}:
            series = derived(f"filed {series} {study}")
        held = locator.versions(connection, [instance]).get(instance)
    if not filing.item.study:  # it belongs to no patient
        return Target(instance=derived(f"filed {instance}"))
    if held and held[0].target != Target(study, series, instance):
        instance = derived(f"filed {instance} {series}")
    return Target(study, series, instance)
