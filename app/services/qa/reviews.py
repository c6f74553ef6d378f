"""Resolve QA items. docs/patients.md says what each verdict means for each kind of item."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import orjson

from app.catalog import index_values, locator, maintenance, patients
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.records import StoredInstance, Target
from app.catalog.repositories import order_links, study_tracking
from app.catalog.repositories.base import now
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.rejections import REJECTIONS
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewState
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.identity import Patient, differences
from app.dicom.json_model import Attributes, attribute, by_keyword
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import quarantine
from app.services.patients import (
    corrections,
    rejection_notes,
    series_corrections,
    wrong_worklist_entries,
)
from app.services.patients.correction_transaction import Desk
from app.services.preservation import trash
from app.services.qa import refiling, rejections
from app.services.workflow import reconciliation

# What a study has from its order, and so is untrue if the order was someone else's.
_OF_THE_ORDER = """AccessionNumber IssuerOfAccessionNumberSequence ReferencedStudySequence
    ReferringPhysicianName RequestingPhysician RequestingService RequestedProcedureDescription
    RequestedProcedureCodeSequence ReasonForStudy StudyID"""


def accept(archive: Archive, caller: Caller, review_id: int) -> Review:
    """What came stands as it came."""

    def work(desk: Desk, review: Review) -> None:
        _link(desk, review)
        if review.kind == "step":
            for hold in REJECTIONS.find(
                desk.connection, study=review.study, note=None, state="active"
            ):
                rejections.set_state(desk.ledger, caller, hold, "reversed")
        for note in REJECTIONS.find(desk.connection, id=review.rejection or 0, state="pending"):
            if note.reason == "retention" and not rejection_notes.may_expire(archive, caller):
                raise InUse(f"{caller.name} may not expire images; see retention_notes_from")
            rejections.set_state(desk.ledger, caller, note, "active")

    if (review := _open_item(archive, caller, review_id)).kind == "conflict":
        return _file(archive, caller, review, "accepted", into=None)
    return _resolve(archive, caller, review_id, "accepted", work)


def correct(
    archive: Archive,
    caller: Caller,
    review_id: int,
    given: Mapping[str, str | None],
    into: str | None = None,
) -> Review:
    """With nothing given, what came takes the known values where it differs.

    With `into`, the images that the item is about go to that study.
    """

    def work(desk: Desk, review: Review) -> None:
        if into:
            return series_corrections.move(desk, _series_in_doubt(desk, review), into)
        known = {name: review.known[name] for name in review.differences if review.known[name]}
        values = (
            corrections.checked(given, Level.STUDY) if given else index_values.as_attributes(known)
        )
        study = desk.study(review.study)
        if _is_within_study(review) and Patient.of(study.shown | values) != study.patient:
            raise InUse(f"That would relabel both people; use qa/{review.id}/separate")
        _link(desk, review)
        if review.merged_into and not given:
            present = patients.successor(desk.connection, study.patient)
            if present != study.patient:
                return desk.apply("merge", [review.study], desk.identity_of(present))
        if not given and review.kind == "patient" and not _is_within_study(review):
            _refuse_if_outdated(desk, review, study.shown | values)
        return desk.correct([review.study], values) if values else None

    review = _open_item(archive, caller, review_id)
    if given and (into or review.kind == "conflict"):
        raise BadRequest("Images that go to another study take its values; give no attributes")
    if review.kind == "conflict":
        return _file(archive, caller, review, "corrected", into or review.known_study)
    if review.kind == "step" and not into:
        raise BadRequest(f"Name the right study, or the right patient at qa/{review_id}/separate")
    if review.kind == "rejection" or (into and review.kind == "order"):
        raise BadRequest(f"QA item {review_id} is of the kind {review.kind}; accept or reject it")
    return _resolve(archive, caller, review_id, "corrected", work)


def separate(
    archive: Archive,
    caller: Caller,
    review_id: int,
    to: tuple[str, str],
    given: Mapping[str, str | None],
) -> Review:
    """It is not the same person: the images in doubt go under this other ID."""

    def work(desk: Desk, review: Review) -> None:
        if review.kind not in ("patient", "step"):
            raise BadRequest(
                f"QA item {review_id} is of the kind {review.kind}, and names no other person"
            )
        study, patient = desk.study(review.study), Patient.named(*to)
        if patient == study.patient or not patient.id:
            raise BadRequest("Give the other person's ID, which is not the one that the study has")
        named = {"PatientID": to[0], "IssuerOfPatientID": to[1]}
        values = corrections.checked({**given, **named}, Level.STUDY)
        if review.kind == "patient" and not _is_within_study(review):
            return desk.correct([review.study], _own_identity(desk, review) | values)
        own = (
            index_values.as_attributes(review.arrived if review.kind == "patient" else {}) | values
        )
        person = _person(desk, patient, own)
        made = series_corrections.split(
            desk, review.study, _series_in_doubt(desk, review)
        ).study_uid
        desk.apply("move", [made], person)
        unordered = by_keyword(**dict.fromkeys(_OF_THE_ORDER.split()))
        rest = {key: each for key, each in values.items() if key not in identity.IDENTIFYING}
        return desk.correct([made], unordered | rest)

    return _resolve(archive, caller, review_id, "corrected", work)


def reject(archive: Archive, caller: Caller, review_id: int) -> Review:
    """The images in doubt go to the trash. A suggested order or an old note is only dropped."""

    def work(desk: Desk, review: Review) -> None:
        if review.kind == "conflict":
            quarantine.release(desk.connection, caller, review)
        elif review.kind == "rejection":
            for note in REJECTIONS.find(desk.connection, id=review.rejection, state="pending"):
                rejections.set_state(desk.ledger, caller, note, "ignored")
        elif review.kind != "order" and (instances := in_doubt(desk.connection, review)):
            fall_back = list(_earlier_versions(desk.connection, review, instances))
            trash.discard(desk.ledger, caller, Target(review.study), instances, fall_back)

    return _resolve(archive, caller, review_id, "rejected", work)


def in_doubt(connection: Connection, review: Review) -> list[StoredInstance]:
    """The listed instances that an item is about."""
    if review.kind == "step":
        return wrong_worklist_entries.held_in(connection, review.study)
    instances = locator.of_study(connection, review.study)
    if not _is_within_study(review):
        return instances
    marked = [each for each in instances if _is_marked(connection, review, each)]
    # After an undo, what was added to one of the study's own series was made from that.
    own = {each.target.series for each in {*instances} - {*marked}} if review.cause else set()
    return [each for each in marked if each.target.series not in own]


def _is_marked(connection: Connection, review: Review, version: StoredInstance) -> bool:
    (as_received,) = locator.headers(connection, [replace(version, amendments=None)])
    return identity.has_marks(orjson.loads(as_received), amendment_steps.marks_of(review))


def _earlier_versions(
    connection: Connection, review: Review, doubted: list[StoredInstance]
) -> Iterator[StoredInstance]:
    """Where a stranger's image has replaced one of the patient's, the last that was theirs."""
    for each in doubted if _is_within_study(review) else ():
        _, *others = locator.versions(connection, [each.uid])[each.uid]
        if own := [one for one in others if not _is_marked(connection, review, one)]:
            yield max(own, key=lambda one: one.version)


def _refuse_if_outdated(desk: Desk, review: Review, corrected: Attributes) -> None:
    """The study that the known values are from may have been corrected or moved since."""
    known = maintenance.established(desk.connection, Patient.of(corrected).key, but=review.study)
    if differences(corrected, known):
        raise InUse(
            f"The known values of QA item {review.id} are no longer the patient's; "
            "give attributes, or accept it"
        )


def _is_within_study(review: Review) -> bool:
    return review.kind == "patient" and review.is_within_study


def _series_in_doubt(desk: Desk, review: Review) -> list[str]:
    doubted = in_doubt(desk.connection, review)
    series = list(dict.fromkeys(each.target.series or "" for each in doubted))
    for own in _earlier_versions(desk.connection, review, doubted):
        raise InUse(f"Instance {own.uid} has a version of each person; reject the one in doubt")
    others = {
        each.target.series
        for each in {*locator.of_study(desk.connection, review.study)} - {*doubted}
        if not each.hidden
    }
    if mixed := [uid for uid in series if uid in others]:
        raise InUse(
            f"Series {mixed[0]} has both people's images; reject them, and have them sent again"
        )
    if not series:
        raise InUse(f"The images of QA item {review.id} are no longer in the study; accept it")
    return series


def _own_identity(desk: Desk, review: Review) -> Attributes:
    """If a merge has since given the study someone else's identity, the one that it came with."""
    study = desk.study(review.study)
    if not differences(index_values.as_attributes(review.arrived), [study.shown]):
        return {}
    taken = {key for each in amendment_steps.effects(desk.connection, study) for key in each.values}
    blank = {
        key: attribute(tags.dictionary_vr(int(key, 16))) for key in taken & identity.IDENTIFYING
    }
    return {key: study.attributes.get(key, empty) for key, empty in sorted(blank.items())}


