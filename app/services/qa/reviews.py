"""Resolve QA items. Each verdict is a function, which says what it does for each kind of item.

The actions that it chooses from are in `resolutions` and `separation`. docs/patients.md has the
same table for users.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from app.catalog.repositories import study_summaries
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom.attributes import Level
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import quarantine
from app.services.patients import corrections
from app.services.patients.correction_transaction import CorrectionTransaction
from app.services.qa import refiling, resolutions, separation
from app.services.workflow import reconciliation
from app.services.workflow.reconciliation import Resemblance

_Action = Callable[[CorrectionTransaction, Review], None]
"""What a verdict does, in the transaction that closes its QA item."""


def accept(archive: Archive, caller: Caller, review_id: int) -> Review:
    """Resolve a QA item by letting what came stand as it came."""
    review = _find_open_review(archive, caller, review_id)
    action: _Action
    match review.kind:
        case ReviewKind.PATIENT | ReviewKind.JOURNAL:
            action = resolutions.change_nothing
        case ReviewKind.STEP:
            action = resolutions.release_held_images
        case ReviewKind.ORDER:
            action = resolutions.link_order
        case ReviewKind.REJECTION:
            action = resolutions.act_on_note
        case ReviewKind.PIXELS:
            action = resolutions.accept_faulty_images
        case ReviewKind.CONFLICT:
            return _file_quarantined(archive, caller, review, ReviewState.ACCEPTED, into=None)
    return _resolve(archive, caller, review, ReviewState.ACCEPTED, action)


def correct(
    archive: Archive,
    caller: Caller,
    review_id: int,
    new_values: Mapping[str, str | None],
    into: str | None = None,
) -> Review:
    """Resolve a QA item by correcting its study, or by moving its images `into` another study.

    The study takes the `new_values`, or with none the item's known values where it differs.
    """
    review = _find_open_review(archive, caller, review_id)
    if new_values and (into or review.kind == ReviewKind.CONFLICT):
        raise BadRequest("Images that go to another study take its values; give no attributes")
    action: _Action
    match review.kind:
        case ReviewKind.PATIENT | ReviewKind.JOURNAL | ReviewKind.STEP if into:
            action = partial(resolutions.move_images, into=into)
        case ReviewKind.PATIENT:
            action = partial(resolutions.correct_demographics, new_values=new_values)
        case ReviewKind.JOURNAL:
            action = partial(resolutions.correct_study, new_values=new_values)
        case ReviewKind.STEP:
            raise BadRequest(
                f"Name the right study, or the right patient at qa/{review_id}/separate"
            )
        case ReviewKind.ORDER if not into:
            action = partial(resolutions.link_order_and_correct, new_values=new_values)
        case ReviewKind.ORDER | ReviewKind.REJECTION | ReviewKind.PIXELS:
            raise BadRequest(
                f"QA item {review_id} is of the kind {review.kind}; accept or reject it"
            )
        case ReviewKind.CONFLICT:
            study_uid = into or review.known_study
            return _file_quarantined(archive, caller, review, ReviewState.CORRECTED, study_uid)
    return _resolve(archive, caller, review, ReviewState.CORRECTED, action)


def separate(
    archive: Archive,
    caller: Caller,
    review_id: int,
    to: tuple[str, str],
    new_values: Mapping[str, str | None],
) -> Review:
    """Resolve a QA item by giving the images in doubt to the person with this ID and issuer."""
    review = _find_open_review(archive, caller, review_id)
    action: _Action
    match review.kind:
        case ReviewKind.PATIENT if not review.is_within_study:
            action = partial(separation.give_whole_study, to=to, new_values=new_values)
        case ReviewKind.PATIENT | ReviewKind.STEP:
            action = partial(separation.split_off_series, to=to, new_values=new_values)
        case _:
            action = separation.refuse_kind
    return _resolve(archive, caller, review, ReviewState.CORRECTED, action)


def reject(archive: Archive, caller: Caller, review_id: int) -> Review:
    """Resolve a QA item by putting its images in the trash, or dropping its order or its note."""
    review = _find_open_review(archive, caller, review_id)
    action: _Action
    match review.kind:
        case ReviewKind.PATIENT | ReviewKind.JOURNAL | ReviewKind.STEP:
            action = resolutions.trash_images
        case ReviewKind.ORDER:
            action = resolutions.change_nothing
        case ReviewKind.REJECTION:
            action = resolutions.ignore_note
        case ReviewKind.PIXELS:
            action = resolutions.trash_faulty_images
        case ReviewKind.CONFLICT:
            action = resolutions.trash_quarantined_files
    return _resolve(archive, caller, review, ReviewState.REJECTED, action)


def _find_open_review(archive: Archive, caller: Caller, review_id: int) -> Review:
    """Return a QA item for an administrator to resolve. The item has to be open."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        review = REVIEWS.first(connection, id=review_id)
    if review is None:
        raise NotFound(f"There is no QA item {review_id}")
    if review.state != ReviewState.OPEN:
        raise InUse(f"QA item {review_id} has been resolved already")
    return review


