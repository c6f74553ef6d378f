"""A photograph, a letter or a video becomes an instance, by a form or with metadata."""

import io
import json
from pathlib import Path

import av
import imagecodecs
import numpy as np
import pytest
from dicomweb_client import DICOMwebClient
from PIL import ExifTags, Image, ImageOps
from pydicom.encaps import generate_frames

from app.config import Settings
from tests.rig import samples, tools
from tests.rig.embedded import Embedded
from tests.rig.packing import zipped
from tests.rig.samples import encoded, instance, item, read, uid
from tests.rig.server import RELATED, path_of, related

PIXELS = np.random.default_rng(1).integers(0, 256, (4, 6, 3), np.uint8).repeat(8, 0).repeat(8, 1)
PICTURE = Image.fromarray(PIXELS)
PLACE = "+51.5007-000.1246/"
H265_FILM = Path(samples.__file__).with_name("h265.mp4")
"""Five grey frames, otherwise as `film` writes them. x265 can corrupt its process's memory."""


def saved(image, kind, **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def photograph(orientation=1):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSMapDatum: PLACE}
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: "2030:01:31 14:30:05"}
    return saved(PICTURE, "JPEG", exif=exif, comment=PLACE) + PLACE.encode()


def film(pixel_format="yuv420p", **options):
    with av.open(file := io.BytesIO(), "w", format="mp4", options=options) as container:
        container.metadata["comment"] = PLACE
        track = container.add_stream("libx264", 20)
        track.height, track.width, track.pix_fmt = 128, 192, pixel_format
        for _ in range(5):
            container.mux(track.encode(av.VideoFrame.from_ndarray(PIXELS, "rgb24")))
        container.mux(track.encode(None))
    return file.getvalue()


JPEG, PNG, PDF = photograph(), saved(PICTURE, "PNG"), saved(PICTURE, "PDF")


def post(server, study, *files, headers=None, **fields):
    path = f"/studies/{study}" if study else "/studies"
    parts = [("file", (f"{number}.bin", file)) for number, file in enumerate(files)]
    return server.http.post(path, files=parts, data=fields, headers=headers)


def files_of(server, response):
    assert response.status_code == 200, response.text
    urls = [each["00081190"]["Value"][0] for each in response.json()["00081199"]["Value"]]
    return [server.get(url, "application/dicom; transfer-syntax=*").content for url in urls]


def checked(server, response, folder):
    """The one stored instance, which dciodvfy passes and the archive can draw."""
    (file,) = files_of(server, response)
    (folder / "stored.dcm").write_bytes(file)
    report = tools.run("dciodvfy", folder / "stored.dcm", check=False).stdout
    stored = samples.read(file)
    is_too_new = "HEVC" in stored.file_meta.TransferSyntaxUID.name  # for dciodvfy to read
    assert is_too_new or "Error" not in report, report
    assert PLACE.encode() not in file
    assert server.get(f"{path_of(stored)}/thumbnail", "image/png").status_code == 200
    return stored


def decoded(file, mode="RGB"):
    return np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(file))).convert(mode))


@pytest.fixture(scope="module")
def study(server):
    return server.store(instance(AccessionNumber="A1", StudyDate="20300130")).StudyInstanceUID


def test_one_curl_line_adds_a_photograph_to_a_corrected_study_once(server, tmp_path):
    def correct(**attributes):
        server.api(
            "POST", "corrections", {"study": held.StudyInstanceUID, "attributes": attributes}
        )

    def send():
        fields = ["-F", f"file=@{tmp_path}/wound.jpg", "-F", "SeriesDescription=Wunde, größer"]
        tools.run("curl", "-sS", "--fail-with-body", *fields, server.url + path_of(held, "study"))

    held = server.store(instance(PatientSex="F", AccessionNumber="A1", StudyDate="20300130"))
    correct(PatientName="Müller^Anna")
    (tmp_path / "wound.jpg").write_bytes(JPEG)
    send()
    correct(AccessionNumber="A2")
    send()
    client = DICOMwebClient(server.url)
    (series,) = client.search_for_series(held.StudyInstanceUID, search_filters={"Modality": "XC"})
    (stored,) = client.retrieve_series(
        held.StudyInstanceUID, series["0020000E"]["Value"][0], (("application/dicom", "*"),)
    )
    assert (stored.PatientID, stored.PatientName) == (held.PatientID, "Müller^Anna")
    assert (stored.PatientSex, stored.AccessionNumber, stored.StudyDate) == ("F", "A2", "20300130")
    assert (stored.SeriesDescription, stored.ContentDate) == ("Wunde, größer", "20300131")
    assert server.get(path_of(stored), "application/dicom", version=2).status_code == 404


