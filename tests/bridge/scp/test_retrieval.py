import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from hashlib import sha256

import numpy as np
import pytest
from pydicom import uid as uids
from pydicom.pixels import pack_bits
from pynetdicom import AllStoragePresentationContexts, build_role, evt

from app.config import Settings
from app.services.archive import Archive
from tests.rig import samples, tools
from tests.rig.dimse import STUDY_ROOT_GET, associated, provider
from tests.rig.samples import data_set_bytes, encoded, image, instance, item, uid
from tests.rig.server import path_of, wait_for

MOVE, PATIENT_MOVE, INSTANCE_MOVE = (f"1.2.840.10008.5.1.4.1.2.{n}.2" for n in (2, 1, 4))
INSTANCE_GET, WITHOUT_BULK = "1.2.840.10008.5.1.4.1.2.4.3", "1.2.840.10008.5.1.4.1.2.5.3"
CAPTURE = uids.SecondaryCaptureImageStorage
EXPLICIT, IMPLICIT = uids.ExplicitVRLittleEndian, uids.ImplicitVRLittleEndian


def study_of(server, count, **more):
    first = instance(InstanceNumber=0, **more)
    members = [first, *(instance(first, InstanceNumber=n, **more) for n in range(1, count))]
    server.store(*members)
    return members


def by_study(data_set):
    return item(QueryRetrieveLevel="STUDY", StudyInstanceUID=data_set.StudyInstanceUID)


def move(server, identifier, to, model=MOVE):
    with associated(server, model) as association:
        return list(association.send_c_move(identifier, to, model, msg_id=7))


def counts(status):
    return [
        status.get(f"NumberOf{kind}Suboperations")
        for kind in ("Remaining", "Completed", "Failed", "Warning")
    ]


def uids_of(peer):
    return [data_set.SOPInstanceUID for _, data_set in peer.stored]


@pytest.mark.parametrize(
    ("model", "level", "count"),
    [("-P", "PATIENT", 4), ("-O", "STUDY", 3), ("-S", "SERIES", 2), ("-S", "IMAGE", 1)],
)
@pytest.mark.parametrize("tool", ["movescu", "getscu"])
def test_dcmtk_retrieves_the_stored_bytes(server, tmp_path, tool, model, level, count):
    first = instance(PixelData=bytes(range(256)) * 999)
    members = [
        first,
        instance(first),
        instance(first, SeriesInstanceUID=uid()),
        instance(PatientID=first.PatientID),
    ]
    server.store(*members)
    names = ["PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"][: 5 - count]
    keys = [f"QueryRetrieveLevel={level}", *(f"{name}={first.get(name)}" for name in names)]
    port = tools.free_port()
    receiving = ["+P", port, "-aem", server.add_peer(port)] if tool == "movescu" else []
    arguments = [model, "+B", *receiving, *(a for key in keys for a in ("-k", key))]
    tools.scu(tool, server, *arguments, cwd=tmp_path, env=tools.on_loopback())
    received = sorted(data_set_bytes(path.read_bytes()) for path in tmp_path.iterdir())
    assert received == sorted(data_set_bytes(encoded(each)) for each in members[:count])


def test_a_move_counts_and_names_its_originator(server):
    members = study_of(server, 3)
    with provider(CAPTURE) as peer:
        answers = move(server, by_study(members[0]), server.add_peer(peer.port))
    assert [(s.Status, *counts(s)) for s, _ in answers] == [
        (0xFF00, 2, 1, 0, 0),
        (0xFF00, 1, 2, 0, 0),
        (0, None, 3, 0, 0),
    ]
    request, _ = peer.stored[0]
    assert (request.MoveOriginatorApplicationEntityTitle, request.MoveOriginatorMessageID) == (
        "SCU",
        7,
    )


def test_uid_lists_and_higher_keys_select(server):
    one, two, _ = study_of(server, 3)
    listed = item(
        QueryRetrieveLevel="IMAGE", SOPInstanceUID=[one.SOPInstanceUID, two.SOPInstanceUID, uid()]
    )
    with provider(CAPTURE) as peer:
        title = server.add_peer(peer.port)
        move(server, listed, title)
        listed.PatientID = "someone else"
        assert counts(move(server, listed, title, PATIENT_MOVE)[-1][0]) == [None, 0, 0, 0]
    assert uids_of(peer) == [one.SOPInstanceUID, two.SOPInstanceUID]


