"""Patient records, and what merges, moves and corrections do to them."""

from pydicom import Dataset

from tests.rig import dimse, people
from tests.rig.people import (
    arrives,
    correct_patient,
    correct_study,
    merge,
    move,
    now,
    open_items,
    order,
    person,
    record,
    shown,
    undo,
    who,
)
from tests.rig.reports import code, node, report
from tests.rig.samples import encoded, instance, item, read, uid
from tests.rig.server import path_of, wait_for


def test_a_patient_has_studies_orders_and_former_ids(server, two):
    ash, own, elm, other = two
    made = order(server, ash)
    merge(server, ash, elm)
    found = record(server, elm)
    assert found["attributes"] == elm
    assert found["former_ids"] == [{"id": ash["PatientID"], "issuer": ""}]
    assert found["studies"] == [other.StudyInstanceUID, own.StudyInstanceUID]
    assert [each["id"] for each in found["orders"]] == [made["id"]]
    assert record(server, ash) == found
    assert server.listed("patients", patient_id=elm["PatientID"]) == [found]
    server.api("GET", "patients/nobody", status=404)


def test_patients_are_paged_by_id_and_issuer(start):
    server = start()
    named = [("A/1", ""), ("B", "East"), ("B", "West"), ("C", "")]
    server.store(*(instance(PatientID=one, IssuerOfPatientID=by) for one, by in named[:3]))
    server.store(instance(PatientID=""))
    order(server, {"PatientID": "C", "PatientName": "Expected"})
    seen, cursor = [], None
    for _ in named:
        page = server.api("GET", "patients", params={"limit": 1, "cursor": cursor or ""})
        seen, cursor = [*seen, *page["items"]], page["next"]
    assert ([(each["id"], each["issuer"]) for each in seen], cursor) == (named, None)
    assert server.api("GET", "patients/A/1")["id"] == "A/1"
    assert "issuer" in server.api("GET", "patients/B", status=400)["detail"]
    assert server.api("GET", "patients/B", params={"issuer": "West"})["issuer"] == "West"
    server.api("GET", "patients", params={"cursor": "5B315D"}, status=400)


def test_a_scan_from_a_worklist_fetched_before_the_merge_completes_its_order(server, two):
    ash, _, elm, _ = two
    made = order(server, ash, IssuerOfPatientID="HOSP")
    merge(server, ash, elm)
    step = people.begin_step(server, made)
    sent = arrives(server, StudyInstanceUID=made["StudyInstanceUID"], **ash)
    people.end_step(server, step, sent)
    assert who(shown(server, sent)) == elm
    wait_for(lambda: now(server, made)["linked_study"] == sent.StudyInstanceUID)
    assert now(server, made)["state"] == "completed"
    (answer,) = server.get(f"/modality-performed-procedure-steps/{step}").json()
    assert who(Dataset.from_json(answer)) == elm


def test_a_later_study_follows_a_merge_only_if_it_is_the_retired_patients(server, two):
    ash, _, elm, _ = two
    made = merge(server, ash, elm)
    late = instance(**ash | {"PatientName": "ASH^ANN^"})
    assert dimse.store(server, late) == 0xB000
    stranger = server.store(instance(**ash | {"PatientBirthDate": "19991231"}))
    assert who(shown(server, late)) == elm and not open_items(server, late)
    assert who(shown(server, stranger)) == who(stranger)
    (doubt,) = open_items(server, stranger)
    assert (doubt["merged_into"], doubt["differences"]) == (elm["PatientID"], ["PatientBirthDate"])
    server.api("POST", f"qa/{doubt['id']}/correct")
    assert who(shown(server, stranger)) == elm
    assert elm["PatientID"] in move(server, late, ash, 409)["detail"]
    undo(server, made)
    assert who(shown(server, late)) == who(late)


def test_merges_chain_and_a_study_in_the_trash_catches_up(server, two):
    ash, own, elm, _ = two
    server.store(instance(**ash))
    server.store(instance(**(oak := person("Oak^Olga"))))
    server.http.delete(path_of(own, "study"))
    first = merge(server, ash, elm)
    merge(server, elm, oak)
    (entry,) = server.listed("trash", study=own.StudyInstanceUID)
    server.api("POST", f"trash/{entry['id']}/restore")
    late = arrives(server, **ash)
    assert who(shown(server, own)) == who(shown(server, late)) == oak
    assert len(record(server, oak)["former_ids"]) == 2
    undo(server, first)
    assert who(shown(server, own)) == who(shown(server, late)) == ash


