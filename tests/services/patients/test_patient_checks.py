"""Studies and instances that may be someone else's, and the QA items about them."""

import io
import zipfile

import pytest

from tests.rig import damage, dimse, people, tools
from tests.rig.people import (
    arrives,
    correct_patient,
    correct_study,
    merge,
    move,
    open_items,
    person,
    record,
    shown,
    undo,
    who,
)
from tests.rig.reports import ct_report, scan
from tests.rig.reviews import KNOWN, in_doubt
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import path_of, wait_for


def test_a_study_in_doubt_stops_whatever_would_relabel_it(server, two):
    ash, _, elm, _ = two
    stranger = server.store(instance(**ash | {"PatientName": "Birch^Bea"}))
    (doubt,) = open_items(server, stranger)
    for refusal in (
        merge(server, ash, elm, 409),
        correct_patient(server, ash, 409, PatientSex="O"),
    ):
        assert f"QA item {doubt['id']}" in refusal["detail"]
    correct_study(server, stranger, AccessionNumber="A1")
    merge(server, elm, ash)
    assert shown(server, stranger).PatientName == "Birch^Bea"
    assert open_items(server, stranger) == [doubt]
    assert {str(e.PatientName) for e in server.find(PatientID=ash["PatientID"])} == {
        "Ash^Ann",
        "Birch^Bea",
    }


def test_a_study_in_doubt_counts_toward_nothing_of_the_patients(server):
    ash = person("Ash^Ann")
    own = server.store(ct_report(10, scan(10), **ash))
    stranger = server.store(ct_report(500, scan(500), **ash | {"PatientName": "Birch^Bea"}))
    doubts = [
        {"study": stranger.StudyInstanceUID, "qa_item": open_items(server, stranger)[0]["id"]}
    ]
    listed = server.find("/patients", PatientID=ash["PatientID"])
    assert {str(each.PatientName): each.NumberOfPatientRelatedStudies for each in listed} == {
        "Ash^Ann": 1,
        "Birch^Bea": 1,
    }
    found = record(server, ash)
    assert (found["attributes"], found["studies"]) == (ash, [own.StudyInstanceUID])
    assert found["in_doubt"] == doubts
    for each in (own, stranger):
        path = f"{server.root}/api/v1/dose/studies/{each.StudyInstanceUID}"
        wait_for(lambda path=path: server.get(path).is_success)
    dose = server.api("GET", f"dose/patients/{ash['PatientID']}")
    assert (dose["totals"]["dlp_mGy_cm"], dose["in_doubt"]) == (10, doubts)
    with dimse.provider(own.SOPClassUID) as peer:
        keys = ["-k", "0008,0052=PATIENT", "-k", f"0010,0020={ash['PatientID']}"]
        tools.scu("movescu", server, "-P", "-aem", server.add_peer(peer.port), *keys)
    assert [each.SOPInstanceUID for _, each in peer.stored] == [own.SOPInstanceUID]
    assert len({read(server.fetch(e, anonymize="yes")).PatientID for e in (own, stranger)}) == 2


@pytest.mark.parametrize("verdict", ["accept", "correct", "reject"])
def test_a_correction_does_not_relabel_a_stranger_who_joins_the_study(server, two, verdict):
    ash, own, _, _ = two
    correct_patient(server, ash, PatientName="Ash^Anne")
    stranger = arrives(server, like=own, PatientName="Birch^Bea")
    (doubt,) = open_items(server, own)
    assert [shown(server, e).PatientName for e in (own, stranger)] == ["Ash^Anne", "Birch^Bea"]
    server.api("POST", f"qa/{doubt['id']}/{verdict}")
    names = [each.PatientName for each in dimse.get(server, own)]
    assert names == ["Ash^Anne"] * (1 if verdict == "reject" else 2)


def test_a_correction_of_the_study_in_doubt_reaches_all_of_it_and_leaves_the_doubt(server, two):
    _, own, _, _ = two
    stranger = arrives(server, like=own, PatientName="Birch^Bea", PatientBirthDate="19990909")
    correct_study(server, own, PatientName="Ash^Anne")
    assert [shown(server, e).PatientName for e in (own, stranger)] == ["Ash^Anne"] * 2
    (doubt,) = open_items(server, own)
    server.api("POST", f"qa/{doubt['id']}/reject")
    assert people.instances_in(server, own) == {own.SOPInstanceUID}


