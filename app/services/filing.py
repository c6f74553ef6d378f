"""The checks that keep an image from being filed under the wrong patient."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from app.catalog import holdings, patients, summaries, upkeep
from app.catalog.ledger import Ledger
from app.catalog.parents import Parent
from app.catalog.records import Entry, RowIds, StoredFile, StoredInstance
from app.catalog.registers import CORRECTIONS, ORDERS, REVIEWS, Review
from app.dicom import amendments, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import DEMOGRAPHICS, Patient, demographics, differences
from app.dicom.json_model import Attributes
from app.dicom.layout import Layout
from app.dicom.rejection_notes import KEY_OBJECT
from app.errors import Conflict, Damaged, Unreadable
from app.services import rejection_notes, relabelling, wrong_entries
from app.services.archive import Archive
from app.services.arrival import describe, sha256_of
from app.services.callers import Caller
from app.storage.spool import disk_errors


def check_lineage(ledger: Ledger, entry: Entry, versions: list[StoredInstance]) -> None:
    entry = ledger.placed(entry)
    target = entry.target
    if study := ledger.parent(Level.STUDY, target.study):
        _check_patient(entry, _forms_of(study))
    series = ledger.parent(Level.SERIES, target.series)
    if series and series.study_uid != target.study:
        raise Conflict(f"Its series is held in another study: {series.study_uid}")
    if versions and versions[0].target != target:
        raise Conflict(f"Its SOP Instance UID is held under another parent: {versions[0].target}")


def check_if_moved(ledger: Ledger, entry: Entry) -> None:
    """An instance follows its series to another study only if it is of the same person."""
    if not ledger.placed(entry).is_moved:
        return
    moves = CORRECTIONS.find(ledger.connection, series=entry.target.series)
    known = [values for each in moves if each.source for values in (each.before, each.after)]
    if source := ledger.parent(Level.STUDY, entry.target.study):
        known += _forms_of(source)
    _check_patient(entry, known)
    if differences(entry.study, known):
        raise Conflict(f"Its series is held for another person: {entry.target.series}")


def check_not_awaited(ledger: Ledger, entry: Entry) -> None:
    """A study that has been moved keeps its UID, which its former patient's order still gives out.

    So a new series under that patient may be their real exam, and must not follow the move.
    """
    study, sent = ledger.parent(Level.STUDY, entry.target.study), Patient.of(entry.study)
    if not (study and study.amendments) or ledger.parent(Level.SERIES, entry.target.series):
        return
    is_moved = any(each.is_other_person and not each.undoes for each in study.steps)
    if not is_moved or sent.id == study.patient.id or entry.sop_class == KEY_OBJECT:
        return
    for order in ORDERS.find(
        ledger.connection, study=study.study_uid, state=("scheduled", "started")
    ):
        ordered = {Patient.of(each).id for each in (order.attributes, order.entered or {})}
        if sent.id in ordered and order.patient_id != study.patient.id:
            raise Conflict(
                f"Its study has gone to another Patient ID, and order {order.id} is open"
            )


def _forms_of(study: Parent) -> list[Attributes]:
    """A modality goes on sending the values that it knows, and a workstation those it was sent."""
    given = (each for step in study.steps for each in (step.values, step.undoes) if each)
    return [study.attributes, *(study.attributes | values for values in given)]


def _check_patient(entry: Entry, known: list[Attributes]) -> None:
    sent, uid = Patient.of(entry.study), entry.target.study
    with_id = [each for each in map(Patient.of, known) if each.id == sent.id]
    if not with_id:
        raise Conflict(f"Its study is held under another Patient ID: {uid}")
    if not any(map(sent.may_be, with_id)):
        raise Conflict(f"Its study is held under another Issuer of Patient ID: {uid}")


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
    entry = ledger.placed(entry)
    study = ledger.study_for(entry, life)
    if study.is_new:
        return screen_returned(archive, ledger, study)
    if entry.is_moved:
        return False
    # A correction relabels whatever joins the study, so a stranger is looked for before it.
    own = study.shown
    if differences(entry.study, forms := _forms_of(study)):
        return _open_review(archive, ledger, study, entry.study, [own, *forms])
    arrived = amendments.summary(entry.study, study.steps)
    if all(arrived.get(key) == own.get(key) for key in map(tags.key, DEMOGRAPHICS)):
        return False
    return screen_against_others(archive, ledger, study, own | arrived)


def screen_returned(archive: Archive, ledger: Ledger, study: Parent) -> bool:
    """For a study that is new, or is back. It first takes what its patient has had meanwhile."""
    relabelling.catch_up(ledger, study)
    return screen_against_others(archive, ledger, study, study.shown)


def screen_against_others(
    archive: Archive,
    ledger: Ledger,
    study: Parent,
    arrived: Attributes,
    along: Collection[str] = (),
) -> bool:
    """`along` are studies that join the patient with it, which cannot vouch for one another."""
    key, uid = summaries.patient_key(study.shown), study.study_uid
    known = upkeep.established(ledger.connection, key, but=uid, nor=along)
    merged_into = None
    if not known and (retired := patients.retirement(ledger.connection, study.patient)):
        known = retired.spellings
        merged_into = patients.successor(ledger.connection, study.patient).id
    if along and not known:
        known = upkeep.established(ledger.connection, key, but=uid)
    return bool(differences(arrived, known)) and _open_review(
        archive, ledger, study, arrived, known, merged_into
    )


def conclude(archive: Archive, ledger: Ledger, caller: Caller, in_full: bool = False) -> None:
    """Finish a ledger, with the QA items that are due for what it has hidden or shown."""
    ledger.hide_added()
    for uid in sorted(ledger.shown_again):  # it has counted toward no patient meanwhile
        if study := ledger.parent(Level.STUDY, uid):
            screen_against_others(archive, ledger, study, study.shown, ledger.shown_again)
    wrong_entries.review(ledger, caller)
    ledger.finish(in_full)


def _open_review(
    archive: Archive,
    ledger: Ledger,
    study: Parent,
    arrived: Attributes,
    known: list[Attributes],
    merged_into: str | None = None,
) -> bool:
    policy, patient_id = archive.settings.patient_conflicts, summaries.patient_of(study.shown)[0]
    if policy == "off":
        return False
    earlier = REVIEWS.find(
        ledger.connection, kind="patient", study=study.study_uid, life=study.life
    )
    is_within = Header(known[0]).text("StudyInstanceUID") == study.study_uid
    for each in earlier:
        is_alike = not differences(arrived, [summaries.as_attributes(each.arrived)])
        stands = each.state in ("open", "accepted")
        if each.is_within_study:  # whose answer holds under any ID that the study gets
            if (
                is_alike
                and is_within
                and (stands or (each.state == "corrected" and _is_uniform(study, each)))
            ):
                return False
        elif is_alike and stands and each.patient_id == patient_id:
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
        merged_into=merged_into,
    )
    ledger.settle_hold(study)
    return True


def _is_uniform(study: Parent, review: Review) -> bool:
    """Whether corrections give all of a study's instances the same values where they differed."""
    corrected = {key for step in study.steps if step.undoes is None for key in step.values}
    return all(tags.key(keyword) in corrected for keyword in review.differences)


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
    else:
        added = ledger.add_version(entry, found.file, versions, **found.history)
        if not serve:
            return
        ledger.serve(entry, added, versions[0])
    sender = found.history.get("sender", "")
    caller = Caller(sender.rpartition("@")[0] or sender, protocol="job")
    is_old = rejection_notes.is_from_first_release(found.file.key)
    rejection_notes.take(archive, ledger, caller, entry, is_old)
