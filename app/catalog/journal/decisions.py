"""Add the journal's entries up to what stands decided."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from app import file_keys
from app.catalog.journal import entries
from app.catalog.journal.entries import Header, Part, Row, StudyState, UnnamedFile, Versions


@dataclass
class News:
    """What is named by the entries that a catalog has yet to apply."""

    rows: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    studies: set[str] = field(default_factory=set)
    instances: set[str] = field(default_factory=set)
    changes: list[Row] = field(default_factory=list)


@dataclass
class Decisions:
    rows: dict[str, dict[int, Row]] = field(default_factory=lambda: defaultdict(dict))
    last_ids: dict[str, int] = field(default_factory=dict)
    secrets: dict[str, str] = field(default_factory=dict)
    studies: dict[str, StudyState] = field(default_factory=dict)
    instances: dict[str, Versions] = field(default_factory=dict)
    unnamed_files: dict[str, UnnamedFile] = field(default_factory=dict)
    purged_files: set[str] = field(default_factory=set)
    replaced_files: set[str] = field(default_factory=set)
    last_at: int = 0
    """When the last entry was made, in nanoseconds since the epoch."""
    news: News = field(default_factory=News)

    @property
    def trashed_files(self) -> dict[str, Row]:
        return {each["key"]: each for row in self.rows["trash"].values() for each in row["files"]}

    @property
    def retired_files(self) -> set[str]:
        """Those that must not come back, from wherever a copy of them has been left."""
        return self.purged_files | self.replaced_files

    @property
    def lives(self) -> dict[str, str]:
        return {uid: state["life"] for uid, state in self.studies.items()}

    def checksum_of(self, key: str) -> str:
        """The start of a file's SHA-256; empty if nothing says what it is."""
        unnamed = self.unnamed_files.get(key)
        return unnamed.checksum if unnamed else file_keys.checksum_of(key)


def add_up(files: Mapping[str, bytes], applied: int | None = None) -> Decisions:
    """From the journal's sound files. The entries after number `applied` are its news."""
    decided = Decisions()
    for (number, folder), key in sorted((entries.parse_key(key) or (0, ""), key) for key in files):
        content = entries.decode(key, files[key])
        news = decided.news if applied is not None and number > applied else News()
        decided.last_at = max(decided.last_at, content["at"])
        if folder:
            _add_part(decided, content, news)
        else:
            _add_header(decided, content, news)
    out_of_use = decided.retired_files | decided.trashed_files.keys()
    decided.instances = {
        uid: versions
        for uid, versions in decided.instances.items()
        if out_of_use.isdisjoint(each["key"] for each in versions["files"])
    }
    return decided


def _add_header(decided: Decisions, header: Header, news: News) -> None:
    for name, ids in header.get("removed_rows", {}).items():
        news.rows[name].update(ids)
        _drop(decided.rows[name], ids)
    for name, last in header.get("last_ids", {}).items():
        decided.last_ids[name] = max(last, decided.last_ids.get(name, 0))
    for uid in header.get("gone_studies", ()):
        decided.studies.pop(uid, None)
    decided.instances |= header.get("instances", {})
    news.instances.update(header.get("instances", ()))
    for key, facts in header.get("unnamed_files", {}).items():
        decided.unnamed_files[key] = UnnamedFile(*facts)
    decided.purged_files.update(header.get("purged_files", ()))
    decided.replaced_files.update(header.get("replaced_files", ()))
    news.changes += header.get("changes", ())


def _add_part(decided: Decisions, part: Part, news: News) -> None:
    decided.secrets |= part.get("secrets", {})
    for name, rows in part.get("rows", {}).items():
        decided.rows[name] |= {row["id"]: row for row in rows}
        news.rows[name].update(row["id"] for row in rows)
    if (state := part.get("state")) and (uid := part.get("study")):
        earlier = decided.studies.get(uid)
        if earlier and not state["has_all_series"]:
            state["series"] = earlier["series"] | state["series"]
        decided.studies[uid] = state
        news.studies.add(uid)


def _drop(rows: dict[int, Row], ids: Iterable[int]) -> None:
    for row_id in ids:
        rows.pop(row_id, None)
