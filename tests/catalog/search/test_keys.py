"""Institutions, stations, physicians, comma names, time zones and counts, on both databases."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib import import_module

import orjson
import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import select

from app.catalog.indexing import search_keys
from app.catalog.records import SortOrder
from app.catalog.repositories import marks
from app.catalog.tables import series, term
from app.config import Settings
from app.dicom import query_keys, tags, worklist_items
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.services import search
from app.services.archive import Archive
from app.services.patients import corrections
from app.services.recovery import upgrades
from app.services.startup import opening
from app.services.workflow import worklist
from tests.rig import calls
from tests.rig.calls import CALLER, find, results, store
from tests.rig.damage import lose_catalog
from tests.rig.people import another_series
from tests.rig.samples import instance
from tests.rig.server import filmroom


@pytest.fixture(scope="module")
def archive(open_archive):
    archive = open_archive(limits={"counted": 10})
    first = instance(
        StudyID="a", StudyInstanceUID="1.1", PatientID="A", PatientName="Doe ,Jane Ann",
        StudyDate="20200101", StudyTime="2330", TimezoneOffsetFromUTC="-0500",
    )  # fmt: skip
    store(
        archive,
        first,
        another_series(first, InstitutionName="North", PerformedStationAETitle="CT1"),
        another_series(first, InstitutionName="South", PerformingPhysicianName="Roe, Ann\\Poe^Al"),
        instance(
            StudyID="b", StudyInstanceUID="1.2", PatientID="B", PatientName="Doe^Jane",
            StudyDate="20200102", StudyTime="0030", TimezoneOffsetFromUTC="+0900",
            InstitutionName="East",
        ),
        instance(
            StudyID="c", StudyInstanceUID="1.3", PatientID="C", PatientName="Doe^John^^^Jr, MD",
            StudyDate="20200102", StudyTime="1200",
        ),
    )  # fmt: skip
    return archive


def shown(found, keyword="StudyID"):
    return [Header(match.attributes).text(keyword) for match in found.matches]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"PatientsName": "Doe^Jane^Ann"}, "a"),
        ({"PatientName": "Doe^Jane Ann"}, "a"),
        ({"PatientName": "Doe, Jane Ann"}, "a"),
        ({"PatientName": "Doe, Jane"}, "b"),
        ({"PatientName": "doe^ja*"}, "ba"),
        ({"PatientName": "Doe, Ja*"}, "ba"),
        ({"PatientName": "*, MD"}, "c"),
        ({"PatientName": "Jane^Doe"}, ""),
        ({"PerformedStationAETitle": "CT?"}, "a"),
        ({"PerformingPhysiciansName": "Roe^Ann"}, "a"),
        ({"PerformingPhysicianName": "Poe, Al"}, "a"),
    ],
)
def test_matching(archive, terms, expected):
    assert "".join(shown(results(archive, terms=terms))) == expected


def test_a_study_shows_its_first_institution_or_the_one_that_it_was_found_by(archive):
    assert shown(results(archive), "InstitutionName") == ["", "East", "North"]
    assert shown(results(archive, terms={"InstitutionName": "S*"}), "InstitutionName") == ["South"]
    assert shown(results(archive, terms={"InstitutionName": '""'}), "InstitutionName") == ["", ""]
    in_order = results(archive, order=(SortOrder(tags.tag("InstitutionName"), descending=True),))
    assert shown(in_order) == ["a", "b", "c"]
    of_series = results(archive, Level.SERIES, {"StudyID": "a"})
    assert shown(of_series, "InstitutionName") == ["", "North", "South"]


def test_a_correction_of_a_series_shows_in_its_study(archive):
    (corrected,) = find(archive, Level.SERIES, InstitutionName="East")
    values = {"InstitutionName": "West", "PerformedStationAETitle": "MR1"}
    made = corrections.correct_series(archive, CALLER, corrected.SeriesInstanceUID, values, "test")
    assert [each.InstitutionName for each in find(archive, PerformedStationAETitle="MR1")] == [
        "West"
    ]
    corrections.undo(archive, CALLER, made[0].id)
    assert not find(archive, PerformedStationAETitle="MR1")
    assert find(archive, StudyID="b")[0].InstitutionName == "East"


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"StudyDate": "20200102"}, ["c 20200102 1200", "a 20200102 0430"]),
        ({"StudyDate": "-20200101"}, ["b 20200101 1530"]),
        ({"StudyTime": "04"}, ["a 20200102 0430"]),
        ({"StudyDate": "20200101-20200102", "StudyTime": "16-05"}, ["a 20200102 0430"]),
    ],
)
def test_times_are_matched_and_given_in_the_zone_of_the_query(archive, terms, expected):
    found = [Header(each.attributes) for each in results(archive, terms=terms, time_zone=0).matches]
    keywords = ("StudyID", "StudyDate", "StudyTime")
    assert [" ".join(map(each.text, keywords)) for each in found] == expected


@pytest.mark.parametrize(
    ("level", "terms", "offset", "expected"),
    [
        (Level.INSTANCE, {}, 0, (4, True)),
        (Level.SERIES, {}, 2, (2, True)),
        (Level.STUDY, {}, 2, (0, True)),
        (Level.STUDY, {"PatientName": "doe*"}, 0, (1, False)),  # a tenth of the limit
        (Level.INSTANCE, {"SamplesPerPixel": "1"}, 1, (3, True)),
    ],
)
def test_the_matches_past_a_page_are_counted(archive, level, terms, offset, expected):
    found = results(archive, level, terms, limit=1, offset=offset, counts_remaining=True)
    assert (found.remaining, found.is_counted_in_full) == expected


def test_a_limited_token_is_told_only_of_its_own_studies(archive):
    limited = replace(CALLER, studies=frozenset({"1.1", "1.2"}))
    found = search.search(
        archive, limited, search.Search(Level.STUDY, limit=1, counts_remaining=True)
    )
    assert (found.remaining, found.is_counted_in_full) == (1, True)


def forget_stations(connection):
    for row_id, packed in connection.execute(select(series.c.id, series.c.attributes)).all():
        attributes = orjson.loads(packed)
        attributes.pop(tags.key("PerformedStationAETitle"), None)
        row = series.update().where(series.c.id == row_id)
        connection.execute(row.values(attributes=orjson.dumps(attributes), performed_station=""))


@pytest.mark.slow
def test_a_station_that_an_upgrade_filled_in_outlasts_the_catalog(tmp_path):
    settings = Settings(data=tmp_path / "data")
    sent = instance(PerformedStationAETitle="CT1")
    with opening.prepare(Archive(settings)) as archive:
        store(archive, sent)
        archive.catalog.write(forget_stations)
        # The journal now has the series, without its station.
        corrections.correct_series(archive, CALLER, sent.SeriesInstanceUID, {"Laterality": "L"}, "")
        archive.catalog.write(partial(marks.set_mark, name="search keys due", value=1))
    with opening.prepare(Archive(settings)) as archive:
        assert find(archive, PerformedStationAETitle="CT1")
    lose_catalog(settings.data)
    assert filmroom("reindex", cwd=tmp_path).returncode == 0
    with opening.prepare(Archive(settings)) as archive:
        assert find(archive, PerformedStationAETitle="CT1", Laterality="L")


def test_an_upgrade_fills_in_what_the_first_release_did_not_index(archive):
    def as_before_the_migration(connection):
        forget_stations(connection)
        is_new = term.c.field.startswith("Performing") | term.c.value.contains("^ann")
        connection.execute(term.delete().where(is_new))
        with Operations.context(MigrationContext.configure(connection)) as operations:
            operations.drop_column("series", "performed_station")
            operations.drop_column("series", "performing_physician")
            operations.drop_column("worklist", "is_all_day")
            import_module("migrations.versions.0009_search_keys").upgrade()

    def found():
        keys = {
            "PerformedStationAETitle": "CT1",
            "PerformingPhysicianName": "Poe^Al",
            "PatientName": "Doe^Jane^Ann",
        }
        return [len(find(archive, **{keyword: text})) for keyword, text in keys.items()]

    for patient_id, start in (("DAY", "2030-01-31"), ("NIGHT", "2030-01-31 22:00")):
        order = {"PatientID": patient_id, "PatientName": "A", worklist_items.DATE: start}
        worklist.add(archive, CALLER, {"": worklist_items.parse_order(order)})
    archive.catalog.write(as_before_the_migration)
    assert found() == [0, 0, 0]
    upgrades.finish_if_due(archive)
    assert found() == [1, 1, 1]
    daytime = query_keys.texts_by_path({worklist_items.TIME: "0700-1900"})
    (item,) = worklist.find(archive, CALLER, daytime, fuzzy=False)
    assert Header(item).text("PatientID") == "DAY"


def test_a_long_upgrade_lets_the_archive_start_warns_and_resumes(open_archive, monkeypatch):
    def by_station():
        found = calls.results(archive, terms={"PerformedStationAETitle": "LATE"})
        return found.size, bool(found.warnings)

    monkeypatch.setattr(search_keys, "_BATCH_SIZE", 1)
    monkeypatch.setattr(upgrades, "_FILLING_TIME_AT_START", 0)
    archive = open_archive()
    store(archive, *(instance(PerformedStationAETitle="LATE") for _ in range(4)))
    archive.catalog.write(forget_stations)
    archive.catalog.write(partial(marks.set_mark, name="search keys due", value=1))
    upgrades.finish_if_due(archive)
    assert by_station() == (1, True)
    with archive.catalog.read() as connection:
        first_id = min(connection.scalars(select(series.c.id)))
        assert marks.get_mark(connection, "search keys due") == pytest.approx(first_id)
    with ThreadPoolExecutor() as nodes:
        list(nodes.map(upgrades.keep_filling_in, [archive, archive]))
    assert by_station() == (4, False)
