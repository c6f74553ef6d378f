"""What a peer's own settings change when the archive calls it."""

import socket
from dataclasses import replace

import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.uid import SecondaryCaptureImageStorage as Capture
from pynetdicom.sop_class import Verification

from app.config import Peer, Settings
from app.dicom import part10
from app.errors import CannotStart, Forbidden
from app.services.archive import Archive
from app.services.callers import operator
from app.services.exchange import sending
from app.services.exchange.routing import FORWARD
from app.services.startup import opening
from tests.rig import samples, tools
from tests.rig.dimse import provider
from tests.rig.samples import instance
from tests.rig.sending import Sender, bare, receipt, web_peer
from tests.rig.server import filmroom, related

EXPLICIT, IMPLICIT = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian
JPEG, JPEG_LS, J2K = uids.JPEGBaseline8Bit, uids.JPEGLSLossless, uids.JPEG2000
EVERY_SYNTAX = [EXPLICIT, IMPLICIT, JPEG, JPEG_LS, J2K]
NOISE = np.random.default_rng(0).integers(0, 256, (32, 32), dtype=np.uint8)


@pytest.fixture(scope="module")
def sender(tmp_path_factory):
    with Sender(Settings(data=tmp_path_factory.mktemp("sender") / "data")) as running:
        yield running


@pytest.fixture(scope="module")
def listening():
    classes = (Capture, uids.RTDoseStorage, uids.KeyObjectSelectionDocumentStorage)
    with provider(Verification, *((each, EVERY_SYNTAX) for each in classes)) as running:
        yield running


@pytest.fixture
def peer(listening):
    listening.stored.clear()
    listening.associations.clear()
    return listening


def syntax_of(data_set):
    return data_set.file_meta.TransferSyntaxUID


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"propose_syntaxes": [JPEG_LS, EXPLICIT]}, JPEG_LS),
        ({"propose_syntaxes": [JPEG, IMPLICIT]}, IMPLICIT),
        ({"lossy": True}, EXPLICIT),
    ],
)
def test_an_image_goes_in_the_first_lossless_syntax_of_the_list(sender, peer, settings, expected):
    image = sender.store(samples.image(NOISE))
    assert sender.send(sender.add(peer, **settings), [image]).result == {"sent": 1, "failed": {}}
    ((_, got),) = peer.stored
    assert (syntax_of(got), got.SOPInstanceUID) == (expected, image.SOPInstanceUID)
    if "propose_syntaxes" in settings:
        proposed = peer.associations[0].requestor.requested_contexts
        allowed = [[each] for each in settings["propose_syntaxes"] if each != JPEG]
        assert [context.transfer_syntax for context in proposed] == allowed


def test_a_lossy_copy_is_another_instance_and_is_counted_and_audited_as_one(sender, peer):
    image = sender.store(samples.image(NOISE, ImageType=["ORIGINAL", "PRIMARY"]))
    title = sender.add(peer, propose_syntaxes=[JPEG, EXPLICIT], lossy=True)
    rough = sender.add(peer, propose_syntaxes=[JPEG], lossy=True, lossy_quality=10)
    for each in (title, title, rough):
        assert sender.send(each, [image]).result == {"sent": 1, "lossy": 1, "failed": {}}
    (request, copy), (_, again), (_, smaller) = peer.stored
    assert request.AffectedSOPInstanceUID == copy.SOPInstanceUID == again.SOPInstanceUID
    assert len({image.SOPInstanceUID, copy.SOPInstanceUID, smaller.SOPInstanceUID}) == 3
    assert (syntax_of(copy), copy.LossyImageCompression) == (JPEG, "01")
    assert copy.SourceImageSequence[0].ReferencedSOPInstanceUID == image.SOPInstanceUID
    assert len(smaller.PixelData) < len(copy.PixelData)
    assert sender.fetch(image) == samples.encoded(image)
    details = [each["detail"] for each in sender.listed("audit", study=image.StudyInstanceUID)]
    assert f"to {title}, as lossy copies" in details and f"to {title}" not in details


def test_a_listed_lossy_syntax_carries_only_what_is_stored_in_it(sender, peer):
    jpeg = sender.store(samples.renamed("SC_rgb_jpeg_dcmtk.dcm"))
    title = sender.add(peer, propose_syntaxes=[JPEG])
    assert sender.send(title, [jpeg]).result == {"sent": 1, "failed": {}}
    job = sender.send(title, [sender.store(samples.image(NOISE))])
    assert job.state == "failed" and "lossy is off" in job.error
    assert [got.PixelData for _, got in peer.stored] == [jpeg.PixelData]


