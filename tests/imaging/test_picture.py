"""What becomes of pixel values: grey, colour, palettes and overlays."""

import numpy as np
import pytest
from PIL import Image
from pydicom import uid as uids
from pydicom.pixels import apply_color_lut, apply_modality_lut, apply_voi_lut, pack_bits

from tests.rig import samples, tools
from tests.rig.pictures import BYTES, picture
from tests.rig.samples import image, item, renamed

RAMP = np.arange(1024, dtype="u2").reshape(32, 32)


def by_dcmtk(data_set, folder, *options):
    tools.run("dcmj2pnm", "+on", *options, samples.saved(data_set, folder), folder / "picture.png")
    return np.asarray(Image.open(folder / "picture.png"))


def lut(first, entries, bits=16):
    table = item()
    table.add_new("LUTDescriptor", "US", [len(entries) % 65536, first % 65536, bits])
    table.add_new("LUTData", "OW", np.asarray(entries, "<u2").tobytes())
    return table


CURVE = np.sqrt(np.linspace(0, 1, 2881))
GREYS = {
    "window": ({"WindowCenter": [300, 9], "WindowWidth": [400, 9]}, "+Wi", 1),
    "rescaled": (
        {"RescaleSlope": -2, "RescaleIntercept": 500, "WindowCenter": 0, "WindowWidth": 800},
        "+Wi",
        1,
    ),
    "sigmoid": ({"WindowCenter": 500, "WindowWidth": 300, "VOILUTFunction": "SIGMOID"}, "+Wi", 1),
    "inverted": (
        {
            "WindowCenter": 500,
            "WindowWidth": 900,
            "PhotometricInterpretation": "MONOCHROME1",
            "PresentationLUTShape": "INVERSE",
        },
        "+Wi",
        1,
    ),
    "modality table": (
        {
            "ModalityLUTSequence": [lut(100, CURVE[::4] * 65535)],
            "WindowCenter": 32768,
            "WindowWidth": 65536,
        },
        "+Wi",
        1,
    ),
    "VOI table": ({"VOILUTSequence": [lut(100, CURVE[::4] * 4095, 12)]}, "+Wl", 1),
}


@pytest.mark.parametrize("kind", GREYS)
def test_grey_is_as_dcmtk_has_it(server, tmp_path, kind):
    attributes, *options = GREYS[kind]
    sent = image(RAMP | 0x4000, bits=10, **attributes)
    assert np.abs(picture(server, sent) - by_dcmtk(sent, tmp_path, *options)).max() <= 1


@pytest.mark.parametrize("first", [0, -240])
@pytest.mark.parametrize("syntax", [uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian])
def test_older_cr_in_optical_density(server, first, syntax):
    entries = np.rint(CURVE * 4095)
    sent = image(
        RAMP,
        bits=10,
        syntax=syntax,
        PhotometricInterpretation="MONOCHROME1",
        RescaleType="OD",
        RescaleSlope=2.81525,
        RescaleIntercept=-240,
        VOILUTSequence=[lut(first, entries, 12)],
    )
    density = RAMP * 2.81525 - 240
    expected = 255 - entries[np.clip(density - first, 0, 2880).astype(int)] * 255 / 4095
    assert np.abs(picture(server, sent) - expected).max() <= 1


@pytest.mark.parametrize("function", ["linear", "linear-exact", "sigmoid"])
def test_a_window_parameter_is_as_pydicom_has_it(server, function):
    sent = image(RAMP.astype("i2") - 512, bits=12, RescaleSlope=0.5, RescaleIntercept=10)
    found = picture(server, sent, window=f"-20,6,{function}")
    sent.WindowCenter, sent.WindowWidth, sent.VOILUTFunction = (
        -20,
        6,
        function.upper().replace("-", "_"),
    )
    expected = apply_voi_lut(apply_modality_lut(sent.pixel_array, sent), sent)
    assert np.abs(found - (expected - expected.min()) * 255 / np.ptp(expected)).max() <= 1


def test_functional_groups_come_before_the_top_level(server):
    def window(center):
        return [item(WindowCenter=center, WindowWidth=1)]

    sent = image(
        np.stack([BYTES] * 2),
        WindowCenter=1,
        WindowWidth=1,
        SharedFunctionalGroupsSequence=[
            item(
                FrameVOILUTSequence=window(110),
                PixelValueTransformationSequence=[item(RescaleIntercept=10)],
            )
        ],
        PerFrameFunctionalGroupsSequence=[item(), item(FrameVOILUTSequence=window(210))],
    )
    assert [(picture(server, sent, f"/frames/{n}") == 0).sum() for n in (1, 2)] == [100, 200]


