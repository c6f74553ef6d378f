"""What the archive's and a peer's settings change when the peer calls."""

import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.uid import SecondaryCaptureImageStorage as Capture
from pynetdicom import AE, build_role, evt
from pynetdicom.sop_class import StorageCommitmentPushModel, Verification

from app.config import Settings
from tests.rig import samples, tools
from tests.rig.dimse import associated, provider, rejection
from tests.rig.embedded import Embedded
from tests.rig.samples import instance, item
from tests.rig.sending import web_peer
from tests.rig.server import Server, wait_for

EXPLICIT, IMPLICIT = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian
JPEG, JPEG_LS, RLE = uids.JPEGBaseline8Bit, uids.JPEGLSLossless, uids.RLELossless
NOISE = np.random.default_rng(0).integers(0, 256, (32, 32), dtype=np.uint8)
NOTIFICATION = "1.2.840.10008.1.9"
MOVE = "1.2.840.10008.5.1.4.1.2.2.2"


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    env = {
        "FILMROOM_DICOM_ACCEPT_SYNTAXES": f"{EXPLICIT},{IMPLICIT},{JPEG},{JPEG_LS}",
        "FILMROOM_DICOM_IMPLEMENTATION_CLASS_UID": "1.2.3.4",
        "FILMROOM_DICOM_IMPLEMENTATION_VERSION_NAME": "SITE_PACS",
    }
    settings = """
        dicom.original_ae_title = "ORIGINAL"
        peers.CR = {hosts = ["127.0.0.2", "127.0.0.3:105"]}
    """
    running = Server(tmp_path_factory.mktemp("archive"), settings, env=env)
    yield running
    running.stop()
    assert "Traceback" not in running.log


@pytest.mark.parametrize(
    ("settings", "offered", "expected"),
    [
        ({}, [RLE], None),
        ({}, [RLE, IMPLICIT], IMPLICIT),
        ({"accept_syntaxes": [IMPLICIT, EXPLICIT]}, [JPEG_LS, EXPLICIT, IMPLICIT], IMPLICIT),
        ({"accept_syntaxes": [RLE, EXPLICIT]}, [RLE, JPEG_LS], None),
        ({"accept_syntaxes": [JPEG, EXPLICIT]}, [JPEG, EXPLICIT], EXPLICIT),
        ({"accept_syntaxes": [JPEG, EXPLICIT]}, [JPEG], JPEG),
        ({"accept_syntaxes": [JPEG, EXPLICIT], "lossy": True}, [EXPLICIT, JPEG], JPEG),
    ],
)
def test_the_lists_limit_storage_and_no_other_service(archive, settings, offered, expected):
    title = archive.add_peer(1, **settings)
    with associated(archive, (Verification, IMPLICIT), (Capture, offered), title=title) as link:
        chosen = {each.abstract_syntax: each.transfer_syntax[0] for each in link.accepted_contexts}
    assert (chosen[Verification], chosen.get(Capture)) == (IMPLICIT, expected)


def test_a_context_for_c_get_is_no_way_around_the_list(archive):
    image = samples.renamed("SC_rgb_rle.dcm")
    roles = [build_role(Capture, scu_role=True, scp_role=True)]
    with associated(archive, (Capture, RLE), ext_neg=roles) as link:
        assert link.send_c_store(image).Status == 0xC122
    assert archive.find(StudyInstanceUID=image.StudyInstanceUID) == []


def test_dcmtk_sees_the_implementation_in_the_association_and_the_file(archive, tmp_path):
    image = instance()
    said = tools.scu("storescu", archive, "-d", samples.saved(image, tmp_path)).stdout
    assert "Class UID:    1.2.3.4\n" in said and "Version Name: SITE_PACS\n" in said
    meta = samples.read(archive.fetch(image)).file_meta
    assert (meta.ImplementationClassUID, meta.ImplementationVersionName) == ("1.2.3.4", "SITE_PACS")


