"""Resolve the QA items that `filing` opens."""

from collections.abc import Callable, Mapping

import orjson

from app.catalog import holdings, summaries
from app.catalog.records import Target
from app.catalog.registers import ORDERS, REVIEWS, Review, ReviewState, now
from app.dicom.attributes import Level
from app.dicom.identity import differences
from app.errors import InUse, NotFound
from app.services import audit, corrections, reconciliation, trash
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.corrections import Desk


def accept(archive: Archive, caller: Caller, review_id: int) -> Review:
    """The study stays as it came, and its values count as known for that patient."""
    return _resolve(archive, caller, review_id, "accepted", _link)


def _link(desk: Desk, review: Review) -> None:
    """A suggested order becomes the study's."""
    connection, link = desk.ledger.connection, {"linked_study": review.study}
    if review.order:
        order = ORDERS.first(connection, id=review.order)
        is_live = order and order.state != "cancelled"
        if not (order and is_live and reconciliation.compared(order.attributes) == review.known):
            raise InUse(f"Order {review.order} has changed since; reject the suggestion")
        ORDERS.update(connection, link, id=review.order, linked_study=None)
        if not ORDERS.count(connection, id=review.order, **link):
            raise InUse(f"Order {review.order} has another study by now; reject the suggestion")


def correct(
    archive: Archive, caller: Caller, review_id: int, given: Mapping[str, str | None]
) -> Review:
    """With nothing given, the study takes the known values where it differs."""

    def work(desk: Desk, review: Review) -> None:
        known = {
            keyword: review.known[keyword]
            for keyword in review.differences
            if review.known[keyword]
        }
        values = (
            corrections.checked(given, Level.STUDY) if given else summaries.as_attributes(known)
        )
        _link(desk, review)
        if values:
            desk.correct([review.study], values)

    return _resolve(archive, caller, review_id, "corrected", work)


def reject(archive: Archive, caller: Caller, review_id: int) -> Review:
    """The study goes to the trash; or, if the doubt is within it, the instances in doubt."""

    def work(desk: Desk, review: Review) -> None:
        if review.kind == "order":  # it is the suggestion that is rejected
            return
        connection, target = desk.ledger.connection, Target(review.study)
        instances = holdings.of_study(connection, review.study)
        if review.known_study == review.study:
            known, arrived = map(summaries.as_attributes, (review.known, review.arrived))
            headers = (orjson.loads(holdings.headers(connection, [each])[0]) for each in instances)
            instances = [
                each
                for each, header in zip(instances, headers, strict=True)
                if differences(header, [known]) and not differences(header, [arrived])
            ]
        if instances:
            trash.discard(desk.ledger, caller, target, instances)

    return _resolve(archive, caller, review_id, "rejected", work)


def _resolve(
    archive: Archive,
    caller: Caller,
    review_id: int,
    state: ReviewState,
    work: Callable[[Desk, Review], None],
) -> Review:
    resolved: list[Review] = []

    def in_transaction(desk: Desk) -> None:
        connection = desk.ledger.connection
        review = REVIEWS.first(connection, id=review_id)
        if review is None:
            raise NotFound(f"There is no QA item {review_id}")
        closed = {"state": state, "resolved_by": caller.name, "resolved_at": now()}
        if not REVIEWS.update(connection, closed, id=review_id, state="open"):
            raise InUse(f"QA item {review_id} has been resolved already")
        desk.study(review.study)
        audit.write(
            connection, caller, audit.REVIEWED, review.study, f"QA item {review_id} {state}"
        )
        work(desk, review)
        if study := desk.ledger.parent(Level.STUDY, review.study):
            desk.ledger.settle_hold(study)
        resolved[:] = REVIEWS.find(connection, id=review_id)

    corrections.transact(archive, caller, f"QA item {review_id}", in_transaction)
    return resolved[0]
