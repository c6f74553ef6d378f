"""Work out who a patient is. This is the archive's one answer to that question.

A patient's record is put together from the studies and orders under their ID, and from the merges
and corrections that they have had. So it is never out of step with any of them.

A "spelling" is one combination of name, birth date and sex that a patient is known by. An ID is
"retired" when a merge or a correction has given its patient another, the "successor".
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Select, bindparam, exists, func, or_, select, union

from app.catalog import index_values, prepared_statements
from app.catalog.batches import is_among
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.repositories import doses
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.corrections import (
    CORRECTIONS,
    PATIENT_CHANGES,
    CorrectionKind,
    PatientChange,
)
from app.catalog.repositories.orders import OPEN_STATES, ORDERS, Order
from app.catalog.repositories.reviews import DOUBT_KINDS, REVIEWS, Review, ReviewKind, ReviewState
from app.catalog.repositories.study_summaries import StudySummary
from app.catalog.repositories.trash import EVICTED, TRASH, Evicted
from app.catalog.tables import study
from app.dicom import amendments, identity, normal_forms, tags
from app.dicom.amendments import AmendmentStep
from app.dicom.identity import Patient, demographic_conflicts
from app.dicom.json_model import Attributes, attribute, values_of
from app.errors import InUse

_PATIENT_NAME = tags.key("PatientName")
EMPTY_IDENTITY = {
    key: attribute(tags.dictionary_vr(int(key, 16))) for key in sorted(identity.PATIENT_LEVEL_KEYS)
}
"""An empty value for everything that identifies a person."""


def _select_spellings(only_settled: bool, *conditions: ColumnElement[bool]) -> Select[Any]:
    """Build the query of `established_studies`."""
    reviews = REVIEWS.table.c
    is_wholly_in_doubt = exists().where(
        reviews.study == study.c.uid,
        reviews.kind == ReviewKind.PATIENT,
        reviews.state == ReviewState.OPEN,
        reviews.known_study != study.c.uid,
    )
    latest_ids = (
        select(func.max(study.c.id))
        .where(study.c.patient_key == bindparam("patient_key"))
        .where(study.c.uid != bindparam("except_study"), *conditions)
        .where(~study.c.in_doubt if only_settled else ~is_wholly_in_doubt)
        .where(study.c.hidden < int(Hidden.BY_STEP))
        .group_by(study.c.patient_name, study.c.birth_date, study.c.sex)
    )
    return (
        select(study.c.attributes)
        .where(study.c.id.in_(latest_ids.correlate(None)))
        .order_by(study.c.id.desc())
    )


_SPELLINGS = {only_settled: _select_spellings(only_settled) for only_settled in (True, False)}


@dataclass(frozen=True)
class PatientRecord:
    """All that the archive knows about one patient."""

    patient: Patient
    attributes: Attributes
    """Everything that identifies the person, with an empty value for what is not known."""
    spellings: list[Attributes]
    """Each name, birth date and sex that the patient is known by, the present ones first."""
    former_ids: list[Patient]
    studies: list[str]
    """The UIDs of the patient's studies, the last to arrive first. Those in doubt are left out."""
    rejected_studies: list[str]
    """Those of `studies` in which every instance is hidden."""
    doubts: list[Review]
    """The open QA items of the studies under this ID that may be someone else's."""
    orders: list[Order]


def load_record(connection: Connection, patient: Patient) -> PatientRecord | None:
    """Return a patient's record, or None if no study, order or dose is under the ID."""
    if not patient.id:
        return None
    studies = connection.execute(
        select(study.c.uid, study.c.in_doubt, study.c.hidden)
        .where(study.c.patient_key == patient.key)
        .order_by(study.c.id.desc())
    ).all()
    orders = orders_of(connection, patient)
    if not (studies or orders or _has_evicted_dose(connection, patient)):
        return None
    settled_uids = [row.uid for row in studies if not row.in_doubt]
    doubts = doubts_about(connection, [row.uid for row in studies if row.in_doubt])
    sources = _demographic_sources(connection, patient, settled_uids, orders)
    return PatientRecord(
        patient,
        attributes=_identifying_attributes(patient, sources or _known_before_doubts(doubts)),
        spellings=[_spelling(source) for source in sources],
        former_ids=former_ids(connection, patient),
        studies=settled_uids,
        rejected_studies=[row.uid for row in studies if row.hidden and not row.in_doubt],
        doubts=doubts,
        orders=[order for order in orders if not demographic_conflicts(order.attributes, sources)],
    )


