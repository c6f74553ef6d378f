"""Work out which instances the rejections hide.

A rejection names UIDs, whether or not the archive has them yet. The table `rejected` lists those
UIDs, and the column `hidden` of instances, series and studies follows from it.
"""

from collections.abc import Collection, Sequence

import orjson
from sqlalchemy import ColumnElement, bindparam, case, func, or_, select, union

from app.catalog import prepared_statements
from app.catalog.batches import in_batches, is_among
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.records import Hidden, IndexEntry, Target
from app.catalog.repositories.rejections import REJECTIONS, Rejection, RejectionState
from app.catalog.tables import METADATA, instance, series, study
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.rejection_notes import Reason

_MAX_STEP_UID_LENGTH = 128
_CAUSE_BY_REASON: dict[Reason, Hidden] = {
    "quality": Hidden.QUALITY,
    "retention": Hidden.EXPIRED,
    "patient-safety": Hidden.WRONG,
    "wrong-worklist-entry": Hidden.WRONG,
}
_rejected = METADATA.tables["rejected"]
_INSERT_REJECTED = _rejected.insert()
_ANY_REJECTED = select(_rejected.c.uid).limit(1)
_REJECTED_AMONG = select(_rejected.c.uid).where(
    _rejected.c.uid.in_(bindparam("uids", expanding=True))
)
_REJECTED_OF_ONE_INSTANCE = select(_rejected.c.uid).where(
    or_(
        _rejected.c.uid == bindparam("instance"),
        _rejected.c.uid == bindparam("series"),
        _rejected.c.uid == bindparam("step"),
    )
)


def index_rejection(connection: Connection, rejection_id: int) -> None:
    """List the UIDs that a rejection hides in its present state.

    Its studies have to be rebuilt afterwards.
    """
    connection.execute(_rejected.delete().where(_rejected.c.rejection_id == rejection_id))
    rejection = REJECTIONS.first(connection, id=rejection_id)
    if rejection is None:
        return
    confined_to = rejection.study if rejection.confined else None
    rows = [
        {"rejection_id": rejection_id, "study": confined_to, "uid": uid, "hidden": int(cause)}
        for uid, cause in _causes_by_uid(rejection).items()
    ]
    if rows:
        prepared_statements.run(connection, _INSERT_REJECTED, *rows)


def clear(connection: Connection) -> set[str | None]:
    """Empty the list of rejected UIDs, and return the studies that have something hidden."""
    connection.execute(_rejected.delete())
    return set(connection.scalars(select(study.c.uid).where(study.c.has_hidden)))


def apply_rejections(connection: Connection, parent: Parent) -> dict[Target, int]:
    """Set `hidden` on a study, its series and its instances, by the rejections that name them.

    Return the instances that have changed, each with its new value.
    """
    if not (parent.has_hidden or _is_anything_rejected(connection)):
        return {}
    changed = _update_instances(connection, parent)
    _update_series_and_study(connection, parent)
    return changed


def studies_named_by_rejections(
    connection: Connection, entries: Sequence[IndexEntry]
) -> set[str | None]:
    """Return the studies of the entries whose instance, series or step a rejection names."""
    uids_of_entries = [_rejectable_uids(entry) for entry in entries]
    rejected_uids: set[str] = set()
    if len(entries) == 1:  # as in each C-STORE
        rows = prepared_statements.run(connection, _REJECTED_OF_ONE_INSTANCE, uids_of_entries[0])
        rejected_uids.update(uid for (uid,) in rows)
    elif entries and _is_anything_rejected(connection):
        all_uids: set[str] = set()
        for uids in uids_of_entries:
            all_uids.update(uid or "" for uid in uids.values())
        for batch in in_batches(all_uids):
            rejected_uids.update(connection.scalars(_REJECTED_AMONG, {"uids": batch}))
    if not rejected_uids:
        return set()
    return {
        entry.target.study
        for entry, uids in zip(entries, uids_of_entries, strict=True)
        if rejected_uids.intersection(uids.values())
    }


def studies_containing(connection: Connection, uids: Collection[str]) -> set[str]:
    """Return the UIDs of the studies that have any of these instances or series."""
    of_series = select(series.c.id).where(is_among(connection, series.c.uid, uids))
    of_instances = select(instance.c.series_id).where(is_among(connection, instance.c.uid, uids))
    is_named = series.c.id.in_(union(of_series.correlate(None), of_instances))
    return set(connection.scalars(select(study.c.uid).join_from(series, study).where(is_named)))


