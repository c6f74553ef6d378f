"""Moving, splitting off and correcting a series."""

import pytest

from tests.rig import dimse
from tests.rig.people import (
    SAFETY,
    another_series,
    correct_patient,
    instances_in,
    merge,
    move,
    note,
    open_items,
    person,
    shown,
    uids,
    undo,
    who,
)
from tests.rig.reports import ct_report, scan
from tests.rig.samples import encoded, instance, item, uid
from tests.rig.server import path_of, wait_for


def move_series(server, sent, to, status=None):
    body = {"series": sent.SeriesInstanceUID, "to": to.StudyInstanceUID}
    return server.api("POST", "corrections/move-series", body, status)


def split(server, sent, status=None, **more):
    body = {"study": sent.StudyInstanceUID, "series": [sent.SeriesInstanceUID]} | more
    return server.api("POST", "corrections/split", body, status)


@pytest.fixture
def misplaced(server):
    """Ash's study, a series in it that is Elm's, and Elm's study."""
    ash = person("Ash^Ann", Allergies="Iodine", AccessionNumber="ASH")
    stays = server.store(instance(Modality="CT", **ash))
    requests = [item(AccessionNumber="ASH")]
    series = another_series(stays, Modality="MR", RequestAttributesSequence=requests, **ash)
    elm = person("Elm^Ed", "19550505", "M", AccessionNumber="ELM")
    return stays, server.store(series), server.store(instance(Modality="US", **elm))


def test_a_series_moves_to_another_study_and_back(server, misplaced):
    stays, series, to = misplaced
    made = move_series(server, series, to)
    assert (instances_in(server, stays), instances_in(server, to)) == (
        uids(stays),
        uids(series, to),
    )
    for moved in (shown(server, series, to.StudyInstanceUID), dimse.get(server, to)[0]):
        assert (who(moved), moved.StudyInstanceUID) == (who(to), to.StudyInstanceUID)
        assert (moved.AccessionNumber, moved.Allergies, moved.RequestAttributesSequence) == (
            "ELM",
            "",
            [],
        )
    (study,) = server.find(StudyInstanceUID=to.StudyInstanceUID, includefield="all")
    assert (study.ModalitiesInStudy, "Allergies" in study) == (["MR", "US"], False)
    assert not server.find(
        "/series", **{"RequestAttributesSequence.AccessionNumber": "ASH"}, PatientID=to.PatientID
    )
    assert server.get(path_of(series)).status_code == 404
    move_series(server, series, to, 400)
    undo(server, made)
    assert server.fetch(series) == encoded(series) and instances_in(server, to) == uids(to)


def test_the_rest_of_a_moved_series_follows_it_unless_it_is_a_strangers(server, misplaced):
    stays, series, to = misplaced
    made = move_series(server, series, to)
    late, stranger = instance(series), instance(series, PatientID="stranger")
    echo = shown(server, series, to.StudyInstanceUID)
    echo.SOPInstanceUID = uid()
    assert [dimse.store(server, each) for each in (late, stranger, echo)] == [0xB000, 0x0106, 0]
    assert instances_in(server, to) == uids(to, series, late, echo)
    undo(server, made)
    assert instances_in(server, stays) == uids(stays, series, late, echo)
    back = shown(server, echo, stays.StudyInstanceUID)
    assert (who(back), back.StudyInstanceUID) == (who(stays), stays.StudyInstanceUID)


def test_a_moved_series_shares_its_new_studys_fate(server, misplaced):
    stays, series, to = misplaced
    made = move_series(server, series, to)
    correct_patient(server, who(to), PatientName="Elm^Edward")
    correct_patient(server, who(stays), PatientName="Ash^Anne")
    server.http.delete(path_of(to, "study"))
    assert "restore" in undo(server, made, 409)["detail"]
    (entry,) = server.listed("trash", study=to.StudyInstanceUID)
    server.api("POST", f"trash/{entry['id']}/restore")
    assert shown(server, series, to.StudyInstanceUID).PatientName == "Elm^Edward"
    dimse.store(server, note(SAFETY, series))
    assert instances_in(server, to) == uids(to)


