"""The checks that keep an image from being filed under the wrong patient.

An instance whose Patient ID or UIDs contradict the archive is refused with `Conflict`. One that
differs only in the name, birth date or sex is stored, and its study gets a QA item.
"""

from collections.abc import Collection, Iterable

from app.catalog import index_values, patients
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.records import IndexEntry, StoredInstance
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.orders import OPEN_STATES, ORDERS
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom import amendments, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import DEMOGRAPHICS, Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes
from app.dicom.rejection_notes import KEY_OBJECT
from app.errors import Conflict
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import faulty_images, relabelling, wrong_worklist_entries


def check_hierarchy(indexer: Indexer, entry: IndexEntry, versions: list[StoredInstance]) -> None:
    """Refuse an instance whose study, series or own UID the archive has under another parent.

    `versions` are those that the archive has of the instance.
    """
    entry = indexer.redirect_if_moved(entry)
    if study := indexer.parent(Level.STUDY, entry.target.study):
        _refuse_other_patient_id(entry, _known_forms(study))
    check_uids(indexer, entry, versions)


def check_uids(indexer: Indexer, entry: IndexEntry, versions: list[StoredInstance]) -> None:
    """Refuse an instance whose series or own UID the archive has under another parent."""
    target = indexer.redirect_if_moved(entry).target
    series = indexer.parent(Level.SERIES, target.series)
    if series and series.study_uid != target.study:
        raise Conflict(f"Its series is held in another study: {series.study_uid}")
    if versions and versions[0].target != target:
        raise Conflict(f"Its SOP Instance UID is held under another parent: {versions[0].target}")


def check_moved_series(indexer: Indexer, entry: IndexEntry) -> None:
    """Refuse an instance that would follow its series to another study, but is someone else's."""
    if not indexer.redirect_if_moved(entry).is_moved:
        return
    known_forms: list[Attributes] = []
    for correction in CORRECTIONS.find(indexer.connection, series=entry.target.series):
        if correction.source:
            known_forms += [correction.before, correction.after]
    if source := indexer.parent(Level.STUDY, entry.target.study):
        known_forms += _known_forms(source)
    _refuse_other_patient_id(entry, known_forms)
    if demographic_conflicts(entry.study, known_forms):
        raise Conflict(f"Its series is held for another person: {entry.target.series}")


def check_moved_study(indexer: Indexer, entry: IndexEntry) -> None:
    """Refuse a new series of a moved study, if its former patient's order is still open.

    The study has kept its UID, which that order still gives out. So a new series under the former
    patient may be their real exam, and must not follow the move.
    """
    study = indexer.parent(Level.STUDY, entry.target.study)
    if study is None or not study.amendments:
        return
    if indexer.parent(Level.SERIES, entry.target.series):
        return
    sent_id = Patient.of(entry.study).id
    is_moved = any(step.is_other_person and not step.undoes for step in study.steps)
    if not is_moved or sent_id == study.patient.id or entry.sop_class == KEY_OBJECT:
        return
    for order in ORDERS.find(indexer.connection, study=study.study_uid, state=OPEN_STATES):
        ordered_ids = {Patient.of(order.attributes).id, Patient.of(order.entered or {}).id}
        if sent_id in ordered_ids and order.patient_id != study.patient.id:
            raise Conflict(
                f"Its study has gone to another Patient ID, and order {order.id} is open"
            )


def check_patient(
    archive: Archive, indexer: Indexer, entry: IndexEntry, study_generation: str | None = None
) -> bool:
    """Open a QA item if an instance's patient is not the person whom its ID is known to be.

    Return whether an item was opened. The study is created if need be, with this generation if
    one is given.
    """
    if not entry.target.study:
        return False
    entry = indexer.redirect_if_moved(entry)
    study = indexer.get_or_create_study(entry, study_generation)
    if study.is_new:
        return check_new_study(archive, indexer, study)
    if entry.is_moved:
        return False

    # A correction relabels whatever joins the study, so look for someone else before applying it.
    shown = study.shown
    known_forms = _known_forms(study)
    if demographic_conflicts(entry.study, known_forms):
        return _open_review(archive, indexer, study, entry.study, [shown, *known_forms])

    corrected = amendments.apply_to_attributes(entry.study, study.steps)
    if all(corrected.get(key) == shown.get(key) for key in map(tags.key, DEMOGRAPHICS)):
        return False
    return check_against_other_studies(archive, indexer, study, shown | corrected)


def check_new_study(archive: Archive, indexer: Indexer, study: Parent) -> bool:
    """Check the patient of a study that is new or is back. Return whether a QA item was opened.

    The study first takes the merges and corrections that its patient has had meanwhile.
    """
    relabelling.apply_missed_changes(indexer, study)
    return check_against_other_studies(archive, indexer, study, study.shown)


def check_against_other_studies(
    archive: Archive,
    indexer: Indexer,
    study: Parent,
    arrived: Attributes,
    joining_studies: Collection[str] = (),
) -> bool:
    """Open a QA item if the values that `arrived` differ from the patient's other studies.

    Return whether an item was opened. `joining_studies` join the patient at the same time. They
    cannot vouch for one another, and are compared only if nothing else is known of the patient.
    """
    spellings, merged_into = _spellings_of_others(indexer, study, joining_studies)
    if not demographic_conflicts(arrived, spellings):
        return False
    return _open_review(archive, indexer, study, arrived, spellings, merged_into)


