"""S3, through a proxy that counts the requests and spoils some."""

import io
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.config import MIB, Settings
from app.dicom import transfer_syntaxes
from app.errors import CannotStart, Damaged, Unavailable
from app.services.archive import Archive
from app.services.preservation import backup, integrity
from app.services.retrieval import instance_files
from app.services.retrieval.bulk_data import BulkData
from app.services.retrieval.decode_check import DecodeCheck
from app.services.startup import opening
from app.storage import s3 as storage_s3
from tests.rig import calls, relay, seaweed
from tests.rig.samples import encoded, image, instance


@pytest.fixture
def proxy(s3):
    with relay.to(s3.port) as running:
        yield running


@pytest.fixture
def archive(s3, proxy, tmp_path):
    storage = s3.place() | {"endpoint": proxy.endpoint}
    with opening.prepare(Archive(Settings(data=tmp_path, storage=storage))) as opened:
        proxy.requests.clear()
        yield opened


def test_an_instance_is_one_put_and_a_frame_is_one_ranged_get(archive, proxy):
    pixels = np.random.default_rng(0).integers(0, 4096, (5, 512, 512), "u2")
    calls.store(archive, sent := image(pixels))
    (frame,) = BulkData(archive, calls.locate(archive, sent), DecodeCheck()).frames(
        [4], transfer_syntaxes.EXPLICIT
    )
    assert b"".join(frame.read()) == pixels[3].tobytes()
    start = encoded(sent).index(pixels[3].tobytes())
    asked = [(method, span) for method, _, span in proxy.requests]
    assert asked == [("PUT", None), ("GET", f"bytes={start}-{start + 512 * 512 * 2 - 1}")]


def test_a_large_instance_goes_in_parts_and_leaves_none_if_it_fails(
    archive, proxy, s3, monkeypatch
):
    monkeypatch.setattr(storage_s3, "PART_SIZE", 5 * MIB)
    sent = instance(PixelData=random.Random(0).randbytes(11 * MIB))
    proxy.faults += [None, None, *["busy"] * 3]
    assert isinstance(calls.store(archive, sent)[0].error, Unavailable)
    assert not s3.client.list_multipart_uploads(Bucket=seaweed.BUCKET).get("Uploads")
    proxy.requests.clear()
    calls.store(archive, sent)
    assert [method for method, *_ in proxy.requests] == ["POST", "PUT", "PUT", "PUT", "POST"]
    assert calls.fetch(archive, sent) == encoded(sent)
    assert len(proxy.requests) <= 5 + 5


def test_a_busy_store_and_a_broken_download_are_tried_again(archive, proxy):
    proxy.faults.append("busy")
    assert not calls.store(archive, sent := instance())[0].error
    proxy.faults += ["cut", "busy"]
    assert calls.fetch(archive, sent) == encoded(sent)


def test_bytes_that_change_on_the_way_are_never_acknowledged(archive, proxy):
    proxy.faults += ["flip"] * 3
    assert isinstance(calls.store(archive, instance())[0].error, Unavailable)
    assert not calls.find(archive) and not list(archive.files.keys())


def test_an_outage_is_not_damage(archive, proxy):
    calls.store(archive, sent := instance())
    proxy.faults += ["busy"] * 3
    with pytest.raises(Unavailable):
        integrity.verify(archive, pytest.fail)
    assert calls.fetch(archive, sent) == encoded(sent)


def test_an_object_in_cold_storage_hides_no_other_fault(archive, proxy, tmp_path):
    first = instance()
    calls.store(archive, *(sent := [first, instance(first), instance(first)]))
    cold, lost, _ = located = [calls.locate(archive, each) for each in sent]
    proxy.refusals["GET", cold.file.key] = 403, b"<Error><Code>InvalidObjectState</Code></Error>"
    archive.files.remove([lost.file.key])
    for check in (
        integrity.verify,
        lambda _, report: backup.back_up(archive, tmp_path / "b", report),
    ):
        check(archive, (faults := []).append)
        named = [(each.kind, each.key) for each in faults]
        assert named == [("unreadable", cold.file.key), ("missing", lost.file.key)]
    assert not calls.locate(archive, first).file.is_damaged
    assert instance_files.split_by_readability(archive, located)[0] == located[2:]


def test_a_bare_404_is_no_missing_file(archive, proxy):
    calls.store(archive, *(sent := [instance(), instance()]))
    hidden, lost = (calls.locate(archive, each).file for each in sent)
    archive.files.remove([lost.key])
    proxy.refusals |= {(method, hidden.key): (404, b"") for method in ("GET", "HEAD")}
    with pytest.raises(Unavailable):
        calls.fetch(archive, sent[0])
    with pytest.raises(Unavailable):
        archive.files.stat(hidden.key)
    with pytest.raises(Unavailable, match="1 file could not be checked"):
        integrity.verify(archive, (faults := []).append)
    assert [each.key for each in faults] == [lost.key]
    assert not calls.locate(archive, sent[0]).file.is_damaged


def test_verify_names_each_fault(open_archive, monkeypatch):
    archive, faults = open_archive(), []
    calls.store(archive, *(sent := [instance() for _ in range(4)]))
    _, rotten, short, lost = (calls.locate(archive, each).file for each in sent)
    archive.files.put(rotten.key, bytes(rotten.size))
    archive.files.put(short.key, encoded(sent[2])[:-2])
    archive.files.remove([lost.key])
    archive.files.put("stray", b"?")
    for each in sent[2:]:
        with pytest.raises(Damaged):
            calls.fetch(archive, each)
    monkeypatch.setattr(integrity, "ORPHAN_GRACE_SECONDS", -2)
    assert integrity.verify(archive, faults.append) == 4
    assert [(each.kind, each.key) for each in faults] == [
        ("damaged", rotten.key),
        ("damaged", short.key),
        ("missing", lost.key),
        ("orphan", "stray"),
    ]


def test_it_reads_like_a_file(s3, tmp_path):
    content = random.Random(0).randbytes(300_000)
    files = Archive(Settings(data=tmp_path, storage=s3.place())).files
    files.put("key", content)
    moves = st.tuples(st.none() | st.integers(0, 310_000), st.integers(-1, 140_000))

    @settings(max_examples=30)
    @given(st.lists(moves, max_size=8), st.sampled_from([None, len(content)]))
    def check(steps, size):
        ours, plain = files.open("key", size), io.BytesIO(content)
        for position, count in steps:
            if position is not None:
                assert ours.seek(position) == plain.seek(position)
            assert (ours.read(count), ours.tell()) == (plain.read(count), plain.tell())

    check()


@pytest.mark.parametrize(
    ("variables", "url", "cause"),
    [
        ({}, "s3://mistyped", "NoSuchBucket"),
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, "s3://archive/x", "SignatureDoesNotMatch"),
        ({"AWS_ACCESS_KEY_ID": ""}, "s3://archive/x", "set AWS_ACCESS_KEY_ID"),
    ],
)
def test_a_wrong_place_or_key_stops_the_start(s3, tmp_path, monkeypatch, variables, url, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    archive = Archive(Settings(data=tmp_path, storage=s3.place() | {"url": url}))
    with archive, pytest.raises(CannotStart, match=cause):
        opening.prepare(archive)
