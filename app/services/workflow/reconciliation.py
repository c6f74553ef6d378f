"""Link studies to their orders. A link that is not certain is only ever suggested, as a QA item."""

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import order_links, study_summaries
from app.catalog.repositories.orders import OPEN_STATES, ORDERS, Order, OrderState
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.catalog.repositories.study_summaries import StudySummary
from app.dicom.header import Header
from app.dicom.identity import Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes
from app.services.workflow import order_matching

_NOT_CANCELLED = (*OPEN_STATES, OrderState.COMPLETED, OrderState.DISCONTINUED)
_IDENTIFIERS = ("PatientID", "AccessionNumber")


def is_same_patient(one: Attributes, other: Attributes) -> bool:
    """Tell whether two data sets have the same Patient ID, and no two different issuers."""
    return Patient.of(one).may_be(Patient.of(other))


def reconcile_study(connection: Connection, uid: str, study: StudySummary | None) -> bool:
    """Bring the links of a study that has arrived, changed or gone up to date.

    A study that is left with no order may have one suggested, once. Return whether it has.
    """
    ORDERS.lock_id_order(connection)
    if study is None or study.hidden >= Hidden.BY_STEP:
        for order in order_links.orders_of(connection, uid):
            order_links.remove(connection, order.id, uid)
        return False

    suggestions = REVIEWS.find(connection, kind=ReviewKind.ORDER, study=uid, life=study.life)
    _remove_stale_links(connection, uid, study, suggestions)
    orders_with_uid = ORDERS.find(connection, study=uid, state=_NOT_CANCELLED)
    for order in orders_with_uid or _orders_with_accession_number(connection, study):
        if _is_for_patient_of(order, study):
            order_links.add(connection, order.id, uid)

    if suggestions or study.is_in_doubt or order_links.orders_of(connection, uid):
        return False
    suggested = orders_with_uid[0] if orders_with_uid else _likeliest_order(connection, study)
    if suggested is None:
        return False
    _suggest(connection, uid, study, suggested)
    return True


def reconcile_order(connection: Connection, order: Order) -> None:
    """Link an order that is entered after its exam to the studies that have come for it."""
    uids = [order.study]
    if order.accession_number:
        uids += study_summaries.studies_with_accession_number(connection, order.accession_number)
    studies = study_summaries.find_studies(connection, uids)
    for uid in uids:
        study = studies.get(uid)
        if study is None:
            continue
        is_free = uid == order.study or not order_links.orders_of(connection, uid)
        if is_free and study.hidden < Hidden.BY_STEP and _is_for_patient_of(order, study):
            order_links.add(connection, order.id, uid)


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


def _remove_stale_links(
    connection: Connection, uid: str, study: StudySummary, suggestions: list[Review]
) -> None:
    """Unlink the orders that a study no longer fits, but for any that an administrator accepted."""
    accepted_ids = {review.order for review in suggestions if review.state == ReviewState.ACCEPTED}
    corrected_ids = {
        review.order for review in suggestions if review.state == ReviewState.CORRECTED
    }
    accession_number = Header(study.attributes).text("AccessionNumber")
    for order in order_links.orders_of(connection, uid):
        is_referred_to = (
            order.study == uid
            or order.accession_number == accession_number
            or order.id in corrected_ids
        )
        still_fits = is_referred_to and _is_for_patient_of(order, study)
        if not still_fits and order.id not in accepted_ids:
            order_links.remove(connection, order.id, uid)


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
    orders = ORDERS.find(connection, accession_number=accession_number, state=_NOT_CANCELLED)
    if len(orders) <= 1:
        return orders
    return [order for order in orders if order_matching.has_modality(order, study.attributes)]


def _likeliest_order(connection: Connection, study: StudySummary) -> Order | None:
    """Return the order with no study that best resembles this one, if any is good enough."""
    days = order_matching.days_around(study.attributes)
    candidates = ORDERS.find(connection, date=days, state=_NOT_CANCELLED, linked_study=None)
    return order_matching.best_match(study.attributes, candidates)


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
