"""What an archive that holds studies in doubt has to show, kept in memory and nothing else.

It knows nothing of files, catalogs or journals, so no recovery changes it.
"""

from dataclasses import dataclass, field, replace
from itertools import count

PATIENTS = {
    "1.1": ("P1", "Ash"),
    "1.2": ("P1", "Ash"),
    "1.3": ("P1", "Birch"),  # who shares an ID with Ash
    "1.4": ("P2", "Cedar"),
    "1.5": ("P3", "Elm"),
}
"""The ID and the name that each study comes with."""


@dataclass
class Instance:
    versions: list[tuple[str, int]]
    """Each one's content, and when it arrived."""
    served: str
    place: int


@dataclass
class Study:
    life: int
    place: int
    instances: dict[str, Instance] = field(default_factory=dict)


@dataclass
class Correction:
    study: str
    life: int
    values: dict[str, str]
    batch: int
    patient_id: str
    """Whose the study was. Unless it is a move, what it says of the person is that patient's."""
    is_move: bool
    is_undone: bool = False

    @property
    def is_personal(self):
        return "PatientName" in self.values


@dataclass
class Merge:
    batch: int
    retired_id: str
    names: list[str]
    values: dict[str, str]
    is_undone: bool = False


@dataclass
class Doubt:
    study: str
    life: int
    patient: tuple[str, str]
    known_name: str
    is_of_retired_id: bool
    state: str = "open"
    answered_by: int | None = None


@dataclass
class Trashed:
    study: str
    life: int
    instances: dict[str, Instance]
    patient_id: str