def test_a_dose_grid_is_never_made_lossy(sender, peer):
    grid = sender.store(samples.image(NOISE, SOPClassUID=uids.RTDoseStorage))
    title = sender.add(peer, propose_syntaxes=[J2K], lossy=True)
    assert sender.send(title, [grid]).result == {"sent": 1, "failed": {}}
    assert [(syntax_of(got), got.PixelData) for _, got in peer.stored] == [
        (EXPLICIT, grid.PixelData)
    ]


def test_loss_is_the_last_resort_for_a_peer_that_allows_it(sender):
    image = sender.store(samples.image(NOISE))
    with provider((Capture, [JPEG])) as only_jpeg:
        assert sender.send(sender.add(only_jpeg), [image]).state == "failed"
        assert sender.send(sender.add(only_jpeg, lossy=True), [image]).result["lossy"] == 1


def test_a_route_converts_only_within_the_list(sender, peer):
    image = sender.store(samples.image(NOISE))
    title = sender.add(peer, propose_syntaxes=[IMPLICIT, JPEG_LS])
    for syntax in (JPEG_LS, J2K):
        payload = {"syntax": syntax, "instances": [image.SOPInstanceUID]}
        assert sender.attempt(sender.queue(FORWARD, payload, title)).state == "done"
    assert [syntax_of(got) for _, got in peer.stored] == [JPEG_LS, IMPLICIT]


def test_a_rejection_note_that_cannot_reach_lossy_copies_fails_its_job(sender, peer):
    image = sender.store(samples.image(NOISE))
    body = {"study": image.StudyInstanceUID, "reason": "patient-safety"}
    payload = {"instances": [sender.api("POST", "rejections", body)["note"]]}
    assert sender.attempt(sender.queue(FORWARD, payload, sender.add(peer))).state == "done"
    job = sender.attempt(sender.queue(FORWARD, payload, sender.add(peer, lossy=True)))
    assert job.state == "failed" and "lossy copies" in job.error and len(peer.stored) == 2


def test_a_dicomweb_peer_is_sent_its_syntaxes_in_turn(sender):
    def take_only_jpeg(request):
        return receipt(request.parts) if syntax_of(request.parts[0]) == JPEG else bare(415)

    image = sender.store(samples.image(NOISE))
    with web_peer(take_only_jpeg) as web:
        title = sender.add(web, propose_syntaxes=[JPEG_LS, JPEG], lossy=True)
        assert sender.send(title, [image]).result == {"sent": 1, "lossy": 1, "failed": {}}
    assert [syntax_of(request.parts[0]) for request in web.stores] == [JPEG_LS, JPEG]


def test_a_peer_is_called_under_its_calling_title_and_with_its_priority(sender, peer):
    study = sender.study()
    sender.send(sender.add(peer), study)
    sender.send(sender.add(peer, calling_ae_title="OLD_PACS", priority="low"), study)
    assert [each.requestor.ae_title for each in peer.associations] == ["FILMROOM", "OLD_PACS"]
    assert [request.Priority for request, _ in peer.stored] == [0, 2]


def test_hosts_are_tried_in_order_until_one_accepts(sender, peer):
    closed = tools.free_port()
    with provider(Capture) as rejecting, provider(Capture) as spare:
        sender.send(sender.add(rejecting), sender.study())
        rejecting.associations[0].ae.require_calling_aet = ["NOBODY"]
        hosts = [f"127.0.0.1:{each.port}" for each in (rejecting, peer, spare)]
        assert sender.send(sender.add_peer(closed, hosts=hosts), sender.study()).state == "done"
        assert (len(peer.stored), spare.associations) == (1, [])
        error = sender.send(sender.add_peer(closed, hosts=hosts[:1]), sender.study()).error
    assert f":{closed}" in error and f":{rejecting.port} rejected" in error


def test_what_may_have_arrived_is_not_repeated_at_another_host(sender, peer):
    def hang_up(event):
        event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)

    with provider(Capture, on_store=hang_up) as breaking:
        title = sender.add(breaking, hosts=[f"127.0.0.1:{peer.port}"])
        assert sender.send(title, sender.study()).result["sent"] == 0
    assert peer.associations == []


