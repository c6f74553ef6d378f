"""Deleting many objects, from stores that can do that at once and from those that cannot."""

import base64
import hashlib

import botocore.session
import pytest
from botocore.exceptions import ClientError

from app.storage.s3_deletion import delete_objects
from tests.rig import relay
from tests.rig.samples import uid
from tests.rig.seaweed import BUCKET


def client_of(endpoint):
    return botocore.session.get_session().create_client("s3", "us-east-1", endpoint_url=endpoint)


@pytest.mark.parametrize(
    ("refusals", "methods"),
    [({}, ["POST"]), ({("POST", "?delete"): (501, b"")}, ["POST", *["DELETE"] * 4])],
)
def test_objects_go_in_one_request_or_else_one_by_one(s3, refusals, methods):
    folder = uid()
    keys = [f"{folder}/{number}" for number in range(4)]
    for key in keys[1:]:  # the first has gone already
        s3.client.put_object(Bucket=BUCKET, Key=key, Body=b"x")
    with relay.to(s3.port) as proxy:
        proxy.refusals |= refusals
        delete_objects(client_of(proxy.endpoint), BUCKET, keys)
    assert [method for method, _, _ in proxy.requests] == methods
    assert "Contents" not in s3.client.list_objects_v2(Bucket=BUCKET, Prefix=folder)


def test_an_object_that_a_200_does_not_confirm_is_not_taken_for_deleted():
    def answer(request):
        asked.append(request.path)
        if request.command == "DELETE":
            return 403, {}, b"<Error><Code>AccessDenied</Code></Error>"
        digests.append((request.headers["Content-MD5"], hashlib.md5(request.body).digest()))
        refused = b"<Error><Key>b</Key><Code>AccessDenied</Code></Error>"
        return 200, {}, b"<DeleteResult><Deleted><Key>a</Key></Deleted>%b</DeleteResult>" % refused

    asked, digests = [], []
    with relay.serving(answer) as endpoint, pytest.raises(ClientError, match="AccessDenied"):
        delete_objects(client_of(endpoint), BUCKET, ["a", "b"])
    assert asked == [f"/{BUCKET}?delete", f"/{BUCKET}/b"]
    ((sent, digest),) = digests
    assert base64.b64decode(sent) == digest
