"""Locate stored instances, and load what was parsed from them."""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Select, and_, bindparam, func, select

from app.catalog import index_values, prepared_statements
from app.catalog.database import Catalog, Connection
from app.catalog.records import Hidden, Selection, StoredFile, StoredInstance, Target
from app.catalog.tables import file, header, instance, secret, series, study
from app.dicom import amendments, sop_classes, transfer_syntaxes
from app.dicom.identity import Patient
from app.dicom.layout import Layout
from app.errors import NotFound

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
_IN_ORDER = (
    series.c.number.nulls_last(),
    series.c.id,
    instance.c.number.nulls_last(),
    instance.c.id,
)
_SERVED_FIRST = _EVERY_VERSION.order_by(_IS_SERVED.desc())
_VERSIONS = _SERVED_FIRST.where(instance.c.uid.in_(bindparam("uids", expanding=True)))
_VERSIONS_OF_ONE = _SERVED_FIRST.where(instance.c.uid == bindparam("uid"))
_HEADERS = select(header.c.instance_id, header.c.version, header.c.packed_json).where(
    header.c.instance_id.in_(bindparam("ids", expanding=True))
)
_LAYOUT = select(header.c.layout).where(
    and_(header.c.instance_id == bindparam("id"), header.c.version == bindparam("version"))
)


def within(
    source: Catalog | Connection, target: Target, view: Hidden = Hidden.NO
) -> list[StoredInstance]:
    """The served version of each instance, by series number and instance number."""
    uids = {"study": target.study, "series": target.series, "instance": target.instance}
    given = {name: uid for name, uid in uids.items() if uid is not None}
    found = map(_stored, _rows(source, _within(*given), **given))
    return [
        each
        for each in found
        if each.target.category == target.category and not each.is_on_hold and each.hidden <= view
    ]


def of_study(connection: Connection, uid: str | None) -> list[StoredInstance]:
    """On hold or hidden, or not. With no UID, the objects that belong to no patient."""
    is_its = instance.c.series_id.is_(None) if uid is None else study.c.uid == uid
    return list(map(_stored, connection.execute(_EVERY_VERSION.where(_IS_SERVED, is_its))))


def of_class(connection: Connection, sop_class: str) -> list[StoredInstance]:
    """It reads the whole table."""
    found = _EVERY_VERSION.where(_IS_SERVED, instance.c.sop_class == sop_class)
    return list(map(_stored, connection.execute(found.order_by(instance.c.id))))


def page(connection: Connection, after: int, limit: int) -> list[list[StoredInstance]]:
    """The versions of the instances that follow an ID."""
    following = select(instance.c.uid).where(instance.c.id > after).order_by(instance.c.id)
    found = versions(connection, connection.scalars(following.limit(limit)).all())
    return sorted(found.values(), key=lambda each: each[0].id)


def selected(
    connection: Connection, selection: Selection, view: Hidden = Hidden.NO
) -> list[StoredInstance]:
    """A study in doubt is not among its patient's, and has to be asked for by a UID."""
    wanted = {
        study.c.patient_id: [selection.patient_id] * bool(selection.patient_id),
        study.c.issuer: [] if selection.issuer is None else [selection.issuer],
        study.c.uid: selection.studies,
        series.c.uid: selection.series,
        instance.c.uid: selection.instances,
    }
    clauses: list[ColumnElement[bool]] = [
        column.in_(values) for column, values in wanted.items() if values
    ]
    assert clauses, "a selection is never the whole archive"
    if not (selection.studies or selection.series or selection.instances):
        clauses.append(~study.c.in_doubt)
    clauses.append(instance.c.hidden <= int(view))
    statement = _EVERY_VERSION.where(_IS_SERVED, study.c.held.is_not(True), *clauses).order_by(
        study.c.id, *_IN_ORDER
    )
    return list(map(_stored, connection.execute(statement)))


def issuers(connection: Connection, patient_id: str) -> set[str]:
    found = select(study.c.issuer).where(study.c.patient_id == patient_id)
    return set(connection.scalars(found))


def versions(connection: Connection, uids: Collection[str]) -> dict[str, list[StoredInstance]]:
    """Every version of the instances that are known, the served one first."""
    found: dict[str, list[StoredInstance]] = {}
    rows = (
        prepared_statements.run(connection, _VERSIONS_OF_ONE, {"uid": min(uids)})
        if len(uids) == 1  # as in each C-STORE
        else connection.execute(_VERSIONS, {"uids": list(uids)})
    )
    for stored in map(_stored, rows):
        found.setdefault(stored.uid, []).append(stored)
    return found


def headers(connection: Connection, wanted: Sequence[StoredInstance]) -> list[bytes]:
    """DICOM JSON with its corrections, in the order asked for."""
    rows = connection.execute(_HEADERS, {"ids": [each.id for each in wanted]}).all()
    packed = {(instance_id, version): blob for instance_id, version, blob in rows}
    if gone := [each for each in wanted if (each.id, each.version) not in packed]:
        raise NotFound(f"Instance {gone[0].uid} has just been deleted")
    return [
        amendments.in_json(index_values.unpack(packed[e.id, e.version]), e.amendments)
        for e in wanted
    ]


def layout(source: Catalog | Connection, stored: StoredInstance) -> Layout:
    for (found,) in _rows(source, _LAYOUT, id=stored.id, version=stored.version):
        return Layout.load(found)
    raise NotFound(f"Instance {stored.uid} has just been deleted")


def uid_secret(connection: Connection) -> bytes:
    """The key from which the UIDs of anonymized and derived copies are made."""
    return bytes(connection.scalar(select(secret.c.value).where(secret.c.name == "uids")) or b"")


@cache
def _within(*names: str) -> Select[*tuple[Any, ...]]:
    tables = {"study": study, "series": series, "instance": instance}
    assert names, "a target names at least one UID"
    return _EVERY_VERSION.where(
        _IS_SERVED, *(tables[name].c.uid == bindparam(name) for name in names)
    ).order_by(*_IN_ORDER)


def _rows(
    source: Catalog | Connection, statement: Select[*tuple[Any, ...]], **values: object
) -> Sequence[Sequence[Any]]:
    if isinstance(source, Catalog):
        return source.rows(statement, **values)
    return prepared_statements.run(source, statement, values)


def _stored(row: Sequence[Any]) -> StoredInstance:
    instance_id, version, study_uid, series_uid, uid, sop_class, *rest = row
    key, sha256, size, syntax, data_start, has_meta, origin, damaged, *rest = rest
    amended, held, hidden, patient_id, issuer, is_in_doubt = rest
    return StoredInstance(
        instance_id,
        version,
        Target(
            study_uid, series_uid, uid, None if study_uid else sop_classes.category_of(sop_class)
        ),
        sop_class,
        StoredFile(
            key,
            sha256,
            size,
            transfer_syntaxes.by_uid(syntax),
            data_start,
            has_meta,
            origin,
            damaged,
        ),
        amended,
        bool(held),
        hidden,
        Patient(patient_id, issuer) if study_uid else None,
        bool(is_in_doubt),
    )