def test_a_stranger_who_joins_a_merged_study_keeps_their_id_too(server, two):
    ash, own, elm, _ = two
    merge(server, ash, elm)
    stranger = arrives(server, like=own, PatientName="Birch^Bea")
    assert open_items(server, own) and who(shown(server, stranger)) == who(stranger)


def test_a_study_does_not_take_the_name_of_a_stranger_with_another_id(server, two):
    ash, own, elm, _ = two
    undo(server, merge(server, ash, elm))
    arrives(server, like=own, **elm | {"PatientName": "Birch^Bea"})
    server.http.delete(path_of(own))
    (listed,) = server.find(StudyInstanceUID=own.StudyInstanceUID)
    assert (listed.PatientID, listed.PatientName) == (ash["PatientID"], "")


def test_a_study_does_not_take_known_values_that_are_no_longer_the_patients(server, two):
    ash, own, _, _ = two
    doubted = arrives(server, **ash | {"PatientName": "Birch^Bea"})
    correct_study(server, own, PatientName="Oak^Olga")
    path = f"qa/{open_items(server, doubted)[0]['id']}/correct"
    assert "no longer the patient's" in server.api("POST", path, status=409)["detail"]
    server.api("POST", path, {"attributes": {"PatientName": "Oak^Olga"}})
    assert len(record(server, ash)["studies"]) == 2


def test_an_undo_does_not_ask_again_about_a_study_that_has_gone_to_another_patient(server, two):
    ash, _, elm, _ = two
    doubted = arrives(server, **ash | {"PatientName": "Birch^Bea"})
    answer = correct_study(server, doubted, PatientName="Ash^Ann")
    move(server, doubted, elm)
    undo(server, answer)
    assert who(shown(server, doubted)) == elm and not open_items(server, doubted)


@pytest.mark.parametrize("by_move", [False, True])
def test_an_answer_is_not_undone_from_under_a_later_correction_of_the_name(server, two, by_move):
    ash, _, _, _ = two
    birch = ash | {"PatientName": "Birch^Bea", "PatientBirthDate": "19990909"}
    doubted = arrives(server, **birch)
    known = {"PatientName": "Ash^Ann", "PatientBirthDate": "19700101"}
    answer = move(server, doubted, ash) if by_move else correct_study(server, doubted, **known)
    later = correct_study(server, doubted, PatientName="Ash^Anne")
    assert "first" in undo(server, answer, status=409)["detail"]
    undo(server, later)
    undo(server, answer)
    assert who(shown(server, doubted)) == birch and open_items(server, doubted)


def test_nor_does_a_move_between_two_people_who_share_an_id(server, two):
    ash, _, _, _ = two
    doubted = arrives(server, **ash | {"PatientName": "Birch^Bea"}, Allergies="Iodine")
    move(server, doubted, ash)
    assert who(shown(server, doubted)) == ash and not shown(server, doubted).Allergies


def test_studies_that_an_undo_brings_back_do_not_vouch_for_one_another(server, two):
    ash, own, elm, _ = two
    second = server.store(instance(**ash))
    made = merge(server, ash, elm)
    newcomer = arrives(server, **ash | {"PatientName": "Birch^Bea"})
    server.api("POST", f"qa/{open_items(server, newcomer)[0]['id']}/accept")
    undo(server, made)
    assert open_items(server, own) and open_items(server, second)
    assert record(server, ash)["studies"] == [newcomer.StudyInstanceUID]


def test_the_answer_no_gives_the_study_another_id(server, two):
    ash, _, elm, _ = two
    stranger = server.store(instance(**ash | {"PatientName": "Birch^Bea"}))
    path = f"qa/{open_items(server, stranger)[0]['id']}"
    files = zipfile.ZipFile(io.BytesIO(server.get(f"{server.root}/api/v1/{path}/files").content))
    assert [files.read(name) for name in files.namelist()] == [encoded(stranger)]
    server.api("POST", f"{path}/separate", {"patient": {"id": ash["PatientID"]}}, 400)
    server.api("POST", f"{path}/separate", {"patient": {"id": elm["PatientID"]}}, 409)
    server.api("POST", f"{path}/separate", {"patient": {"id": (own := uid()[-9:])}})
    assert who(shown(server, stranger)) == who(stranger) | {"PatientID": own}
    assert not open_items(server, stranger)
    undo(server, {"items": server.listed("corrections", study=stranger.StudyInstanceUID)})
    assert len(open_items(server, stranger)) == 1