@pytest.mark.parametrize("value", [None, "", "*", "1.2*", "\\"])
@pytest.mark.parametrize(
    ("level", "key"),
    [("PATIENT", "PatientID"), ("STUDY", "StudyInstanceUID"), ("IMAGE", "SOPInstanceUID")],
)
def test_an_empty_or_wild_key_is_refused(server, level, key, value):
    ((status, _),) = move(
        server, item(QueryRetrieveLevel=level, **{key: value}), server.add_peer(1), PATIENT_MOVE
    )
    assert status.Status == 0xA900 and key in status.ErrorComment


def test_an_id_of_two_issuers_needs_its_issuer(server):
    one = instance(IssuerOfPatientID="A")
    server.store(one, instance(PatientID=one.PatientID, IssuerOfPatientID="B"))
    identifier = item(QueryRetrieveLevel="PATIENT", PatientID=one.PatientID)
    with provider(CAPTURE) as peer:
        title = server.add_peer(peer.port)
        assert move(server, identifier, title, PATIENT_MOVE)[-1][0].Status == 0xA900
        identifier.IssuerOfPatientID = "A"
        move(server, identifier, title, PATIENT_MOVE)
    assert uids_of(peer) == [one.SOPInstanceUID]


@pytest.mark.parametrize(
    ("taken", "expected"),
    [
        ([IMPLICIT, EXPLICIT, uids.RLELossless], uids.RLELossless),
        ([IMPLICIT, EXPLICIT], EXPLICIT),
        ([uids.JPEG2000Lossless, IMPLICIT], IMPLICIT),
        ([uids.JPEGBaseline8Bit, uids.JPEG2000Lossless], uids.JPEG2000Lossless),
        ([uids.ExplicitVRBigEndian], uids.ExplicitVRBigEndian),
        ([uids.JPEGBaseline8Bit], None),
    ],
)
def test_the_syntax_that_is_sent(server, taken, expected):
    sent = image(np.arange(64, dtype="u1").reshape(8, 8))
    sent.compress(uids.RLELossless, generate_instance_uid=False)
    with provider((CAPTURE, taken)) as peer:
        status, _ = move(server, by_study(server.store(sent)), server.add_peer(peer.port))[-1]
    assert status.Status == (0 if expected else 0xA702)
    for _, received in peer.stored:
        assert received.file_meta.TransferSyntaxUID == expected
        assert np.array_equal(received.pixel_array, sent.pixel_array)


def test_a_file_of_odd_length_is_made_even(server, tmp_path):
    sent = instance(StudyDescription="odd")
    server.store(encoded(sent).replace(b"\4\0odd ", b"\3\0odd"))
    keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={sent.StudyInstanceUID}"]
    tools.scu("getscu", server, "-S", *keys, cwd=tmp_path)
    assert [samples.read(path.read_bytes()).StudyDescription for path in tmp_path.iterdir()] == [
        "odd"
    ]


def test_more_classes_than_one_association_can_carry(server):
    first, kinds = (
        instance(),
        [each.abstract_syntax for each in AllStoragePresentationContexts[:60]],
    )
    server.store(*(instance(first, SOPClassUID=kind) for kind in kinds))
    with provider(*((kind, IMPLICIT) for kind in kinds)) as peer:
        assert move(server, by_study(first), server.add_peer(peer.port))[-1][0].Status == 0
    assert (len(peer.stored), len(peer.associations)) == (60, 2)


def test_failures_are_listed_and_the_rest_goes_on(server):
    members = study_of(server, 5)
    server.file_of(members[0]).unlink()
    statuses = {members[1].SOPInstanceUID: 0xA700, members[2].SOPInstanceUID: 0xB000}
    with provider(
        CAPTURE, on_store=lambda e: statuses.get(e.request.AffectedSOPInstanceUID, 0)
    ) as peer:
        status, failed = move(server, by_study(members[0]), server.add_peer(peer.port))[-1]
    assert (status.Status, *counts(status)) == (0xB000, None, 2, 2, 1)
    assert failed.FailedSOPInstanceUIDList == [each.SOPInstanceUID for each in members[:2]]


def test_an_unknown_and_an_absent_destination(server):
    identifier = by_study(study_of(server, 2)[0])
    assert move(server, identifier, "NOBODY")[-1][0].Status == 0xA801
    status, failed = move(server, identifier, server.add_peer(tools.free_port()))[-1]
    assert (status.Status, len(failed.FailedSOPInstanceUIDList)) == (0xA702, 2)
    assert "Cannot reach" in status.ErrorComment