def _file_quarantined(
    archive: Archive, caller: Caller, review: Review, state: ReviewState, into: str | None
) -> Review:
    """Store copies of a QA item's quarantined files, and then resolve the item.

    The files as they came go to the trash.
    """
    with archive.catalog.read() as connection:
        file_rows = quarantine.files_of(connection, review)
    study_uid = (
        refiling.store_copies(archive, caller, review, file_rows, into) if file_rows else None
    )

    def trash_originals(transaction: CorrectionTransaction, review: Review) -> None:
        if quarantine.files_of(transaction.connection, review) != file_rows:
            raise InUse(f"More has been kept aside for QA item {review.id} just now; try again")
        resolutions.trash_quarantined_files(transaction, review)
        cause = f"{review.cause}. It is now filed"
        if study_uid:
            cause += f" in study {study_uid}"
        REVIEWS.update(transaction.connection, {"cause": cause}, id=review.id)

    # Filing takes a while, and the item may have been resolved meanwhile.
    review = _find_open_review(archive, caller, review.id)
    return _resolve(archive, caller, review, state, trash_originals)


def _resolve(
    archive: Archive, caller: Caller, review: Review, state: ReviewState, action: _Action
) -> Review:
    """Close a QA item and carry out its verdict, in one transaction. Return the closed item."""
    uid = review.study
    # Accepting adds nothing to the change feed, which would otherwise look for the study's order.
    looks_for_order = review.kind == ReviewKind.PATIENT and state == ReviewState.ACCEPTED
    resemblances = _score_orders_as_if_settled(archive, uid) if looks_for_order else {}

    def work(transaction: CorrectionTransaction) -> None:
        indexer = transaction.indexer
        indexer.parent(Level.STUDY, uid)  # for its lock
        _close(transaction, review, state)
        action(transaction, review)
        study = indexer.parent(Level.STUDY, uid)
        if study is None:
            return
        indexer.update_hold(study)
        if looks_for_order:
            tracked = study_summaries.find_studies(transaction.connection, [uid])[uid]
            reconciliation.reconcile_study(transaction.connection, uid, tracked, resemblances)

    corrections.run_transaction(archive, caller, f"QA item {review.id}", work)
    with archive.catalog.read() as connection:
        return REVIEWS.first(connection, id=review.id) or replace(review, state=state)


def _score_orders_as_if_settled(archive: Archive, uid: str) -> dict[str, Resemblance]:
    """Find the likeliest order of a study, for when it is no longer in doubt."""
    with archive.catalog.read() as connection:
        study = study_summaries.find_studies(connection, [uid]).get(uid)
        settled = replace(study, is_in_doubt=False) if study else None
        return reconciliation.score_orders(connection, {uid: settled})


def _close(transaction: CorrectionTransaction, review: Review, state: ReviewState) -> None:
    """Mark a QA item as resolved and audit that. Refuse if someone else has just resolved it."""
    connection = transaction.connection
    caller = transaction.caller
    resolution = {
        "state": state,
        "resolved_by": caller.name,
        "resolved_at": now(),
        "batch": transaction.author.batch,
    }
    if not REVIEWS.update(connection, resolution, id=review.id, state=ReviewState.OPEN):
        raise InUse(f"QA item {review.id} has been resolved already")
    detail = f"QA item {review.id} {state}"
    if review.kind == ReviewKind.CONFLICT:  # the study with that UID may be another patient's
        audit.write(
            connection, caller, audit.REVIEWED, review.study, detail, patient_id=review.patient_id
        )
    else:
        audit.write(connection, caller, audit.REVIEWED, review.study, detail)
