"""Give a study the Institution Name of one of its series.

The name is read from the series' rows, so it follows their corrections, moves and rejections.
"""

from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnElement, select

from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.tables import series, study
from app.dicom import matching
from app.dicom.json_model import by_keyword
from app.dicom.query_keys import Key

_SERIES = series.alias()


def first_name(view: ColumnElement[int] | int) -> ColumnElement[Any]:
    """Return the SQL for the name in the first of a study's visible series that has one."""
    return (
        select(_SERIES.c.institution)
        .where(
            _SERIES.c.study_id == study.c.id, _SERIES.c.institution != "", _SERIES.c.hidden <= view
        )
        # Adding 0 keeps PostgreSQL from walking all the series in the order of their IDs.
        .order_by(_SERIES.c.id + 0)
        .limit(1)
        .correlate(study)
        .scalar_subquery()
    )


def matching_names(
    connection: Connection, study_ids: Collection[int], key: Key, view: Hidden
) -> dict[int, str]:
    """Return the first of each study's names that meets a key, by the study's ID."""
    statement = (
        select(_SERIES.c.study_id, _SERIES.c.institution)
        .where(_SERIES.c.study_id.in_(study_ids), _SERIES.c.hidden <= int(view))
        .order_by(_SERIES.c.id)
    )
    names: dict[int, str] = {}
    for study_id, name in connection.execute(statement):
        if study_id not in names and matching.matches(by_keyword(InstitutionName=name), [key]):
            names[study_id] = name
    return names
