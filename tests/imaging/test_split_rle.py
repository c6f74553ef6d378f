"""RLE frames that are split over several fragments, which PS3.5 A.4.2 forbids and devices write."""

from dataclasses import replace

import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.encaps import encapsulate

from app.catalog.records import Target
from app.config import Settings
from app.dicom import layout, transfer_syntaxes
from app.services.archive import Archive
from app.services.callers import operator
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.unpack import ingest_path
from app.services.retrieval import retrieve
from app.services.retrieval.outgoing import Retrieval
from app.services.startup.opening import prepare
from tests.rig import samples
from tests.rig.decoding import codestreams
from tests.rig.server import parts, path_of

PIXELS = np.random.default_rng(5).integers(0, 4096, (3, 12, 10), "u2")


def split(pixels, fragments, has_table, **more):
    """An RLE image with several fragments to a frame, and its whole frames."""
    data_set = samples.image(pixels, **more)
    data_set.compress(uids.RLELossless, encoding_plugin="pydicom")
    frames = codestreams(data_set)
    data_set.PixelData = encapsulate(frames, fragments, has_table)
    return data_set, frames


@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.parametrize("fragments", [2, 60])  # of 60, none holds even the header's first fields
@pytest.mark.parametrize("count", [1, 3])
def test_a_split_frame_is_read_on_every_path(server, count, fragments, has_table):
    sent, frames = split(PIXELS[:count], fragments, has_table)
    twin = samples.image(PIXELS[:count])
    server.store(sent, twin)
    path = path_of(sent)
    for syntax in (uids.ExplicitVRLittleEndian, uids.JPEG2000Lossless):
        assert np.array_equal(
            samples.read(server.fetch(sent, syntax)).pixel_array, twin.pixel_array
        )
    last = f"/frames/{count}"
    assert server.get(path + last, "image/dicom-rle").content == frames[-1]
    assert server.get(path + last, "application/octet-stream").content == (
        PIXELS[count - 1].tobytes()
    )
    assert [body for _, body in parts(server.get(f"{path}/pixeldata"))] == frames
    for resource in (f"{last}/rendered", "/thumbnail"):
        assert server.get(path + resource).content == server.get(path_of(twin) + resource).content


def test_frames_that_the_header_does_not_count_are_not_taken_for_fragments(server):
    sent, _ = split(PIXELS, 2, has_table=False)
    sent.NumberOfFrames = 1
    accept = f"application/dicom; transfer-syntax={uids.ExplicitVRLittleEndian}"
    response = server.get(path_of(server.store(sent)), accept)
    assert response.status_code == 406 and "3 frames" in response.text


def test_what_was_catalogued_with_a_frame_for_each_fragment_is_read(tmp_path, monkeypatch):
    sent, _ = split(PIXELS, 2, has_table=False)
    build_layout = layout.build_layout
    with prepare(Archive(Settings(data=tmp_path / "data"))) as archive:
        with monkeypatch.context() as patch, Ingest(archive, operator(), lambda _: None) as ingest:
            patch.setattr(
                layout,
                "build_layout",
                lambda *given: replace(build_layout(*given), first_fragments=[1, 2, 3, 4, 5, 6]),
            )
            ingest_path(ingest, samples.saved(sent, tmp_path))
        (stored,) = retrieve.find(archive, operator(), Target(sent.StudyInstanceUID))
        copy = Retrieval(archive).prepare(stored, [transfer_syntaxes.EXPLICIT])
        assert np.array_equal(samples.read(b"".join(copy.file.read())).pixel_array, PIXELS)