def established_studies(
    connection: Connection,
    patient_key: str,
    except_study: str,
    only_settled: bool = False,
    except_studies: Collection[str] = (),
) -> list[Attributes]:
    """Return the attributes of one study for each of a patient's spellings, the newest first.

    The studies that the caller excepts by UID do not count, and neither do studies in doubt. A
    study of which only some instances are in doubt does count, unless `only_settled`.
    """
    values = {"patient_key": patient_key, "except_study": except_study}
    if except_studies:
        statement = _select_spellings(only_settled, study.c.uid.not_in(except_studies))
        rows: prepared_statements.Rows = connection.execute(statement, values).all()
    else:  # as for each new study
        rows = prepared_statements.run(connection, _SPELLINGS[only_settled], values)
    return [orjson.loads(attributes) for (attributes,) in rows]


def list_patients(
    connection: Connection, after: Patient | None, limit: int, patient_id: str | None
) -> list[Patient]:
    """Return a page of the patients who have a study or an order, by ID and issuer."""
    id_limit = limit + 1  # the first ID may be that of `after`, with no issuer left to list
    # Each half is cut short by itself, as the union would have to be read whole.
    halves = []
    for column in (study.c.patient_id, ORDERS.table.c.patient_id):
        is_wanted = column >= after.id if after else column > ""
        if patient_id:
            is_wanted = is_wanted & (column == patient_id)
        first_ids = select(column).distinct().where(is_wanted).order_by(column).limit(id_limit)
        halves.append(select(first_ids.subquery()))
    patients: list[Patient] = []
    for listed_id in sorted(connection.scalars(union(*halves)))[:id_limit]:
        patients += patients_with_id(connection, listed_id)
    return [patient for patient in patients if after is None or patient > after][:limit]


def patients_with_id(connection: Connection, patient_id: str) -> list[Patient]:
    """Return the patients who have this ID, from whichever issuer."""
    with_studies = _patients_with_studies(connection, patient_id)
    orders = ORDERS.find_by(connection, "patient_id", patient_id)
    with_orders = [_owner_of_order(Patient.of(order.attributes), with_studies) for order in orders]
    return sorted({*with_studies, *with_orders})


def look_up(connection: Connection, patient_id: str, issuer: str | None) -> list[Patient]:
    """Return the patients whom an ID may mean.

    A retired ID means the patient who had it, unless it has been reused.
    """

    def has_issuer(patient: Patient) -> bool:
        return issuer is None or patient.issuer == issuer

    holders = [
        patient for patient in patients_with_id(connection, patient_id) if has_issuer(patient)
    ]
    changes = _changes_in_force(connection, patient_id)
    retired = {change.patient for change in changes if has_issuer(change.patient)}
    successors = {successor_of(connection, patient) for patient in retired} - retired
    is_in_use = any(
        established_studies(connection, patient.key, except_study="") for patient in holders
    )
    if successors and not is_in_use:
        return sorted(successors)
    return holders


def orders_of(connection: Connection, patient: Patient) -> list[Order]:
    """Return a patient's orders, including those that differ only by an issuer left out."""
    orders = ORDERS.find_by(connection, "patient_id", patient.id)
    if not orders:
        return []
    with_studies = _patients_with_studies(connection, patient.id)
    return [
        order
        for order in orders
        if _owner_of_order(Patient.of(order.attributes), with_studies) == patient
    ]


def doubts_about(connection: Connection, uids: Collection[str]) -> list[Review]:
    """Return the open QA items that ask whose these studies are."""
    if not uids:
        return []
    return REVIEWS.find(connection, study=tuple(uids), kind=DOUBT_KINDS, state=ReviewState.OPEN)


def refuse_doubts(doubts: Collection[Review]) -> None:
    """Refuse a request if there are any such QA items, naming the first."""
    doubt = next(iter(doubts), None)
    if doubt is not None:
        raise InUse(f"Study {doubt.study} is in doubt; resolve QA item {doubt.id} first")


def former_ids(connection: Connection, patient: Patient) -> list[Patient]:
    """Return the retired IDs that lead to a patient, the last to be retired first."""
    return list(dict.fromkeys(change.patient for change in _retirements_into(connection, patient)))