class Model:
    def __init__(self):
        self.studies, self.corrections, self.doubts, self.trash, self.tokens = {}, {}, {}, {}, {}
        self.merges, self._clock = [], count(1)
        self._ids = {name: count(1) for name in ("corrections", "doubts", "trash")}

    def shown(self, uid):
        return self._corrected(uid)[0]

    def visible(self):
        """The one that came last is first."""
        return [uid for uid in self._newest_first() if not self._open_doubts(uid)]

    def studies_of(self, patient_id):
        return [uid for uid in self._newest_first() if self.shown(uid)["PatientID"] == patient_id]

    def store(self, uid, instance_uid, content):
        self._file(uid, instance_uid, content, next(self._clock), life=next(self._clock))
        self.studies[uid].instances[instance_uid].served = content

    def correct(self, uids, values, is_move=False):
        batch = next(self._clock)
        for uid in uids:
            self._relabel(uid, values, batch, is_move)
            if "PatientName" in values:
                self._close_answered_doubts(uid, batch, has_left="PatientID" in values)
        return batch

    def merge(self, retired_id, into):
        names, values = self._known_names(retired_id, but=None), self.identity_of(into)
        batch = self.correct(self.studies_of(retired_id), values)
        self.merges.append(Merge(batch, retired_id, names, values))

    def identity_of(self, patient_id):
        """None if every study under the ID is in doubt."""
        names = self._known_names(patient_id, but=None)
        return {"PatientID": patient_id, "PatientName": names[0]} if names else None

    def doubts_about(self, uids):
        """The numbers of their open QA items."""
        return [n for n, each in self.doubts.items() if each.study in uids and each.state == "open"]

    def relabelled_by_undoing(self, number):
        made = (e for e in self.corrections.values() if e.batch == self.corrections[number].batch)
        return list(dict.fromkeys(e.study for e in made if e.is_personal and self._is_alive(e)))

    def undo(self, number):
        batch, uids = self.corrections[number].batch, self.relabelled_by_undoing(number)
        before = {uid: self.shown(uid)["PatientID"] for uid in uids}
        for each in (*self.corrections.values(), *self.merges):
            each.is_undone |= each.batch == batch
        for uid in uids:
            self._label_trash(uid)
            if self.shown(uid)["PatientID"] != before[uid]:
                self._follow_merges(uid)
        for uid in uids:
            self._screen(uid)
        for each in [e for e in self.doubts.values() if e.answered_by == batch]:
            if self._is_alive(each) and not self._open_doubts(each.study):
                patient = self.shown(each.study)["PatientID"], each.patient[1]
                self._add("doubts", replace(each, patient=patient, state="open", answered_by=None))

    def survivor_of(self, patient_id):
        for each in self.merges:
            if each.retired_id == patient_id and not each.is_undone:
                patient_id = each.values["PatientID"]
        return patient_id

    def values_known_to(self, doubt):
        """What correcting it gives its study; None if that is an identity that nobody has."""
        own = self.shown(doubt.study)["PatientID"]
        if doubt.is_of_retired_id and self.survivor_of(own) != own:
            return self.identity_of(self.survivor_of(own))
        return {"PatientName": doubt.known_name}

    def resolve(self, number, state):
        doubt = self.doubts[number]
        values, doubt.state = self.values_known_to(doubt), state
        if state == "corrected":
            doubt.answered_by = self.correct([doubt.study], values)
        if state == "rejected":
            self.delete(doubt.study, "")

    def delete(self, uid, prefix):
        """The instances whose UIDs start so."""
        study = self.studies[uid]
        gone = {e: study.instances.pop(e) for e in [*study.instances] if e.startswith(prefix)}
        self._add("trash", Trashed(uid, study.life, gone, self.shown(uid)["PatientID"]))
        if not study.instances:
            for each in self._open_doubts(uid):
                each.state = "rejected"
            del self.studies[uid]

    def can_restore(self, number):
        """Not if its corrections would give what has come since to someone else, or relabel it."""
        entry = self.trash[number]
        made = self._left_behind(entry)
        if (
            any(e.is_move for e in made)
            and self.shown(entry.study)["PatientID"] != entry.patient_id
        ):
            return False
        return not (any(each.is_personal for each in made) and self._open_doubts(entry.study))

    def _left_behind(self, entry):
        """The corrections of a deleted study that has come again."""
        has_come = entry.study in self.studies and not self._is_alive(entry)
        return [
            e
            for e in self.corrections.values()
            if has_come and e.life == entry.life and not e.is_undone
        ]

    def restore(self, number):
        """What was served comes back as the first version, unless the instance has come again."""
        entry = self.trash.pop(number)
        if made := self._left_behind(entry):
            old, new = entry.life, self.studies[entry.study].life
            for each in (*self.corrections.values(), *self.trash.values()):
                each.life = new if each.life == old else each.life
            self._label_trash(entry.study)
            if any(each.is_personal for each in made):
                self._follow_merges(entry.study)
                self._screen(entry.study)
        for uid, instance in sorted(entry.instances.items(), key=lambda each: each[1].place):
            for content, arrival in sorted(
                instance.versions, key=lambda v: v[0] != instance.served
            ):
                self._file(entry.study, uid, content, arrival, entry.life, again=True)

    def purge(self, number):
        entry = self.trash.pop(number)
        uid = entry.study
        alive = {each.life for each in self.trash.values()} | {
            e.life for e in self.studies.values()
        }
        for records in (self.corrections, self.doubts):
            for key, each in [*records.items()]:
                if each.study == uid and each.life not in alive:
                    del records[key]
        self._forget_merges(entry.patient_id)

    def _forget_merges(self, patient_id):
        """Those of a patient who has nothing left."""
        ids = {patient_id}
        for each in reversed(self.merges):
            if each.values["PatientID"] in ids and not each.is_undone:
                ids.add(each.retired_id)
        if not (self.studies_of(patient_id) or ids & {e.patient_id for e in self.trash.values()}):
            self.merges = [
                each
                for each in self.merges
                if not (
                    each.values["PatientID"] in ids or (each.is_undone and each.retired_id in ids)
                )
            ]

    def _corrected(self, uid):
        """A study's values, and the batches that have given it any."""
        values = dict(zip(("PatientID", "PatientName"), PATIENTS[uid], strict=True))
        batches = set()
        for each in self.corrections.values():
            is_theirs = (
                each.is_move or not each.is_personal or each.patient_id == values["PatientID"]
            )
            if each.study == uid and self._is_alive(each) and is_theirs and not each.is_undone:
                values |= each.values
                batches.add(each.batch)
        return {"AccessionNumber": ""} | values, batches

    def _is_alive(self, record):
        return record.study in self.studies and self.studies[record.study].life == record.life

    def _relabel(self, uid, values, batch, is_move=False):
        life, whose = self.studies[uid].life, self.shown(uid)["PatientID"]
        self._add("corrections", Correction(uid, life, values, batch, whose, is_move))
        self._label_trash(uid)

    def _label_trash(self, uid):
        for each in self.trash.values():
            if each.study == uid and self._is_alive(each):
                each.patient_id = self.shown(uid)["PatientID"]

    def _follow_merges(self, uid):
        for each in self.merges:
            shown, had = self._corrected(uid)
            is_theirs = shown["PatientID"] == each.retired_id and shown["PatientName"] in each.names
            if is_theirs and not each.is_undone and each.batch not in had:
                self._relabel(uid, each.values, each.batch)

    def _file(self, uid, instance_uid, content, arrival, life, again=False):
        if uid not in self.studies:
            self.studies[uid] = Study(life, arrival)
            self._follow_merges(uid)
            self._screen(uid)
        instance = self.studies[uid].instances.setdefault(
            instance_uid, Instance([], content, arrival)
        )
        if again or content not in dict(instance.versions):
            instance.versions.append((content, arrival))

    def _screen(self, uid):
        shown, life = self.shown(uid), self.studies[uid].life
        patient = shown["PatientID"], shown["PatientName"]
        known = self._known_names(patient[0], but=uid)
        is_retired = not known and self.survivor_of(patient[0]) != patient[0]
        if is_retired:
            known = [e for e in self.merges if e.retired_id == patient[0] and not e.is_undone][
                -1
            ].names
        is_settled = any(
            (each.study, each.life, each.patient) == (uid, life, patient)
            and each.state in ("open", "accepted")
            for each in self.doubts.values()
        )
        if known and patient[1] not in known and not is_settled:
            self._add("doubts", Doubt(uid, life, patient, known[0], is_retired))

    def _close_answered_doubts(self, uid, batch, has_left):
        shown = self.shown(uid)
        known = self._known_names(shown["PatientID"], but=uid)
        for each in self._open_doubts(uid):
            if shown["PatientName"] in known or (has_left and not known):
                each.state, each.answered_by = "corrected", batch

    def _known_names(self, patient_id, but):
        others = (uid for uid in self.studies_of(patient_id) if uid != but)
        return [self.shown(uid)["PatientName"] for uid in others if not self._open_doubts(uid)]

    def _open_doubts(self, uid):
        return [each for each in self.doubts.values() if (each.study, each.state) == (uid, "open")]

    def _newest_first(self):
        return sorted(self.studies, key=lambda uid: -self.studies[uid].place)

    def _add(self, name, record):
        getattr(self, name)[next(self._ids[name])] = record
