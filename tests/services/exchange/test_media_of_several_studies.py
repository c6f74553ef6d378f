"""Several studies on one disc, over HTTP."""

import zipfile
from io import BytesIO

import pytest
from pydicom import dcmread
from pydicom.uid import ExplicitVRLittleEndian

from app.dicom.dicomdir import Dicomdir
from app.dicom.header import Header
from tests.rig import people, tools
from tests.rig.samples import instance, uid
from tests.rig.server import wait_for
from tests.services.exchange.test_media import checked


def disc(server, *studies, headers=None, **params):
    uids = [getattr(study, "StudyInstanceUID", study) for study in studies]
    return server.get(f"{server.root}/api/v1/media", headers=headers, study=uids, **params)


def records(response, record_type):
    with zipfile.ZipFile(BytesIO(response.content)) as bundle:
        directory = dcmread(BytesIO(bundle.read("DICOMDIR"))).DirectoryRecordSequence
    return [record for record in directory if record.DirectoryRecordType == record_type]


def exports(server, study):
    events = server.listed("audit", study=getattr(study, "StudyInstanceUID", study))
    return [event for event in events if "media" in event["detail"]]


def test_curl_gets_one_disc_of_several_patients(server, tmp_path):
    first, other = server.store(instance()), server.store(instance(PatientName="Other^One"))
    prior = server.store(instance(PatientID=first.PatientID))
    a, b, c = (each.StudyInstanceUID for each in (first, other, prior))
    url = f"{server.root}/api/v1/media?study={a},{b}&study={c}&study={a}&format=iso"
    head = tools.run("curl", "-fsS", "-D", "-", "-o", "disc.iso", url, cwd=tmp_path).stdout
    assert "The studies are of 2 patients" in head
    tools.run("bsdtar", "-xf", "disc.iso", cwd=tmp_path)
    assert len(checked(tmp_path)) == 3
    by_folder = [
        {dcmread(path).StudyInstanceUID for path in folder.rglob("IM*")}
        for folder in sorted((tmp_path / "DICOM").iterdir())
    ]
    assert by_folder == [{a, c}, {b}]
    for each in (first, other, prior):
        events = wait_for(lambda each=each: exports(server, each))
        assert {event["patient_id"] for event in events} == {each.PatientID}


def test_people_without_an_id_share_none_with_anybody():
    directory = Dicomdir()
    for patient_id in (None, "UNKNOWN2", None):
        header = Header(instance(PatientID=patient_id).to_json_dict())
        directory.add(header, ExplicitVRLittleEndian)
    listed = dcmread(BytesIO(directory.encode())).DirectoryRecordSequence
    ids = [record.PatientID for record in listed if record.DirectoryRecordType == "PATIENT"]
    assert ids == ["UNKNOWN", "UNKNOWN2", "UNKNOWN3"] and not directory.studies_under_shared_ids


def test_a_study_is_listed_under_another_name_only_if_that_was_accepted(server):
    def names_and_warning(*studies):
        answer = disc(server, *studies)
        names = [record.PatientName for record in records(answer, "PATIENT")]
        return names, "share a Patient ID" in answer.headers.get("warning", "")

    patient_id = uid()[-12:]
    nameless, ann, renamed, bea = (
        people.arrives(server, PatientID=patient_id, PatientName=name)
        for name in ("", "Ash^Ann", "Ash^Ann", "Birch^Bea")
    )
    assert names_and_warning(nameless, ann, renamed) == (["Ash^Ann"], False)
    assert names_and_warning(ann, bea) == (["Ash^Ann", "Birch^Bea"], True)
    (question,) = people.open_items(server, bea)
    server.api("POST", f"qa/{question['id']}/accept")
    people.correct_study(server, renamed, PatientName="Cole^Cy")
    assert names_and_warning(bea, ann) == (["Birch^Bea"], False)
    assert names_and_warning(ann, renamed, bea) == (["Ash^Ann", "Cole^Cy"], True)


def test_no_disc_is_made_that_lacks_an_unknown_or_a_trashed_study(server):
    held, trashed, unknown = server.store(instance()), server.store(instance()), uid()
    assert server.http.delete(f"/studies/{trashed.StudyInstanceUID}").is_success
    refused = disc(server, held, trashed, unknown)
    assert refused.status_code == 404 and held.StudyInstanceUID not in refused.text
    assert trashed.StudyInstanceUID in refused.text and unknown in refused.text
    assert wait_for(lambda: exports(server, unknown)) and not exports(server, held)


def test_a_study_of_which_nothing_can_be_exported_is_named(server):
    plain, marked = server.store(instance()), server.store(instance(BurnedInAnnotation="YES"))
    partial = disc(server, plain, marked, anonymize="yes")
    assert partial.status_code == 206 and len(records(partial, "STUDY")) == 1
    assert f"All of study {marked.StudyInstanceUID} is left out" in partial.headers["warning"]


@pytest.mark.parametrize(
    ("studies", "cause"),
    [([], "missing"), (["1.2", ""], "empty"), ([f"1.{n}" for n in range(101)], "up to 100")],
)
def test_a_bad_list_is_refused(server, studies, cause):
    refused = disc(server, *studies)
    assert refused.status_code == 400 and cause in refused.text
