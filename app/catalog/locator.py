"""Locate stored instances, and load what was parsed from their files."""

from collections.abc import Collection, Iterable, Sequence
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Select, and_, bindparam, func, select

from app.catalog import index_values, prepared_statements
from app.catalog.batches import in_batches
from app.catalog.database import Catalog, Connection
from app.catalog.records import Hidden, Selection, StoredFile, StoredInstance, Target
from app.catalog.tables import file, header, instance, secret, series, study
from app.dicom import amendments, sop_classes, transfer_syntaxes
from app.dicom.identity import Patient
from app.dicom.layout import Layout
from app.errors import NotFound

# `_stored_instance` takes the columns in this order.
_EVERY_VERSION = select(
    instance.c.id,
    file.c.version,
    study.c.uid,
    series.c.uid,
    instance.c.uid,
    instance.c.sop_class,
    file.c.key,
    file.c.sha256,
    file.c.size,
    file.c.transfer_syntax,
    file.c.data_start,
    file.c.has_meta,
    file.c.origin,
    file.c.damaged,
    func.coalesce(series.c.amendments, study.c.amendments),
    study.c.held,
    instance.c.hidden,
    study.c.patient_id,
    study.c.issuer,
    study.c.in_doubt,
).select_from(instance.join(file).outerjoin(series).outerjoin(study))
_IS_SERVED = file.c.version == instance.c.version
_BY_SERIES_AND_INSTANCE_NUMBER = (
    series.c.number.nulls_last(),
    series.c.id,
    instance.c.number.nulls_last(),
    instance.c.id,
)
_SERVED_FIRST = _EVERY_VERSION.order_by(_IS_SERVED.desc())
_VERSIONS_OF_MANY = _SERVED_FIRST.where(instance.c.uid.in_(bindparam("uids", expanding=True)))
_VERSIONS_OF_ONE = _SERVED_FIRST.where(instance.c.uid == bindparam("uid"))
_HEADERS = select(header.c.instance_id, header.c.version, header.c.packed_json).where(
    header.c.instance_id.in_(bindparam("ids", expanding=True))
)
_LAYOUT = select(header.c.layout).where(
    and_(header.c.instance_id == bindparam("id"), header.c.version == bindparam("version"))
)


def instances_in(
    source: Catalog | Connection, target: Target, view: Hidden = Hidden.NO
) -> list[StoredInstance]:
    """Return the served version of each instance in a target, by series and instance number.

    A study on hold is left out, and so is whatever is hidden from the view.
    """
    uids = {"study": target.study, "series": target.series, "instance": target.instance}
    uid_by_level = {level: uid for level, uid in uids.items() if uid is not None}
    rows = _run_prepared(source, _select_by_uids(*uid_by_level), **uid_by_level)
    return [
        stored
        for stored in map(_stored_instance, rows)
        if stored.target.category == target.category
        and not stored.is_on_hold
        and stored.hidden <= view
    ]


def all_instances_of_study(connection: Connection, uid: str | None) -> list[StoredInstance]:
    """Return the served version of each of a study's instances, even if on hold or hidden.

    With no UID, return the objects that belong to no patient.
    """
    is_in_study = instance.c.series_id.is_(None) if uid is None else study.c.uid == uid
    rows = connection.execute(_EVERY_VERSION.where(_IS_SERVED, is_in_study)).all()
    return [_stored_instance(row) for row in rows]


def instances_with_ids(connection: Connection, ids: Iterable[int]) -> list[StoredInstance]:
    """Return the served version of those of these instances that exist, by ID."""
    instances: list[StoredInstance] = []
    for batch in in_batches(sorted(ids)):
        statement = _EVERY_VERSION.where(_IS_SERVED, instance.c.id.in_(batch))
        rows = connection.execute(statement.order_by(instance.c.id)).all()
        instances += map(_stored_instance, rows)
    return instances


def instances_of_sop_class(connection: Connection, sop_class: str) -> list[StoredInstance]:
    """Return the served version of each instance of a SOP class. This reads the whole table."""
    statement = _EVERY_VERSION.where(_IS_SERVED, instance.c.sop_class == sop_class)
    return [_stored_instance(row) for row in connection.execute(statement.order_by(instance.c.id))]


def list_instances(connection: Connection, after: int, limit: int) -> list[list[StoredInstance]]:
    """Return the next `limit` instances after an ID, each as the list of its versions."""
    following = select(instance.c.uid).where(instance.c.id > after).order_by(instance.c.id)
    uids = connection.scalars(following.limit(limit)).all()
    versions_by_uid = versions_of(connection, uids)
    return sorted(versions_by_uid.values(), key=lambda of_instance: of_instance[0].id)


def newest_instances(
    connection: Connection, before: int | None, limit: int
) -> list[StoredInstance]:
    """Return the served version of the last `limit` instances before an ID, the newest first."""
    statement = _EVERY_VERSION.where(_IS_SERVED).order_by(instance.c.id.desc()).limit(limit)
    if before is not None:
        statement = statement.where(instance.c.id < before)
    return [_stored_instance(row) for row in connection.execute(statement)]


