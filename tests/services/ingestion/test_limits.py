"""A limit on an object or its packing admits what is just within it, and binds no stored file."""

import gzip
import io
import struct
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.uid import DeflatedExplicitVRLittleEndian

from app.config import MIB, Limits, Settings
from app.errors import LimitExceeded, Unreadable
from app.services.archive import Archive
from app.services.ingestion import decompression
from app.services.ingestion.outcomes import Result
from app.services.startup import opening
from app.web import multipart
from tests.rig.calls import store
from tests.rig.samples import encoded, instance, item, read
from tests.rig.server import related

METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


def zipped(*files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as bundle:
        for number, content in enumerate(files):
            bundle.writestr(str(number), content)
    return file.getvalue()


def unzipped(packed):
    with decompression.open_zip(io.BytesIO(packed), Limits()) as bundle:
        (member,) = bundle.infolist()
        return b"".join(decompression.read_member(bundle, member, Limits()))


def with_directory_field(packed, offset, value):
    changed = bytearray(packed)
    struct.pack_into("<I", changed, packed.rindex(b"PK\1\2") + offset, value)
    return bytes(changed)


def files(count):
    return [encoded(instance()) for _ in range(count)]


def layers(count):
    return (gzip.compress, zipped)[count % 2](layers(count - 1)) if count else files(1)[0]


def of_size(size):
    sent = instance(PixelData=None)
    return encoded(sent).ljust(size, b"\0")


@pytest.mark.parametrize(
    ("limit", "value", "make"),
    [
        (
            "items",
            5,
            lambda n: instance(ContentSequence=[item(ContentSequence=[item()] * (n - 1))]),
        ),
        (
            "elements",
            20,
            lambda n: encoded(instance(PixelData=None)) + b"\x41\0\x10\0LO\0\0" * (n - 16),
        ),
        ("values", 500, lambda n: instance(ContourData=[1] * (n - 3))),
        ("zip_members", 3, lambda n: zipped(*files(n))),
        ("zip_members", 3, lambda n: zipped(zipped(*files(n - 1)))),
        ("zip_depth", 3, layers),
        ("lzma_dictionary_size", 9000, lambda n: zipped(of_size(n), method=zipfile.ZIP_LZMA)),
    ],
)
def test_a_limit_is_exact_and_named(tmp_path, limit, value, make):
    with opening.prepare(Archive(Settings(data=tmp_path, limits={limit: value}))) as archive:
        assert {outcome.result for outcome in store(archive, make(value))} == {Result.STORED}
        (outcome,) = store(archive, make(value + 1))
    assert f"limits.{limit} = {value}" in str(outcome.error)


@pytest.mark.parametrize("method", METHODS)
def test_a_member_comes_whole_or_is_refused(method):
    content = bytes(3 * MIB // 2) + encoded(instance())
    packed = zipped(content, method=method)
    assert unzipped(packed) == content
    assert unzipped(zipped(b"", method=method)) == b""
    checksum, compressed_size, size = 16, 20, 24
    for field in (checksum, compressed_size, size):
        with pytest.raises(Unreadable):
            unzipped(with_directory_field(packed, field, 40))


def test_members_that_overlap_are_refused():
    packed = zipped(b"a" * 1000, b"", method=zipfile.ZIP_STORED)
    with pytest.raises(zipfile.BadZipFile, match="more room"):
        unzipped(with_directory_field(packed, 20, 1000))


@given(
    st.lists(st.binary() | st.just(bytes(MIB)), min_size=1, max_size=3),
    st.integers(0, 3),
    st.integers(7, 5000),
)
def test_gzip_is_read_as_the_standard_library_reads_it(contents, padding, size):
    packed = b"".join(gzip.compress(content, 1) + bytes(padding) for content in contents)
    chunks = [packed[start : start + size] for start in range(0, len(packed), size)]
    assert b"".join(decompression.inflate(chunks, 9 * MIB)) == gzip.decompress(packed)
    with pytest.raises(Unreadable):
        list(decompression.inflate([packed[: -padding - 1]], 9 * MIB))


def test_long_headers_of_a_part_are_not_taken_for_content():
    with pytest.raises(LimitExceeded, match=r"limits\.part_headers_size"):
        list(multipart.split([related((f"A: {'a' * 20_000}", b"content"))], None))


@pytest.mark.slow
def test_what_is_stored_is_read_and_reindexed_under_lower_limits(start):
    nested = [item(ContentSequence=[item(), item()], ContourData=[1] * 99)]
    sent = instance(syntax=DeflatedExplicitVRLittleEndian, ContentSequence=nested)
    server = start("limits.parts = 2")
    response = server.post(related(encoded(sent), *files(3)))
    assert response.status_code == 202 and "limits.parts = 2" in response.text
    assert len(server.find()) == 2
    server.stop()

    names = ("items", "elements", "values", "sequence_depth", "header_size", "inflated_size")
    lowered = "\n".join(f"limits.{name} = 1" for name in names)
    server.config.write_text(lowered)
    for file in server.data.glob("catalog.*"):
        file.unlink()
    reindexed = server.command("reindex")
    assert reindexed.returncode == 0, reindexed.stdout + reindexed.stderr
    converted = read(start(lowered).fetch(sent, "1.2.840.10008.1.2.1"))
    assert converted.ContentSequence == sent.ContentSequence
    assert converted.PixelData == sent.PixelData
