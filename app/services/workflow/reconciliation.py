"""Link studies to their orders. A link that is not certain is only ever suggested, as a QA item."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import order_links, study_summaries
from app.catalog.repositories.orders import ORDERS, Order, OrderState
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.catalog.repositories.study_summaries import StudySummary
from app.dicom.header import Header
from app.dicom.identity import Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes
from app.services.workflow import order_matching

_IDENTIFIERS = ("PatientID", "AccessionNumber")


class Resemblance(NamedTuple):
    """The order that best resembles a study, and the study's values when the two were compared."""

    study_values: dict[str, str]
    order: Order


class _Links(NamedTuple):
    """The IDs of the orders that a study is linked to, and of those that it should be."""

    present: set[int]
    due: set[int]
    order_with_uid: Order | None
    """The first order that gives out the study's UID, whoever's it is."""


def is_same_patient(one: Attributes, other: Attributes) -> bool:
    """Tell whether two data sets have the same Patient ID, and no two different issuers."""
    return Patient.of(one).may_be(Patient.of(other))


def score_orders(
    connection: Connection, studies: Mapping[str, StudySummary | None]
) -> dict[str, Resemblance]:
    """Find the likeliest order of each study that `reconcile_study` may suggest one for.

    This compares a study with a week's orders, so it is done before the transaction.
    """
    candidates_on = cache(partial(_candidates_on, connection))
    resemblances = {}
    for uid, study in studies.items():
        if study and _needs_suggestion(connection, uid, study):
            candidates = candidates_on(order_matching.days_around(study.attributes))
            if order := order_matching.best_match(study.attributes, candidates):
                resemblances[uid] = Resemblance(values_to_compare(study.attributes), order)
    return resemblances


def reconcile_study(
    connection: Connection,
    uid: str,
    study: StudySummary | None,
    resemblances: Mapping[str, Resemblance] | None = None,
) -> bool:
    """Bring the links of a study that has arrived, changed or gone up to date.

    A study that is left with no order may have one suggested, once. Return whether it has.
    `resemblances` are from `score_orders`, which is otherwise called here.
    """
    ORDERS.lock_id_order(connection)
    if study is None or study.hidden >= Hidden.BY_STEP:
        for order in order_links.orders_of(connection, uid):
            order_links.remove(connection, order.id, uid)
        return False

    suggestions = _suggestions_for(connection, uid, study)
    links = _links_due(connection, uid, study, suggestions)
    for order_id in links.present - links.due:
        order_links.remove(connection, order_id, uid)
    for order_id in sorted(links.due - links.present):
        order_links.add(connection, order_id, uid)
    if suggestions or study.is_in_doubt or links.due:
        return False

    suggested = links.order_with_uid
    if suggested is None:
        if resemblances is None:
            resemblances = score_orders(connection, {uid: study})
        suggested = _if_still_alike(connection, study, resemblances.get(uid))
    if suggested is None:
        return False
    _suggest(connection, uid, study, suggested)
    return True


def reconcile_order(connection: Connection, order: Order) -> None:
    """Link an order that is entered after its exam to the studies that have come for it."""
    reconcile_orders(connection, [order])


def reconcile_orders(connection: Connection, orders: Sequence[Order]) -> None:
    """Do `reconcile_order` for each of some orders in turn, with a few statements for them all."""
    uids_by_number = study_summaries.studies_by_accession_number(
        connection, {order.accession_number for order in orders} - {""}
    )
    studies = study_summaries.find_studies(
        connection, {order.study for order in orders}.union(*uids_by_number.values())
    )
    linked_uids = order_links.linked_among(connection, studies)
    links = []
    for order in orders:
        for uid in (order.study, *uids_by_number.get(order.accession_number, ())):
            study = studies.get(uid)
            if study is None:
                continue
            is_free = uid == order.study or uid not in linked_uids
            if is_free and study.hidden < Hidden.BY_STEP and _is_for_patient_of(order, study):
                links.append((order.id, uid))
                linked_uids.add(uid)
    order_links.add_all(connection, links)


def complete_orders(connection: Connection, uid: str, study: StudySummary) -> None:
    """Complete the scheduled orders of a study that is complete.

    A modality without MPPS never says that it is done.
    """
    if REVIEWS.count(connection, study=uid, kind=ReviewKind.STEP, state=ReviewState.OPEN):
        return  # its order has been opened again, for the right patient
    for order in order_links.orders_of(connection, uid):
        if order_matching.has_modality(order, study.attributes):
            ORDERS.update(
                connection, {"state": OrderState.COMPLETED}, id=order.id, state=OrderState.SCHEDULED
            )