def retirement_of(connection: Connection, patient: Patient) -> PatientChange | None:
    """Return the merge or the correction that has retired an ID, unless the patient has it back."""
    retirements = [
        change
        for change in _changes_in_force(connection, patient.id)
        if change.patient == patient and change.successor != patient
    ]
    if retirements and successor_of(connection, patient) != patient:
        return retirements[-1]
    return None


def successor_of(
    connection: Connection, patient: Patient, since: datetime | None = None
) -> Patient:
    """Return the patient whom an ID leads to, by all changes or by those made after `since`."""
    last_change_id = 0
    while change := _next_change(connection, patient, last_change_id):
        last_change_id = change.id
        if change.patient == patient and (since is None or change.at > since):
            patient = change.successor
    return patient


def changes_due(
    connection: Connection,
    attributes: Attributes,
    study_uid: str = "",
    applied_batches: Collection[str] = (),
) -> Iterator[tuple[PatientChange, Attributes]]:
    """Yield the merges and corrections that a study or an order has missed, each with its values.

    A change is due only if the demographics in `attributes` are those that the patient had then.
    """
    last_change_id = 0
    while change := _next_change(connection, Patient.of(attributes), last_change_id):
        last_change_id = change.id
        if change.batch in applied_batches:
            continue
        if not _applies_to(connection, change, attributes, study_uid):
            continue
        if change.kind == CorrectionKind.MERGE:
            values = change.after
        else:
            values = _values_to_correct(change, attributes)
        amended = amendments.apply_to_attributes(attributes, (AmendmentStep("", values),))
        if amended != attributes:
            attributes = amended
            yield change, values


def evicted_attributes(connection: Connection, evicted: Evicted) -> Attributes:
    """Return what is kept of an evicted study, after its patient's merges and corrections."""
    if kept := evicted.dose.get("study"):
        steps = tuple(AmendmentStep("", values) for _, values in changes_due(connection, kept))
        return amendments.apply_to_attributes(kept, steps)
    row = evicted.dose["row"]  # it was evicted with no more than its patient's ID
    patient = Patient(row["patient_id"], row["issuer"])
    return successor_of(connection, patient, since=evicted.at).attributes


def ids_of_study(connection: Connection, uid: str, summary: StudySummary) -> set[str]:
    """Return the Patient IDs that a study has or once had."""
    forms = [summary.attributes]
    for correction in CORRECTIONS.find(connection, study=uid, life=summary.life):
        forms += [correction.before, correction.after]
    return {index_values.patient_of(form)[0] for form in forms} - {""}


def is_stranger(attributes: Attributes, patient_ids: Collection[str]) -> bool:
    """Tell whether a step has another Patient ID than its study's. An absent one fits any."""
    patient_id, _ = index_values.patient_of(attributes)
    return bool(patient_ids and patient_id) and patient_id not in patient_ids


def ids_with_changes(connection: Connection, patient_ids: Collection[str]) -> set[str]:
    """Return those of the Patient IDs for which `changes_due` may yield anything."""
    changes = PATIENT_CHANGES.table.c
    in_force = select(changes.patient_id).where(changes.undone_at.is_(None))
    is_wanted = is_among(connection, changes.patient_id, patient_ids)
    return set(connection.scalars(in_force.where(is_wanted)))


def version_of_changes(connection: Connection) -> tuple[object, ...]:
    """Return a value that differs once any merge or correction is made, undone or erased."""
    changes = PATIENT_CHANGES.table.c
    totals = select(func.max(changes.id), func.count(changes.id), func.count(changes.undone_at))
    return tuple(connection.execute(totals).one())


def aliases_of(connection: Connection, order: Attributes) -> dict[Patient, list[Attributes]]:
    """Return each ID that an order's patient has had, with the spellings that went with it.

    The order's own ID is first. There are none unless the archive has a study of the patient's.
    """
    patient = Patient.of(order)
    owner = _owner_of_order(patient, _patients_with_studies(connection, patient.id))
    owner_record = load_record(connection, owner)
    if not (owner_record and owner_record.studies):
        return {}
    if demographic_conflicts(order, owner_record.spellings):
        return {}
    spellings_by_id = {patient: [order, *owner_record.spellings]}
    changes = [
        change for change in _changes_in_force(connection, patient.id) if change.successor == owner
    ]
    changes += _retirements_into(connection, owner)
    for change in changes:
        spellings_by_id.setdefault(change.patient, []).extend(change.spellings or [order])
    return spellings_by_id


