"""What is done while the catalog is locked does not grow with a study or with the worklist."""

from datetime import date

import pytest

from app.catalog import index_values, locator
from app.catalog.indexing import digests
from app.catalog.records import Target
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.reviews import REVIEWS
from app.config import Settings
from app.dicom import worklist_items
from app.errors import InUse
from app.services.archive import Archive
from app.services.background import change_feed
from app.services.dose import calculation
from app.services.patients import corrections
from app.services.preservation import trash
from app.services.qa import rejections, reviews
from app.services.startup import opening
from app.services.workflow import order_checks, order_matching, worklist
from tests.rig import calls, transactions
from tests.rig.calls import CALLER
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, uid

TODAY = f"{date.today():%Y%m%d}"


@pytest.fixture
def archive(tmp_path):
    with opening.prepare(Archive(Settings(data=tmp_path))) as opened:
        yield opened


def listed(archive, repository, **equal):
    with archive.catalog.read() as connection:
        return repository.find(connection, **equal)


def follow(archive):
    while change_feed.follow(archive):
        pass


def orders(*rows):
    return {f"Line {n}": worklist_items.parse_order(row) for n, row in enumerate(rows, 1)}


def order_for(patient_id, **more):
    return {
        "PatientID": patient_id,
        "PatientName": "Doe^Jane",
        "AccessionNumber": patient_id,
    } | more


def queries_of_each_operation(archive, length):
    """On a study of three series of this length."""
    first = instance()
    others = [instance(first, SeriesInstanceUID=uid()) for _ in range(2)]
    more = [instance(like) for like in (first, *others) for _ in range(length - 1)]
    calls.store(archive, first, *others, *more, elsewhere := instance())
    study, series = first.StudyInstanceUID, [each.SeriesInstanceUID for each in others]
    image = Target(study, first.SeriesInstanceUID, first.SOPInstanceUID)

    def and_undo(correct, *arguments):
        made = correct(archive, CALLER, *arguments, "")
        corrections.undo(archive, CALLER, made[0].id)

    def reject_and_reverse():
        rejection = rejections.reject(archive, CALLER, Target(study), "quality")
        rejections.reverse(archive, CALLER, rejection.id)

    def turn_stranger_down():
        stranger = instance(first, SeriesInstanceUID=uid(), PatientName="Stranger")
        calls.store(archive, stranger)
        (review,) = listed(archive, REVIEWS, study=study, state="open")
        reviews.reject(archive, CALLER, review.id)

    operations = {
        "delete": lambda: trash.restore(archive, CALLER, trash.delete(archive, CALLER, image).id),
        "move": lambda: and_undo(corrections.move_study, study, (elsewhere.PatientID, "")),
        "series": lambda: and_undo(corrections.correct_series, series[0], {"SeriesNumber": "7"}),
        "series move": lambda: and_undo(
            corrections.move_series, series[0], elsewhere.StudyInstanceUID
        ),
        "split": lambda: and_undo(corrections.split_study, study, series, None, {}),
        "verdict": turn_stranger_down,
        "rejection": reject_and_reverse,
    }
    found = {}
    for name, operate in operations.items():
        with (
            transactions.watching(archive, index_values, "unpack_header") as headers_read,
            transactions.largest(archive) as most,
        ):
            operate()
        found[name] = (most.queries, sum(headers_read))
    return found


def test_a_longer_study_takes_no_more_queries_and_no_more_headers(archive):
    queries_of_each_operation(archive, 2)  # there is more to ask once anything is rejected
    assert queries_of_each_operation(archive, 12) == queries_of_each_operation(archive, 2)


def test_a_rebuild_takes_each_value_from_the_instance_that_gave_it(archive):
    first = instance(StudyDescription="First")
    alike = [instance(first, StudyDescription="Second", StudyID="2") for _ in range(3)]
    calls.store(archive, first, *alike, instance(first, BodyPartExamined="HEAD"))
    alike[1].StudyID = "Mended"
    calls.store(archive, alike[1])
    trash.delete(
        archive,
        CALLER,
        Target(first.StudyInstanceUID, first.SeriesInstanceUID, first.SOPInstanceUID),
    )
    (study,) = calls.find(archive, StudyDescription="")
    assert (study.StudyDescription, study.StudyID) == ("Second", "Mended")
    assert study.NumberOfStudyRelatedInstances == 4


