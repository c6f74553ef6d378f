"""The actions that resolve a QA item. `reviews` chooses one by the verdict and the item's kind.

Each runs in the transaction that closes the item, so the item stays open if the action raises.
"""

from app.catalog import index_values, patients
from app.catalog.records import Target
from app.catalog.repositories import order_links
from app.catalog.repositories.corrections import CorrectionKind
from app.catalog.repositories.orders import ORDERS, OrderState
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.catalog.repositories.reviews import Review
from app.dicom.attributes import Level
from app.dicom.identity import Patient, demographic_conflicts
from app.dicom.json_model import Attributes
from app.errors import InUse
from app.services.ingestion import quarantine
from app.services.patients import (
    corrections,
    faulty_images,
    series_corrections,
    wrong_worklist_entries,
)
from app.services.patients.correction_transaction import CorrectionTransaction
from app.services.patients.corrections import NewValues
from app.services.preservation import trash
from app.services.qa import images_in_doubt, rejections
from app.services.workflow import reconciliation


def change_nothing(transaction: CorrectionTransaction, review: Review) -> None:
    """Leave the study as it is. Closing the item is all that the verdict asks for."""


def release_held_images(transaction: CorrectionTransaction, review: Review) -> None:
    """Show the images that were held for a wrong worklist entry, as this patient's after all."""
    for hold in wrong_worklist_entries.active_holds(transaction.connection, review.study):
        rejections.set_state(transaction.indexer, transaction.caller, hold, RejectionState.REVERSED)


def act_on_note(transaction: CorrectionTransaction, review: Review) -> None:
    """Put the item's rejection note in force, which hides what the note names."""
    caller = transaction.caller
    for rejection in _pending_rejections(transaction, review):
        rejections.refuse_if_may_not_expire(transaction.archive, caller, rejection.reason)
        rejections.set_state(transaction.indexer, caller, rejection, RejectionState.ACTIVE)


def ignore_note(transaction: CorrectionTransaction, review: Review) -> None:
    """Turn the item's rejection note down, so that it hides nothing."""
    caller = transaction.caller
    for rejection in _pending_rejections(transaction, review):
        rejections.set_state(transaction.indexer, caller, rejection, RejectionState.IGNORED)


def link_order(transaction: CorrectionTransaction, review: Review) -> None:
    """Link the suggested order to the study, unless the order has changed or been taken since."""
    if not review.order:
        return
    connection = transaction.connection
    ORDERS.lock_id_order(connection)
    order = ORDERS.first(connection, id=review.order)
    if (
        order is None
        or order.state == OrderState.CANCELLED
        or reconciliation.values_to_compare(order.attributes) != review.known
    ):
        raise InUse(f"Order {review.order} has changed since; reject the suggestion")
    if order.linked_study not in (None, review.study):
        raise InUse(f"Order {review.order} has another study by now; reject the suggestion")
    order_links.add(connection, order.id, review.study)


def link_order_and_correct(
    transaction: CorrectionTransaction, review: Review, new_values: NewValues
) -> None:
    """Link the suggested order, and give the study the new values, or with none the order's."""
    values = _values_to_apply(review, new_values)
    transaction.lock_study(review.study)  # it has to exist
    link_order(transaction, review)
    if values:
        transaction.correct_studies([review.study], values)


def correct_study(
    transaction: CorrectionTransaction, review: Review, new_values: NewValues
) -> None:
    """Give the study the new values, if there are any."""
    values = _values_to_apply(review, new_values)
    transaction.lock_study(review.study)  # it has to exist
    if values:
        transaction.correct_studies([review.study], values)


def correct_demographics(
    transaction: CorrectionTransaction, review: Review, new_values: NewValues
) -> None:
    """Give a study that is at odds with its patient the new values, or with none the known ones.

    With none, a study that came under a retired ID follows the merge instead.
    """
    values = _values_to_apply(review, new_values)
    study = transaction.lock_study(review.study)
    if review.is_within_study and Patient.of(study.shown | values) != study.patient:
        raise InUse(f"That would relabel both people; use qa/{review.id}/separate")
    if review.merged_into and not new_values:
        successor = patients.successor_of(transaction.connection, study.patient)
        if successor != study.patient:
            successor_values = transaction.identity_of(successor)
            transaction.relabel_studies(CorrectionKind.MERGE, [review.study], successor_values)
            return
    if not new_values and not review.is_within_study:
        _refuse_if_outdated(transaction, review, study.shown | values)
    if values:
        transaction.correct_studies([review.study], values)


def move_images(transaction: CorrectionTransaction, review: Review, into: str) -> None:
    """Move the series in doubt into another study."""
    series_uids = images_in_doubt.list_movable_series(transaction.connection, review)
    series_corrections.move(transaction, series_uids, into)


def trash_images(transaction: CorrectionTransaction, review: Review) -> None:
    """Put the images in doubt in the trash, and serve again any versions that they replaced."""
    connection = transaction.connection
    instances = images_in_doubt.list_instances(connection, review)
    if instances:
        replaced = images_in_doubt.list_replaced_versions(connection, review, instances)
        target = Target(review.study)
        trash.move_to_trash(transaction.indexer, transaction.caller, target, instances, replaced)


def accept_faulty_images(transaction: CorrectionTransaction, review: Review) -> None:
    """Let the study's faulty images stand as they are, so that they can be committed."""
    faulty_images.record_verdict(transaction.connection, review)


def trash_faulty_images(transaction: CorrectionTransaction, review: Review) -> None:
    """Put the faulty images in the trash, and serve again any sound versions that they have."""
    if faulty := faulty_images.record_verdict(transaction.connection, review):
        sound = images_in_doubt.list_sound_versions(transaction.connection, faulty)
        trash.move_only_these_to_trash(transaction.indexer, transaction.caller, faulty, sound)


def trash_quarantined_files(transaction: CorrectionTransaction, review: Review) -> None:
    """Put the files that were quarantined for the item in the trash."""
    quarantine.release(transaction.connection, transaction.caller, review)


def _pending_rejections(transaction: CorrectionTransaction, review: Review) -> list[Rejection]:
    """Return the item's rejection in a list, which is empty if the rejection no longer waits."""
    return REJECTIONS.find(
        transaction.connection, id=review.rejection, state=RejectionState.PENDING
    )


def _values_to_apply(review: Review, new_values: NewValues) -> Attributes:
    """Return the new values, checked; or with none, the item's known values where they differ."""
    if new_values:
        return corrections.parse_values(new_values, Level.STUDY)
    known_values = {name: review.known[name] for name in review.differences if review.known[name]}
    return index_values.as_attributes(known_values)


def _refuse_if_outdated(
    transaction: CorrectionTransaction, review: Review, corrected: Attributes
) -> None:
    """Refuse known values that are no longer the patient's.

    The study that they are from may have been corrected or moved since the item was opened.
    """
    patient_key = Patient.of(corrected).key
    spellings = patients.established_studies(
        transaction.connection, patient_key, except_study=review.study
    )
    if demographic_conflicts(corrected, spellings):
        raise InUse(
            f"The known values of QA item {review.id} are no longer the patient's; "
            "give attributes, or accept it"
        )