@pytest.mark.parametrize(
    ("host", "expected"),
    [
        ("a.example", ("a.example", 7)),
        ("10.0.0.1:5", ("10.0.0.1", 5)),
        ("fe80::1%eth0", ("fe80::1%eth0", 7)),
        ("[::1]:5", ("::1", 5)),
    ],
)
def test_a_host_may_have_its_own_port(host, expected):
    assert Peer(hosts=[host], port=7).addresses == [expected]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("host", ["a", "b"]),
        ("hosts", ["a:b"]),
        ("hosts", ["a:70000"]),
        ("hosts", [""]),
        ("priority", "urgent"),
        ("calling_ae_title", "MUCH_TOO_LONG_A_TITLE"),
        ("accept_syntaxes", ["jpeg"]),
        ("propose_syntaxes", [Capture]),
        ("lossy_quality", 0),
    ],
)
def test_the_api_names_a_bad_value(sender, name, value):
    assert name in sender.api("PUT", "peers/X", {"host": "h", name: value}, status=400)["detail"]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"dicom": {"accept_syntaxes": [Capture]}}, "dicom.accept_syntaxes has 1.2.840"),
        (
            {
                "dicom": {"accept_syntaxes": [EXPLICIT]},
                "peers": {"CT": {"host": "h", "accept_syntaxes": [IMPLICIT]}},
            },
            "peers.CT.accept_syntaxes has none of",
        ),
    ],
)
def test_syntaxes_that_cannot_work_stop_the_start(tmp_path, values, named):
    with (
        pytest.raises(CannotStart, match=named),
        Archive(Settings(data=tmp_path, **values)) as archive,
    ):
        opening.prepare(archive)


def test_two_archives_in_one_process_each_have_their_implementation(sender, peer, tmp_path):
    dicom = {"implementation_class_uid": "1.2.3", "implementation_version_name": "OTHER 1"}
    with Sender(Settings(data=tmp_path / "data", dicom=dicom)) as other:
        for archive, expected in (
            (other, ("1.2.3", "OTHER 1")),
            (sender, (part10.IMPLEMENTATION_CLASS, part10.IMPLEMENTATION_VERSION)),
        ):
            archive.api("POST", f"peers/{archive.add(peer)}/echo")
            seen = peer.associations[-1].requestor
            assert (seen.implementation_class_uid, seen.implementation_version_name) == expected
            meta = samples.read(archive.fetch(archive.store(instance()), JPEG_LS)).file_meta
            assert (meta.ImplementationClassUID, meta.ImplementationVersionName) == expected


def non_patient(sender, sop_class, category):
    without = dict.fromkeys(["StudyInstanceUID", "SeriesInstanceUID", "PatientID", "PixelData"])
    data_set = instance(SOPClassUID=sop_class, **without)
    assert sender.post(related(samples.encoded(data_set)), path=f"/{category}").status_code == 200
    return data_set.SOPInstanceUID


def test_non_patient_objects_are_sent_by_uid_or_by_category(sender, tmp_path):
    first, second = (non_patient(sender, uids.ColorPaletteStorage, "color-palettes") for _ in "12")
    protocol = non_patient(sender, uids.HangingProtocolStorage, "hanging-protocols")
    with web_peer() as web:
        title = sender.add(web)
        for body in ({"instance": protocol}, {"category": "color-palettes"}):
            job = sender.api("POST", f"peers/{title}/send", body)
            assert sender.attempt(job["id"]).state == "done"
    sent = [(each.path, [part.SOPInstanceUID for part in each.parts]) for each in web.stores]
    assert sent == [("/hanging-protocols", [protocol]), ("/color-palettes", [first, second])]

    port = tools.free_port()
    title = sender.add_peer(port)
    profile = ["-xf", "/etc/dcmtk/storescp.cfg", "AllDICOM"]  # the default has no hanging protocols
    with tools.listening("storescp", port, *profile, "-od", tmp_path, port):
        done = filmroom("send", title, "--instance", protocol, "--data", sender.data)
    assert (done.returncode, done.stdout) == (0, "1 sent, 0 failed\n")
    assert [samples.read(f.read_bytes()).SOPInstanceUID for f in tmp_path.iterdir()] == [protocol]

    limited = replace(operator(), studies=frozenset({"1.2"}))
    for wanted in ({"instance": protocol}, {"category": "color-palettes"}):
        target = sending.choose_target(sender.archive, limited, **wanted)
        with pytest.raises(Forbidden):
            sending.send_later(sender.archive, limited, title, target)


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ({}, 400),
        ({"series": "1.2", "instance": "1.3"}, 400),
        ({"category": "films"}, 400),
        ({"category": "inventories", "study": "1.2"}, 400),
        ({"category": "inventories"}, 404),
        ({"instance": "1.2"}, 404),
        ({"instance": ""}, 404),
    ],
)
def test_a_send_that_names_nothing_is_refused(sender, body, status):
    sender.api("POST", f"peers/{sender.add_peer(1)}/send", body, status=status)
