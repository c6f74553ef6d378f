import io
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pydicom import uid as uids
from pynetdicom import evt
from pynetdicom.dimse_primitives import C_STORE
from pynetdicom.pdu import P_DATA_TF
from pynetdicom.sop_class import BasicFilmSession, Verification

from tests.rig import samples, tools
from tests.rig.dimse import associated, rejection
from tests.rig.samples import data_set_bytes, encoded, instance
from tests.rig.server import wait_for

CAPTURE = uids.SecondaryCaptureImageStorage
EXPLICIT, IMPLICIT = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian


@pytest.mark.parametrize(
    ("syntax", "option"), [(EXPLICIT, "-xe"), (IMPLICIT, "-xi"), (uids.ExplicitVRBigEndian, "-xb")]
)
def test_dcmtk_echoes_and_stores(server, tmp_path, syntax, option):
    tools.scu("echoscu", server)
    sent = instance(syntax=syntax, PixelData=bytes(range(256)) * 2000)
    tools.scu("storescu", server, option, samples.saved(sent, tmp_path))
    assert data_set_bytes(server.fetch(sent)) == data_set_bytes(encoded(sent))
    assert samples.read(server.fetch(sent)).file_meta.SendingApplicationEntityTitle == "STORESCU"


def test_senders_in_parallel_make_one_study(server, tmp_path):
    first = instance()
    batches = [[samples.saved(instance(first), tmp_path) for _ in range(5)] for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda files: tools.scu("storescu", server, *files), batches))
    assert server.find(PatientID=first.PatientID)[0].NumberOfStudyRelatedInstances == 20


@pytest.mark.parametrize(
    "sop_class", ["1.2.392.200036.9125.1.1.2", "1.3.46.670589.2.5.1.1", "1.2.840.10008.5.1.4.1.1.6"]
)
def test_private_and_retired_classes_are_stored(server, sop_class):
    sent = instance(SOPClassUID=sop_class)
    with associated(server, sop_class) as association:
        assert association.send_c_store(sent).Status == 0
    assert samples.read(server.fetch(sent)).SOPClassUID == sop_class


def test_each_context_gets_the_syntax_that_loses_least(server):
    offers = [
        ([uids.JPEGBaseline8Bit], uids.JPEGBaseline8Bit),
        ([uids.JPEGBaseline8Bit, IMPLICIT], IMPLICIT),
        ([uids.JPEGLosslessSV1, EXPLICIT], uids.JPEGLosslessSV1),
        ([IMPLICIT, EXPLICIT], EXPLICIT),
        (["1.2.3.4"], "1.2.3.4"),
    ]
    contexts = [(CAPTURE, offered) for offered, _ in offers]
    with associated(server, *contexts, BasicFilmSession) as association:
        assert [c.transfer_syntax[0] for c in association.accepted_contexts] == [
            e for _, e in offers
        ]
        assert [context.result for context in association.rejected_contexts] == [3]
        assert association.acceptor.implementation_class_uid.startswith("2.25.")


def test_a_refusal_has_a_status_and_a_comment_and_the_association_goes_on(start):
    server = start("duplicates = 'reject'\n[limits]\ninstance_size = '100 KB'")
    held = server.store(instance())
    cases = [
        (instance(held, PatientID="other"), 0x0106, "Patient ID"),
        (
            instance(held, SOPInstanceUID=held.SOPInstanceUID, InstanceNumber=2),
            0x0111,
            "already held",
        ),
        (instance(PixelData=bytes(3_000_000)), 0xA700, "limits.instance_size"),
        (instance(StudyInstanceUID=None), 0xA900, "StudyInstanceUID"),
    ]
    with associated(server, CAPTURE) as association:
        for sent, status, cause in cases:
            answer = association.send_c_store(sent)
            assert (answer.Status, cause in answer.ErrorComment) == (status, True)
        assert association.send_c_store(instance()).Status == 0
    assert server.has_no_spools()


def test_a_sender_that_drops_mid_object_leaves_nothing(server):
    sent, seen = instance(PixelData=bytes(8 << 20)), []

    def drop(event):
        seen.append(isinstance(event.pdu, P_DATA_TF))
        if sum(seen) == 3:
            wait_for(lambda: not server.has_no_spools())
            event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)

    with associated(
        server, CAPTURE, evt_handlers=[(evt.EVT_PDU_SENT, drop)], title="DROPS"
    ) as association:
        assert "Status" not in association.send_c_store(sent)
    wait_for(lambda: "Lost DROPS" in server.log and server.has_no_spools())
    assert server.find(PatientID=sent.PatientID) == []


def peak_megabytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


@pytest.mark.slow
def test_no_process_holds_a_whole_object(start, tmp_path):
    server = start()
    large = instance(PixelData=bytes(200 << 20))
    path = samples.saved(large, tmp_path)
    tools.scu("storescu", server, path)
    tools.run("curl", "-f", "-F", f"file=@{path}", f"{server.url}/studies")
    assert len(server.fetch(large, IMPLICIT)) > 200 << 20
    assert max(map(peak_megabytes, server.workers)) < 200