def test_a_strangers_series_within_a_study_becomes_a_study_of_their_own(server, two):
    ash, own, elm, _ = two
    stranger = server.store(people.another_series(own, PatientName="Birch^Bea"))
    path = f"qa/{open_items(server, own)[0]['id']}"
    assert "QA item" in move(server, own, elm, 409)["detail"]
    server.api("POST", f"{path}/correct", {"attributes": {"PatientID": "X"}}, 409)
    server.api("POST", f"{path}/separate", {"patient": {"id": (new := uid()[-9:])}})
    (study,) = server.find(PatientID=new)
    assert who(shown(server, stranger, study.StudyInstanceUID)) == who(stranger) | {
        "PatientID": new
    }
    assert (
        people.instances_in(server, own) == {own.SOPInstanceUID} and who(shown(server, own)) == ash
    )
    undo(server, {"items": server.listed("corrections", study=study.StudyInstanceUID)})
    assert len(people.instances_in(server, own)) == 2 and len(open_items(server, own)) == 1


def test_a_stranger_is_told_by_a_value_that_only_a_correction_has_given(server):
    own = server.store(instance())
    correct_study(server, own, PatientBirthDate="19700101")
    arrives(server, like=own, PatientBirthDate="19800202")
    server.api("POST", f"qa/{open_items(server, own)[0]['id']}/reject")
    assert people.instances_in(server, own) == {own.SOPInstanceUID}


@pytest.mark.parametrize("by_merging", [False, True])
def test_an_undo_asks_about_images_that_came_under_the_other_patient(server, two, by_merging):
    ash, own, elm, _ = two
    made = merge(server, ash, elm) if by_merging else move(server, own, elm)
    reformat = people.another_series(own, ImageType=["DERIVED", "SECONDARY"], **elm)
    server.store(reformat)
    undo(server, made)
    assert who(shown(server, reformat)) == ash and not open_items(server, own)
    server.http.delete(path_of(reformat))
    made = merge(server, ash, elm) if by_merging else move(server, own, elm)
    server.store(new := people.another_series(own, **elm))
    undo(server, made)
    body = {"patient": {"id": elm["PatientID"]}}
    server.api("POST", f"qa/{open_items(server, own)[0]['id']}/separate", body)
    (found,) = server.find("/instances", SOPInstanceUID=new.SOPInstanceUID)
    assert who(found) == elm and people.instances_in(server, own) == {own.SOPInstanceUID}


def test_rejecting_a_strangers_version_serves_the_patients_own_again(start):
    server, ash = start(), person("Ash^Ann")
    own = server.store(instance(**ash))
    server.store(instance(own, SOPInstanceUID=own.SOPInstanceUID, PatientName="Birch"))
    assert record(server, ash)["attributes"] == ash
    server.api("POST", f"qa/{open_items(server, own)[0]['id']}/reject")
    assert server.fetch(own) == encoded(own) and who(server.find()[0]) == ash
    server.api("DELETE", f"trash/{server.listed('trash')[0]['id']}")
    server.stop()
    damage.lose_catalog(server.data)
    server.command("reindex").check_returncode()
    assert start().fetch(own) == encoded(own) and len([*server.data.rglob("*.dcm")]) == 1


@pytest.mark.parametrize(
    "change",
    [{"PatientName": "Roe^Jane"}, {"PatientBirthDate": "19700102"}, {"PatientSex": "M"}],
    ids=str,
)
def test_a_known_id_with_other_demographics_is_flagged(server, change):
    arrived, (opened,) = in_doubt(server, **change)
    assert (opened["study"], opened["state"], opened["differences"]) == (
        arrived.StudyInstanceUID,
        "open",
        list(change),
    )
    assert (opened["known"], opened["arrived"]) == (KNOWN, KNOWN | change)
    assert server.fetch(arrived) == encoded(arrived)


@pytest.mark.parametrize(
    "change",
    [
        {"PatientName": "DOE^JANE^^^"},
        {"PatientSex": ""},
        {"PatientBirthDate": "1970.01.01"},
        {"PatientName": "Roe", "IssuerOfPatientID": "Elsewhere"},
    ],
    ids=str,
)
def test_what_is_no_difference(server, change):
    assert in_doubt(server, **change)[1] == []


def test_the_check_can_be_turned_off(start):
    assert in_doubt(start("patient_conflicts = 'off'"), PatientName="Roe")[1] == []
