"""The one answer to who a patient is.

A patient's record is put together from the studies and orders under their ID, and from the merges
and corrections that they have had. So it is never out of step with any of them.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import orjson
from sqlalchemy import ColumnElement, or_, select, union

from app.catalog import index_values, maintenance
from app.catalog.database import Connection
from app.catalog.repositories import doses
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.corrections import CORRECTIONS, PATIENT_CHANGES, PatientChange
from app.catalog.repositories.orders import ORDERS, Order
from app.catalog.repositories.reviews import DOUBTS, REVIEWS, Review
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import study
from app.dicom import amendments, identity, normal_forms, tags
from app.dicom.amendments import Step
from app.dicom.identity import Patient, differences
from app.dicom.json_model import Attributes, attribute, values_of
from app.errors import InUse

_NAME = tags.key("PatientName")
NOBODY = {key: attribute(tags.dictionary_vr(int(key, 16))) for key in sorted(identity.IDENTIFYING)}
"""An empty value for everything that identifies a person."""


@dataclass(frozen=True)
class Record:
    patient: Patient
    attributes: Attributes
    """Everything that identifies the person, with an empty value for what is not known."""
    spellings: list[Attributes]
    """Each name, birth date and sex that the patient is known by, the present ones first."""
    former_ids: list[Patient]
    studies: list[str]
    """The one that came last is first. Those in doubt are left out."""
    rejected_studies: list[str]
    """Those of them of which everything is hidden."""
    doubts: list[Review]
    """The open QA items of the studies under this ID that may be someone else's."""
    orders: list[Order]


def record(connection: Connection, patient: Patient) -> Record | None:
    """None if no study, order or dose is under the ID."""
    if not patient.id:
        return None
    listed = select(study.c.uid, study.c.in_doubt, study.c.hidden)
    rows = connection.execute(
        listed.where(study.c.patient_key == patient.key).order_by(study.c.id.desc())
    ).all()
    orders = orders_of(connection, patient)
    if not (rows or orders or _has_dose(connection, patient)):
        return None
    settled = [row.uid for row in rows if not row.in_doubt]
    doubts = doubts_about(connection, [row.uid for row in rows if row.in_doubt])
    known = maintenance.established(connection, patient.key, but="", only_settled=True)
    if not known:
        rejected = select(study.c.attributes).where(study.c.uid.in_(settled[:1]))
        known = [orjson.loads(each) for each in connection.scalars(rejected)]
    known = known or [each.attributes for each in orders[-1:]]
    present = patient.attributes
    once_known = (index_values.as_attributes(e.known) for e in doubts if e.is_within_study)
    for each in known or once_known:
        if not differences(each, [present]):  # filling gaps from another would make up a third
            present = {key: value for key, value in each.items() if "Value" in value} | present
    return Record(
        patient,
        {key: present.get(key, empty) for key, empty in NOBODY.items()},
        [{key: each[key] for key in identity.DEMOGRAPHIC_KEYS & each.keys()} for each in known],
        former_ids(connection, patient),
        settled,
        [row.uid for row in rows if row.hidden and not row.in_doubt],
        doubts,
        [each for each in orders if not differences(each.attributes, known)],
    )


def page(
    connection: Connection, after: Patient | None, limit: int, patient_id: str | None
) -> list[Patient]:
    """Patients who have a study or an order, by ID and issuer."""

    def ids(column: ColumnElement[str]) -> ColumnElement[bool]:
        is_later = column >= after.id if after else column > ""
        return is_later & (column == patient_id) if patient_id else is_later

    # Each half is cut short by itself, as the union would have to be read whole.
    halves = [
        select(column).distinct().where(ids(column)).order_by(column).limit(limit + 1).subquery()
        for column in (study.c.patient_id, ORDERS.table.c.patient_id)
    ]
    found = sorted(connection.scalars(union(*map(select, halves))))[: limit + 1]
    everyone = (each for one in found for each in with_id(connection, one))
    return [each for each in everyone if after is None or each > after][:limit]


def with_id(connection: Connection, patient_id: str) -> list[Patient]:
    """The patients who have this ID, from whichever issuer."""
    with_studies = _with_studies(connection, patient_id)
    orders = ORDERS.each_with(connection, "patient_id", patient_id)
    ordered = (_owner(Patient.of(each.attributes), with_studies) for each in orders)
    return sorted({*with_studies, *ordered})


