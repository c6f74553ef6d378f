"""Reject images with a note of the archive's own, and reverse a rejection."""

from dataclasses import replace
from datetime import datetime
from itertools import chain

from app.catalog import locator, patients
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Hidden, Target
from app.catalog.repositories import study_tracking
from app.catalog.repositories.base import now
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.dicom import json_model, part10, transfer_syntaxes, writer
from app.dicom.header import Header
from app.dicom.rejection_notes import KEY_OBJECT, Reason, Reference, make
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion.batch import Outcome
from app.services.ingestion.ingest import Intake
from app.services.patients import rejection_notes, wrong_worklist_entries
from app.services.patients.corrections import Desk, transact


def reject(
    archive: Archive, caller: Caller, target: Target, reason: Reason, comment: str = ""
) -> Rejection:
    """The note is stored like any other, and so is kept, copied and routed like any other."""
    caller.require(Right.ADMINISTER)
    if not comment.isprintable():
        raise BadRequest("The comment has to be one line of text")
    if reason == "retention" and not rejection_notes.may_expire(archive, caller):
        raise InUse(f"{caller.name} may not expire images; see retention_notes_from")
    note = _note_about(archive, target, reason, comment)
    uid, outcomes = Header(note).text("SOPInstanceUID"), list[Outcome]()
    archive.journal.probe()
    with Intake(archive, caller, outcomes.append) as intake:
        meta = part10.header(KEY_OBJECT, uid, transfer_syntaxes.EXPLICIT.uid)
        content = writer.encode(json_model.decode(note), transfer_syntaxes.EXPLICIT)
        intake.add(intake.spool(chain([meta], content)), "the rejection note")
    if error := outcomes[0].error:
        raise error
    with archive.catalog.read() as connection:
        (made,) = REJECTIONS.find(connection, note=uid)
    return made


def reverse(archive: Archive, caller: Caller, rejection_id: int) -> Rejection:
    """Its note stays hidden, as a viewer or a peer that was given it would still obey it."""
    found: list[Rejection] = []

    def work(desk: Desk) -> None:
        rejection = REJECTIONS.first(desk.connection, id=rejection_id)
        if rejection is None:
            raise NotFound(f"There is no rejection {rejection_id}")
        if rejection.step:
            patients.refuse_doubts(
                wrong_worklist_entries.open_items(desk.connection, [rejection.study])
            )
        if rejection.state != "active":
            raise InUse(f"Rejection {rejection_id} is {rejection.state}, and hides nothing")
        found[:] = [set_state(desk.ledger, caller, rejection, "reversed")]

    transact(archive, caller, "", work)
    return found[0]


def set_state(
    ledger: Ledger, caller: Caller, rejection: Rejection, state: RejectionState
) -> Rejection:
    connection, changed = ledger.connection, replace(rejection, state=state)
    if state == "reversed":
        changed = replace(changed, reversed_by=caller.name, reversed_at=now())
    values = {name: getattr(changed, name) for name in ("state", "reversed_by", "reversed_at")}
    if not REJECTIONS.update(connection, values, id=rejection.id, state=rejection.state):
        raise InUse(f"Rejection {rejection.id} has just been changed")
    if state == "ignored":
        detail = f"rejection {rejection.id} is ignored"
        audit.write(connection, caller, audit.REVIEWED, rejection.study, detail)
    else:
        rejection_notes.put_in_force(ledger, caller, changed)
    return changed


def _note_about(
    archive: Archive, target: Target, reason: Reason, comment: str
) -> json_model.Attributes:
    """What is rejected for quality alone can still be rejected for a graver reason."""
    view = Hidden.NO if reason == "quality" else Hidden.QUALITY
    with archive.catalog.snapshot() as connection:
        is_named = all(map(UID.fullmatch, target.uids))
        found = locator.within(connection, target, view) if is_named else []
        found = [e for e in found if not (e.hidden and e.sop_class == KEY_OBJECT)]
        if not found:
            raise NotFound(f"The archive has no {target}, or it is rejected or on hold")
        (study,) = study_tracking.studies(connection, target.uids[:1]).values()
        named = [
            Reference(
                each.target.series or "",
                each.sop_class,
                each.uid,
                is_image=locator.layout(connection, each).pixels is not None,
            )
            for each in found
        ]
    return make(study.attributes, reason, named, comment, datetime.now())
