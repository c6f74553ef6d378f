"""Time zones, all-day orders and N-GET, with DCMTK, pynetdicom, curl and dicomweb-client."""

import json

import pydicom
import pytest
from dicomweb_client import DICOMwebClient
from pynetdicom.pdu_primitives import SOPClassExtendedNegotiation

from app.dicom.worklist_items import DATE, STEP, TIME
from tests.rig import dimse, people, tools
from tests.rig.dimse import STUDY_ROOT_FIND
from tests.rig.people import MPPS, person
from tests.rig.samples import instance, item, uid
from tests.rig.server import Server, wait_for

WORKLIST, MPPS_RETRIEVE = "1.2.840.10008.5.1.4.31", "1.2.840.10008.3.1.2.3.4"
ZONE = "TimezoneOffsetFromUTC"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("options"))
    late = {"StudyDate": "20200101", "StudyTime": "233000", ZONE: "-0500"}
    running.store(
        instance(StudyID="zoned", InstitutionName="North", PerformedStationAETitle="CT1", **late),
        instance(StudyID="plain", StudyDate="20200101", StudyTime="120000"),
        instance(StudyID="undated"),
    )
    yield running
    running.stop()
    assert "Traceback" not in running.log, running.log


def find_adjusted(server, model, **keys):
    """The final status and the matches of a C-FIND with timezone query adjustment."""
    option = SOPClassExtendedNegotiation()
    option.sop_class_uid, option.service_class_application_information = model, b"\1\1\0\1"
    with dimse.associated(server, model, ext_neg=[option]) as association:
        assert association.acceptor.sop_class_extended == {model: b"\1\1\0\1"}
        *matches, (status, _) = association.send_c_find(item(**keys), model)
    return status.Status, [found for _, found in matches]


def test_findscu_gets_the_zone_of_the_times_and_its_own_hides_nothing(server, tmp_path):
    keys = ["QueryRetrieveLevel=STUDY", "StudyDate=20200101", "StudyTime=*", "InstitutionName"]
    arguments = [word for key in [*keys, f"{ZONE}=+0900"] for word in ("-k", key)]
    done = tools.scu("findscu", server, "-v", "-S", "-X", "-od", tmp_path, *arguments)
    assert "Warning" not in done.stdout
    zoned, plain = map(pydicom.dcmread, sorted(tmp_path.glob("rsp*")))
    assert (zoned.StudyTime, zoned.get(ZONE), zoned.InstitutionName) == ("233000", "-0500", "North")
    assert ZONE not in plain and plain.InstitutionName == ""


def test_the_zone_comes_unasked_with_times_only(server):
    keys = {"QueryRetrieveLevel": "SERIES", "StudyID": "zoned", "PerformedStationAETitle": ""}
    (with_time,) = dimse.find(server, StudyTime="", **keys)
    (without,) = dimse.find(server, **keys)
    assert (with_time.get(ZONE), without.get(ZONE)) == ("-0500", None)
    assert without.PerformedStationAETitle == "CT1"


def test_c_find_adjusts_times_where_that_is_negotiated(server):
    keys = {"QueryRetrieveLevel": "STUDY", "StudyDate": "20200102", "StudyTime": ""}
    _, (found,) = find_adjusted(server, STUDY_ROOT_FIND, **keys, **{ZONE: "+0100"})
    assert (found.StudyDate, found.StudyTime, found.get(ZONE)) == ("20200102", "053000", "+0100")
    assert find_adjusted(server, STUDY_ROOT_FIND, **keys) == (0, [])
    assert find_adjusted(server, STUDY_ROOT_FIND, **keys, **{ZONE: "CET"}) == (0xA900, [])


def test_qido_adjusts_times_and_counts_what_remains(server):
    url = f"{server.url}/studies?StudyDate=20200102&{ZONE}=+0100"  # the + is not encoded
    (found,) = json.loads(tools.run("curl", "-s", url).stdout)
    assert (found["00080030"]["Value"], found["00080201"]["Value"]) == (["053000"], ["+0100"])
    assert server.get("/studies", **{ZONE: "+25"}).status_code == 400
    warning = server.get("/studies", limit=1).headers["Warning"]
    assert "There are 2 additional results that can be requested" in warning
    assert "at least 1 " in server.get("/studies", limit=1, skipcount="true").headers["Warning"]
    studies = DICOMwebClient(server.url).search_for_studies(
        search_filters={"StudyDate": "*", "InstitutionName": "N*"}
    )
    assert [each["00080080"]["Value"] for each in studies] == [["North"]]


def test_an_asterisk_deletes_nothing(server):
    assert server.http.delete("/studies/*").status_code in (400, 404)
    assert len(server.find(StudyInstanceUID="*")) == 3