def test_a_patients_correction_shows_only_while_the_study_is_theirs(server, two):
    ash, own, elm, other = two
    server.store(instance(**ash))
    moved = move(server, own, elm)
    correct_patient(server, elm, PatientName="Elm^Edward")
    correct_study(server, own, PatientBirthDate="19550506", AccessionNumber="KEPT")
    correct_patient(server, ash, PatientName="Ash^Anne")
    undo(server, moved)
    back = shown(server, own)
    assert (who(back), back.AccessionNumber) == (ash | {"PatientName": "Ash^Anne"}, "KEPT")
    assert shown(server, other).PatientName == "Elm^Edward" and not open_items(server, own)


def test_a_move_leaves_nothing_of_the_former_patient(server, two):
    _, _, elm, _ = two
    health = {"Allergies": "Iodine", "MedicalAlerts": "Pacemaker", "PregnancyStatus": 3}
    more = {"PatientWeight": 55, "AdmissionID": "V1", "SpecialNeeds": "Chair", "Occupation": "Vet"}
    dated = {"StudyDate": "20250504", "PatientAge": "055Y", "BodyPartExamined": "HEAD"}
    sent = server.store(instance(**person("Oak^Olga"), **health, **more, **dated))
    made = move(server, sent, elm)
    (listed,) = server.find("/series", StudyInstanceUID=sent.StudyInstanceUID, includefield="all")
    header = Dataset.from_json(server.get(f"{path_of(sent)}/metadata").json()[0], lambda _: b"")
    for each in (shown(server, sent), header, listed):
        assert not any(each.get(keyword) for keyword in health | more)
        assert (each.PatientAge, each.BodyPartExamined) == ("069Y", "HEAD")
    undo(server, made)
    assert server.fetch(sent) == encoded(sent)


def test_a_merge_keeps_what_is_known_of_the_persons_health(server, two):
    _, _, elm, _ = two
    sent = server.store(instance(**(oak := person("Oak^Olga")), Allergies="Iodine"))
    merge(server, oak, elm)
    assert shown(server, sent).Allergies == "Iodine"


def test_a_correction_reaches_the_values_inside_sequences(server):
    oak, old, new = person("Müller^Jörg"), uid()[-9:], uid()[-9:]
    subject = [
        node("121029", ValueType="PNAME", PersonName="MÜLLER^JÖRG"),
        node("121032", ValueType="CODE", ConceptCodeSequence=code("F")),
        node("121008", ValueType="PNAME", PersonName="Müller^Jörg"),  # the observer
    ]
    requests = [item(AccessionNumber=old), item(AccessionNumber="OTHER")]
    sent = report(*subject, RequestAttributesSequence=requests, AccessionNumber=old, **oak)
    sent.SpecificCharacterSet = "ISO_IR 100"
    server.store(sent, kept := people.another_series(sent))
    server.http.delete(path_of(kept))
    made = correct_study(server, sent, AccessionNumber=new, PatientName="山田^太郎", PatientSex="M")
    header = Dataset.from_json(server.get(f"{path_of(sent)}/metadata").json()[0])
    for each in (shown(server, sent), header):
        name, sex, observer = each.ContentSequence
        assert (name.PersonName, observer.PersonName) == ("山田^太郎", "Müller^Jörg")
        assert sex.ConceptCodeSequence[0].CodeValue == "M"
        assert [e.AccessionNumber for e in each.RequestAttributesSequence] == [new, "OTHER"]
        (before,) = each.OriginalAttributesSequence[0].ModifiedAttributesSequence
        assert before.RequestAttributesSequence[0].AccessionNumber == old

    def series_with(number):
        return len(server.find("/series", **{"RequestAttributesSequence.AccessionNumber": number}))

    assert (series_with(old), series_with(new)) == (0, 1)
    assert server.listed("trash", study=sent.StudyInstanceUID)[0]["patient_name"] == "山田^太郎"
    undo(server, made)
    assert (series_with(old), series_with(new)) == (1, 0) and server.fetch(sent) == encoded(sent)