@pytest.mark.parametrize("dtype", ["i2", "u4", "f4", "f8"])
def test_the_automatic_window_ignores_padding_and_a_hot_pixel(server, dtype):
    values = np.tile(np.linspace(1000, 1400, 64), (64, 1)).astype(dtype)
    values[0, 0] = 30000
    values[-8:] = np.nan if dtype[0] == "f" else 7
    sent = image(values)
    if dtype[0] == "f":
        del sent.PixelData, sent.BitsStored, sent.HighBit, sent.PixelRepresentation
        setattr(
            sent, "FloatPixelData" if dtype == "f4" else "DoubleFloatPixelData", values.tobytes()
        )
    else:
        sent.add_new("PixelPaddingValue", "US", 7)
    assert np.abs(picture(server, sent)[1] - np.linspace(0, 255, 64)).max() <= 1


def test_each_frame_has_its_own_automatic_window_however_often_it_is_shown(server):
    sent = [image(np.stack([RAMP + low, 3 * RAMP + 5000])) for low in (0, 2000)]
    for _ in range(2):
        for each in sent:
            assert (picture(server, each, "/frames/1", window="9000,2") == 0).all()
            for number in (1, 2):
                assert np.abs(picture(server, each, f"/frames/{number}") - RAMP / 4.01).max() <= 1


def test_one_bit_and_eight_bits_are_shown_as_they_are(server):
    bits = np.random.default_rng(4).integers(0, 2, (2, 5, 5), "u1")
    sent = image(bits, bits=1, BitsAllocated=1, PixelData=pack_bits(bits))
    assert np.array_equal(picture(server, sent, "/frames/2"), bits[1] * 255)
    assert np.array_equal(picture(server, image(BYTES // 2)), BYTES // 2)


@pytest.mark.parametrize(
    "name",
    [
        "examples_palette.dcm",
        "examples_ybr_color.dcm",
        "SC_ybr_full_422_uncompressed.dcm",
        "ExplVR_BigEnd.dcm",
        "SC_rgb_rle_16bit.dcm",
    ],
)
def test_colour_is_as_dcmtk_has_it(server, tmp_path, name):
    sent = renamed(name)
    assert np.abs(picture(server, sent) - by_dcmtk(sent, tmp_path)).max() <= 2


def with_palette(indices, descriptor, data, prefix=""):
    sent = image(indices, PhotometricInterpretation="PALETTE COLOR")
    for colour, entries in zip(("Red", "Green", "Blue"), data, strict=True):
        sent.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", descriptor)
        sent.add_new(f"{prefix}{colour}PaletteColorLookupTableData", "OW", entries.tobytes())
    return sent


@pytest.mark.parametrize(
    ("descriptor", "dtype", "scale"),
    [
        ([256, 0, 8], "u1", 1),
        ([256, 0, 8], "u2", 1),
        ([256, 0, 16], "u2", 257),
        ([256, 0, 16], "u2", 1),
    ],
)
def test_palette_entries_of_each_width(server, descriptor, dtype, scale):
    colours = np.array([BYTES.ravel(), 255 - BYTES.ravel(), BYTES.ravel() // 2])
    sent = with_palette(BYTES, descriptor, colours.astype(dtype) * scale)
    assert np.array_equal(picture(server, sent), colours.T.reshape(16, 16, 3))


def test_a_palette_of_65536_entries(server):
    sent = with_palette(RAMP * 64, [0, 0, 16], [np.arange(65536, dtype="u2")] * 3)
    assert np.array_equal(picture(server, sent)[..., 1], RAMP // 4)


def test_a_segmented_palette_is_as_pydicom_has_it(server):
    words = np.array([0, 2, 0, 9000, 1, 126, 65535, 2, 2, 0, 0], "u2")
    sent = with_palette(BYTES, [256, 0, 16], [words] * 3, "Segmented")
    assert np.array_equal(picture(server, sent), apply_color_lut(BYTES, sent) >> 8)


def test_overlays_of_both_kinds_are_drawn(server):
    words = np.zeros((2, 6, 6), "u2")
    words[:, 5, 5] = 1 << 14
    sent = image(words, bits=12, WindowCenter=100, WindowWidth=200)
    planes = np.array([np.zeros((3, 3)), np.eye(3)], "u1")
    for number, vr, value in [
        (0x60000010, "US", 3),
        (0x60000011, "US", 3),
        (0x60000015, "IS", 2),
        (0x60000050, "SS", [0, 2]),
        (0x60000100, "US", 1),
        (0x60003000, "OW", pack_bits(planes)),
        (0x60020010, "US", 6),
        (0x60020011, "US", 6),
        (0x60020100, "US", 16),
        (0x60020102, "US", 14),
    ]:
        sent.add_new(number, vr, value)
    lit = [np.argwhere(picture(server, sent, f"/frames/{n}") == 255).tolist() for n in (1, 2)]
    assert lit == [[[5, 5]], [[0, 2], [1, 3], [5, 5]]]
