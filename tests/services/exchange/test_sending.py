"""How a send is counted, split, converted and retried, on both protocols."""

import socket
import threading
from types import SimpleNamespace

import pytest
from pydicom import uid as uids
from pynetdicom import AE, evt

from app.config import Settings
from tests.rig import dimse, peers, relay, samples, tools
from tests.rig.samples import instance, uid
from tests.rig.sending import Sender, bare, receipt, web_peer

CAPTURE = uids.SecondaryCaptureImageStorage
COMMITMENT = "1.2.840.10008.1.20.1"
EXPLICIT, IMPLICIT, RLE = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian, uids.RLELossless


@pytest.fixture(scope="module")
def sender(tmp_path_factory):
    with Sender(Settings(data=tmp_path_factory.mktemp("sender") / "data")) as running:
        yield running


@pytest.fixture(scope="module")
def peer(sender):
    """One peer for each protocol. A test sets `status`, or `on_store` for DICOMweb."""
    both = SimpleNamespace(status=0, on_store=None, syntaxes=[])

    def on_c_store(event):
        both.syntaxes.append(event.context.transfer_syntax)
        return both.status(event) if callable(both.status) else both.status

    with (
        web_peer(lambda request: both.on_store(request)) as both.web,
        dimse.provider((CAPTURE, [RLE, EXPLICIT, IMPLICIT]), on_store=on_c_store) as both.dimse,
    ):
        both.titles = {"web": sender.add(both.web), "dimse": sender.add(both.dimse)}
        yield both


def send_by_web(sender, peer, study, on_store):
    peer.web.stores.clear()
    peer.on_store = on_store
    return sender.send(peer.titles["web"], study)


def send_answered_with(sender, peer, way, study, reason):
    peer.status = reason
    peer.on_store = lambda request: receipt(failed=request.parts, status=409, reason=reason)
    return sender.send(peer.titles[way], study)


def numbers(requests):
    return [[each.InstanceNumber for each in request.parts] for request in requests]


def compressed(like=None):
    image = instance(like)
    image.compress(RLE, generate_instance_uid=False)
    return image


def test_an_answer_of_200_counts_only_what_it_lists_or_a_search_finds(sender, peer):
    study = sender.study(10)
    peer.web.held.append(study[1])
    job = send_by_web(sender, peer, study, lambda request: receipt(request.parts[:1]))
    assert (job.state, job.result["sent"]) == ("waiting", 2)
    assert list(job.result["failed"]) == [each.SOPInstanceUID for each in study[2:]]
    peer.on_store = lambda request: receipt(request.parts)
    job = sender.attempt(job.id)
    assert (job.state, job.result["sent"]) == ("done", 10)
    assert numbers(peer.web.stores)[1] == list(range(3, 11))


def test_an_answer_in_xml_is_read_with_its_warnings(sender, peer):
    def sequence(tag, data_set, reason_tag, reason):
        return (
            f'<DicomAttribute tag="{tag}" vr="SQ"><Item number="1">'
            '<DicomAttribute tag="00081155" vr="UI">'
            f'<Value number="1">{data_set.SOPInstanceUID}</Value></DicomAttribute>'
            f'<DicomAttribute tag="{reason_tag}" vr="US"><Value number="1">{reason}</Value>'
            "</DicomAttribute></Item></DicomAttribute>"
        )

    warned, refused = study = sender.study(2)
    body = (
        f"<NativeDicomModel>{sequence('00081198', refused, '00081197', 0xA900)}"
        f"{sequence('00081199', warned, '00081196', 0xB007)}</NativeDicomModel>"
    )
    answer = 200, {"Content-Type": "application/dicom+xml"}, body.encode()
    job = send_by_web(sender, peer, study, lambda _: answer)
    assert (job.state, job.result["sent"], job.result["warned"]) == ("failed", 1, 1)
    assert job.result["failed"] == {refused.SOPInstanceUID: "The peer gave the reason A900"}


@pytest.mark.parametrize(("status", "state"), [(200, "waiting"), (202, "waiting"), (409, "failed")])
def test_an_empty_answer_is_checked_by_a_search(sender, peer, status, state):
    found, lost = study = sender.study(2)
    peer.web.held.append(found)
    job = send_by_web(sender, peer, study, lambda _: bare(status))
    assert (job.state, list(job.result["failed"])) == (state, [lost.SOPInstanceUID])


def test_a_peer_with_no_list_and_no_search_is_believed_only_if_its_settings_say_so(sender):
    study = sender.study(3)
    with web_peer(lambda _: bare(200), on_search=lambda _: bare(404)) as gateway:
        job = sender.send(sender.add(gateway), study)
        assert (job.state, job.result["sent"]) == ("failed", 0) and "confirm_stores" in job.error
        job = sender.send(sender.add(gateway, confirm_stores=False), study)
        assert (job.state, job.result["sent"]) == ("done", 3)
    assert len(gateway.searches) == 2


