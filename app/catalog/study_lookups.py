"""Answer small questions about studies, whether or not they are on hold or hidden."""

from sqlalchemy import func, select

from app.catalog.database import Connection
from app.catalog.tables import instance, series, study


def all_study_uids(connection: Connection) -> list[str]:
    """Return the UID of every study, in the order of arrival."""
    return list(connection.scalars(select(study.c.uid).order_by(study.c.id)))


def studies_of_patient(connection: Connection, patient_key: str) -> list[str]:
    """Return the UIDs of a patient's studies, the last to arrive first."""
    statement = select(study.c.uid).where(study.c.patient_key == patient_key)
    return list(connection.scalars(statement.order_by(study.c.id.desc())))


def patient_id_of(connection: Connection, uid: str) -> str | None:
    """Return a study's Patient ID, or None if it has none or there is no such study."""
    return connection.scalar(select(study.c.patient_id).where(study.c.uid == uid)) or None


def count_instances(connection: Connection, study_id: int, up_to: int) -> int:
    """Count a study's instances whose IDs are no higher than `up_to`."""
    statement = (
        select(func.count())
        .select_from(series.join(instance))
        .where(series.c.study_id == study_id, instance.c.id <= up_to)
    )
    return connection.scalar(statement) or 0
