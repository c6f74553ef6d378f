"""What an archive that holds studies in doubt has to show, kept in memory and nothing else.

It knows nothing of files, catalogs or journals, so no recovery changes it.
"""

from dataclasses import dataclass, field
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
    is_undone: bool = False


@dataclass
class Doubt:
    study: str
    life: int
    patient: tuple[str, str]
    known_name: str
    state: str = "open"


@dataclass
class Trashed:
    study: str
    life: int
    instances: dict[str, Instance]


class Model:
    def __init__(self):
        self.studies, self.corrections, self.doubts, self.trash, self.tokens = {}, {}, {}, {}, {}
        self._clock = count(1)
        self._ids = {name: count(1) for name in ("corrections", "doubts", "trash")}

    def shown(self, uid):
        values = dict(zip(("PatientID", "PatientName"), PATIENTS[uid], strict=True))
        for each in self.corrections.values():
            if (each.study, each.life) == (uid, self.studies[uid].life) and not each.is_undone:
                values |= each.values
        return {"AccessionNumber": ""} | values

    def visible(self):
        """The one that came last is first."""
        return [uid for uid in self._newest_first() if not self._open_doubts(uid)]

    def studies_of(self, patient_id):
        return [uid for uid in self._newest_first() if self.shown(uid)["PatientID"] == patient_id]

    def store(self, uid, instance_uid, content):
        self._file(uid, instance_uid, content, next(self._clock), life=next(self._clock))
        self.studies[uid].instances[instance_uid].served = content

    def correct(self, uids, values):
        batch = next(self._clock)
        for uid in uids:
            self._add("corrections", Correction(uid, self.studies[uid].life, values, batch))
        for uid in uids:
            self._close_answered_doubts(uid)

    def identity_of(self, patient_id):
        names = self._known_names(patient_id, but=None)
        name = names[0] if names else self.shown(self.studies_of(patient_id)[0])["PatientName"]
        return {"PatientID": patient_id, "PatientName": name}

    def undo(self, number):
        made = [e for e in self.corrections.values() if e.batch == self.corrections[number].batch]
        for each in made:
            each.is_undone = True
        for uid in (each.study for each in made if each.study in self.studies):
            self._close_answered_doubts(uid)
            self._screen(uid)

    def resolve(self, number, state):
        doubt = self.doubts[number]
        doubt.state = state
        if state == "corrected":
            self.correct([doubt.study], {"PatientName": doubt.known_name})
        if state == "rejected":
            self.delete(doubt.study, "")

    def delete(self, uid, prefix):
        """The instances whose UIDs start so."""
        study = self.studies[uid]
        gone = {e: study.instances.pop(e) for e in [*study.instances] if e.startswith(prefix)}
        self._add("trash", Trashed(uid, study.life, gone))
        if not study.instances:
            for each in self._open_doubts(uid):
                each.state = "rejected"
            del self.studies[uid]

    def restore(self, number):
        """What was served comes back as the first version, unless the instance has come again."""
        entry = self.trash.pop(number)
        for uid, instance in sorted(entry.instances.items(), key=lambda each: each[1].place):
            for content, arrival in sorted(
                instance.versions, key=lambda v: v[0] != instance.served
            ):
                self._file(entry.study, uid, content, arrival, entry.life, again=True)

    def purge(self, number):
        uid = self.trash.pop(number).study
        alive = {each.life for each in self.trash.values()} | {
            e.life for e in self.studies.values()
        }
        for records in (self.corrections, self.doubts):
            for key, each in [*records.items()]:
                if each.study == uid and each.life not in alive:
                    del records[key]

    def _file(self, uid, instance_uid, content, arrival, life, again=False):
        if uid not in self.studies:
            self.studies[uid] = Study(life, arrival)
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
        is_settled = any(
            (each.study, each.life, each.patient) == (uid, life, patient)
            and each.state in ("open", "accepted")
            for each in self.doubts.values()
        )
        if known and patient[1] not in known and not is_settled:
            self._add("doubts", Doubt(uid, life, patient, known[0]))

    def _close_answered_doubts(self, uid):
        shown = self.shown(uid)
        known = self._known_names(shown["PatientID"], but=uid)
        for each in self._open_doubts(uid):
            if not known or shown["PatientName"] in known:
                each.state = "corrected"

    def _known_names(self, patient_id, but):
        others = (uid for uid in self.studies_of(patient_id) if uid != but)
        return [self.shown(uid)["PatientName"] for uid in others if not self._open_doubts(uid)]

    def _open_doubts(self, uid):
        return [each for each in self.doubts.values() if (each.study, each.state) == (uid, "open")]

    def _newest_first(self):
        return sorted(self.studies, key=lambda uid: -self.studies[uid].place)

    def _add(self, name, record):
        getattr(self, name)[next(self._ids[name])] = record