@pytest.mark.slow
def test_instances_from_before_an_upgrade_get_the_digests_that_new_ones_have(open_archive):
    def stored_digests():
        with archive.catalog.read() as connection:
            query = "SELECT parents_digest FROM instance ORDER BY id"
            return connection.exec_driver_sql(query).scalars().all()

    def as_if_upgraded(connection):
        connection.exec_driver_sql("UPDATE instance SET parents_digest = NULL")
        connection.exec_driver_sql("INSERT INTO mark VALUES ('digests due', 0)")

    archive, first = open_archive(), instance(PatientName="Müller^Jörg")
    calls.store(archive, first, instance(first), instance(first, StudyID="1"), instance())
    as_stored = stored_digests()
    archive.catalog.write(as_if_upgraded)
    assert [digests.add_missing(archive.catalog) for _ in range(3)] == [True, False, False]
    assert stored_digests() == as_stored and len(set(as_stored)) == 3


def test_more_orders_take_no_more_queries_and_each_is_linked_and_audited(archive):
    def load(prefix, count):
        ids = [f"{prefix}{n}" for n in range(count)]
        calls.store(archive, *(instance(PatientID=each, AccessionNumber=each) for each in ids))
        with transactions.largest(archive) as most:
            added = worklist.add(archive, CALLER, orders(*map(order_for, ids)))
        assert [order.patient_id for order in added if order.linked_study] == ids
        return most.queries

    assert load("A", 2) == load("B", 20)
    assert [(e.detail, e.patient_id, e.study) for e in listed(archive, EVENTS, name="order")] == [
        (f"made order {order.id}", order.patient_id, order.study)
        for order in listed(archive, ORDERS)
    ]


def meanwhile(monkeypatch, happen):
    """Let something happen once orders have been checked, and before they are written."""
    check = order_checks.check

    def check_first(*arguments):
        check(*arguments)
        monkeypatch.undo()
        happen()

    monkeypatch.setattr(order_checks, "check", check_first)


@pytest.mark.slow
def test_an_order_that_comes_while_a_file_is_checked_refuses_all_of_it(open_archive, monkeypatch):
    archive = open_archive()
    meanwhile(monkeypatch, lambda: worklist.add(archive, CALLER, orders(order_for("B"))))
    with pytest.raises(InUse, match="Line 2: The same exam"):
        worklist.add(archive, CALLER, orders(order_for("A"), order_for("B")))
    assert [order.patient_id for order in listed(archive, ORDERS)] == ["B"]


@pytest.mark.slow
def test_a_merge_that_is_made_while_a_file_is_checked_reaches_it(open_archive, monkeypatch):
    archive = open_archive()
    calls.store(archive, *(instance(PatientID=each, PatientName="Doe^Jane") for each in "AB"))
    meanwhile(
        monkeypatch, lambda: corrections.merge_patients(archive, CALLER, ("A", ""), ("B", ""), "")
    )
    (order,) = worklist.add(archive, CALLER, orders(order_for("A")))
    assert order.patient_id == "B"


def walk_in(patient_id):
    return instance(PatientID=patient_id, PatientName="Doe^Jane", StudyDate=TODAY)


def test_orders_are_scored_while_the_catalog_is_free_and_few_studies_share_a_transaction(archive):
    def arrive(prefix, count):
        ids = [f"{prefix}{n}" for n in range(count)]
        worklist.add(archive, CALLER, orders(*map(order_for, ids)))
        calls.store(archive, *map(walk_in, ids))
        with transactions.largest(archive) as most:
            follow(archive)
        return most.queries

    with transactions.watching(archive, order_matching, "best_match") as was_locked:
        assert arrive("A", 26) == arrive("B", 40)
    assert was_locked == [False] * 66
    assert len(listed(archive, REVIEWS, kind="order")) == 66


def test_an_order_that_is_cancelled_while_it_is_scored_is_not_suggested(archive, monkeypatch):
    def score_and_cancel(*arguments):
        monkeypatch.undo()
        worklist.cancel(archive, CALLER, order.id)
        assert order_matching.best_match(*arguments) == order
        return order

    (order,) = worklist.add(archive, CALLER, orders(order_for("A")))
    calls.store(archive, walk_in("A"))
    monkeypatch.setattr(order_matching, "best_match", score_and_cancel)
    follow(archive)
    assert listed(archive, ORDERS)[0].state == "cancelled" and not listed(archive, REVIEWS)


def test_a_study_is_not_listed_again_to_save_its_dose(archive):
    calls.store(archive, sent := ct_report(10, scan(10)))
    with transactions.watching(archive, locator, "all_instances_of_study") as was_locked:
        assert calculation.calculate_study(archive, sent.StudyInstanceUID).events == 1
    assert was_locked == [False]
