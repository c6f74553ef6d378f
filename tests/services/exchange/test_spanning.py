"""What a search finds at a spanned peer matches it, and can be retrieved."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.rig import dimse, peers, tools
from tests.rig.odd_archive import STUDY_ROOT_MOVE, OddArchive, over_http
from tests.rig.people import uids
from tests.rig.samples import instance, item, read, uid
from tests.rig.server import Server, parts, path_of, wait_for

pytestmark = pytest.mark.slow

PATIENT_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.1.2"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A server that spans dcmqrscp as OLD, and an odd archive as WEB."""
    folder, port, web = tmp_path_factory.mktemp("spanning"), tools.free_port(), OddArchive()
    with peers.dcmqrscp(folder, port) as old, over_http(web) as url:
        settings = "patient_conflicts = 'hold'\n" + peers.listed("OLD", old.port, "span = true")
        settings += f"[peers.WEB]\nurl = '{url}'\nspan = true\n"
        settings += "[prefetch.mr]\npeer = 'OLD'\npriors = 1\nmatch.ModalitiesInStudy = 'MR'"
        server = Server(folder, settings, "--dicom-port", str(port))
        yield SimpleNamespace(server=server, old=old, web=web)
        server.stop()
    assert "Traceback" not in server.log


def study_of_three():
    first = instance()
    return [first, instance(first), instance(first, SeriesInstanceUID=uid())]


def move(server, model=STUDY_ROOT_MOVE, level="STUDY", **keys):
    """The final response, its identifier, and the UIDs that arrive."""
    with (
        dimse.provider(instance().SOPClassUID) as destination,
        dimse.associated(server, model) as association,
    ):
        title = server.add_peer(destination.port)
        *_, last = association.send_c_move(item(QueryRetrieveLevel=level, **keys), title, model)
    return *last, uids(*(stored for _, stored in destination.stored))


def test_modalities_that_dcmqrscp_does_not_give_are_read_from_its_series(site):
    who = {"PatientID": uid()[-12:], "PatientName": "A"}
    mr = instance(Modality="MR", StudyDate="20100101", **who)
    site.old.store(mr, *(instance(Modality="CT", StudyDate=f"202{n}0101", **who) for n in range(2)))
    (found,) = site.server.find(ModalitiesInStudy="MR", PatientID=mr.PatientID)
    assert (found.StudyInstanceUID, found.ModalitiesInStudy) == (mr.StudyInstanceUID, "MR")
    unknown = site.server.get("/studies", PatientID=mr.PatientID, AdmissionID="7")
    assert unknown.status_code == 204 and "does not give AdmissionID" in unknown.headers["warning"]

    site.server.api("POST", "worklist", who)
    (job,) = wait_for(lambda: site.server.jobs(kind="pull", state="done"))
    here = [one for one in site.server.find(**who) if one.InstanceAvailability == "ONLINE"]
    assert [one.StudyInstanceUID for one in here] == [mr.StudyInstanceUID]
    assert job["result"]["pulled"] == 1


def test_c_move_sends_a_study_that_is_here_in_part_or_not_at_all(site):
    partly, absent = study_of_three(), study_of_three()
    site.old.store(*partly)
    site.web.objects = absent
    site.server.store(partly[0])
    studies = [partly[0].StudyInstanceUID, absent[0].StudyInstanceUID]
    status, _, arrived = move(site.server, StudyInstanceUID=studies)
    assert (status.Status, status.NumberOfCompletedSuboperations) == (0, 6)
    assert arrived == uids(*partly, *absent)


def test_c_move_by_patient_or_by_series_fetches_only_that(site):
    first, second, third = study_of_three()
    site.web.objects = [first, second, third, instance()]
    site.web.sent.clear()
    _, _, arrived = move(site.server, level="SERIES", SeriesInstanceUID=third.SeriesInstanceUID)
    assert arrived == uids(third) == set(site.web.sent)
    status, _, arrived = move(site.server, PATIENT_ROOT_MOVE, "PATIENT", PatientID=first.PatientID)
    assert status.Status == 0 and arrived == uids(first, second, third) == set(site.web.sent)


