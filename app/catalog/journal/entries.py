"""The format of the journal's files. docs/architecture.md has the reasons.

An entry is one transaction's decisions. It is a header, `000000000012.json`, and parts of the same
name in folders: `tokens`, `secrets`, `rejections`, and `studies/<life>` for each study and each
change to a patient. Personal values are only under `studies`, so erasing them takes no rewriting.
Each file is JSON that holds its checksum.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, TypedDict

import orjson

from app.dicom.json_model import Attributes
from app.errors import CannotStart

FORMAT = 1
TOKENS, SECRETS, REJECTIONS = "tokens", "secrets", "rejections"
"""Folders of parts."""

Row: TypeAlias = dict[str, Any]
"""A table's row as plain JSON."""

_KEY = re.compile(r"(?:(tokens|secrets|rejections|studies/\w+)/)?(\d{12})\.json", re.ASCII)
_FRAME = re.compile(rb'\{"sha256":"([0-9a-f]{64})","content":(.*)\}\n', re.DOTALL)


class SeriesState(TypedDict):
    id: int
    attributes: Attributes
    newest: int
    """The highest instance ID that its attributes take account of."""


class StudyState(SeriesState):
    """A study's attributes as they were received, which versions and deletions have shaped."""

    life: str
    instance_count: int
    series: dict[str, SeriesState]
    has_all_series: bool
    """If not, the other series are as earlier entries have them."""


class Versions(TypedDict):
    """An instance's files, and which of them is served."""

    id: int
    study: str | None
    series: str | None
    sop_class: str
    served: int
    files: list[Row]


class UnnamedFile(NamedTuple):
    """What the key of a file from the first release does not say."""

    uid: str
    checksum: str
    instance_id: int
    series_id: int | None
    study_id: int | None


class Header(TypedDict, total=False):
    archive: str
    parts: dict[str, str | None]
    """The folder of each, and its study."""
    changes: list[Row]
    last_ids: dict[str, int]
    removed_rows: dict[str, list[int]]
    gone_studies: list[str]
    instances: dict[str, Versions]
    unnamed_files: dict[str, list[Any]]
    purged_files: list[str]
    replaced_files: list[str]
    erased: list[str]
    lost: list[str]
    """Files of earlier entries that a recovery could not find, and has named."""
    at: int
    """In nanoseconds since the epoch."""


class Part(TypedDict, total=False):
    study: str | None
    rows: dict[str, list[Row]]
    state: StudyState
    secrets: dict[str, str]
    at: int


def key_of(number: int, folder: str = "") -> str:
    return f"{folder}/{number:012}.json".removeprefix("/")


def parse_key(key: str) -> tuple[int, str] | None:
    """Its entry's number and its folder, which is empty for a header. None for another file."""
    found = _KEY.fullmatch(key)
    return (int(found[2]), found[1] or "") if found else None


def folder_of(life: str) -> str:
    """Objects that belong to no patient have no life, and share a folder."""
    return f"studies/{life or 'none'}"


def life_in(key: str) -> str | None:
    """Of the study that a part is about."""
    return key.split("/")[1] if key.startswith("studies/") else None


def archive_id(uid_secret: bytes) -> str:
    """Tells one archive's journal, copies and backups from another's."""
    return hashlib.sha256(b"archive" + uid_secret).hexdigest()[:32]


def encode(key: str, content: Mapping[str, Any]) -> bytes:
    text = orjson.dumps({"format": FORMAT, "key": key, **content})
    return b'{"sha256":"%b","content":%b}\n' % (hashlib.sha256(text).hexdigest().encode(), text)


def decode(key: str, written: bytes | None) -> Any:
    """A file's content; None if it is absent, damaged, or under another file's name."""
    found = _FRAME.fullmatch(written or b"")
    if found is None or hashlib.sha256(found[2]).hexdigest().encode() != found[1]:
        return None
    content = orjson.loads(found[2])
    if content["format"] > FORMAT:
        raise CannotStart(f"journal/{key} is newer than this program. Upgrade Filmroom.")
    return content if content["key"] == key else None
