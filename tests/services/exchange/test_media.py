"""Media, as dicom3tools, pydicom and libarchive read them."""

import numpy as np
import pytest
from pydicom import dcmread
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet
from pydicom.uid import ExplicitVRLittleEndian, JPEGBaseline8Bit

from tests.rig import samples, tools
from tests.rig.samples import instance, uid

KINDS = {
    "JPEG2000.dcm": "IMAGE",
    "MR_small_bigendian.dcm": "IMAGE",
    "test-SR.dcm": "SR DOCUMENT",
    "rtplan.dcm": "RT PLAN",
    "rtdose.dcm": "RT DOSE",
    "waveform_ecg.dcm": "WAVEFORM",
}


@pytest.fixture(scope="module")
def sent(server):
    objects, study = [samples.renamed(name) for name in KINDS], uid()
    for each in objects:
        each.StudyInstanceUID, each.PatientID = study, study[-12:]
    server.store(*objects)
    server.api("POST", "corrections", {"study": study, "attributes": {"PatientName": "Ζεύς"}})
    return objects


def checked(folder):
    report = tools.run("dciodvfy", folder / "DICOMDIR", check=False).stdout
    assert "BasicDirectory" in report and "Error" not in report, report
    return [(each.node.record_type, each.load()) for each in FileSet(dcmread(folder / "DICOMDIR"))]


def test_export_writes_a_file_set_that_others_accept(server, sent, tmp_path):
    bare = server.store(instance(PatientID=None, PatientName=None, Modality=None))
    arguments = [
        "export",
        sent[0].StudyInstanceUID,
        bare.StudyInstanceUID,
        "--out",
        tmp_path / "cd",
    ]
    assert server.command(*arguments).stdout.startswith("7 instances written")
    found = {each.SOPInstanceUID: (kind, each) for kind, each in checked(tmp_path / "cd")}
    for original, due in zip(sent, KINDS.values(), strict=True):
        kind, copy = found[original.SOPInstanceUID]
        assert (kind, copy.PatientName) == (due, "Ζεύς")
        assert copy.file_meta.TransferSyntaxUID == ExplicitVRLittleEndian
        assert "PixelData" not in copy or np.array_equal(copy.pixel_array, original.pixel_array)
    assert "written over" in server.command(*arguments).stderr


@pytest.mark.parametrize(("form", "options"), [("zip", ""), ("iso", "joliet"), ("iso", "!joliet")])
def test_the_same_as_a_zip_and_as_a_disc_image(server, sent, tmp_path, form, options):
    answer = server.get(f"{server.root}/api/v1/media/{sent[0].StudyInstanceUID}", format=form)
    (tmp_path / "media").write_bytes(answer.content)
    tools.run("bsdtar", "-xf", "media", *["--options", options] * bool(options), cwd=tmp_path)
    assert len(checked(tmp_path)) == len(sent)
    assert form == "zip" or b"%/E" in answer.content[0x8000:0xA000]  # Joliet's escape sequence


def test_an_image_that_cannot_be_decoded_goes_as_stored_with_a_warning(server):
    broken = server.store(instance(syntax=JPEGBaseline8Bit, PixelData=encapsulate([b"no JPEG!"])))
    answer = server.get(f"{server.root}/api/v1/media/{broken.StudyInstanceUID}", anonymize="yes")
    assert answer.status_code == 200 and "outside the profile" in answer.headers["warning"]
    assert server.has_no_spools()


def test_an_image_that_lacks_pixels_goes_with_a_warning(server):
    short = server.store(instance(Rows=512))
    answer = server.get(f"{server.root}/api/v1/media/{short.StudyInstanceUID}")
    assert f"{short.SOPInstanceUID} lacks pixels" in answer.headers["warning"]
