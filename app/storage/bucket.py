"""Stored files in an S3 bucket, laid out as they would be in a data folder."""

import base64
import hashlib
import io
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO, cast

import botocore.session
from botocore import exceptions
from botocore.config import Config

from app.config import MIB, Storage
from app.errors import Archived, Damaged, OutOfSpace, Unavailable, Unreachable
from app.storage.spool import Spool, disk_errors
from app.storage.store import Fallback, Stat

PART = 16 * MIB
_MOST_PARTS = 10_000
_AT_ONCE = 4
_ATTEMPTS = 3
_FIRST_READ, _LONGEST_READ = MIB // 16, 8 * MIB
_WITHHELD = ("InvalidObjectState", "AccessDenied")
_FULL = ("QuotaExceeded", "XMinioStorageFull", "InsufficientStorage")
_WRITTEN_AT = "written"

logging.getLogger("urllib3").setLevel(logging.ERROR)


class Bucket:
    def __init__(self, settings: Storage, folder: str, profile: str | None = None) -> None:
        self._settings = settings
        self._profile = profile
        self._name, _, prefix = (settings.url or "").removeprefix("s3://").partition("/")
        self._root = f"{prefix.strip('/')}/".lstrip("/")
        self._prefix = f"{self._root}{folder}/"
        self._client: Any = None
        self._connecting = threading.Lock()

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        if len(spools) == 1:
            return self._upload(spools[0], keys[0])
        with ThreadPoolExecutor(_AT_ONCE) as pool:  # whose `map` gives up the rest at a failure
            list(pool.map(self._upload, spools, keys))
        return None

    def put(self, key: str, content: bytes) -> None:
        self._call("put_object", key, **_checked(content))

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        other: BinaryIO | None = None

        def fetch(start: int, count: int) -> tuple[bytes, int]:
            nonlocal other
            if other is None:
                try:
                    return self._fetch_sized(key, size, start, count)
                except (Damaged, Archived):
                    if instead is None:
                        raise
                other = instead()
            whole = other.seek(0, io.SEEK_END)
            other.seek(start)
            return other.read(count), whole

        return cast(BinaryIO, _Reader(fetch, key, size))

    def check(self, key: str, size: int) -> None:
        self._fetch_sized(key, size, 0, 1)

    def stat(self, key: str) -> Stat | None:
        with self._connected() as client:
            try:
                found = client.head_object(Bucket=self._name, Key=self._prefix + key)
            except exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] not in (403, 404):
                    raise
                found = None
        if found is None:  # the answer to a HEAD has no body to say why, and that to a GET has
            try:
                return Stat(self._fetch(key, 0, 1)[1], time.time())
            except Damaged:
                return None
        noted = {name.lower(): value for name, value in found["Metadata"].items()}
        written_at = noted.get(_WRITTEN_AT) or found["LastModified"].timestamp()
        return Stat(found["ContentLength"], float(written_at))

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        wanted = {"Prefix": f"{self._prefix}{within}/" if within else self._prefix}
        if start:
            wanted["StartAfter"] = self._prefix + start
        with self._connected() as client:
            pages = client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self._name, **wanted):
                names = (each["Key"] for each in page.get("Contents", ()))
                yield from (n.removeprefix(self._prefix) for n in names if not n.endswith("/"))

    def set_aside(self, keys: Iterable[str]) -> None:
        for key in keys:
            source = {"Bucket": self._name, "Key": self._prefix + key}
            aside = f"{self._root}set-aside/{time.time_ns()}-{key.replace('/', '-')}"
            with suppress(Damaged, Unavailable), self._connected(key) as client:
                client.copy_object(Bucket=self._name, Key=aside, CopySource=source)
                self.remove([key])

    def remove(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(Damaged):
                self._call("delete_object", key)

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _upload(self, spool: Spool, key: str) -> None:
        with disk_errors(), spool.open() as file:
            noted = {_WRITTEN_AT: repr(os.fstat(file.fileno()).st_mtime)}
            about = {"ContentType": "application/dicom", "Metadata": noted}
            if spool.size <= PART:
                self._call("put_object", key, **about, **_checked(file.read()))
                return
            upload = self._call("create_multipart_upload", key, **about)["UploadId"]
            call, parts = partial(self._call, key=key, UploadId=upload), list[dict[str, Any]]()
            try:
                while content := file.read(max(PART, spool.size // _MOST_PARTS + 1)):
                    part: dict[str, Any] = {"PartNumber": len(parts) + 1}
                    tag = call("upload_part", **part, **_checked(content))["ETag"]
                    parts.append({**part, "ETag": tag})
                call("complete_multipart_upload", MultipartUpload={"Parts": parts})
            except BaseException:
                with suppress(Unavailable):
                    call("abort_multipart_upload")
                raise

    def _fetch_sized(self, key: str, size: int | None, start: int, count: int) -> tuple[bytes, int]:
        content, whole = self._fetch(key, start, count)
        if size not in (None, whole):
            raise Damaged(f"The stored file {key} has changed in size")
        return content, whole

    def _fetch(self, key: str, start: int, count: int) -> tuple[bytes, int]:
        """Some bytes, and the size of the whole. The client does not retry a body that breaks."""
        with self._connected(key) as client:
            wanted = {"Key": self._prefix + key, "Range": f"bytes={start}-{start + count - 1}"}
            for attempts_left in reversed(range(_ATTEMPTS)):
                try:
                    found = client.get_object(Bucket=self._name, **wanted)
                except exceptions.ClientError as error:
                    if error.response.get("Error", {}).get("Code") != "InvalidRange":
                        raise
                    return b"", 0  # it is empty, or ends before `start`
                try:
                    content = found["Body"].read()
                    break
                except exceptions.BotoCoreError:
                    if not attempts_left:
                        raise
        if "ContentRange" not in found:  # HTTP lets a server answer with the whole
            return content[start : start + count], len(content)
        return content, int(found["ContentRange"].rpartition("/")[2])

    def _call(self, operation: str, key: str, **arguments: Any) -> Any:
        with self._connected(key) as client:
            return getattr(client, operation)(
                Bucket=self._name, Key=self._prefix + key, **arguments
            )

    @contextmanager
    def _connected(self, key: str = "") -> Iterator[Any]:
        try:
            with self._connecting:
                self._client = self._client or _client(self._settings, self._profile)
            yield self._client
        except exceptions.ClientError as error:
            code = error.response.get("Error", {}).get("Code")
            # Only the store's own word counts. A bare 404 may be a proxy's, or a wrong bucket's.
            if key and code == "NoSuchKey":
                raise Damaged(f"The stored file {key} is missing") from error
            if key and code in _WITHHELD and error.operation_name == "GetObject":
                raise Archived(f"The store will not give out {key}: {code}") from error
            kind = OutOfSpace if code in _FULL else Unreachable
            raise kind(f"The store at {self._settings.url} answered {code}") from error
        except exceptions.NoCredentialsError as error:
            remedy = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise Unreachable(f"There are no keys for {self._settings.url}; {remedy}") from error
        except exceptions.ProfileNotFound as error:
            cause = f"the AWS credentials file has no profile {error.kwargs['profile']}"
            raise Unreachable(f"There are no keys for {self._settings.url}; {cause}") from error
        except exceptions.BotoCoreError as error:
            cause = type(error).__name__
            raise Unreachable(f"The store at {self._settings.url} failed: {cause}") from error


def _client(settings: Storage, profile: str | None) -> Any:
    # A missing key should be an error at once, not a call to a cloud's metadata address.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    config = Config(
        connect_timeout=5,
        read_timeout=30,
        retries={"mode": "standard", "total_max_attempts": _ATTEMPTS},
        max_pool_connections=64,
        tcp_keepalive=True,
        parameter_validation=False,
        # Many stores refuse the newer checksums. All of them check Content-MD5.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        s3={"addressing_style": "path" if settings.endpoint else "auto"},
    )
    session = botocore.session.Session(profile=profile)
    region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
    return session.create_client("s3", region, endpoint_url=settings.endpoint, config=config)


def _checked(content: bytes) -> dict[str, Any]:
    digest = hashlib.md5(content, usedforsecurity=False).digest()
    return {"Body": content, "ContentMD5": base64.b64encode(digest).decode()}


class _Reader(io.BufferedIOBase):
    """A frame is one ranged request. Reading on from there fetches ever further ahead."""

    def __init__(
        self, fetch: Callable[[int, int], tuple[bytes, int]], key: str, size: int | None
    ) -> None:
        self._fetch, self._key = fetch, key
        self._position = self._start = 0
        self._held, self._size = fetch(0, MIB) if size is None else (b"", size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = self._size - self._position
        wanted, pieces = left if size is None or size < 0 else min(size, left), []
        while wanted > 0:
            at = self._position - self._start
            if not 0 <= at < len(self._held):
                goes_on = 0 <= at - len(self._held) < _FIRST_READ
                ahead = min(2 * len(self._held), _LONGEST_READ) if goes_on else 0
                held, whole = self._fetch(self._position, max(wanted, ahead, _FIRST_READ))
                if whole != self._size or not held:
                    raise Damaged(f"The stored file {self._key} has changed in size")
                self._held, self._start, at = held, self._position, 0
            pieces.append(self._held[at : at + wanted])
            self._position += len(pieces[-1])
            wanted -= len(pieces[-1])
        return b"".join(pieces)
