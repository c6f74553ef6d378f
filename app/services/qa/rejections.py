"""Reject images with a note of the archive's own, and reverse a rejection."""

from dataclasses import replace
from datetime import datetime
from itertools import chain

from app.catalog import locator, patients
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import Hidden, StoredInstance, Target
from app.catalog.repositories import study_summaries
from app.catalog.repositories.base import now
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.dicom import json_model, part10, transfer_syntaxes, writer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.rejection_notes import KEY_OBJECT, Reason, Reference, build
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome
from app.services.patients import corrections, rejection_notes, wrong_worklist_entries
from app.services.patients.correction_transaction import CorrectionTransaction


def reject(
    archive: Archive, caller: Caller, target: Target, reason: Reason, comment: str = ""
) -> Rejection:
    """Reject a study, a series or an instance, by storing a rejection note that names it.

    The note is stored like any other, and so is kept, copied and routed like any other.
    """
    caller.require(Right.ADMINISTER)
    if not comment.isprintable():
        raise BadRequest("The comment has to be one line of text")
    refuse_if_may_not_expire(archive, caller, reason)
    note = _make_note(archive, target, reason, comment)
    note_uid = Header(note).text("SOPInstanceUID")

    outcomes: list[Outcome] = []
    archive.journal.probe()
    with Ingest(archive, caller, outcomes.append) as ingest:
        file_meta = part10.encode_file_meta(
            KEY_OBJECT, note_uid, transfer_syntaxes.EXPLICIT.uid, settings=archive.settings.dicom
        )
        content = writer.encode(json_model.decode(note), transfer_syntaxes.EXPLICIT)
        ingest.add(ingest.spool(chain([file_meta], content)), "the rejection note")
    if error := outcomes[0].error:
        raise error

    with archive.catalog.read() as connection:
        (rejection,) = REJECTIONS.find(connection, note=note_uid)
    return rejection


def reverse(archive: Archive, caller: Caller, rejection_id: int) -> Rejection:
    """Show again what a rejection has hidden.

    Its note stays hidden, as a viewer or a peer that was given the note would still obey it.
    """
    results: list[Rejection] = []  # one for each attempt, if the transaction is tried again

    def work(transaction: CorrectionTransaction) -> None:
        connection = transaction.connection
        rejection = REJECTIONS.first(connection, id=rejection_id)
        if rejection is None:
            raise NotFound(f"There is no rejection {rejection_id}")
        if rejection.step:
            patients.refuse_doubts(
                wrong_worklist_entries.list_open_reviews(connection, [rejection.study])
            )
        if rejection.state != RejectionState.ACTIVE:
            raise InUse(f"Rejection {rejection_id} is {rejection.state}, and hides nothing")
        results.append(set_state(transaction.indexer, caller, rejection, RejectionState.REVERSED))

    corrections.run_transaction(archive, caller, "", work)
    return results[-1]


def refuse_if_may_not_expire(archive: Archive, caller: Caller, reason: Reason) -> None:
    """Refuse a rejection for retention, unless the settings let the caller expire images."""
    if reason == "retention" and not rejection_notes.may_expire(archive, caller):
        raise InUse(f"{caller.name} may not expire images; see retention_notes_from")


def set_state(
    indexer: Indexer, caller: Caller, rejection: Rejection, state: RejectionState
) -> Rejection:
    """Change a rejection's state, hide or show its instances to match, and return the rejection."""
    connection = indexer.connection
    changed = replace(rejection, state=state)
    if state == RejectionState.REVERSED:
        changed = replace(changed, reversed_by=caller.name, reversed_at=now())
    columns = {
        "state": changed.state,
        "reversed_by": changed.reversed_by,
        "reversed_at": changed.reversed_at,
    }
    if not REJECTIONS.update(connection, columns, id=rejection.id, state=rejection.state):
        raise InUse(f"Rejection {rejection.id} has just been changed")
    if state == RejectionState.IGNORED:
        detail = f"rejection {rejection.id} is ignored"
        audit.write(connection, caller, audit.REVIEWED, rejection.study, detail)
    else:
        rejection_notes.apply_rejection(indexer, caller, changed)
    return changed


def _make_note(archive: Archive, target: Target, reason: Reason, comment: str) -> Attributes:
    """Make a rejection note that names each of a target's instances that can be rejected.

    What is rejected for quality alone can still be rejected for a graver reason.
    """
    view = Hidden.NO if reason == "quality" else Hidden.QUALITY
    with archive.catalog.snapshot() as connection:
        has_valid_uids = all(UID.fullmatch(uid) for uid in target.uids)
        instances = locator.instances_in(connection, target, view) if has_valid_uids else []
        instances = [instance for instance in instances if not _is_hidden_key_object(instance)]
        if not instances:
            raise NotFound(f"The archive has no {target}, or it is rejected or on hold")
        (study,) = study_summaries.find_studies(connection, target.uids[:1]).values()
        references = [
            Reference(
                instance.target.series or "",
                instance.sop_class,
                instance.uid,
                is_image=locator.load_layout(connection, instance).pixels is not None,
            )
            for instance in instances
        ]
    return build(study.attributes, reason, references, comment, datetime.now())


def _is_hidden_key_object(instance: StoredInstance) -> bool:
    """Tell whether an instance may be an earlier rejection note, which a new one leaves out."""
    return bool(instance.hidden) and instance.sop_class == KEY_OBJECT
