"""The counts and lists that a search shows, which leave out what is hidden from it."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from sqlalchemy import func, select

from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.tables import instance, series, study
from app.dicom import attributes
from app.dicom.json_model import Attributes, by_keyword


@dataclass
class Shown:
    """What is left of a study that has hidden instances."""

    instances: Counter[int] = field(default_factory=Counter)
    """By the ID of their series."""
    modalities: set[str] = field(default_factory=set)
    sop_classes: set[str] = field(default_factory=set)

    def attributes(self, series_id: int | None) -> Attributes:
        own = {"NumberOfSeriesRelatedInstances": self.instances[series_id]} if series_id else {}
        return by_keyword(
            NumberOfStudyRelatedSeries=len(self.instances),
            NumberOfStudyRelatedInstances=self.instances.total(),
            ModalitiesInStudy=sorted(self.modalities - {""}),
            SOPClassesInStudy=sorted(self.sop_classes),
            **own,
        )


def shown(connection: Connection, study_ids: Collection[int], view: Hidden) -> dict[int, Shown]:
    if not study_ids:
        return {}
    kinds = series.c.study_id, series.c.id, series.c.modality, instance.c.sop_class
    is_wanted = series.c.study_id.in_(study_ids), instance.c.hidden <= int(view)
    counted = select(*kinds, func.count()).join_from(series, instance).where(*is_wanted)
    found: dict[int, Shown] = defaultdict(Shown)
    for study_id, series_id, modality, sop_class, count in connection.execute(
        counted.group_by(*kinds)
    ):
        found[study_id].instances[series_id] += count
        found[study_id].modalities.add(modality)
        found[study_id].sop_classes.add(sop_class)
    return dict(found)


def of_patients(
    connection: Connection, study_ids: Collection[int], view: Hidden
) -> dict[int, Attributes]:
    """For each study, the counts of its patient. One in doubt counts only toward its own."""
    if not study_ids:
        return {}
    keys = select(study.c.patient_key).where(study.c.id.in_(study_ids)).correlate(None)
    columns = "id patient_key in_doubt has_hidden series_count instance_count"
    rows = connection.execute(
        select(*(study.c[name] for name in columns.split())).where(
            study.c.patient_key.in_(keys), ~study.c.held, study.c.hidden <= int(view)
        )
    ).all()
    partly = shown(connection, [row.id for row in rows if row.has_hidden], view)
    sizes: dict[object, list[tuple[int, ...]]] = defaultdict(list)
    owners = {row.id: row.id if row.in_doubt else row.patient_key for row in rows}
    for row in rows:
        left = partly[row.id].instances if row.id in partly else None
        size = (len(left), left.total()) if left else (row.series_count, row.instance_count)
        sizes[owners[row.id]].append((1, *size))
    counted = {
        owner: by_keyword(
            **dict(zip(attributes.PATIENT_COUNTS, map(sum, zip(*own, strict=True)), strict=True))
        )
        for owner, own in sizes.items()
    }
    return {study_id: counted[owner] for study_id, owner in owners.items()}
