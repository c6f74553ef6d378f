"""Bulk data at a study's, series' or instance's own URL, where older clients ask for it."""

from types import SimpleNamespace

import numpy as np
import pytest
from dicomweb_client import DICOMwebClient
from pydicom import uid as uids
from pydicom.encaps import encapsulate

from tests.rig import people
from tests.rig.decoding import by_ffmpeg, codestreams
from tests.rig.samples import image, instance, item, read, uid
from tests.rig.server import parts, path_of, wait_for

PIXELS = np.arange(2 * 16 * 16, dtype="u2").reshape(2, 16, 16)
WAVE = bytes(range(256)) * 5
RAW = 'multipart/related; type="application/octet-stream"'


def multipart(*media_types):
    return ", ".join(f'multipart/related; type="{each}"' for each in media_types)


def pixel_uri(server, data_set, **params):
    (header,) = server.get(f"{path_of(data_set)}/metadata", **params).json()
    return header["7FE00010"]["BulkDataURI"]


def by_location(response):
    return {headers["Content-Location"]: body for headers, body in parts(response)}


@pytest.fixture(scope="module")
def study(server):
    """A plain image and an RLE cine, and in other series a waveform and a bare header."""
    plain = image(PIXELS[0], InstanceNumber=1, SeriesNumber=1)
    cine = image(PIXELS, plain, InstanceNumber=2, SeriesNumber=1)
    cine.compress(uids.RLELossless, encoding_plugin="pydicom")
    no_pixels = {"PixelData": None, "Rows": None, "Columns": None, "SeriesNumber": 2}
    waves = [item(WaveformBitsAllocated=16, WaveformData=WAVE)]
    ecg = people.another_series(plain, SOPClassUID=uids.GeneralECGWaveformStorage, **no_pixels)
    ecg.WaveformSequence = waves
    bare = people.another_series(plain, SOPClassUID=uids.RTPlanStorage, **no_pixels)
    server.store(plain, cine, ecg, bare)
    return SimpleNamespace(plain=plain, cine=cine, ecg=ecg, bare=bare)


@pytest.mark.parametrize(("level", "count"), [("study", 3), ("series", 2), ("instance", 1)])
def test_octet_stream_gives_every_value_uncompressed(server, study, level, count):
    response = server.get(path_of(study.plain, level), RAW)
    expected = [
        (pixel_uri(server, study.plain), PIXELS[0].tobytes()),
        (pixel_uri(server, study.cine), PIXELS.tobytes()),
        (f"{server.url}{path_of(study.ecg)}/bulkdata/54000100/1/54001010", WAVE),
    ]
    assert response.status_code == 200 and response.headers["content-type"].startswith(RAW)
    assert by_location(response) == dict(expected[:count])


@pytest.mark.parametrize(
    ("asked", "given", "syntax"),
    [
        ("image/jpeg", "image/jpeg", uids.JPEGLosslessSV1),
        ("image/dicom+jpeg", "image/jpeg", uids.JPEGLosslessSV1),
        ("image/jp2", "image/jp2", uids.JPEG2000Lossless),
        ("image/x-jls", "image/jls", uids.JPEGLSLossless),
        ("image/jphc", "image/jphc", uids.HTJ2KLossless),
        ("image/x-dicom-rle", "image/dicom-rle", uids.RLELossless),
        ("image/dicom+rle", "image/dicom-rle", uids.RLELossless),
        ("image/*", "image/dicom-rle", uids.RLELossless),
    ],
)
def test_a_compressed_type_gives_a_part_for_each_frame(server, study, asked, given, syntax):
    found = parts(server.get(path_of(study.cine), multipart(asked)))
    uri = pixel_uri(server, study.cine)
    assert [(each["Content-Type"], each["Content-Location"]) for each, _ in found] == [
        (f"{given}; transfer-syntax={syntax}", f"{uri}/frames/{number}") for number in (1, 2)
    ]
    whole = read(server.fetch(study.cine, syntax))
    assert [body for _, body in found] == codestreams(whole)


def test_a_frames_location_can_be_retrieved(server, study):
    client = DICOMwebClient(server.url)
    found = by_location(server.get(path_of(study.plain, "series"), multipart("image/dicom-rle")))
    assert len(found) == 3 and pixel_uri(server, study.plain) in found
    for location, body in found.items():
        assert client.retrieve_bulkdata(location, media_types=("image/dicom-rle",)) == [body]
    uri = pixel_uri(server, study.cine)
    assert server.get(f"{uri}/frames/3").status_code == 404
    assert server.get(f"{uri}/frames/x").status_code == 400
    assert server.get(uri.replace("7FE00010", "00282000/frames/1")).status_code == 404


