import io
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image
from pydicom import uid as uids
from pydicom.encaps import encapsulate
from pydicom.pixels import pack_bits

from tests.rig import samples, tools
from tests.rig.decoding import by_ffmpeg, codestreams, decoded
from tests.rig.samples import encoded, image, instance, item, read, renamed
from tests.rig.server import parts, path_of

EXPLICIT = uids.ExplicitVRLittleEndian
PLAIN = [
    EXPLICIT,
    uids.ImplicitVRLittleEndian,
    uids.DeflatedExplicitVRLittleEndian,
    uids.ExplicitVRBigEndian,
]
COMPRESSED = [
    uids.RLELossless,
    uids.JPEGLossless,
    uids.JPEGLosslessSV1,
    uids.JPEGLSLossless,
    uids.JPEG2000Lossless,
    uids.HTJ2KLossless,
    uids.HTJ2KLosslessRPCL,
]
LOSSY = [
    uids.JPEGBaseline8Bit,
    uids.JPEGExtended12Bit,
    uids.JPEGLSNearLossless,
    uids.JPEG2000,
    uids.HTJ2K,
]
OBJECTS = 'multipart/related; type="application/dicom"'


def waves(low, high, dtype, *shape):
    """Smooth enough for lossy coding, different in each frame, and reaching both ends."""
    phase = sum(
        axis * step for axis, step in zip(np.indices(shape), (0.11, 0.07, 0.05, 0.9), strict=False)
    )
    return np.rint(low + (high - low) * np.clip(0.5 + 0.6 * np.sin(phase), 0, 1)).astype(dtype)


KINDS = {
    "8-bit": lambda: image(waves(0, 255, "u1", 33, 47)),
    "12-bit": lambda: image(waves(0, 4095, "u2", 2, 40, 50), bits=12),
    "signed 12-bit": lambda: image(waves(-2048, 2047, "i2", 40, 50), bits=12),
    "signed 16-bit": lambda: image(waves(-32768, 32767, "i2", 40, 50)),
    "RGB": lambda: image(waves(0, 255, "u1", 2, 33, 47, 3)),
    "YBR": lambda: image(waves(60, 200, "u1", 1, 32, 48, 3), PhotometricInterpretation="YBR_FULL"),
}


def ask(server, data_set, syntax):
    return server.get(path_of(data_set), f"application/dicom; transfer-syntax={syntax}")


def stored_anew(server, file):
    data_set = read(file)
    data_set.SOPInstanceUID = samples.uid()
    return server.store(data_set)


def can_lose(kind, target):
    is_jpeg = target in LOSSY[:2]
    return not is_jpeg or ("signed" not in kind and (kind != "12-bit" or target == LOSSY[1]))


@pytest.mark.parametrize(
    "kind",
    [
        k if k in ("signed 12-bit", "RGB") else pytest.param(k, marks=pytest.mark.slow)
        for k in KINDS
    ],
)
@pytest.mark.parametrize("source", PLAIN + COMPRESSED + LOSSY, ids=lambda uid: uid.keyword)
def test_every_source_reaches_every_lossless_target(server, tmp_path, kind, source):
    original = server.store(KINDS[kind]())
    if source in LOSSY and not can_lose(kind, source):
        assert ask(server, original, source).status_code == 406
        return
    file = server.fetch(original, source)
    held = stored_anew(server, file)
    expected = original.pixel_array
    if source in LOSSY:  # from here on, nothing more may be lost
        expected = read(server.fetch(held, EXPLICIT)).pixel_array
        assert np.abs(expected.astype(int) - decoded(file, tmp_path)).max() <= 3
    for target in PLAIN + COMPRESSED:
        converted = server.fetch(held, target)
        header = read(converted)
        assert (header.file_meta.TransferSyntaxUID, header.SOPInstanceUID) == (
            target,
            held.SOPInstanceUID,
        )
        assert np.array_equal(decoded(converted, tmp_path), expected), target.name
        assert header.get("LossyImageCompression") == ("01" if source in LOSSY else None)


