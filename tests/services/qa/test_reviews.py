"""QA items and corrections."""

import pytest
from pydicom import Dataset

from tests.rig import dimse, samples, tools
from tests.rig.samples import encoded, instance, item, read, uid
from tests.rig.server import Server, parts, path_of, related

KNOWN = {"PatientName": "Doe^Jane", "PatientBirthDate": "19700101", "PatientSex": "F"}


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def holding(request, tmp_path_factory):
    settings = "patient_conflicts = 'hold'\ndicom.original_ae_title = 'RAW'\n"
    if request.param == "postgresql":
        settings += request.getfixturevalue("s3").settings()
        settings += f"catalog.url = '{request.getfixturevalue('new_database')()}'"
    server = Server(tmp_path_factory.mktemp("holding"), settings)
    yield server
    server.stop()
    assert "Traceback" not in server.log


def in_doubt(server, **changes):
    """A second study under a known ID, and the items that it opens."""
    known = server.store(instance(**KNOWN))
    arrived = server.store(instance(PatientID=known.PatientID, **KNOWN | changes))
    return arrived, server.listed("qa", patient_id=known.PatientID)


def correct(server, data_set, **attributes):
    body = {"study": data_set.StudyInstanceUID, "attributes": attributes}
    return server.api("POST", "corrections", body)["items"][0]


def ways_out(server, sent):
    """The instance, as each transaction gives it."""
    keys = {"StudyInstanceUID": sent.StudyInstanceUID, "SeriesInstanceUID": sent.SeriesInstanceUID}
    uri = {
        "studyUID": sent.StudyInstanceUID,
        "seriesUID": sent.SeriesInstanceUID,
        "objectUID": sent.SOPInstanceUID,
    }
    with dimse.provider(sent.SOPClassUID) as peer:
        move = ["-S", "-aem", server.add_peer(peer.port), "-k", "0008,0052=STUDY"]
        tools.scu("movescu", server, *move, "-k", f"0020,000D={sent.StudyInstanceUID}")
    objects = [
        Dataset.from_json(server.get(f"{path_of(sent)}/metadata").json()[0], lambda _: b""),
        read(server.fetch(sent)),
        read(server.fetch(sent, "1.2.840.10008.1.2.5")),
        read(parts(server.get(path_of(sent, "study")))[0][1]),
        read(
            server.get(
                f"{server.root}/wado", requestType="WADO", contentType="application/dicom", **uri
            ).content
        ),
        dimse.get(server, sent)[0],
        peer.stored[0][1],
    ]
    matches = [
        server.find(StudyInstanceUID=sent.StudyInstanceUID)[0],
        server.find("/instances", includefield="all", **keys)[0],
        dimse.find(server, QueryRetrieveLevel="IMAGE", PatientName="", PatientID="", **keys)[0],
    ]
    return objects, matches


def commitment_failure(server, data_set):
    reference = item(
        ReferencedSOPClassUID=data_set.SOPClassUID, ReferencedSOPInstanceUID=data_set.SOPInstanceUID
    )
    body = item(ReferencedSOPSequence=[reference]).to_json()
    result = Dataset.from_json(
        server.post(body, "application/dicom+json", f"/commitment-requests/{uid()}").json()
    )
    return result.FailedSOPSequence[0].FailureReason if "FailedSOPSequence" in result else 0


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


def test_a_held_study_is_invisible_and_uncommitted_until_it_is_accepted(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.store(instance(arrived))

    def visible():
        study = {"StudyInstanceUID": arrived.StudyInstanceUID}
        return (
            len(holding.find("/instances", **study)),
            len(dimse.find(holding, QueryRetrieveLevel="STUDY", **study)),
            len(dimse.get(holding, arrived)),
            holding.find("/patients", PatientID=arrived.PatientID)[0].NumberOfPatientRelatedStudies,
            {
                holding.get(path_of(arrived) + below).status_code
                for below in ("", "/metadata", "/frames/1", "/rendered")
            },
            commitment_failure(holding, arrived),
        )

    assert visible() == (0, 0, 0, 1, {404}, 0x0110)
    assert holding.api("POST", f"qa/{opened['id']}/accept")["state"] == "accepted"
    assert visible() == (2, 1, 2, 2, {200}, 0)
    holding.api("POST", f"qa/{opened['id']}/reject", status=409)
    holding.store(instance(PatientID=arrived.PatientID, PatientName="Roe"))
    assert len(holding.listed("qa", patient_id=arrived.PatientID)) == 1


def test_correcting_an_item_gives_the_known_values_or_another_id(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api("POST", f"qa/{opened['id']}/correct")
    assert read(holding.fetch(arrived)).PatientName == "Doe^Jane"
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api(
        "POST", f"qa/{opened['id']}/correct", {"attributes": {"PatientID": (own := uid()[-9:])}}
    )
    assert [each.PatientName for each in holding.find(PatientID=own)] == ["Roe"]


def test_a_rejected_study_goes_to_the_trash_and_is_in_doubt_again_if_restored(holding):
    arrived, (opened,) = in_doubt(holding, PatientName="Roe")
    holding.api("POST", f"qa/{opened['id']}/reject")
    (entry,) = holding.listed("trash", study=arrived.StudyInstanceUID)
    holding.api("POST", f"trash/{entry['id']}/restore")
    assert holding.get(path_of(arrived)).status_code == 404
    assert holding.listed("qa", study=arrived.StudyInstanceUID, state="open")


def test_a_stranger_within_a_study_is_rejected_alone(holding):
    own = holding.store(instance(**KNOWN))
    holding.store(instance(own, PatientName="Roe"))
    (opened,) = holding.listed("qa", study=own.StudyInstanceUID)
    holding.api("POST", f"qa/{opened['id']}/reject")
    assert [each.SOPInstanceUID for each in dimse.get(holding, own)] == [own.SOPInstanceUID]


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
