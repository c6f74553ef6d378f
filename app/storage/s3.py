"""Store files in an S3 bucket, laid out as they would be in a data folder."""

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
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypedDict, cast

from botocore import exceptions

from app.config import MIB, Storage
from app.errors import Damaged, FileWithheld, OutOfSpace, Unavailable, Unreachable
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_store import Fallback, FileStat
from app.storage.s3_client import ATTEMPTS, create_client
from app.storage.s3_deletion import delete_objects
from app.storage.spool import Spool

PART_SIZE = 16 * MIB
"""The size of the parts of a multipart upload. A file no larger than this takes one request."""

_MAX_PARTS = 10_000
_PARALLEL_UPLOADS = 4
_MIN_FETCH = MIB // 16
_MAX_READ_AHEAD = 8 * MIB

_WITHHELD_CODES = ("InvalidObjectState", "AccessDenied")
_OUT_OF_SPACE_CODES = ("QuotaExceeded", "XMinioStorageFull", "InsufficientStorage")
_WRITTEN_AT = "written"
"""The key of the object metadata that holds `FileStat.written_at`."""

logging.getLogger("urllib3").setLevel(logging.ERROR)


class _Fetched(NamedTuple):
    """The answer to a request for a range of a file."""

    content: bytes
    file_size: int


class _CheckedBody(TypedDict):
    """The arguments that give S3 some content, and a digest to check it against."""

    Body: bytes
    ContentMD5: str


