"""Imaging Object Change Management, with pynetdicom and DCMTK as the modality and the viewer."""

import pytest
from pydicom.uid import KeyObjectSelectionDocumentStorage

from tests.rig import dimse, peers, tools
from tests.rig.people import (
    QUALITY,
    RETENTION,
    SAFETY,
    WRONG_ENTRY,
    another_series,
    correct_study,
    instances_in,
    note,
    person,
    uids,
    undo,
)
from tests.rig.reports import ct_report, scan
from tests.rig.samples import encoded, instance, read, uid
from tests.rig.server import parts, path_of, related, wait_for


def given(server, sent, called="FILMROOM", **params):
    """The instances of a study, which every way out has to agree on."""
    study, path = sent.StudyInstanceUID, path_of(sent, "study")
    keys = {"QueryRetrieveLevel": "IMAGE", "StudyInstanceUID": study, "SOPInstanceUID": ""}
    with dimse.provider(sent.SOPClassUID, KeyObjectSelectionDocumentStorage) as peer:
        flags = ["-S", "-aec", called, "-k", "0008,0052=STUDY", "-k", f"0020,000D={study}"]
        tools.scu("movescu", server, *flags, "-aem", server.add_peer(peer.port))
    objects, headers = server.get(path, **params), server.get(f"{path}/metadata", **params)
    ways = [
        instances_in(server, sent, **params),
        uids(*dimse.find(server, called=called, **keys)),
        uids(*(each for _, each in peer.stored)),
        uids(*(read(body) for _, body in parts(objects))) if objects.is_success else set(),
        {each["00080018"]["Value"][0] for each in headers.json()} if headers.is_success else set(),
    ]
    assert all(each == ways[0] for each in ways), ways
    counted = server.find(StudyInstanceUID=study, **params)
    assert sum(each.NumberOfStudyRelatedInstances for each in counted) == len(ways[0])
    return ways[0]


def rejections(server, sent):
    return server.listed("rejections", study=sent.StudyInstanceUID)


@pytest.mark.parametrize("title", [QUALITY, SAFETY, WRONG_ENTRY, RETENTION])
@pytest.mark.parametrize("note_first", [False, True])
def test_a_note_hides_what_it_names_and_itself(server, title, note_first):
    good = server.store(instance())
    bad = instance(good)
    sent = [bad, note(title, bad, version="01" if note_first else None)]
    assert [dimse.store(server, e, title="PACS") for e in sent[:: -1 if note_first else 1]] == [
        0,
        0,
    ]
    assert given(server, good) == uids(good)
    exposed = uids(good, *sent) if title == QUALITY else uids(good)
    assert given(server, good, "QUALITY", includerejected="true") == exposed
    for below in ("", "/frames/1", "/rendered", "/thumbnail", "/bulkdata"):
        assert server.get(path_of(bad) + below).status_code == 404
        answer = server.get(path_of(bad) + below, includerejected="true")
        assert answer.is_success == (title == QUALITY) or below == "/bulkdata"


def test_a_search_counts_and_matches_only_what_is_left(server):
    good = server.store(instance(Modality="CT"))
    bad = server.store(another_series(good, Modality="MR", ImageComments=(mark := uid())))
    whole = server.store(instance(PatientID=good.PatientID))
    server.store(note(QUALITY, bad), note(SAFETY, whole))
    own = {"PatientID": good.PatientID}
    (study,), (patient,) = server.find(**own), server.find("/patients", **own)
    assert (study.ModalitiesInStudy, study.NumberOfStudyRelatedSeries) == ("CT", 1)
    assert patient.NumberOfPatientRelatedStudies == patient.NumberOfPatientRelatedInstances == 1
    assert len(server.find("/series", **own)) == server.get("/series/count", **own).json()["count"]
    for key in ({"ModalitiesInStudy": "MR"}, {"Modality": "KO"}, {"ImageComments": mark}):
        assert not server.find(**own, **key)
        assert server.find(**own, **key, includerejected="true")
    (found,) = server.find("/instances", ImageComments=mark, includerejected="true")
    assert server.get(found.RetrieveURL).is_success


def test_a_bulk_data_uri_of_a_rejected_image_works_in_the_view_that_gave_it(server):
    bad = server.store(instance(PixelData=bytes(2048), Rows=32, Columns=32))
    server.store(note(QUALITY, bad))
    (header,) = server.get(f"{path_of(bad)}/metadata", includerejected="true").json()
    assert parts(server.get(header["7FE00010"]["BulkDataURI"]))[0][1] == bad.PixelData