@pytest.mark.parametrize("status", [400, 413])
def test_a_refused_batch_is_split_until_one_instance_is_to_blame(sender, peer, status):
    def on_store(request):
        has_culprit = 3 in numbers([request])[0]
        return bare(status) if has_culprit else receipt(request.parts)

    study = sender.study(5)
    job = send_by_web(sender, peer, study, on_store)
    assert (job.state, job.result["sent"]) == ("failed", 4) and str(status) in job.error
    assert list(job.result["failed"]) == [study[2].SOPInstanceUID]


@pytest.mark.slow
def test_a_size_that_was_refused_is_not_tried_again(sender, peer):
    def on_store(request):
        return bare(413) if len(request.parts) > 7 else receipt(request.parts)

    job = send_by_web(sender, peer, sender.study(50), on_store)
    assert (job.state, job.result["sent"]) == ("done", 50)
    assert sum(len(request.parts) > 7 for request in peer.web.stores) <= 3


@pytest.mark.slow
def test_a_413_is_heard_from_a_peer_that_hangs_up_on_a_large_upload(sender):
    def refuse():
        connection, _ = listener.accept()
        with connection:
            connection.recv(1024)
            connection.sendall(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")

    study = sender.study(Rows=2048, Columns=2048, PixelData=bytes(8 << 20))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, daemon=True).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        job = sender.send(sender.add(SimpleNamespace(url=url)), study)
    assert job.state == "failed" and "413" in job.error


@pytest.mark.parametrize(
    ("state", "http_statuses"),
    [
        ("failed", (302, 400, 404, 405, 410, 411, 413, 415, 422, 501)),
        ("waiting", (401, 403, 408, 424, 429, 500, 502, 503, 504, 507)),
    ],
)
def test_only_an_http_status_that_may_pass_is_retried(sender, peer, state, http_statuses):
    study = sender.study()
    for status in http_statuses:
        job = send_by_web(sender, peer, study, lambda _, status=status: bare(status))
        assert (status, job.state, len(peer.web.stores)) == (status, state, 1)


@pytest.mark.parametrize("way", ["web", "dimse"])
@pytest.mark.slow
def test_each_dicom_status_has_its_outcome(sender, peer, way):
    study = sender.study()
    due = {
        "waiting": [0x0110, 0x0213, 0xA700, 0xA7FF],
        "failed": [0x0122, 0xA900, 0xC000, 0xC122],
        "done": [0x0111, 0xB00E],
    }
    for state, reasons in due.items():
        for reason in reasons:
            job = send_answered_with(sender, peer, way, study, reason)
            assert (hex(reason), job.state) == (hex(reason), state)
    assert job.result == {"sent": 1, "warned": 1, "failed": {}}


@pytest.mark.parametrize("way", ["web", "dimse"])
@pytest.mark.parametrize("change", ["corrected", "undone", "replaced"])
def test_already_stored_is_no_success_for_what_has_changed(sender, peer, way, change):
    study = sender.study()
    if change == "replaced":
        study[0].ImageComments = "The second version"
        sender.store(study[0])
    else:
        correction = sender.correct(study, PatientName="Right^Name")
        if change == "undone":
            sender.api("POST", f"corrections/{correction}/undo")
    job = send_answered_with(sender, peer, way, study, 0xB00E)
    assert (job.state, job.result["sent"]) == ("failed", 0) and "earlier copy" in job.error


def test_what_was_refused_is_sent_again_only_by_hand(sender, peer):
    study = sender.study(2)
    answers = iter([0xA900, 0xA700, 0, 0])
    job = send_answered_with(sender, peer, "dimse", study, lambda _: next(answers))
    assert job.state == "waiting"
    job = sender.attempt(job.id)
    assert (job.state, list(job.result["failed"])) == ("failed", [study[0].SOPInstanceUID])
    sender.api("POST", f"jobs/{job.id}/retry")
    assert sender.attempt(job.id).result == {"sent": 2, "failed": {}}


def test_c122_gets_the_next_syntax_over_dimse(sender, peer):
    study = [sender.store(compressed())]
    peer.syntaxes.clear()
    peer.status = lambda event: 0 if event.context.transfer_syntax == IMPLICIT else 0xC122
    assert sender.send(peer.titles["dimse"], study).state == "done"
    assert peer.syntaxes == [RLE, EXPLICIT, IMPLICIT]
    assert peer.dimse.stored[-1][1].PixelData == instance().PixelData


@pytest.mark.parametrize("status", [202, 415])
def test_a_refused_syntax_gets_explicit_over_http(sender, peer, status):
    def on_store(request):
        refused = [each for each in request.parts if each.file_meta.TransferSyntaxUID != EXPLICIT]
        if refused and status == 415:
            return bare(415)
        good = [each for each in request.parts if each not in refused]
        taken.extend(good)
        return receipt(good, refused, 202 if refused else 200, reason=0xC122)

    taken, plain = [], instance()
    sender.store(plain, compressed(plain), compressed(plain))
    job = send_by_web(sender, peer, [plain], on_store)
    assert (job.state, job.result["sent"]) == ("done", 3)
    assert [each.PixelData for each in taken] == [plain.PixelData] * 3


