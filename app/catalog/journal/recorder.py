"""Make journal entries. The catalog keeps each, and `services.journal` writes it out from there.

An entry holds what a decision came to, as rows and states, and not the request that led to it.
So replaying it cannot decide otherwise, whatever has arrived or been upgraded since.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Connection, func, select

from app import file_keys
from app.catalog import postgresql
from app.catalog.journal import drafts, entries
from app.catalog.journal.drafts import Draft
from app.catalog.journal.entries import (
    Header,
    Part,
    Row,
    SeriesState,
    StudyState,
    UnnamedFile,
    Versions,
)
from app.catalog.tables import METADATA, file, instance, secret, series, study

DECIDED = (
    "token",
    "correction",
    "review",
    "trash",
    "evicted",
    "patient_change",
    "placement",
    "rejection",
)
"""The tables whose rows are decisions."""

# A rejection holds only UIDs, and outlasts a purge, so that what it hid cannot be sent back in.
_SHARED_FOLDERS = {"token": entries.TOKENS, "rejection": entries.REJECTIONS}
_TABLE = METADATA.tables["journal"]
LAST_NUMBER = select(func.coalesce(func.max(_TABLE.c.number), 0))
_FILE_COLUMNS = [each for each in file.c if each.name not in ("instance_id", "damaged")]
_BATCH, _FILES_TO_AN_ENTRY = 500, 5000


def seal(connection: Connection) -> bool:
    """Add an entry for what the transaction has decided, and say whether it had anything."""
    draft = drafts.of(connection)
    if draft.is_replay or not draft.has_decisions:
        return False
    take_turn(connection)
    if not last_number(connection):  # then `record_all` is still to come
        return False
    append(connection, draft)
    return True


def take_turn(connection: Connection) -> None:
    """Make entries appear in the order of their numbers. It is a transaction's last lock."""
    postgresql.take_turns(connection, ["journal entries"])


def append(
    connection: Connection,
    draft: Draft,
    more: Header | None = None,
    with_secrets: bool = False,
    after: int = 0,
) -> None:
    """`after` is a number that has been used, though the catalog may lack its entry."""
    number, at = max(last_number(connection), after) + 1, time.time_ns()
    header, parts = _compose(connection, draft)
    if with_secrets:
        listed = connection.execute(select(secret.c.name, secret.c.value))
        parts[entries.SECRETS] = {"secrets": {name: bytes(value).hex() for name, value in listed}}
    header["archive"] = archive_id(connection)
    header["parts"] = {folder: part.get("study") for folder, part in parts.items()}
    files: dict[str, Mapping[str, Any]] = {"": {**header, **(more or {})}, **parts}
    for folder, content in files.items():
        key = entries.key_of(number, folder)
        filled = {name: value for name, value in content.items() if value}
        add_file(connection, key, entries.encode(key, filled | {"at": at}), filled.get("study"))
    for folder in draft.erased:
        is_within = _TABLE.c.key > f"{folder}/", _TABLE.c.key < f"{folder}0"  # 0 follows /
        connection.execute(_TABLE.delete().where(*is_within))


def record_all(connection: Connection) -> None:
    """Add entries for all that the catalog has decided, which is how a journal begins."""
    take_turn(connection)
    tokens, by_study = Draft(), defaultdict[str | None, Draft](Draft)
    for name in DECIDED:
        table = METADATA.tables[name]
        if "study" not in table.c:
            tokens.rows[name].update(connection.scalars(select(table.c.id)))
            continue
        for row_id, uid in connection.execute(select(table.c.id, table.c.study)):
            by_study[uid].rows[name].add(row_id)
    append(connection, tokens, with_secrets=True)
    versioned = select(study.c.uid, instance.c.uid).distinct().where(file.c.version > 1)
    everything = instance.join(file).outerjoin(series).outerjoin(study)
    for uid, instance_uid in connection.execute(versioned.select_from(everything)).all():
        by_study[uid].instances.add(instance_uid)
    for uid, draft in by_study.items():
        if uid:
            draft.note_study(uid)
        append(connection, draft)
    facts = instance.c.uid, file.c.sha256, instance.c.id, series.c.id, study.c.id
    listed = select(file.c.key, *facts).select_from(everything)
    for rows in connection.execute(
        listed.execution_options(yield_per=_FILES_TO_AN_ENTRY)
    ).partitions():
        unnamed = {
            key: [*UnnamedFile(uid, sha256[: file_keys.CHECKSUM_LENGTH], *ids)]
            for key, uid, sha256, *ids in rows
            if file_keys.arrival_of(key) is None
        }
        if unnamed:
            append(connection, Draft(), {"unnamed_files": unnamed})


def last_number(connection: Connection) -> int:
    """Of the last entry that the catalog has applied; 0 if it has none."""
    return int(connection.scalar(LAST_NUMBER) or 0)


def archive_id(connection: Connection) -> str:
    found = connection.scalar(select(secret.c.value).where(secret.c.name == "uids"))
    return entries.archive_id(bytes(found or b""))


def files(connection: Connection, first: int = 1, last: int | None = None) -> dict[str, bytes]:
    """Of these entries, in the order in which they are written: an entry's header comes last."""
    is_wanted = [_TABLE.c.number >= first, *([] if last is None else [_TABLE.c.number <= last])]
    found = select(_TABLE.c.key, _TABLE.c.content).where(*is_wanted)
    in_order = found.order_by(_TABLE.c.number, _TABLE.c.key.desc())
    return {key: bytes(content) for key, content in connection.execute(in_order)}


