"""Undo a batch of corrections, and whatever has followed from it."""

from collections import defaultdict
from typing import Any

from app.catalog import index_values, locator, maintenance, patients, postgresql
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.parents import Parent
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    CORRECTIONS,
    PATIENT_CHANGES,
    CorrectionRow,
    PatientChange,
)
from app.catalog.repositories.reviews import REVIEWS, Review
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient, demographics, differences
from app.dicom.json_model import Attributes, attribute
from app.errors import InUse, NotFound
from app.services import audit
from app.services.patients import patient_checks, relabelling, series_corrections
from app.services.patients.correction_transaction import Desk

_TO_ANOTHER = ("move", "merge")
_SIGNS_OF_A_COPY = """OriginalAttributesSequence SourceImageSequence ReferencedSeriesSequence
    CurrentRequestedProcedureEvidenceSequence"""


def undo(desk: Desk, correction_id: int) -> None:
    connection, detail = desk.connection, f"undo {correction_id}"
    named = CORRECTIONS.first(connection, id=correction_id)
    if named is None:
        raise NotFound(f"There is no correction {correction_id}")
    changes = PATIENT_CHANGES.find(connection, batch=named.batch)
    locks = (each.key for change in changes for each in (change.patient, change.successor))
    postgresql.take_turns(connection, [*locks, f"batch {named.batch}"])
    rows = CORRECTION_ROWS.find(connection, batch=named.batch, undone_at=None)
    if not rows:
        raise InUse(f"Correction {correction_id} has been undone already")
    relabelled = _studies(desk, [each for each in rows if _is_personal(each)])
    patients.refuse_doubts(patients.doubts_about(connection, [e.study_uid for e in relabelled]))
    _refuse_if_joined(desk, rows)
    for study in relabelled:
        _refuse_if_built_on(desk, study, named.batch)
        amendment_steps.fill_in_patients(connection, study)
    for each in rows:
        undone = {"undone_at": now(), "peers": deliveries.peers_with(connection, each.study)}
        CORRECTIONS.update(connection, undone, id=each.id)
    PATIENT_CHANGES.update(connection, {"undone_at": now()}, batch=named.batch)
    former = {each.study_uid: each.patient for each in relabelled}
    leaving = {each.study for each in rows if each.kind in _TO_ANOTHER}
    for study in _studies(
        desk, [each for each in rows if each.kind not in series_corrections.MOVES]
    ):
        relabelling.refresh(desk.ledger, desk.caller, study, detail)
    for each in reversed(rows):
        if each.kind in series_corrections.MOVES:
            series_corrections.move_back(desk, each)
        elif each.series and _studies(desk, [each]):
            desk.ledger.rebuild(each.study)
    for change in changes:
        _undo_for_patient(desk, change, rows, detail)
    relabelled = _studies(desk, [each for each in rows if each.study in former])
    returned = {e.study_uid: e for e in relabelled if e.patient != former[e.study_uid]}
    for study in returned.values():
        relabelling.catch_up(desk.ledger, study)
    for study in relabelled:
        patient_checks.screen_against_others(
            desk.archive, desk.ledger, study, study.shown, returned
        )
        if study.study_uid in leaving and study.patient != former[study.study_uid]:
            _ask_about_newcomers(desk, study, former[study.study_uid])
    _ask_again(desk, named.batch)
    desk.made = CORRECTIONS.find(connection, batch=named.batch)
    desk.touched |= {each.study for each in rows}


def _refuse_if_joined(desk: Desk, rows: list[CorrectionRow]) -> None:
    """A series that has been put into a study since would go to another patient with it."""
    connection, own = desk.connection, {each.series for each in rows}
    for row in rows:
        if row.kind == "split":
            others = (e for e in locator.of_study(connection, row.study) if not e.hidden)
            if any(each.target.series not in own for each in others):
                raise InUse(
                    f"Study {row.study} has other series by now; move this one back instead"
                )
        elif row.kind in _TO_ANOTHER:
            later: dict[str, Any] = {"after": row.id, "undone_at": None, "study": row.study}
            for move in CORRECTION_ROWS.find(connection, kind="move-series", **later):
                series = desk.ledger.parent(Level.SERIES, move.series)
                is_own = CORRECTIONS.count(connection, series=move.series, source=row.study)
                if series and series.study_uid == row.study and not is_own:
                    raise InUse(
                        f"Series {move.series} has joined the study since; undo correction "
                        f"{move.id} or move the series on first"
                    )


def _refuse_if_built_on(desk: Desk, study: Parent, batch: str) -> None:
    """For a study that was given to another person under the same ID, by a move or a QA answer.

    A later correction of that person's name would stay, beside the first one's birth date.
    """
    is_answer = REVIEWS.count(desk.connection, batch=batch, kind="patient", study=study.study_uid)
    taken: set[str] = set()
    for each in amendment_steps.effects(desk.connection, study):
        before, own = each.shown_before, each.values.keys() & identity.DEMOGRAPHIC_KEYS
        if each.correction.batch == batch:
            keeps_id = Patient.of(before | each.values) == Patient.of(before)
            if keeps_id and (is_answer or each.correction.kind == "move"):
                taken |= {*map(tags.key, differences(before, [each.values]))}
        elif own and taken - own:
            raise InUse(
                f"Study {study.study_uid} has been corrected as that person's since; "
                f"undo correction {each.correction.id} first"
            )
        elif own:
            taken = set()


