"""`storage.renditions`: ready frames that change how soon an answer comes, and nothing else."""

import shutil

import numpy as np
import pytest

from app.catalog.records import Target
from app.config import Settings
from app.dicom import transfer_syntaxes as syntaxes
from app.dicom.frame_extraction import FrameSelection
from app.dicom.resized_header import Size
from app.errors import CannotStart, OutOfSpace
from app.services.archive import Archive
from app.services.background import rendition_jobs
from app.services.callers import operator
from app.services.preservation import integrity, trash
from app.services.retrieval.bulk_data import BulkData
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.outgoing import Retrieval, RetrievalOptions
from app.services.startup import opening
from tests.rig import calls, tools
from tests.rig.samples import encoded, image, pdf, read, renamed
from tests.rig.server import parts, path_of, related, wait_for

HTJ2K = syntaxes.HTJ2K_LOSSLESS
PIXELS = np.random.default_rng(0).integers(0, 4096, (4, 40, 48), "u2")


def archive_with(folder, *listed, **more):
    storage = {"renditions": [syntax.uid for syntax in listed]}
    return opening.prepare(Archive(Settings(data=folder, storage=storage, **more)))


def whole_pass(archive):
    rendition_jobs.bring_up_to_date(archive, tally := rendition_jobs.Tally(), lambda: None)
    return tally


def ready_frames_read(archive):
    return archive.meter.totals("rendition_frames")[()]


def converted(archive, sent, syntax, **options):
    stored = calls.locate(archive, sent)
    instance = Retrieval(archive, RetrievalOptions(**options)).prepare(stored, [syntax])
    return b"".join(instance.file.read())


def frames(archive, sent, syntax, numbers=None):
    source = BulkData(archive, calls.locate(archive, sent), DecodeCheck())
    return [b"".join(content.read()) for content in source.frames(numbers, syntax)]


def test_every_answer_is_the_same_with_a_rendition_as_without(tmp_path):
    cine = image(PIXELS, bits=12, SOPClassUID="1.2.840.10008.5.1.4.1.1.7.3")
    colour = image(PIXELS[:3].astype("u1").transpose(1, 2, 0).copy())
    packed = renamed("SC_rgb_rle_2frame.dcm")
    cases = [
        (cine, HTJ2K),
        (cine, syntaxes.JPEG_EXTENDED),
        (colour, HTJ2K),
        (colour, syntaxes.JPEG_EXTENDED),
        (packed, HTJ2K),
        (packed, syntaxes.EXPLICIT),
    ]
    two_frames = FrameSelection(indices=[1, 3], keyword="SimpleFrameList", asked=[2, 4], times=None)

    def answers(archive):
        whole = BulkData(archive, calls.locate(archive, packed), DecodeCheck())
        (value,) = whole.bulk(whole.pixel_path, syntaxes.EXPLICIT)
        return [
            *(converted(archive, sent, syntax) for sent, syntax in cases),
            *(frames(archive, sent, syntax) for sent, syntax in cases),
            b"".join(value.read_range(29_990, 30_020)),
            converted(archive, packed, syntaxes.BIG_ENDIAN),
            converted(archive, cine, HTJ2K, anonymize=True),
            converted(archive, cine, syntaxes.JPEG_EXTENDED, quality=40),
            converted(archive, colour, HTJ2K, size=Size(20, 24)),
            read(converted(archive, cine, HTJ2K, frames=two_frames)).PixelData,
        ]

    with archive_with(tmp_path, HTJ2K, syntaxes.JPEG_EXTENDED, syntaxes.EXPLICIT) as archive:
        calls.store(archive, cine, colour, packed, pdf(), renamed("SC_rgb_jpeg_dcmtk.dcm"))
        without = answers(archive)
        assert ready_frames_read(archive) == 0
        assert str(whole_pass(archive)) == "7 made, 0 dropped, 0 unconvertible, 0 unreadable"
        assert answers(archive) == without
        assert ready_frames_read(archive) == 2 * (4 + 4 + 1 + 1 + 2 + 2) + 2 + 2 + 4 + 2
        assert whole_pass(archive).made == 0
        assert calls.fetch(archive, cine) == encoded(cine)
        assert integrity.verify(archive, calls.no_fault) == 5


@pytest.mark.parametrize("is_known_to_be_there", [False, True])
@pytest.mark.parametrize("harm", ["frame", "index", "cut", "emptied", "gone", "another's"])
def test_a_harmed_rendition_is_never_served_and_is_made_again(tmp_path, harm, is_known_to_be_there):
    sent, other = image(PIXELS), image(PIXELS[::-1].copy())
    with archive_with(tmp_path, HTJ2K) as archive:
        calls.store(archive, sent, other)
        expected = converted(archive, sent, HTJ2K)
        whole_pass(archive)
        if is_known_to_be_there:
            frames(archive, sent, HTJ2K, [1])
        path, others_path = sorted((tmp_path / "renditions").rglob("*.frames"))
        sound = path.read_bytes()
        if harm == "gone":
            shutil.rmtree(tmp_path / "renditions")
        else:
            harmed = {
                "frame": sound[:-9] + bytes([sound[-9] ^ 1]) + sound[-8:],
                "index": sound.replace(b'"rows":40', b'"rows":41'),
                "cut": sound[:-100],
                "emptied": b"",
                "another's": others_path.read_bytes(),
            }
            path.write_bytes(harmed[harm])
        assert converted(archive, sent, HTJ2K) == expected
    with archive_with(tmp_path, HTJ2K) as archive:
        assert converted(archive, sent, HTJ2K) == expected
        assert whole_pass(archive).made and path.read_bytes() == sound


