"""The limits on what a DIMSE peer sends, and on connections that send nothing."""

import socket
import struct
from contextlib import ExitStack, suppress

import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom.sop_class import ModalityPerformedProcedureStep, Verification

from app.config import MIB
from tests.rig import dimse, samples
from tests.rig.caps import capped
from tests.rig.server import Server, wait_for

SETTINGS = "[limits]\ndimse_connections = 3\nmessage_size = '2 MiB'\nitems = 50"


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("limited"), SETTINGS)
    yield running
    running.stop()


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=20)


def pdu(pdu_type, body):
    return struct.pack(">BxI", pdu_type, len(body)) + body


def test_silent_connections_give_way_to_a_caller(limited):
    with ExitStack() as stack:
        established = stack.enter_context(dimse.associated(limited, Verification))
        silent = [stack.enter_context(connect(limited)) for _ in range(3)]
        silent[0].sendall(b"\1\0")  # the start of a request
        with dimse.associated(limited, Verification) as association:
            assert association.send_c_echo().Status == 0
        assert silent[0].recv(1) == b""
        assert established.send_c_echo().Status == 0
    assert "limits.dimse_connections" in limited.log


@pytest.mark.parametrize("pdu_type", [1, 4], ids=["a request", "data before a request"])
def test_a_large_pdu_is_not_parsed_before_there_is_an_association(limited, pdu_type):
    before = limited.log.count("limits.negotiation_size")
    with capped(limited, mebibytes=100), connect(limited) as connection:
        with suppress(ConnectionError):
            connection.sendall(pdu(pdu_type, b"\0\0\0\2\1\0" * 2 * MIB))
        wait_for(lambda: limited.log.count("limits.negotiation_size") > before)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (struct.pack(">IBB", 100_002, 1, 1) + bytes(100_000), "limits.command_size"),
        (b"\0\0\0\2\1\1" * 2 * MIB, "more than 65536 fragments"),
    ],
    ids=["a command set", "fragments"],
)
def test_a_flood_within_an_association_ends_it(limited, body, cause):
    with capped(limited, mebibytes=150), dimse.associated(limited, Verification) as association:
        association.dul.socket.socket.sendall(pdu(4, body))
        wait_for(lambda: association.is_aborted and cause in limited.log)


@pytest.mark.parametrize("syntax", [ImplicitVRLittleEndian, DeflatedExplicitVRLittleEndian])
def test_a_large_identifier_is_answered_and_the_association_goes_on(limited, syntax):
    model = dimse.STUDY_ROOT_FIND
    with capped(limited), dimse.associated(limited, (model, syntax)) as association:
        large = samples.item(QueryRetrieveLevel="STUDY", TextValue="a" * MIB)
        ((refusal, _),) = association.send_c_find(large, model)
        ((success, _),) = association.send_c_find(samples.item(QueryRetrieveLevel="STUDY"), model)
    assert refusal.Status == 0xA700 and "limits.identifier_size = 1048576" in refusal.ErrorComment
    assert success.Status == 0


@pytest.mark.parametrize(
    ("limit", "attributes"),
    [
        ("message_size", {"TextValue": "a" * 2 * MIB}),
        ("items", {"PerformedSeriesSequence": [samples.item() for _ in range(51)]}),
    ],
)
def test_a_large_procedure_step_is_refused_by_name(limited, limit, attributes):
    sop_class = ModalityPerformedProcedureStep
    with capped(limited), dimse.associated(limited, sop_class) as association:
        status, _ = association.send_n_create(samples.item(**attributes), sop_class, samples.uid())
    assert status.Status == 0x0110 and f"limits.{limit} " in status.ErrorComment