def values_to_compare(attributes: Attributes) -> dict[str, str]:
    """Return the values of a study or of an order that a suggestion shows side by side."""
    header = Header(attributes)
    return demographics(attributes) | {keyword: header.text(keyword) for keyword in _IDENTIFIERS}


def _suggestions_for(connection: Connection, uid: str, study: StudySummary) -> list[Review]:
    return REVIEWS.find(connection, kind=ReviewKind.ORDER, study=uid, life=study.life)


def _needs_suggestion(connection: Connection, uid: str, study: StudySummary) -> bool:
    """Tell whether a study names no order, will be linked to none, and has had none suggested."""
    if study.is_in_doubt or study.hidden >= Hidden.BY_STEP:
        return False
    if _suggestions_for(connection, uid, study):
        return False
    links = _links_due(connection, uid, study, suggestions=[])
    return not links.due and links.order_with_uid is None


def _links_due(
    connection: Connection, uid: str, study: StudySummary, suggestions: list[Review]
) -> _Links:
    """Work out which orders a study fits. It keeps any that an administrator has accepted."""
    accepted_ids = {review.order for review in suggestions if review.state == ReviewState.ACCEPTED}
    corrected_ids = {
        review.order for review in suggestions if review.state == ReviewState.CORRECTED
    }
    accession_number = Header(study.attributes).text("AccessionNumber")
    linked_orders = order_links.orders_of(connection, uid)
    due_ids = set()
    for order in linked_orders:
        is_referred_to = (
            order.study == uid
            or order.accession_number == accession_number
            or order.id in corrected_ids
        )
        if order.id in accepted_ids or (is_referred_to and _is_for_patient_of(order, study)):
            due_ids.add(order.id)
    orders_with_uid = _not_cancelled(ORDERS.find(connection, study=uid))
    for order in orders_with_uid or _orders_with_accession_number(connection, study):
        if _is_for_patient_of(order, study):
            due_ids.add(order.id)
    present_ids = {order.id for order in linked_orders}
    return _Links(present_ids, due_ids, next(iter(orders_with_uid), None))


def _not_cancelled(orders: list[Order]) -> list[Order]:
    """Filter orders here, as SQLite might otherwise look them up by their state, and read all."""
    return [order for order in orders if order.state != OrderState.CANCELLED]


def _is_for_patient_of(order: Order, study: StudySummary) -> bool:
    """Tell whether an order is for a study's patient. In doubt, more than the ID has to agree."""
    if study.is_in_doubt and demographic_conflicts(study.attributes, [order.attributes]):
        return False
    return is_same_patient(order.attributes, study.attributes)


def _orders_with_accession_number(connection: Connection, study: StudySummary) -> list[Order]:
    """Return the orders with a study's accession number.

    One accession number may cover several exams, which their modalities tell apart.
    """
    accession_number = Header(study.attributes).text("AccessionNumber").replace("\0", "")
    if not accession_number:
        return []
    orders = _not_cancelled(ORDERS.find(connection, accession_number=accession_number))
    if len(orders) <= 1:
        return orders
    return [order for order in orders if order_matching.has_modality(order, study.attributes)]


def _candidates_on(connection: Connection, days: tuple[str, ...]) -> list[order_matching.Candidate]:
    """Return the orders of some days that have no study."""
    orders = _not_cancelled(ORDERS.find(connection, date=days))
    return [order_matching.Candidate.of(order) for order in orders if not order.linked_study]


def _if_still_alike(
    connection: Connection, study: StudySummary, resemblance: Resemblance | None
) -> Order | None:
    """Return the order that was found for a study, unless either has changed since."""
    if resemblance is None or resemblance.study_values != values_to_compare(study.attributes):
        return None
    for order in _not_cancelled(ORDERS.find(connection, id=resemblance.order.id)):
        if not order.linked_study and order.attributes == resemblance.order.attributes:
            return order
    return None


def _suggest(connection: Connection, uid: str, study: StudySummary, order: Order) -> None:
    """Open a QA item that suggests an order for a study, and lists where the two differ."""
    study_values = values_to_compare(study.attributes)
    order_values = values_to_compare(order.attributes)
    differing = demographic_conflicts(study.attributes, [order.attributes])
    for keyword, order_value in order_values.items():
        is_missing = not study_values[keyword]
        is_other_identifier = keyword in _IDENTIFIERS and study_values[keyword] != order_value
        if order_value and (is_missing or is_other_identifier):
            differing.append(keyword)
    patient_id, _ = index_values.patient_of(study.attributes)
    REVIEWS.add(
        connection,
        kind=ReviewKind.ORDER,
        state=ReviewState.OPEN,
        study=uid,
        life=study.life,
        order=order.id,
        patient_id=patient_id,
        arrived=study_values,
        known=order_values,
        known_study=order.study,
        differences=differing,
        holds=False,
    )
