"""The rendered and thumbnail resources: parameters, media types and levels."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest
from dicomweb_client import DICOMwebClient
from PIL import Image, ImageSequence
from pydicom import uid as uids

from tests.rig.decoding import by_ffmpeg
from tests.rig.pictures import BYTES, opened, picture
from tests.rig.samples import image, instance, item, renamed, uid
from tests.rig.server import parts, path_of

BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8"


@pytest.mark.parametrize(
    ("attributes", "viewport", "shape"),
    [
        ({"PixelAspectRatio": [2, 1]}, "", (32, 16)),
        ({"PixelSpacing": [0.5, 1.5]}, "", (16, 48)),
        ({"PixelAspectRatio": [2, 1]}, "100,100", (100, 50)),
        ({}, "8,400", (8, 8)),
        ({}, "64,64,,,8,4", (32, 64)),
    ],
)
def test_the_picture_keeps_its_true_shape(server, attributes, viewport, shape):
    assert picture(server, image(BYTES, **attributes), viewport=viewport).shape == shape


def test_a_region_is_cut_out_and_flipped(server):
    assert np.array_equal(
        picture(server, image(BYTES), viewport="4,2,3,5,-4,2"), BYTES[5:7, 6:2:-1]
    )
    assert np.array_equal(picture(server, image(BYTES), viewport="4,4,12,12"), BYTES[12:, 12:])


@pytest.mark.parametrize(
    "query",
    [
        "viewport=0,5",
        "viewport=5",
        "viewport=a,b",
        "viewport=99999,5",
        "viewport=5,5,99,0",
        "viewport=5,5,0,0,0,1",
        "window=40",
        "window=40,0,linear",
        "window=nan,1",
        "window=1,2,cubic",
        "quality=0",
        "quality=101",
        "anonymize=yes",
    ],
)
def test_a_bad_parameter_is_400(server, query):
    assert server.get(f"{path_of(server.store(image(BYTES)))}/rendered?{query}").status_code == 400


@pytest.mark.parametrize(
    ("accept", "kind"),
    [
        ("*/*", "JPEG"),
        (BROWSER, "JPEG"),
        ("image/png", "PNG"),
        ("image/gif", "GIF"),
        ("image/jp2", "JPEG2000"),
    ],
)
def test_each_format(server, accept, kind):
    found = opened(server.get(f"{path_of(server.store(image(BYTES)))}/rendered", accept))
    assert found.format == kind
    assert np.abs(np.asarray(found.convert("L")).astype(int) - BYTES).max() <= (
        2 if kind == "JPEG" else 0
    )


def test_quality_annotation_and_an_unknown_parameter(server):
    sent = renamed("CT_small.dcm")
    plain = picture(server, sent)
    top, bottom = (
        np.argwhere(picture(server, sent, annotation=kind) != plain)[:, 0]
        for kind in ("patient", "technique")
    )
    assert top.min() < 10 and bottom.max() > 118
    sizes = [len(server.get(f"{path_of(sent)}/rendered", quality=q).content) for q in (10, 95)]
    assert sizes[0] * 3 < sizes[1]
    warnings = server.get(f"{path_of(sent)}/rendered", annotation="icd", iccprofile="yes").headers[
        "warning"
    ]
    assert "icd" in warnings and "iccprofile" in warnings


def shades(*levels):
    return np.array([np.full((20, 30), level, "u1") for level in levels])


def test_several_frames_are_parts_or_an_animation(server):
    first = image(shades(10, 60, 110), InstanceNumber=1, FrameTime=50)
    server.store(first, image(shades(160), first, InstanceNumber=2))

    def levels(response):
        return [Image.open(io.BytesIO(body)).getpixel((0, 0)) for _, body in parts(response)]

    for level in ("study", "series"):
        assert levels(server.get(f"{path_of(first, level)}/rendered", "image/png")) == [
            10,
            60,
            110,
            160,
        ]
    assert levels(server.get(f"{path_of(first)}/frames/3,1/rendered")) == [110, 10]
    assert levels(
        server.get(f"{path_of(first)}/rendered", "multipart/related; type=image/png")
    ) == [10, 60, 110]
    assert opened(server.get(f"{path_of(first)}/rendered")).getpixel((0, 0)) == 10
    assert server.get(f"{path_of(first)}/frames/4/rendered").status_code == 404
    animation = opened(server.get(f"{path_of(first, 'series')}/rendered", "image/gif"))
    assert (animation.info["duration"], animation.info["loop"]) == (50, 0)
    assert [f.convert("L").getpixel((0, 0)) for f in ImageSequence.Iterator(animation)] == [
        10,
        60,
        110,
        160,
    ]
    for media_type in ("video/mp4", "video/mpeg"):
        frames = by_ffmpeg(server.get(f"{path_of(first)}/rendered", media_type).content, "gray")
        assert (
            frames.shape == (3, 20, 30)
            and np.abs(frames.astype(int) - shades(10, 60, 110)).max() <= 3
        )


def test_a_thumbnail_is_the_middle_of_the_longest_series(server):
    scout = image(shades(5), SeriesNumber=1)
    slices = [
        image(
            shades(1, n * 50, 2),
            scout,
            SeriesInstanceUID=f"{scout.SeriesInstanceUID}.1",
            InstanceNumber=n,
        )
        for n in (1, 2, 3)
    ]
    server.store(scout, *slices)
    found = {
        path: opened(server.get(f"{path}/thumbnail", "image/png"))
        for path in (
            path_of(scout, "study"),
            path_of(scout, "series"),
            path_of(slices[2]),
            f"{path_of(slices[2])}/frames/3",
        )
    }
    assert [each.getpixel((0, 0)) for each in found.values()] == [100, 5, 150, 2]
    assert {each.size for each in found.values()} == {(128, 85)}
    tag = server.get(f"{path_of(scout)}/thumbnail").headers["etag"]
    assert (
        server.get(f"{path_of(scout)}/thumbnail", headers={"If-None-Match": tag}).status_code == 304
    )
    server.store(image(shades(77), scout, SOPInstanceUID=scout.SOPInstanceUID))
    assert (
        opened(server.get(f"{path_of(scout, 'series')}/thumbnail", "image/png")).getpixel((0, 0))
        == 77
    )


def test_dicomweb_client_renders(server):
    sent = server.store(image(BYTES))
    where = sent.StudyInstanceUID, sent.SeriesInstanceUID, sent.SOPInstanceUID
    client, png = DICOMwebClient(server.url), ("image/png",)
    for data in (
        client.retrieve_series_rendered(*where[:2], media_types=png),
        client.retrieve_instance_rendered(*where, media_types=png),
        client.retrieve_instance_frames_rendered(*where, [1], media_types=png),
    ):
        assert np.array_equal(Image.open(io.BytesIO(data)), BYTES)


def test_a_report_is_html_text_and_xml_and_its_text_stays_text(server):
    report, markup = renamed("test-SR.dcm"), '<script>alert("é")</script>&'
    report.PatientName = markup
    report.ContentSequence.append(item(ValueType="TEXT", TextValue=markup + "\x1b[2J"))
    path = f"{path_of(server.store(report))}/rendered"
    page = server.get(path, BROWSER)
    assert (
        page.headers["content-type"] == "text/html; charset=utf-8"
        and "sandbox" in page.headers["content-security-policy"]
    )
    assert "<script" not in page.text and page.text.count("&lt;script&gt;") == 2
    text = server.get(path, "text/plain", charset="iso-8859-1")
    assert (
        "Diameter: 3 Length Unit" in text.text
        and markup.encode("latin-1") in text.content
        and "\x1b" not in text.text
    )
    tree = ElementTree.fromstring(server.get(path, "text/xml").content)
    assert tree.findtext("fact[@name='Patient']") == markup
    assert server.get(path, "image/jpeg").status_code == 406
    assert opened(server.get(f"{path_of(report, 'study')}/thumbnail")).size == (128, 128)
    assert (
        "(0040,A040) CS ValueType" in server.get(f"{path_of(report)}/metadata", "text/plain").text
    )


def test_anything_gives_its_header_as_text(server):
    plan = server.store(renamed("rtplan.dcm"))
    assert "    (300A,00C2) LO BeamName" in server.get(f"{path_of(plan)}/rendered").text
    assert (
        "(0028,0010) US Rows"
        in server.get(f"{path_of(server.store(image(BYTES)))}/rendered", "text/plain").text
    )


@pytest.mark.parametrize("padding", [1, 2001])
@pytest.mark.parametrize(
    ("sop_class", "media_type"),
    [(uids.EncapsulatedPDFStorage, "application/pdf"), (uids.EncapsulatedCDAStorage, "text/xml")],
)
def test_a_document_comes_as_itself(server, sop_class, media_type, padding):
    document = b"<a/>" + b" " * padding
    sent = instance(
        SOPClassUID=sop_class,
        PixelData=None,
        EncapsulatedDocument=document,
        MIMETypeOfEncapsulatedDocument="text/html",
    )
    path = path_of(server.store(sent))
    for response in (
        server.get(f"{path}/rendered"),
        server.get(f"{path}/bulkdata/00420011", media_type),
    ):
        assert (response.headers["content-type"], response.content) == (media_type, document)


def test_a_study_of_pictures_says_what_it_left_out(server):
    first = image(BYTES)
    server.store(
        first, instance(first, SeriesInstanceUID=uid(), PixelData=None, ValueType="CONTAINER")
    )
    path = f"{path_of(first, 'study')}/rendered"
    assert [h["Content-Type"][:9] for h, _ in parts(server.get(path))] == ["image/jpe", "text/html"]
    pictures = server.get(path, "image/jpeg")
    assert (pictures.status_code, len(parts(pictures))) == (206, 1)
