import io
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from pydicom import uid as uids

from tests.rig import people
from tests.rig.decoding import by_ffmpeg
from tests.rig.samples import image, instance, read, renamed
from tests.rig.server import parts, path_of
from tests.rig.wado_uri import wado

BYTES = np.arange(256, dtype="u1").reshape(16, 16)


@pytest.fixture(scope="module")
def cine(server):
    return server.store(image(np.stack([BYTES, BYTES.T]), syntax=uids.ImplicitVRLittleEndian))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("CT_small.dcm", "image/jpeg"),
        ("rtdose.dcm", "application/dicom"),
        ("test-SR.dcm", "text/html"),
        ("rtplan.dcm", "application/dicom"),
    ],
)
def test_the_default_type_follows_the_kind_of_object(server, name, expected):
    assert wado(server, server.store(renamed(name))).headers["content-type"].startswith(expected)


def test_content_type_is_a_list_in_order_of_preference(server, cine):
    assert (
        wado(server, cine, contentType="image/bmp,image/png,image/jpeg").headers["content-type"]
        == "image/png"
    )
    assert wado(server, cine, frameNumber=2).headers["content-type"] == "image/jpeg"
    assert wado(server, cine, contentType="image/bmp").status_code == 406


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("", uids.ExplicitVRLittleEndian),
        ("*", uids.ImplicitVRLittleEndian),
        (uids.RLELossless,) * 2,
    ],
)
def test_transfer_syntax(server, cine, asked, expected):
    found = read(wado(server, cine, contentType="application/dicom", transferSyntax=asked).content)
    assert found.file_meta.TransferSyntaxUID == expected
    assert np.array_equal(found.pixel_array, cine.pixel_array)


def test_the_picture_parameters(server, cine):
    def picture(**params):
        return np.asarray(
            Image.open(io.BytesIO(wado(server, cine, contentType="image/png", **params).content))
        )

    assert np.array_equal(picture(frameNumber=2, region="0.5,0,1,0.25"), BYTES.T[:4, 8:])
    assert (picture(rows=8).shape, picture(rows=64, columns=32).shape) == ((8, 8), (32, 32))
    assert np.array_equal(picture(windowCenter=100, windowWidth=1), (BYTES >= 100) * 255)
    assert not np.array_equal(picture(rows=128, annotation="patient"), picture(rows=128))


@pytest.mark.parametrize("params", [{}, {"transferSyntax": uids.JPEG2000}])
def test_image_quality(server, params):
    sent = server.store(renamed("MR_small.dcm"))
    low, high = (len(wado(server, sent, imageQuality=q, **params).content) for q in (10, 95))
    assert low + 500 < high


@pytest.mark.parametrize(
    ("name", "charset", "label"),
    [
        ("chrH31", "utf-8", "ISO_IR 192"),
        ("chrH32", "ISO 2022 IR 13\\ISO 2022 IR 87", ["ISO 2022 IR 13", "ISO 2022 IR 87"]),
        ("chrX1", "gb18030", "GB18030"),
        ("chrI2", "euc-kr", ["", "ISO 2022 IR 149"]),
        ("chrRuss", "iso-2022-jp", ["", "ISO 2022 IR 87"]),
        ("chrGreek", "ISO 2022 IR 100\\ISO 2022 IR 126", ["ISO 2022 IR 100", "ISO 2022 IR 126"]),
    ],
)
def test_an_object_comes_in_the_character_set_asked_for(server, name, charset, label):
    sent = server.store(renamed(f"charset_files/{name}.dcm"))
    found = read(wado(server, sent, contentType="application/dicom", charset=charset).content)
    assert (found.SpecificCharacterSet, str(found.PatientName)) == (label, str(sent.PatientName))
    assert (
        wado(server, sent, contentType="application/dicom", charset="iso-8859-1").status_code == 406
    )


@pytest.mark.parametrize(
    ("params", "status"),
    [
        ({"requestType": "OTHER"}, 400),
        ({"seriesUID": ""}, 400),
        ({"studyUID": "1.2.3.999"}, 404),
        ({"frameNumber": 3}, 404),
        ({"frameNumber": -1}, 400),
        ({"windowCenter": 1}, 400),
        ({"region": "0.5,0,0.5,1"}, 400),
        ({"contentType": "application/dicom", "region": "0,0,1,1"}, 400),
        ({"contentType": "application/dicom", "frameNumber": 3}, 404),
        ({"contentType": "application/dicom", "rows": 9000}, 400),
        ({"contentType": "image/jpeg", "anonymize": "yes"}, 400),
        ({"transferSyntax": "1.2.3"}, 406),
    ],
)
def test_a_bad_request(server, cine, params, status):
    assert wado(server, cine, **params).status_code == status


def test_an_unsupported_parameter_gets_a_warning(server):
    response = wado(server, server.store(instance()), presentationUID="1.2")
    assert response.status_code == 200 and "presentationUID" in response.headers["warning"]


def test_anonymize(server):
    sent = server.store(instance(PatientName="Secret"))
    response = wado(server, sent, anonymize="yes")
    assert (
        read(response.content).PatientIdentityRemoved == "YES" and b"Secret" not in response.content
    )


@pytest.mark.parametrize("content_type", ["", "application/dicom", "image/png"])
def test_zero_means_not_given(server, cine, content_type):
    zeros = dict.fromkeys(["rows", "columns", "frameNumber", "imageQuality", "windowCenter"], 0)
    zeros |= {"windowWidth": "0.0", "region": "0,0,0,0"}
    expected = wado(server, cine, contentType=content_type)
    found = wado(server, cine, contentType=content_type, **zeros)
    assert (found.status_code, found.content) == (200, expected.content)


def test_a_window_may_be_centred_on_zero(server, cine):
    found = wado(server, cine, contentType="image/png", windowCenter=0, windowWidth=1)
    assert np.asarray(Image.open(io.BytesIO(found.content))).min() == 255


def test_image_mpeg_is_video_mpeg(server, cine):
    response = wado(server, cine, contentType="image/mpeg")
    assert response.headers["content-type"] == "video/mpeg"
    assert by_ffmpeg(response.content, "gray").shape == (2, 16, 16)


def test_an_images_header_comes_corrected_and_escaped(server):
    sent = server.store(instance(ImageComments="<script>&\x01"))
    people.correct_patient(server, people.who(sent), PatientName="Ωmega^<b>")
    page = wado(server, sent, contentType="text/html")
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    assert "<td>PatientName</td><td>Ωmega^&lt;b&gt;</td>" in page.text
    assert "&lt;script&gt;&amp;" in page.text and "<script" not in page.text
    assert server.get(f"{path_of(sent)}/rendered", "text/html").text == page.text
    for media_type in ("text/xml", "application/xml", "application/dicom+xml"):
        response = wado(server, sent, contentType=media_type, charset="iso-8859-1")
        assert response.headers["content-type"] == f"{media_type}; charset=iso-8859-1"
        document = ElementTree.fromstring(response.content)
        name = document.find("{*}DicomAttribute[@tag='00100010']//{*}Alphabetic")
        assert [part.text for part in name] == ["Ωmega", "<b>"]
    assert parts(server.get(document.find(".//{*}BulkData").get("uri")))[0][1] == sent.PixelData
    assert wado(server, sent, contentType="text/html", anonymize="yes").status_code == 400


def test_a_browser_still_gets_the_picture(server):
    sent = server.store(instance())
    browser = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
    for response in (wado(server, sent, browser), server.get(f"{path_of(sent)}/rendered", browser)):
        assert response.headers["content-type"] == "image/jpeg"
