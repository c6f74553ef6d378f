"""Decide which instances of a file-set share a patient record in its DICOMDIR.

The standard allows one record for each Patient ID (PS3.3 F.5.1). Two people who share an ID get two
all the same, as one record would show a study under somebody else's name.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from typing import NamedTuple

from app.dicom import normal_forms, tags
from app.dicom.header import Header
from app.dicom.identity import DEMOGRAPHIC_KEYS, Patient, demographic_conflicts
from app.dicom.json_model import Attributes, by_keyword


class KnownPatient(NamedTuple):
    """The patient under whom the archive files an instance that is not in doubt."""

    patient: Patient
    accepted_spellings: Sequence[Attributes] = ()
    """Demographics that contradict each other, and that somebody has accepted as one person's."""

    def is_spelled(self, demographics: Attributes) -> bool:
        return any(
            not demographic_conflicts(demographics, [spelling])
            for spelling in self.accepted_spellings
        )


@dataclass(eq=False)
class Person:
    """Whom one patient record is for."""

    attributes: Attributes
    """Those of the first instance, and any demographics that only a later one has."""
    studies: list[str] = field(default_factory=list)

    @property
    def id(self) -> str:
        return Patient.of(self.attributes).id

    def add(self, header: Header) -> None:
        for key in DEMOGRAPHIC_KEYS & header.attributes.keys():
            if not normal_forms.terms_for(self.attributes.get(key)):
                self.attributes[key] = header.attributes[key]
        if (study := header.text(tags.STUDY)) not in self.studies:
            self.studies.append(study)


class People:
    """The people of one file-set."""

    def __init__(self) -> None:
        self._by_id: dict[Hashable, list[Person]] = {}

    def add(self, header: Header, known: KnownPatient | None) -> Person:
        """Return the person whom an instance is of. A study with no ID is one of its own."""
        patient = known.patient if known else Patient.of(header.attributes)
        id_key = (patient, known is not None) if patient.id else header.text(tags.STUDY)
        candidates = self._by_id.setdefault(id_key, [])
        person = next((each for each in candidates if _is_of(header, each, known)), None)
        if person is None:
            person = Person(dict(header.attributes))
            candidates.append(person)
        person.add(header)
        return person

    def record_attributes(self) -> dict[Person, Attributes]:
        """Return each person's attributes, with UNKNOWN, UNKNOWN2 and so on for a missing ID."""
        everyone = list(chain(*self._by_id.values()))
        taken = {person.id for person in everyone}
        stand_ins = chain(["UNKNOWN"], (f"UNKNOWN{number}" for number in count(2)))
        free_ids = (stand_in for stand_in in stand_ins if stand_in not in taken)
        return {
            person: person.attributes | ({} if person.id else by_keyword(PatientID=next(free_ids)))
            for person in everyone
        }

    def studies_under_shared_ids(self) -> list[str]:
        """Return the UIDs of the studies of the people whose Patient ID another has too."""
        with_id = [person for person in chain(*self._by_id.values()) if person.id]
        holders = Counter(person.id for person in with_id)
        studies = (person.studies for person in with_id if holders[person.id] > 1)
        return list(dict.fromkeys(chain(*studies)))


def _is_of(header: Header, person: Person, known: KnownPatient | None) -> bool:
    if not demographic_conflicts(header.attributes, [person.attributes]):
        return True
    return known is not None and all(map(known.is_spelled, (header.attributes, person.attributes)))
