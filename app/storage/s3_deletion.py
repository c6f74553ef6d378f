"""Delete many objects from an S3 bucket with few requests (DeleteObjects)."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any

from botocore import exceptions

_MAX_KEYS_PER_REQUEST = 1000
_OPERATION = "DeleteObjects"


def delete_objects(client: Any, bucket: str, s3_keys: Sequence[str]) -> None:
    """Delete objects with a botocore client, or raise its errors. A missing object is no error.

    What a request for many has not confirmed as deleted is deleted by itself. That serves a store
    without DeleteObjects, such as Google's, and gives the cause where one object is refused.
    """
    for start in range(0, len(s3_keys), _MAX_KEYS_PER_REQUEST):
        batch = s3_keys[start : start + _MAX_KEYS_PER_REQUEST]
        deleted = _delete_together(client, bucket, batch) if len(batch) > 1 else set()
        for s3_key in batch:
            if s3_key not in deleted:
                _delete_one(client, bucket, s3_key)


def _delete_together(client: Any, bucket: str, s3_keys: Sequence[str]) -> set[str]:
    """Ask for the objects to be deleted, and return the keys that the store says are."""
    client.meta.events.register(
        f"before-sign.s3.{_OPERATION}", _add_content_md5, unique_id="content-md5-of-deletions"
    )
    objects = [{"Key": s3_key} for s3_key in s3_keys]
    try:
        response = client.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    except exceptions.ClientError:
        return set()
    return {deleted.get("Key") for deleted in response.get("Deleted", ())}


def _delete_one(client: Any, bucket: str, s3_key: str) -> None:
    try:
        client.delete_object(Bucket=bucket, Key=s3_key)
    except exceptions.ClientError as error:
        if error.response.get("Error", {}).get("Code") != "NoSuchKey":
            raise


def _add_content_md5(request: Any, **_: object) -> None:
    """Add the digest that older stores require. botocore sends only a newer checksum."""
    if "Content-MD5" not in request.headers:
        digest = hashlib.md5(request.body, usedforsecurity=False).digest()
        request.headers["Content-MD5"] = base64.b64encode(digest).decode()
