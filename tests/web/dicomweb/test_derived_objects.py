"""One frame of an image, or the image at another size, as a DICOM object by WADO-URI."""

import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.tag import Tag

from tests.rig import people, tools
from tests.rig.decoding import codestreams, decoded
from tests.rig.samples import encoded, image, item, read, renamed
from tests.rig.validation import errors_in
from tests.rig.wado_uri import wado

RAMP = np.add.outer(np.arange(40) * 100, np.arange(60)).astype("u2")
CINE = np.stack([RAMP, RAMP + 1, RAMP + 2])


def derived(server, data_set, **params):
    response = wado(server, data_set, contentType="application/dicom", **params)
    assert response.status_code == 200, response.text
    return response.content


def corner_of(position, cosines, spacing):
    """The outer corner of the first pixel, which resizing must not move."""
    across, down = np.reshape(cosines, (2, 3))
    return np.array(position) - (across * spacing[1] + down * spacing[0]) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "params", "shape"),
    [
        ("CT_small.dcm", {"rows": 50}, (50, 50)),
        ("examples_overlay.dcm", {"columns": 121}, (75, 121)),
        ("examples_palette.dcm", {"rows": 175, "columns": 999}, (175, 400)),
        ("examples_ybr_color.dcm", {"frameNumber": 7}, (240, 320, 3)),
        ("examples_ybr_color.dcm", {"frameNumber": 7, "rows": 60}, (60, 80, 3)),
        ("SC_ybr_full_422_uncompressed.dcm", {"rows": 33}, (33, 33, 3)),
        ("SC_rgb_rle_2frame.dcm", {"frameNumber": 2}, (100, 100, 3)),
        ("SC_rgb_rle_2frame.dcm", {"columns": 150, "transferSyntax": "*"}, (2, 150, 150, 3)),
        ("liver_1frame.dcm", {"rows": 101}, (101, 101)),
        ("rtdose.dcm", {"frameNumber": 3, "rows": 20}, (20, 20)),
    ],
)
def test_it_is_a_new_object_as_valid_as_its_source(server, tmp_path, name, params, shape):
    sent = server.store(renamed(name))
    file = derived(server, sent, **params)
    assert file == derived(server, sent, **params)
    found = read(file)
    assert sent.SOPInstanceUID != found.SOPInstanceUID == found.file_meta.MediaStorageSOPInstanceUID
    assert decoded(file, tmp_path).shape == shape
    if name != "rtdose.dcm":  # dciodvfy cannot read 32-bit pixels
        assert errors_in(file, tmp_path) <= errors_in(encoded(sent), tmp_path)
    (tmp_path / "derived").write_bytes(file)
    tools.run("dcmj2pnm", tmp_path / "derived", tmp_path / "picture")
    assert not any(element.tag.group >> 8 == 0x60 or element.is_private for element in found)


def one_valid_frame(server, folder, sop_class, **attributes):
    sent = server.store(image(CINE, bits=12, SOPClassUID=sop_class, **attributes))
    file = derived(server, sent, frameNumber=3)
    assert errors_in(file, folder) <= errors_in(encoded(sent), folder)
    return read(file)


def test_a_frame_of_a_rotation_has_its_own_angles(server, tmp_path):
    found = one_valid_frame(
        server,
        tmp_path,
        uids.XRayAngiographicImageStorage,
        PositionerMotion="DYNAMIC",
        PositionerPrimaryAngle=10,
        PositionerPrimaryAngleIncrement=[0, 1, 5],
        PositionerSecondaryAngle=-20,
        PositionerSecondaryAngleIncrement=1.5,
    )
    assert (found.PositionerPrimaryAngle, found.PositionerSecondaryAngle) == (15, -17)


def test_a_frame_of_a_secondary_capture_has_no_vectors(server, tmp_path):
    kind = uids.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    timing = {"FrameIncrementPointer": Tag("FrameTime"), "FrameTime": 40}
    assert "FrameIncrementPointer" not in one_valid_frame(server, tmp_path, kind, **timing)


