"""Work out the counts and lists that a search shows, which leave out what is hidden from it."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from sqlalchemy import func, select

from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.tables import instance, series, study
from app.dicom.json_model import Attributes, by_keyword


@dataclass
class VisibleCounts:
    """What a search shows of a study that has hidden instances."""

    instances: Counter[int] = field(default_factory=Counter)
    """The number of instances, by the ID of their series."""
    modalities: set[str] = field(default_factory=set)
    sop_classes: set[str] = field(default_factory=set)

    def attributes(self, series_id: int | None) -> Attributes:
        """Return the study's counts and lists, and the count of one of its series if given."""
        values = {
            "NumberOfStudyRelatedSeries": len(self.instances),
            "NumberOfStudyRelatedInstances": self.instances.total(),
            "ModalitiesInStudy": sorted(self.modalities - {""}),
            "SOPClassesInStudy": sorted(self.sop_classes),
        }
        if series_id:
            values["NumberOfSeriesRelatedInstances"] = self.instances[series_id]
        return by_keyword(**values)


@dataclass
class _PatientCounts:
    studies: int = 0
    series: int = 0
    instances: int = 0

    def attributes(self) -> Attributes:
        return by_keyword(
            NumberOfPatientRelatedStudies=self.studies,
            NumberOfPatientRelatedSeries=self.series,
            NumberOfPatientRelatedInstances=self.instances,
        )


def visible_counts(
    connection: Connection, study_ids: Collection[int], view: Hidden
) -> dict[int, VisibleCounts]:
    """Return what a view shows of each study, by ID. A study with nothing shown is left out."""
    if not study_ids:
        return {}
    grouped_by = (series.c.study_id, series.c.id, series.c.modality, instance.c.sop_class)
    statement = (
        select(*grouped_by, func.count())
        .join_from(series, instance)
        .where(series.c.study_id.in_(study_ids), instance.c.hidden <= int(view))
        .group_by(*grouped_by)
    )
    by_study: dict[int, VisibleCounts] = defaultdict(VisibleCounts)
    for study_id, series_id, modality, sop_class, count in connection.execute(statement):
        by_study[study_id].instances[series_id] += count
        by_study[study_id].modalities.add(modality)
        by_study[study_id].sop_classes.add(sop_class)
    return dict(by_study)


def of_patients(
    connection: Connection, study_ids: Collection[int], view: Hidden
) -> dict[int, Attributes]:
    """Return the counts of each study's patient, by study ID.

    A study in doubt counts as a patient of its own.
    """
    if not study_ids:
        return {}
    patient_keys = select(study.c.patient_key).where(study.c.id.in_(study_ids)).correlate(None)
    statement = select(
        study.c.id,
        study.c.patient_key,
        study.c.in_doubt,
        study.c.has_hidden,
        study.c.series_count,
        study.c.instance_count,
    ).where(study.c.patient_key.in_(patient_keys), ~study.c.held, study.c.hidden <= int(view))
    rows = connection.execute(statement).all()
    partly_hidden = visible_counts(connection, [row.id for row in rows if row.has_hidden], view)
    patient_by_study = {row.id: row.id if row.in_doubt else row.patient_key for row in rows}
    counts_by_patient: dict[int | str, _PatientCounts] = defaultdict(_PatientCounts)
    for row in rows:
        counts = counts_by_patient[patient_by_study[row.id]]
        counts.studies += 1
        if row.id in partly_hidden:
            instances_by_series = partly_hidden[row.id].instances
            counts.series += len(instances_by_series)
            counts.instances += instances_by_series.total()
        else:
            counts.series += row.series_count
            counts.instances += row.instance_count
    attributes = {patient: counts.attributes() for patient, counts in counts_by_patient.items()}
    return {study_id: attributes[patient] for study_id, patient in patient_by_study.items()}
