"""An object in P-DATA-TF PDUs of every shape, on a bare socket (PS3.8 9.3.5)."""

import socket
import struct
from contextlib import contextmanager, suppress
from functools import cache

import pytest
from pydicom.uid import ExplicitVRLittleEndian, SecondaryCaptureImageStorage
from pynetdicom import dsutils, evt

from tests.rig import dimse, samples
from tests.rig.samples import instance
from tests.rig.server import path_of, wait_for

COMMAND, LAST = 1, 2
ACCEPTANCE, DATA, ABORT = b"\2", b"\4", b"\7"


def item(flags, fragment):
    return struct.pack(">IBB", len(fragment) + 2, 1, flags) + fragment


def pdu(*items):
    return struct.pack(">BxI", 4, sum(map(len, items))) + b"".join(items)


def items_of(sent, size):
    command = samples.item(
        AffectedSOPClassUID=sent.SOPClassUID,
        AffectedSOPInstanceUID=sent.SOPInstanceUID,
        CommandField=1,
        MessageID=1,
        CommandDataSetType=0,
    )
    parts = {COMMAND: dsutils.encode(command, True, True), 0: dsutils.encode(sent, False, True)}
    return [
        item(kind | LAST * (at + size >= len(data)), data[at : at + size])
        for kind, data in parts.items()
        for at in range(0, len(data), size)
    ]


@cache
def association_request(server):
    """As pynetdicom writes it."""
    written, context = [], (SecondaryCaptureImageStorage, ExplicitVRLittleEndian)
    handlers = [(evt.EVT_DATA_SENT, lambda event: written.append(event.data))]
    with dimse.associated(server, context, evt_handlers=handlers):
        return wait_for(lambda: written)[0]


def next_pdu(connection):
    head = connection.recv(6, socket.MSG_WAITALL)
    return head and head + connection.recv(int.from_bytes(head[2:]), socket.MSG_WAITALL)


@contextmanager
def connected(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(association_request(server))
        assert next_pdu(connection)[:1] == ACCEPTANCE
        yield connection


@pytest.mark.parametrize("size", [2, 100, 10_000])
@pytest.mark.parametrize("to_a_pdu", [1, 3, 10_000])
def test_any_division_into_fragments_pdus_and_packets_is_the_same_object(server, size, to_a_pdu):
    items = items_of(sent := instance(), size)
    stream = b"".join(pdu(*items[at : at + to_a_pdu]) for at in range(0, len(items), to_a_pdu))
    with connected(server) as connection:
        for at in range(0, len(stream), 5):
            connection.sendall(stream[at : at + 5])
        assert next_pdu(connection)[:1] == DATA
    assert server.fetch(sent).endswith(dsutils.encode(sent, False, True))


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda last: pdu(last)[:-2], id="the PDU is cut short"),
        pytest.param(lambda last: pdu(last)[:3], id="its head is cut short"),
        pytest.param(lambda last: pdu(last[:-2]), id="the item overruns the PDU"),
        pytest.param(lambda last: pdu(last, b"\0\0"), id="junk follows the item"),
        pytest.param(lambda last: pdu(b"\0\0\0\1\1", last), id="an item is empty"),
        pytest.param(lambda last: b"\x09" + pdu(last)[1:], id="its type is unknown"),
        pytest.param(lambda last: b"\4\0\xff\xff\xff\xff" + last, id="it claims 4 GiB"),
    ],
)
def test_a_faulty_last_pdu_stores_nothing(server, spoil):
    *sound, last = items_of(sent := instance(), 100)
    with connected(server) as connection, suppress(ConnectionResetError):
        connection.sendall(pdu(*sound) + spoil(last))
        with suppress(OSError):  # the archive may have hung up first
            connection.shutdown(socket.SHUT_WR)
        assert next_pdu(connection)[:1] in (b"", ABORT)
    wait_for(server.has_no_spools)
    assert server.get(path_of(sent)).status_code == 404
