"""The common searches, by the plans that each database makes for their real statements."""

import re
from urllib.parse import parse_qsl

import pytest
from sqlalchemy import Engine, event

from app.catalog.records import Target
from app.dicom.attributes import Level
from app.services import search
from app.services.retrieval import retrieve
from tests.rig import calls, crowd

pytestmark = pytest.mark.slow

STUDIES = 3000
LEVELS = {
    "patients": Level.PATIENT,
    "studies": Level.STUDY,
    "series": Level.SERIES,
    "instances": Level.INSTANCE,
}


@pytest.fixture(scope="module")
def archive(open_archive):
    crowd.fill(made := open_archive(), STUDIES)
    return made


def ask(archive, url):
    path, _, query = url.partition("?")
    *steps, last = path.split("/")[1:]
    within, terms = Target(*steps[1::2]), dict(parse_qsl(query))
    if last == "metadata":
        return list(
            retrieve.metadata(archive, retrieve.find_and_audit(archive, calls.CALLER, within))
        )
    options = {"limit": int(terms.pop("limit", 20_000)), "fuzzy": "fuzzymatching" in terms}
    terms.pop("fuzzymatching", None)
    return list(calls.results(archive, LEVELS[last], terms, within=within, **options).matches)


def plan_of(archive, run):
    statements = []

    def note(connection, cursor, statement, parameters, *_):
        statements.append((statement, parameters))

    event.listen(Engine, "before_cursor_execute", note)
    try:
        assert run()
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    with archive.catalog.read() as connection:
        is_sqlite = connection.dialect.name == "sqlite"
        if not is_sqlite:  # which rightly prefers to scan a table as small as this
            connection.exec_driver_sql("SET LOCAL enable_seqscan = off")
        explain = "EXPLAIN QUERY PLAN " if is_sqlite else "EXPLAIN "
        return "\n".join(
            row[-1]
            for statement, parameters in statements
            if statement.startswith("SELECT") and "audit" not in statement
            for row in connection.exec_driver_sql(explain + statement, parameters)
        )


def tables_read_whole(archive, url):
    plan = plan_of(archive, lambda: ask(archive, url))
    # PostgreSQL reports these as conditions of the index by date, but they narrow no walk.
    plan = re.sub(r" *Index Cond: (\(*(held = false|hidden <= \d)\)*( AND )?)+\n", "", plan + "\n")
    whole = set(re.findall(r"(?:^SCAN|Seq Scan on) (\w+)$|Seq Scan on (\w+)", plan, re.M))
    # Walking the studies by date is right only where a page can end the walk.
    walks = "SCAN study USING" in plan or re.search(
        r"ix_study_moment .*cost=.*\n(?!.*Index Cond)", plan
    )
    return {"".join(each) for each in whole} | (
        {"study"} if walks and "limit" not in url else set()
    )


@pytest.mark.parametrize("url", crowd.SEARCHES.values(), ids=crowd.SEARCHES)
def test_a_common_search_uses_an_index(archive, url):
    assert not tables_read_whole(archive, url)


def test_a_count_of_instances_finds_each_ones_study_by_its_id(archive):
    """Otherwise SQLite makes an index for the occasion, and walks all of it for each instance."""
    instances = search.Search(Level.INSTANCE)
    assert "AUTOMATIC" not in plan_of(
        archive, lambda: search.count(archive, calls.CALLER, instances)
    )


def test_a_search_that_no_index_serves_is_noticed(archive):
    assert tables_read_whole(archive, "/studies?NumberOfStudyRelatedInstances=1")


def test_a_name_that_nearly_everyone_has_matches_like_a_rare_one(archive):
    found = ask(archive, "/studies?PatientName=given name00123&fuzzymatching=true")
    assert {each.target.study for each in found} == {"1.369", "1.370", "1.371"}
    assert len(ask(archive, "/patients?PatientName=name*&limit=5000")) == STUDIES // 3 + 1