class S3Store:
    """A `FileStore` in an S3 bucket. It connects at first use."""

    def __init__(
        self,
        settings: Storage,
        folder: str,
        profile: str | None = None,
        authority: Path | None = None,
    ) -> None:
        self._settings = settings
        self._profile = profile
        self._authority = authority
        self._bucket_name, _, path = (settings.url or "").removeprefix("s3://").partition("/")
        path = path.strip("/")
        self._archive_prefix = f"{path}/" if path else ""
        self._prefix = f"{self._archive_prefix}{folder}/"
        self._client: Any = None
        self._client_lock = threading.Lock()

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        if len(spools) == 1:
            self._upload(spools[0], keys[0])
            return
        with ThreadPoolExecutor(_PARALLEL_UPLOADS) as pool:
            list(pool.map(self._upload, spools, keys))  # `map` gives up the rest at a failure

    def put(self, key: str, content: bytes) -> None:
        self._request("put_object", key, **_checked_body(content))

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        fallback_file: BinaryIO | None = None

        def fetch(start: int, count: int) -> _Fetched:
            """Fetch from the bucket, or from the fallback once the bucket has lacked the file."""
            nonlocal fallback_file
            if fallback_file is None:
                try:
                    return self._fetch_checking_size(key, size, start, count)
                except (Damaged, FileWithheld):
                    if instead is None:
                        raise
                fallback_file = instead()
            file_size = fallback_file.seek(0, io.SEEK_END)
            fallback_file.seek(start)
            return _Fetched(fallback_file.read(count), file_size)

        return cast(BinaryIO, _RangeReader(fetch, key, size))

    def check(self, key: str, size: int) -> None:
        self._fetch_checking_size(key, size, start=0, count=1)

    def stat(self, key: str) -> FileStat | None:
        head = self._head(key)
        if head is None:  # the answer to a HEAD has no body to say why, and that to a GET has
            try:
                return FileStat(self._fetch(key, start=0, count=1).file_size, time.time())
            except Damaged:
                return None
        metadata = {name.lower(): value for name, value in head["Metadata"].items()}
        written_at = metadata.get(_WRITTEN_AT) or head["LastModified"].timestamp()
        return FileStat(head["ContentLength"], float(written_at))

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        filters = {"Prefix": f"{self._prefix}{within}/" if within else self._prefix}
        if start:
            filters["StartAfter"] = self._prefix + start
        with self._connected() as client:
            paginator = client.get_paginator("list_objects_v2")
            for page in paginator.paginate(Bucket=self._bucket_name, **filters):
                for s3_object in page.get("Contents", ()):
                    s3_key = s3_object["Key"]
                    if not s3_key.endswith("/"):  # which would stand for a folder
                        yield s3_key.removeprefix(self._prefix)

    def set_aside(self, keys: Iterable[str]) -> None:
        for key in keys:
            source = {"Bucket": self._bucket_name, "Key": self._prefix + key}
            name = f"{time.time_ns()}-{key.replace('/', '-')}"
            destination = f"{self._archive_prefix}set-aside/{name}"
            with suppress(Damaged, Unavailable), self._connected(key) as client:
                client.copy_object(Bucket=self._bucket_name, Key=destination, CopySource=source)
                self.remove([key])

    def remove(self, keys: Sequence[str]) -> None:
        if keys:
            with self._connected() as client:
                delete_objects(client, self._bucket_name, [self._prefix + key for key in keys])

    def keeps_versions(self, recent_key: str) -> bool:
        with self._connected() as client, suppress(exceptions.ClientError):
            # It is Enabled, or else Suspended, which leaves the versions that there are.
            return bool(client.get_bucket_versioning(Bucket=self._bucket_name).get("Status"))
        head = self._head(recent_key)  # which needs no permission of its own
        return head is not None and head.get("VersionId", "null") != "null"

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _upload(self, spool: Spool, key: str) -> None:
        with translate_disk_errors(), spool.open() as file:
            written_at = os.fstat(file.fileno()).st_mtime
            headers = {
                "ContentType": "application/dicom",
                "Metadata": {_WRITTEN_AT: repr(written_at)},
            }
            if spool.size <= PART_SIZE:
                self._request("put_object", key, **headers, **_checked_body(file.read()))
            else:
                upload_id = self._request("create_multipart_upload", key, **headers)["UploadId"]
                self._upload_parts(file, spool.size, key, upload_id)

    def _upload_parts(self, file: BinaryIO, size: int, key: str, upload_id: str) -> None:
        """Send the parts of a multipart upload and complete it. At any failure, abort it."""
        part_size = max(PART_SIZE, size // _MAX_PARTS + 1)
        parts: list[dict[str, Any]] = []
        try:
            while content := file.read(part_size):
                number = len(parts) + 1
                response = self._request(
                    "upload_part",
                    key,
                    UploadId=upload_id,
                    PartNumber=number,
                    **_checked_body(content),
                )
                parts.append({"PartNumber": number, "ETag": response["ETag"]})
            self._request(
                "complete_multipart_upload",
                key,
                UploadId=upload_id,
                MultipartUpload={"Parts": parts},
            )
        except BaseException:
            with suppress(Unavailable):
                self._request("abort_multipart_upload", key, UploadId=upload_id)
            raise

    def _head(self, key: str) -> Any:
        """Return the answer to a HEAD request, or None if that is 403 or 404."""
        with self._connected() as client:
            try:
                return client.head_object(Bucket=self._bucket_name, Key=self._prefix + key)
            except exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] not in (403, 404):
                    raise
                return None

    def _fetch_checking_size(self, key: str, size: int | None, start: int, count: int) -> _Fetched:
        fetched = self._fetch(key, start, count)
        if size is not None and fetched.file_size != size:
            raise Damaged(f"The stored file {key} has changed in size")
        return fetched

    def _fetch(self, key: str, start: int, count: int) -> _Fetched:
        """Fetch a range of a file.

        The client does not retry a body that breaks off, so that is done here.
        """
        byte_range = f"bytes={start}-{start + count - 1}"
        with self._connected(key) as client:
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    response = client.get_object(
                        Bucket=self._bucket_name, Key=self._prefix + key, Range=byte_range
                    )
                except exceptions.ClientError as error:
                    if _error_code(error) != "InvalidRange":
                        raise
                    return _Fetched(b"", 0)  # the file is empty, or ends before `start`
                try:
                    content = response["Body"].read()
                    break
                except exceptions.BotoCoreError:
                    if attempt == ATTEMPTS:
                        raise
        if "ContentRange" not in response:  # HTTP lets a server answer with the whole file
            return _Fetched(content[start : start + count], len(content))
        _, _, file_size = response["ContentRange"].rpartition("/")
        return _Fetched(content, int(file_size))

    def _request(self, operation: str, key: str, **arguments: Any) -> Any:
        """Call one of the client's operations on a file."""
        with self._connected(key) as client:
            send = getattr(client, operation)
            return send(Bucket=self._bucket_name, Key=self._prefix + key, **arguments)

    @contextmanager
    def _connected(self, key: str = "") -> Iterator[Any]:
        """Yield the S3 client, and turn its errors into the archive's own.

        Only if a `key` is given can an error mean that the file is missing or withheld.
        """
        try:
            with self._client_lock:
                if self._client is None:
                    self._client = create_client(self._settings, self._profile, self._authority)
            yield self._client
        except exceptions.ClientError as error:
            code = _error_code(error)
            # Only the store's own word counts. A bare 404 may be a proxy's, or a wrong bucket's.
            if key and code == "NoSuchKey":
                raise Damaged(f"The stored file {key} is missing") from error
            if key and code in _WITHHELD_CODES and error.operation_name == "GetObject":
                raise FileWithheld(f"The store will not give out {key}: {code}") from error
            error_class = OutOfSpace if code in _OUT_OF_SPACE_CODES else Unreachable
            answer = f"{code} to {error.operation_name}"
            raise error_class(f"The store at {self._settings.url} answered {answer}") from error
        except exceptions.SSLError as error:
            cause = "its certificate is not trusted, or TLS failed; see tls.authority"
            raise Unreachable(f"The store at {self._settings.url} failed: {cause}") from error
        except exceptions.NoCredentialsError as error:
            remedy = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise Unreachable(f"There are no keys for {self._settings.url}; {remedy}") from error
        except exceptions.ProfileNotFound as error:
            cause = f"the AWS credentials file has no profile {error.kwargs['profile']}"
            raise Unreachable(f"There are no keys for {self._settings.url}; {cause}") from error
        except exceptions.BotoCoreError as error:
            cause = type(error).__name__
            raise Unreachable(f"The store at {self._settings.url} failed: {cause}") from error