def test_a_filmroom_is_known_under_another_uid_and_nobody_else_is(archive, tmp_path):
    dicom = {"implementation_class_uid": "1.2.3.4"}
    with web_peer() as spanned, Embedded(Settings(data=tmp_path / "data", dicom=dicom)) as other:
        title = archive.add_peer(1, url=spanned.url, span=True)
        other.add_peer(archive.port, "FILMROOM")
        other.api("GET", "peers/FILMROOM/studies?PatientID=NOBODY")
        assert spanned.searches == []
        keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", "PatientID=NOBODY"]
        tools.scu("findscu", archive, "-S", *keys)
        archive.api("DELETE", f"peers/{title}")
        assert spanned.searches


def test_a_title_is_admitted_from_each_of_its_hosts(archive):
    for host in ("127.0.0.2", "127.0.0.3"):
        with associated(archive, Verification, title="CR", bind_address=(host, 0)) as link:
            assert link.send_c_echo().Status == 0
    with associated(archive, Verification, title="CR", bind_address=("127.0.0.4", 0)) as link:
        assert rejection(link) == (1, 1, 3)


def test_a_move_has_the_destinations_title_and_priority_or_else_its_own(archive):
    image = archive.store(instance())
    wanted = item(QueryRetrieveLevel="STUDY", StudyInstanceUID=image.StudyInstanceUID)
    with provider(Capture) as peer, associated(archive, MOVE) as link:
        for settings in ({}, {"calling_ae_title": "KNOWN_AS", "priority": "low"}):
            title = archive.add_peer(peer.port, **settings)
            *_, (final, _) = link.send_c_move(wanted, title, MOVE, priority=1)
            assert final.Status == 0
    assert [each.requestor.ae_title for each in peer.associations] == ["FILMROOM", "KNOWN_AS"]
    assert [request.Priority for request, _ in peer.stored] == [1, 2]


def test_a_report_comes_from_the_title_that_was_called(archive):
    image = archive.store(instance())
    reference = item(ReferencedSOPClassUID=Capture, ReferencedSOPInstanceUID=image.SOPInstanceUID)
    with provider(StorageCommitmentPushModel, roles=(True, True)) as peer:
        title = archive.add_peer(peer.port, calling_ae_title="OLD_PACS")
        for count, called in enumerate(["FILMROOM", "OLD_PACS"], 1):
            request = item(TransactionUID=samples.uid(), ReferencedSOPSequence=[reference])
            model = StorageCommitmentPushModel
            with associated(archive, model, title=title, called=called) as link:
                link.send_n_action(request, 1, model, f"{model}.1")
            wait_for(lambda count=count: len(peer.reports) == count)
    assert [sender for sender, *_ in peer.reports] == ["FILMROOM", "OLD_PACS"]


@pytest.mark.parametrize(("called", "expected"), [("FILMROOM", JPEG), ("ORIGINAL", EXPLICIT)])
def test_dcmtk_gets_and_moves_lossy_copies_but_not_of_originals(
    archive, tmp_path, called, expected
):
    image = archive.store(samples.image(NOISE))
    port = tools.free_port()
    title = archive.add_peer(port, propose_syntaxes=[JPEG, EXPLICIT], lossy=True)
    keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={image.StudyInstanceUID}"]
    common = ["-v", "-S", "-aet", title, "-aec", called, "-od", tmp_path, *keys]
    for name, flags in (("getscu", ["+xy"]), ("movescu", ["+xa", "-aem", title, "+P", port])):
        address = ["127.0.0.1", archive.port]
        said = tools.run(name, *common, *flags, *address, env=tools.on_loopback()).stdout
        assert "Response (Success)" in said
        (file,) = tmp_path.iterdir()
        got = samples.read(file.read_bytes())
        file.unlink()
        assert got.file_meta.TransferSyntaxUID == expected
        assert (got.SOPInstanceUID == image.SOPInstanceUID) == (expected == EXPLICIT)