def test_a_peer_that_drops_mid_object_is_called_again(server):
    members = study_of(server, 3, PixelData=bytes(1 << 20))
    with provider(CAPTURE) as peer, socket.create_server(("127.0.0.1", 0)) as door:

        def relay(source, sink, allowance):
            with source, sink, suppress(OSError):
                while (data := source.recv(65536)) and (allowance := allowance - len(data)) > 0:
                    sink.sendall(data)
                for each in (source, sink):
                    each.shutdown(socket.SHUT_RDWR)

        def attend():
            for allowance in (1_500_000, 10**9):
                ours, theirs = door.accept()[0], socket.create_connection(("127.0.0.1", peer.port))
                for arguments in ((ours, theirs, allowance), (theirs.dup(), ours.dup(), 10**9)):
                    threading.Thread(target=relay, args=arguments, daemon=True).start()

        threading.Thread(target=attend, daemon=True).start()
        status, failed = move(server, by_study(members[0]), server.add_peer(door.getsockname()[1]))[
            -1
        ]
    assert (status.Status, failed.FailedSOPInstanceUIDList) == (0xB000, members[1].SOPInstanceUID)
    assert uids_of(peer) == [members[0].SOPInstanceUID, members[2].SOPInstanceUID]


def test_parallel_moves_keep_to_their_own_peers(server):
    studies, together = [study_of(server, 4) for _ in range(3)], threading.Barrier(3, timeout=30)
    with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
        peers = [
            stack.enter_context(provider(CAPTURE, on_store=lambda _: together.wait() * 0))
            for _ in studies
        ]
        titles = [server.add_peer(peer.port) for peer in peers]
        list(
            pool.map(
                lambda members, title: move(server, by_study(members[0]), title), studies, titles
            )
        )
    assert [uids_of(peer) for peer in peers] == [
        [each.SOPInstanceUID for each in s] for s in studies
    ]


@pytest.mark.slow
def test_a_slow_move_stays_in_touch_and_can_be_cancelled(server):
    members, may_answer = study_of(server, 3), threading.Event()
    with (
        provider(CAPTURE, on_store=lambda _: may_answer.wait(30) * 0) as peer,
        associated(server, MOVE) as association,
    ):
        answers = association.send_c_move(by_study(members[0]), server.add_peer(peer.port), MOVE)
        assert counts(next(answers)[0]) == [3, 0, 0, 0]
        association.send_c_cancel(1, query_model=MOVE)
        threading.Timer(2, may_answer.set).start()  # nothing shows that the cancel has been read
        *_, (status, _) = answers
        assert (status.Status, *counts(status)) == (0xFE00, 2, 1, 0, 0)
        wait_for(lambda: peer.associations[0].is_released)


def get(server, sent, model=INSTANCE_GET, syntax=EXPLICIT, **keys):
    received = []
    handlers = [
        (evt.EVT_C_STORE, lambda e: received.append(samples.read(e.encoded_dataset())) or 0)
    ]
    identifier = item(
        QueryRetrieveLevel="FRAME" if keys else "IMAGE", SOPInstanceUID=sent.SOPInstanceUID, **keys
    )
    options = {"ext_neg": [build_role(CAPTURE, scp_role=True)], "evt_handlers": handlers}
    with associated(server, model, (CAPTURE, syntax), **options) as association:
        *_, (status, _) = association.send_c_get(identifier, model)
    return received[0] if status.Status == 0 else status.Status


def cine(**more):
    timed = {"FrameTime": 100, "FrameIncrementPointer": [0x00181063, 0x00182001]}
    groups = [item(FrameContentSequence=[item(FrameAcquisitionNumber=n)]) for n in range(1, 7)]
    pixels = np.repeat(np.arange(1, 7, dtype="u1"), 9).reshape(6, 1, 9)
    return image(
        pixels,
        PageNumberVector=list(range(1, 7)),
        PerFrameFunctionalGroupsSequence=groups,
        **timed | more,
    )


