"""Random histories of every kind of repair, with recoveries among them, held to the promises.

Unlike `test_model`, this does not say what each step has to come to, and takes any refusal. It says
what may never be true afterwards.
"""

from collections import defaultdict

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from tests.rig.people import QUALITY, SAFETY, note, who
from tests.rig.samples import encoded, instance, item, read
from tests.rig.server import parts, related
from tests.services.recovery.disasters import PICK, Disasters, pick, run

PEOPLE = {
    "Ash": ("19500101", "F"),
    "Birch": ("19600202", "M"),
    "Cedar": ("19700303", "O"),
    "Elm": ("19800404", "M"),
}
STUDIES = {
    "1.1": ("P1", "Ash"),
    "1.2": ("P1", "ASH^"),
    "1.3": ("P1", "Birch"),  # who shares an ID with Ash
    "1.4": ("P2", "Cedar"),
    "1.5": ("P2", "cedar"),
    "1.6": ("P3", "Elm"),
}
"""The ID and the name that each study comes with."""
STUDY, MEMBER = st.sampled_from([*STUDIES]), st.sampled_from(["1.1", "1.2", "2.1"])


def person_of(name):
    """A name may be corrected to another spelling, which adds to its end."""
    return next(each for each in PEOPLE if str(name).lower().startswith(each.lower()))


def demographics(name):
    born, sex = PEOPLE[person_of(name)]
    return {"PatientName": name, "PatientBirthDate": born, "PatientSex": sex}


def image(study, member, **more):
    patient_id, name = STUDIES[study]
    return instance(
        StudyInstanceUID=study,
        SeriesInstanceUID=f"{study}.{member[0]}",
        SOPInstanceUID=f"{study}.{member}",
        AccessionNumber=f"A{study}",
        RequestAttributesSequence=[item(AccessionNumber=f"A{study}")],
        **{"PatientID": patient_id, "Allergies": person_of(name)} | demographics(name) | more,
    )