def add_file(connection: Connection, key: str, content: bytes, uid: str | None) -> None:
    number, _ = entries.parse_key(key) or (0, "")
    connection.execute(_TABLE.insert().values(key=key, number=number, study=uid, content=content))


def remove_files(connection: Connection, keys: Collection[str] | None) -> None:
    """With None, all of them."""
    if keys is None:
        connection.execute(_TABLE.delete())
    for batch in _batches(keys or ()):
        connection.execute(_TABLE.delete().where(_TABLE.c.key.in_(batch)))


def folders_of(connection: Connection, uid: str) -> set[str]:
    """Those that hold parts about a study, in any of its lives."""
    keys = connection.scalars(select(_TABLE.c.key).where(_TABLE.c.study == uid))
    return {key.rpartition("/")[0] for key in keys}


def plain(row: Mapping[Any, Any]) -> Row:
    return {str(k): v.isoformat() if isinstance(v, datetime) else v for k, v in row.items()}


def _compose(connection: Connection, draft: Draft) -> tuple[Header, dict[str, Part]]:
    """Read back what the draft names, as the transaction leaves it."""
    parts: dict[str, Part] = {}
    removed: dict[str, list[int]] = {}
    studies = dict(draft.studies)
    for name, ids in draft.rows.items():
        rows = _rows(connection, name, ids)
        for row in rows:
            folder = _SHARED_FOLDERS.get(name) or entries.folder_of(row["life"])
            uid = None if name in _SHARED_FOLDERS else row.get("study") or None
            part = parts.setdefault(folder, {"study": uid, "rows": {}})
            part["rows"].setdefault(name, []).append(row)
            if uid:  # whose life has to be known, for the row to count
                studies[uid] = None
        if gone := ids - {row["id"] for row in rows}:
            removed[name] = sorted(gone)
    states = {uid: _state(connection, uid, members) for uid, members in studies.items()}
    for uid, state in states.items():
        if state:
            parts.setdefault(entries.folder_of(state["life"]), {"study": uid})["state"] = state
    header: Header = {
        "changes": draft.changes,
        "last_ids": {name: max(ids) for name, ids in draft.rows.items() if ids},
        "removed_rows": removed,
        "gone_studies": [uid for uid, state in states.items() if state is None],
        "instances": _versions(connection, draft.instances),
        "purged_files": sorted(draft.purged_files),
        "replaced_files": sorted(draft.replaced_files),
        "erased": sorted(draft.erased),
    }
    return header, parts


def _rows(connection: Connection, name: str, ids: set[int]) -> list[Row]:
    table = METADATA.tables[name]
    return [
        plain(row)
        for batch in _batches(ids)
        for row in connection.execute(
            table.select().where(table.c.id.in_(batch)).order_by(table.c.id)
        ).mappings()
    ]


def _state(connection: Connection, uid: str, members: set[str] | None) -> StudyState | None:
    received = func.coalesce(study.c.received, study.c.attributes)
    found = select(study.c.id, received, study.c.life, study.c.instance_count)
    if (row := connection.execute(found.where(study.c.uid == uid)).first()) is None:
        return None
    last: ColumnElement[int] = (
        select(func.max(instance.c.id)).where(instance.c.series_id == series.c.id).scalar_subquery()
    )
    listed = select(
        series.c.uid, series.c.id, func.coalesce(series.c.received, series.c.attributes), last
    )
    own: dict[str, SeriesState] = {
        series_uid: {"id": row_id, "attributes": orjson.loads(attributes), "newest": newest or 0}
        for series_uid, row_id, attributes, newest in connection.execute(
            listed.where(series.c.study_id == row.id)
        )
    }
    return {
        "id": row.id,
        "attributes": orjson.loads(row[1]),
        "newest": max((each["newest"] for each in own.values()), default=0),
        "life": row.life,
        "instance_count": row.instance_count,
        "series": {key: each for key, each in own.items() if members is None or key in members},
        "has_all_series": members is None,
    }


def _versions(connection: Connection, uids: set[str]) -> dict[str, Versions]:
    found: dict[str, Versions] = {}
    own = instance.c.uid, instance.c.id, instance.c.sop_class, instance.c.version
    listed = select(*own, study.c.uid, series.c.uid).select_from(
        instance.outerjoin(series).outerjoin(study)
    )
    for batch in _batches(uids):
        rows = connection.execute(listed.where(instance.c.uid.in_(batch))).all()
        for uid, row_id, sop_class, served, study_uid, series_uid in rows:
            kept = select(*_FILE_COLUMNS).where(file.c.instance_id == row_id)
            found[uid] = {
                "id": row_id,
                "study": study_uid,
                "series": series_uid,
                "sop_class": sop_class,
                "served": served,
                "files": [
                    *map(plain, connection.execute(kept.order_by(file.c.version)).mappings())
                ],
            }
    return found


def _batches(values: Collection[Any]) -> Iterator[list[Any]]:
    ordered = sorted(values)
    return (ordered[start : start + _BATCH] for start in range(0, len(ordered), _BATCH))