def audit_events_filter(connection: Connection, patient_id: str) -> ColumnElement[bool]:
    """Return the condition that finds the audit events about a patient.

    These are the events under the ID, under its former IDs until they were retired, and of its
    studies. A series that has been moved in brings the events of the study that it came from.
    """
    events = EVENTS.table.c
    changes = PATIENT_CHANGES.find(connection, successor_id=patient_id, undone_at=None)
    settled = select(study.c.uid).where(study.c.patient_id == patient_id, ~study.c.in_doubt)
    study_uids = connection.scalars(settled).all()  # with a subquery, PostgreSQL reads every event
    corrections = CORRECTIONS.find(connection, study=tuple(study_uids), undone_at=None)
    clauses = [events.patient_id == patient_id, events.study.in_(study_uids)]
    for patient in {change.successor for change in changes}:
        for change in _retirements_into(connection, patient):
            clauses.append((events.patient_id == change.patient_id) & (events.at <= change.at))
    for correction in corrections:
        if correction.source:
            clauses.append((events.study == correction.source) & (events.at <= correction.at))
    return or_(*clauses)


def erase_patient_changes(connection: Connection, patient_id: str) -> list[str]:
    """Remove the merges and corrections of a patient who has nothing left in the archive.

    Return their generations, which name their folders in the journal.
    """
    ids = {patient_id}
    for change in PATIENT_CHANGES.find(connection, successor_id=patient_id, undone_at=None):
        retirements = _retirements_into(connection, change.successor)
        ids.update(retired.patient_id for retired in retirements)
    if (
        _patients_with_studies(connection, patient_id)
        or ORDERS.count(connection, patient_id=patient_id, state=OPEN_STATES)
        or TRASH.count(connection, patient_id=tuple(ids))
        or doses.absent_studies_with_dose(connection, [patient_id], only_evicted=True)
    ):
        return []
    changes_from_ids = PATIENT_CHANGES.find(connection, patient_id=tuple(ids))
    to_erase = PATIENT_CHANGES.find(connection, successor_id=tuple(ids))
    to_erase += [change for change in changes_from_ids if change.undone_at]
    generations = sorted({change.life for change in to_erase})
    PATIENT_CHANGES.remove(connection, life=tuple(generations))
    CORRECTIONS.remove(connection, study="", life=tuple(generations))
    return generations


def _demographic_sources(
    connection: Connection, patient: Patient, settled_uids: list[str], orders: list[Order]
) -> list[Attributes]:
    """Return the attributes that a patient's demographics are taken from, the best first.

    These are of the established studies, or else of the last rejected study, or of the last order,
    or of the evicted studies that had a dose.
    """
    established = established_studies(connection, patient.key, except_study="", only_settled=True)
    if established:
        return established
    last_study = select(study.c.attributes).where(study.c.uid.in_(settled_uids[:1]))
    if rejected_studies := [orjson.loads(packed) for packed in connection.scalars(last_study)]:
        return rejected_studies
    if orders:
        return [orders[-1].attributes]
    uids = doses.absent_studies_with_dose(
        connection, [patient.id], patient.issuer, only_evicted=True
    )
    evictions = EVICTED.find(connection, study=tuple(uids), newest_first=True)
    kept = [evicted_attributes(connection, evicted) for evicted in evictions]
    return [attributes for attributes in kept if Patient.of(attributes) == patient]


def _known_before_doubts(doubts: list[Review]) -> list[Attributes]:
    """Return the demographics that studies had before someone else's instances came into them."""
    return [index_values.as_attributes(doubt.known) for doubt in doubts if doubt.is_within_study]


def _identifying_attributes(patient: Patient, sources: list[Attributes]) -> Attributes:
    """Take each identifying value from the first source that has it and fits those before it."""
    values = patient.attributes
    for source in sources:
        # Filling one person's gaps from another's would make up a third.
        if not demographic_conflicts(source, [values]):
            values = {key: value for key, value in source.items() if "Value" in value} | values
    return {key: values.get(key, empty) for key, empty in EMPTY_IDENTITY.items()}


