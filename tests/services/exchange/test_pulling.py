"""Pulls from peers that cap their answers, ignore keys and lose files."""

from contextlib import ExitStack

import pytest

from app.catalog.records import Target
from app.config import Peer, Settings
from app.dicom.attributes import Level
from app.dicom.query_keys import texts_by_path
from app.errors import NotOffered
from app.main import NETWORKS
from app.services.archive import Archive
from app.services.callers import operator
from app.services.exchange import peers, pulling, remote_query
from app.services.exchange.network import AnswerCutShort
from app.services.search import Search
from app.services.startup import opening
from tests.rig import dimse, tools
from tests.rig.odd_archive import OddArchive, over_dimse, over_http
from tests.rig.samples import instance, uid


def study_of(series_count, size, **more):
    first = instance(**more)
    series_uids = [uid() for _ in range(series_count)]
    return [
        instance(first, SeriesInstanceUID=one, **more) for one in series_uids for _ in range(size)
    ]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    settings = Settings(data=tmp_path_factory.mktemp("archive"), dicom={"port": tools.free_port()})
    with opening.prepare(Archive(settings)) as opened, NETWORKS.dimse.receiving(opened, NETWORKS):
        yield opened


@pytest.fixture
def source(archive):
    """Makes an odd archive the peer OLD, and returns it as a source to pull from."""
    with ExitStack() as stack:

        def connect(old, way="web", move_to=archive.settings.dicom.port, **match):
            if way == "web":
                peer = Peer(url=stack.enter_context(over_http(old)))
            else:
                peer = Peer(host="127.0.0.1", port=stack.enter_context(over_dimse(old, move_to)))
            peers.save(archive, operator(), "OLD", peer)
            return remote_query.pull_source(archive, NETWORKS, "OLD", match)

        yield connect


def pull(origin, members):
    return pulling.pull(origin, members[0].StudyInstanceUID, lambda done, total: None)


@pytest.mark.parametrize(
    ("way", "habits"),
    [
        ("web", {}),
        ("web", {"pages": False}),
        ("web", {"counts": False, "says_so": True}),
        ("web", {"counts": False, "says_so": True, "pages": False}),
        ("dimse", {"counts": False, "says_so": True}),
    ],
)
def test_what_a_capped_listing_leaves_out_is_pulled_too(source, way, habits):
    members = study_of(3, 1) if way == "dimse" else study_of(5, 2)
    old = OddArchive(members[:1], cap=2 if way == "dimse" else 3, **habits)
    origin = source(old, way)
    assert pull(origin, members) == {"pulled": 1, "held": 0, "missing": 0}
    old.objects = members
    assert pull(origin, members) == {"pulled": len(members) - 1, "held": 1, "missing": 0}


def test_a_capped_series_is_pulled_whole_and_not_again(source):
    members = study_of(1, 5)
    old = OddArchive(members[:2], cap=3)
    origin = source(old)
    pull(origin, members)
    old.objects = members
    assert pull(origin, members)["pulled"] == 3
    old.sent.clear()
    assert pull(origin, members) == {"pulled": 0, "held": 5, "missing": 0} and not old.sent


def test_a_count_that_is_not_met_is_no_success(source):
    def overcount(rows):
        for row in rows:
            row.get("00201208", {})["Value"] = [3]
        return rows

    members = study_of(1, 2)
    with pytest.raises(pulling.PullUnfinished, match="counts more instances") as raised:
        pull(source(OddArchive(members, spoil=overcount)), members)
    assert raised.value.result == {"pulled": 2, "held": 0, "missing": 1}


def test_a_count_that_a_device_has_left_in_a_file_is_not_the_peers(source):
    def echo_the_file(rows):
        for row in rows:
            row.get("00201208", {})["Value"] = [12]
        return rows

    members = study_of(1, 2, NumberOfStudyRelatedInstances=12)
    assert pull(source(OddArchive(members, spoil=echo_the_file)), members)["missing"] == 0


def test_two_images_that_share_a_uid_are_not_both_here(source):
    first = instance()
    twin = instance(first, SOPInstanceUID=first.SOPInstanceUID, SeriesInstanceUID=uid())
    with pytest.raises(pulling.PullUnfinished, match="in another series") as raised:
        pull(source(OddArchive([first, twin])), [first])
    assert raised.value.result["missing"] == 1


def test_keys_with_a_capped_listing_are_no_success(source):
    members = study_of(5, 1, Modality="SR")
    with pytest.raises(pulling.PullUnfinished, match="does not list all") as raised:
        pull(source(OddArchive(members, cap=3), Modality="SR"), members)
    assert raised.value.result["pulled"] == 3 and not raised.value.may_pass


