"""Every sample file, through the running archive."""

import numpy as np
import pydicom
import pytest
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian

from tests.rig import samples
from tests.rig.decoding import decoded
from tests.rig.server import path_of

pytestmark = pytest.mark.slow

UIDS = ("SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID")


def content(file):
    return [each for each in samples.read(file) if each.tag.element and each.tag.group != 0xFFFC]


def is_same_image(folder, *files):
    """By another's decoding, and by pydicom's reading of the other attributes."""
    encoding = ("PixelData", "PhotometricInterpretation", "PlanarConfiguration", "LossyImage")
    one, other = (
        [(each.tag, each.value) for each in content(file) if not each.keyword.startswith(encoding)]
        for file in files
    )
    try:
        pixels = [each.pixel_array for each in map(samples.read, files) if "PixelData" in each]
    except RuntimeError:  # pydicom has no decoder for 12-bit JPEG
        pixels = [decoded(file, folder) for file in files]
    return one == other and (not pixels or np.array_equal(*pixels))


def test_each_sound_file_is_found_and_comes_back_and_each_other_gets_a_reason(start, tmp_path):
    server, lineage, returned = start(), {}, 0
    for path in samples.corpus():
        file, sent = path.read_bytes(), pydicom.dcmread(path, force=True, stop_before_pixels=True)
        response = server.post(file, "application/dicom")
        is_sound = "truncated" not in path.name and all(sent.get(name) for name in UIDS)
        if is_sound:
            # Samples of different origin reuse UIDs, and the first to come fixes the parent.
            chain = [str(sent.get("PatientID", "")), *(sent.get(n) for n in (*UIDS[2:], UIDS[1]))]
            links = {(level, chain[level + 1]): chain[level] for level in range(3)}
            is_sound = all(lineage.get(child, parent) == parent for child, parent in links.items())
        if not is_sound:
            result = Dataset.from_json(response.json())
            (failure,) = result.get("FailedSOPSequence") or result.OtherFailuresSequence
            assert response.status_code in (400, 409) and failure.TextValue, path
            continue
        lineage |= links
        is_bare = "Image Storage" in sent.SOPClassUID.name and not samples.read(file).get(
            "PixelData"
        )
        assert response.status_code == (202 if is_bare else 200), (path, response.text)
        assert len(server.find("/instances", SOPInstanceUID=sent.SOPInstanceUID)) == 1, path
        assert server.get(f"{path_of(sent)}/metadata").json(), path
        held = server.fetch(sent, original="true")
        if held != file and content(held) != content(file):  # it came before, in another syntax
            assert is_same_image(tmp_path, held, file), path
        returned += held == file
    assert returned > 60


def test_each_image_that_others_decode_gives_the_same_pixels_and_a_picture(server, tmp_path):
    compared = 0
    for path in samples.corpus():
        try:
            sent = samples.renamed(path)
            expected, file = decoded(path.read_bytes(), tmp_path), samples.encoded(sent)
        except Exception:  # no image, or not one that DCMTK or pydicom can read
            continue
        if "SOPClassUID" in sent:
            server.store(file)
            found = samples.read(server.fetch(sent, ExplicitVRLittleEndian))
            allowed = 3 if found.get("LossyImageCompression") == "01" else 0
            assert np.abs(found.pixel_array.astype(float) - expected).max() <= allowed, path
            assert server.get(f"{path_of(sent)}/rendered").status_code == 200, path
            compared += 1
    assert compared > 60