@pytest.mark.parametrize(
    ("kind", "target"), [(k, t) for k in KINDS for t in LOSSY if can_lose(k, t)]
)
def test_loss_is_small_declared_and_never_repeated(server, tmp_path, kind, target):
    original = KINDS[kind]()
    original.ImageType = ["ORIGINAL", "PRIMARY"]
    file = server.fetch(server.store(original), target)
    lossy, expected = read(file), original.pixel_array.astype(int)
    assert np.abs(decoded(file, tmp_path) - expected).max() < np.ptp(expected) * 0.08
    ratio = len(original.PixelData) / len(lossy.PixelData)
    assert lossy.LossyImageCompressionRatio == pytest.approx(ratio, 0.01) and ratio > 1
    assert (lossy.LossyImageCompression, lossy.LossyImageCompressionMethod[:4]) == ("01", "ISO_")
    assert lossy.SourceImageSequence[0].ReferencedSOPInstanceUID == original.SOPInstanceUID
    assert (
        lossy.file_meta.MediaStorageSOPInstanceUID
        == lossy.SOPInstanceUID
        != original.SOPInstanceUID
    )
    assert lossy.ImageType == ["DERIVED", "PRIMARY"]
    server.store(file)
    assert server.get(path_of(lossy), "application/dicom").content == file
    unpacked = stored_anew(server, server.fetch(lossy, EXPLICIT))
    assert {ask(server, unpacked, each).status_code for each in LOSSY} == {406}


def test_jpeg_2000_is_read_by_ffmpeg_too(server):
    sent = server.store(KINDS["8-bit"]())
    (stream,) = codestreams(read(server.fetch(sent, uids.JPEG2000Lossless)))
    assert np.array_equal(by_ffmpeg(stream.rstrip(b"\0"), "gray")[0], sent.pixel_array)


@pytest.mark.parametrize(
    ("target", "photometric"),
    [
        (uids.JPEG2000Lossless, "YBR_RCT"),
        (uids.HTJ2K, "YBR_ICT"),
        (uids.JPEGBaseline8Bit, "YBR_FULL_422"),
    ],
)
def test_photometric_interpretation_follows_the_bytes(server, target, photometric):
    held = stored_anew(server, server.fetch(server.store(KINDS["RGB"]()), target))
    assert held.PhotometricInterpretation == photometric
    assert read(server.fetch(held, EXPLICIT)).PhotometricInterpretation == "RGB"


@pytest.mark.parametrize(
    "name",
    [
        "J2K_pixelrep_mismatch.dcm",
        "MR_small_jpeg_ls_lossless.dcm",
        "SC_rgb_rle_32bit_2frame.dcm",
        "SC_rgb_jpeg_gdcm.dcm",
        "SC_ybr_full_422_uncompressed.dcm",
        "ExplVR_BigEnd.dcm",
        "SC_rgb_jpeg.dcm",
        "SC_rgb_dcmtk_+eb+cy+s2.dcm",
        "SC_rgb_dcmtk_+eb+cr.dcm",
        "JPGExtended.dcm",
        "GDCMJ2K_TextGBR.dcm",
    ],
)
def test_other_encoders_files_decode_as_their_readers_have_them(server, tmp_path, name):
    sent = server.store(renamed(name))
    is_odd = name in ("SC_rgb_jpeg.dcm", "SC_rgb_rle_32bit_2frame.dcm")  # DCMTK reads neither
    expected = sent.pixel_array if is_odd else decoded(encoded(sent), tmp_path)
    allowed = 1 if sent.file_meta.TransferSyntaxUID in LOSSY else 0
    for target in (EXPLICIT, uids.RLELossless):
        assert (
            np.abs(read(server.fetch(sent, target)).pixel_array.astype(int) - expected).max()
            <= allowed
        )


def test_frames_are_laid_out_as_the_metadata_says(server):
    pixels = waves(0, 255, "u1", 4, 5, 3)
    sent = image(pixels)
    sent.compress(uids.RLELossless, generate_instance_uid=False)
    sent.PlanarConfiguration = 1
    frame = server.get(
        f"{path_of(server.store(sent))}/frames/1", "application/octet-stream"
    ).content
    assert frame == pixels.transpose(2, 0, 1).tobytes()
    assert np.array_equal(read(server.fetch(sent, EXPLICIT)).pixel_array, pixels)


def test_deflated_one_bit_frames_are_joined_without_gaps(server):
    bits = np.random.default_rng(2).integers(0, 2, (11, 3, 5), "u1")
    frames = [zlib.compress(pack_bits(frame, pad=False), wbits=-15) for frame in bits]
    syntax = uids.UID("1.2.840.10008.1.2.8.1")
    sent = image(bits, bits=1, syntax=syntax, BitsAllocated=1, PixelData=encapsulate(frames))
    assert np.array_equal(read(server.fetch(server.store(sent), EXPLICIT)).pixel_array, bits)
    tail = server.get(
        f"{path_of(sent)}/pixeldata", "application/octet-stream", {"Range": "bytes=16-"}
    )
    assert tail.content == pack_bits(bits, pad=False)[16:]