def rejections_filter(connection: Connection, study_uid: str) -> ColumnElement[bool]:
    """Return the condition that a rejection's note is in a study, or hides an instance of it."""
    joined = instance.join(_rejected, _rejected.c.uid == instance.c.uid).join(series).join(study)
    statement = select(_rejected.c.rejection_id).distinct().select_from(joined)
    rejection_ids = connection.scalars(statement.where(study.c.uid == study_uid)).all()
    rejections = REJECTIONS.table.c
    return or_(rejections.study == study_uid, rejections.id.in_(rejection_ids))


def performed_step_uid(series_attributes: Attributes) -> str:
    """Return the UID of the performed procedure step that a series says it was made in."""
    step = Header(series_attributes).item("ReferencedPerformedProcedureStepSequence")
    return step.text("ReferencedSOPInstanceUID").replace("\0", "")[:_MAX_STEP_UID_LENGTH]


def _is_anything_rejected(connection: Connection) -> bool:
    return bool(prepared_statements.run(connection, _ANY_REJECTED, {}))


def _rejectable_uids(entry: IndexEntry) -> dict[str, str | None]:
    """Return the UIDs by which a rejection can name an instance, as query parameters."""
    return {
        "instance": entry.target.instance,
        "series": entry.target.series,
        "step": performed_step_uid(entry.series),
    }


def _update_instances(connection: Connection, parent: Parent) -> dict[Target, int]:
    """Give each instance of a study the gravest cause that names it, its series or its step."""
    applies_here = or_(_rejected.c.study.is_(None), _rejected.c.study == parent.study_uid)
    gravest_cause = select(func.coalesce(func.max(_rejected.c.hidden), 0)).where(applies_here)
    instance_cause = gravest_cause.where(_rejected.c.uid == instance.c.uid).scalar_subquery()
    all_series = select(series.c.id, series.c.uid, series.c.attributes).where(
        series.c.study_id == parent.id
    )
    changed = {}
    for series_id, series_uid, attributes in connection.execute(all_series).all():
        uids = [series_uid, performed_step_uid(orjson.loads(attributes))]
        series_cause = connection.scalar(gravest_cause.where(_rejected.c.uid.in_(uids)))
        cause = case((instance_cause > series_cause, instance_cause), else_=series_cause)
        rows = connection.execute(
            instance.update()
            .where(instance.c.series_id == series_id, instance.c.hidden != cause)
            .values(hidden=cause)
            .returning(instance.c.uid, instance.c.hidden)
        )
        for uid, hidden in rows.all():
            changed[Target(parent.study_uid, series_uid, uid)] = hidden
    return changed


def _update_series_and_study(connection: Connection, parent: Parent) -> None:
    """Give each series, and the study, the least cause among its instances."""
    is_in_study = series.c.study_id == parent.id
    least_cause = select(func.coalesce(func.min(instance.c.hidden), 0))
    least_in_series = least_cause.where(instance.c.series_id == series.c.id).scalar_subquery()
    connection.execute(series.update().where(is_in_study).values(hidden=least_in_series))
    extremes = least_cause.add_columns(func.max(instance.c.hidden)).join_from(series, instance)
    least, gravest = connection.execute(extremes.where(is_in_study)).one()
    parent.hidden = least
    parent.has_hidden = bool(gravest)
    connection.execute(
        study.update()
        .where(study.c.id == parent.id)
        .values(hidden=parent.hidden, has_hidden=parent.has_hidden)
    )


def _causes_by_uid(rejection: Rejection) -> dict[str, Hidden]:
    """Return each UID that a rejection hides, with the cause. Its note is hidden too."""
    if rejection.state == RejectionState.REVERSED and rejection.note:
        return {rejection.note: Hidden.WRONG}  # a viewer or a peer would still obey the note
    if rejection.state != RejectionState.ACTIVE:
        return {}
    uids = (*rejection.instances, *rejection.series, rejection.note or rejection.step or "")
    cause = Hidden.BY_STEP if rejection.step else _CAUSE_BY_REASON[rejection.reason]
    return dict.fromkeys(uids, cause)
