"""Add up the journal's entries to the decisions that stand at its end."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from app import file_keys
from app.catalog.journal import entries
from app.catalog.journal.entries import (
    EntryHeader,
    EntryPart,
    InstanceVersions,
    JournalKey,
    Row,
    StudyState,
    UnnamedFile,
)


@dataclass
class Unapplied:
    """What is named by the entries that a catalog has yet to apply."""

    rows: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    """The IDs of the rows that were added, changed or removed, by table."""
    studies: set[str] = field(default_factory=set)
    instances: set[str] = field(default_factory=set)
    changes: list[Row] = field(default_factory=list)


@dataclass
class Decisions:
    """The decisions that stand after all of the journal's entries."""

    rows: dict[str, dict[int, Row]] = field(default_factory=lambda: defaultdict(dict))
    """The rows of decisions, by table and ID."""
    last_ids: dict[str, int] = field(default_factory=dict)
    """The highest ID that each table has used, though its row may be gone."""
    secrets: dict[str, str] = field(default_factory=dict)
    studies: dict[str, StudyState] = field(default_factory=dict)
    instances: dict[str, InstanceVersions] = field(default_factory=dict)
    unnamed_files: dict[str, UnnamedFile] = field(default_factory=dict)
    purged_files: set[str] = field(default_factory=set)
    replaced_files: set[str] = field(default_factory=set)
    last_at: int = 0
    """When the last entry was made, in nanoseconds since the epoch."""
    unapplied: Unapplied = field(default_factory=Unapplied)

    @property
    def trashed_files(self) -> dict[str, Row]:
        """The rows of the files in the trash, by key."""
        files = {}
        for trash_row in self.rows["trash"].values():
            for file_row in trash_row["files"]:
                files[file_row["key"]] = file_row
        return files

    @property
    def retired_files(self) -> set[str]:
        """The keys of the files that must not come back, wherever a copy has been left."""
        return self.purged_files | self.replaced_files

    @property
    def generations(self) -> dict[str, str]:
        """The generation of each study that the journal has a state of, by UID."""
        return {uid: state["life"] for uid, state in self.studies.items()}

    def checksum_of(self, key: str) -> str:
        """Return the start of a file's SHA-256, or an empty string if nothing gives it."""
        unnamed = self.unnamed_files.get(key)
        return unnamed.checksum if unnamed else file_keys.checksum_of(key)


def add_up(files: Mapping[str, bytes], last_applied: int | None = None) -> Decisions:
    """Add up the journal's intact files, given by key, in the order of their entries.

    What the entries after number `last_applied` name is collected in `Decisions.unapplied` too.
    """
    decided = Decisions()
    parsed_keys = {key: entries.parse_key(key) or JournalKey(0, "") for key in files}
    for key in sorted(files, key=lambda key: (parsed_keys[key], key)):
        number, folder = parsed_keys[key]
        content = entries.decode(key, files[key])
        is_unapplied = last_applied is not None and number > last_applied
        # What an applied entry names is not needed, so it goes into an object that is dropped.
        unapplied = decided.unapplied if is_unapplied else Unapplied()
        decided.last_at = max(decided.last_at, content["at"])
        if folder:
            _add_part(decided, content, unapplied)
        else:
            _add_header(decided, content, unapplied)
    keys_out_of_use = decided.retired_files | decided.trashed_files.keys()
    decided.instances = {
        uid: versions
        for uid, versions in decided.instances.items()
        if keys_out_of_use.isdisjoint(file_row["key"] for file_row in versions["files"])
    }
    return decided


def _add_header(decided: Decisions, header: EntryHeader, unapplied: Unapplied) -> None:
    for table_name, row_ids in header.get("removed_rows", {}).items():
        unapplied.rows[table_name].update(row_ids)
        rows = decided.rows[table_name]
        for row_id in row_ids:
            rows.pop(row_id, None)
    for table_name, last_id in header.get("last_ids", {}).items():
        decided.last_ids[table_name] = max(last_id, decided.last_ids.get(table_name, 0))
    for uid in header.get("gone_studies", ()):
        decided.studies.pop(uid, None)
    decided.instances |= header.get("instances", {})
    unapplied.instances.update(header.get("instances", ()))
    for key, facts in header.get("unnamed_files", {}).items():
        decided.unnamed_files[key] = UnnamedFile(*facts)
    decided.purged_files.update(header.get("purged_files", ()))
    decided.replaced_files.update(header.get("replaced_files", ()))
    unapplied.changes += header.get("changes", ())


def _add_part(decided: Decisions, part: EntryPart, unapplied: Unapplied) -> None:
    decided.secrets |= part.get("secrets", {})
    for table_name, rows in part.get("rows", {}).items():
        decided.rows[table_name] |= {row["id"]: row for row in rows}
        unapplied.rows[table_name].update(row["id"] for row in rows)
    state = part.get("state")
    study_uid = part.get("study")
    if state and study_uid:
        earlier_state = decided.studies.get(study_uid)
        if earlier_state and not state["has_all_series"]:
            state["series"] = earlier_state["series"] | state["series"]
        decided.studies[study_uid] = state
        unapplied.studies.add(study_uid)
