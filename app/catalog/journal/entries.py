"""The format of the journal's files. docs/architecture.md has the reasons.

An entry is one transaction's decisions. It is a header, `000000000012.json`, and parts of the same
name in folders: `tokens`, `secrets`, `rejections`, and `studies/<generation>` for each study and
each change to a patient. Personal values are only under `studies`, so erasing them takes no
rewriting. Each file is JSON that holds its checksum.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, TypedDict

import orjson

from app.dicom.json_model import Attributes
from app.errors import CannotStart

FORMAT = 1
"""The version of the format that this program writes, and the newest that it reads."""

# The folders of the parts that are not about one study.
TOKENS = "tokens"
SECRETS = "secrets"
REJECTIONS = "rejections"

Row: TypeAlias = dict[str, Any]
"""A table's row as plain JSON."""

_KEY_PATTERN = re.compile(
    r"(?:(?P<folder>tokens|secrets|rejections|studies/\w+)/)?(?P<number>\d{12})\.json", re.ASCII
)
_FILE_PATTERN = re.compile(
    rb'\{"sha256":"(?P<sha256>[0-9a-f]{64})","content":(?P<content>.*)\}\n', re.DOTALL
)


class JournalKey(NamedTuple):
    """What the key of a journal file says."""

    number: int
    """The number of the entry."""
    folder: str
    """The folder of a part; empty for a header."""


class SeriesState(TypedDict):
    """A series' ID, and its attributes as they were received."""

    id: int
    attributes: Attributes
    newest: int
    """The highest instance ID that its attributes take account of."""


class StudyState(SeriesState):
    """A study's attributes as they were received, which versions and deletions have shaped."""

    life: str
    """The study's generation."""
    instance_count: int
    series: dict[str, SeriesState]
    has_all_series: bool
    """If not, the other series are as earlier entries have them."""


class InstanceVersions(TypedDict):
    """An instance's files, and which of them is served."""

    id: int
    study: str | None
    series: str | None
    sop_class: str
    served: int
    files: list[Row]


class UnnamedFile(NamedTuple):
    """The facts about a file from the first release that a later file's key would give."""

    uid: str
    checksum: str
    instance_id: int
    series_id: int | None
    study_id: int | None


class EntryHeader(TypedDict, total=False):
    """The file of an entry that lists its parts, and has what holds no personal values."""

    archive: str
    parts: dict[str, str | None]
    """The folder of each of the entry's parts, with the UID of the study that it is about."""
    changes: list[Row]
    last_ids: dict[str, int]
    """The highest ID among the rows that the entry names, by table."""
    removed_rows: dict[str, list[int]]
    gone_studies: list[str]
    instances: dict[str, InstanceVersions]
    unnamed_files: dict[str, list[Any]]
    """The fields of an `UnnamedFile`, by file key."""
    purged_files: list[str]
    replaced_files: list[str]
    erased: list[str]
    """The folders whose personal values are to go."""
    lost: list[str]
    """Files of earlier entries that a recovery could not find, and has named."""
    at: int
    """When the entry was made, in nanoseconds since the epoch."""


class EntryPart(TypedDict, total=False):
    """The file of an entry in one folder: its rows by table, a study's state, or the secrets."""

    study: str | None
    rows: dict[str, list[Row]]
    state: StudyState
    secrets: dict[str, str]
    at: int


def key_of(number: int, folder: str = "") -> str:
    """Return the key of an entry's part in a folder, or with no folder of its header."""
    name = f"{number:012}.json"
    return f"{folder}/{name}" if folder else name


def parse_key(key: str) -> JournalKey | None:
    """Return the entry number and the folder in a key, or None if it is no journal file's key."""
    match = _KEY_PATTERN.fullmatch(key)
    if match is None:
        return None
    return JournalKey(int(match["number"]), match["folder"] or "")


def folder_of(generation: str) -> str:
    """Return a generation's folder. Objects that belong to no patient have none, and share one."""
    return f"studies/{generation or 'none'}"


def generation_in(key: str) -> str | None:
    """Return the generation that a part is about, or None if its key is not under `studies`."""
    return key.split("/")[1] if key.startswith("studies/") else None


def archive_id(uid_secret: bytes) -> str:
    """Derive the ID that tells one archive's journal, copies and backups from another's."""
    return hashlib.sha256(b"archive" + uid_secret).hexdigest()[:32]


def encode(key: str, content: Mapping[str, Any]) -> bytes:
    """Return the bytes of a journal file: its content and its key, wrapped with their checksum."""
    text = orjson.dumps({"format": FORMAT, "key": key, **content})
    return b'{"sha256":"%b","content":%b}\n' % (_checksum(text), text)


def decode(key: str, encoded: bytes | None) -> Any:
    """Return a file's content, or None if it is absent, damaged, or under another file's key.

    Refuse a file in a newer format than this program's.
    """
    match = _FILE_PATTERN.fullmatch(encoded or b"")
    if match is None or _checksum(match["content"]) != match["sha256"]:
        return None
    content = orjson.loads(match["content"])
    if content["format"] > FORMAT:
        raise CannotStart(f"journal/{key} is newer than this program. Upgrade Filmroom.")
    return content if content["key"] == key else None


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()