def _person(desk: Desk, patient: Patient, own: Attributes) -> Attributes:
    """The whole identity of a known patient, or of a new one who has these values."""
    if desk.find_patient(patient) is None:
        if "Value" not in own.get(tags.key("PatientName"), {}):
            raise NotFound("No patient has this ID and issuer; for a new one, give PatientName")
        return {key: own.get(key, empty) for key, empty in patients.NOBODY.items()}
    if differences(own, desk.patient(patient).spellings):
        raise InUse("That Patient ID is someone else's")
    return desk.identity_of(patient)


def _link(desk: Desk, review: Review) -> None:
    """A suggested order becomes the study's."""
    if review.order:
        ORDERS.take_turn(desk.connection)
        order = ORDERS.first(desk.connection, id=review.order)
        is_live = order and order.state != "cancelled"
        if not (order and is_live and reconciliation.compared(order.attributes) == review.known):
            raise InUse(f"Order {review.order} has changed since; reject the suggestion")
        if order.linked_study not in (None, review.study):
            raise InUse(f"Order {review.order} has another study by now; reject the suggestion")
        order_links.add(desk.connection, order.id, review.study)


def _file(
    archive: Archive, caller: Caller, review: Review, state: ReviewState, into: str | None
) -> Review:
    """File what is kept aside. The files as they came go to the trash."""
    with archive.catalog.read() as connection:
        rows = quarantine.files_of(connection, review)
    study = refiling.file_all(archive, caller, review, rows, into) if rows else None

    def work(desk: Desk, review: Review) -> None:
        if quarantine.files_of(desk.connection, review) != rows:
            raise InUse(f"More has been kept aside for QA item {review.id} just now; try again")
        quarantine.release(desk.connection, caller, review)
        cause = f"{review.cause}. It is now filed" + (f" in study {study}" if study else "")
        REVIEWS.update(desk.connection, {"cause": cause}, id=review.id)

    return _resolve(archive, caller, review.id, state, work)