def test_what_has_no_acceptable_form_is_left_out_and_named(server, study):
    path = path_of(study.plain, "study")
    response = server.get(path, multipart("image/jp2"))
    assert (response.status_code, len(parts(response))) == (206, 3)
    assert "1 of 3" in response.headers["warning"]
    assert study.ecg.SOPInstanceUID in response.headers["warning"]
    both = server.get(path, multipart("image/*", "application/octet-stream"))
    assert (both.status_code, len(parts(both))) == (200, 4)
    assert server.get(path, multipart("video/*")).status_code == 406
    assert server.get(path_of(study.bare), RAW).status_code == 406
    picture = server.get(path_of(study.plain), "image/jpeg")
    assert picture.status_code == 406 and "/rendered" in picture.text


def test_a_video_is_one_part(server):
    cine = image(np.zeros((4, 32, 32), "u1"), FrameTime=80)
    video = instance(cine, uids.MPEG4HP41, NumberOfFrames=9, PixelData=encapsulate([b"mp4!"] * 2))
    server.store(cine, video)
    response = server.get(path_of(cine, "study"), multipart("video/*"))
    assert response.status_code == 206
    assert by_location(response) == {pixel_uri(server, video): b"mp4!mp4!"}
    named = f"{multipart('video/mpeg2')}; transfer-syntax={uids.MPEG2MPML}"
    ((_, stream),) = parts(server.get(path_of(cine), named))
    assert by_ffmpeg(stream, "gray").shape == (8, 32, 32)


@pytest.mark.parametrize(
    ("accept", "params"),
    [
        (multipart("*/*"), {}),
        (multipart("application/*"), {}),
        (multipart("image/jpeg", "application/dicom"), {}),
        ("image/jxl,image/*;q=0.9,*/*;q=0.8", {}),
        (f"{multipart('video/*')}, {multipart('application/dicom')};q=0.5", {}),
        (f"{RAW}, {multipart('application/dicom')};q=0.5", {"anonymize": "yes"}),
    ],
)
def test_files_come_unless_bulk_data_is_preferred_and_can_be_had(server, study, accept, params):
    ((headers, _),) = parts(server.get(path_of(study.plain), accept, **params))
    assert headers["Content-Type"].startswith("application/dicom;")


@pytest.mark.parametrize("params", [{"anonymize": "yes"}, {"original": "true"}, {"version": 1}])
def test_what_is_done_only_to_files_is_refused(server, study, params):
    assert server.get(path_of(study.plain), RAW, **params).status_code == 400


def test_a_rejected_image_is_left_out_unless_it_is_asked_for(server):
    good = image(PIXELS[0])
    bad = image(PIXELS[1], good)
    server.store(good, bad, people.note(people.QUALITY, bad))
    path = path_of(good, "series")
    assert by_location(server.get(path, RAW)) == {pixel_uri(server, good): good.PixelData}
    assert server.get(path_of(bad), RAW).status_code == 404
    for url in (path, f"{path}/bulkdata"):
        found = by_location(server.get(url, RAW, includerejected="true"))
        assert found[pixel_uri(server, bad, includerejected="true")] == bad.PixelData


def test_it_is_audited_under_the_patient_that_the_study_has_now(server):
    sent = server.store(instance(PatientID=uid()[-12:]))
    server.store(instance(sent, syntax=uids.MPEG4HP41, PixelData=encapsulate([b"mp4!"])))
    people.correct_patient(server, people.who(sent), PatientID=(new_id := uid()[-12:]))
    assert server.get(path_of(sent, "study"), RAW).status_code == 206

    def retrievals():
        events = server.listed("audit", patient_id=new_id)
        return {(each["detail"], each["failed"]) for each in events if each["name"] == "retrieve"}

    wait_for(lambda: retrievals() == {("", False), ("some left out", True)})


@pytest.mark.slow
def test_a_spanned_study_is_fetched_and_a_token_keeps_to_its_studies(server, start, study):
    near = start(f"[peers.FAR]\nurl = '{server.url}'\nspan = true\n")
    path = path_of(study.plain, "study")
    bodies = [body for _, body in parts(server.get(path, RAW))]
    assert [body for _, body in parts(near.get(path, RAW))] == bodies

    other = near.store(instance())
    admin = near.api("POST", "tokens", {"name": "admin", "role": "admin"})["token"]
    near.http.headers["Authorization"] = f"Bearer {admin}"
    limited = {"name": "guest", "role": "reader", "studies": [study.plain.StudyInstanceUID]}
    guest = {"Authorization": f"Bearer {near.api('POST', 'tokens', limited)['token']}"}
    assert [body for _, body in parts(near.get(path, RAW, guest))] == bodies
    assert near.get(path_of(other, "study"), RAW, guest).status_code == 403
