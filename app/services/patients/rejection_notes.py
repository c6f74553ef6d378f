"""Act on the rejection notes that are stored: hide what they name, and the notes themselves."""

import orjson

from app import file_keys
from app.catalog import index_values, locator
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Entry, Hidden
from app.catalog.repositories import order_links
from app.catalog.repositories.corrections import PLACEMENTS
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.catalog.repositories.reviews import REVIEWS
from app.dicom import rejection_notes
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import demographics, differences
from app.dicom.rejection_notes import TITLES, Note
from app.dicom.uids import UID
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.wording import counted


def note_in(entry: Entry) -> Note | None:
    if entry.sop_class != rejection_notes.KEY_OBJECT:
        return None
    return rejection_notes.read(Header(orjson.loads(index_values.unpack(entry.packed_json))))


def may_expire(archive: Archive, caller: Caller) -> bool:
    return bool({"*", caller.name} & {*archive.settings.retention_notes_from})


def is_from_first_release(key: str) -> bool:
    return file_keys.arrival_of(key) is None


def take(
    archive: Archive, ledger: Ledger, caller: Caller, entry: Entry, is_old: bool = False
) -> None:
    """If a listed instance is a note, record its rejection. Sending it again changes nothing.

    It waits for a QA item if it names another patient's images; or if it `is_old`, and so came
    when notes were not acted on.
    """
    if (note := note_in(entry)) is None:
        return
    connection, target = ledger.connection, ledger.placed(entry).target
    instances, series = ([*filter(UID.fullmatch, each)] for each in (note.instances, note.series))
    alike = (
        each
        for each in REJECTIONS.find(connection, note=target.instance, reason=note.reason)
        if (each.instances, each.series) == (instances, series)
    )
    if (rejection := next(alike, None)) is None:
        is_refused = note.reason == "retention" and not may_expire(archive, caller)
        state: RejectionState = "ignored" if is_refused or not (instances or series) else "active"
        is_confined = caller.studies is not None
        is_doubted = (
            state == "active"
            and not is_confined
            and _names_a_stranger(ledger, entry, [*instances, *series])
        )
        rejection = REJECTIONS.add(
            connection,
            reason=note.reason,
            state="pending" if is_old or is_doubted else state,
            study=target.study,
            note=target.instance,
            user=caller.name,
            instances=instances,
            series=series,
            confined=is_confined,
        )
        if rejection.state == "active":
            put_in_force(ledger, caller, rejection)
        elif rejection.state == "ignored":
            why = "see retention_notes_from" if is_refused else "it names nothing"
            detail = f"rejection {rejection.id} is ignored: {why}"
            audit.write(connection, caller, audit.REJECTED, target.study, detail, failed=True)
    if rejection.state == "pending":
        _ask(ledger, rejection)


def put_in_force(ledger: Ledger, caller: Caller, rejection: Rejection) -> None:
    """Hide or show the instances, as the rejection now stands."""
    connection, is_active = ledger.connection, rejection.state == "active"
    ledger.flush()
    visibility.index(connection, rejection.id)
    named = [*rejection.instances, *rejection.series, rejection.note or ""]
    studies = set() if rejection.confined else visibility.studies_holding(connection, named)
    kind = audit.REJECTED if is_active else audit.REINSTATED
    for uid in sorted({rejection.study, *studies}):
        changed = _rebuild(ledger, uid, rejection.note)
        detail = f"rejection {rejection.id}, for {rejection.reason}: {counted(changed, 'instance')}"
        audit.write(connection, caller, kind, uid, detail)
        study = ledger.parent(Level.STUDY, uid)
        if study and study.hidden >= Hidden.BY_STEP and rejection.reason == "wrong-worklist-entry":
            _reopen_orders(ledger, uid)


def _names_a_stranger(ledger: Ledger, note: Entry, uids: list[str]) -> bool:
    """What is in the note's own study, or has been moved out of that, is its sender's to reject."""
    ledger.flush()
    own = ledger.parent(Level.STUDY, ledger.placed(note).target.study)
    assert own
    for uid in sorted(visibility.studies_holding(ledger.connection, uids) - {own.study_uid}):
        other = ledger.parent(Level.STUDY, uid)
        places = PLACEMENTS.find(ledger.connection, study=uid)
        if other is None or any(own.study_uid in each.studies for each in places):
            continue
        if not own.patient.may_be(other.patient) or differences(own.shown, [other.shown]):
            return True
    return False


def _rebuild(ledger: Ledger, uid: str, note: str | None) -> int:
    """How many instances it has hidden or shown, the note aside."""
    if ledger.parent(Level.STUDY, uid) is None:
        return 0
    before = {each.uid: each.hidden for each in locator.of_study(ledger.connection, uid)}
    ledger.rebuild(uid)
    after = locator.of_study(ledger.connection, uid)
    changed = [each for each in after if each.hidden != before[each.uid]]
    for each in changed:
        ledger.announce("rejected" if each.hidden else "reinstated", each.target)
    return sum(each.uid != note for each in changed)


def _reopen_orders(ledger: Ledger, uid: str) -> None:
    """Nothing of the study is their patient's, so the exam has yet to be done."""
    connection = ledger.connection
    ORDERS.take_turn(connection)
    for order in order_links.orders_of(connection, uid):
        order_links.remove(connection, order.id, uid)
        is_done = {"id": order.id, "state": ("completed", "discontinued"), "linked_study": None}
        ORDERS.update(connection, {"state": "scheduled"}, **is_done)


def _ask(ledger: Ledger, rejection: Rejection) -> None:
    study = ledger.parent(Level.STUDY, rejection.study)
    if study is None or REVIEWS.count(ledger.connection, rejection=rejection.id, state="open"):
        return
    code, meaning = TITLES[rejection.reason]
    named = counted(len(rejection.instances), "instance")
    others = visibility.studies_holding(ledger.connection, rejection.instances) - {rejection.study}
    whose = f", some in study {min(others)}" if others else ""
    REVIEWS.add(
        ledger.connection,
        kind="rejection",
        state="open",
        study=study.study_uid,
        life=study.life,
        rejection=rejection.id,
        patient_id=study.patient.id,
        arrived=demographics(study.shown),
        known=demographics(study.shown),
        known_study="",
        differences=[],
        holds=False,
        cause=f'A note "{meaning}" ({code}) names {named}{whose}, and has not been acted on',
    )