def _ask_about_newcomers(desk: Desk, study: Parent, former: Patient) -> None:
    """Images that came under the patient whom the study now leaves may really be theirs.

    What a workstation has made from the study's own images is not in question.
    """
    connection = desk.connection
    if desk.archive.settings.patient_conflicts == "off" or former.id == study.patient.id:
        return
    by_series: dict[str, list[Header]] = defaultdict(list)
    for _, received in maintenance.served_headers(connection, study.id):
        by_series[Header(received).text("SeriesInstanceUID")].append(Header(received))
    newcomers = (
        headers[0].attributes
        for uid, headers in by_series.items()
        if not desk.ledger.placement(uid)
        and all(Patient.of(each.attributes).id == former.id for each in headers)
        and not all(map(_is_made_from_others, headers))
    )
    is_own = Patient.of(study.attributes).id == former.id  # as in undoing a move back
    if is_own or (arrived := next(newcomers, None)) is None:
        return
    REVIEWS.add(
        connection,
        kind="patient",
        state="open",
        study=study.study_uid,
        life=study.life,
        patient_id=study.patient.id,
        arrived=demographics(arrived) | {"PatientID": former.id},
        known=demographics(study.shown) | {"PatientID": study.patient.id},
        known_study=study.study_uid,
        differences=[*differences(arrived, [study.shown]), "PatientID"],
        holds=desk.archive.settings.patient_conflicts == "hold",
        cause="Some of its series came under the patient whom an undo has now taken it from",
    )
    desk.ledger.settle_hold(study)


def _is_made_from_others(header: Header) -> bool:
    refers = any(header.items(name) for name in _SIGNS_OF_A_COPY.split())
    return refers or "Rows" not in header or header.text("ImageType").upper().startswith("DERIVED")


def _is_personal(row: CorrectionRow) -> bool:
    return not row.series and bool(row.after.keys() & identity.PERSONAL)


def _studies(desk: Desk, rows: list[CorrectionRow]) -> list[Parent]:
    """Those that the archive still has."""
    lives = dict.fromkeys((each.study, each.life) for each in rows)
    found = ((desk.ledger.parent(Level.STUDY, uid), life) for uid, life in lives)
    return [study for study, life in found if study and study.life == life]


def _undo_for_patient(
    desk: Desk, change: PatientChange, rows: list[CorrectionRow], detail: str
) -> None:
    connection = desk.connection
    ids = {change.patient_id, change.successor_id}
    if change.kind == "correct":
        theirs = (each for each in _studies(desk, rows) if each.patient == change.patient)
        _renew_identity(desk, change, next((each.shown for each in theirs), change.before), detail)
    desk.refresh_patients({*ids, patients.successor(connection, change.successor).id})
    for patient_id in sorted(ids) if rows[0].study == "" else ():
        audit.write(connection, desk.caller, audit.CORRECTED, None, detail, patient_id=patient_id)


def _renew_identity(desk: Desk, change: PatientChange, restored: Attributes, detail: str) -> None:
    """A study that was moved or merged to the patient took the corrected values as its own."""

    def renewed(taken: Attributes) -> Attributes:
        has_new_id = change.successor != change.patient
        stale = (k for k in taken if has_new_id or taken[k] == change.after.get(k))
        return taken | {key: restored.get(key, attribute(taken[key]["vr"])) for key in stale}

    connection = desk.connection
    later: dict[str, Any] = {"since": change.at, "undone_at": None}
    into: dict[str, Any] = {
        "successor_id": change.successor_id,
        "successor_issuer": change.successor_issuer,
    }
    for merge in PATIENT_CHANGES.find(connection, kind="merge", **later, **into):
        back = {"successor_id": change.patient_id, "successor_issuer": change.issuer}
        PATIENT_CHANGES.update(connection, back | {"after": renewed(merge.after)}, id=merge.id)
    for row in CORRECTION_ROWS.find(connection, kind=_TO_ANOTHER, **later):
        if Patient.of(row.after) == change.successor and renewed(row.after) != row.after:
            studies = _studies(desk, [row])
            patients.refuse_doubts(
                patients.doubts_about(connection, [e.study_uid for e in studies])
            )
            CORRECTIONS.update(connection, {"after": renewed(row.after)}, id=row.id)
            for study in studies:
                relabelling.refresh(desk.ledger, desk.caller, study, detail)


def _is_unanswered(desk: Desk, item: Review, study: Parent) -> bool:
    """A patient who has other studies has just been compared with this one."""
    if patients.doubts_about(desk.connection, [item.study]):
        return False
    if item.is_within_study:
        return True
    is_as_it_came = not differences(study.shown, [index_values.as_attributes(item.arrived)])
    return is_as_it_came and not maintenance.established(
        desk.connection, study.patient.key, item.study
    )


def _ask_again(desk: Desk, batch: str) -> None:
    """Open the QA items anew that the corrections had answered, unless others have been."""
    connection = desk.connection
    for item in REVIEWS.find(connection, batch=batch, kind="patient"):
        study = desk.ledger.parent(Level.STUDY, item.study)
        life = REVIEWS.column(connection, "life", id=item.id)
        if study and study.life == life and _is_unanswered(desk, item, study):
            anew = {"state": "open", "patient_id": study.patient.id, "life": life}
            left_out = ("id", "at", "resolved_by", "resolved_at")
            REVIEWS.add(
                connection, **{k: v for k, v in vars(item).items() if k not in left_out} | anew
            )
            desk.ledger.settle_hold(study)