def test_a_study_that_is_left_empty_comes_back_with_its_corrections(server, misplaced):
    stays, _, alone = misplaced
    correct_patient(server, who(alone), PatientName="Elm^Edward")
    first = move_series(server, alone, stays)
    assert not server.find(PatientID=alone.PatientID)
    second = move_series(server, alone, server.store(instance()))
    assert f"correction {second['items'][0]['id']}" in undo(server, first, 409)["detail"]
    undo(server, second)
    undo(server, first)
    assert who(shown(server, alone)) == who(alone) | {"PatientName": "Elm^Edward"}


def test_no_series_leaves_or_joins_a_study_in_doubt(server, misplaced):
    stays, series, to = misplaced
    doubted = server.store(instance(PatientID=to.PatientID, PatientName="Birch"))
    server.store(second := another_series(doubted))
    named = f"QA item {open_items(server, doubted)[0]['id']}"
    assert named in move_series(server, series, doubted, 409)["detail"]
    assert named in move_series(server, second, stays, 409)["detail"]
    assert named in split(server, second, 409)["detail"]


def test_a_split_makes_a_study_that_follows_its_patient(server, misplaced):
    stays, series, to = misplaced
    merged = merge(server, who(stays), who(to))
    made = split(server, series, attributes={"AccessionNumber": "NEW"})
    new = made["items"][0]["study"]
    moved = shown(server, series, new)
    assert (who(moved), moved.AccessionNumber, moved.Allergies) == (who(to), "NEW", "Iodine")
    split(server, stays, 400)
    undo(server, merged)
    assert who(shown(server, series, new)) == who(stays)
    undo(server, made)
    assert not server.find(StudyInstanceUID=new) and server.fetch(series) == encoded(series)


def test_dose_goes_with_a_series_that_is_split_off_to_another_patient(server, misplaced):
    stays, _, to = misplaced
    report = server.store(ct_report(10, scan(10), like=stays))
    path = f"{server.root}/api/v1/dose/patients"
    wait_for(lambda: server.get(f"{path}/{stays.PatientID}").is_success)
    split(server, report, to={"id": to.PatientID})
    wait_for(lambda: server.get(f"{path}/{to.PatientID}").is_success)
    wait_for(lambda: server.get(f"{path}/{stays.PatientID}").status_code == 404)


def test_a_series_is_corrected_wherever_it_goes(server, misplaced):
    stays, series, to = misplaced
    values = {"Modality": "PT", "Laterality": "L", "SeriesDescription": (text := uid())}
    made = server.api(
        "POST", "corrections", {"series": series.SeriesInstanceUID, "attributes": values}
    )
    late = instance(series)
    assert dimse.store(server, late) == 0xB000
    assert len(server.find(StudyInstanceUID=stays.StudyInstanceUID, ModalitiesInStudy="PT")) == 1
    assert shown(server, stays).Modality == "CT"
    move_series(server, series, to)
    (found,) = server.find("/series", SeriesDescription=text, includefield="Laterality")
    for each in (found, *(shown(server, e, to.StudyInstanceUID) for e in (series, late))):
        assert {name: each.get(name) for name in values} == values
    undo(server, made)
    assert server.find(StudyInstanceUID=to.StudyInstanceUID)[0].ModalitiesInStudy == ["MR", "US"]


@pytest.mark.parametrize("keyword", ["SeriesInstanceUID", "PatientName", "Rows", "Modality"])
def test_what_is_not_a_series_to_change_is_refused(server, keyword):
    body = {"series": server.store(instance()).SeriesInstanceUID, "attributes": {keyword: None}}
    assert keyword in server.api("POST", "corrections", body, 400)["detail"]


def test_no_undo_takes_a_series_along_that_has_joined_the_study_since(server, misplaced):
    stays, series, to = misplaced
    made = split(server, series, to={"id": to.PatientID})
    dimse.store(server, instance(StudyInstanceUID=made["items"][0]["study"], **who(to)))
    assert "other series" in undo(server, made, 409)["detail"]
    moved = move(server, stays, who(to))
    joined = move_series(server, to, stays)
    assert f"correction {joined['items'][0]['id']}" in undo(server, moved, 409)["detail"]
    undo(server, joined)
    undo(server, moved)


def test_who_saw_a_series_is_told_under_the_patient_that_it_has_gone_to(server, misplaced):
    _, series, to = misplaced
    server.fetch(series)
    wait_for(lambda: server.listed("audit", patient_id=series.PatientID, name="retrieve"))
    move_series(server, series, to)
    assert server.listed("audit", patient_id=to.PatientID, name="retrieve")
