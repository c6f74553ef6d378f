"""Act on the rejection notes that are stored: hide what they name, and the notes themselves."""

import orjson

from app import file_keys
from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import Hidden, IndexEntry
from app.catalog.repositories import order_links
from app.catalog.repositories.corrections import PLACEMENTS
from app.catalog.repositories.orders import ORDERS, OrderState
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.catalog.repositories.reviews import REVIEWS, ReviewKind, ReviewState
from app.dicom import rejection_notes
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import demographic_conflicts, demographics
from app.dicom.rejection_notes import TITLES, RejectionNote
from app.dicom.uids import UID
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.wording import counted


def read_note(entry: IndexEntry) -> RejectionNote | None:
    """Read an instance as a rejection note. Return None if it is not one."""
    if entry.sop_class != rejection_notes.KEY_OBJECT:
        return None
    return rejection_notes.read(Header(orjson.loads(index_values.unpack_header(entry.packed_json))))


def may_expire(archive: Archive, caller: Caller) -> bool:
    """Tell whether the caller may reject images because their retention period has expired."""
    allowed_names = archive.settings.retention_notes_from
    return "*" in allowed_names or caller.name in allowed_names


def is_from_first_release(key: str) -> bool:
    """Tell whether a file was stored by the first release, which did not act on notes."""
    return file_keys.arrival_of(key) is None


def record_if_note(
    archive: Archive, indexer: Indexer, caller: Caller, entry: IndexEntry, is_old: bool = False
) -> None:
    """Do `record_note` for a catalogued instance, if it is a rejection note."""
    if note := read_note(entry):
        record_note(archive, indexer, caller, entry, note, is_old)


def record_note(
    archive: Archive,
    indexer: Indexer,
    caller: Caller,
    entry: IndexEntry,
    note: RejectionNote,
    is_old: bool = False,
) -> None:
    """Record the rejection of a catalogued note. Sending the note again adds none.

    The rejection waits for a QA item if the note names another patient's images; or if the note
    `is_old`, and so came when notes were not acted on.
    """
    note = _with_valid_uids(note)
    note_uid = indexer.redirect_if_moved(entry).target.instance
    rejection = _find_rejection(indexer.connection, note_uid, note)
    if rejection is None:
        rejection = _add_rejection(archive, indexer, caller, entry, note, is_old=is_old)
    if rejection.state == RejectionState.PENDING:
        _open_review(indexer, rejection)


def apply_rejection(indexer: Indexer, caller: Caller, rejection: Rejection) -> None:
    """Hide the instances that a rejection names, or show them again if it is no longer active."""
    connection = indexer.connection
    indexer.flush()
    visibility.index_rejection(connection, rejection.id)
    study_uids = {rejection.study}
    if not rejection.confined:
        named_uids = [*rejection.instances, *rejection.series, rejection.note or ""]
        study_uids |= visibility.studies_containing(connection, named_uids)

    event = audit.REJECTED if rejection.state == RejectionState.ACTIVE else audit.REINSTATED
    for uid in sorted(study_uids):
        count = _update_visibility(indexer, uid, rejection.note)
        detail = f"rejection {rejection.id}, for {rejection.reason}: {counted(count, 'instance')}"
        audit.write(connection, caller, event, uid, detail)
        study = indexer.parent(Level.STUDY, uid)
        if study and study.hidden >= Hidden.BY_STEP and rejection.reason == "wrong-worklist-entry":
            _reschedule_orders(connection, uid)


def _with_valid_uids(note: RejectionNote) -> RejectionNote:
    """Return a note without those of its references that are not UIDs."""
    instances = [uid for uid in note.instances if UID.fullmatch(uid)]
    series = [uid for uid in note.series if UID.fullmatch(uid)]
    return RejectionNote(note.reason, instances, series)


def _find_rejection(
    connection: Connection, note_uid: str | None, note: RejectionNote
) -> Rejection | None:
    """Return the rejection of a note that has come before, with the same UID and content."""
    for rejection in REJECTIONS.find(connection, note=note_uid, reason=note.reason):
        if rejection.instances == note.instances and rejection.series == note.series:
            return rejection
    return None


