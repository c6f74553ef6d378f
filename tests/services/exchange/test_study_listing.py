"""Listing the studies of a peer that caps its answers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.datadict import keyword_for_tag

from app.dicom.attributes import Level
from app.dicom.json_model import by_keyword
from app.dicom.query_keys import texts_by_path
from app.services.exchange.network import AnswerCutShort
from app.services.exchange.study_listing import AnswerSizes, StudyLister
from app.services.search import Search
from tests.rig.odd_archive import text_matches

DATES = st.sampled_from(["18991231", "20200101", "20200102", "20200229", "20250607", "21500101"])
TIMES = st.sampled_from(["000000", "11", "1100", "110001.5", "110002", "153000", "235959.999"])
IDS = st.text("01aAz", min_size=1, max_size=3)


def listed(rows, cap, says_so=False, ignored=(), fold=str, **keys):
    """Return the listing of rows of a date, a time and an ID, and the number of queries."""
    studies = [
        {"StudyInstanceUID": f"1.{number}", "StudyDate": day, "StudyTime": time, "PatientID": who}
        for number, (day, time, who) in enumerate(rows)
    ]
    queries = []

    def find(query):
        queries.append(query)
        terms = {keyword_for_tag(path[0]): texts[0] for path, texts in query.terms.items()}
        matches = [
            study
            for study in studies
            if all(
                name in ignored or text_matches(name, fold(text), fold(study[name]))
                for name, text in terms.items()
            )
        ]
        yield from (by_keyword(**study) for study in matches[:cap])
        if says_so and len(matches) > cap:
            raise AnswerCutShort("There are more")

    query = Search(Level.STUDY, terms=texts_by_path(keys))
    return StudyLister("OLD", find, query, AnswerSizes()).list_studies(), len(queries)


@settings(max_examples=25)
@given(
    st.lists(st.tuples(DATES | st.just(""), TIMES | st.just(""), IDS), max_size=14),
    st.integers(2, 5),
    st.booleans(),
)
def test_every_study_is_listed_or_else_a_gap_is_named(rows, cap, says_so):
    if not says_so:  # nothing shows a silent cap on studies that are alike in every way
        rows = [(day, time, f"{who}{number}") for number, (day, time, who) in enumerate(rows)]
    listing, _ = listed(rows, cap, says_so)
    assert len(listing) == len(rows) or listing.gaps
    assert listing.was_capped == (len(rows) > cap)


@pytest.mark.parametrize("says_so", [True, False])
def test_a_capped_day_is_split_by_time_whatever_form_its_times_have(says_so):
    times = ["000000", "09", "1059", "105959.999", "1100", "110000.5", "110002", "235959.9"]
    rows = [("20200101", time, "SAME") for time in times]
    listing, _ = listed(rows, 3, says_so, StudyDate="20200101")
    assert (len(listing), listing.gaps) == (8, [])


def test_studies_with_no_date_or_no_time_are_found_by_patient_id():
    timeless = [("20200101", "", who) for who in ("P1", "P2", "P3", "P4", "P-5", "#6")]
    listing, _ = listed(timeless, 3, StudyDate="20200101")
    assert (len(listing), listing.gaps) == (6, [])
    dated = [(f"2020010{n}", "120000", f"P{n}") for n in (1, 2, 3)]
    listing, _ = listed([*dated, ("", "", "Q"), ("", "", "P")], 3)
    assert (len(listing), listing.gaps) == (5, [])


def test_a_capped_moment_is_a_gap_though_patient_ids_find_more_of_it():
    rows = [("20200101", "000000", who) for who in ("1", "2", "3", "4", "", "Ü", "")]
    listing, _ = listed(rows, 3)
    assert len(listing) == 4 and listing.gaps


def test_a_slice_that_reaches_beyond_the_query_is_no_sign_of_a_cap():
    rows = [("20200101", time, "SAME") for time in ("070000", "120000", "120000")]
    listing, _ = listed(rows, 100, StudyDate="20200101", StudyTime="100000-235959")
    assert (len(listing), listing.gaps) == (2, [])


def test_what_no_query_can_reach_is_a_gap():
    listing, _ = listed([("20200101", "120000", "SAME")] * 5, 3, says_so=True)
    assert len(listing) == 3 and "StudyDate=20200101 StudyTime=1" in listing.gaps[0]


def test_a_peer_that_ignores_the_keys_is_not_asked_for_ever():
    rows = [(f"2020010{n}", "120000", f"P{n}") for n in range(1, 9)]
    listing, query_count = listed(rows, 3, True, ignored=("StudyDate", "StudyTime", "PatientID"))
    assert listing.gaps and query_count < 100


def test_a_peer_that_ignores_case_does_not_double_the_queries_at_each_letter():
    rows = [("", "", f"HOSPITAL{n}") for n in range(6)]
    listing, query_count = listed(rows, 3, fold=str.upper)
    assert len(listing) == 6 and query_count < 4000


def test_an_answer_that_is_not_capped_is_confirmed_by_a_few_queries():
    listing, query_count = listed(
        [(f"2020010{n}", "", f"P{n}") for n in range(1, 9)], 100, PatientID="P*"
    )
    assert (len(listing), listing.gaps, query_count) == (8, [], 3)


def test_a_slice_that_is_stopped_with_no_match_is_not_split_for_ever():
    def find(query):
        queries.append(query)
        if not query.terms:
            yield by_keyword(StudyInstanceUID="1.1", PatientID="A_1")
        raise AnswerCutShort("Orthanc stops so when a wildcard of SQL has matched too much")

    queries = []
    assert StudyLister("OLD", find, Search(Level.STUDY), AnswerSizes()).list_studies().gaps
    assert len(queries) < 50


def test_a_peer_that_refuses_every_query_is_a_failure_and_no_listing():
    def find(query):
        queries.append(query)
        raise AnswerCutShort("It is out of resources")

    queries = []
    with pytest.raises(AnswerCutShort):
        StudyLister("OLD", find, Search(Level.STUDY), AnswerSizes()).list_studies()
    assert len(queries) == 2