def test_none_is_made_of_a_damaged_file_or_on_a_disk_that_fills(tmp_path):
    undecodable = renamed("MR_small_jpeg_ls_lossless.dcm")
    undecodable.PixelData = undecodable.PixelData.replace(b"\xff\xda", b"\xff\x01")
    with archive_with(tmp_path, HTJ2K) as archive:
        calls.store(archive, rotten := image(PIXELS), undecodable)
        path = tmp_path / "objects" / calls.locate(archive, rotten).file.key
        path.write_bytes(encoded(rotten)[:-2] + b"??")
        tally = whole_pass(archive)
    assert str(tally) == "0 made, 0 dropped, 1 unconvertible, 1 unreadable"
    assert rotten.SOPInstanceUID in tally.reasons[1] and "SHA-256" in tally.reasons[1]

    path.write_bytes(encoded(rotten))
    limits = {"free_disk": shutil.disk_usage(tmp_path).free // 2}
    with archive_with(tmp_path, HTJ2K, limits=limits) as archive:
        with pytest.raises(OutOfSpace, match="No renditions are made while"):
            whole_pass(archive)
        assert calls.store(archive, image(PIXELS))[0].result.value == "stored"


def test_a_purge_removes_renditions_whatever_the_settings_are_by_then(open_archive):
    archive = open_archive(storage={"renditions": [HTJ2K.uid, syntaxes.RLE.uid]})
    calls.store(archive, kept := image(PIXELS), purged := image(PIXELS), trashed := image(PIXELS))
    assert whole_pass(archive).made == 6
    assert len(frames(archive, kept, syntaxes.RLE)) == ready_frames_read(archive) == 4

    storage = archive.settings.storage.model_copy(update={"renditions": (HTJ2K.uid,)})
    archive.settings = archive.settings.model_copy(update={"storage": storage})
    entry = trash.delete(archive, operator(), Target(purged.StudyInstanceUID))
    trash.purge(archive, operator(), entry.id)
    assert len(list(archive.renditions.names())) == 4
    trash.delete(archive, operator(), Target(trashed.StudyInstanceUID))
    assert whole_pass(archive).dropped == 3
    assert list(archive.renditions.names()) == [(HTJ2K.uid, calls.locate(archive, kept).file.key)]


def test_a_syntax_that_has_no_single_frames_is_refused(tmp_path):
    with pytest.raises(CannotStart, match=r"storage.renditions cannot have \S+\.100; choose"):
        archive_with(tmp_path, syntaxes.by_uid("1.2.840.10008.1.2.4.100"))


def test_a_running_archive_makes_uses_and_drops_them(start, tmp_path):
    def count_files():
        return len(list((server.data / "renditions").rglob("*.frames")))

    def decoded_by_dcmtk():
        (tmp_path / "got.dcm").write_bytes(server.fetch(sent, syntaxes.JPEG_LS.uid))
        tools.run("dcmdjpls", "got.dcm", "plain.dcm", cwd=tmp_path)
        return read((tmp_path / "plain.dcm").read_bytes())

    server = start(f"storage.renditions = ['{syntaxes.JPEG_LS.uid}']")
    server.store(sent := image(PIXELS, bits=12))
    wait_for(lambda: count_files() == 1)
    correction = {"study": sent.StudyInstanceUID, "attributes": {"StudyDescription": "Corrected"}}
    server.api("POST", "corrections", correction)
    plain = decoded_by_dcmtk()
    assert (plain.StudyDescription, plain.PixelData) == ("Corrected", sent.PixelData)

    either = 'multipart/related; type="image/dicom-rle", multipart/related; type="image/jls"'
    ((headers, _),) = parts(server.get(f"{path_of(sent)}/frames/2", either))
    assert headers["Content-Type"].endswith(syntaxes.JPEG_LS.uid)
    assert "filmroom_rendition_frames_total 5.0" in server.http.get(f"{server.root}/metrics").text

    # Another version has a rendition of its own.
    sent.PixelData = PIXELS[::-1].tobytes()
    assert server.post(related(encoded(sent))).status_code == 202
    wait_for(lambda: count_files() == 2)
    assert decoded_by_dcmtk().PixelData == sent.PixelData

    assert server.command("renditions", "--drop").stdout == "2 dropped\n"
    assert server.command("renditions").stdout.startswith("1 made, 0 dropped")
    wait_for(lambda: {job["state"] for job in server.jobs(kind="renditions")} == {"done"})
    server.stop()
    server = start()
    wait_for(lambda: count_files() == 0)
