import io
import zipfile
from xml.etree import ElementTree

import httpx
import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.encaps import encapsulate, encapsulate_extended

from tests.rig import samples, tools
from tests.rig.samples import encoded, instance, item, read, renamed, uid
from tests.rig.server import parts, path_of

OBJECTS = 'multipart/related; type="application/dicom"'
STORED_FRAMES = "multipart/related; type=application/octet-stream; transfer-syntax=*"
EXPLICIT, IMPLICIT = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian
PLAIN = [EXPLICIT, IMPLICIT, uids.DeflatedExplicitVRLittleEndian, uids.ExplicitVRBigEndian]
FRAMES = [b"\xff\xd8\xff" + bytes([n]) * 21 for n in range(3)]


def compressed(pixel_data, like=None, syntax=uids.JPEGBaseline8Bit, **more):
    return instance(like, syntax, NumberOfFrames=3, PixelData=pixel_data, **more)


@pytest.fixture(scope="module")
def study(server):
    first = instance(syntax=IMPLICIT, InstanceNumber=2, SeriesNumber=1)
    members = [instance(first, InstanceNumber=1), first]
    members.append(instance(first, SeriesInstanceUID=uid(), SeriesNumber=2))
    server.store(*reversed(members))
    return members


@pytest.mark.parametrize(("level", "count"), [("study", 3), ("series", 2), ("instance", 1)])
def test_each_level_comes_in_order_as_parts_and_as_a_zip(server, study, level, count):
    path, files = path_of(study[0], level), [encoded(each) for each in study[:count]]
    assert [body for _, body in parts(server.get(path))] == files
    bundle = zipfile.ZipFile(io.BytesIO(server.get(f"{path}?accept=application/zip").content))
    assert [bundle.read(name) for name in bundle.namelist()] == files
    assert len(server.get(f"{path}/metadata").json()) == count
    assert [body for _, body in parts(server.get(f"{path}/pixeldata"))] == [bytes(range(8))] * count


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("", IMPLICIT),
        ("application/json", IMPLICIT),
        ("text/html,application/xml;q=0.9,image/webp,*/*;q=0.8", IMPLICIT),
        (OBJECTS, EXPLICIT),
        (f"{OBJECTS}; transfer-syntax={EXPLICIT}, {OBJECTS}; transfer-syntax=*", IMPLICIT),
        (f"{OBJECTS}; transfer-syntax={EXPLICIT}, {OBJECTS}; transfer-syntax=*; q=0.9", EXPLICIT),
        (
            f"{OBJECTS}; transfer-syntax=1.2.3, {OBJECTS}; transfer-syntax={PLAIN[2]}; q=0.1",
            PLAIN[2],
        ),
    ],
)
def test_the_syntax_is_negotiated(server, study, accept, expected):
    ((headers, body),) = parts(server.get(path_of(study[1]), accept))
    assert headers["Content-Type"] == f"application/dicom; transfer-syntax={expected}"
    assert read(body).file_meta.TransferSyntaxUID == expected


@pytest.mark.parametrize("target", PLAIN)
@pytest.mark.parametrize(
    "name",
    [
        "MR_small_implicit.dcm",
        "MR_small_bigendian.dcm",
        "image_dfl.dcm",
        "rtdose_expb.dcm",
        "SC_rgb_small_odd.dcm",
    ],
)
def test_plain_syntaxes_convert_as_dcmtk_and_pydicom_read_them(server, tmp_path, name, target):
    source = server.store(renamed(name))
    (tmp_path / "converted").write_bytes(file := server.fetch(source, target))
    assert "E: " not in tools.run("dcmdump", tmp_path / "converted").stdout[:3]
    converted = read(file)
    assert converted.file_meta.TransferSyntaxUID == target
    assert np.array_equal(converted.pixel_array, source.pixel_array)
    for element in source:
        if element.keyword != "PixelData" and element.tag.element:
            assert converted[element.tag].value == element.value


def test_what_cannot_be_converted_is_said_before_the_body(server):
    plain = instance()
    opaque = server.store(compressed(encapsulate(FRAMES), plain, uids.MPEG4HP41), plain)
    accept = f"{OBJECTS}; transfer-syntax={IMPLICIT}"
    response = server.get(path_of(plain, "study"), accept)
    assert (response.status_code, len(parts(response))) == (206, 1)
    assert "1 of 2" in response.headers["warning"]
    assert server.get(path_of(opaque), accept).status_code == 406


def test_a_bare_data_set_is_served_as_part_10_or_as_it_came(server):
    sent = instance()
    bare = server.store(samples.data_set_bytes(encoded(sent)))
    assert server.fetch(sent)[128:132] == b"DICM"
    assert samples.data_set_bytes(server.fetch(sent)) == server.fetch(sent, original="true") == bare


def test_an_instance_is_not_found_under_another_parent(server, study):
    other = server.store(instance())
    for path in (
        f"{path_of(other, 'series')}/instances/{study[0].SOPInstanceUID}",
        f"{path_of(other, 'study')}/series/{study[0].SeriesInstanceUID}/metadata",
        "/studies/%00",
    ):
        assert server.get(path).status_code == 404


def test_metadata_is_validated_and_compressed(server):
    first = server.store(instance())
    path = f"{path_of(first, 'study')}/metadata"
    response = server.get(path)
    assert response.headers["content-encoding"] == "gzip"
    assert (
        server.get(path, headers={"Accept-Encoding": "gzip;q=0"}).headers.get("content-encoding")
        is None
    )
    held = {"If-None-Match": response.headers["etag"]}
    assert server.get(path, headers=held).status_code == 304
    assert server.get(path, "application/dicom+xml", held).status_code == 200
    server.store(instance(first, SOPInstanceUID=first.SOPInstanceUID, InstanceNumber=9))
    assert server.get(path, headers=held).json()[0]["00200013"]["Value"] == [9]


