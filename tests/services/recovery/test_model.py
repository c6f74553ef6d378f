"""Random histories, with disasters and recoveries among them, beside a model that has neither."""

from pathlib import Path

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from app.services.preservation import integrity
from app.services.recovery import reindex
from tests.rig import damage
from tests.rig.calls import no_fault
from tests.rig.samples import encoded, instance, read
from tests.rig.server import parts, related
from tests.services.recovery.disasters import PICK, Disasters, pick, run
from tests.services.recovery.model import PATIENTS, Model

STUDIES = st.sampled_from([*PATIENTS])
HARM = st.sampled_from([damage.rot, damage.cut_off, Path.unlink])


def file_of(uid, content):
    """An instance's UID is its series', and one more number. The series' extends the study's."""
    series = uid.rpartition(".")[0]
    study = series.rpartition(".")[0]
    patient = dict(zip(("PatientID", "PatientName"), PATIENTS[study], strict=True))
    uids = {"StudyInstanceUID": study, "SeriesInstanceUID": series, "SOPInstanceUID": uid}
    # These differ among a study's instances, and so depend on which of them counts.
    described = {"StudyDescription": content, "SeriesDescription": None if content == "c" else uid}
    return encoded(instance(ImageComments=content, **uids, **patient, **described))


def path_to(uid):
    steps = uid.split(".")
    levels = zip(("studies", "series", "instances"), range(2, len(steps) + 1), strict=False)
    return "".join(f"/{name}/{'.'.join(steps[:length])}" for name, length in levels)


