import io
import zipfile

import pytest
from pydicom import uid as uids

from tests.rig.samples import instance, item, read, renamed
from tests.rig.server import parts, path_of


def identified(like=None, **more):
    code = item(CodeValue="SECRET", CodingSchemeDesignator="L", CodeMeaning="SECRET")
    data_set = instance(
        like,
        PatientName="SECRET^Name",
        PatientID="SECRET",
        PatientBirthDate="19770707",
        StudyDate="19770707",
        AccessionNumber="SECRET",
        InstitutionName="SECRET",
        ImageComments="SECRET",
        KVP=120,
        FrameOfReferenceUID="1.2.19770707",
        InstitutionCodeSequence=[code],
        OtherPatientIDsSequence=[item(PatientID="SECRET")],
        SharedFunctionalGroupsSequence=[item(FrameContentSequence=[item(FrameComments="SECRET")])],
        ContentSequence=[item(TextValue="SECRET", PersonName="SECRET", Date="19770707")],
        **more,
    )
    for holder in (data_set, data_set.SharedFunctionalGroupsSequence[0]):
        holder.private_block(0x0009, "SECRET", create=True).add_new(0x01, "LO", "SECRET")
    data_set.add_new(0x60004000, "LT", "SECRET")
    data_set.add_new(0x00180FF0, "LO", "SECRET")  # in no dictionary
    data_set.preamble = b"SECRET".ljust(128)
    data_set.file_meta.SourceApplicationEntityTitle = "SECRET"
    return data_set


@pytest.mark.parametrize(
    "accept", ["*/*", "application/zip", f"application/zip; transfer-syntax={uids.RLELossless}"]
)
def test_nothing_identifying_is_left_and_the_study_keeps_its_shape(server, accept):
    first = identified(InstanceNumber=1)
    reference = item(
        ReferencedSOPClassUID=first.SOPClassUID, ReferencedSOPInstanceUID=first.SOPInstanceUID
    )
    second = identified(first, InstanceNumber=2, ReferencedImageSequence=[reference])
    server.store(first, second)
    response = server.get(path_of(first, "study"), accept, anonymize="yes")
    everything = response.content + str(response.headers).encode()
    for secret in (
        "SECRET",
        "19770707",
        first.StudyInstanceUID,
        first.SeriesInstanceUID,
        first.SOPInstanceUID,
    ):
        assert secret.encode() not in everything
    if accept == "*/*":
        one, two = (read(body) for _, body in parts(response))
    else:
        bundle = zipfile.ZipFile(io.BytesIO(response.content))
        one, two = (read(bundle.read(name)) for name in bundle.namelist())
    for shared in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "PatientID"):
        assert one.get(shared) == two.get(shared)
    assert (
        two.ReferencedImageSequence[0].ReferencedSOPInstanceUID
        == one.SOPInstanceUID
        != two.SOPInstanceUID
    )
    assert (
        two.ReferencedImageSequence[0].ReferencedSOPClassUID == one.SOPClassUID == first.SOPClassUID
    )
    assert (one.KVP, one.PatientBirthDate, one.pixel_array.tobytes()) == (120, "", first.PixelData)
    assert one.DeidentificationMethodCodeSequence[0].CodeValue == "113100"
    assert read(server.fetch(first, anonymize="yes")).SOPInstanceUID == one.SOPInstanceUID


def test_patients_stay_apart_and_another_archive_maps_differently(server, start):
    sent, other = renamed("CT_small.dcm"), instance()
    here, there = (
        read(each.fetch(each.store(sent), anonymize="yes")) for each in (server, start())
    )
    assert here.StudyInstanceUID != there.StudyInstanceUID
    assert here.PatientID != read(server.fetch(server.store(other), anonymize="yes")).PatientID
    assert not any(element.is_private for element in here.iterall())


def test_burned_in_annotation_is_refused(server):
    marked = instance(BurnedInAnnotation="YES")
    server.store(marked, instance(marked))
    refusal = server.get(path_of(marked), anonymize="yes")
    assert refusal.status_code == 406 and "burned-in" in refusal.text
    study = server.get(path_of(marked, "study"), anonymize="yes")
    assert (study.status_code, len(parts(study))) == (206, 1)


@pytest.mark.parametrize("below", ["/metadata?", "/frames/1?", "?original=true&"])
def test_it_is_never_silently_ignored(server, below):
    assert server.get(f"{path_of(server.store(instance()))}{below}anonymize=yes").status_code == 400