@pytest.mark.parametrize(
    ("held", "wanted"),
    [(EXPLICIT, EXPLICIT), (uids.RLELossless,) * 2, (uids.RLELossless, IMPLICIT)],
)
@pytest.mark.parametrize(
    ("keys", "numbers"),
    [
        ({"SimpleFrameList": [2, 5, 9]}, [2, 5]),
        ({"CalculatedFrameList": [1, 1, 1, 2, 0xFFFFFFFF, 2]}, [1, 2, 4, 6]),
        ({"TimeRange": [0.15, 0.4]}, [3, 4, 5]),
    ],
)
def test_frames_come_as_a_new_instance(server, held, wanted, keys, numbers):
    sent = cine()
    if held != EXPLICIT:
        sent.compress(held, generate_instance_uid=False)
    new = get(server, server.store(sent), syntax=wanted, **keys)
    assert new.pixel_array[:, 0, 0].tolist() == new.PageNumberVector == numbers
    assert [
        g.FrameContentSequence[0].FrameAcquisitionNumber
        for g in new.PerFrameFunctionalGroupsSequence
    ] == numbers
    assert (new.FrameDelay + np.cumsum(new.FrameTimeVector)).tolist() == [
        (n - 1) * 100 for n in numbers
    ]
    assert "FrameTime" not in new and new.FrameIncrementPointer[0] == 0x00181065
    (record,) = new.FrameExtractionSequence
    assert record.MultiFrameSourceSOPInstanceUID == sent.SOPInstanceUID != new.SOPInstanceUID
    assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
    assert {keyword: record.get(keyword) for keyword in keys} == keys


def test_one_bit_frames_are_moved_without_gaps(server):
    bits = np.random.default_rng(5).integers(0, 2, (4, 3, 5), "u1")
    sent = server.store(image(bits, bits=1, BitsAllocated=1, PixelData=pack_bits(bits)))
    identifier = item(
        QueryRetrieveLevel="FRAME", SOPInstanceUID=sent.SOPInstanceUID, SimpleFrameList=[2, 4]
    )
    with provider(CAPTURE) as peer:
        move(server, identifier, server.add_peer(peer.port), INSTANCE_MOVE)
    assert np.array_equal(peer.stored[0][1].pixel_array, bits[1::2])


@pytest.mark.parametrize(
    ("changes", "keys", "status"),
    [
        ({}, {"SimpleFrameList": [7]}, 0xAA00),
        ({"NumberOfFrames": None}, {"SimpleFrameList": [1]}, 0xAA01),
        ({"FrameTime": None}, {"TimeRange": [0.0, 1.0]}, 0xAA03),
        ({}, {"SimpleFrameList": [2, 1]}, 0xAA04),
        ({}, {"CalculatedFrameList": [1, 4, 0]}, 0xAA04),
        ({}, {"SimpleFrameList": [1], "TimeRange": [0.0, 1.0]}, 0xAA04),
    ],
)
def test_a_frame_request_that_cannot_be_met(server, changes, keys, status):
    assert get(server, server.store(cine(**changes)), **keys) == status


def test_without_bulk_data(server):
    sent = cine(
        WaveformSequence=[item(WaveformBitsAllocated=16, WaveformData=b"ab")],
        EncapsulatedDocument=b"cd",
    )
    sent.add_new(0x60023000, "OW", b"ef")
    sent.compress(uids.RLELossless, generate_instance_uid=False)
    bare = get(server, server.store(sent), WITHOUT_BULK)
    missing = {each.tag for each in sent.iterall()} - {each.tag for each in bare.iterall()}
    assert missing == {0x7FE00010, 0x60023000, 0x54001010, 0x00420011}
    assert bare.SOPInstanceUID == sent.SOPInstanceUID


def test_the_uid_of_some_frames_is_derived_as_in_the_first_release(server):
    """Otherwise a peer that asks for the same frames after an upgrade gets a second instance."""
    sent = server.store(cine())
    stored = server.get(path_of(sent), "application/dicom; transfer-syntax=*", original="true")
    selection = (
        "Extract(indices=[1, 4], keyword='SimpleFrameList', asked=[2, 5], times=[100.0, 400.0])"
    )
    with Archive(Settings(data=server.data)) as archive:
        expected = archive.deidentifier.uid(f"{sha256(stored.content).hexdigest()} {selection}")
    assert get(server, sent, SimpleFrameList=[2, 5]).SOPInstanceUID == expected


def test_c_get_sends_nothing_to_a_caller_that_has_not_taken_the_scp_role(server):
    sent, requests = server.store(instance()), []
    handlers = [(evt.EVT_DIMSE_RECV, lambda event: requests.append(type(event.message).__name__))]
    with associated(server, STUDY_ROOT_GET, CAPTURE, evt_handlers=handlers) as association:
        ((status, identifier),) = association.send_c_get(by_study(sent), STUDY_ROOT_GET)
    assert status.Status == 0xA702 and "No SCP role" in status.ErrorComment
    assert identifier.FailedSOPInstanceUIDList == sent.SOPInstanceUID and requests == ["C_GET_RSP"]
