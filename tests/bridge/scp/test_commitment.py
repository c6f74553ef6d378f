import pytest
from pydicom import Dataset
from pydicom import uid as uids
from pynetdicom import evt

from tests.rig import tools
from tests.rig.dimse import associated, provider
from tests.rig.samples import instance, item, uid
from tests.rig.server import wait_for

COMMITMENT, WELL_KNOWN = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
CAPTURE = uids.SecondaryCaptureImageStorage


def asking(*pairs):
    items = [
        item(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=which) for kind, which in pairs
    ]
    return item(TransactionUID=uid(), ReferencedSOPSequence=items)


def for_one(server):
    return asking((CAPTURE, server.store(instance()).SOPInstanceUID))


def request(server, title, asked, action=1, target=WELL_KNOWN, **options):
    with associated(server, COMMITMENT, title=title, **options) as association:
        return association.send_n_action(asked, action, COMMITMENT, target)[0].Status


def fates(report):
    items = [*report.get("ReferencedSOPSequence", ()), *report.get("FailedSOPSequence", ())]
    return {each.ReferencedSOPInstanceUID: each.get("FailureReason", 0) for each in items}


@pytest.fixture
def mixed(server):
    """A request, and what is due for each of its instances."""
    good, rotten, gone, other = (server.store(instance()) for _ in range(4))
    path = server.file_of(rotten)
    path.write_bytes(path.read_bytes()[:-1] + b"\xff")
    server.file_of(gone).unlink()
    due = {
        (CAPTURE, good.SOPInstanceUID): 0,
        (CAPTURE, rotten.SOPInstanceUID): 0x0110,
        (CAPTURE, gone.SOPInstanceUID): 0x0110,
        (CAPTURE, uid()): 0x0112,
        (uids.CTImageStorage, other.SOPInstanceUID): 0x0119,
        ("1.2.840.10008.1.1", uid()): 0x0122,
    }
    return asking(*due), {which: reason for (_, which), reason in due.items()}


@pytest.mark.parametrize("roles", [(True, True), (None, None), (False, False)], ids=str)
def test_the_report_comes_on_a_new_association_whatever_the_roles(server, mixed, roles):
    asked, due = mixed
    with provider(COMMITMENT, roles=roles) as peer:
        assert request(server, server.add_peer(peer.port), asked) == 0
        ((caller, event, report),) = wait_for(lambda: peer.reports)
    assert (caller, event, report.TransactionUID, fates(report)) == (
        "FILMROOM",
        2,
        asked.TransactionUID,
        due,
    )


@pytest.mark.parametrize("syntax", [uids.ImplicitVRLittleEndian, uids.ExplicitVRBigEndian])
@pytest.mark.parametrize("is_listed", [True, False])
def test_the_report_comes_on_the_same_association(server, is_listed, syntax):
    title, reports = server.add_peer(1, commitment="same") if is_listed else f"U{uid()[-9:]}", []
    asked = for_one(server)
    handlers = [
        (
            evt.EVT_N_EVENT_REPORT,
            lambda e: (reports.append((e.event_type, fates(e.event_information))) or 0, None),
        )
    ]
    with associated(
        server, (COMMITMENT, syntax), title=title, evt_handlers=handlers
    ) as association:
        for count in (1, 2):
            association.send_n_action(asked, 1, COMMITMENT, WELL_KNOWN)
            wait_for(lambda count=count: len(server.jobs(peer=title, state="done")) == count)
    which = asked.ReferencedSOPSequence[0].ReferencedSOPInstanceUID
    assert reports == [(1, {which: 0}), (2, {which: 0x0131})]


@pytest.mark.slow
def test_a_peer_that_leaves_at_once_is_called_back(server):
    with provider(COMMITMENT) as peer:
        request(server, server.add_peer(peer.port, commitment="same"), for_one(server))
        wait_for(lambda: peer.reports)


@pytest.mark.slow
def test_a_report_outlives_a_crash_and_comes_from_the_title_that_was_called(start):
    port = tools.free_port()
    settings = f"dicom.aliases = ['OLD']\npeers.CT1 = {{ host = '127.0.0.1', port = {port} }}"
    server = start(settings)
    assert request(server, "CT1", for_one(server), called="OLD") == 0
    wait_for(lambda: [job for job in server.jobs(state="waiting") if job["error"]])
    server.process.kill()
    start(settings)
    with provider(COMMITMENT, port=port) as peer:
        ((caller, event, _),) = wait_for(lambda: peer.reports)
    assert (caller, event) == ("OLD", 1)


def test_a_bad_request(server):
    asked = for_one(server)
    assert request(server, "SCU", asked, action=2) == 0x0123
    assert request(server, "SCU", asked, target="1.2") == 0x0112
    assert request(server, "SCU", item(TransactionUID=uid())) == 0x0115
    assert request(server, server.add_peer(1, allow=["store"]), asked) == 0x0124


def test_over_http(server, mixed):
    asked, due = mixed
    path = f"/commitment-requests/{asked.TransactionUID}"
    assert server.get(path).status_code == 404
    assert server.post(b"{}", "application/dicom+json", path).status_code == 400
    response = server.post(asked.to_json(), "application/dicom+json", path)
    assert fates(Dataset.from_json(response.json())) == due
    assert server.get(path).json() == response.json()
    assert b"FailureReason" in server.get(path, "application/dicom+xml").content
    assert server.post(asked.to_json(), "application/dicom+json", path).status_code == 409


def test_over_http_by_study(server):
    held, elsewhere = server.store(instance()), server.store(instance())

    def tree(*items):
        kind = item(ReferencedSOPClassUID=CAPTURE, ReferencedInstanceSequence=list(items))
        series = item(
            SeriesInstanceUID=held.SeriesInstanceUID, ReferencedInstancesBySOPClassSequence=[kind]
        )
        return [item(StudyInstanceUID=held.StudyInstanceUID, ReferencedSeriesSequence=[series])]

    good, bad = (item(ReferencedSOPInstanceUID=each.SOPInstanceUID) for each in (held, elsewhere))
    body = item(ReferencedStudySequence=tree(good, bad)).to_json()
    result = Dataset.from_json(
        server.post(body, "application/dicom+json", f"/commitment-requests/{uid()}").json()
    )
    bad.FailureReason = 0x0112
    assert (result.ReferencedStudySequence, result.FailedStudySequence) == (tree(good), tree(bad))
