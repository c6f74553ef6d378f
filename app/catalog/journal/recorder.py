"""Make journal entries and keep them in the catalog, from where `app.services.journal` takes them.

An entry holds what a decision came to, as rows and states, and not the request that led to it.
So replaying it cannot decide otherwise, whatever has arrived or been upgraded since.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import Connection, func, select

from app import file_keys
from app.catalog import postgresql, prepared_statements
from app.catalog.batches import in_batches
from app.catalog.journal import drafts, entries, snapshots
from app.catalog.journal.drafts import Draft
from app.catalog.journal.entries import EntryHeader, UnnamedFile
from app.catalog.tables import METADATA, file, instance, secret, series, study

JOURNALED_TABLES = (
    "token",
    "correction",
    "review",
    "trash",
    "evicted",
    "patient_change",
    "placement",
    "rejection",
)
"""The names of the tables whose rows are decisions, and so are journaled."""

_journal = METADATA.tables["journal"]
LAST_NUMBER = select(func.coalesce(func.max(_journal.c.number), 0))
"""The query for the number of the catalog's last entry."""

_INSERT_FILE = _journal.insert()
_FILES_WITH_PARENTS = instance.join(file).outerjoin(series).outerjoin(study)
_UNNAMED_FILES_PER_ENTRY = 5000


def record_transaction(connection: Connection) -> bool:
    """Add an entry for what the transaction has decided, and tell whether one was added."""
    draft = drafts.current_draft(connection)
    if draft.is_replay or not draft.has_decisions:
        return False
    lock_journal(connection)
    if not last_number(connection):  # then `record_all` is still to come
        return False
    append_entry(connection, draft)
    return True


def lock_journal(connection: Connection) -> None:
    """Take the lock that makes entries appear in the order of their numbers.

    It has to be a transaction's last lock.
    """
    postgresql.lock_for_transaction(connection, ["journal entries"])


def append_entry(
    connection: Connection,
    draft: Draft,
    extra_header: EntryHeader | None = None,
    with_secrets: bool = False,
    after: int = 0,
) -> None:
    """Add the next entry, made from a draft, and drop the parts in the folders that it erases.

    `after` is a number that has been used, though the catalog may lack its entry.
    """
    number = max(last_number(connection), after) + 1
    made_at = time.time_ns()
    header, parts = snapshots.compose_entry(connection, draft)
    if with_secrets:
        named = connection.execute(select(secret.c.name, secret.c.value))
        parts[entries.SECRETS] = {"secrets": {name: bytes(value).hex() for name, value in named}}
    header["archive"] = archive_id(connection)
    header["parts"] = {folder: part.get("study") for folder, part in parts.items()}
    if extra_header:
        header.update(extra_header)
    rows = [_encoded_row(number, "", header, made_at)]
    rows += [_encoded_row(number, folder, part, made_at) for folder, part in parts.items()]
    prepared_statements.run(connection, _INSERT_FILE, *rows)
    for folder in draft.erased:
        _remove_folder(connection, folder)


def record_all(connection: Connection) -> None:
    """Add entries for all that the catalog has decided, which is how a journal begins."""
    lock_journal(connection)
    general_draft = Draft()
    drafts_by_study: dict[str | None, Draft] = defaultdict(Draft)
    for table_name in JOURNALED_TABLES:
        table = METADATA.tables[table_name]
        if "study" in table.c:
            for row_id, study_uid in connection.execute(select(table.c.id, table.c.study)):
                drafts_by_study[study_uid].rows[table_name].add(row_id)
        else:
            general_draft.rows[table_name].update(connection.scalars(select(table.c.id)))
    append_entry(connection, general_draft, with_secrets=True)
    with_later_versions = (
        select(study.c.uid, instance.c.uid)
        .distinct()
        .select_from(_FILES_WITH_PARENTS)
        .where(file.c.version > 1)
    )
    for study_uid, instance_uid in connection.execute(with_later_versions).all():
        drafts_by_study[study_uid].instances.add(instance_uid)
    for study_uid, draft in drafts_by_study.items():
        if study_uid:
            draft.note_study(study_uid)
        append_entry(connection, draft)
    _record_unnamed_files(connection)