class Histories(Disasters):
    def __init__(self, new_catalog, tally):
        super().__init__(new_catalog, tally)
        self.model, self.secrets, self.cursor, self.followed = Model(), {}, "0", {}

    # What people and devices do

    @initialize(studies=st.lists(STUDIES, min_size=2, max_size=5))
    def begin(self, studies):
        for study in studies:
            self.store(study, [("1.1", "a"), ("2.1", "b")])
        self.back_up(anew=True)

    @rule(
        study=STUDIES,
        sent=st.lists(
            st.tuples(st.sampled_from(["1.1", "1.2", "2.1"]), st.sampled_from("abc")),
            min_size=1,
            max_size=3,
        ),
    )
    def store(self, study, sent):
        files = [file_of(f"{study}.{suffix}", content) for suffix, content in sent]
        assert self.server.post(related(*files)).status_code in (200, 202)
        for suffix, content in sent:
            self.model.store(study, f"{study}.{suffix}", content)

    @precondition(lambda self: self.model.studies)
    @rule(
        study=PICK,
        keyword=st.sampled_from(["PatientName", "AccessionNumber"]),
        value=st.sampled_from(["Ash", "Oak"]),
    )
    def correct(self, study, keyword, value):
        uid = pick(self.model.studies, study)
        self.server.api("POST", "corrections", {"study": uid, "attributes": {keyword: value}})
        self.model.correct([uid], {keyword: value})

    @precondition(lambda self: len(self.patient_ids()) > 1)
    @rule(study=PICK, other=PICK, whole_patient=st.booleans())
    def move_or_merge(self, study, other, whole_patient):
        model, uid = self.model, pick(self.model.studies, study)
        own = model.shown(uid)["PatientID"]
        to = pick(sorted(self.patient_ids() - {own}), other)
        doubts = [] if model.identity_of(to) else model.doubts_about(model.studies_of(to))
        if whole_patient:
            doubts += model.doubts_about(model.studies_of(own))
            if self.is_done(
                "corrections/merge", {"patient": {"id": own}, "into": {"id": to}}, doubts
            ):
                model.merge(own, to)
        elif self.is_done("corrections/move", {"study": uid, "to": {"id": to}}, doubts):
            model.correct([uid], model.identity_of(to), is_move=True)

    @precondition(lambda self: self.standing_corrections())
    @rule(correction=PICK)
    def undo(self, correction):
        number = pick(self.standing_corrections(), correction)
        doubts = self.model.doubts_about(self.model.relabelled_by_undoing(number))
        if self.is_done(f"corrections/{number}/undo", None, doubts):
            self.model.undo(number)

    @precondition(lambda self: self.open_doubts())
    @rule(item=PICK, verb=st.sampled_from(["accept", "correct", "reject"]))
    def resolve(self, item, verb):
        number = pick(self.open_doubts(), item)
        if verb == "correct" and not self.model.values_known_to(self.model.doubts[number]):
            assert self.server.http.post(
                f"{self.server.root}/api/v1/qa/{number}/correct"
            ).is_client_error
            return
        self.server.api("POST", f"qa/{number}/{verb}")
        self.model.resolve(number, f"{verb}ed")

    @precondition(lambda self: self.model.visible())
    @rule(study=PICK, member=PICK, depth=st.integers(2, 4))
    def delete(self, study, member, depth):
        uid = pick(self.model.visible(), study)
        target = ".".join(pick(self.model.studies[uid].instances, member).split(".")[:depth])
        assert self.server.http.delete(path_to(target)).status_code == 204
        self.model.delete(uid, target)

    @precondition(lambda self: self.model.trash)
    @rule(entry=PICK, for_good=st.booleans())
    def restore_or_purge(self, entry, for_good):
        number = pick(self.model.trash, entry)
        if for_good:
            self.server.api("DELETE", f"trash/{number}")
            self.model.purge(number)
        elif self.model.can_restore(number):
            self.server.api("POST", f"trash/{number}/restore")
            self.model.restore(number)
        else:
            self.server.api("POST", f"trash/{number}/restore", status=409)

    @rule(token=PICK)
    def create_or_revoke_a_token(self, token):
        revocable = [n for n, is_good in self.model.tokens.items() if is_good][1:]
        if revocable and token % 2:
            self.server.api("DELETE", f"tokens/{(number := pick(revocable, token))}")
            self.model.tokens[number] = False
            return
        made = self.server.api("POST", "tokens", {"name": f"t{len(self.secrets)}", "role": "admin"})
        assert made["id"] not in self.secrets
        self.model.tokens[made["id"]], self.secrets[made["id"]] = True, made["token"]
        self.admin = self.admin or made["token"]
        self.server.http.headers["Authorization"] = f"Bearer {self.admin}"

    # What happens to disks

    @precondition(lambda self: self.files(self.data, "objects"))
    @rule(
        folder=st.sampled_from(["objects", "journal"]),
        in_copy=st.booleans(),
        file=PICK,
        harm=HARM,
        with_catalog=st.booleans(),
    )
    def damage_a_file_and_mend_it(self, folder, in_copy, file, harm, with_catalog):
        before, faults = self.answers(), []
        self.fill_the_copy()
        harm(path := pick(self.files(self.copy if in_copy else self.data, folder), file))
        if with_catalog or in_copy:
            integrity.verify(self.server.archive, faults.append, repair=True)
            assert [(path.match(e.key), e.remedy) for e in faults] == [(True, "mended")]
        self.server.stop()
        if not with_catalog:
            self.lose_catalog()
            self.recover(lambda archive: reindex.reindex(archive, no_fault))
        self.start_as(before)

    @precondition(lambda self: self.model.visible())
    @rule(study=PICK, member=PICK, with_catalog=st.booleans())
    def damage_every_copy_of_a_file_until_it_is_found(self, study, member, with_catalog):
        before, faults = self.answers(), []
        self.fill_the_copy()
        study = pick(self.model.visible(), study)
        uid = pick(members := self.model.studies[study].instances, member)
        sent = file_of(uid, members[uid].served)
        paths = [
            each for each in self.folder.glob("*/objects/**/*.dcm") if each.read_bytes() == sent
        ]
        for path in paths:
            damage.rot(path)
        if with_catalog:
            integrity.verify(self.server.archive, faults.append, repair=True)
            (found,) = self.server.find("/instances", SOPInstanceUID=uid)
            assert found.InstanceAvailability == "UNAVAILABLE"
            assert self.server.get(path_to(study)).status_code == (206 if len(members) > 1 else 500)
        self.server.stop()
        if not with_catalog:
            self.lose_catalog()
            self.recover(lambda archive: reindex.reindex(archive, faults.append))
        named = {Path(each.key).name for each in faults if each.kind == "damaged"}
        assert named >= {each.name for each in paths if each.is_relative_to(self.data)}
        for path in paths:
            path.write_bytes(sent)
        self.recover(lambda archive: reindex.reindex(archive, no_fault))
        self.start_as(before)

    # What a client sees

    @invariant()
    def agrees_with_the_model(self):
        server, model = self.server, self.model
        self.tally["steps"] += 1
        found = server.find()
        assert [each.StudyInstanceUID for each in found] == model.visible()
        seen = {}
        for each in found:
            uid, shown = each.StudyInstanceUID, model.shown(each.StudyInstanceUID)
            members = model.studies[uid].instances
            objects = [read(body) for _, body in parts(server.get(path_to(uid)))]
            seen[uid] = shown, {one.SOPInstanceUID: one.ImageComments for one in objects}
            assert seen[uid][1] == {key: one.served for key, one in members.items()}
            assert each.NumberOfStudyRelatedInstances == len(members)
            for one in (each, *objects):
                assert {keyword: str(one.get(keyword, "")) for keyword in shown} == shown
            for key, one in members.items():
                for number, (content, _) in enumerate(one.versions if one.versions[1:] else (), 1):
                    got = server.get(
                        path_to(key), "application/dicom", version=number, original="true"
                    )
                    assert got.content == file_of(key, content)
        self.lists_agree()
        self.feed_tells_of(seen)

    def lists_agree(self):
        def listed(name, *fields):
            return {e["id"]: tuple(e[field] for field in fields) for e in self.server.listed(name)}

        model = self.model
        undone = {
            n: (s, bool(at)) for n, (s, at) in listed("corrections", "study", "undone_at").items()
        }
        assert undone == {n: (e.study, e.is_undone) for n, e in model.corrections.items()}
        assert listed("qa", "study", "state") == {
            n: (e.study, e.state) for n, e in model.doubts.items()
        }
        trash = {n: (e.study, len(e.instances)) for n, e in model.trash.items()}
        assert listed("trash", "study", "instance_count") == trash
        admitted = {None: not model.tokens} | model.tokens
        for number, is_admitted in admitted.items():
            headers = {"Authorization": f"Bearer {self.secrets.get(number, 'none')}"}
            answer = self.server.get(f"{self.server.root}/api/v1/session", headers=headers)
            assert answer.status_code == (200 if is_admitted else 401)

    def feed_tells_of(self, seen):
        """A client that keeps its cursor hears of every study that has changed."""
        page = self.server.api("GET", "changes", params={"cursor": self.cursor, "limit": 1000})
        changed = {uid for uid in PATIENTS if seen.get(uid) != self.followed.get(uid)}
        assert page["done"] and changed <= {each["study"] for each in page["items"]}
        self.cursor, self.followed = page["next"], seen

    # The means

    def is_done(self, path, body, doubts):
        """It has to be refused, in the name of a QA item, if any of these is in its way."""
        answer = self.server.api("POST", path, body, 409 if doubts else None)
        assert not doubts or any(f"QA item {each} " in answer["detail"] for each in doubts)
        return not doubts

    def patient_ids(self):
        return {self.model.shown(uid)["PatientID"] for uid in self.model.studies}

    def standing_corrections(self):
        return [number for number, each in self.model.corrections.items() if not each.is_undone]

    def open_doubts(self):
        return [number for number, each in self.model.doubts.items() if each.state == "open"]

    def files(self, place, folder):
        """The order of their names is that of their coming, so a history can be run again."""
        found = sorted(
            place.glob(f"{folder}/**/[0-9]*.*"), key=lambda path: (path.name, len(path.parts))
        )
        return [each for each in found if each.is_file()]


@pytest.mark.parametrize(
    ("database", "sequences", "steps"),
    [
        pytest.param("sqlite", 9, 20, marks=pytest.mark.slow),
        pytest.param("postgresql", 3, 20, marks=pytest.mark.slow),
        pytest.param("sqlite", 200, 40, marks=pytest.mark.long),
        pytest.param("postgresql", 60, 40, marks=pytest.mark.long),
    ],
)
def test_every_history_can_be_recovered(request, database, sequences, steps):
    run(Histories, request, database, sequences, steps)