def test_a_spanned_peer_is_asked_in_terms_that_it_takes(server, start):
    front = start()
    front.store(instance(StudyID="own", StudyDate="20200102"))
    front.add_peer(server.port, "FILMROOM", span=True)
    found = front.find(StudyDate="20200102", Rows="*", **{ZONE: "+0100"})
    assert [(each.StudyID, each.StudyTime) for each in found] == [("zoned", "053000"), ("own", "")]
    assert "There are 3 additional" in front.get("/studies", limit=1).headers["Warning"]


def test_the_worklist_gives_and_adjusts_the_zone(server):
    made = people.order(server, person("Zoned"), **{DATE: "2030-01-31 23:30", ZONE: "-0500"})
    keys = {"PatientID": made["PatientID"], ZONE: "+0000"}
    (found,) = dimse.find(server, WORKLIST, PatientID=made["PatientID"], **{STEP: []})
    assert (found.get(ZONE), found[STEP][0].get(TIME)) == ("-0500", "233000")
    keys[STEP] = [item(**{DATE: "20300201", TIME: ""})]
    assert not dimse.find(server, WORKLIST, **keys)
    _, (found,) = find_adjusted(server, WORKLIST, **keys)
    assert (found.get(ZONE), found[STEP][0].get(TIME)) == ("+0000", "043000")


def test_an_order_with_no_time_is_for_any_time_of_its_day(server):
    def listed(dates, times):
        found = server.find("/modality-scheduled-procedure-steps", **{DATE: dates, TIME: times})
        return [str(each.PatientName) for each in found]

    all_day = people.order(server, person("Day"), **{DATE: "2031-01-31"})
    people.order(server, person("Midnight"), **{DATE: "2031-01-31", TIME: "00:00"})
    step = [item(**{DATE: "20310131", TIME: "0700-1900"})]
    (found,) = dimse.find(server, WORKLIST, PatientName="", **{STEP: step})
    assert (found.PatientName, found[STEP][0].get(TIME)) == ("Day", "000000")
    assert listed("20310131-20310201", "0700-1900") == listed("20310131", "0930") == ["Day"]
    assert not listed("20310201-", "0700-")
    page = server.get("/modality-scheduled-procedure-steps", limit=1, **{DATE: "20310131"})
    assert "There are 1 additional" in page.headers["Warning"]

    server.api("PATCH", f"worklist/{all_day['id']}", {"Modality": "MR", TIME: "00:00"})
    assert listed("20310131", "0700-1900") == ["Day"]
    server.api("PATCH", f"worklist/{all_day['id']}", {TIME: "20:00"})
    assert not listed("20310131", "0700-1900")


def n_get(server, step, *wanted, title="RIS", context=MPPS_RETRIEVE):
    with dimse.associated(server, context, title=title) as association:
        status, found = association.send_n_get(list(map(pydicom.tag.Tag, wanted)), context, step)
    return status.Status, found


def test_n_get_gives_a_step_with_its_patient_corrected(server):
    patient = person("Mistyped")
    step = people.begin_step(server, people.order(server, patient))
    people.correct_patient(server, patient, PatientsName="Διονυσιος^Α")
    status, whole = n_get(server, step)
    assert (status, whole.PatientName) == (0, "Διονυσιος^Α")
    assert whole.PerformedProcedureStepStatus == "IN PROGRESS"

    people.end_step(server, step)
    status, some = n_get(server, step, "PerformedProcedureStepStatus", "PerformedLocation")
    assert (status, [element.value for element in some]) == (0, ["", "COMPLETED"])
    status, some = n_get(server, step, "PatientID", "Rows")
    assert (status, list(some.keys())) == (0x0001, [0x00100020])
    assert n_get(server, step, "Rows")[0] == 0x0001
    events = wait_for(lambda: server.listed("audit", user="RIS", patient_id=patient["PatientID"]))
    assert {event["detail"] for event in events} == {"performed step"}


def test_n_get_is_refused(server):
    step = people.begin_step(server, people.order(server, person("Kept")))
    assert n_get(server, uid())[0] == 0x0112
    assert n_get(server, step, context=MPPS)[0] == 0x0211
    assert n_get(server, step, title=server.add_peer(104, allow=["find"]))[0] == 0x0124
    assert n_get(server, step, title=server.add_peer(104, allow=["mpps"]))[0] == 0
    with dimse.associated(server, MPPS_RETRIEVE) as association:
        ended = item(PerformedProcedureStepStatus="COMPLETED")
        assert association.send_n_set(ended, MPPS_RETRIEVE, step)[0].Status == 0x0211
