"""A cine as MPEG-2 in a DICOM object, and rendered as video or GIF, plays at its own pace."""

import io

import av
import numpy as np
import pytest
from PIL import Image, ImageSequence
from pydicom import uid as uids
from pydicom.encaps import generate_fragments
from pydicom.tag import Tag

from tests.rig.decoding import by_ffmpeg
from tests.rig.samples import encoded, image, item, read, renamed
from tests.rig.server import path_of
from tests.rig.validation import errors_in

UNEVEN = [0, 100, 100, 500, 100]  # with 200 ms, the mean, for the last frame


def steps(count, dtype="u1", step=4, size=(32, 32)):
    """Frames whose grey level tells their number."""
    return np.array([np.full(size, step * number, dtype) for number in range(count)])


def as_mpeg_2(server, data_set, syntax=uids.MPEG2MPML):
    """The converted object and its stream, which have to agree."""
    found = read(server.fetch(server.store(data_set), syntax))
    _, stream = generate_fragments(found.PixelData)
    with av.open(io.BytesIO(stream)) as container:
        frames = list(container.decode(video=0))
        codec = container.streams.video[0].codec_context
        level = 8 if syntax == uids.MPEG2MPML else 4
        assert (codec.profile, codec.level, codec.framerate) == ("Main", level, found.CineRate)
    assert (len(frames), frames[0].height, frames[0].width) == (
        found.NumberOfFrames,
        found.Rows,
        found.Columns,
    )
    assert found.FrameTime == pytest.approx(1000 / found.CineRate)
    assert found.get("RecommendedDisplayFrameRate", found.CineRate) == found.CineRate
    assert "FrameTimeVector" not in found
    assert (found.BitsAllocated, found.BitsStored, found.PixelRepresentation) == (8, 8, 0)
    return found, stream


@pytest.mark.parametrize(
    ("count", "timing", "rate"),
    [
        (10, {"FrameTime": 100}, 30),
        (25, {"FrameTime": 40, "RecommendedDisplayFrameRate": 5}, 25),
        (50, {"FrameTime": 20, "CineRate": 50}, 30),
        (15, {"CineRate": 15}, 30),
        (5, {"RecommendedDisplayFrameRate": 5, "FrameTime": 0}, 25),
        (25, {}, 25),
    ],
)
def test_a_loop_of_one_second_plays_for_one_second(server, count, timing, rate):
    found, stream = as_mpeg_2(server, image(steps(count), **timing))
    assert found.NumberOfFrames == found.CineRate == rate
    shown = by_ffmpeg(stream, "gray").mean((1, 2)) / 4
    due = (np.arange(rate) + 0.5) / rate * count - 0.5
    assert np.abs(shown - due).max() < 1


def test_uneven_frames_come_at_their_times_with_their_labels(server):
    pointers = [Tag("FrameTimeVector"), Tag("FrameLabelVector")]
    vectors = {"FrameTimeVector": UNEVEN, "FrameLabelVector": list("abcde")}
    sent = image(steps(5, step=50), FrameIncrementPointer=pointers, StopTrim=4, **vectors)
    found, stream = as_mpeg_2(server, sent)
    expected = np.repeat(range(5), [3, 3, 15, 3, 6])
    assert np.array_equal(np.rint(by_ffmpeg(stream, "gray").mean((1, 2)) / 50), expected)
    assert found.FrameLabelVector == ["abcde"[index] for index in expected]
    assert found.FrameIncrementPointer == [Tag("FrameTime"), Tag("FrameLabelVector")]
    assert "StopTrim" not in found


def test_an_enhanced_angiogram_is_timed_by_its_frames(server):
    groups = [
        item(FrameContentSequence=[item(FrameAcquisitionDateTime=f"20300101120000.{tenths}")])
        for tenths in (0, 2, 4)
    ]
    start = {"ContentDate": "20300101", "ContentTime": "120000"}
    kind = {"SOPClassUID": uids.EnhancedXAImageStorage, "PerFrameFunctionalGroupsSequence": groups}
    found, _ = as_mpeg_2(server, image(steps(3), **start | kind))
    assert found.NumberOfFrames == len(found.PerFrameFunctionalGroupsSequence) == 15


def test_an_absurd_frame_time_is_bounded(server):
    found, _ = as_mpeg_2(server, image(steps(2, size=(16, 16)), FrameTime=1e12))
    assert found.NumberOfFrames == 2 * 10 * 25


@pytest.mark.slow
@pytest.mark.parametrize("has_history", [True, False])
def test_a_jpeg_cine_records_both_losses(server, tmp_path, has_history):
    sent = renamed("examples_ybr_color.dcm")
    if not has_history:
        del sent.LossyImageCompression, sent.LossyImageCompressionRatio
    found, stream = as_mpeg_2(server, sent)
    assert np.abs(by_ffmpeg(stream, "rgb24").astype(int) - sent.pixel_array).mean() < 2
    assert found.LossyImageCompressionMethod == ["ISO_10918_1", "ISO_13818_2"]
    size = sent.pixel_array.size
    first_ratio = sent.get("LossyImageCompressionRatio", size / len(sent.PixelData))
    assert found.LossyImageCompressionRatio == pytest.approx(
        [first_ratio, size / len(stream)], 0.01
    )
    assert (found.LossyImageCompression, found.ImageType[0]) == ("01", "DERIVED")
    assert found.SourceImageSequence[-1].ReferencedSOPInstanceUID == sent.SOPInstanceUID
    assert errors_in(encoded(found), tmp_path) <= errors_in(encoded(sent), tmp_path)