def check_each_against_others(
    archive: Archive, indexer: Indexer, studies: Iterable[Parent], joining_studies: Collection[str]
) -> None:
    """Do `check_against_other_studies` for each of some studies, none of which is in doubt.

    Studies that are alike get the same answer, so a patient's hundreds need few comparisons.
    """
    agreeing = set()
    for study in studies:
        likeness = (
            index_values.patient_key(study.shown),
            *demographics(study.shown).values(),
            study.hidden,
            study.study_uid in joining_studies,
        )
        if likeness in agreeing:
            continue
        spellings, merged_into = _spellings_of_others(indexer, study, joining_studies)
        if not demographic_conflicts(study.shown, spellings):
            agreeing.add(likeness)
        elif _open_review(archive, indexer, study, study.shown, spellings, merged_into):
            agreeing.clear()  # a study in doubt no longer vouches for others


def finish_indexing(
    archive: Archive, indexer: Indexer, caller: Caller, in_full: bool = False
) -> None:
    """Finish an indexer's work, with the QA items that are due for what it has changed."""
    indexer.hide_rejected_additions()
    # While such a study was hidden, it counted toward no patient.
    for uid in sorted(indexer.studies_shown_again):
        if study := indexer.parent(Level.STUDY, uid):
            check_against_other_studies(
                archive, indexer, study, study.shown, indexer.studies_shown_again
            )
    wrong_worklist_entries.update_reviews(indexer, caller)
    faulty_images.update_reviews(indexer, caller)
    indexer.finish(in_full)


def _spellings_of_others(
    indexer: Indexer, study: Parent, joining_studies: Collection[str]
) -> tuple[list[Attributes], str | None]:
    """Return what else is known of a study's patient, and their present ID if this is retired."""
    connection = indexer.connection
    patient_key = index_values.patient_key(study.shown)
    uid = study.study_uid
    spellings = patients.established_studies(
        connection, patient_key, except_study=uid, except_studies=joining_studies
    )
    merged_into = None
    if not spellings and (retirement := patients.retirement_of(connection, study.patient)):
        spellings = retirement.spellings
        merged_into = patients.successor_of(connection, study.patient).id
    if joining_studies and not spellings:
        spellings = patients.established_studies(connection, patient_key, except_study=uid)
    return spellings, merged_into


def _known_forms(study: Parent) -> list[Attributes]:
    """Return a study's attributes as they were received, and with each correction of them.

    A modality goes on sending the values that it knows, and a workstation those it was sent.
    """
    forms = [study.attributes]
    for step in study.steps:
        if step.values:
            forms.append(study.attributes | step.values)
        if step.undoes:
            forms.append(study.attributes | step.undoes)
    return forms


def _refuse_other_patient_id(entry: IndexEntry, known_forms: list[Attributes]) -> None:
    """Refuse an instance whose Patient ID and issuer are in none of its study's known forms."""
    sent = Patient.of(entry.study)
    uid = entry.target.study
    with_same_id = [patient for patient in map(Patient.of, known_forms) if patient.id == sent.id]
    if not with_same_id:
        raise Conflict(f"Its study is held under another Patient ID: {uid}")
    if not any(sent.may_be(patient) for patient in with_same_id):
        raise Conflict(f"Its study is held under another Issuer of Patient ID: {uid}")


def _open_review(
    archive: Archive,
    indexer: Indexer,
    study: Parent,
    arrived: Attributes,
    spellings: list[Attributes],
    merged_into: str | None = None,
) -> bool:
    """Open a QA item about values that differ from the known `spellings`. Return whether it did.

    No item is opened if the settings turn these items off, or an earlier one covers the values.
    """
    policy = archive.settings.patient_conflicts
    if policy == "off":
        return False
    patient_id, _ = index_values.patient_of(study.shown)
    earlier_reviews = REVIEWS.find(
        indexer.connection, kind=ReviewKind.PATIENT, study=study.study_uid, life=study.life
    )
    is_within_study = Header(spellings[0]).text("StudyInstanceUID") == study.study_uid
    for review in earlier_reviews:
        if _covers(review, study, arrived, patient_id, is_within_study):
            return False
    differing = next(
        spelling for spelling in spellings if demographic_conflicts(arrived, [spelling])
    )
    REVIEWS.add(
        indexer.connection,
        kind=ReviewKind.PATIENT,
        state=ReviewState.OPEN,
        study=study.study_uid,
        life=study.life,
        patient_id=patient_id,
        arrived=demographics(arrived),
        known=demographics(differing),
        known_study=Header(differing).text("StudyInstanceUID"),
        differences=demographic_conflicts(arrived, spellings),
        holds=policy == "hold",
        merged_into=merged_into,
    )
    indexer.update_hold(study)
    return True


def _covers(
    review: Review, study: Parent, arrived: Attributes, patient_id: str, is_within_study: bool
) -> bool:
    """Tell whether an earlier QA item asks, or has answered, what a new one would ask."""
    if demographic_conflicts(arrived, [index_values.as_attributes(review.arrived)]):
        return False
    still_stands = review.state in (ReviewState.OPEN, ReviewState.ACCEPTED)
    if not review.is_within_study:
        return still_stands and review.patient_id == patient_id
    # The answer to a doubt within a study holds under any ID that the study gets.
    if not is_within_study:
        return False
    return still_stands or (review.state == ReviewState.CORRECTED and _is_uniform(study, review))


def _is_uniform(study: Parent, review: Review) -> bool:
    """Tell whether corrections set every attribute in which a study's instances differed."""
    corrected_keys: set[str] = set()
    for step in study.steps:
        if step.undoes is None:
            corrected_keys.update(step.values)
    return all(tags.key(keyword) in corrected_keys for keyword in review.differences)