def test_a_nuclear_frame_has_its_own_detector_and_position(server, tmp_path):
    axial = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    found = one_valid_frame(
        server,
        tmp_path,
        uids.NuclearMedicineImageStorage,
        FrameIncrementPointer=[Tag("DetectorVector"), Tag("SliceVector")],
        DetectorVector=[1, 2, 2],
        NumberOfDetectors=2,
        SliceVector=[1, 1, 2],
        NumberOfSlices=2,
        SpacingBetweenSlices=-4,
        DetectorInformationSequence=[item(ImagePositionPatient=[x, 0, 9], **axial) for x in (1, 2)],
    )
    assert [each.ImagePositionPatient for each in found.DetectorInformationSequence] == [[2, 0, 5]]


def test_a_frame_keeps_its_codestream_and_its_time(server):
    sent = server.store(renamed("examples_ybr_color.dcm"))
    found = read(derived(server, sent, frameNumber=4))
    assert codestreams(found) == [codestreams(sent)[3]]
    assert found.FrameDelay == pytest.approx(3 * sent.FrameTime)
    assert found.FrameExtractionSequence[0].MultiFrameSourceSOPInstanceUID == sent.SOPInstanceUID


def test_each_derived_object_has_a_uid_of_its_own(server):
    sent = server.store(image(CINE, bits=12))
    requests = [
        {"frameNumber": number, "rows": rows, "transferSyntax": syntax}
        for number in (0, 1, 2)
        for rows in (0, 10, 20)
        for syntax in ("", uids.JPEG2000)
    ]
    found = [read(derived(server, sent, **params)) for params in requests]
    assert len({each.SOPInstanceUID for each in found}) == len(requests)
    (source,) = found[-1].SourceImageSequence
    assert (source.ReferencedSOPInstanceUID, source.ReferencedFrameNumber) == (
        sent.SOPInstanceUID,
        2,
    )


def test_what_would_not_change_comes_as_it_is(server):
    picture, report = image(RAMP), renamed("test-SR.dcm")
    server.store(picture, report)
    for sent in (picture, report):
        assert derived(server, sent, frameNumber=1, rows=40, columns=512) == encoded(sent)


def test_each_value_stays_where_it_is_in_the_patient(server):
    cosines, spacing = [0, 0.6, 0.8, 1, 0, 0], [2, 0.5]
    plane = {"ImageOrientationPatient": cosines, "PixelSpacing": spacing}
    sent = server.store(image(RAMP, ImagePositionPatient=[10, 20, 30], **plane))
    found = read(derived(server, sent, rows=13))
    assert np.multiply(found.PixelSpacing, found.pixel_array.shape) == pytest.approx([80, 30])
    # The ramp's values tell the old row and column, and the header has to tell the same.
    offset = np.subtract(found.ImagePositionPatient, [10, 20, 30])
    row = (offset @ cosines[3:] + 6 * found.PixelSpacing[0]) / spacing[0]
    column = (offset @ cosines[:3] + 9 * found.PixelSpacing[1]) / spacing[1]
    assert found.pixel_array[6, 9] == pytest.approx(100 * row + column, abs=1)


def test_functional_groups_follow_the_frame_and_the_size(server):
    cosines = [1, 0, 0, 0, 0, -1]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[1, 3])],
        MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY"])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=cosines)],
    )
    per_frame = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[0, y, 0])]) for y in (1, 2, 3)
    ]
    groups = {
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": per_frame,
    }
    found = read(derived(server, server.store(image(CINE, **groups)), frameNumber=2, rows=10))
    (own,) = found.PerFrameFunctionalGroupsSequence
    (shared,) = found.SharedFunctionalGroupsSequence
    assert shared.MRImageFrameTypeSequence[0].FrameType == ["DERIVED", "PRIMARY"]
    spacing = shared.PixelMeasuresSequence[0].PixelSpacing
    assert spacing == [4, 12]
    assert corner_of(own.PlanePositionSequence[0].ImagePositionPatient, cosines, spacing) == (
        pytest.approx(corner_of([0, 2, 0], cosines, [1, 3]))
    )


