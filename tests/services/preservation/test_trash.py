import pytest

from tests.rig import dimse
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import path_of, related


def trashed(server, data_set, level="study"):
    assert server.http.delete(path_of(data_set, level)).status_code == 204
    return server.listed("trash", study=data_set.StudyInstanceUID)[0]


@pytest.mark.parametrize(("level", "left"), [("study", 0), ("series", 1), ("instance", 2)])
def test_what_is_deleted_is_gone_everywhere_until_it_is_restored(server, level, left):
    first = instance(Modality="CT")
    server.store(
        first,
        instance(first, Modality="CT"),
        instance(first, SeriesInstanceUID=uid(), Modality="SR"),
    )
    before = server.find(PatientID=first.PatientID)
    entry = trashed(server, first, level)
    assert (entry["instance_count"], entry["patient_id"]) == (3 - left, first.PatientID)
    assert (
        server.get(path_of(first)).status_code
        == server.http.delete(path_of(first)).status_code
        == 404
    )
    assert len(dimse.get(server, first)) == left
    after = [
        (each.NumberOfStudyRelatedInstances, each.ModalitiesInStudy)
        for each in server.find(PatientID=first.PatientID)
    ]
    assert after == [[], [(1, "SR")], [(2, ["CT", "SR"])]][left]
    server.api("POST", f"trash/{entry['id']}/restore")
    assert server.find(PatientID=first.PatientID) == before
    assert server.fetch(first) == encoded(first)
    server.api("POST", f"trash/{entry['id']}/restore", status=404)


def test_only_purging_removes_a_file(server):
    sent = server.store(instance())
    file, entry = server.file_of(sent), trashed(server, sent)
    assert file.exists()
    server.api("DELETE", f"trash/{entry['id']}")
    assert not file.exists()
    server.api("GET", f"trash/{entry['id']}", status=404)


def test_versions_and_corrections_come_back_too(server):
    sent = server.store(instance(ImageComments="first"))
    sent.ImageComments = "second"
    server.store(sent)
    server.api(
        "POST",
        "corrections",
        {"study": sent.StudyInstanceUID, "attributes": {"PatientName": "Right"}},
    )
    server.api("POST", f"trash/{trashed(server, sent)['id']}/restore")
    back = read(server.fetch(sent))
    assert (back.ImageComments, back.PatientName) == ("second", "Right")
    assert read(server.fetch(sent, version=2)).ImageComments == "first"


def test_a_restore_never_mixes_patients(server):
    sent = server.store(instance())
    server.api(
        "POST",
        "corrections",
        {"study": sent.StudyInstanceUID, "attributes": {"PatientName": "Former"}},
    )
    entry = trashed(server, sent)
    other = instance(sent, PatientID=uid()[-9:], PatientName="Other")
    assert server.post(related(encoded(other))).status_code == 200
    assert read(server.fetch(other)).PatientName == "Other"
    server.api("POST", f"trash/{entry['id']}/restore", status=409)
    assert server.api("GET", f"trash/{entry['id']}") == entry


def test_purging_spares_what_was_sent_again(server):
    sent = server.store(instance())
    entry = trashed(server, sent)
    server.store(sent)
    server.api("DELETE", f"trash/{entry['id']}")
    assert server.fetch(sent) == encoded(sent)