def _spelling(attributes: Attributes) -> Attributes:
    return {key: attributes[key] for key in identity.DEMOGRAPHIC_KEYS & attributes.keys()}


def _applies_to(
    connection: Connection, change: PatientChange, attributes: Attributes, study_uid: str
) -> bool:
    """Tell whether a study or an order is of the very person whom a change was made for."""
    patient = Patient.of(attributes)
    if change.kind == CorrectionKind.MERGE:
        spellings = change.spellings
    else:
        spellings = [*change.spellings, change.after]
    if demographic_conflicts(attributes, spellings):
        return False
    other_studies = established_studies(connection, patient.key, except_study=study_uid)
    if patient != change.patient:  # one of them has no issuer, so the name has to vouch for it
        has_names = values_of(attributes, _PATIENT_NAME) and values_of(change.before, _PATIENT_NAME)
        return bool(has_names) and not other_studies
    # Someone else may have been given the ID since it was retired.
    strangers = [other for other in other_studies if demographic_conflicts(other, spellings)]
    return (
        change.successor == patient
        or not strangers
        or bool(demographic_conflicts(attributes, strangers))
    )


def _values_to_correct(change: PatientChange, attributes: Attributes) -> Attributes:
    """Return those of a correction's values that a study or an order takes.

    It always takes the ID and the demographics. Any other value is taken only in place of an empty
    one or of the one that was corrected, so a study that comes with a newer address keeps it.
    """
    always_taken = identity.ID_KEYS | identity.DEMOGRAPHIC_KEYS

    def is_empty_or_outdated(key: str) -> bool:
        present = normal_forms.terms_for(attributes.get(key))
        return not present or present == normal_forms.terms_for(change.before.get(key))

    return {
        key: value
        for key, value in change.after.items()
        if key in always_taken or is_empty_or_outdated(key)
    }


def _changes_in_force(connection: Connection, patient_id: str) -> list[PatientChange]:
    """Return the merges and corrections of an ID that have not been undone, the oldest first."""
    if not patient_id:
        return []
    changes = PATIENT_CHANGES.find_by(connection, "patient_id", patient_id)
    return [change for change in changes if not change.undone_at]


def _next_change(connection: Connection, patient: Patient, after_id: int) -> PatientChange | None:
    for change in _changes_in_force(connection, patient.id):
        if change.id > after_id and change.patient.may_be(patient):
            return change
    return None


def _retirements_into(connection: Connection, patient: Patient) -> list[PatientChange]:
    """Return the changes that retired the IDs which lead to a patient, the latest first."""
    retirements: dict[int, PatientChange] = {}
    # Each is an ID to trace back, and the change that retired it. Only earlier changes count.
    to_trace: list[tuple[Patient, int | None]] = [(patient, None)]
    while to_trace:
        traced, retiring_change_id = to_trace.pop()
        changes = PATIENT_CHANGES.find(
            connection,
            after=retiring_change_id,
            newest_first=True,
            successor_id=traced.id,
            successor_issuer=traced.issuer,
            undone_at=None,
        )
        for change in changes:
            if change.patient not in (traced, patient) and change.id not in retirements:
                retirements[change.id] = change
                to_trace.append((change.patient, change.id))
    return [retirements[change_id] for change_id in sorted(retirements, reverse=True)]


def _patients_with_studies(connection: Connection, patient_id: str) -> list[Patient]:
    issuers = select(study.c.issuer).distinct().where(study.c.patient_id == patient_id)
    return [Patient(patient_id, issuer) for issuer in connection.scalars(issuers)]


def _owner_of_order(named_in_order: Patient, with_studies: list[Patient]) -> Patient:
    """Return the one patient with studies whom an order can mean, or else the one that it names.

    An order often has an issuer that the modality then leaves out.
    """
    candidates = [patient for patient in with_studies if patient.may_be(named_in_order)]
    return candidates[0] if len(candidates) == 1 else named_in_order


def _has_evicted_dose(connection: Connection, patient: Patient) -> bool:
    """Tell whether the dose of an evicted study is under this ID, and the ID is not retired."""
    is_retired = successor_of(connection, patient) != patient
    evicted = doses.absent_studies_with_dose(
        connection, [patient.id], patient.issuer, only_evicted=True
    )
    return bool(evicted) and not is_retired
