"""Whatever a header says, the answer is a picture or a reason."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid as uids

from app.config import Limits
from app.dicom import json_model, part10, tags, transfer_syntaxes, writer
from app.dicom.dataset import Element, text_element
from app.dicom.header import Header
from app.dicom.parser import parse_data_set
from app.imaging import luts
from tests.rig import samples
from tests.rig.samples import encoded, image
from tests.rig.server import path_of

KEYWORDS = """Rows Columns SamplesPerPixel BitsAllocated BitsStored HighBit PixelRepresentation
    PlanarConfiguration NumberOfFrames PhotometricInterpretation WindowCenter WindowWidth
    RescaleSlope RescaleIntercept PixelPaddingValue PixelAspectRatio PixelSpacing FrameTime
    VOILUTSequence ModalityLUTSequence SharedFunctionalGroupsSequence PatientName Modality
    RedPaletteColorLookupTableDescriptor SegmentedRedPaletteColorLookupTableData"""
TAGS = [
    *map(tags.tag, KEYWORDS.split()),
    *(0x60000000 | n for n in (0x10, 0x11, 0x50, 0x100, 0x3000)),
]
TABLE = {0x00283002: Element("US", b"\3\0\xff\xff\0\0"), 0x00283006: Element("OW", bytes(4))}
VALUES = [
    *(Element("US", n.to_bytes(2, "little")) for n in (0, 1, 2, 3, 4, 7, 8, 12, 16, 32, 64, 65535)),
    *(text_element("DS", n) for n in ("", "-1", "0", "1e308", "1e-308", "1\\9", "2\\0", "x")),
    *(text_element("CS", n) for n in ("RGB", "YBR_FULL_422", "PALETTE COLOR", "MONOCHROME1")),
    Element("OW", bytes(range(12))),
    Element("SQ", [{}]),
    Element("SQ", [TABLE]),
]


@pytest.fixture(scope="module")
def seeds(server):
    grey, colour = (
        image(np.arange(96, dtype=t).reshape(s)) for t, s in (("u2", (2, 6, 8)), ("u1", (4, 8, 3)))
    )
    server.store(grey, colour)
    forms = (uids.ExplicitVRLittleEndian, uids.RLELossless, uids.JPEG2000Lossless)
    palette = samples.renamed("examples_palette.dcm")
    palette.Rows, palette.Columns, palette.PixelData = 2, 2, bytes(4)
    return [
        *(server.fetch(each, form) for each in (grey, colour) for form in forms),
        encoded(palette),
    ]


@settings(max_examples=120)
@given(
    st.integers(0, 6), st.dictionaries(st.sampled_from(TAGS), st.sampled_from(VALUES), max_size=5)
)
def test_an_odd_header_never_fails_the_server(server, seeds, seed, edits):
    file, named = io.BytesIO(seeds[seed]), samples.instance()
    preface = part10.read_file_meta(file)
    data_set = (
        parse_data_set(file, preface.start, part10.encoding_at(file, preface.start), Limits())
        | edits
    )
    for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
        data_set[tags.tag(keyword)] = text_element("UI", named.get(keyword))
    chunks = writer.encode(
        data_set, transfer_syntaxes.EXPLICIT, lambda bulk: part10.read_bulk(file, bulk)
    )
    server.store(part10.encode_file_meta("1.2", "1.2", preface.syntax.uid) + b"".join(chunks))
    targets = (uids.ImplicitVRLittleEndian, uids.HTJ2K, uids.JPEGBaseline8Bit, uids.JPEGLSLossless)
    for below, accept in [
        ("/rendered?annotation=patient,technique", "image/gif"),
        ("/thumbnail", "*/*"),
        ("/frames/1", "application/octet-stream"),
        ("?anonymize=yes", "*/*"),
        *(("", f"application/dicom; transfer-syntax={each}") for each in targets),
    ]:
        assert server.get(path_of(named) + below, accept).status_code in (200, 406)


def test_a_lookup_table_without_data_is_no_table():
    descriptor_only = json_model.by_keyword(LUTDescriptor=[4, 0, 16])
    assert luts.read(Header(descriptor_only), is_signed=False) is None