def test_spellings_of_one_patient_are_one_patient_on_a_disc_and_in_a_pseudonym(server, tmp_path):
    own = f"Ä{uid()[-9:]}"
    sent = [
        instance(PatientID=own, PatientName="Ash^Ann"),
        instance(PatientID=own, PatientName="ASH^ANN^^", SpecificCharacterSet="ISO_IR 100"),
        instance(PatientID=" " + own.replace("Ä", "A\u0308"), PatientName="ash^ann"),
    ]
    server.store(*sent, stranger := instance(PatientID=own, PatientName="Birch^Bea"))
    assert len({read(server.fetch(each, anonymize="yes")).PatientID for each in sent}) == 1
    studies = [each.StudyInstanceUID for each in (*sent, stranger)]
    server.command("export", *studies, "--out", tmp_path / "cd").check_returncode()
    records = read((tmp_path / "cd" / "DICOMDIR").read_bytes()).DirectoryRecordSequence
    names = [str(each.PatientName) for each in records if each.DirectoryRecordType == "PATIENT"]
    assert names == ["Ash^Ann", "Birch^Bea"]


def test_two_studies_for_one_order_are_both_linked(server):
    made = order(server, oak := person("Oak^Olga"), AccessionNumber=(number := uid()[-9:]))
    sent = [server.store(instance(AccessionNumber=number, **oak)) for _ in range(2)]
    studies = sorted(each.StudyInstanceUID for each in sent)
    wait_for(lambda: now(server, made)["linked_studies"] == studies)
    correct_study(server, sent[0], AccessionNumber="ANOTHER")
    wait_for(lambda: now(server, made)["linked_studies"] == [sent[1].StudyInstanceUID])
    assert now(server, made)["linked_study"] == sent[1].StudyInstanceUID


def test_purging_the_last_of_a_patient_erases_their_merges(start):
    server, ash, elm = start(), person("Ash^Ann"), person("Elm^Ed")
    sent = [server.store(instance(**each)) for each in (ash, elm)]
    merge(server, ash, elm)
    for each in sent:
        server.http.delete(path_of(each, "study"))
        server.api("DELETE", f"trash/{server.listed('trash')[0]['id']}")
    written = b"".join(path.read_bytes() for path in (server.data / "journal").rglob("*.json"))
    assert b"Ash^Ann" not in written and b"Elm^Ed" not in written
    assert who(shown(server, server.store(instance(**ash)))) == ash


def restore(server, sent, status=None):
    entry = server.listed("trash", study=sent.StudyInstanceUID)[0]
    return server.api("POST", f"trash/{entry['id']}/restore", status=status)


def test_a_restore_brings_corrections_into_a_study_that_has_come_again(server, two):
    ash, own, elm, other = two
    correct_study(server, other, AccessionNumber="GOOD", PatientName="Elm^Edward")
    move(server, own, elm)
    for sent in (own, other):
        server.http.delete(path_of(sent, "study"))
    server.store(people.another_series(own, **ash), late := people.another_series(other, **elm))
    assert "another patient" in restore(server, own, 409)["detail"]
    restore(server, other)
    for each in (shown(server, other), shown(server, late)):
        assert (each.AccessionNumber, each.PatientName) == ("GOOD", "Elm^Edward")
    move(server, own, elm)
    restore(server, own)
    assert shown(server, own).PatientID == elm["PatientID"]


def test_the_former_patients_real_exam_does_not_follow_a_move(server, two):
    _, _, elm, _ = two
    made = order(server, oak := person("Oak^Olga"), Modality="CT")
    wrong = server.store(instance(StudyInstanceUID=made["StudyInstanceUID"], **oak))
    move(server, wrong, elm)
    rest, real = instance(wrong, **oak), people.another_series(wrong, **oak)
    assert [dimse.store(server, each) for each in (rest, real)] == [0xB000, 0x0106]
    server.api("POST", f"qa/{open_items(server, wrong)[0]['id']}/accept")
    (found,) = server.find("/instances", PatientID=oak["PatientID"])
    assert found.SOPInstanceUID == real.SOPInstanceUID
