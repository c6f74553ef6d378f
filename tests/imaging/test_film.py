"""What goes into an image box: the picture, its band of text, its size, and the film's layout."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image, ImageDraw

from app.config import Film
from app.dicom.header import Header
from app.errors import BadRequest
from app.imaging import annotation, film_layout, fonts
from app.imaging.film_band import lay_out_band
from app.imaging.film_composition import compose_true_size
from app.imaging.film_layout import Layout, Size
from app.imaging.pixel_spacing import read_spacing
from tests.rig import tools
from tests.rig.samples import item

SQUARE, WIDE, TALL = Size(100, 100), Size(200, 100), Size(100, 300)


def header(**attributes):
    return Header(json.loads(item(**attributes).to_json()))


def forget_fonts():
    for cached in (fonts._font_paths, fonts._find_font, fonts._runs):
        cached.cache_clear()


@pytest.fixture
def install_font(tmp_path, monkeypatch):
    """The system has no font, until this installs DejaVu Sans under a name that nothing knows."""
    dejavu = next(Path("/usr/share/fonts").rglob("DejaVuSans.ttf"), None)
    if dejavu is None:
        tools.lacking("DejaVu Sans")
    for name in ("HOME", "XDG_DATA_HOME", "XDG_DATA_DIRS"):
        monkeypatch.setenv(name, str(tmp_path))
    (folder := tmp_path / "fonts" / "vendor").mkdir(parents=True)
    (folder / "Damaged.ttf").write_bytes(b"no font")
    forget_fonts()

    def install():
        shutil.copy(dejavu, folder / "Hospital.TTF")
        forget_fonts()

    yield install
    forget_fonts()


def drawn(text):
    image = Image.new("L", (200, 30))
    fonts.draw_line(ImageDraw.Draw(image), (0, 0), text, 20)
    return image.tobytes()


def test_a_name_that_no_font_has_is_marked_and_any_font_that_has_it_is_used(install_font):
    greek = header(PatientName="Ζευς^Jo")
    band = lay_out_band(greek, 512, 14)
    (warning,) = band.warnings
    assert "the patient's name (GREEK)" in warning and "Ζ" not in warning
    assert "(? = no font)" in band.lines[0] and drawn("Ζευς, Jo") == drawn("????, Jo")

    install_font()
    assert not lay_out_band(greek, 512, 14).warnings
    assert len({drawn("Ζευς"), drawn("Ηρας"), drawn("????")}) == 3


def test_rendered_annotations_use_the_same_fonts(install_font):
    def annotated(name):
        blank = Image.new("L", (300, 300))
        return annotation.annotate(blank, frozenset(["patient"]), header(PatientName=name), None)

    assert annotated("Ζευς") == annotated("????")
    install_font()
    assert annotated("Ζευς") != annotated("????")


def test_a_name_that_would_run_backwards_has_a_warning(install_font, monkeypatch):
    install_font()
    monkeypatch.setattr(fonts.features, "check", lambda _: False)
    (warning,) = lay_out_band(header(PatientName="שרון^דבורה"), 512, 14).warnings
    assert "FriBiDi" in warning


def test_the_band_has_the_study_and_all_of_a_long_name():
    name = "W" * 60
    values = header(PatientName=f"{name}^Jo", StudyDate="20300131", AccessionNumber="A17")
    band = lay_out_band(values, 512, 14)
    assert "".join(band.lines).startswith(f"{name}, Jo")
    assert band.lines[-1] == "Study 2030-01-31   Accession A17"
    ink = np.asarray(band.draw())
    assert ink.any() and not ink[:, -3:].any() and not ink[-3:].any()


@pytest.mark.parametrize(
    ("attributes", "spacing"),
    [
        ({"PixelSpacing": [0.5, 0.25]}, (0.5, 0.25, "")),
        ({"PixelSpacing": [0.1, 0.1], "ImagerPixelSpacing": [0.2, 0.2]}, (0.1, 0.1, "")),
        ({"PixelSpacing": [1, 1], "ImagerPixelSpacing": [1, 1]}, (1, 1, "at the detector")),
        ({"PixelSpacing": [0, 0], "ImagerPixelSpacing": [1, 1]}, (1, 1, "at the detector")),
        (
            {
                "PerFrameFunctionalGroupsSequence": [
                    item(PixelMeasuresSequence=[item(PixelSpacing=[size, size])]) for size in (1, 2)
                ]
            },
            (2, 2, ""),
        ),
        ({"PixelAspectRatio": [1, 1]}, None),
        ({"PixelSpacing": [1]}, None),
        ({"PixelSpacing": [0.00025, 0.00025]}, None),
        ({"PixelSpacing": [1000, 1000]}, None),
    ],
)
def test_the_spacing_of_a_frame(attributes, spacing):
    assert read_spacing(header(**attributes), 1, 100, 100) == spacing


def test_cropping_keeps_the_band_and_the_scale():
    chest = header(PatientName="Doe", ImagerPixelSpacing=[0.2, 0.2])
    pixels = SimpleNamespace(rows=2150, columns=1750)
    cropped = compose_true_size(chest, pixels, 0, True, crop_to=Size(300, 400))
    assert cropped.size == pytest.approx((300, 400), abs=0.21)
    assert (cropped.scaled, cropped.pixel_mm) == ((1750, 2150), 0.2)
    assert cropped.band.lines[:2] == ["Doe", "Edges cut off to fit the film"]
    assert not compose_true_size(chest, pixels, 0, True, crop_to=Size(400, 500)).is_cropped
    with pytest.raises(BadRequest, match="no usable pixel spacing"):
        compose_true_size(header(), pixels, 0, True)


@pytest.mark.parametrize(
    ("images", "film_size", "true_size", "layout"),
    [
        ([SQUARE], None, False, "1,1 PORTRAIT"),
        ([WIDE], None, False, "1,1 LANDSCAPE"),
        ([WIDE] * 2, None, False, "1,2 PORTRAIT"),
        ([TALL] * 2, None, False, "2,1 PORTRAIT"),
        ([SQUARE] * 4, None, False, "2,2 PORTRAIT"),
        ([SQUARE] * 6, None, False, "2,3 PORTRAIT"),
        ([SQUARE] * 21, None, False, "3,4 PORTRAIT"),
        ([SQUARE] * 100, None, False, "4,5 PORTRAIT"),
        ([SQUARE] * 100, "14INX17IN", True, "3,4 PORTRAIT"),
        ([SQUARE] * 100, "A4", True, "1,2 PORTRAIT"),
        ([SQUARE] * 100, None, True, "1,1 PORTRAIT"),
        ([SQUARE] * 3 + [Size(400, 300)], "14INX17IN", True, "1,1 LANDSCAPE"),
    ],
)
def test_the_layout_follows_the_number_and_shape_of_the_images(
    images, film_size, true_size, layout
):
    choices = [
        Layout(each, orientation)
        for orientation in film_layout.ORIENTATIONS
        for each in Film(layout="auto").layout_choices
    ]
    sheet = film_layout.sheet_size(film_size)
    assert " ".join(film_layout.choose_layout(choices, images, sheet, true_size)) == (
        f"STANDARD\\{layout}"
    )


def test_film_sizes():
    assert film_layout.sheet_size("8_5INX11IN") == pytest.approx((215.9, 279.4))
    assert film_layout.sheet_size("24CMX30CM") == (240, 300)
    assert film_layout.sheet_size("0INX0IN") is film_layout.sheet_size("LETTER") is None