def look_up(connection: Connection, patient_id: str, issuer: str | None) -> list[Patient]:
    """Whom an ID may mean. A retired one means the patient who had it, unless it is reused."""

    def fits(patient: Patient) -> bool:
        return issuer in (None, patient.issuer)

    found = list(filter(fits, with_id(connection, patient_id)))
    retired = {each.patient for each in _standing(connection, patient_id) if fits(each.patient)}
    successors = {successor(connection, each) for each in retired} - retired
    is_in_use = any(maintenance.established(connection, each.key, but="") for each in found)
    return sorted(successors) if successors and not is_in_use else found


def orders_of(connection: Connection, patient: Patient) -> list[Order]:
    orders = ORDERS.each_with(connection, "patient_id", patient.id)
    with_studies = _with_studies(connection, patient.id) if orders else []
    return [e for e in orders if _owner(Patient.of(e.attributes), with_studies) == patient]


def doubts_about(connection: Connection, uids: Collection[str]) -> list[Review]:
    """The open QA items that ask whose these studies are."""
    return REVIEWS.find(connection, study=tuple(uids), kind=DOUBTS, state="open") if uids else []


def refuse_doubts(doubts: Collection[Review]) -> None:
    for each in doubts:
        raise InUse(f"Study {each.study} is in doubt; resolve QA item {each.id} first")


def former_ids(connection: Connection, patient: Patient) -> list[Patient]:
    return list(dict.fromkeys(each.patient for each in _retirements_into(connection, patient)))


def retirement(connection: Connection, patient: Patient) -> PatientChange | None:
    """The merge or the correction that has retired an ID, unless the patient has it back."""
    made = [each for each in _standing(connection, patient.id) if each.successor != patient]
    last = next((each for each in reversed(made) if each.patient == patient), None)
    return last if last and successor(connection, patient) != patient else None


def successor(connection: Connection, patient: Patient, since: datetime | None = None) -> Patient:
    """Whom an ID leads to by now; with `since`, by the changes made after that."""
    last = 0
    while change := _next_change(connection, patient, last):
        last = change.id
        if change.patient == patient and (since is None or change.at > since):
            patient = change.successor
    return patient


def changes_due(
    connection: Connection, attributes: Attributes, uid: str = "", had: Collection[str] = ()
) -> Iterator[tuple[PatientChange, Attributes]]:
    """The merges and corrections that a study or an order has missed, with the values of each.

    It takes one only if its demographics are those that the patient had then. `uid` is the study's
    own, and `had` are the batches that it has taken already.
    """
    last = 0
    while change := _next_change(connection, Patient.of(attributes), last):
        last = change.id
        if change.batch in had or not _is_about(connection, change, attributes, uid):
            continue
        values = change.after if change.kind == "merge" else _corrected(change, attributes)
        if (amended := amendments.summary(attributes, (Step("", values),))) != attributes:
            attributes = amended
            yield change, values


def aliases(connection: Connection, ordered: Attributes) -> dict[Patient, list[Attributes]]:
    """Each ID that an order's patient has had, theirs first, with the spellings that went with it.

    There are none unless the archive has a study of theirs.
    """
    patient = Patient.of(ordered)
    known = record(connection, _owner(patient, _with_studies(connection, patient.id)))
    if not (known and known.studies) or differences(ordered, known.spellings):
        return {}
    found = {patient: [ordered, *known.spellings]}
    own = (each for each in _standing(connection, patient.id) if each.successor == known.patient)
    for change in (*own, *_retirements_into(connection, known.patient)):
        found.setdefault(change.patient, []).extend(change.spellings or [ordered])
    return found


def events_about(connection: Connection, patient_id: str) -> ColumnElement[bool]:
    """Audit events under an ID, under its former IDs while they were, and of its studies.

    A series that has been moved in brings those of the study that it came from.
    """
    events = EVENTS.table.c
    changes = PATIENT_CHANGES.find(connection, successor_id=patient_id, undone_at=None)
    earlier = (
        (events.patient_id == each.patient_id) & (events.at <= each.at)
        for patient in {change.successor for change in changes}
        for each in _retirements_into(connection, patient)
    )
    own = select(study.c.uid).where(study.c.patient_id == patient_id, ~study.c.in_doubt)
    uids = connection.scalars(own).all()  # with a subquery, PostgreSQL would read every event
    moves = CORRECTIONS.find(connection, study=tuple(uids), undone_at=None)
    sources = (
        (events.study == each.source) & (events.at <= each.at) for each in moves if each.source
    )
    return or_(events.patient_id == patient_id, events.study.in_(uids), *earlier, *sources)