def test_ultrasound_regions_and_shutters_are_scaled(server):
    region = item(
        RegionLocationMinX0=10,
        RegionLocationMaxX1=59,
        RegionLocationMinY0=4,
        RegionLocationMaxY1=39,
        ReferencePixelX0=20,
        PhysicalDeltaX=0.1,
        PhysicalDeltaY=-0.2,
    )
    shutter = {"CenterOfCircularShutter": [20, 30], "RadiusOfCircularShutter": 18}
    sent = server.store(image(RAMP, SequenceOfUltrasoundRegions=[region], **shutter))
    found = read(derived(server, sent, rows=20))
    assert found.SequenceOfUltrasoundRegions[0] == item(
        RegionLocationMinX0=5,
        RegionLocationMaxX1=29,
        RegionLocationMinY0=2,
        RegionLocationMaxY1=19,
        ReferencePixelX0=10,
        PhysicalDeltaX=0.2,
        PhysicalDeltaY=-0.4,
    )
    assert (found.CenterOfCircularShutter, found.RadiusOfCircularShutter) == ([10, 15], 9)


def test_a_plane_of_a_dose_grid_has_its_own_position(server):
    sent = server.store(renamed("rtdose.dcm"))
    found = read(derived(server, sent, frameNumber=3))
    x, y, z = sent.ImagePositionPatient
    assert found.ImagePositionPatient == pytest.approx([x, y, z + sent.GridFrameOffsetVector[2]])
    assert np.array_equal(found.pixel_array, sent.pixel_array[2])
    assert "GridFrameOffsetVector" not in found


@pytest.mark.parametrize(
    "attributes", [{"PhotometricInterpretation": "PALETTE COLOR"}, {"PixelPaddingValue": 0}]
)
def test_indices_and_padding_are_not_blended(server, attributes):
    sent = server.store(image(np.where(RAMP % 100 < 31, 0, 200).astype("u1"), **attributes))
    assert set(read(derived(server, sent, rows=17)).pixel_array.flat) == {0, 200}


def test_floats_are_scaled_and_an_embedded_overlay_is_dropped(server):
    floats = image(np.full((8, 8), -0.25, "f4"), PixelData=None, PixelRepresentation=None)
    floats.FloatPixelData = np.full((8, 8), -0.25, "f4").tobytes()
    marked = image(np.full((8, 8), 0x8123, "u2"), bits=12)
    marked.add_new(0x60000100, "US", 16)
    server.store(floats, marked)
    assert read(derived(server, floats, rows=2)).pixel_array.tolist() == [[-0.25] * 2] * 2
    assert read(derived(server, marked, rows=2)).PixelData == b"\x23\x01" * 4


def test_a_frame_of_a_video_comes_uncompressed(server):
    levels = np.array([np.full((32, 32), level, "u1") for level in (20, 120, 220)])
    video = server.store(read(server.fetch(server.store(image(levels)), uids.MPEG2MPML)))
    found = read(derived(server, video, frameNumber=3))
    assert (found.file_meta.TransferSyntaxUID, found.LossyImageCompression) == (
        uids.ExplicitVRLittleEndian,
        "01",
    )
    assert found.pixel_array == pytest.approx(levels[2], abs=3)


def test_it_is_corrected_and_can_be_anonymized(server):
    sent = server.store(image(CINE, PatientName="Wrong^Name"))
    people.correct_patient(server, people.who(sent), PatientName="Right^Name")
    asked = {"frameNumber": 2, "rows": 10}
    found = read(derived(server, sent, **asked))
    assert found.PatientName == "Right^Name"
    anonymous = derived(server, sent, anonymize="yes", **asked)
    for secret in ("^Name", sent.PatientID, sent.SOPInstanceUID, found.SOPInstanceUID):
        assert secret.encode() not in anonymous


@pytest.mark.parametrize(
    ("attributes", "params", "cause"),
    [
        ({"TotalPixelMatrixRows": 120}, {"rows": 10}, "cannot be resized"),
        ({"DimensionOrganizationType": "TILED_FULL"}, {"frameNumber": 2}, "by themselves"),
        ({"GridFrameOffsetVector": [0, 1, 2]}, {"frameNumber": 2}, "where its planes lie"),
        ({"Rows": 0}, {"rows": 10}, "describes no pixels"),
        ({"Rows": 1, "Columns": 1, "NumberOfFrames": 99}, {"rows": 8192}, "4 GiB"),
    ],
)
def test_what_could_not_be_true_is_refused(server, attributes, params, cause):
    sent = image(CINE, **attributes)
    assert server.post(encoded(sent), "application/dicom").is_success
    response = wado(server, sent, contentType="application/dicom", **params)
    assert response.status_code == 406 and cause in response.text