def _error_code(error: exceptions.ClientError) -> Any:
    return error.response.get("Error", {}).get("Code")


def _checked_body(content: bytes) -> _CheckedBody:
    digest = hashlib.md5(content, usedforsecurity=False).digest()
    return _CheckedBody(Body=content, ContentMD5=base64.b64encode(digest).decode())


class _RangeReader(io.BufferedIOBase):
    """A seekable file that is read by range requests.

    Reading one frame takes one request. Reading on from there fetches ever further ahead.
    """

    def __init__(self, fetch: Callable[[int, int], _Fetched], key: str, size: int | None) -> None:
        self._fetch = fetch
        self._key = key
        self._position = 0
        self._buffer = b""
        self._buffer_start = 0
        if size is None:
            self._buffer, size = fetch(0, MIB)
        self._size = size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = (0, self._position, self._size)  # for SEEK_SET, SEEK_CUR and SEEK_END
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        remaining = self._size - self._position
        if size is not None and size >= 0:
            remaining = min(size, remaining)
        pieces = []
        while remaining > 0:
            offset = self._position - self._buffer_start
            if not 0 <= offset < len(self._buffer):
                self._fill_buffer(remaining)
                offset = 0
            piece = self._buffer[offset : offset + remaining]
            pieces.append(piece)
            self._position += len(piece)
            remaining -= len(piece)
        return b"".join(pieces)

    def _fill_buffer(self, needed: int) -> None:
        """Fetch from the current position. A sequential read doubles the buffer each time."""
        gap = self._position - (self._buffer_start + len(self._buffer))
        is_sequential = 0 <= gap < _MIN_FETCH
        read_ahead = min(2 * len(self._buffer), _MAX_READ_AHEAD) if is_sequential else 0
        fetched = self._fetch(self._position, max(needed, read_ahead, _MIN_FETCH))
        if fetched.file_size != self._size or not fetched.content:
            raise Damaged(f"The stored file {self._key} has changed in size")
        self._buffer = fetched.content
        self._buffer_start = self._position