def select_instances(
    connection: Connection, selection: Selection, view: Hidden = Hidden.NO
) -> list[StoredInstance]:
    """Return the served version of each instance in a selection, study by study.

    A study in doubt is not among its patient's, and has to be asked for by a UID.
    """
    clauses: list[ColumnElement[bool]] = []
    if selection.patient_id:
        clauses.append(study.c.patient_id.in_([selection.patient_id]))
    if selection.issuer is not None:
        clauses.append(study.c.issuer.in_([selection.issuer]))
    if selection.studies:
        clauses.append(study.c.uid.in_(selection.studies))
    if selection.series:
        clauses.append(series.c.uid.in_(selection.series))
    if selection.instances:
        clauses.append(instance.c.uid.in_(selection.instances))
    assert clauses, "a selection is never the whole archive"
    if not (selection.studies or selection.series or selection.instances):
        clauses.append(~study.c.in_doubt)
    clauses.append(instance.c.hidden <= int(view))
    statement = _EVERY_VERSION.where(_IS_SERVED, study.c.held.is_not(True), *clauses).order_by(
        study.c.id, *_BY_SERIES_AND_INSTANCE_NUMBER
    )
    return [_stored_instance(row) for row in connection.execute(statement)]


def issuers_of(connection: Connection, patient_id: str) -> set[str]:
    """Return the issuers that studies give for a Patient ID."""
    return set(connection.scalars(select(study.c.issuer).where(study.c.patient_id == patient_id)))


def versions_of(connection: Connection, uids: Collection[str]) -> dict[str, list[StoredInstance]]:
    """Return every version of these instances by UID, the served one first.

    A UID that the catalog does not have is left out.
    """
    rows: Iterable[Sequence[Any]]
    if len(uids) == 1:  # as in each C-STORE
        (uid,) = uids
        rows = prepared_statements.run(connection, _VERSIONS_OF_ONE, {"uid": uid})
    else:
        rows = connection.execute(_VERSIONS_OF_MANY, {"uids": list(uids)})
    versions_by_uid: dict[str, list[StoredInstance]] = {}
    for stored in map(_stored_instance, rows):
        versions_by_uid.setdefault(stored.uid, []).append(stored)
    return versions_by_uid


def load_headers(connection: Connection, instances: Sequence[StoredInstance]) -> list[bytes]:
    """Return each instance's header as DICOM JSON with its corrections, in the order given."""
    rows = connection.execute(_HEADERS, {"ids": [stored.id for stored in instances]}).all()
    packed = {(instance_id, version): packed_json for instance_id, version, packed_json in rows}
    for stored in instances:
        if (stored.id, stored.version) not in packed:
            raise NotFound(f"Instance {stored.uid} has just been deleted")
    corrected_headers = []
    for stored in instances:
        as_received = index_values.unpack_header(packed[stored.id, stored.version])
        corrected_headers.append(amendments.apply_to_json(as_received, stored.amendments))
    return corrected_headers


def load_layout(source: Catalog | Connection, stored: StoredInstance) -> Layout:
    """Return where the bulk values and the frames lie in an instance's file."""
    rows = _run_prepared(source, _LAYOUT, id=stored.id, version=stored.version)
    if not rows:
        raise NotFound(f"Instance {stored.uid} has just been deleted")
    (packed_layout,) = rows[0]
    return Layout.load(packed_layout)


def uid_secret(connection: Connection) -> bytes:
    """Return the key from which the UIDs of anonymized and derived copies are made."""
    return bytes(connection.scalar(select(secret.c.value).where(secret.c.name == "uids")) or b"")


@cache
def _select_by_uids(*levels: str) -> Select[*tuple[Any, ...]]:
    """Build the query for served instances that takes a UID for each of these levels."""
    assert levels, "a target names at least one UID"
    tables = {"study": study, "series": series, "instance": instance}
    has_uids = [tables[level].c.uid == bindparam(level) for level in levels]
    return _EVERY_VERSION.where(_IS_SERVED, *has_uids).order_by(*_BY_SERIES_AND_INSTANCE_NUMBER)


def _run_prepared(
    source: Catalog | Connection, statement: Select[*tuple[Any, ...]], **values: object
) -> prepared_statements.Rows:
    if isinstance(source, Catalog):
        return source.rows(statement, **values)
    return prepared_statements.run(source, statement, values)


def _stored_instance(row: Sequence[Any]) -> StoredInstance:
    """Make a record of a row of `_EVERY_VERSION`."""
    instance_id, version, study_uid, series_uid, uid, sop_class, *rest = row
    key, sha256, size, syntax_uid, data_start, has_meta, origin, is_damaged, *rest = rest
    packed_amendments, is_on_hold, hidden, patient_id, issuer, is_in_doubt = rest
    if study_uid:
        category = None
        patient = Patient(patient_id, issuer)
    else:
        category = sop_classes.category_of(sop_class)
        patient = None
    syntax = transfer_syntaxes.by_uid(syntax_uid)
    return StoredInstance(
        instance_id,
        version,
        Target(study_uid, series_uid, uid, category),
        sop_class,
        StoredFile(key, sha256, size, syntax, data_start, has_meta, origin, is_damaged),
        packed_amendments,
        bool(is_on_hold),
        hidden,
        patient,
        bool(is_in_doubt),
    )