def test_bare_connections_hold_no_slot_and_log_nothing(start):
    server = start("[limits]\nassociations = 1", workers=2)
    socket.create_connection(("127.0.0.1", server.port)).close()
    with (
        socket.create_connection(("127.0.0.1", server.port)),
        associated(server, Verification) as first,
    ):
        assert first.send_c_echo().Status == 0
        assert "WARNING" not in server.log and "ERROR" not in server.log
        with associated(server, Verification) as second:
            assert rejection(second) == (2, 3, 2)
    assert "limits.associations" in server.log
    wait_for(lambda: tools.scu("echoscu", server, check=False).returncode == 0)


@pytest.mark.parametrize(
    "junk", [b"GET / HTTP/1.1\r\n\r\n", struct.pack(">BxI", 1, 2**32 - 1), b"\1\0\0\0\0\2ab"]
)
def test_junk_ends_its_own_connection_only(server, junk):
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        connection.sendall(junk)
        assert connection.recv(10)[:1] in (b"", b"\7")  # closed, or aborted
    tools.scu("echoscu", server)


def test_an_exposed_archive_admits_listed_peers_only(start):
    server = start(
        """
        http.public_url = "https://pacs.example"
        peers.CT1 = { host = "localhost", allow = ["echo"] }
        peers.FAR = { host = "127.0.0.2" }
        """,
        "--insecure",
    )
    for title in ("FAR", "UNKNOWN"):
        with associated(server, Verification, title=title) as association:
            assert rejection(association) == (1, 1, 3)
    assert '[peers."UNKNOWN"] host = "127.0.0.1"' in server.log
    with associated(server, Verification, CAPTURE, title="CT1") as association:
        assert association.send_c_echo().Status == 0
        refusal = association.send_c_store(instance())
    assert (refusal.Status, refusal.ErrorComment) == (0xC002, "CT1 is not authorized to store")
    assert server.find() == [] and server.has_no_spools()


def send_raw(server, sent, data, title="SCU", **command):
    """A C-STORE whose command need not agree with its data."""
    request = C_STORE()
    request.MessageID, request.Priority = 1, 0
    request.AffectedSOPClassUID, request.AffectedSOPInstanceUID = CAPTURE, sent.SOPInstanceUID
    request.DataSet = None if data is None else io.BytesIO(data)
    for keyword, value in command.items():
        setattr(request, keyword, value)
    answers = []
    handlers = [(evt.EVT_DIMSE_RECV, lambda event: answers.append(event.message.command_set))]
    with associated(server, (CAPTURE, EXPLICIT), title=title, evt_handlers=handlers) as association:
        association.dimse.send_msg(request, 1)
        return wait_for(lambda: answers)[0]


def test_a_request_that_disagrees_with_its_data(server):
    sent = instance()
    data = data_set_bytes(encoded(sent))
    other_class = data_set_bytes(encoded(instance(SOPClassUID=uids.CTImageStorage)))
    answers = {
        0xC000: send_raw(server, sent, data[:-2]),
        0xC001: send_raw(server, sent, None),
        0xA900: send_raw(server, sent, other_class),
        0x0122: send_raw(server, sent, data, AffectedSOPClassUID=uids.CTImageStorage),
        0xB000: send_raw(server, sent, data, AffectedSOPInstanceUID="1.2.3"),
    }
    assert [(each.Status, bool(each.ErrorComment)) for each in answers.values()] == [
        (s, True) for s in answers
    ]
    assert (
        samples.read(server.fetch(sent)).file_meta.MediaStorageSOPInstanceUID == sent.SOPInstanceUID
    )
    title = server.add_peer(104, warnings=False)
    assert send_raw(server, sent, data, title, AffectedSOPInstanceUID="1.2.3").Status == 0


def test_titles_classes_syntaxes_and_sizes_are_settings(start):
    server = start(
        f"""
        [dicom]
        ae_title = "PACS"
        aliases = ["OLD"]
        pdu_size = 8192
        idle_timeout_seconds = 1
        classes = ["{CAPTURE}"]
        syntaxes = ["{uids.JPEGBaseline8Bit}", "{IMPLICIT}"]
        """
    )
    with associated(server, Verification) as association:
        assert rejection(association) == (1, 1, 7)
    assert "dicom.aliases" in server.log
    offered = [uids.JPEGBaseline8Bit, EXPLICIT, IMPLICIT]
    with associated(server, (CAPTURE, offered), uids.CTImageStorage, called="OLD") as association:
        assert [each.transfer_syntax for each in association.accepted_contexts] == [[IMPLICIT]]
        assert association.acceptor.maximum_length == 8192
        wait_for(lambda: association.is_aborted)
