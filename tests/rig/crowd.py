"""A large catalog, with its rows written directly. It has no files."""

import datetime

from app.catalog import index_values
from app.catalog.tables import file, header, instance, series, study, term
from app.dicom.attributes import Level
from app.dicom.json_model import by_keyword
from tests.rig import calls, samples

SEARCHES = {
    "List 101 studies": "/studies?limit=101",
    "List 101 patients": "/patients?limit=101",
    "By Patient ID": "/studies?PatientID=P000123",
    "By name prefix": "/studies?PatientName=Name0012*",
    "By a common name prefix": "/studies?PatientName=Name0*&limit=101",
    "By fuzzy name": "/studies?PatientName=given%20name0012&fuzzymatching=true",
    "By accession number": "/studies?AccessionNumber=A0000123",
    "By date and modality": "/studies?StudyDate=20251201-20251231&ModalitiesInStudy=CT",
    "By modality": "/studies?ModalitiesInStudy=MR&limit=101",
    "By referring physician": "/studies?ReferringPhysicianName=Doctor07&limit=101",
    "A study's series": "/studies/1.123/series",
    "A series' instances": "/studies/1.123/series/1.123.1/instances",
    "Series by modality": "/series?Modality=MR&limit=101",
    "By SOP Instance UID": "/instances?SOPInstanceUID=1.123.1.5",
    "Series metadata": "/studies/1.123/series/1.123.1/metadata",
}
"""The common ones, each with as long an answer whatever the size."""

_MODALITIES = ("CT", "MR", "CR", "US", "MG", "DX", "NM", "XA")


def fill(archive, studies):
    """Thirty studies a day, back from 2025; three to a patient; ten instances to a study."""
    calls.store(archive, samples.instance())
    with archive.catalog.read() as connection:
        model = {
            each: connection.execute(each.select()).one()._asdict()
            for each in (instance, file, header)
        }

    def write(connection, numbers):
        rows = {table: [] for table in (study, series, term, instance, file, header)}
        for n in numbers:
            of_study, of_series = _attributes(n)
            rows[study].append(
                index_values.column_values(Level.STUDY, of_study)
                | {"id": n, "life": "", "held": False}
            )
            rows[series].append(
                index_values.column_values(Level.SERIES, of_series) | {"id": n, "study_id": n}
            )
            rows[term] += [
                {"field": f, "value": v, "owner_id": n}
                for f, v in index_values.term_values(Level.STUDY, of_study)
            ]
            for m in range(n * 10, n * 10 + 10):
                own = {"id": m, "series_id": n, "uid": f"1.{n}.1.{m % 10}", "number": m % 10}
                rows[instance].append(model[instance] | own)
                rows[file].append(model[file] | {"instance_id": m, "key": str(m)})
                rows[header].append(model[header] | {"instance_id": m})
        for table, listed in rows.items():
            connection.execute(table.insert(), listed)

    for first in range(2, studies + 2, 1000):
        numbers = range(first, min(first + 1000, studies + 2))
        archive.catalog.write(lambda connection, numbers=numbers: write(connection, numbers))
    archive.catalog.write(_settle)


def _settle(connection):
    """What PostgreSQL would have had the time to do, had the rows come one by one."""
    if connection.dialect.name == "postgresql":
        for name in ("study", "series", "instance"):
            connection.exec_driver_sql(f"SELECT setval('{name}_id_seq', max(id)) FROM {name}")
        connection.exec_driver_sql("ANALYZE")


def _attributes(n):
    day, modality = datetime.date(2025, 12, 31) - datetime.timedelta(n // 30), _MODALITIES[n % 8]
    of_study = by_keyword(
        StudyInstanceUID=f"1.{n}",
        PatientID=f"P{n // 3:06}",
        PatientName={"Alphabetic": f"Name{n // 3:05}^Given"},
        ReferringPhysicianName={"Alphabetic": f"Doctor{n % 50:02}"},
        StudyDate=f"{day:%Y%m%d}",
        StudyTime=f"{n % 24:02}{n % 60:02}00",
        AccessionNumber=f"A{n:07}",
        ModalitiesInStudy=modality,
        NumberOfStudyRelatedSeries=1,
        NumberOfStudyRelatedInstances=10,
    )
    return of_study, by_keyword(
        SeriesInstanceUID=f"1.{n}.1", Modality=modality, NumberOfSeriesRelatedInstances=10
    )