def test_a_peer_that_needs_a_content_length_gets_one(sender, peer):
    def on_store(request):
        return receipt(request.parts) if "Content-Length" in request.headers else bare(411)

    study = sender.study(2)
    assert send_by_web(sender, peer, study, on_store).state == "done"
    assert len(peer.web.stores) == 1
    sender.correct(study, PatientName="Right^Name")  # so its size is not known beforehand
    assert send_by_web(sender, peer, study, on_store).state == "done"
    _, with_length = peer.web.stores
    assert [each.PatientName for each in with_length.parts] == ["Right^Name"] * 2


@pytest.mark.slow
def test_a_webhook_is_retried_only_if_its_failure_may_pass(tmp_path):
    answers = iter([bare(400), bare(410), bare(500), bare(429, Retry_After="120"), bare(204)])
    with relay.serving(lambda _: next(answers)) as url:
        hooks = {"ris": {"url": url, "secret": "s" * 16}}
        with Sender(Settings(data=tmp_path / "data", webhooks=hooks)) as sender:
            done = [sender.attempt(sender.queue("webhook", {"id": 1}, "ris")) for _ in range(5)]
    assert [job.state for job in done] == ["failed", "failed", "waiting", "waiting", "done"]
    assert done[3].pause >= 120


@pytest.mark.parametrize(
    ("status", "state"),
    [(0x0107, "done"), (0xB000, "done"), (0x0213, "waiting"), (0x0115, "failed")],
)
@pytest.mark.slow
def test_a_commitment_report_is_sent_again_only_if_its_failure_may_pass(sender, status, state):
    entity = AE("MODALITY")
    entity.add_supported_context(COMMITMENT, scu_role=True, scp_role=True)
    handlers = [(evt.EVT_N_EVENT_REPORT, lambda _: (status, None))]
    _, port = entity.start_server(("127.0.0.1", 0), False, evt_handlers=handlers).server_address
    request = {"transaction": uid(), "references": [["", "", CAPTURE, uid()]], "called": "FILMROOM"}
    try:
        job = sender.attempt(sender.queue("commit", request, sender.add_peer(port)))
    finally:
        entity.shutdown()
    assert job.state == state


def test_an_evictions_transaction_is_no_commitment_request(sender):
    transaction = uid()
    job_id = sender.queue("evict", {"study": uid(), "instances": []}, "OLD", key=transaction)
    assert sender.attempt(job_id).state == "done"
    assert sender.get(f"/commitment-requests/{transaction}").status_code == 404


@pytest.mark.slow
def test_orthanc_answers_success_and_keeps_the_old_name_which_is_reported(sender, tmp_path):
    def delete_all():
        for patient in orthanc.http.get("/patients").json():
            orthanc.http.delete(f"/patients/{patient}").raise_for_status()

    with peers.orthanc(tmp_path) as orthanc:
        for title in (sender.add(orthanc), sender.add_peer(orthanc.port)):
            study = sender.study(3, PatientName="Wrong^Name")
            assert sender.send(title, study).result == {"sent": 3, "failed": {}}
            assert sender.send(title, study).state == "done"
            sender.correct(study, PatientName="Right^Name")
            job = sender.send(title, study)
            assert job.state == "failed" and "former PatientName" in job.error
            assert {str(each.PatientName) for each in orthanc.held()} == {"Wrong^Name"}
            delete_all()
            sender.api("POST", f"jobs/{job.id}/retry")
            assert sender.attempt(job.id).result == {"sent": 3, "failed": {}}
            assert {str(each.PatientName) for each in orthanc.held()} == {"Right^Name"}
            delete_all()


@pytest.mark.slow
def test_another_filmroom_shows_a_correction_that_is_sent_to_it(sender, server):
    title, study = sender.add(server), sender.study(10)
    assert sender.send(title, study).result == {"sent": 10, "failed": {}}
    sender.correct(study, PatientName="Right^Name")
    assert sender.send(title, study).state == "done"
    (shown,) = server.find(StudyInstanceUID=study[0].StudyInstanceUID)
    assert (shown.PatientName, shown.NumberOfStudyRelatedInstances) == ("Right^Name", 10)


@pytest.mark.slow
def test_a_corrected_study_reaches_a_dcmtk_receiver_that_has_no_search(sender, tmp_path):
    port, study = tools.free_port(), sender.study()
    with tools.listening("storescp", port, "-od", tmp_path, port):
        title = sender.add_peer(port)
        assert sender.send(title, study).state == "done"
        sender.correct(study, PatientName="Right^Name")
        assert sender.send(title, study).state == "done"
    assert [samples.read(path.read_bytes()).PatientName for path in tmp_path.iterdir()] == [
        "Right^Name"
    ]