def test_an_upright_jpeg_keeps_its_compressed_pixels(server, study, tmp_path):
    stored = checked(server, post(server, study, JPEG), tmp_path)
    assert stored.file_meta.TransferSyntaxUID.name.startswith("JPEG Baseline")
    assert np.array_equal(decoded(next(generate_frames(stored.PixelData))), decoded(JPEG))


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_jpeg_is_turned_as_the_camera_was_held(server, study, orientation):
    file = photograph(orientation)
    (stored,) = map(samples.read, files_of(server, post(server, study, file)))
    assert np.array_equal(stored.pixel_array, decoded(file))


WORDS = PIXELS.astype(np.uint16) * 255
INK = np.dstack([np.zeros_like(PIXELS), PIXELS[..., 0]])
PICTURES = {
    "progressive": (saved(PICTURE, "JPEG", progressive=True), None),
    "CMYK": (saved(PICTURE.convert("CMYK"), "JPEG"), None),
    "RGB JPEG": (saved(PICTURE, "JPEG", keep_rgb=True), None),
    "palette": (saved(PICTURE.quantize(), "PNG"), PIXELS),
    "GIF": (saved(PICTURE, "GIF"), PIXELS),
    "1 bit": (saved(Image.fromarray(PIXELS[..., 0] > 99), "PNG"), (PIXELS[..., 0] > 99) * 255),
    "alpha": (saved(Image.fromarray(INK), "PNG"), np.dstack([255 - PIXELS[..., 0]] * 3)),
    "16-bit grey": (imagecodecs.png_encode(WORDS[..., 0].copy()), WORDS[..., 0]),
    "16-bit colour": (imagecodecs.png_encode(WORDS), WORDS),
}


@pytest.mark.parametrize("kind", PICTURES)
def test_other_pictures_are_decoded_without_loss(server, study, tmp_path, kind):
    file, expected = PICTURES[kind]
    stored = checked(server, post(server, study, file), tmp_path)
    assert np.array_equal(stored.pixel_array, decoded(file) if expected is None else expected)
    assert (stored.get("LossyImageCompression") == "01") == (expected is None)


def test_a_letter_comes_back_as_it_was_sent(server, study, tmp_path):
    stored = checked(server, post(server, study, PDF, DocumentTitle="Referral"), tmp_path)
    assert (stored.Modality, stored.DocumentTitle) == ("DOC", "Referral")
    assert stored.EncapsulatedDocument[: stored.EncapsulatedDocumentLength] == PDF


@pytest.mark.parametrize(
    ("make", "syntax"),
    [
        (film, "102"),
        (lambda: film(movflags="frag_keyframe+empty_moov"), "102"),
        (H265_FILM.read_bytes, "107"),
    ],
)
def test_a_video_is_described_by_its_boxes(server, study, tmp_path, make, syntax):
    file = make()
    assert PLACE.encode() in file
    stored = checked(server, post(server, study, file), tmp_path)
    assert stored.file_meta.TransferSyntaxUID == f"1.2.840.10008.1.2.4.{syntax}"
    assert (stored.Rows, stored.Columns, stored.NumberOfFrames) == (128, 192, 5)
    assert (stored.FrameTime, stored.CineRate) == (50, 20)
    assert server.get(f"{path_of(stored)}/frames/5/rendered", "image/png").status_code == 200


def test_a_damaged_file_is_refused_and_the_others_are_stored(server, study):
    for file in (saved(PICTURE, "JPEG"), PNG, PDF, film()):
        response = post(server, study, file[:-40], PNG)
        assert response.status_code == 202 and "cut short" in response.text
    checksum_at = PNG.rindex(b"IEND") - 8
    wrong_checksum = PNG[:checksum_at] + bytes(4) + PNG[checksum_at + 4 :]
    assert post(server, study, wrong_checksum).status_code == 409
    response = post(server, study, film(pixel_format="yuv444p"))
    assert response.status_code == 409 and "no transfer syntax for this video" in response.text
    assert server.has_no_spools()


def test_a_sender_is_told_how_to_send_what_is_not_taken(server, study):
    assert "Convert HEIC" in post(server, study, b"\0\0\0\x18ftypheic" + bytes(12)).text
    assert "in a form" in server.post(JPEG, "image/jpeg", f"/studies/{study}").text


def test_files_for_a_new_patient_share_one_study_however_often_they_are_sent(server):
    patient = {"PatientID": uid()[-16:], "PatientName": "Doe^Jane", "PatientWeight": "70.0"}
    first, again = (
        files_of(server, post(server, None, JPEG, photograph(3), PDF, **patient)) for _ in range(2)
    )
    assert first == again
    (found,) = server.find(PatientID=patient["PatientID"])
    assert (found.NumberOfStudyRelatedSeries, found.NumberOfStudyRelatedInstances) == (2, 3)
    assert found.StudyDate


