"""The checks that keep an image from being filed under the wrong patient."""

from dataclasses import dataclass, replace
from typing import Any

from app.catalog import holdings, summaries, upkeep
from app.catalog.ledger import Ledger
from app.catalog.parents import Parent
from app.catalog.records import Entry, RowIds, StoredFile, StoredInstance
from app.catalog.registers import REVIEWS
from app.dicom import amendments, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import DEMOGRAPHICS, demographics, differences
from app.dicom.json_model import Attributes
from app.dicom.layout import Layout
from app.errors import Conflict, Damaged, Unreadable
from app.services.archive import Archive
from app.services.arrival import describe, sha256_of
from app.storage.spool import disk_errors


def check_lineage(ledger: Ledger, entry: Entry, versions: list[StoredInstance]) -> None:
    target = entry.target
    if study := ledger.parent(Level.STUDY, target.study):
        sent_id, sent_issuer = summaries.patient_of(entry.study)
        # A modality goes on sending the ID that it knows, and a workstation the one
        # that it was sent.
        given = [each for step in study.steps for each in (step.values, step.undoes or {})]
        known = [summaries.patient_of(study.attributes | values) for values in ({}, *given)]
        issuers = {issuer for patient_id, issuer in known if patient_id == sent_id}
        if not issuers:
            raise Conflict(f"Its study is held under another Patient ID: {target.study}")
        if sent_issuer and not issuers & {sent_issuer, ""}:
            raise Conflict(f"Its study is held under another Issuer of Patient ID: {target.study}")
    series = ledger.parent(Level.SERIES, target.series)
    if series and series.study_uid != target.study:
        raise Conflict(f"Its series is held in another study: {series.study_uid}")
    if versions and versions[0].target != target:
        raise Conflict(f"Its SOP Instance UID is held under another parent: {versions[0].target}")


def check_successor(ledger: Ledger, entry: Entry, served: StoredInstance) -> None:
    """A file that is cut off just before its pixels is still whole DICOM."""
    ledger.flush()
    if (
        Layout.load(entry.layout).pixels is None
        and holdings.layout(ledger.connection, served).pixels
    ):
        raise Unreadable("It has no pixel data, and would replace a version that has")


def screen(archive: Archive, ledger: Ledger, entry: Entry, life: str | None = None) -> bool:
    """Open a review if the entry's patient is not who its ID is known to be, and say whether."""
    if not entry.target.study:
        return False
    study = ledger.study_for(entry, life)
    arrived, own = amendments.summary(entry.study, study.steps), study.shown
    if not study.is_new:
        if all(arrived.get(key) == own.get(key) for key in map(tags.key, DEMOGRAPHICS)):
            return False
        if differences(arrived, [own]):
            return _open_review(archive, ledger, study, arrived, [own])
    return screen_against_others(archive, ledger, study, own | arrived)


def screen_against_others(
    archive: Archive, ledger: Ledger, study: Parent, arrived: Attributes
) -> bool:
    known = upkeep.established(
        ledger.connection, summaries.patient_key(study.shown), but=study.study_uid
    )
    return bool(differences(arrived, known)) and _open_review(
        archive, ledger, study, arrived, known
    )


def _open_review(
    archive: Archive, ledger: Ledger, study: Parent, arrived: Attributes, known: list[Attributes]
) -> bool:
    policy, patient_id = archive.settings.patient_conflicts, summaries.patient_of(study.shown)[0]
    if policy == "off":
        return False
    earlier = REVIEWS.find(
        ledger.connection, kind="patient", study=study.study_uid, life=study.life
    )
    for each in earlier:
        is_alike = not differences(arrived, [summaries.as_attributes(each.arrived)])
        if each.state in ("open", "accepted") and each.patient_id == patient_id and is_alike:
            return False
    other = next(each for each in known if differences(arrived, [each]))
    REVIEWS.add(
        ledger.connection,
        kind="patient",
        state="open",
        study=study.study_uid,
        life=study.life,
        patient_id=patient_id,
        arrived=demographics(arrived),
        known=demographics(other),
        known_study=Header(other).text("StudyInstanceUID"),
        differences=differences(arrived, known),
        holds=policy == "hold",
    )
    ledger.settle_hold(study)
    return True


@dataclass(frozen=True)
class Found:
    """A stored file that the catalog does not list, read anew."""

    entry: Entry
    file: StoredFile
    history: dict[str, Any]


def read_stored(
    archive: Archive, key: str, origin: str | None = None, *, checksum: str = "", **history: Any
) -> Found:
    """Raises `Damaged` unless the file's SHA-256 starts with `checksum`."""
    with disk_errors(), archive.files.open(key) as file:
        sha256, size = sha256_of(file), file.tell()
        if not sha256.startswith(checksum):
            raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")
        preface, entry = describe(archive, file)
    stored = StoredFile(key, sha256, size, preface.syntax, preface.start, preface.complete, origin)
    return Found(replace(entry, ids=RowIds.in_key(key)), stored, history)


def refile(archive: Archive, ledger: Ledger, found: Found, life: str | None, serve: bool) -> None:
    """Put it into the catalog. If its instance is there, it is one more version."""
    entry, uid = found.entry, found.entry.target.instance or ""
    ledger.flush()
    versions = holdings.versions(ledger.connection, [uid]).get(uid, [])
    check_lineage(ledger, entry, versions)
    if serve or not versions:
        screen(archive, ledger, entry, life)
    if not versions:
        ledger.add(entry, found.file, **found.history)
        return
    added = ledger.add_version(entry, found.file, versions, **found.history)
    if serve:
        ledger.serve(entry, added, versions[0])