@pytest.mark.parametrize(
    ("attributes", "levels"),
    [
        ({}, [0, 128, 255]),
        ({"PhotometricInterpretation": "MONOCHROME1"}, [255, 128, 0]),
        ({"WindowCenter": 0, "WindowWidth": 4000, "RescaleIntercept": -1000}, [64, 128, 191]),
    ],
)
def test_deep_grey_is_windowed_and_the_header_says_so(server, attributes, levels):
    sent = image(steps(3, "u2", step=1000), bits=12, **attributes)
    sent.add_new("PixelPaddingValue", "US", 4095)
    found, stream = as_mpeg_2(server, sent)
    assert by_ffmpeg(stream, "gray").mean((1, 2)) == pytest.approx(levels, abs=2)
    assert found.PhotometricInterpretation == "MONOCHROME2" and "PixelPaddingValue" not in found
    identity = {"WindowCenter": 128, "WindowWidth": 256, "RescaleIntercept": 0}
    assert {keyword: found.get(keyword, value) for keyword, value in identity.items()} == identity


@pytest.mark.slow
def test_a_large_palette_cine_becomes_smaller_and_in_colour(server):
    sent = renamed("examples_palette.dcm")
    sent.NumberOfFrames, sent.PixelData = 2, sent.PixelData * 2
    found, stream = as_mpeg_2(server, sent)
    assert (found.Rows, found.Columns, found.PhotometricInterpretation) == (
        315,
        720,
        "YBR_PARTIAL_420",
    )
    assert "RedPaletteColorLookupTableData" not in found
    before, after = (each.SequenceOfUltrasoundRegions[0] for each in (sent, found))
    assert after.PhysicalDeltaX * 720 == pytest.approx(before.PhysicalDeltaX * 800)
    still = server.get(f"{path_of(sent)}/rendered", "image/png", viewport="720,576").content
    difference = by_ffmpeg(stream, "rgb24")[0].astype(int) - Image.open(io.BytesIO(still))
    assert np.abs(difference).mean() < 3


@pytest.mark.slow
def test_high_level_pads_the_frames_and_has_higher_rates(server):
    found, stream = as_mpeg_2(server, image(steps(2, step=200), FrameTime=20), uids.MPEG2MPHL)
    assert (found.Rows, found.Columns, found.CineRate) == (720, 1280, 50)
    assert (found.SamplesPerPixel, found.PhotometricInterpretation) == (3, "YBR_PARTIAL_420")
    sequence_header = stream[stream.index(b"\0\0\1\xb3") :]
    assert sequence_header[7] >> 4 == 3  # a display aspect ratio of 16:9, as PS3.5 8.2.6 asks
    last = by_ffmpeg(stream, "gray")[-1]
    assert (last[16, 16], last[400, 400]) == pytest.approx((200, 0), abs=2)


def test_frames_of_over_480_rows_come_at_25_a_second(server):
    found, _ = as_mpeg_2(server, image(steps(6, size=(512, 16)), CineRate=30))
    assert (found.CineRate, found.NumberOfFrames) == (25, 5)


def test_pixels_are_made_square(server):
    found, _ = as_mpeg_2(server, image(steps(2), PixelSpacing=[3, 2]))
    assert (found.Rows, found.Columns, found.PixelSpacing) == (48, 32, [2, 2])


def test_a_dose_grid_is_no_cine(server):
    sent = server.store(renamed("rtdose.dcm"))
    response = server.get(path_of(sent), f"application/dicom; transfer-syntax={uids.MPEG2MPML}")
    assert response.status_code == 406 and "cannot hold a volume" in response.text


def played(response):
    """The grey level and the seconds of each frame of a GIF or a video."""
    file = io.BytesIO(response.content)
    if response.headers["content-type"] == "image/gif":
        frames = ImageSequence.Iterator(Image.open(file))
        return [(f.convert("L").getpixel((0, 0)), f.info["duration"] / 1000) for f in frames]
    with av.open(file) as container:
        levels = [frame.to_ndarray(format="gray").mean() for frame in container.decode(video=0)]
        return [(level, 1 / container.streams.video[0].codec_context.framerate) for level in levels]


@pytest.mark.parametrize("media_type", ["image/gif", "video/mp4", "video/mpeg"])
@pytest.mark.parametrize(
    ("count", "timing"),
    [
        (30, {"FrameTime": 33.333}),
        (62, {"FrameTime": 16.129}),
        (7, {"CineRate": 7}),
        (10, {"RecommendedDisplayFrameRate": 10, "FrameTime": 500}),
    ],
)
def test_a_rendered_loop_plays_for_one_second(server, media_type, count, timing):
    sent = server.store(image(steps(count), **timing))
    frames = played(server.get(f"{path_of(sent)}/rendered", media_type))
    assert sum(seconds for _, seconds in frames) == pytest.approx(1, abs=0.011)


@pytest.mark.parametrize("media_type", ["image/gif", "video/mp4", "video/mpeg"])
def test_each_rendered_frame_of_a_series_lasts_its_own_time(server, media_type):
    uneven = image(steps(5, step=40), InstanceNumber=1, FrameTimeVector=UNEVEN)
    server.store(uneven, image(steps(2, step=40) + 200, uneven, InstanceNumber=2, FrameTime=300))
    totals = [0] * 7
    for level, seconds in played(server.get(f"{path_of(uneven, 'series')}/rendered", media_type)):
        totals[round(level / 40)] += float(seconds)
    assert totals == pytest.approx([0.1, 0.1, 0.5, 0.1, 0.2, 0.3, 0.3])
