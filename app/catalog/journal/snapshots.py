"""Read back from the catalog what a draft names, to make the content of a journal entry."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Connection, Result, func, select

from app.catalog.batches import in_batches, is_among
from app.catalog.journal import entries
from app.catalog.journal.drafts import Draft
from app.catalog.journal.entries import (
    EntryHeader,
    EntryPart,
    InstanceVersions,
    Row,
    SeriesState,
    StudyState,
)
from app.catalog.tables import METADATA, file, instance, series, study

# The rows of these tables are not kept with their study. A rejection holds only UIDs, and outlasts
# a purge, so that what it hid cannot be sent back in.
_SHARED_FOLDERS = {"token": entries.TOKENS, "rejection": entries.REJECTIONS}
_FILE_COLUMNS = [column for column in file.c if column.name not in ("instance_id", "damaged")]
_STUDY_STATES = select(
    study.c.uid,
    study.c.id,
    func.coalesce(study.c.received, study.c.attributes),
    study.c.life,
    study.c.instance_count,
)
_SERIES_STATES = select(
    study.c.uid,
    series.c.uid,
    series.c.id,
    func.coalesce(series.c.received, series.c.attributes),
    select(func.max(instance.c.id)).where(instance.c.series_id == series.c.id).scalar_subquery(),
).join_from(study, series)


def compose_entry(connection: Connection, draft: Draft) -> tuple[EntryHeader, dict[str, EntryPart]]:
    """Return an entry's header and its parts by folder, as the transaction leaves the catalog."""
    parts: dict[str, EntryPart] = {}
    removed_ids: dict[str, list[int]] = {}
    series_by_study = dict(draft.studies)
    for table_name, ids in draft.rows.items():
        rows = _read_rows(connection, table_name, ids)
        for row in rows:
            if table_name in _SHARED_FOLDERS:
                folder = _SHARED_FOLDERS[table_name]
                study_uid = None
            else:
                folder = entries.folder_of(row["life"])
                study_uid = row.get("study") or None
            part = parts.setdefault(folder, {"study": study_uid, "rows": {}})
            part["rows"].setdefault(table_name, []).append(row)
            if study_uid:  # whose generation has to be known, for the row to count
                series_by_study[study_uid] = None
        if missing_ids := ids - {row["id"] for row in rows}:
            removed_ids[table_name] = sorted(missing_ids)
    states = _read_study_states(connection, series_by_study)
    for uid, state in states.items():
        part = parts.setdefault(entries.folder_of(state["life"]), {"study": uid})
        part["state"] = state
    header: EntryHeader = {
        "changes": draft.changes,
        "last_ids": {table_name: max(ids) for table_name, ids in draft.rows.items() if ids},
        "removed_rows": removed_ids,
        "gone_studies": [uid for uid in series_by_study if uid not in states],
        "instances": _read_versions(connection, draft.instances),
        "purged_files": sorted(draft.purged_files),
        "replaced_files": sorted(draft.replaced_files),
        "erased": sorted(draft.erased),
    }
    return header, parts


def row_as_json(row: Mapping[Any, Any]) -> Row:
    """Return a table's row as plain JSON, with each datetime in ISO 8601."""
    return {
        str(column): value.isoformat() if isinstance(value, datetime) else value
        for column, value in row.items()
    }


def rows_as_json(result: Result[*tuple[Any, ...]]) -> list[Row]:
    """Return all the rows of a query's result as `row_as_json` does."""
    columns = list(result.keys())
    return [row_as_json(dict(zip(columns, row, strict=True))) for row in result.all()]


def _read_rows(connection: Connection, table_name: str, ids: set[int]) -> list[Row]:
    """Return those of a table's rows with these IDs that still exist, by ID."""
    table = METADATA.tables[table_name]
    rows = []
    for batch in in_batches(sorted(ids)):
        statement = table.select().where(table.c.id.in_(batch)).order_by(table.c.id)
        rows += rows_as_json(connection.execute(statement))
    return rows


def _read_study_states(
    connection: Connection, series_by_study: Mapping[str, set[str] | None]
) -> dict[str, StudyState]:
    """Return the state of each study that still exists, with these of its series, or with all."""
    if not series_by_study:
        return {}
    is_wanted = is_among(connection, study.c.uid, series_by_study)
    all_series_states = _read_series_states(connection, is_wanted)
    states: dict[str, StudyState] = {}
    rows = connection.execute(_STUDY_STATES.where(is_wanted)).all()
    for study_uid, study_id, attributes, study_generation, instance_count in rows:
        series_states = all_series_states[study_uid]
        newest_id = max((state["newest"] for state in series_states.values()), default=0)
        series_uids = series_by_study[study_uid]
        if series_uids is not None:
            series_states = {uid: series_states[uid] for uid in series_states if uid in series_uids}
        states[study_uid] = {
            "id": study_id,
            "attributes": orjson.loads(attributes),
            "newest": newest_id,
            "life": study_generation,
            "instance_count": instance_count,
            "series": series_states,
            "has_all_series": series_uids is None,
        }
    return states


def _read_series_states(
    connection: Connection, is_in_studies: ColumnElement[bool]
) -> dict[str, dict[str, SeriesState]]:
    """Return the state of each series of some studies, by the study's UID and then its own."""
    states: dict[str, dict[str, SeriesState]] = defaultdict(dict)
    rows = connection.execute(_SERIES_STATES.where(is_in_studies)).all()
    for study_uid, uid, series_id, attributes, newest_id in rows:
        states[study_uid][uid] = {
            "id": series_id,
            "attributes": orjson.loads(attributes),
            "newest": newest_id or 0,
        }
    return states


def _read_versions(connection: Connection, uids: set[str]) -> dict[str, InstanceVersions]:
    """Return the versions of those of these instances that still exist, by UID."""
    instances = select(
        instance.c.uid,
        instance.c.id,
        instance.c.sop_class,
        instance.c.version,
        study.c.uid,
        series.c.uid,
    ).select_from(instance.outerjoin(series).outerjoin(study))
    versions_by_uid: dict[str, InstanceVersions] = {}
    for batch in in_batches(sorted(uids)):
        rows = connection.execute(instances.where(instance.c.uid.in_(batch))).all()
        files_by_id = _read_file_rows(connection, [row.id for row in rows])
        for uid, instance_id, sop_class, served_version, study_uid, series_uid in rows:
            versions_by_uid[uid] = {
                "id": instance_id,
                "study": study_uid,
                "series": series_uid,
                "sop_class": sop_class,
                "served": served_version,
                "files": files_by_id[instance_id],
            }
    return versions_by_uid


def _read_file_rows(connection: Connection, instance_ids: list[int]) -> dict[int, list[Row]]:
    """Return the rows of each instance's files, by version."""
    statement = select(file.c.instance_id, *_FILE_COLUMNS).where(
        file.c.instance_id.in_(instance_ids)
    )
    files_by_id: dict[int, list[Row]] = defaultdict(list)
    for row in rows_as_json(connection.execute(statement.order_by(file.c.version))):
        files_by_id[row.pop("instance_id")].append(row)
    return files_by_id