def test_a_letter_finds_its_study_by_accession_and_its_patient_by_any_of_their_names(server):
    accession = uid()[-16:]
    held = server.store(instance(PatientName="Doe^Jane", AccessionNumber=accession))
    server.store(other := instance(PatientID=held.PatientID, PatientName="Roe^Jane"))
    (review,) = server.listed("qa", study=other.StudyInstanceUID)
    server.api("POST", f"qa/{review['id']}/accept")
    fields = {"PatientID": held.PatientID, "PatientName": "Roe^Jane", "AccessionNumber": accession}
    letter = read(*files_of(server, post(server, None, PDF, **fields)))
    assert (letter.StudyInstanceUID, letter.PatientName) == (held.StudyInstanceUID, "Doe^Jane")
    assert "another PatientID" in post(server, None, PDF, **fields | {"PatientID": "P1"}).text
    server.store(instance(AccessionNumber=accession))
    assert "Several studies" in post(server, None, JPEG, **fields).text

    survivor = server.store(instance(PatientName="Poe^Jane"))
    merge = {"patient": {"id": held.PatientID}, "into": {"id": survivor.PatientID}}
    server.api("POST", "corrections/merge", merge)
    assert post(server, None, JPEG, PatientID=held.PatientID, PatientName="Doe^Jane").is_success
    assert len(server.find(PatientID=survivor.PatientID)) == 4


def test_a_doubt_about_the_patient_refuses_the_file(server):
    held, trashed, doubted = instance(), instance(), instance()
    server.store(held, trashed, doubted, instance(doubted, PatientName="Other^Person"))
    server.http.delete(path_of(trashed, "study")).raise_for_status()
    other = {"PatientID": held.PatientID, "PatientName": "Secret^Name"}
    cases = [
        (None, {}, "no patient"),
        (uid(), {}, "no patient"),
        (None, {"PatientID": "P1"}, "no patient"),
        (None, other, "another PatientName"),
        (held.StudyInstanceUID, other, "another PatientName"),
        (held.StudyInstanceUID, {"PatientID": "P1"}, "another PatientID"),
        (held.StudyInstanceUID, {"PatinetID": "P1"}, "did you mean PatientID"),
        (held.StudyInstanceUID, {"StudyInstanceUID": uid()}, "another study"),
        (held.StudyInstanceUID, {"SOPInstanceUID": held.SOPInstanceUID}, "the archive sets it"),
        (held.StudyInstanceUID, {"PatientAge": "Secret"}, "PatientAge cannot be used"),
        (trashed.StudyInstanceUID, {}, "trash"),
        (doubted.StudyInstanceUID, {}, "QA item"),
    ]
    for study, fields, reason in cases:
        response = post(server, study, JPEG, **fields)
        assert response.status_code == 409 and reason in response.text, (fields, response.text)
    assert len(server.find("/instances", PatientID=held.PatientID)) == 1
    assert "Secret" not in server.log


def test_a_form_that_breaks_off_stores_no_file(server, study):
    file = ('Content-Disposition: form-data; name="file"; filename="a.png"', PNG)
    body = related(file, ('Content-Disposition: form-data; name="PatientID"', b"SOMEONE ELSE"))
    cut = body[: body.index(b"ELSE")]
    response = server.post(cut, "multipart/form-data", f"/studies/{study}")
    assert response.status_code == 409 and "a field may be missing" in response.text


def test_fields_and_zipped_pictures_are_not_taken_for_more_than_they_are(server):
    held = instance()
    response = post(server, held.StudyInstanceUID, zipped({"a": encoded(held), "logo.jpg": JPEG}))
    assert len(files_of(server, response)) == 1 and "Skipped 1" in response.headers["Warning"]
    response = post(server, None, encoded(held), PatientID="P1")
    assert response.status_code == 202 and "the form has none" in response.text


@pytest.mark.slow
def test_a_token_adds_only_to_its_own_studies_and_none_to_a_study_on_hold(tmp_path):
    with Embedded(Settings(data=tmp_path / "data", patient_conflicts="hold")) as server:
        own, other = instance(), instance()
        on_hold = instance(PatientID=own.PatientID, PatientName="Other^Person")
        server.store(own, other)
        server.store(on_hold)
        assert "QA item" in post(server, on_hold.StudyInstanceUID, PNG).text
        admin = server.api("POST", "tokens", {"name": "admin", "role": "admin"})["token"]
        server.http.headers["Authorization"] = f"Bearer {admin}"
        limited = {"name": "nurse", "role": "writer", "studies": [own.StudyInstanceUID]}
        headers = {"Authorization": f"Bearer {server.api('POST', 'tokens', limited)['token']}"}
        assert post(server, own.StudyInstanceUID, PNG, headers=headers).status_code == 200
        for fields in (
            {"StudyInstanceUID": other.StudyInstanceUID},
            {"PatientID": "P1", "PatientName": "Doe"},
        ):
            assert "does not cover" in post(server, None, PNG, headers=headers, **fields).text


