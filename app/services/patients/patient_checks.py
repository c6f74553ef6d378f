"""The checks that keep an image from being filed under the wrong patient."""

from collections.abc import Collection

from app.catalog import index_values, maintenance, patients
from app.catalog.indexing.indexer import Ledger
from app.catalog.indexing.parents import Parent
from app.catalog.records import Entry, StoredInstance
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.reviews import REVIEWS, Review
from app.dicom import amendments, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import DEMOGRAPHICS, Patient, demographics, differences
from app.dicom.json_model import Attributes
from app.dicom.rejection_notes import KEY_OBJECT
from app.errors import Conflict
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import relabelling, wrong_worklist_entries


def check_lineage(ledger: Ledger, entry: Entry, versions: list[StoredInstance]) -> None:
    entry = ledger.placed(entry)
    target = entry.target
    if study := ledger.parent(Level.STUDY, target.study):
        _check_patient(entry, _forms_of(study))
    series = ledger.parent(Level.SERIES, target.series)
    if series and series.study_uid != target.study:
        raise Conflict(f"Its series is held in another study: {series.study_uid}")
    if versions and versions[0].target != target:
        raise Conflict(f"Its SOP Instance UID is held under another parent: {versions[0].target}")


def check_if_moved(ledger: Ledger, entry: Entry) -> None:
    """An instance follows its series to another study only if it is of the same person."""
    if not ledger.placed(entry).is_moved:
        return
    moves = CORRECTIONS.find(ledger.connection, series=entry.target.series)
    known = [values for each in moves if each.source for values in (each.before, each.after)]
    if source := ledger.parent(Level.STUDY, entry.target.study):
        known += _forms_of(source)
    _check_patient(entry, known)
    if differences(entry.study, known):
        raise Conflict(f"Its series is held for another person: {entry.target.series}")


def check_not_awaited(ledger: Ledger, entry: Entry) -> None:
    """A study that has been moved keeps its UID, which its former patient's order still gives out.

    So a new series under that patient may be their real exam, and must not follow the move.
    """
    study, sent = ledger.parent(Level.STUDY, entry.target.study), Patient.of(entry.study)
    if not (study and study.amendments) or ledger.parent(Level.SERIES, entry.target.series):
        return
    is_moved = any(each.is_other_person and not each.undoes for each in study.steps)
    if not is_moved or sent.id == study.patient.id or entry.sop_class == KEY_OBJECT:
        return
    for order in ORDERS.find(
        ledger.connection, study=study.study_uid, state=("scheduled", "started")
    ):
        ordered = {Patient.of(each).id for each in (order.attributes, order.entered or {})}
        if sent.id in ordered and order.patient_id != study.patient.id:
            raise Conflict(
                f"Its study has gone to another Patient ID, and order {order.id} is open"
            )


def _forms_of(study: Parent) -> list[Attributes]:
    """A modality goes on sending the values that it knows, and a workstation those it was sent."""
    given = (each for step in study.steps for each in (step.values, step.undoes) if each)
    return [study.attributes, *(study.attributes | values for values in given)]


def _check_patient(entry: Entry, known: list[Attributes]) -> None:
    sent, uid = Patient.of(entry.study), entry.target.study
    with_id = [each for each in map(Patient.of, known) if each.id == sent.id]
    if not with_id:
        raise Conflict(f"Its study is held under another Patient ID: {uid}")
    if not any(map(sent.may_be, with_id)):
        raise Conflict(f"Its study is held under another Issuer of Patient ID: {uid}")


def screen(archive: Archive, ledger: Ledger, entry: Entry, life: str | None = None) -> bool:
    """Open a review if the entry's patient is not who its ID is known to be, and say whether."""
    if not entry.target.study:
        return False
    entry = ledger.placed(entry)
    study = ledger.study_for(entry, life)
    if study.is_new:
        return screen_returned(archive, ledger, study)
    if entry.is_moved:
        return False
    # A correction relabels whatever joins the study, so a stranger is looked for before it.
    own = study.shown
    if differences(entry.study, forms := _forms_of(study)):
        return _open_review(archive, ledger, study, entry.study, [own, *forms])
    arrived = amendments.summary(entry.study, study.steps)
    if all(arrived.get(key) == own.get(key) for key in map(tags.key, DEMOGRAPHICS)):
        return False
    return screen_against_others(archive, ledger, study, own | arrived)


def screen_returned(archive: Archive, ledger: Ledger, study: Parent) -> bool:
    """For a study that is new, or is back. It first takes what its patient has had meanwhile."""
    relabelling.catch_up(ledger, study)
    return screen_against_others(archive, ledger, study, study.shown)


def screen_against_others(
    archive: Archive,
    ledger: Ledger,
    study: Parent,
    arrived: Attributes,
    along: Collection[str] = (),
) -> bool:
    """`along` are studies that join the patient with it, which cannot vouch for one another."""
    key, uid = index_values.patient_key(study.shown), study.study_uid
    known = maintenance.established(ledger.connection, key, but=uid, nor=along)
    merged_into = None
    if not known and (retired := patients.retirement(ledger.connection, study.patient)):
        known = retired.spellings
        merged_into = patients.successor(ledger.connection, study.patient).id
    if along and not known:
        known = maintenance.established(ledger.connection, key, but=uid)
    return bool(differences(arrived, known)) and _open_review(
        archive, ledger, study, arrived, known, merged_into
    )


def conclude(archive: Archive, ledger: Ledger, caller: Caller, in_full: bool = False) -> None:
    """Finish a ledger, with the QA items that are due for what it has hidden or shown."""
    ledger.hide_added()
    for uid in sorted(ledger.shown_again):  # it has counted toward no patient meanwhile
        if study := ledger.parent(Level.STUDY, uid):
            screen_against_others(archive, ledger, study, study.shown, ledger.shown_again)
    wrong_worklist_entries.review(ledger, caller)
    ledger.finish(in_full)


def _open_review(
    archive: Archive,
    ledger: Ledger,
    study: Parent,
    arrived: Attributes,
    known: list[Attributes],
    merged_into: str | None = None,
) -> bool:
    policy, patient_id = archive.settings.patient_conflicts, index_values.patient_of(study.shown)[0]
    if policy == "off":
        return False
    earlier = REVIEWS.find(
        ledger.connection, kind="patient", study=study.study_uid, life=study.life
    )
    is_within = Header(known[0]).text("StudyInstanceUID") == study.study_uid
    for each in earlier:
        is_alike = not differences(arrived, [index_values.as_attributes(each.arrived)])
        stands = each.state in ("open", "accepted")
        if each.is_within_study:  # whose answer holds under any ID that the study gets
            if (
                is_alike
                and is_within
                and (stands or (each.state == "corrected" and _is_uniform(study, each)))
            ):
                return False
        elif is_alike and stands and each.patient_id == patient_id:
            return False
    other = next(each for each in known if differences(arrived, [each]))
    REVIEWS.add(
        ledger.connection,
        kind="patient",
        state="open",
        study=study.study_uid,
        life=study.life,
        patient_id=patient_id,
        arrived=demographics(arrived),
        known=demographics(other),
        known_study=Header(other).text("StudyInstanceUID"),
        differences=differences(arrived, known),
        holds=policy == "hold",
        merged_into=merged_into,
    )
    ledger.settle_hold(study)
    return True


def _is_uniform(study: Parent, review: Review) -> bool:
    """Whether corrections give all of a study's instances the same values where they differed."""
    corrected = {key for step in study.steps if step.undoes is None for key in step.values}
    return all(tags.key(keyword) in corrected for keyword in review.differences)
