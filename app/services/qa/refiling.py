"""Store quarantined instances, as copies that no longer contradict the archive.

Each copy records the values that it came with. Its new UIDs follow from the old ones, so filing
that is cut off can be done again.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import orjson

from app.catalog import locator, patients
from app.catalog.indexing import amendment_steps, visibility
from app.catalog.records import Target
from app.catalog.repositories import study_summaries
from app.catalog.repositories.reviews import Review
from app.dicom import amendments, json_model, part10, tags, writer
from app.dicom.amendments import AmendmentStep
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import Damaged, InUse, NotFound
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome, Result
from app.services.stored_files import repair
from app.services.stored_files.parsing import parse_file
from app.storage.disk_errors import translate_disk_errors


@dataclass(frozen=True)
class _Filing:
    """Where the quarantined files of one QA item are to go."""

    archive: Archive
    review: Review
    destination: Attributes | None
    """The attributes of the study; None to keep each instance with the patient that it names."""


def store_copies(
    archive: Archive,
    caller: Caller,
    review: Review,
    file_rows: Sequence[Mapping[str, Any]],
    into: str | None,
) -> str | None:
    """Store a copy of each quarantined file, and return the UID of the study that has the copies.

    They go `into` a study, or with None under the patient that they name.
    """
    filing = _Filing(archive, review, _find_destination(archive, into))
    outcomes: list[Outcome] = []
    with translate_disk_errors(), Ingest(archive, caller, outcomes.append) as ingest:
        for row in file_rows:
            if not repair.verify_or_repair(archive, row["key"], row["sha256"], was_damaged=False):
                raise Damaged(f"The file of instance {row['uid']} is damaged or missing")
            ingest.add(ingest.spool(_encode_copy(filing, row["key"])), f"QA item {review.id}")
    for outcome in outcomes:
        if outcome.error or outcome.result == Result.IGNORED:
            cause = outcome.error or outcome.result.value
            raise InUse(
                f"Instance {outcome.target.instance} cannot be filed, so the item stays: {cause}"
            )
    return outcomes[0].target.study


def _find_destination(archive: Archive, uid: str | None) -> Attributes | None:
    """Return the attributes of the study to file into, which has to exist and not be in doubt."""
    if uid is None:
        return None
    with archive.catalog.read() as connection:
        studies = study_summaries.find_studies(connection, [uid] if UID.fullmatch(uid) else [])
        if uid not in studies:
            raise NotFound(f"The archive has no study {uid}")
        patients.refuse_doubts(patients.doubts_about(connection, [uid]))
    return studies[uid].attributes


def _encode_copy(filing: _Filing, key: str) -> Iterator[bytes]:
    """Yield a copy of a stored file, with the values and the UIDs under which it is filed."""
    archive = filing.archive
    with (
        archive.files.open(key) as file,
        parse_file(archive, file) as (file_meta, data_set, inflated),
    ):
        attributes = orjson.loads(json_model.encode(data_set, archive.charset))
        header = Header(attributes)
        target = _choose_uids(filing, header)
        values = _new_values(filing, header, target)
        step = AmendmentStep(amendment_steps.as_dt(filing.review.at), values, is_other_person=True)
        changes = list(amendments.changes_to(attributes, (step,)))
        copy = amendments.apply_to_data_set(data_set, changes, archive.charset)

        syntax = file_meta.syntax
        new_meta = part10.encode_file_meta(
            header.text(tags.SOP_CLASS),
            target.instance or "",
            syntax.uid,
            settings=archive.settings.dicom,
        )
        read_bulk = partial(part10.read_bulk, inflated)
        yield from chain([new_meta], writer.encode(copy, syntax, read_bulk))


def _choose_uids(filing: _Filing, header: Header) -> Target:
    """Return a copy's UIDs. It keeps each of its own, unless the archive uses that otherwise."""
    study_uid = header.text(tags.STUDY)
    series_uid = header.text(tags.SERIES)
    instance_uid = header.text(tags.SOP_INSTANCE)
    derive_uid = filing.archive.deidentifier.uid
    patient = Patient.of(header.attributes)

    with filing.archive.catalog.read() as connection:
        existing_study = study_summaries.find_studies(connection, [study_uid]).get(study_uid)
        if filing.destination:
            study_uid = Header(filing.destination).text(tags.STUDY)
        elif existing_study and not patient.may_be(Patient.of(existing_study.attributes)):
            study_uid = derive_uid(f"filed {study_uid} {patient.key}")
        if visibility.studies_containing(connection, [series_uid]) - {study_uid}:
            series_uid = derive_uid(f"filed {series_uid} {study_uid}")
        versions = locator.versions_of(connection, [instance_uid]).get(instance_uid)

    if not filing.review.study:  # the instance belongs to no patient
        return Target(instance=derive_uid(f"filed {instance_uid}"))
    if versions and versions[0].target != Target(study_uid, series_uid, instance_uid):
        instance_uid = derive_uid(f"filed {instance_uid} {series_uid}")
    return Target(study_uid, series_uid, instance_uid)


def _new_values(filing: _Filing, header: Header, target: Target) -> Attributes:
    """Return the values that a copy takes: its destination's, and those of its UIDs that change."""
    values: Attributes = {}
    if filing.destination:
        values = amendment_steps.values_on_joining(filing.destination, header.text(tags.STUDY))
    uids = {
        "StudyInstanceUID": target.study,
        "SeriesInstanceUID": target.series,
        "SOPInstanceUID": target.instance,
    }
    for keyword, uid in uids.items():
        values.pop(tags.key(keyword), None)
        if uid and uid != header.text(keyword):
            values |= by_keyword(**{keyword: uid})
    return values
