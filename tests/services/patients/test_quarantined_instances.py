"""An instance that is refused with 0106 is kept, and can be filed or dropped."""

import pytest

from tests.rig import dimse
from tests.rig.people import instances_in, open_items, person, uids, who
from tests.rig.samples import encoded, instance
from tests.rig.server import path_of, related


@pytest.fixture
def refused(server):
    """A study, and two instances that name it under another Patient ID."""
    held, elm = server.store(instance(**person("Ash^Ann"))), person("Elm^Ed", Allergies="Iodine")
    strays = [instance(held, **elm), instance(held, **elm)]
    assert [dimse.store(server, each) for each in (*strays, *strays)] == [0x0106] * 4
    (doubt,) = open_items(server, held)
    assert (doubt["kind"], doubt["differences"]) == ("conflict", ["PatientName", "PatientID"])
    assert instances_in(server, held) == uids(held)
    assert not server.listed("trash", study=held.StudyInstanceUID)
    return held, strays, f"qa/{doubt['id']}"


def test_it_is_filed_in_the_study_that_it_names(server, refused):
    held, strays, path = refused
    server.api("POST", f"{path}/correct")
    filed = dimse.get(server, held)
    assert uids(*filed) == uids(held, *strays)
    for each in filed[1:]:
        assert (who(each), each.Allergies, each.PixelData) == (who(held), "", held.PixelData)
        assert (
            each.OriginalAttributesSequence[0].ModifiedAttributesSequence[0].PatientName == "Elm^Ed"
        )
    server.api("POST", f"{path}/correct", status=409)


def test_it_is_filed_as_a_study_of_its_own_patient(server, refused):
    held, strays, path = refused
    cause = server.api("POST", f"{path}/accept")["cause"]
    (study,) = server.find(PatientID=strays[0].PatientID)
    assert study.StudyInstanceUID in cause and instances_in(server, study) == uids(*strays)
    assert instances_in(server, held) == uids(held)


def test_it_is_filed_in_any_other_study(server, refused):
    _, strays, path = refused
    other = server.store(instance())
    server.api("POST", f"{path}/correct", {"study": "1.2.3"}, 404)
    server.api("POST", f"{path}/correct", {"study": other.StudyInstanceUID})
    assert instances_in(server, other) == uids(other, *strays)


def test_it_is_dropped_into_the_trash_and_outlasts_its_study_until_then(server, refused):
    held, _, path = refused
    server.http.delete(path_of(held, "study"))
    server.api("DELETE", f"trash/{server.listed('trash', study=held.StudyInstanceUID)[0]['id']}")
    assert server.api("POST", f"{path}/reject")["state"] == "rejected"
    (entry,) = server.listed("trash", study=held.StudyInstanceUID)
    assert (entry["instance_count"], entry["patient_name"]) == (2, "Elm^Ed")
    server.api("DELETE", f"trash/{entry['id']}")
    assert not server.listed("qa", study=held.StudyInstanceUID)


@pytest.mark.parametrize("shared", ["SeriesInstanceUID", "SOPInstanceUID"])
def test_a_uid_that_is_taken_is_replaced(server, shared):
    held = server.store(instance())
    stray = instance(**{shared: held.get(shared)})
    assert "QA item" in server.post(related(encoded(stray))).text
    server.api("POST", f"qa/{open_items(server, stray)[0]['id']}/accept")
    (filed,) = dimse.get(server, stray)
    assert who(filed) == who(stray) and filed.get(shared) != held.get(shared)
    assert server.fetch(held) == encoded(held)