def test_a_study_whose_series_are_capped_is_not_dropped_for_a_series_key(source):
    members = study_of(4, 1)
    members[-1].Modality = "SR"
    for key in ("Modality", "ModalitiesInStudy"):
        assert len(source(OddArchive(members, cap=3), **{key: "SR"}).list_studies()) == 1
    ignoring = OddArchive(members, cap=3, ignored=("Modality",))
    assert "does not list all the series" in source(ignoring, Modality="SR").list_studies().gaps[0]


def test_the_contents_of_a_study_that_the_peer_lacks_are_empty(source):
    held = instance()
    origin = source(OddArchive([held]))
    series = Target(held.StudyInstanceUID, held.SeriesInstanceUID)
    assert origin.find_series_and_instances(series.study) == {series: [held.SOPInstanceUID]}
    assert origin.find_series_and_instances(uid()) == {}


def test_a_lost_file_costs_no_other(source):
    members = study_of(2, 3)
    lost = {members[1].SOPInstanceUID}
    with pytest.raises(pulling.PullUnfinished, match="broke off") as raised:
        pull(source(OddArchive(members, lost=lost)), members)
    assert raised.value.result == {"pulled": 5, "held": 0, "missing": 1}
    assert raised.value.missing_uids == lost


@pytest.mark.parametrize("way", ["web", "dimse"])
def test_a_key_that_the_peer_ignores_is_matched_here(source, way):
    wanted = instance(PatientBirthDate="19700101", StudyDate="20200101")
    other = instance(PatientBirthDate="19800101", StudyDate="20200102")
    old = OddArchive([wanted, other], ignored=("PatientBirthDate",))
    listing = source(old, way, PatientBirthDate="19700101").list_studies()
    assert (listing.uids, listing.gaps) == ([wanted.StudyInstanceUID], [])


def test_a_key_that_the_peer_neither_matches_nor_gives_is_named(source):
    old = OddArchive([instance()], ignored=("PatientBirthDate",))
    listing = source(old, "dimse", PatientBirthDate="19700101").list_studies()
    assert not listing and "does not give PatientBirthDate" in listing.gaps[0]
    with pytest.raises(NotOffered, match="SeriesDescription"):
        pull(source(old, SeriesDescription="Scout"), old.objects)


def test_series_that_an_ignored_key_lets_through_are_not_pulled(source):
    report = instance(Modality="SR")
    old = OddArchive([report, instance(report, SeriesInstanceUID=uid())], ignored=("Modality",))
    assert pull(source(old, Modality="SR"), [report])["pulled"] == 1
    assert old.sent == [report.SOPInstanceUID]


@pytest.mark.parametrize("max_limit", [200, 100])
def test_pages_are_no_longer_than_the_peer_takes(archive, source, max_limit):
    old = OddArchive([instance() for _ in range(30)], max_limit=max_limit)
    source(old)
    matches = remote_query.search_peer(archive, NETWORKS, operator(), "OLD", Search(Level.STUDY))
    assert len(matches) == 30 and old.query_count == {200: 2, 100: 3}[max_limit]


def test_an_odd_attribute_or_row_costs_only_itself(source):
    def spoil(rows):
        if len(rows) == 3:
            rows[0]["00100010"] = {"vr": "PN", "Value": 7}
            rows[1] = "not a data set"
        return rows

    first, _, third = objects = [instance(StudyDate="20200101") for _ in range(3)]
    listing = source(OddArchive(objects, spoil=spoil), PatientID="*").list_studies()
    assert first.StudyInstanceUID in listing and third.StudyInstanceUID in listing
    assert listing.gaps == ["OLD lists 1 study with no valid UID"]


def test_matches_before_a_failure_are_kept(archive, source):
    source(OddArchive([instance() for _ in range(3)], cap=2, says_so=True), "dimse")
    request = Search(Level.STUDY, Target(), texts_by_path({"PatientName": "Test*"}))
    matches, warning = remote_query.ask_peer(archive, NETWORKS, operator(), "OLD", request)
    assert len(matches) == 2 and "after 2 matches, with status A700" in warning
    with pytest.raises(AnswerCutShort):
        remote_query.search_peer(archive, NETWORKS, operator(), "OLD", request)


def test_a_move_with_only_warnings_succeeds_and_one_to_elsewhere_does_not(archive, source):
    members, ticks = study_of(1, 2), []
    with dimse.provider(members[0].SOPClassUID, on_store=lambda event: 0xB000) as elsewhere:
        origin = source(OddArchive(members), "dimse", move_to=elsewhere.port)
        target = Target(members[0].StudyInstanceUID)
        NETWORKS.dimse.pull(archive, origin.to, [target], lambda: ticks.append(1))
        assert len(ticks) == 2
        with pytest.raises(pulling.PullUnfinished, match="not to this archive"):
            pull(origin, members)
