"""A step that is discontinued because the wrong worklist entry was selected."""

import pytest

from tests.rig.people import (
    WRONG_ENTRY,
    another_series,
    begin_step,
    end_step,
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
from tests.rig.samples import instance, item, uid
from tests.rig.server import wait_for


def ordered(server):
    """An order, and an image that is made from it."""
    values = person("Ash^Ann", AccessionNumber=uid()[-9:], Allergies="Iodine")
    order = server.api("POST", "worklist", values)
    return order, instance(StudyInstanceUID=order["StudyInstanceUID"], **values)


def state(server, order):
    found = server.api("GET", f"worklist/{order['id']}")
    return found["state"], found["linked_studies"]


def has_been_followed(server):
    """Changes are acted on in order, so earlier studies are done once a later one is complete."""
    last = server.store(instance()).StudyInstanceUID

    def is_complete():
        nonlocal cursor
        page = server.api("GET", "changes", params={"cursor": cursor, "limit": 1000})
        cursor = page["next"]
        return any((e["kind"], e["study"]) == ("complete", last) for e in page["items"])

    cursor = "0"
    return wait_for(is_complete)


@pytest.fixture
def held(server):
    order, image = ordered(server)
    step = begin_step(server, order)
    server.store(image)
    end_step(server, step, image, reason="110514")
    (doubt,) = open_items(server, image)
    return order, image, f"qa/{doubt['id']}"


@pytest.mark.parametrize("how", ["listed", "listed first", "referring", "unlisted"])
def test_its_images_are_held_and_its_order_is_open_again(server, how):
    order, image = ordered(server)
    step = begin_step(server, order)
    if how == "referring":
        image.ReferencedPerformedProcedureStepSequence = [item(ReferencedSOPInstanceUID=step)]
    if how in ("listed", "unlisted"):
        server.store(image)
    end_step(server, step, *[image] * how.startswith("listed"), reason="110514")
    server.store(image, instance(image))
    assert not server.find(PatientID=image.PatientID) and has_been_followed(server)
    assert [(each["kind"], each["holds"]) for each in open_items(server, image)] == [("step", True)]
    assert state(server, order) == ("scheduled", [])


def test_another_reason_holds_nothing(server):
    order, image = ordered(server)
    step = begin_step(server, order)
    end_step(server, step, server.store(image), reason="110501")
    assert instances_in(server, image) == uids(image) and state(server, order)[0] == "discontinued"


def test_an_earlier_steps_images_stay(server):
    order, good = ordered(server)
    first, second = begin_step(server, order), begin_step(server, order)
    server.store(good, another_series(good))
    end_step(server, first, good)
    end_step(server, second, reason="110514")
    assert instances_in(server, good) == uids(good)


def test_the_right_patient_is_scanned_under_the_same_order(server, held):
    order, wrong, path = held
    step = begin_step(server, order)
    end_step(server, step, right := server.store(another_series(wrong)))
    assert instances_in(server, wrong) == uids(right)
    wait_for(lambda: state(server, order) == ("completed", [right.StudyInstanceUID]))
    server.store(instance(**(elm := person("Elm^Ed"))))
    assert "QA item" in merge(server, who(wrong), elm, 409)["detail"]
    assert "QA item" in move(server, wrong, elm, 409)["detail"]
    server.api("POST", f"{path}/reject")
    assert server.listed("trash", study=wrong.StudyInstanceUID)[0]["instance_count"] == 1


def test_the_images_go_to_the_patient_whose_they_are(server, held):
    _, image, path = held
    server.api("POST", f"{path}/correct", status=400)
    server.api("POST", f"{path}/separate", {"patient": {"id": "nobody"}}, 404)
    server.api("POST", "worklist", elm := person("Elm^Ed", "19550505", "M"))
    server.api("POST", f"{path}/separate", {"patient": {"id": elm["PatientID"]}})
    (study,) = server.find(PatientID=elm["PatientID"])
    moved = shown(server, image, study.StudyInstanceUID)
    assert (who(moved), moved.AccessionNumber, moved.Allergies) == (elm, "", "")
    undo(server, {"items": server.listed("corrections", study=study.StudyInstanceUID)})
    assert not instances_in(server, image) and len(open_items(server, image)) == 1


def test_the_images_go_to_the_study_that_they_belong_in(server, held):
    _, image, path = held
    right = server.store(instance(**person("Elm^Ed")))
    server.api("POST", f"{path}/correct", {"study": right.StudyInstanceUID})
    assert who(shown(server, image, right.StudyInstanceUID)) == who(right)


def test_accepting_shows_them_as_they_came(server, held):
    _, image, path = held
    (hold,) = server.listed("rejections", study=image.StudyInstanceUID)
    assert "QA item" in server.api("POST", f"rejections/{hold['id']}/undo", status=409)["detail"]
    server.api("POST", f"{path}/accept")
    assert instances_in(server, image) == uids(image) and not open_items(server, image)


def test_the_modalitys_own_note_settles_the_item(server, held):
    _, image, _ = held
    server.store(note(WRONG_ENTRY, image))
    assert not instances_in(server, image) and not open_items(server, image)


def test_a_note_alone_opens_the_order_again(server):
    order, image = ordered(server)
    server.store(image)
    wait_for(lambda: state(server, order)[0] == "completed")
    server.store(note(WRONG_ENTRY, image))
    assert has_been_followed(server) and state(server, order) == ("scheduled", [])