def test_sending_it_again_does_not_undo_a_safety_rejection(server):
    good = server.store(instance())
    bad = server.store(instance(good))
    server.store(rejecting := note(SAFETY, bad))
    assert "hidden" in server.post(related(encoded(bad))).text
    bad.ImageComments = "another version"
    server.store(bad)
    assert given(server, good) == uids(good)
    server.http.delete(path_of(rejecting))
    server.http.delete(path_of(good, "study"))
    for entry in server.listed("trash", study=good.StudyInstanceUID):
        server.api("DELETE", f"trash/{entry['id']}")
    server.store(good, bad)
    assert given(server, good) == uids(good)


def test_a_rejection_is_reversed_and_audited(server):
    bad = server.store(instance())
    server.store(first := note(SAFETY, bad), note(QUALITY, bad))
    assert given(server, bad) == set()
    for each in rejections(server, bad):
        assert server.api("POST", f"rejections/{each['id']}/undo")["state"] == "reversed"
    server.api("POST", f"rejections/{each['id']}/undo", status=409)
    server.store(first)
    assert given(server, bad, "QUALITY", includerejected="true") == uids(bad)
    assert server.fetch(bad) == encoded(bad)
    names = [each["name"] for each in server.listed("audit", patient_id=bad.PatientID)]
    assert (names.count("reject"), names.count("reinstate")) == (2, 2)


def test_a_retention_note_from_anyone_else_hides_nothing(server):
    kept = server.store(instance())
    assert dimse.store(server, expired := note(RETENTION, kept), title="CT1") == 0
    assert given(server, kept) == uids(kept, expired)
    assert [each["state"] for each in rejections(server, kept)] == ["ignored"]
    body = {"study": kept.StudyInstanceUID, "reason": "retention"}
    assert "retention_notes_from" in server.api("POST", "rejections", body, 409)["detail"]


def test_other_key_objects_hide_nothing(server):
    sent = server.store(instance())
    private = note(SAFETY, sent)
    private.ConceptNameCodeSequence[0].CodingSchemeDesignator = "99LOCAL"
    server.store(of_interest := note("113000", sent), private)
    assert given(server, sent) == uids(sent, of_interest, private)


@pytest.mark.parametrize(
    "lacking", ["ContentSequence", "CurrentRequestedProcedureEvidenceSequence"]
)
def test_a_note_with_only_one_of_its_two_lists_and_in_another_study_still_counts(server, lacking):
    bad = server.store(instance())
    server.store(note(SAFETY, bad, StudyInstanceUID=uid(), **{lacking: None}))
    assert given(server, bad) == set()


def test_a_token_for_one_study_cannot_reject_in_another(start):
    server = start()
    own, other = server.store(instance()), server.store(instance())
    wanted = {"name": "one", "role": "writer", "studies": [own.StudyInstanceUID]}
    admin = server.api("POST", "tokens", {"name": "admin", "role": "admin"})["token"]
    server.http.headers["Authorization"] = f"Bearer {admin}"
    limited = f"Bearer {server.api('POST', 'tokens', wanted)['token']}"
    assert server.post(related(encoded(note(SAFETY, own, other))), Authorization=limited).is_success
    assert (instances_in(server, own), instances_in(server, other)) == (set(), uids(other))


@pytest.mark.parametrize(("title", "dose"), [(QUALITY, 30), (SAFETY, 10)])
def test_a_poor_image_still_counts_for_dose_and_someone_elses_does_not(server, title, dose):
    own = server.store(ct_report(10, scan(10), **person("Oak^Olga")))
    server.store(other := ct_report(20, scan(20), like=own))
    server.store(note(title, other))
    server.command("dose").check_returncode()
    assert server.api("GET", f"dose/patients/{own.PatientID}")["totals"]["dlp_mGy_cm"] == dose


def test_the_values_of_a_rejected_image_give_way(server):
    bad = server.store(instance(StudyDescription="Wrong exam"))
    server.store(note(WRONG_ENTRY, bad))
    server.store(another_series(bad, StudyDescription="Right exam"))
    (study,) = server.find(StudyInstanceUID=bad.StudyInstanceUID, includefield="StudyDescription")
    assert study.StudyDescription == "Right exam"


