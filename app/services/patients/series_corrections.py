"""Correct a series, move it to another study, or split it off. Its files stay as they are."""

import secrets
from collections.abc import Sequence

from pydicom.uid import generate_uid

from app import file_keys
from app.catalog import index_values, locator, patients
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.parents import Parent
from app.catalog.records import Target
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    CORRECTIONS,
    CorrectionKind,
    CorrectionRow,
)
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.reviews import REVIEWS
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.patients import patient_checks, relabelling
from app.services.patients.correction_transaction import Desk

MOVES: tuple[CorrectionKind, ...] = ("move-series", "split")


def correct(desk: Desk, uid: str, values: Attributes) -> None:
    series, study = _series(desk, uid)
    made = CORRECTIONS.add(
        desk.connection,
        kind="correct",
        study=study.study_uid,
        life=study.life,
        series=uid,
        before=relabelling.received_values(series, values),
        after=values,
        peers=deliveries.peers_with(desk.connection, study.study_uid),
        **desk.author.columns,
    )
    desk.made.append(made)
    relabelling.refresh(desk.ledger, desk.caller, study, f"correct {made.id}, of series {uid}")
    desk.ledger.rebuild(study.study_uid)  # for its list of modalities


def move(desk: Desk, uids: Sequence[str], to: str) -> None:
    destination = desk.study(to)
    for uid in uids:
        source = _series(desk, uid)[1]
        if source is destination:
            raise BadRequest(f"Series {uid} is in study {to} already")
        patients.refuse_doubts(patients.doubts_about(desk.connection, [source.study_uid, to]))
        _move(desk, "move-series", uid, source, destination)


def refuse_whole_study(desk: Desk, uid: str, series: Sequence[str]) -> None:
    desk.study(uid)
    shown = (each for each in locator.of_study(desk.connection, uid) if not each.hidden)
    if (own := {each.target.series for each in shown}) and own <= {*series}:
        raise BadRequest("A split has to leave a series behind; move or correct the study instead")


def split(desk: Desk, uid: str, series: Sequence[str]) -> Parent:
    """The new study. It has the old one's values and corrections, and is undone along with it."""
    source, connection = desk.study(uid), desk.connection
    patients.refuse_doubts(patients.doubts_about(connection, [uid]))
    for each in series:
        if _series(desk, each)[1] is not source:
            raise NotFound(f"Study {uid} has no series {each}")
    new_uid = str(generate_uid(prefix=None))
    values = index_values.own_values(source.attributes) | by_keyword(StudyInstanceUID=new_uid)
    made = _create(desk, new_uid, secrets.token_hex(8), values)
    for effect in amendment_steps.effects(connection, source):
        if effect.values:
            row = vars(effect.correction) | {"study": new_uid, "life": made.life, "peers": []}
            CORRECTIONS.add(connection, **{k: v for k, v in row.items() if k != "id"})
    desk.ledger.amend(made)
    for each in dict.fromkeys(series):
        _move(desk, "split", each, source, made)
    return made


def move_back(desk: Desk, row: CorrectionRow) -> None:
    """Undo a move. If it had left its study empty, that comes back."""
    uid, connection = row.series or "", desk.connection
    later = CORRECTION_ROWS.find(connection, after=row.id, series=uid, kind=MOVES, undone_at=None)
    if later:
        raise InUse(f"Series {uid} has moved on since; undo correction {later[-1].id} first")
    if not desk.ledger.parent(Level.SERIES, uid):
        raise InUse(f"Series {uid} has been deleted; restore it first")
    present = _series(desk, uid)[1]
    patients.refuse_doubts(patients.doubts_about(connection, [present.study_uid, row.source or ""]))
    home = desk.ledger.parent(Level.STUDY, row.source)
    if home and home.life != row.source_life:
        raise InUse(f"Study {row.source} has been sent anew since; move the series there instead")
    is_new = home is None
    home = home or _create(desk, row.source or "", row.source_life or "", row.before)
    desk.ledger.amend(home)
    _relocate(desk, uid, present, home, f"undo {row.id}")
    if is_new:
        patient_checks.screen_returned(desk.archive, desk.ledger, home)


def _series(desk: Desk, uid: str) -> tuple[Parent, Parent]:
    """A series and its study, which is locked."""
    series = desk.ledger.parent(Level.SERIES, uid) if UID.fullmatch(uid) else None
    if series is None:
        raise NotFound(f"The archive has no series {uid}")
    study = desk.study(series.study_uid)
    return desk.ledger.reload_series(uid, study), study


def _create(desk: Desk, uid: str, life: str, values: Attributes) -> Parent:
    own = {"id": file_keys.new_arrival(), "life": life, "held": False}
    return desk.ledger.create(Level.STUDY, Target(uid), values, **own)


def _move(desk: Desk, kind: CorrectionKind, uid: str, source: Parent, to: Parent) -> None:
    made = CORRECTIONS.add(
        desk.connection,
        kind=kind,
        study=to.study_uid,
        life=to.life,
        series=uid,
        source=source.study_uid,
        source_life=source.life,
        before=index_values.own_values(source.attributes),
        after=index_values.own_values(to.shown),
        peers=deliveries.peers_with(desk.connection, source.study_uid),
        **desk.author.columns,
    )
    desk.made.append(made)
    _relocate(desk, uid, source, to, f"{kind} {made.id}")


def _relocate(desk: Desk, uid: str, source: Parent, to: Parent, detail: str) -> None:
    ledger, connection = desk.ledger, desk.connection
    for study, way in ((source, "left"), (to, "joined")):
        told = f"{detail}: series {uid} has {way} it"
        audit.write(connection, desk.caller, audit.CORRECTED, study.study_uid, told)
        ledger.announce("corrected", Target(study.study_uid, uid))
    ledger.move_series(uid, to)
    for peer in deliveries.peers_with(connection, source.study_uid):
        deliveries.add(connection, to.study_uid, peer)
    _take_steps_along(desk, source.study_uid, to.study_uid)
    if ledger.parent(Level.STUDY, source.study_uid) is None:
        closed = {"state": "corrected", "resolved_by": desk.caller.name, "resolved_at": now()}
        REVIEWS.update(connection, closed, study=source.study_uid, life=source.life, state="open")


def _take_steps_along(desk: Desk, source: str, to: str) -> None:
    """A step's dose must not stay behind once all of its series have gone."""
    steps = STEPS.find(desk.connection, study=source)
    there = {each.target.series for each in locator.of_study(desk.connection, to)} if steps else ()
    for step in steps:
        performed = Header(step.attributes).items("PerformedSeriesSequence")
        if performed and all(each.text("SeriesInstanceUID") in there for each in performed):
            STEPS.update(desk.connection, {"study": to}, id=step.id)
