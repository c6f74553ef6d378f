"""Older keywords, lone asterisks, names with commas and time zones, with no archive."""

import pytest

from app.dicom import matching, query_keys, tags, time_zones
from app.dicom.header import Header
from app.dicom.json_model import by_keyword
from app.errors import BadRequest


def matches(attributes, **named):
    return matching.matches(attributes, query_keys.parse(query_keys.texts_by_path(named)))


@pytest.mark.parametrize(
    ("keyword", "tag"),
    [
        ("PatientsName", 0x00100010),
        ("PatientsBirthDate", 0x00100030),
        ("PatientsMothersBirthName", 0x00101060),
        ("ReferringPhysiciansName", 0x00080090),
        ("ScheduledPerformingPhysiciansName", 0x00400006),
        ("ManufacturersModelName", 0x00081090),
        ("NameofPhysiciansReadingStudy", 0x00081060),
        ("ModalitiesinStudy", 0x00080061),
        ("ImageNumber", 0x00200013),
    ],
)
def test_an_older_keyword_names_its_attribute(keyword, tag):
    assert query_keys.parse_path(keyword) == (tag,)
    assert tags.looks_like_tag(keyword.lower())


def test_a_misspelt_keyword_is_still_refused():
    with pytest.raises(BadRequest, match="did you mean PatientName"):
        query_keys.parse_path("PatientsNme")


@pytest.mark.parametrize(
    "named",
    [{"StudyDate": "*-*"}, {"StudyInstanceUID": "1.2,*"}, {"Rows": "1\\*"}, {"StudyTime": "* "}],
)
def test_an_asterisk_matches_everything(named):
    assert matches({}, **named)


def test_an_asterisk_leaves_a_range_open():
    assert matches(by_keyword(StudyDate="20200102"), StudyDate="20200101-*")
    assert not matches(by_keyword(StudyDate="20200102"), StudyDate="*-20200101")


def test_the_longest_list_of_names_is_one_that_sqlite_can_unite():
    names = "\\".join(f"a{n}, b c=d^*" for n in range(100))
    with pytest.raises(BadRequest, match="list fewer names"):
        query_keys.parse(query_keys.texts_by_path({"PatientName": names}), fuzzy=True)


@pytest.mark.parametrize(
    ("keyword", "stored", "expected"),
    [
        ("StudyTime", "233015.25", "100015.25"),
        ("StudyTime", "03", "1330"),
        ("StudyTime", "noon", "noon"),
        ("AcquisitionDateTime", "20191231233060", "20200101100060"),
        ("AcquisitionDateTime", "202001010000+0000", "202001010530+0530"),
        ("AcquisitionDateTime", "20200101", "20200101"),
        ("AcquisitionDateTime", "99991231235959", "99991231235959"),
        ("PatientBirthTime", "2300", "2300"),
    ],
)
def test_a_time_keeps_its_moment_in_another_zone(keyword, stored, expected):
    record = by_keyword(TimezoneOffsetFromUTC="-0500", **{keyword: stored})
    (converted,) = time_zones.convert_levels([record], zone=330)
    assert converted == by_keyword(TimezoneOffsetFromUTC="+0530", **{keyword: expected})


def test_each_level_has_its_own_zone_or_else_that_of_the_level_above():
    study = by_keyword(TimezoneOffsetFromUTC="+0200", StudyDate="20200301", StudyTime="0100")
    series = by_keyword(TimezoneOffsetFromUTC="+0100", SeriesTime="0100")
    instance = by_keyword(ContentTime="0130", AcquisitionDate="20200301")
    study, series, instance = map(Header, time_zones.convert_levels([study, series, instance], 0))
    assert (study.text("StudyDate"), study.text("StudyTime")) == ("20200229", "2300")
    assert (series.text("SeriesTime"), instance.text("ContentTime")) == ("0000", "0030")
    assert instance.text("AcquisitionDate") == "20200301"


def test_a_key_with_offsets_of_its_own_is_moved_to_the_zone_of_the_query():
    terms = query_keys.texts_by_path({"AcquisitionDateTime": "202001010900-0500-2020010118"})
    assert list(time_zones.convert_terms(terms, 60).values()) == [["202001011500-2020010118"]]