def test_jpeg_xl_is_decoded(server):
    pixels = waves(0, 4095, "u2", 20, 30)
    stream = imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=12)
    sent = image(
        pixels, bits=12, syntax=uids.UID("1.2.840.10008.1.2.4.110"), PixelData=encapsulate([stream])
    )
    assert np.array_equal(read(server.fetch(server.store(sent), EXPLICIT)).pixel_array, pixels)


@pytest.mark.parametrize("target", COMPRESSED, ids=lambda uid: uid.keyword)
def test_an_embedded_overlay_survives(server, target):
    sent = image(waves(0, 4095, "u2", 40, 40) | np.eye(40, dtype="u2") << 15, bits=12)
    sent.add_new(0x60000100, "US", 16)
    held = stored_anew(server, server.fetch(server.store(sent), target))
    assert read(server.fetch(held, EXPLICIT)).PixelData == sent.PixelData


def test_a_compressed_icon_is_decompressed_with_its_image(server):
    sent, small = image(waves(0, 255, "u1", 8, 8)), image(waves(0, 255, "u1", 4, 4))
    plain = small.PixelData
    for each in (sent, small):
        each.compress(uids.RLELossless, generate_instance_uid=False)
    sent.IconImageSequence = [item()]
    sent.IconImageSequence[0].update(small[0x00280000:])
    assert read(server.fetch(server.store(sent), EXPLICIT)).IconImageSequence[0].PixelData == plain


@pytest.mark.parametrize(
    ("asked", "media_type", "syntax"),
    [
        ("image/jpeg", "image/jpeg", uids.JPEGLosslessSV1),
        ("image/dicom+jpeg", "image/jpeg", uids.JPEGLosslessSV1),
        ("image/jls", "image/jls", uids.JPEGLSLossless),
        ("image/dicom+jp2", "image/jp2", uids.JPEG2000Lossless),
        ("image/jphc", "image/jphc", uids.HTJ2KLossless),
        ("image/x-dicom-rle", "image/dicom-rle", uids.RLELossless),
    ],
)
def test_frames_and_pixel_data_come_in_each_media_type(server, tmp_path, asked, media_type, syntax):
    sent, accept = server.store(KINDS["12-bit"]()), f'multipart/related; type="{asked}"'
    found = parts(server.get(f"{path_of(sent)}/frames/1,2", accept))
    assert found[0][0]["Content-Type"] == f"{media_type}; transfer-syntax={syntax}"
    streams = [body for _, body in found]
    assert [body for _, body in parts(server.get(f"{path_of(sent)}/pixeldata", accept))] == streams
    rebuilt = image(sent.pixel_array, bits=12, syntax=syntax, PixelData=encapsulate(streams))
    assert np.array_equal(decoded(encoded(rebuilt), tmp_path), sent.pixel_array)
    raw = 'multipart/related; type="application/octet-stream"'
    assert (
        parts(server.get(f"{path_of(server.store(rebuilt))}/pixeldata", raw))[0][1]
        == sent.PixelData
    )
    assert (
        parts(server.get(f"{path_of(rebuilt)}/frames/2", raw))[0][1]
        == sent.pixel_array[1].tobytes()
    )


def test_at_equal_quality_a_lossless_syntax_wins(server):
    sent = server.store(KINDS["8-bit"]())
    accept = ", ".join(
        f"{OBJECTS}; transfer-syntax={each}" for each in (LOSSY[0], uids.RLELossless)
    )
    assert parts(server.get(path_of(sent), accept))[0][0]["Content-Type"].endswith(uids.RLELossless)
    lossy = server.get(f"{path_of(sent)}/frames/1", f"image/jpeg; transfer-syntax={LOSSY[0]}")
    assert Image.open(io.BytesIO(lossy.content)).size == (47, 33)


