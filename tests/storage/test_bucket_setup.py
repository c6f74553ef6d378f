"""S3 as operators set it up: with versions, with few permissions, and with a private authority."""

import json
import random
import re
import ssl
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from app.config import MIB, Settings
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.preservation import bucket_versions, integrity
from app.storage import s3 as storage_s3
from tests.rig import calls, relay, seaweed, tools
from tests.rig.embedded import Embedded
from tests.rig.samples import instance
from tests.rig.server import path_of

pytestmark = pytest.mark.slow

NOT_ERASED = "A purge does not erase in"


def new_bucket(s3, versioning=None):
    s3.client.create_bucket(Bucket=(name := uuid.uuid4().hex))
    if versioning:
        set_versioning(s3, name, versioning)
    return name


def set_versioning(s3, bucket, status):
    s3.client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def store_and_purge(server, sent):
    server.http.delete(path_of(server.store(sent), "study"))
    (entry,) = server.listed("trash")
    answer = server.http.delete(f"{server.root}/api/v1/trash/{entry['id']}")
    assert answer.status_code == 204, answer.text
    return answer.headers.get("warning", "")


def test_a_purge_and_a_start_say_when_versions_stay(s3, start, tmp_path):
    bucket = new_bucket(s3)
    settings = f"[storage]\nurl = 's3://{bucket}/a'\nendpoint = '{s3.endpoint}'"
    server = start(settings)
    assert not store_and_purge(server, instance()) and NOT_ERASED not in server.log
    set_versioning(s3, bucket, "Enabled")
    assert f"{NOT_ERASED} s3://{bucket}/a" in store_and_purge(server, instance())
    assert len(s3.client.list_object_versions(Bucket=bucket, Prefix="a/objects/")["Versions"]) == 1
    server.stop()

    with relay.to(s3.port) as proxy:  # as a copy, whose keys may not ask about versioning
        proxy.refusals["GET", "?versioning"] = 403, b"<Error><Code>AccessDenied</Code></Error>"
        copy = {"url": f"s3://{bucket}/a", "endpoint": proxy.endpoint}
        with Archive(Settings(data=tmp_path / "other", storage={"copies": [copy]})) as archive:
            (warning,) = bucket_versions.purge_warnings(archive)
        assert NOT_ERASED in warning and [each[0] for each in proxy.requests] == ["GET", "HEAD"]

    set_versioning(s3, bucket, "Suspended")
    assert NOT_ERASED in start(settings).log


def test_the_manuals_policy_is_enough_and_a_refusal_names_the_request(s3, tmp_path, monkeypatch):
    bucket = new_bucket(s3)
    manual = (Path(__file__).parents[2] / "docs/deployment.md").read_text()
    (text,) = re.findall(r"```json\n(.*?)```", manual, re.DOTALL)
    policy = json.loads(text.replace(":::bucket", f":::{bucket}"))
    (additions,) = re.findall(r"SeaweedFS, which needs two additions:(.*?)\n\n", manual, re.DOTALL)
    policy["Statement"][1]["Action"] += re.findall(r"s3:\w+", additions)
    for statement in policy["Statement"]:
        statement["Principal"] = "*"
    s3.client.put_bucket_policy(Bucket=bucket, Policy=json.dumps(policy))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", seaweed.KEY_WITHOUT_RIGHTS)
    monkeypatch.setattr(storage_s3, "PART_SIZE", 5 * MIB)
    storage = {"url": f"s3://{bucket}/prefix", "endpoint": s3.endpoint}
    with Embedded(Settings(data=tmp_path, storage=storage)) as server:
        archive = server.archive
        large = instance(PixelData=random.Random(0).randbytes(6 * MIB))
        assert not store_and_purge(server, large)
        server.fetch(kept := server.store(instance()))
        assert integrity.verify(archive, calls.no_fault) == 1
        archive.files.set_aside([calls.locate(archive, kept).file.key])
        assert not list(archive.files.keys()) and archive.files.stat("missing") is None

    outside = Archive(Settings(data=tmp_path, storage=storage | {"url": f"s3://{bucket}/other"}))
    with pytest.raises(Unavailable, match="AccessDenied to PutObject"):
        outside.files.put("key", b"")


def test_the_authority_is_trusted_beside_the_usual_ones(tmp_path, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 19\r\n\r\n<ListBucketResult/>")

    pem, other = tools.certificate(tmp_path / "store"), tools.certificate(tmp_path / "other")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    with HTTPServer(("127.0.0.1", 0), Handler) as store:
        store.socket = context.wrap_socket(store.socket, server_side=True)
        threading.Thread(target=store.serve_forever, args=[0.02], daemon=True).start()

        def list_with(authority):
            storage = {"url": "s3://main", "copies": [{"url": "s3://copy"}]}
            storage["endpoint"] = f"https://127.0.0.1:{store.server_port}"
            archive = Archive(
                Settings(data=tmp_path, storage=storage, tls={"authority": authority})
            )
            return [list(each.files.keys()) for each in (archive.location, *archive.copies)]

        try:
            assert list_with(pem) == [[], []]
            with pytest.raises(Unavailable, match=r"see tls\.authority"):
                list_with(other)
            monkeypatch.setenv("AWS_CA_BUNDLE", str(pem))
            assert list_with(other) == [[], []]
        finally:
            store.shutdown()