def test_c_get_and_wado_fetch_too(site):
    by_get, by_wado, by_metadata, by_frame = (study_of_three() for _ in range(4))
    site.old.store(*by_get, *by_wado, *by_metadata, *by_frame)
    server = site.server
    assert uids(*dimse.get(server, by_get[0])) == uids(*by_get)
    files = parts(server.get(path_of(by_wado[0], "study")))
    assert uids(*(read(file) for _, file in files)) == uids(*by_wado)
    assert len(server.get(path_of(by_metadata[0], "series") + "/metadata").json()) == 2
    assert server.get(path_of(by_frame[0], "study") + "/thumbnail").status_code == 404
    ((_, frame),) = parts(server.get(path_of(by_frame[1]) + "/frames/1"))
    assert frame == by_frame[1].PixelData
    assert server.get(path_of(instance())).status_code == 404


def test_what_the_peer_does_not_give_is_no_success(site):
    members = study_of_three()
    site.web.objects, site.web.lost = members, uids(members[1])
    status, identifier, arrived = move(site.server, StudyInstanceUID=members[0].StudyInstanceUID)
    assert status.Status == 0xB000 and len(arrived) == 2
    assert identifier.FailedSOPInstanceUIDList == members[1].SOPInstanceUID
    for resource in ("", "/metadata"):
        answer = site.server.get(path_of(members[0], "study") + resource)
        assert answer.status_code == 206 and "Not every instance" in answer.headers["warning"]
    assert site.server.get(path_of(members[1])).status_code == 502


def test_a_peer_that_is_down_may_have_had_more(site):
    own = site.server.store(instance())
    title = site.server.add_peer(tools.free_port(), span=True)
    try:
        status, _, arrived = move(site.server, StudyInstanceUID=own.StudyInstanceUID)
        assert (status.Status, arrived) == (0xB000, uids(own))
        assert move(site.server, StudyInstanceUID=uid())[0].Status == 0xA702
        answer = site.server.get(path_of(own, "study"))
        assert answer.status_code == 200 and f"{title} may have more" in answer.headers["warning"]
        assert "warning" not in site.server.get(path_of(own)).headers
        assert site.server.get(f"/studies/{uid()}").status_code == 502
    finally:
        site.server.api("DELETE", f"peers/{title}")


def test_a_study_that_is_deleted_here_does_not_come_back(site):
    deleted = site.server.store(instance())
    site.web.objects = [deleted]
    assert site.server.http.delete(path_of(deleted, "study")).is_success
    assert not site.server.find(PatientID=deleted.PatientID)
    assert site.server.get(path_of(deleted, "study")).status_code == 404
    assert site.server.get(path_of(deleted)).status_code == 404


def test_a_study_that_the_peer_has_under_another_patient_is_not_added_to(site):
    own = site.server.store(instance())
    site.web.objects = [instance(own, SeriesInstanceUID=uid(), PatientID="OTHER")]
    site.web.sent.clear()
    assert len(site.server.find(path_of(own, "study") + "/series")) == 1
    answer = site.server.get(path_of(own, "study") + "/metadata")
    assert (answer.status_code, len(answer.json()), site.web.sent) == (200, 1, [])


def test_parallel_requests_for_one_instance_pull_it_once(site):
    site.web.objects = [wanted := instance()]
    site.web.sent.clear()
    with ThreadPoolExecutor(30) as pool:
        answers = list(pool.map(site.server.get, [path_of(wanted) + "/frames/1"] * 30))
    assert {answer.status_code for answer in answers} == {200} and len(site.web.sent) == 1


def test_a_study_that_is_held_as_it_arrives_is_a_failed_move(site):
    known = site.server.store(instance(PatientName="Ash^Ann"))
    stranger = instance(PatientID=known.PatientID, PatientName="Elm^Bob")
    site.web.objects = [stranger]
    status, _, arrived = move(site.server, StudyInstanceUID=stranger.StudyInstanceUID)
    assert status.Status == 0xA702 and "on hold" in status.ErrorComment and not arrived
