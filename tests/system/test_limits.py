"""At the default limits, a bomb is refused by name within a cap, and a large real object is not."""

import gzip
import io
import struct
import zipfile

import orjson
import pytest

from app.config import MIB
from tests.rig.caps import capped
from tests.rig.samples import encoded, instance, uid
from tests.rig.server import Server, path_of

pytestmark = pytest.mark.slow

NINE_MILLION = 9_000_000
DICOM, JSON, XML = "application/dicom", "application/dicom+json", "application/dicom+xml"
ZIP = "application/zip"
ITEM, ITEM_END, SEQUENCE_END = (b"\xfe\xff%b\xe0" % tag for tag in (b"\0", b"\x0d", b"\xdd"))
UNDEFINED, EMPTY = b"\xff" * 4, bytes(4)
EMPTY_GZIP = gzip.compress(b"")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("limits"))
    running.listed("jobs")  # which loads the management API
    yield running
    running.stop()


def element(tag, vr, value):
    form = "<HH2s2xI" if vr in (b"SQ", b"UC", b"OB") else "<HH2sH"
    return struct.pack(form, tag >> 16, tag & 0xFFFF, vr, len(value)) + value


def sequence(tag, items):
    return element(tag, b"SQ", b"")[:-4] + UNDEFINED + items + SEQUENCE_END + EMPTY


def item(content):
    return ITEM + UNDEFINED + content + ITEM_END + EMPTY


def file_with(tail):
    return encoded(instance(PixelData=None)) + tail


def json_with(attribute):
    return b'[{"0040A730":%b}]' % attribute


def xml_with(content):
    attribute = b'<DicomAttribute tag="0040A730" vr="SQ">%b</DicomAttribute>' % content
    return b"<NativeDicomModel>%b</NativeDicomModel>" % attribute