def _add_rejection(
    archive: Archive,
    indexer: Indexer,
    caller: Caller,
    entry: IndexEntry,
    note: RejectionNote,
    is_old: bool,
) -> Rejection:
    """Record a new note's rejection, and hide what it names unless it is ignored or has to wait."""
    connection = indexer.connection
    target = indexer.redirect_if_moved(entry).target
    named_uids = [*note.instances, *note.series]
    is_forbidden = note.reason == "retention" and not may_expire(archive, caller)
    is_confined = caller.studies is not None  # the caller's token is limited to some studies

    if is_forbidden or not named_uids:
        state = RejectionState.IGNORED
    elif not is_confined and _names_another_patient(indexer, entry, named_uids):
        state = RejectionState.PENDING
    else:
        state = RejectionState.ACTIVE

    rejection = REJECTIONS.add(
        connection,
        reason=note.reason,
        state=RejectionState.PENDING if is_old else state,
        study=target.study,
        note=target.instance,
        user=caller.name,
        instances=note.instances,
        series=note.series,
        confined=is_confined,
    )
    if rejection.state == RejectionState.ACTIVE:
        apply_rejection(indexer, caller, rejection)
    elif rejection.state == RejectionState.IGNORED:
        cause = "see retention_notes_from" if is_forbidden else "it names nothing"
        detail = f"rejection {rejection.id} is ignored: {cause}"
        audit.write(connection, caller, audit.REJECTED, target.study, detail, failed=True)
    return rejection


def _names_another_patient(indexer: Indexer, note: IndexEntry, named_uids: list[str]) -> bool:
    """Tell whether a note names images that are in another patient's study.

    What is in the note's own study, or has been moved out of that, is its sender's to reject.
    """
    indexer.flush()
    note_study = indexer.parent(Level.STUDY, indexer.redirect_if_moved(note).target.study)
    assert note_study
    study_uids = visibility.studies_containing(indexer.connection, named_uids)
    for uid in sorted(study_uids - {note_study.study_uid}):
        other = indexer.parent(Level.STUDY, uid)
        placements = PLACEMENTS.find(indexer.connection, study=uid)
        has_moved_there = any(note_study.study_uid in placement.studies for placement in placements)
        if other is None or has_moved_there:
            continue
        if not note_study.patient.may_be(other.patient):
            return True
        if demographic_conflicts(note_study.shown, [other.shown]):
            return True
    return False


def _update_visibility(indexer: Indexer, study_uid: str, note_uid: str | None) -> int:
    """Work out anew what a study hides. Count the instances that change, but for the note."""
    if indexer.parent(Level.STUDY, study_uid) is None:
        return 0
    changed = indexer.rebuild_study(study_uid)
    for target, hidden in changed.items():
        indexer.record_change("rejected" if hidden else "reinstated", target)
    return len([target for target in changed if target.instance != note_uid])


def _reschedule_orders(connection: Connection, study_uid: str) -> None:
    """Put a study's orders back on the worklist, as none of its images is their patient's."""
    ORDERS.lock_id_order(connection)
    for order in order_links.orders_of(connection, study_uid):
        order_links.remove(connection, order.id, study_uid)
        ORDERS.update(
            connection,
            {"state": OrderState.SCHEDULED},
            id=order.id,
            state=(OrderState.COMPLETED, OrderState.DISCONTINUED),
            linked_study=None,
        )


def _open_review(indexer: Indexer, rejection: Rejection) -> None:
    """Open a QA item that asks whether to act on a pending rejection, unless one is open."""
    connection = indexer.connection
    study = indexer.parent(Level.STUDY, rejection.study)
    if study is None or REVIEWS.count(connection, rejection=rejection.id, state=ReviewState.OPEN):
        return
    code, meaning = TITLES[rejection.reason]
    images = counted(len(rejection.instances), "instance")
    study_uids = visibility.studies_containing(connection, rejection.instances)
    other_studies = study_uids - {rejection.study}
    if other_studies:
        images += f", some in study {min(other_studies)}"
    REVIEWS.add(
        connection,
        kind=ReviewKind.REJECTION,
        state=ReviewState.OPEN,
        study=study.study_uid,
        life=study.life,
        rejection=rejection.id,
        patient_id=study.patient.id,
        arrived=demographics(study.shown),
        known=demographics(study.shown),
        known_study="",
        differences=[],
        holds=False,
        cause=f'A note "{meaning}" ({code}) names {images}, and has not been acted on',
    )