@pytest.mark.parametrize(
    "sop_class",
    [
        NOTIFICATION,
        *(f"1.2.840.10008.5.1.4.34.{number}" for number in (1, 2, 3)),
        *(f"1.2.840.10008.5.1.4.1.1.{number}" for number in ("12.77", "40")),
    ],
)
def test_retired_classes_are_stored_and_given_back(archive, sop_class):
    sent = instance(SOPClassUID=sop_class)
    with associated(archive, sop_class) as link:
        assert link.send_c_store(sent).Status == 0
    assert samples.read(archive.fetch(sent)) == sent


def test_a_notification_is_told_how_much_of_its_study_is_here(archive):
    here = archive.store(instance())
    missing, elsewhere = instance(here), archive.store(instance())

    def descriptor(*images, study=here.StudyInstanceUID):
        references = [item(ReferencedSOPInstanceUID=each.SOPInstanceUID) for each in images]
        series = item(SeriesInstanceUID=here.SeriesInstanceUID, ReferencedImageSequence=references)
        values = {"SeriesInstanceUID": None, "PixelData": None, "StudyInstanceUID": study}
        return instance(SOPClassUID=NOTIFICATION, ReferencedSeriesSequence=[series], **values)

    cases = [
        (descriptor(here), 0x0000),
        (descriptor(here, missing), 0x0001),
        (descriptor(missing, elsewhere), 0x0002),
        (descriptor(), 0x0003),
        (descriptor(here, study=None), 0xA900),
    ]
    faulty = archive.store(instance(Rows=512))
    cases.append((descriptor(faulty, study=faulty.StudyInstanceUID), 0x0002))
    with associated(archive, NOTIFICATION) as link:
        for sent, status in cases:
            assert link.send_c_store(sent).Status == status
        assert len(archive.find(f"/studies/{here.StudyInstanceUID}/instances")) == 1
        archive.api(
            "POST", "rejections", {"study": here.StudyInstanceUID, "reason": "patient-safety"}
        )
        assert link.send_c_store(descriptor(here)).Status == 0x0002
    assert archive.has_no_spools()


def test_the_host_that_asks_gets_the_images_and_the_report(archive):
    image = archive.store(instance())
    reference = item(ReferencedSOPClassUID=Capture, ReferencedSOPInstanceUID=image.SOPInstanceUID)
    request = item(TransactionUID=samples.uid(), ReferencedSOPSequence=[reference])
    wanted = item(QueryRetrieveLevel="STUDY", StudyInstanceUID=image.StudyInstanceUID)
    model = StorageCommitmentPushModel
    twins = [AE(), AE()]
    arrivals = []

    def note(event):
        arrivals.append(event.assoc.acceptor.address)
        return 0 if event.event == evt.EVT_C_STORE else (0, None)

    hosts = []
    for twin, host in zip(twins, ("127.0.0.2", "127.0.0.3"), strict=True):
        twin.add_supported_context(Capture)
        twin.add_supported_context(model, scu_role=True, scp_role=True)
        handlers = [(evt.EVT_C_STORE, note), (evt.EVT_N_EVENT_REPORT, note)]
        listener = twin.start_server((host, 0), block=False, evt_handlers=handlers)
        hosts.append(f"{host}:{listener.server_address[1]}")
    try:
        archive.api("PUT", "peers/TWINS", {"hosts": hosts})
        with associated(archive, MOVE, model, title="TWINS", bind_address=("127.0.0.3", 0)) as link:
            list(link.send_c_move(wanted, "TWINS", MOVE))
            link.send_n_action(request, 1, model, f"{model}.1")
        wait_for(lambda: len(arrivals) == 2)
    finally:
        for twin in twins:
            twin.shutdown()
    assert arrivals == ["127.0.0.3", "127.0.0.3"]


def test_a_peer_cannot_know_the_archive_by_its_title_for_originals(archive):
    peer = {"host": "127.0.0.1", "calling_ae_title": "ORIGINAL"}
    assert "original_ae_title" in archive.api("PUT", "peers/VIEWER", peer, status=400)["detail"]