def _open_item(archive: Archive, caller: Caller, review_id: int) -> Review:
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        review = REVIEWS.first(connection, id=review_id)
    if review is None:
        raise NotFound(f"There is no QA item {review_id}")
    if review.state != "open":
        raise InUse(f"QA item {review_id} has been resolved already")
    return review


def _resolve(
    archive: Archive,
    caller: Caller,
    review_id: int,
    state: ReviewState,
    work: Callable[[Desk, Review], object],
) -> Review:
    review = _open_item(archive, caller, review_id)

    def in_transaction(desk: Desk) -> None:
        connection, uid = desk.connection, review.study
        desk.ledger.parent(Level.STUDY, uid)  # for its lock
        closed = {"state": state, "resolved_by": caller.name, "resolved_at": now()}
        closed |= {"batch": desk.author.batch}
        if not REVIEWS.update(connection, closed, id=review_id, state="open"):
            raise InUse(f"QA item {review_id} has been resolved already")
        whose = {"patient_id": review.patient_id} if review.kind == "conflict" else {}
        audit.write(
            connection, caller, audit.REVIEWED, uid, f"QA item {review_id} {state}", **whose
        )
        work(desk, review)
        if study := desk.ledger.parent(Level.STUDY, uid):
            desk.ledger.settle_hold(study)
        if (
            study and review.kind == "patient" and state == "accepted"
        ):  # which tells the feed nothing
            reconciliation.find_order(
                connection, uid, study_tracking.studies(connection, [uid])[uid]
            )

    corrections.transact(archive, caller, f"QA item {review_id}", in_transaction)
    with archive.catalog.read() as connection:
        return REVIEWS.first(connection, id=review_id) or replace(review, state=state)
