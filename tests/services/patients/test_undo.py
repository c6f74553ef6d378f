"""Undoing corrections and merges, and what has followed from them."""

import pytest

from tests.rig import dimse
from tests.rig.people import (
    arrives,
    correct_patient,
    merge,
    move,
    now,
    order,
    person,
    shown,
    undo,
    who,
)
from tests.rig.reviews import KNOWN, correct, ways_out
from tests.rig.samples import encoded, instance, uid
from tests.rig.server import path_of


def test_every_way_out_shows_a_correction_until_it_is_undone(holding):
    sent = holding.store(
        instance(SpecificCharacterSet="ISO_IR 100", PatientName="Müller", InstitutionName="Köln")
    )
    paths = [path_of(sent) + below for below in ("", "/metadata", "/rendered?annotation=patient")]
    before = [holding.get(path) for path in paths]
    made = correct(holding, sent, PatientName="山田^太郎", PatientID=(new_id := uid()[-9:]))
    objects, matches = ways_out(holding, sent)
    assert {(str(each.PatientName), each.PatientID) for each in objects + matches} == {
        ("山田^太郎", new_id)
    }
    for each in objects:
        (record,) = each.OriginalAttributesSequence
        assert record.ModifiedAttributesSequence[0].PatientName == "Müller"
        assert (record.ReasonForTheAttributeModification, each.InstitutionName) == (
            "CORRECT",
            "Köln",
        )
    assert not holding.find(PatientID=sent.PatientID) and holding.find(
        PatientName="山田*", PatientID=new_id
    )
    for path, old in zip(paths, before, strict=True):
        assert holding.get(path, headers={"If-None-Match": old.headers["etag"]}).status_code == 200
    assert holding.fetch(sent, original="true") == encoded(sent)
    assert dimse.get(holding, sent, called="RAW")[0].PatientName == "Müller"
    holding.api("POST", f"corrections/{made['id']}/undo")
    objects, matches = ways_out(holding, sent)
    assert {str(each.PatientName) for each in objects + matches} == {"Müller"}
    assert holding.fetch(sent) == encoded(sent)
    holding.api("POST", f"corrections/{made['id']}/undo", status=409)


def test_a_merge_is_undone_as_one(holding):
    right, twin = holding.store(instance(**KNOWN)), holding.store(instance())
    holding.store(instance(PatientID=twin.PatientID))
    made = holding.api(
        "POST",
        "corrections/merge",
        {"patient": {"id": twin.PatientID}, "into": {"id": right.PatientID}},
    )["items"]
    assert [len(holding.find(PatientID=each.PatientID)) for each in (right, twin)] == [3, 0]
    holding.api("POST", f"corrections/{made[1]['id']}/undo")
    assert [len(holding.find(PatientID=each.PatientID)) for each in (right, twin)] == [1, 2]


def test_orders_follow_a_merge_and_its_undoing(server, two):
    ash, _, elm, _ = two
    own, strangers = order(server, ash), order(server, ash | {"PatientName": "Birch^Bea"})
    made = merge(server, ash, elm)
    late = order(server, ash, Modality="MR")
    server.api("PATCH", f"worklist/{own['id']}", {"ScheduledStationAETitle": "CT9"})
    worklist = "1.2.840.10008.5.1.4.31"
    keys = dict.fromkeys(elm, "") | {"PatientID": elm["PatientID"]}
    assert [who(each) for each in dimse.find(server, worklist, **keys)] == [elm, elm]
    assert now(server, strangers)["PatientID"] == ash["PatientID"]
    undo(server, made)
    for each in (own, late):
        assert {name: now(server, each)[name] for name in ash} == ash
    assert now(server, own)["ScheduledStationAETitle"] == "CT9"


def test_a_patient_with_only_an_order_is_merged_and_unmerged(server, two):
    _, _, elm, _ = two
    made = order(server, oak := person("Oak^Olga"))
    merged = merge(server, oak, elm)
    assert now(server, made)["PatientID"] == elm["PatientID"]
    undo(server, merged)
    assert now(server, made)["PatientID"] == oak["PatientID"]


@pytest.mark.parametrize("keyword", ["PatientName", "PatientID"])
def test_undoing_a_patients_correction_reaches_studies_that_came_since(server, two, keyword):
    _, own, elm, other = two
    made = correct_patient(server, elm, **{keyword: (value := uid()[-9:])})
    move(server, own, elm | {keyword: value})
    late = arrives(server, **elm)
    assert [who(shown(server, e)) for e in (own, other, late)] == [elm | {keyword: value}] * 3
    undo(server, made)
    assert [who(shown(server, e)) for e in (own, other, late)] == [elm] * 3