def test_large_binary_values_have_uris_that_work(server):
    wave = bytes(range(256)) * 5
    sent = instance(
        WaveformSequence=[item(), item(WaveformBitsAllocated=16, WaveformData=wave)],
        ICCProfile=bytes(1024),
        ImageComments='"BulkDataURI":"x',
    )
    (header,) = server.get(f"{path_of(server.store(sent))}/metadata").json()
    assert "InlineBinary" in header["00282000"]
    assert header["00204000"]["Value"] == [sent.ImageComments]
    uri = header["54000100"]["Value"][1]["54001010"]["BulkDataURI"]
    found = {
        h["Content-Location"]: body for h, body in parts(server.get(f"{path_of(sent)}/bulkdata"))
    }
    assert found == {uri: wave, header["7FE00010"]["BulkDataURI"]: sent.PixelData}
    document = ElementTree.fromstring(
        server.get(f"{path_of(sent)}/metadata", "application/dicom+xml").content
    )
    assert document.find(".//{*}BulkData").get("uri") == uri

    def ranged(span):
        response = server.get(uri, "application/octet-stream", {"Range": f"bytes={span}"})
        return response.status_code, response.headers["content-range"], response.content

    assert ranged("1-3") == (206, "bytes 1-3/1280", wave[1:4])
    assert ranged("-2") == ranged("1278-") == (206, "bytes 1278-1279/1280", wave[-2:])
    assert ranged("1280-")[:2] == (416, "bytes */1280")


@pytest.mark.parametrize("fragments", [1, 3])
@pytest.mark.parametrize("has_table", [False, True])
def test_compressed_frames_come_as_stored(server, fragments, has_table):
    sent = server.store(compressed(encapsulate(FRAMES, fragments, has_table)))
    found = parts(server.get(f"{path_of(sent)}/frames/3,1", STORED_FRAMES))
    assert [body for _, body in found] == [FRAMES[2], FRAMES[0]]
    assert found[0][0]["Content-Type"].endswith(f"; transfer-syntax={uids.JPEGBaseline8Bit}")


def test_an_extended_offset_table(server):
    data, offsets, lengths = encapsulate_extended(FRAMES)
    sent = server.store(
        compressed(data, ExtendedOffsetTable=offsets, ExtendedOffsetTableLengths=lengths)
    )
    assert server.get(f"{path_of(sent)}/frames/2", "image/jpeg").content == FRAMES[1]
    assert [body for _, body in parts(server.get(f"{path_of(sent)}/pixeldata"))] == FRAMES


def test_one_bit_frames_start_at_bit_zero(server):
    bits = np.random.default_rng(1).integers(0, 2, (3, 9), "u1")
    packed = np.packbits(bits, bitorder="little").tobytes()
    sent = instance(
        Rows=3,
        Columns=3,
        BitsAllocated=1,
        BitsStored=1,
        HighBit=0,
        NumberOfFrames=3,
        PixelData=packed,
    )
    found = parts(server.get(f"{path_of(server.store(sent))}/frames/1,2,3"))
    assert [body for _, body in found] == [
        np.packbits(f, bitorder="little").tobytes() for f in bits
    ]


@pytest.mark.parametrize("name", ["rtdose_expb.dcm", "image_dfl.dcm"])
def test_plain_frames_are_little_endian(server, name):
    sent = server.store(renamed(name))
    pixels = sent.pixel_array.reshape(-1, sent.Rows, sent.Columns)
    ((headers, body),) = parts(server.get(f"{path_of(sent)}/frames/{len(pixels)}", STORED_FRAMES))
    assert headers["Content-Type"] == f"application/octet-stream; transfer-syntax={EXPLICIT}"
    assert body == pixels[-1].astype(pixels.dtype.newbyteorder("<")).tobytes()


@pytest.mark.parametrize(("frames", "status"), [("0", 400), ("a", 400), ("1,,2", 400), ("2", 404)])
def test_a_bad_frame_list(server, study, frames, status):
    assert server.get(f"{path_of(study[0])}/frames/{frames}").status_code == status


def test_a_damaged_file_is_never_served_as_whole(start):
    server = start()
    first = instance(InstanceNumber=1, PixelData=bytes(3 << 20))
    second = instance(first, InstanceNumber=2)
    server.store(first, second)
    min((server.data / "objects").rglob("*.dcm"), key=lambda p: p.stat().st_size).write_bytes(
        b"short"
    )
    assert server.get(path_of(second)).status_code == 500
    rest = server.get(path_of(first, "study"))
    assert rest.status_code == 206
    assert second.SOPInstanceUID in rest.headers["Warning"]


def test_a_file_that_is_damaged_during_the_answer_breaks_the_answer_off(start):
    server = start()
    first = instance(InstanceNumber=1, PixelData=bytes(64 << 20))  # more than the sockets buffer
    server.store(first, instance(first, InstanceNumber=2))
    last = min((server.data / "objects").rglob("*.dcm"), key=lambda p: p.stat().st_size)
    with server.http.stream("GET", path_of(first, "study")) as answer:
        assert answer.status_code == 200
        last.write_bytes(b"short")
        with pytest.raises(httpx.RemoteProtocolError):
            answer.read()