def forget(connection: Connection, patient_id: str) -> list[str]:
    """Remove the merges and corrections of a patient who has nothing left. Gives their lives."""
    ids = {patient_id}
    for change in PATIENT_CHANGES.find(connection, successor_id=patient_id, undone_at=None):
        ids.update(each.patient_id for each in _retirements_into(connection, change.successor))
    if (
        _with_studies(connection, patient_id)
        or ORDERS.count(connection, patient_id=patient_id, state=("scheduled", "started"))
        or TRASH.count(connection, patient_id=tuple(ids))
        or doses.without_study(connection, [patient_id], only_evicted=True)
    ):
        return []
    undone = (e for e in PATIENT_CHANGES.find(connection, patient_id=tuple(ids)) if e.undone_at)
    gone = [*PATIENT_CHANGES.find(connection, successor_id=tuple(ids)), *undone]
    lives = sorted({each.life for each in gone})
    PATIENT_CHANGES.remove(connection, life=tuple(lives))
    CORRECTIONS.remove(connection, study="", life=tuple(lives))
    return lives


def _is_about(
    connection: Connection, change: PatientChange, attributes: Attributes, uid: str
) -> bool:
    patient = Patient.of(attributes)
    known = change.spellings if change.kind == "merge" else [*change.spellings, change.after]
    if differences(attributes, known):
        return False
    others = maintenance.established(connection, patient.key, but=uid)
    if patient != change.patient:  # one of them has no issuer, so the name has to vouch for it
        has_names = values_of(attributes, _NAME) and values_of(change.before, _NAME)
        return bool(has_names) and not others
    # Someone else may have been given the ID since it was retired.
    strangers = [each for each in others if differences(each, known)]
    return change.successor == patient or not strangers or bool(differences(attributes, strangers))


def _corrected(change: PatientChange, attributes: Attributes) -> Attributes:
    """A study that comes with a newer address than the one that was corrected keeps it."""
    return {
        key: each
        for key, each in change.after.items()
        if key in identity.ID_KEYS | identity.DEMOGRAPHIC_KEYS
        or normal_forms.terms(attributes.get(key))
        in ([], normal_forms.terms(change.before.get(key)))
    }


def _standing(connection: Connection, patient_id: str) -> list[PatientChange]:
    found = PATIENT_CHANGES.each_with(connection, "patient_id", patient_id) if patient_id else []
    return [each for each in found if not each.undone_at]


def _next_change(connection: Connection, patient: Patient, after: int) -> PatientChange | None:
    found = _standing(connection, patient.id)
    return next((e for e in found if e.id > after and e.patient.may_be(patient)), None)


def _retirements_into(connection: Connection, patient: Patient) -> list[PatientChange]:
    """Those of the IDs that lead to a patient, the latest first."""
    found: dict[int, PatientChange] = {}
    waiting: list[tuple[Patient, int | None]] = [(patient, None)]
    while waiting:
        later, until = waiting.pop()
        into: dict[str, Any] = {
            "successor_id": later.id,
            "successor_issuer": later.issuer,
            "undone_at": None,
        }
        for each in PATIENT_CHANGES.find(connection, after=until, newest_first=True, **into):
            if each.patient not in (later, patient) and each.id not in found:
                found[each.id] = each
                waiting.append((each.patient, each.id))
    return [found[number] for number in sorted(found, reverse=True)]


def _with_studies(connection: Connection, patient_id: str) -> list[Patient]:
    issuers = select(study.c.issuer).distinct().where(study.c.patient_id == patient_id)
    return [Patient(patient_id, issuer) for issuer in connection.scalars(issuers)]


def _owner(ordered: Patient, with_studies: list[Patient]) -> Patient:
    """An order often has an issuer that the modality then leaves out."""
    fitting = [each for each in with_studies if each.may_be(ordered)]
    return fitting[0] if len(fitting) == 1 else ordered


def _has_dose(connection: Connection, patient: Patient) -> bool:
    """That of an evicted study outlasts it."""
    is_retired = successor(connection, patient) != patient
    evicted = doses.without_study(connection, [patient.id], patient.issuer, only_evicted=True)
    return bool(evicted) and not is_retired
