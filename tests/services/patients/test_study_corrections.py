"""Correcting a study's attributes, and moving it to another patient."""

import pytest

from tests.rig import dimse, samples, tools
from tests.rig.reviews import KNOWN, correct
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import related


def test_dcmtk_reads_a_corrected_file(server, tmp_path):
    sent = server.store(samples.renamed("CT_small.dcm"))
    correct(server, sent, AccessionNumber="A1", StudyDescription=None)
    (tmp_path / "out").write_bytes(server.fetch(sent))
    assert (
        "(0400,0561).(0400,0550).(0008,1030) LO [e+1]"
        in tools.run("dcmdump", "+p", "+P", "0008,1030", tmp_path / "out").stdout
    )


def test_later_instances_take_the_correction_and_their_sender_is_warned(server):
    sent = server.store(instance())
    correct(server, sent, PatientID=(new_id := uid()[-9:]))
    late, later = instance(sent), instance(sent)
    assert (server.post(related(encoded(late))).status_code, dimse.store(server, later)) == (
        202,
        0xB000,
    )
    server.store(instance(sent, PatientID=new_id))
    assert [each.PatientID for each in dimse.get(server, sent)] == [new_id] * 4


def test_moving_takes_the_other_patients_identity_and_none_of_its_own(holding):
    right = holding.store(instance(**KNOWN))
    wrong = holding.store(
        instance(PatientName="Roe", PatientAddress="1 Wrong St", AccessionNumber="A7")
    )
    holding.api(
        "POST", "corrections/move", {"study": wrong.StudyInstanceUID, "to": {"id": "nobody"}}, 404
    )
    holding.api(
        "POST", "corrections/move", {"study": wrong.StudyInstanceUID, "to": {"id": right.PatientID}}
    )
    moved = read(holding.fetch(wrong))
    assert {keyword: moved.get(keyword) for keyword in KNOWN} == KNOWN
    assert (moved.PatientAddress, moved.AccessionNumber) == ("", "A7")
    assert len(holding.find(PatientID=right.PatientID)) == 2


def test_a_patient_is_corrected_in_every_study(server):
    first = server.store(instance())
    server.store(instance(PatientID=first.PatientID))
    server.api(
        "POST",
        "corrections",
        {"patient": {"id": first.PatientID}, "attributes": {"PatientSex": "O"}},
    )
    assert [each.PatientSex for each in server.find(PatientID=first.PatientID)] == ["O", "O"]


def test_a_mistyped_id_does_not_give_a_study_to_someone_else(server):
    other, sent = server.store(instance(**KNOWN)), server.store(instance())
    server.api(
        "POST",
        "corrections",
        {"study": sent.StudyInstanceUID, "attributes": {"PatientID": other.PatientID}},
        409,
    )


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("StudyInstanceUID", "1.2"),
        ("Rows", "1"),
        ("PatinetID", "1"),
        ("PatientBirthDate", "19700231"),
        ("PatientSex", "X"),
        ("PatientID", "a\\b"),
        ("PatientName", "a\nb"),
        ("AccessionNumber", "x" * 17),
    ],
)
def test_a_bad_correction_is_named(server, keyword, value):
    body = {"study": server.store(instance()).StudyInstanceUID, "attributes": {keyword: value}}
    assert keyword in server.api("POST", "corrections", body, 400)["detail"]