class Repairs(Disasters):
    policy = "flag"

    def __init__(self, new_catalog, tally):
        super().__init__(new_catalog, tally)
        self.owners = defaultdict(set)
        """The people who have come with each ID, or have been given it."""
        self.studies, self.series, self.doubted, self.named = [], [], {}, set()

    @initialize(studies=st.permutations([*STUDIES]))
    def begin(self, studies):
        for study in studies[:4]:
            self.send(image(study, "1.1"), image(study, "2.1"))
        self.back_up(anew=True)

    # What devices do

    @rule(study=STUDY, member=MEMBER, version=st.sampled_from("ab"))
    def store(self, study, member, version):
        self.send(image(study, member, ImageComments=version))

    @rule(study=STUDY, member=MEMBER, title=st.sampled_from([QUALITY, SAFETY]))
    def send_a_note(self, study, member, title):
        self.send(note(title, image(study, member), **demographics(STUDIES[study][1])))

    @rule(study=STUDY)
    def send_under_another_id(self, study):
        self.send(image(study, "3.1", PatientID="P3", Allergies="Elm", **demographics("Elm")))

    @precondition(lambda self: self.series)
    @rule(series=PICK)
    def send_back_what_a_workstation_has_made(self, series):
        found = pick(self.series, series)
        path = f"/studies/{found.StudyInstanceUID}/series/{found.SeriesInstanceUID}"
        made = read(parts(self.server.get(path))[0][1])
        made.SOPInstanceUID = f"2.{self.tally['steps']}"
        assert self.server.post(related(encoded(made))).status_code in (200, 202)

    # What administrators do

    @precondition(lambda self: self.studies)
    @rule(study=PICK, what=st.sampled_from(["name", "id", "spelling", "accession"]))
    def correct(self, study, what):
        found = pick(self.studies, study)
        name = person_of(found.PatientName) + "son" * (self.tally["steps"] % 3)
        if what == "accession":
            whom = {"study": found.StudyInstanceUID}
            values = {"AccessionNumber": f"N{self.tally['steps']}"}
        elif what == "spelling":
            whom, values = {"study": found.StudyInstanceUID}, {"PatientName": name}
            self.named.add(found.StudyInstanceUID)
        else:
            whom, values = {"patient": {"id": found.PatientID}}, {"PatientName": name}
        if what == "id":
            values = {"PatientID": f"{found.PatientID}x"}
            self.owners[values["PatientID"]] |= self.owners[found.PatientID]
        self.ask("corrections", whom | {"attributes": values})

    @precondition(lambda self: self.studies)
    @rule(study=PICK, other=PICK, whole_patient=st.booleans())
    def move_or_merge(self, study, other, whole_patient):
        found, to = pick(self.studies, study), {"id": pick(self.studies, other).PatientID}
        if whole_patient:
            self.ask("corrections/merge", {"patient": {"id": found.PatientID}, "into": to})
        else:
            self.named.add(found.StudyInstanceUID)
            self.ask("corrections/move", {"study": found.StudyInstanceUID, "to": to})

    @precondition(lambda self: self.series)
    @rule(series=PICK, other=PICK, how=st.sampled_from(["move", "split", "split to", "correct"]))
    def repair_a_series(self, series, other, how):
        found, to = pick(self.series, series), pick(self.studies, other)
        uid = found.SeriesInstanceUID
        if how == "move":
            self.ask("corrections/move-series", {"series": uid, "to": to.StudyInstanceUID})
        elif how == "correct":
            self.ask("corrections", {"series": uid, "attributes": {"Modality": "MR"}})
        else:
            whose = {"to": {"id": to.PatientID}} if how == "split to" else {}
            self.ask(
                "corrections/split", {"study": found.StudyInstanceUID, "series": [uid]} | whose
            )

    @rule(number=PICK, name=st.sampled_from(["corrections", "corrections", "rejections"]))
    def undo(self, number, name):
        if standing := [each for each in self.server.listed(name) if not each.get("undone_at")]:
            self.ask(f"{name}/{pick(standing, number)['id']}/undo")

    @rule(number=PICK, verb=st.sampled_from(["correct", "separate", "reject"]))
    def resolve(self, number, verb):
        if not (items := self.server.listed("qa", state="open")):
            return
        found, body = pick(items, number), None
        if verb == "separate" and found["kind"] == "conflict":
            verb = "accept"
        elif verb == "separate":
            person = person_of(found["arrived"]["PatientName"])
            self.owners[person].add(person)
            body = {"patient": {"id": person}}
        self.named.add(found["study"])
        self.ask(f"qa/{found['id']}/{verb}", body)

    @precondition(lambda self: self.series)
    @rule(series=PICK, whole_study=st.booleans())
    def delete(self, series, whole_study):
        found = pick(self.series, series)
        below = "" if whole_study else f"/series/{found.SeriesInstanceUID}"
        self.named.add(found.StudyInstanceUID)
        assert self.server.http.delete(f"/studies/{found.StudyInstanceUID}{below}").is_success

    @rule(number=PICK, for_good=st.booleans())
    def restore_or_purge(self, number, for_good):
        if entries := self.server.listed("trash"):
            path = f"trash/{pick(entries, number)['id']}"
            self.server.api("DELETE", path) if for_good else self.ask(f"{path}/restore")

    # The promises

    @invariant()
    def keeps_its_promises(self):
        self.tally["steps"] += 1
        self.studies, self.series = self.server.find(), self.server.find("/series")
        doubts = self.server.listed("qa", state="open", kind="patient")
        self.nothing_in_doubt_has_changed({each["study"] for each in doubts})
        settled = [each for each in self.studies if each.StudyInstanceUID not in self.doubted]
        mixed = {e["study"] for e in doubts if e["known_study"] == e["study"] and not e["cause"]}
        people, pseudonyms = defaultdict(set), defaultdict(set)
        for study in self.studies:
            if study.StudyInstanceUID in mixed:
                self.each_instance_is_one_persons(study)
            else:
                self.is_one_persons_throughout(study)
        for study in settled:
            people[study.PatientID].add(person_of(study.PatientName))
            copies = parts(self.server.get(f"/studies/{study.StudyInstanceUID}", anonymize="yes"))
            pseudonyms[study.PatientID] |= {read(body).PatientID for _, body in copies}
        for patient_id, own in people.items():
            assert len(own) == len(pseudonyms[patient_id]) == 1 and own <= self.owners[patient_id]
            listed = self.server.api("GET", f"patients/{patient_id}")["studies"]
            assert {*listed} == {e.StudyInstanceUID for e in settled if e.PatientID == patient_id}
        assert len(set().union(*pseudonyms.values())) == len(pseudonyms)
        self.nothing_rejected_is_shown()

    def nothing_in_doubt_has_changed(self, doubted):
        """Unless the request was about that very study."""
        shown = {each.StudyInstanceUID: who(each) for each in self.studies}
        for uid, before in self.doubted.items():
            assert uid in self.named or (
                uid in doubted and shown.get(uid, before) == (before or shown.get(uid))
            )
        self.doubted, self.named = {uid: shown.get(uid) for uid in doubted}, set()

    def is_one_persons_throughout(self, study):
        uid, person = study.StudyInstanceUID, person_of(study.PatientName)
        assert who(study) == {"PatientID": study.PatientID} | demographics(study.PatientName)
        made = self.server.listed("corrections", limit=1000)
        is_declared_the_same = any(e["kind"] == "merge" or "QA" in e["reason"] for e in made)
        for each in (read(body) for _, body in parts(self.server.get(f"/studies/{uid}"))):
            assert who(each) | {"PatientName": person_of(each.PatientName)} == who(study) | {
                "PatientName": person
            }
            assert each.StudyInstanceUID == uid
            assert is_declared_the_same or each.get("Allergies", "") in ("", person)
            numbers = {e.AccessionNumber for e in each.get("RequestAttributesSequence", ())}
            assert numbers <= {each.AccessionNumber, ""}

    def each_instance_is_one_persons(self, study):
        """A stranger who has come into a study stays as they came, until that is settled."""
        path = f"/studies/{study.StudyInstanceUID}"
        named = [study] if study.PatientName else []  # it has no name if only strangers are left
        for each in (*named, *(read(body) for _, body in parts(self.server.get(path)))):
            assert who(each) == {"PatientID": each.PatientID} | demographics(each.PatientName)
            assert person_of(each.PatientName) in self.owners[each.PatientID]

    def nothing_rejected_is_shown(self):
        active = self.server.listed("rejections", state="active")
        named = {uid for each in active for uid in (each["note"], *each["instances"])}
        assert not named & {each.SOPInstanceUID for each in self.server.find("/instances")}

    # The means

    def send(self, *objects):
        for each in objects:
            self.owners[each.PatientID].add(person_of(each.PatientName))
        assert self.server.post(related(*map(encoded, objects))).status_code in (200, 202, 409)

    def ask(self, path, body=None):
        answer = self.server.http.post(f"{self.server.root}/api/v1/{path}", json=body)
        assert answer.status_code in (200, 201, 400, 404, 409), answer.text
        self.tally["done" if answer.is_success else "refused"] += 1
        assert "in doubt" not in answer.text or "QA item" in answer.text


@pytest.mark.parametrize(
    ("database", "sequences", "steps"),
    [
        pytest.param("sqlite", 6, 30, marks=pytest.mark.slow),
        pytest.param("postgresql", 2, 30, marks=pytest.mark.slow),
        pytest.param("sqlite", 150, 50, marks=pytest.mark.long),
        pytest.param("postgresql", 40, 50, marks=pytest.mark.long),
    ],
)
def test_no_history_breaks_a_promise(request, database, sequences, steps):
    run(Repairs, request, database, sequences, steps)