def last_number(connection: Connection) -> int:
    """Return the number of the last entry that the catalog has applied, or 0 if it has none."""
    return int(connection.scalar(LAST_NUMBER) or 0)


def archive_id(connection: Connection) -> str:
    """Return the ID of the archive that this catalog belongs to."""
    uid_secret = connection.scalar(select(secret.c.value).where(secret.c.name == "uids"))
    return entries.archive_id(bytes(uid_secret or b""))


def read_files(connection: Connection, first: int = 1, last: int | None = None) -> dict[str, bytes]:
    """Return the files of a range of entries by key, in the order in which to write them.

    An entry's header comes after its parts.
    """
    statement = select(_journal.c.key, _journal.c.content).where(_journal.c.number >= first)
    if last is not None:
        statement = statement.where(_journal.c.number <= last)
    statement = statement.order_by(_journal.c.number, _journal.c.key.desc())
    return {key: bytes(content) for key, content in connection.execute(statement)}


def read_file(connection: Connection, key: str) -> bytes:
    """Return one file of an entry, or nothing if the catalog does not have it."""
    return bytes(connection.scalar(select(_journal.c.content).where(_journal.c.key == key)) or b"")


def add_file(connection: Connection, key: str, content: bytes, study_uid: str | None) -> None:
    """Keep one encoded file of an entry in the catalog."""
    journal_key = entries.parse_key(key)
    number = journal_key.number if journal_key else 0
    row = {"key": key, "number": number, "study": study_uid, "content": content}
    prepared_statements.run(connection, _INSERT_FILE, row)


def remove_files(connection: Connection, keys: Collection[str] | None) -> None:
    """Remove these files of entries from the catalog, or with None all of them."""
    if keys is None:
        connection.execute(_journal.delete())
        return
    for batch in in_batches(sorted(keys)):
        connection.execute(_journal.delete().where(_journal.c.key.in_(batch)))


def folders_of(connection: Connection, study_uid: str) -> set[str]:
    """Return the folders that hold parts about a study, in any of its generations."""
    keys = connection.scalars(select(_journal.c.key).where(_journal.c.study == study_uid))
    return {key.rpartition("/")[0] for key in keys}


def _encoded_row(
    number: int, folder: str, content: Mapping[str, Any], made_at: int
) -> dict[str, Any]:
    """Encode a header or a part without its empty fields, as the row that the catalog keeps."""
    fields = {name: value for name, value in content.items() if value}
    fields["at"] = made_at
    key = entries.key_of(number, folder)
    encoded = entries.encode(key, fields)
    return {"key": key, "number": number, "study": fields.get("study"), "content": encoded}


def _remove_folder(connection: Connection, folder: str) -> None:
    # "0" is the character after "/", so this range has every key in the folder.
    connection.execute(
        _journal.delete().where(_journal.c.key > f"{folder}/", _journal.c.key < f"{folder}0")
    )


def _record_unnamed_files(connection: Connection) -> None:
    """Add entries for the files from the first release, whose keys do not say what they are."""
    statement = select(
        file.c.key, instance.c.uid, file.c.sha256, instance.c.id, series.c.id, study.c.id
    ).select_from(_FILES_WITH_PARENTS)
    all_files = connection.execute(statement.execution_options(yield_per=_UNNAMED_FILES_PER_ENTRY))
    for rows in all_files.partitions():
        unnamed_files: dict[str, list[Any]] = {}
        for key, uid, sha256, instance_id, series_id, study_id in rows:
            if file_keys.arrival_of(key) is None:
                checksum = sha256[: file_keys.CHECKSUM_LENGTH]
                unnamed = UnnamedFile(uid, checksum, instance_id, series_id, study_id)
                unnamed_files[key] = list(unnamed)
        if unnamed_files:
            append_entry(connection, Draft(), {"unnamed_files": unnamed_files})
