"""Answer small questions about studies, whether or not they are on hold or hidden."""

from sqlalchemy import bindparam, func, select

from app.catalog import prepared_statements
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.tables import instance, series, study

_SERIES_UIDS = select(series.c.uid).join_from(study, series)
_PATIENT_ID = select(study.c.patient_id).where(study.c.uid == bindparam("uid"))


def all_study_uids(connection: Connection) -> list[str]:
    """Return the UID of every study, in the order of arrival."""
    return list(connection.scalars(select(study.c.uid).order_by(study.c.id)))


def studies_of_patient(connection: Connection, patient_key: str) -> list[str]:
    """Return the UIDs of a patient's studies, the last to arrive first."""
    statement = select(study.c.uid).where(study.c.patient_key == patient_key)
    return list(connection.scalars(statement.order_by(study.c.id.desc())))


def studies_with_accession(connection: Connection, accession_number: str) -> list[str]:
    """Return the UIDs of the studies that have an accession number."""
    statement = select(study.c.uid).where(study.c.accession_number == accession_number)
    return list(connection.scalars(statement))


def id_of(connection: Connection, uid: str) -> int | None:
    """Return the ID of a study's row, or None if there is no such study."""
    study_id: int | None = connection.scalar(select(study.c.id).where(study.c.uid == uid))
    return study_id


def patient_id_of(connection: Connection, uid: str) -> str | None:
    """Return a study's Patient ID, or None if it has none or there is no such study."""
    rows = prepared_statements.run(connection, _PATIENT_ID, {"uid": uid})
    return (rows[0][0] or None) if rows else None


def count_instances(connection: Connection, study_id: int, up_to: int) -> int:
    """Count a study's instances whose IDs are no higher than `up_to`."""
    statement = (
        select(func.count())
        .select_from(series.join(instance))
        .where(series.c.study_id == study_id, instance.c.id <= up_to)
    )
    return connection.scalar(statement) or 0


def series_of(connection: Connection, uid: str) -> set[str]:
    """Return the UIDs of a study's series."""
    return set(connection.scalars(_SERIES_UIDS.where(study.c.uid == uid)))


def count_shown_by_series(connection: Connection, uid: str) -> dict[str, int]:
    """Count the instances that are not hidden, in each of a study's series that has any."""
    shown = _SERIES_UIDS.join(instance).where(study.c.uid == uid, instance.c.hidden == 0)
    return dict(connection.execute(shown.add_columns(func.count()).group_by(series.c.uid)).all())


def has_hidden_for(connection: Connection, uid: str, cause: Hidden) -> bool:
    """Tell whether a study has an instance that is hidden for this very cause."""
    instances = select(instance.c.id).select_from(study.join(series).join(instance))
    statement = instances.where(study.c.uid == uid, instance.c.hidden == int(cause))
    return connection.scalar(statement.limit(1)) is not None