@pytest.mark.parametrize(
    "syntax", [uids.JPEGLosslessSV1, uids.JPEG2000Lossless, uids.JPEGLSLossless, uids.RLELossless]
)
@pytest.mark.parametrize(
    "spoil", [lambda s: b"junk" * 50, lambda s: s[: len(s) // 4 * 2]], ids=["junk", "cut"]
)
def test_the_undecodable_is_406_and_still_comes_as_stored(server, syntax, spoil):
    good = server.store(KINDS["8-bit"]())
    (stream,) = codestreams(read(server.fetch(good, syntax)))
    bad = server.store(
        image(good.pixel_array, good, syntax=syntax, PixelData=encapsulate([spoil(stream)]))
    )
    refusals = (
        ask(server, bad, EXPLICIT),
        server.get(f"{path_of(bad)}/frames/1", "application/octet-stream"),
        server.get(f"{path_of(bad)}/rendered"),
    )
    assert [each.status_code for each in refusals] == [406] * 3
    assert server.get(path_of(bad), "application/dicom").content == encoded(bad)
    study = server.get(path_of(bad, "study"), f"{OBJECTS}; transfer-syntax={EXPLICIT}")
    assert (study.status_code, len(parts(study)), "1 of 2" in study.headers["warning"]) == (
        206,
        1,
        True,
    )


def test_huge_claims_are_refused_from_the_header(server):
    (stream,) = codestreams(read(server.fetch(server.store(KINDS["8-bit"]()), uids.JPEGLSLossless)))
    huge = {"Rows": 65535, "Columns": 65535}
    compressed = server.store(
        instance(syntax=uids.JPEGLSLossless, PixelData=encapsulate([stream]), **huge)
    )
    for sent in (compressed, server.store(instance(**huge))):
        response = server.get(f"{path_of(sent)}/rendered")
        assert response.status_code == 406
    assert "limits.frame_size" in server.get(f"{path_of(compressed)}/rendered").text
    liar = stream[:7] + b"\xff" * 4 + stream[11:]
    sent = server.store(instance(syntax=uids.JPEGLSLossless, PixelData=encapsulate([liar])))
    assert "(65535, 65535, 1)" in ask(server, sent, EXPLICIT).text


def test_pixels_past_4_gib_stay_encapsulated(server):
    blank = server.store(image(np.zeros((2048, 2048), "u2")))
    (stream,) = codestreams(read(server.fetch(blank, uids.JPEGLSLossless)))
    sent = image(
        blank.pixel_array,
        syntax=uids.JPEGLSLossless,
        NumberOfFrames=512,
        PixelData=encapsulate([stream] * 512),
    )
    assert "4 GiB" in ask(server, server.store(sent), EXPLICIT).text
    assert server.get(path_of(sent), "application/dicom").content == encoded(sent)
    assert (
        server.get(f"{path_of(sent)}/frames/512", "application/octet-stream").content
        == blank.PixelData
    )


def test_a_cine_goes_to_mpeg_2_and_back(server, tmp_path):
    sent = server.store(image(waves(20, 230, "u1", 6, 48, 64, 3)))
    file = server.fetch(sent, uids.MPEG2MPML)
    (tmp_path / "video").write_bytes(file)
    assert "YBR_PARTIAL_420" in tools.run("dcmdump", tmp_path / "video").stdout
    video = server.store(read(file))
    stream = server.get(f"{path_of(video)}/rendered")
    assert stream.headers["content-type"] == "video/mpeg" and stream.content in video.PixelData
    assert (
        server.get(f"{path_of(video)}/rendered", headers={"Range": "bytes=4-9"}).content
        == stream.content[4:10]
    )
    for pixels in (
        by_ffmpeg(stream.content, "rgb24"),
        read(server.fetch(video, EXPLICIT)).pixel_array,
    ):
        assert np.abs(pixels.astype(int) - sent.pixel_array).mean() < 4
    assert Image.open(io.BytesIO(server.get(f"{path_of(video)}/thumbnail").content)).size == (
        128,
        96,
    )
    assert ask(server, server.store(KINDS["8-bit"]()), uids.MPEG2MPML).status_code == 406


def test_a_storage_syntax_compresses_only_what_comes_back_the_same(start, tmp_path):
    server = start(f"duplicates = 'reject'\nstorage.syntax = '{uids.HTJ2KLossless}'")
    smooth = image(waves(0, 999, "u2", 2, 200, 200), bits=12)
    kept = [
        image(
            waves(0, 999, "u2", 200, 200) | 0x8000, bits=12
        ),  # has bits that the codec would drop
        image(waves(0, 999, "u2", 2, 200, 200), NumberOfFrames=1),  # has an uncounted frame
        image(np.random.default_rng(3).integers(0, 256, (64, 64), "u1")),  # would grow
        instance(PixelData=None),
    ]
    server.store(smooth, *kept, smooth)
    held = server.fetch(smooth)
    assert (
        read(held).file_meta.TransferSyntaxUID == uids.HTJ2KLossless
        and len(held) < len(encoded(smooth)) / 2
    )
    assert np.array_equal(decoded(held, tmp_path), smooth.pixel_array)
    assert [server.fetch(each) for each in kept] == [encoded(each) for each in kept]
    server.stop()
    server = start("duplicates = 'reject'")
    assert server.fetch(server.store(smooth)) == held