def post_described(server, metadata, media_type, file, study=""):
    root = "application/dicom+xml" if isinstance(metadata, str) else "application/dicom+json"
    document = metadata if isinstance(metadata, str) else json.dumps([metadata])
    body = related(
        (f"Content-Type: {root}", document.encode()),
        (f"Content-Type: {media_type}\r\nContent-Location: urn:file", file),
    )
    path = f"/studies/{study}".rstrip("/")
    return server.post(body, RELATED.replace("application/dicom", root), path)


@pytest.mark.parametrize(
    ("media_type", "sop_class", "make"),
    [
        ("image/jpeg", "77.1.4", lambda: JPEG),
        ("image/png", "7", lambda: PNG),
        ("video/mp4", "77.1.4.1", film),
        ("application/pdf", "104.1", lambda: PDF),
    ],
)
def test_metadata_may_leave_out_what_the_file_tells(server, tmp_path, media_type, sop_class, make):
    sent = item(
        SOPClassUID=f"1.2.840.10008.5.1.4.1.1.{sop_class}",
        SOPInstanceUID=uid(),
        SeriesInstanceUID=uid(),
        StudyInstanceUID=uid(),
        PatientID=uid()[-16:],
    )
    key = "00420011" if media_type == "application/pdf" else "7FE00010"
    metadata = sent.to_json_dict() | {key: {"vr": "OB", "BulkDataURI": "urn:file"}}
    stored = checked(server, post_described(server, metadata, media_type, make()), tmp_path)
    assert all(stored[element.tag] == element for element in sent)


def test_metadata_without_a_patient_takes_the_studys_or_is_refused(server, study, tmp_path):
    metadata = """<NativeDicomModel>
        <DicomAttribute tag="0008103E" vr="LO"><Value number="1">Scar</Value>
        </DicomAttribute>
        <DicomAttribute tag="7FE00010" vr="OB"><BulkData uri="urn:file"/></DicomAttribute>
    </NativeDicomModel>"""
    assert "no patient" in post_described(server, metadata, "image/png", PNG).text
    stored = checked(server, post_described(server, metadata, "image/png", PNG, study), tmp_path)
    assert (stored.AccessionNumber, stored.SeriesDescription) == ("A1", "Scar")

    named = item(SOPClassUID=stored.SOPClassUID, SOPInstanceUID=uid(), SeriesInstanceUID=uid())
    named.StudyInstanceUID = study
    metadata = named.to_json_dict() | {"7FE00010": {"vr": "OB", "BulkDataURI": "urn:file"}}
    (file,) = files_of(server, post_described(server, metadata, "image/png", PNG))
    assert samples.read(file).PatientID == stored.PatientID


@pytest.mark.parametrize(
    ("media_type", "make", "status"),
    [
        ("image/jpeg", lambda: JPEG, 200),
        ("image/jpeg", lambda: saved(PICTURE, "JPEG")[:-2], 200),
        ("application/pdf", lambda: PDF, 200),
        ("application/pdf", lambda: PDF.replace(b"%%EOF", b""), 200),
        ("video/mp4", lambda: film(pixel_format="yuv444p"), 202),  # B007, as it has no Rows
        ("image/png", lambda: PNG[:-40], 409),
    ],
)
def test_metadata_with_its_four_uids_needs_nothing_else(server, media_type, make, status):
    sent = item(
        SOPClassUID="1.2.840.10008.5.1.4.1.1." + ("104.1" if "pdf" in media_type else "7"),
        SOPInstanceUID=uid(),
        SeriesInstanceUID=uid(),
        StudyInstanceUID=uid(),
    )
    key = "00420011" if media_type == "application/pdf" else "7FE00010"
    metadata = sent.to_json_dict() | {key: {"vr": "OB", "BulkDataURI": "urn:file"}}
    file = make()
    for _ in range(2):
        response = post_described(server, metadata, media_type, file)
        assert response.status_code == status and "newest" not in response.text, response.text
    if status == 409:
        assert "cut short" in response.text
    else:
        assert file[-20:-2] in server.fetch(sent) or file is JPEG
