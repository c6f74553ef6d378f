import numpy as np
import pytest
from pydicom import uid as uids

from app.services.callers import operator
from app.services.exchange import media
from app.services.ingestion import same_content
from app.services.ingestion.outcomes import Result
from app.services.patients import corrections
from tests.rig import samples, tools
from tests.rig.calls import fetch, locate, store
from tests.rig.samples import encoded, instance, item, read, renamed, saved

pytestmark = pytest.mark.parametrize("open_archive", ["local"], indirect=True)

ORIGINALS = [
    "MR_small_jpeg_ls_lossless.dcm",
    "MR_small_bigendian.dcm",
    "SC_rgb_rle_2frame.dcm",
    "SC_rgb_dcmtk_+eb+cy+np.dcm",
    "JPEG2000.dcm",
    "rtplan.dcm",
]


@pytest.fixture(scope="module")
def archive(open_archive):
    return open_archive()


def original(name):
    data_set = renamed(name)
    data_set.PatientID = samples.uid()[-16:]
    return data_set


def disc_of(archive, *data_sets):
    """The files that the archive writes to a disc of these instances' studies."""
    studies = [each.StudyInstanceUID for each in data_sets]
    with media.build_file_set(archive, operator(), studies, anonymize=False) as disc:
        *files, _dicomdir = (spool.path.read_bytes() for spool in disc.files.values())
    assert {read(file).file_meta.TransferSyntaxUID for file in files} == {
        uids.ExplicitVRLittleEndian
    }
    return files


def results(archive, *objects):
    return [outcome.result for outcome in store(archive, *objects)]


@pytest.mark.parametrize(
    "settings",
    [
        {"duplicates": "version"},
        {"duplicates": "keep-first"},
        {"duplicates": "reject", "storage": {"syntax": uids.JPEGLSLossless}},
    ],
    ids=str,
)
def test_the_archives_own_disc_is_already_held(open_archive, settings):
    archive = open_archive(**settings)
    originals = [original(name) for name in ORIGINALS]
    store(archive, *originals)
    files = set(archive.files.keys())
    assert results(archive, *disc_of(archive, *originals)) == [Result.UNCHANGED] * len(originals)
    assert set(archive.files.keys()) == files


def test_a_corrected_studys_discs_are_already_held(archive):
    store(archive, sent := original("MR_small_RLE.dcm"))
    discs = disc_of(archive, sent)
    for values in ({"AccessionNumber": "A7"}, {"PatientName": "Παππάς^Ελένη"}):
        (made,) = corrections.correct_study(archive, operator(), sent.StudyInstanceUID, values, "")
        discs += disc_of(archive, sent)
    assert results(archive, *discs) == [Result.UNCHANGED] * 3
    corrections.undo(archive, operator(), made.id)
    assert results(archive, *discs) == [Result.UNCHANGED] * 3
    assert fetch(archive, sent) == encoded(sent)

    corrected_elsewhere = read(discs[1])
    corrected_elsewhere.AccessionNumber = "A8"
    assert results(archive, corrected_elsewhere) == [Result.REPLACED]


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("CT_small.dcm", ["dcmconv", "+ti", "+g"]),
        ("CT_small.dcm", ["dcmconv", "+tb"]),
        ("CT_small.dcm", ["dcmcjpeg"]),
        ("CT_small.dcm", ["dcmcjpls"]),
        ("examples_rgb_color.dcm", ["dcmcrle"]),
        ("test-SR.dcm", ["dcmconv", "+td"]),
        ("MR_small_jpeg_ls_lossless.dcm", ["dcmdjpls", "+ti"]),
        ("SC_rgb_dcmtk_+eb+cy+np.dcm", ["dcmdjpeg"]),
        ("SC_rgb_dcmtk_+eb+cy+np.dcm", ["dcmdjpeg", "+cn"]),
        ("JPGExtended.dcm", ["dcmdjpeg"]),
    ],
    ids=str,
)
def test_what_dcmtk_has_converted_is_already_held(archive, tmp_path, name, command):
    store(archive, sent := original(name))
    tools.run(*command, saved(sent, tmp_path), converted := tmp_path / "converted")
    assert results(archive, converted.read_bytes()) == [Result.UNCHANGED]


