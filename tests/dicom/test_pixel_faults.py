import io

import pytest
from pydicom import uid as uids
from pydicom.encaps import encapsulate

from app.config import Settings
from app.errors import Refused
from app.services.archive import Archive
from app.services.patients.faulty_images import fault_of_entry
from app.services.stored_files.parsing import read_index_entry
from tests.rig import samples
from tests.rig.samples import encoded, instance

JPEG = b"\xff\xd8\xff\xe0" + bytes(10) + b"\xff\xd9"
PRIVATE = "1.3.12.2.1107.5.9.1"
NO_PIXELS = {"PixelData": None}


@pytest.fixture(scope="module")
def fault_of(tmp_path_factory):
    with Archive(Settings(data=tmp_path_factory.mktemp("faults"))) as archive:

        def find(file):
            file_meta, entry = read_index_entry(archive, io.BytesIO(file))
            return fault_of_entry(entry, file_meta.syntax)

        yield find


def compressed(*frames, syntax=uids.JPEGBaseline8Bit, parts=1, **more):
    data = encapsulate(list(frames), parts, has_bot=False)
    return {"syntax": syntax, "PixelData": data} | more


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"Rows": 512, "Columns": 512, "PixelData": bytes(64)}, "its header needs 524288"),
        ({"PixelData": bytes(6)}, "6 bytes; its header needs 8"),
        ({"NumberOfFrames": 2}, "needs 16"),
        ({"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB"}, "needs 24"),
        ({"Rows": None}, "no Rows"),
        ({"Columns": 0}, "no Columns"),
        ({"BitsAllocated": 0}, "no Bits Allocated"),
        (NO_PIXELS, "no pixel data"),
        ({"PixelData": b""}, "no pixel data"),
        (NO_PIXELS | {"Rows": None, "Columns": None}, "no pixel data"),
        (NO_PIXELS | {"SOPClassUID": uids.SegmentationStorage}, "no pixel data"),
        (NO_PIXELS | {"SOPClassUID": uids.RTDoseStorage}, "no pixel data"),
        (NO_PIXELS | {"FloatPixelData": bytes(12), "BitsAllocated": 32}, "needs 16"),
        ({"SOPClassUID": PRIVATE, "Rows": 3}, "needs 12"),
        (compressed(), "no pixel data"),
        (compressed(syntax=uids.MPEG4HP41), "no pixel data"),
        (compressed(JPEG, JPEG, NumberOfFrames=3), "2 of its 3 frames"),
        (compressed(JPEG, JPEG, parts=2, NumberOfFrames=3), "2 of its 3 frames"),
        (compressed(JPEG, Rows=None, BitsAllocated=None), "no Rows and no Bits Allocated"),
        (compressed(bytes(64), syntax=uids.RLELossless, Rows=512, Columns=512), "64 bytes"),
    ],
)
def test_what_is_missing_is_named(fault_of, values, words):
    assert words in fault_of(encoded(instance(**values)))


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"PixelData": bytes(200)},
        {"NumberOfFrames": 0},
        {"BitsAllocated": 1, "Rows": 3, "Columns": 3, "NumberOfFrames": 7},
        {"BitsAllocated": 8, "SamplesPerPixel": 3, "PhotometricInterpretation": "YBR_FULL_422"},
        NO_PIXELS | {"FloatPixelData": bytes(16), "BitsAllocated": 32},
        NO_PIXELS | {"SOPClassUID": uids.RTDoseStorage, "Rows": None, "Columns": None},
        NO_PIXELS | {"SOPClassUID": uids.MRSpectroscopyStorage, "SpectroscopyData": bytes(8)},
        NO_PIXELS | {"SOPClassUID": uids.BasicTextSRStorage},
        NO_PIXELS | {"SOPClassUID": uids.SurfaceSegmentationStorage},
        NO_PIXELS | {"SOPClassUID": PRIVATE},
        NO_PIXELS | {"PixelDataProviderURL": "https://pacs.example/jpip"},
        {"SOPClassUID": PRIVATE, "Rows": None},
        compressed(JPEG, syntax=uids.MPEG4HP41, NumberOfFrames=100),
        compressed(JPEG, JPEG, parts=2, NumberOfFrames=2),
        compressed(JPEG, syntax="1.2.840.10008.1.2.4.999", NumberOfFrames=2),
    ],
    ids=str,
)
def test_an_ordinary_object_has_no_fault(fault_of, values):
    assert fault_of(encoded(instance(**values))) is None


def test_of_real_files_only_images_with_no_pixel_data_are_faulty(fault_of):
    sound_count = 0
    for path in samples.corpus():
        file = path.read_bytes()
        try:
            fault = fault_of(file)
        except Refused:
            continue
        if fault:
            data_set = samples.read(file)
            assert "Image" in data_set.SOPClassUID.name and not data_set.get("PixelData"), path
        else:
            sound_count += 1
    assert sound_count > 70