@pytest.mark.slow
def test_routes_pass_on_the_archives_own_note_and_a_peer_obeys_it(start, tmp_path):
    with dimse.provider(instance().SOPClassUID, KeyObjectSelectionDocumentStorage) as peer:
        route = "[[routes]]\nto = 'WS'\nmatch = { Modality = 'MG' }\nsenders = ['MG1']"
        server = start(peers.listed("WS", peer.port) + route)
        good = instance(Modality="MG", **person("Müller^Jörg"))
        bad = [another_series(good, Modality="MG")]
        bad.append(instance(bad[0], Modality="MG"))
        for each in (good, *bad):
            dimse.store(server, each, title="MG1")
        wait_for(lambda: len(peer.stored) == 3)
        body = {"study": good.StudyInstanceUID, "series": bad[0].SeriesInstanceUID}
        made = server.api("POST", "rejections", body | {"reason": "quality", "comment": "Blur"})
        wait_for(lambda: len(peer.stored) == 4)
    passed = peer.stored[3][1]
    assert (passed.SOPInstanceUID, {*made["instances"]}) == (made["note"], uids(*bad))
    assert passed.ConceptNameCodeSequence[0].CodeValue == QUALITY
    assert given(server, good) == uids(good)
    passed.save_as(tmp_path / "note.dcm")
    report = tools.run("dciodvfy", tmp_path / "note.dcm", check=False).stdout
    assert "KeyObjectSelectionDocument" in report and "Error" not in report, report
    assert "Blur" in tools.run("dsrdump", tmp_path / "note.dcm").stdout


@pytest.mark.slow
def test_a_correction_lists_the_peers_with_old_values_and_can_be_sent_again(start):
    with (
        dimse.provider(instance().SOPClassUID) as asked,
        dimse.provider(instance().SOPClassUID) as own,
    ):
        routes = "[[routes]]\nto = 'ASKED'\n[[routes]]\nto = 'OWN'\nresend = true\n"
        routes += "[[routes]]\nto = 'DOWN'"
        listed = {"ASKED": asked.port, "OWN": own.port, "DOWN": tools.free_port()}
        server = start("".join(peers.listed(*each) for each in listed.items()) + routes)
        sent = server.store(instance(PatientName="Wrong"))
        wait_for(lambda: len(server.jobs(kind="forward", state="done")) == 2)
        made = correct_study(server, sent, PatientName="Right")
        assert made["items"][0]["peers"] == ["ASKED", "OWN"]
        wait_for(lambda: [each.PatientName for _, each in own.stored] == ["Wrong", "Right"])
        assert len(asked.stored) == 1
        server.api("POST", f"corrections/{made['items'][0]['id']}/resend", status=202)
        wait_for(lambda: [each.PatientName for _, each in asked.stored] == ["Wrong", "Right"])
        wait_for(lambda: len(own.stored) == 3)
        undo(server, made)
        wait_for(lambda: own.stored[-1][1].PatientName == "Wrong")


@pytest.mark.parametrize("by_undoing", [False, True])
def test_a_rejected_study_is_nobodys_until_it_is_shown_again(server, by_undoing):
    wrong = server.store(instance(PatientName="Birch"))
    server.store(note(SAFETY, wrong))
    right = server.store(instance(PatientID=wrong.PatientID, PatientName="Ash"))
    assert not server.listed("qa", kind="patient", patient_id=right.PatientID)
    if by_undoing:
        server.api("POST", f"rejections/{rejections(server, wrong)[0]['id']}/undo")
    else:
        server.store(instance(wrong))
    (doubt,) = server.listed("qa", kind="patient", patient_id=right.PatientID)
    assert doubt["study"] == wrong.StudyInstanceUID


def test_studies_that_are_shown_again_together_do_not_vouch_for_one_another(server):
    first = server.store(instance(PatientName="Birch"))
    second = server.store(instance(PatientID=first.PatientID, PatientName="Birch"))
    server.store(note(SAFETY, first, second))
    server.store(instance(PatientID=first.PatientID, PatientName="Ash"))
    server.api("POST", f"rejections/{rejections(server, first)[0]['id']}/undo")
    doubts = server.listed("qa", kind="patient", patient_id=first.PatientID)
    assert {e["study"] for e in doubts} == {first.StudyInstanceUID, second.StudyInstanceUID}


@pytest.mark.parametrize(
    "other", [{"PatientID": "someone else"}, {"PatientName": "Birch"}], ids=str
)
def test_a_note_about_another_patients_images_waits_for_a_person(server, other):
    named = server.store(instance())
    server.store(sent := note(SAFETY, named, StudyInstanceUID=uid(), **other))
    assert given(server, named) == uids(named)
    (doubt,) = server.listed("qa", kind="rejection", study=sent.StudyInstanceUID)
    assert named.StudyInstanceUID in doubt["cause"]
    server.api("POST", f"qa/{doubt['id']}/accept")
    assert given(server, named) == set() and rejections(server, named)[0]["state"] == "active"