def last_pixel_changed(data_set):
    data_set.PixelData = data_set.PixelData[:-1] + bytes([data_set.PixelData[-1] ^ 1])


@pytest.mark.parametrize(
    "change",
    [
        last_pixel_changed,
        lambda each: setattr(each, "PixelData", each.PixelData * 2),
        lambda each: setattr(each, "PhotometricInterpretation", "YBR_FULL"),
        lambda each: setattr(each, "PlanarConfiguration", 1 - each.PlanarConfiguration),
        lambda each: setattr(each, "LossyImageCompression", "01"),
        lambda each: setattr(each, "DerivationDescription", "Smoothed"),
        lambda each: setattr(each, "ReferencedImageSequence", [item(ReferencedFrameNumber=1)]),
        lambda each: each.add_new(0x00091001, "OB", bytes(2000)),
        lambda each: delattr(each, "InstanceNumber"),
    ],
)
def test_any_other_difference_makes_a_version(archive, change):
    store(archive, sent := original("SC_rgb_rle_2frame.dcm"))
    change(changed := read(*disc_of(archive, sent)))
    assert results(archive, changed) == [Result.REPLACED]


def test_the_original_of_a_lossy_copy_is_not_held_however_near(archive, tmp_path):
    best = samples.image(np.random.default_rng(1).integers(0, 255, (16, 16), dtype="u1"))
    tools.run("dcmcjpls", "+en", "+md", "1", "+un", saved(best, tmp_path), tmp_path / "lossy")
    lossy = read((tmp_path / "lossy").read_bytes())
    store(archive, lossy)
    better = read(*disc_of(archive, lossy))
    better.PixelData = best.PixelData
    assert results(archive, better) == [Result.REPLACED]


def test_another_vr_in_the_same_syntax_makes_a_version(archive):
    sent = instance()
    for vr, result in (("US", Result.STORED), ("SS", Result.REPLACED)):
        sent.add_new("PixelPaddingValue", vr, 0)
        assert results(archive, sent) == [result]


def test_another_form_of_an_earlier_version_serves_that_version_again(archive):
    store(archive, first := original("MR_small_RLE.dcm"))
    (decompressed,) = disc_of(archive, first)
    second = read(decompressed)
    second.InstanceNumber = 99
    assert results(archive, second, decompressed) == [Result.REPLACED] * 2
    assert (locate(archive, first).version, fetch(archive, first)) == (1, encoded(first))


def test_the_same_codestream_under_a_mended_colour_label_makes_a_version(archive):
    store(archive, sent := original("SC_rgb_dcmtk_+eb+cr.dcm"))
    sent.PhotometricInterpretation = "YBR_FULL"
    assert results(archive, sent) == [Result.REPLACED]


def test_no_file_is_compared_while_the_catalog_is_locked(archive, monkeypatch):
    twice, raced = original("MR_small_RLE.dcm"), original("MR_small_RLE.dcm")
    decompressed = [read(encoded(each)) for each in (twice, raced)]
    for each in decompressed:
        each.decompress(generate_instance_uid=False)
    write, compare = archive.catalog.write, same_content.is_other_form_of
    events, rivals = [], []

    def watched_write(work):
        if rivals:  # another sender gets in between the comparing and the transaction
            store(archive, rivals.pop())
        events.append("locked")
        try:
            return write(work)
        finally:
            events.append("unlocked")

    def watched_compare(*arguments):
        assert events[-1] != "locked"
        return compare(*arguments)

    monkeypatch.setattr(archive.catalog, "write", watched_write)
    monkeypatch.setattr(same_content, "is_other_form_of", watched_compare)
    assert results(archive, twice, decompressed[0]) == [Result.STORED, Result.UNCHANGED]
    rivals.append(raced)
    file_count = len(set(archive.files.keys()))
    assert results(archive, decompressed[1]) == [Result.UNCHANGED]
    assert len(set(archive.files.keys())) == file_count + 1
