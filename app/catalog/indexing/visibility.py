"""Work out which instances the rejections hide. A rejection names UIDs, held yet or not."""

from collections.abc import Collection, Sequence

import orjson
from sqlalchemy import ColumnElement, bindparam, case, func, or_, select

from app.catalog import prepared_statements
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.records import Entry, Hidden
from app.catalog.repositories.rejections import REJECTIONS, Rejection
from app.catalog.tables import METADATA, instance, series, study
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.rejection_notes import Reason

_BATCH = 500
_CAUSES: dict[Reason, Hidden] = {
    "quality": Hidden.QUALITY,
    "retention": Hidden.EXPIRED,
    "patient-safety": Hidden.WRONG,
    "wrong-worklist-entry": Hidden.WRONG,
}
_rejected = METADATA.tables["rejected"]
_ANY = select(_rejected.c.uid).limit(1)
_NAMED = select(_rejected.c.uid).where(_rejected.c.uid.in_(bindparam("uids", expanding=True)))
_ONE_NAMED = select(_rejected.c.uid).where(
    or_(*(_rejected.c.uid == bindparam(name) for name in ("instance", "series", "step")))
)


def index(connection: Connection, rejection_id: int) -> None:
    """List what a rejection hides, as it now stands. Its studies have to be rebuilt afterwards."""
    connection.execute(_rejected.delete().where(_rejected.c.rejection_id == rejection_id))
    if (rejection := REJECTIONS.first(connection, id=rejection_id)) is None:
        return
    own = {"rejection_id": rejection_id, "study": rejection.study if rejection.confined else None}
    rows = [own | {"uid": uid, "hidden": int(cause)} for uid, cause in _causes(rejection).items()]
    if rows:
        connection.execute(_rejected.insert(), rows)


def clear(connection: Connection) -> set[str | None]:
    """Forget every rejection, and give the studies that have something hidden."""
    connection.execute(_rejected.delete())
    return set(connection.scalars(select(study.c.uid).where(study.c.has_hidden)))


def apply(connection: Connection, in_study: Parent) -> None:
    """Mark a study, its series and its instances by the rejections that name them."""
    is_own = series.c.study_id == in_study.id
    here = or_(_rejected.c.study.is_(None), _rejected.c.study == in_study.study_uid)
    cause = select(func.coalesce(func.max(_rejected.c.hidden), 0)).where(here)
    own_cause = cause.where(_rejected.c.uid == instance.c.uid).scalar_subquery()
    if not (in_study.has_hidden or prepared_statements.run(connection, _ANY, {})):
        return
    members = select(series.c.id, series.c.uid, series.c.attributes).where(is_own)
    for series_id, uid, attributes in connection.execute(members).all():
        names = [uid, step_of(orjson.loads(attributes))]
        shared = connection.scalar(cause.where(_rejected.c.uid.in_(names)))
        hidden = case((own_cause > shared, own_cause), else_=shared)
        is_stale = instance.c.series_id == series_id, instance.c.hidden != hidden
        connection.execute(instance.update().where(*is_stale).values(hidden=hidden))
    least = select(func.coalesce(func.min(instance.c.hidden), 0))
    in_series = least.where(instance.c.series_id == series.c.id).scalar_subquery()
    connection.execute(series.update().where(is_own).values(hidden=in_series))
    found = least.add_columns(func.max(instance.c.hidden)).join_from(series, instance)
    in_study.hidden, most = connection.execute(found.where(is_own)).one()
    in_study.has_hidden = bool(most)
    marks = {"hidden": in_study.hidden, "has_hidden": in_study.has_hidden}
    connection.execute(study.update().where(study.c.id == in_study.id).values(marks))


def studies_named(connection: Connection, entries: Sequence[Entry]) -> set[str | None]:
    """The studies of those entries that a rejection names, or names the series or the step of."""
    names = [
        {"instance": e.target.instance, "series": e.target.series, "step": step_of(e.series)}
        for e in entries
    ]
    if len(entries) == 1:  # as in each C-STORE
        found = {uid for (uid,) in prepared_statements.run(connection, _ONE_NAMED, names[0])}
    elif entries and prepared_statements.run(connection, _ANY, {}):
        batches = _batches({uid or "" for each in names for uid in each.values()})
        found = {uid for each in batches for uid in connection.scalars(_NAMED, {"uids": each})}
    else:
        return set()
    pairs = zip(entries, names, strict=True)
    return {entry.target.study for entry, own in pairs if found.intersection(own.values())}


def studies_holding(connection: Connection, uids: Collection[str]) -> set[str]:
    """Those that have any of these instances or series."""
    by_series = select(study.c.uid).distinct().join_from(study, series)
    by_instance = by_series.join(instance)
    return {
        uid
        for batch in _batches(uids)
        for found, table in ((by_series, series), (by_instance, instance))
        for uid in connection.scalars(found.where(table.c.uid.in_(batch)))
    }


def concerns(connection: Connection, uid: str) -> ColumnElement[bool]:
    """Of the rejections whose note is in a study, or that hide any of its instances."""
    named = instance.join(_rejected, _rejected.c.uid == instance.c.uid).join(series).join(study)
    found = select(_rejected.c.rejection_id).distinct().select_from(named).where(study.c.uid == uid)
    rejections = REJECTIONS.table.c
    return or_(rejections.study == uid, rejections.id.in_(connection.scalars(found).all()))


def step_of(in_series: Attributes) -> str:
    """The UID of the performed step that a series says it was made in."""
    step = Header(in_series).item("ReferencedPerformedProcedureStepSequence")
    return step.text("ReferencedSOPInstanceUID").replace("\0", "")[:128]


def _causes(rejection: Rejection) -> dict[str, Hidden]:
    if rejection.state == "reversed" and rejection.note:  # a viewer or a peer would still obey it
        return {rejection.note: Hidden.WRONG}
    if rejection.state != "active":
        return {}
    named = (*rejection.instances, *rejection.series, rejection.note or rejection.step or "")
    return dict.fromkeys(named, Hidden.BY_STEP if rejection.step else _CAUSES[rejection.reason])


def _batches(uids: Collection[str]) -> list[list[str]]:
    listed = list(uids)
    return [listed[start : start + _BATCH] for start in range(0, len(listed), _BATCH)]
