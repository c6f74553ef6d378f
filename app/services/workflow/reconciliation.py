"""Link studies to their orders. A link that is not certain is only ever suggested, as a QA item."""

from datetime import date, timedelta
from difflib import SequenceMatcher

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import order_links, study_tracking
from app.catalog.repositories.orders import ORDERS, Order
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.study_tracking import Known
from app.dicom import normal_forms, tags, worklist_items
from app.dicom.header import Header
from app.dicom.identity import Patient, demographics, differences
from app.dicom.json_model import Attributes

OPEN = ("scheduled", "started")
"""The states in which an order is on the worklist."""

_LIVE = (*OPEN, "completed", "discontinued")
_IDENTIFIERS = ("PatientID", "AccessionNumber")
_DAYS_APART = 3
_ALIKE = 0.8
_GOOD_FIT = 4


def is_same_patient(one: Attributes, other: Attributes) -> bool:
    return Patient.of(one).may_be(Patient.of(other))


def find_order(connection: Connection, uid: str, study: Known | None) -> bool:
    """For a study that has arrived, changed or gone. Whether a QA item was opened."""
    ORDERS.take_turn(connection)
    if study is None or study.hidden >= Hidden.BY_STEP:
        for order in order_links.orders_of(connection, uid):
            order_links.remove(connection, order.id, uid)
        return False
    reviews = REVIEWS.find(connection, kind="order", study=uid, life=study.life)
    accepted = {each.order for each in reviews if each.state == "accepted"}
    corrected = {each.order for each in reviews if each.state == "corrected"}
    number = Header(study.attributes).text("AccessionNumber")
    for order in order_links.orders_of(connection, uid):
        is_named = uid == order.study or number == order.accession_number or order.id in corrected
        if not (is_named and _is_theirs(order, study)) and order.id not in accepted:
            order_links.remove(connection, order.id, uid)
    named = ORDERS.find(connection, study=uid, state=_LIVE)
    numbered = _numbered(connection, study) if not named else []
    for order in named or numbered:
        if _is_theirs(order, study):
            order_links.add(connection, order.id, uid)
    if reviews or study.is_in_doubt or order_links.orders_of(connection, uid):
        return False
    suggested = next(iter(named), None) or _best_fit(connection, study.attributes)
    if suggested:
        _suggest(connection, uid, study, suggested)
    return suggested is not None


def find_study(connection: Connection, order: Order) -> None:
    """For an order that is entered after its exam."""
    number = order.accession_number
    uids = [order.study, *(study_tracking.with_accession(connection, number) if number else ())]
    known = study_tracking.studies(connection, uids)
    for uid in filter(known.__contains__, uids):
        is_free = uid == order.study or not order_links.orders_of(connection, uid)
        if is_free and known[uid].hidden < Hidden.BY_STEP and _is_theirs(order, known[uid]):
            order_links.add(connection, order.id, uid)


def finish_orders(connection: Connection, uid: str, study: Known) -> None:
    """A modality without MPPS never says that it is done, but its complete study does."""
    if REVIEWS.count(connection, study=uid, kind="step", state="open"):
        return  # its order has been opened again, for the right patient
    for order in order_links.orders_of(connection, uid):
        if _is_of_modality(order, study.attributes):
            ORDERS.update(connection, {"state": "completed"}, id=order.id, state="scheduled")


def compared(attributes: Attributes) -> dict[str, str]:
    """What a suggestion shows of a study, and of an order."""
    return demographics(attributes) | {name: Header(attributes).text(name) for name in _IDENTIFIERS}


def _is_theirs(order: Order, study: Known) -> bool:
    """A study that is in doubt has to agree with the order in more than the ID."""
    is_stranger = study.is_in_doubt and differences(study.attributes, [order.attributes])
    return is_same_patient(order.attributes, study.attributes) and not is_stranger


def _numbered(connection: Connection, study: Known) -> list[Order]:
    """One accession number may cover several exams, which their modalities tell apart."""
    number = Header(study.attributes).text("AccessionNumber").replace("\0", "")
    found = ORDERS.find(connection, accession_number=number, state=_LIVE) if number else []
    return found if len(found) < 2 else [e for e in found if _is_of_modality(e, study.attributes)]


def _is_of_modality(order: Order, study: Attributes) -> bool:
    modality = Header(order.attributes).item(worklist_items.STEP).text("Modality")
    return modality in ("OT", *Header(study).values("ModalitiesInStudy"))


def _best_fit(connection: Connection, study: Attributes) -> Order | None:
    try:
        day = date.fromisoformat(Header(study).text("StudyDate"))
        offsets = range(-_DAYS_APART, _DAYS_APART + 1)
        days = tuple(f"{day + timedelta(offset):%Y%m%d}" for offset in offsets)
    except (ValueError, OverflowError):
        days = (f"{date.today():%Y%m%d}",)
    near = ORDERS.find(connection, date=days, state=_LIVE, linked_study=None)
    scored = [(_score(study, order), order) for order in near]
    best = max((score for score, _ in scored), default=0)
    leaders = [order for score, order in scored if score == best >= _GOOD_FIT]
    return leaders[0] if len({each.patient_id for each in leaders}) == 1 else None


def _score(study: Attributes, order: Order) -> float:
    """Neither the name nor the ID is enough by itself. IDs that are issued in a row look alike."""

    def terms(keyword: str) -> list[list[str]]:
        sides = (each.get(tags.key(keyword)) for each in (study, order.attributes))
        return [list(map(str, normal_forms.terms(each))) for each in sides]

    def agreement(keyword: str) -> int:
        ours, theirs = terms(keyword)
        return 0 if not (ours and theirs) else 1 if ours == theirs else -1

    ours, theirs = (
        " ".join(sorted(normal_forms.words(" ".join(each)))) for each in terms("PatientName")
    )
    likeness = SequenceMatcher(None, ours[:200], theirs[:200]).ratio()
    return (
        3 * likeness * (likeness >= _ALIKE)
        + 3 * (agreement("PatientID") > 0)
        + 3 * (agreement("AccessionNumber") > 0)
        + 1.5 * agreement("PatientBirthDate")
        + 0.5 * agreement("PatientSex")
        + (Header(study).text("StudyDate") == order.date)
        + 0.5 * _is_of_modality(order, study)
    ) * (likeness >= _ALIKE or max(map(agreement, _IDENTIFIERS)) > 0)


def _suggest(connection: Connection, uid: str, study: Known, order: Order) -> None:
    arrived, known = compared(study.attributes), compared(order.attributes)
    differing = differences(study.attributes, [order.attributes])
    differing += [
        name
        for name in known
        if known[name]
        and (not arrived[name] or (name in _IDENTIFIERS and arrived[name] != known[name]))
    ]
    REVIEWS.add(
        connection,
        kind="order",
        state="open",
        study=uid,
        life=study.life,
        order=order.id,
        patient_id=index_values.patient_of(study.attributes)[0],
        arrived=arrived,
        known=known,
        known_study=order.study,
        differences=differing,
        holds=False,
    )