def zipped(method, *members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as bundle:
        for number, chunks in enumerate(members):
            with bundle.open(str(number), "w") as member:
                member.writelines(chunks)
    return file.getvalue()


def crowded_zip():
    """Its directory has a million entries, and its end record admits to one."""
    packed = zipped(zipfile.ZIP_STORED, [b""])
    start, end = packed.index(b"PK\1\2"), packed.index(b"PK\5\6")
    directory = packed[start:end] * 1_000_000
    end_record = bytearray(packed[end:])
    struct.pack_into("<I", end_record, 12, len(directory))
    return packed[:start] + directory + end_record


def repeated(tail):
    return lambda: file_with(tail * NINE_MILLION)


BOMBS = {
    "items": (
        "items",
        DICOM,
        lambda: file_with(sequence(0x0040A730, (ITEM + EMPTY) * NINE_MILLION)),
    ),
    "delimited items": (
        "items",
        DICOM,
        lambda: file_with(sequence(0x0040A730, item(b"") * 3_000_000)),
    ),
    "fragments": (
        "items",
        DICOM,
        lambda: file_with(
            element(0x7FE00010, b"OB", b"")[:-4] + UNDEFINED + (ITEM + EMPTY) * NINE_MILLION
        ),
    ),
    "elements": ("elements", DICOM, repeated(element(0x00401001, b"SH", b""))),
    "delimiters": ("elements", DICOM, repeated(ITEM_END + EMPTY)),
    "values": ("values", DICOM, lambda: file_with(element(0x00411001, b"UC", b"\\" * 50 * MIB))),
    "JSON items": (
        "items",
        JSON,
        lambda: json_with(b'{"vr":"SQ","Value":[%b{}]}' % (b"{}, " * NINE_MILLION)),
    ),
    "JSON values": (
        "values",
        JSON,
        lambda: json_with(b'{"vr":"DS","Value":[%b0]}' % (b"0," * 25_000_000)),
    ),
    "JSON lists": ("header_size", JSON, lambda: b"[%b[]]" % (b"[]," * NINE_MILLION)),
    "JSON instances": ("parts", JSON, lambda: b"[%b{}]" % (b"{}," * 1_000_000)),
    "XML items": ("items", XML, lambda: xml_with(b"<Item/>" * NINE_MILLION)),
    "XML items in UTF-16": (
        "items",
        XML,
        lambda: xml_with(b"<Item/>" * 3_000_000).decode().encode("utf-16"),
    ),
    "XML nodes": ("header_size", XML, lambda: xml_with(b"<a/>" * NINE_MILLION)),
    "ZIP members": ("zip_members", ZIP, crowded_zip),
    "gzip members": ("inflated_size", ZIP, lambda: gzip.compress(EMPTY_GZIP * 1_100_000, 1)),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_bomb_is_refused_by_name(archive, name):
    limit, media_type, make = BOMBS[name]
    body = make()
    with capped(archive, mebibytes=400, seconds=10):
        response = archive.post(body, media_type)
    assert response.status_code == 413 and f"limits.{limit} " in response.text
    assert archive.has_no_spools()


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_is_inflated_a_little_at_a_time(archive, method):
    size = 96 * MIB
    sent = instance(PixelData=None)
    head = encoded(sent) + element(0x7FE00010, b"OB", b"")[:-4] + struct.pack("<I", size)
    packed = zipped(method, [head, *[bytes(MIB)] * 96])
    with capped(archive, mebibytes=64, seconds=10):
        assert archive.post(packed, ZIP).status_code == 200
    assert archive.http.head(path_of(sent)).status_code == 200


def test_gzip_padding_is_skipped_quickly(archive):
    padded = gzip.compress(gzip.compress(encoded(instance()))) + gzip.compress(bytes(MIB)) * 200
    with capped(archive):
        assert archive.post(padded, ZIP).status_code == 200


ORDER = {"PatientID": "1", "PatientName": "A^B", "Modality": "CT"}
REQUESTS = {
    "CSV orders": ("orders", "worklist", lambda: b"PatientID,PatientName\n" + b"1,A\n" * 500_000),
    "JSON orders": ("orders", "worklist", lambda: orjson.dumps([ORDER] * 200_000)),
    "CSV lines": ("items", "worklist", lambda: b"PatientID,PatientName" + b"\n" * 50 * MIB),
    "CSV columns": (
        "order_columns",
        "worklist",
        lambda: b"PatientID,PatientName," + b",".join(b"c%dqqqqq" % n for n in range(9000)),
    ),
    "an order's items": (
        "items",
        "worklist",
        lambda: b'{"ReferencedStudySequence":[%b{}]}' % (b"{}," * NINE_MILLION),
    ),
    "orders' size": ("message_size", "worklist", lambda: b" " * 65 * MIB),
    "a list": ("json_values", "tokens", lambda: b'{"studies":[%b0]}' % (b"0," * 900_000)),
    "a longer list": ("json_size", "tokens", lambda: b'{"studies":[%b0]}' % (b"0," * NINE_MILLION)),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_management_request_is_refused_by_name(archive, name):
    limit, path, make = REQUESTS[name]
    body = make()
    with capped(archive, mebibytes=300):
        problem = archive.api("POST", path, content=body, status=413)
    assert f"limits.{limit} " in problem["detail"]


def test_countless_faults_are_not_listed(archive):
    body = {"name": "many", "role": "reader", "studies": [0] * 40_000}
    with capped(archive, mebibytes=300):
        problem = archive.api("POST", "tokens", content=orjson.dumps(body), status=400)
    assert problem["detail"] == "The body has 40000 invalid values"


def test_a_commitment_request_is_limited_too(archive):
    body = json_with(b'{"vr":"SQ","Value":[%b{}]}' % (b"{}," * NINE_MILLION))
    with capped(archive, mebibytes=300):
        response = archive.post(body, JSON, f"/commitment-requests/{uid()}")
    assert response.status_code == 413 and "limits.items " in response.text


def test_near_misses_of_a_boundary_cost_no_more_than_their_size(archive):
    body = b"--b\r\n\r\n" + b"\n--bx" * 200_000 + b" " * 30 * MIB + b"\r\n--b--\r\n"
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    with capped(archive, mebibytes=400):
        archive.api("POST", "worklist", content=body, headers=headers, status=400)


def test_a_slide_with_300_000_items_is_stored(archive):
    position = element(0x0040072A, b"DS", b"12.5") + element(0x0048021E, b"SL", EMPTY)
    frame = item(
        sequence(0x00209111, item(element(0x00209157, b"UL", bytes(8))))
        + sequence(0x0048021A, item(position))
    )
    archive.store(file_with(sequence(0x52009230, frame * 100_000)))
