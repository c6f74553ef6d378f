"""A request gets a status whatever goes wrong in its handler, and the association goes on."""

import errno
import socket
import threading
from types import SimpleNamespace

import pytest
from pynetdicom.sop_class import StorageCommitmentPushModel, Verification

from app.config import Settings
from app.dicom import sop_classes
from app.errors import Unavailable
from app.main import NETWORKS
from app.services.archive import Archive
from app.services.preservation import eviction
from app.services.startup import opening
from app.storage.spool import Spool
from bridge.scp import query
from bridge.scp.listener import Listener, WorkerCounts
from tests.rig import dimse, samples


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A DIMSE server in this process, so that faults can be put into it."""
    with opening.prepare(Archive(Settings(data=tmp_path_factory.mktemp("node")))) as archive:
        listening = socket.create_server(("127.0.0.1", 0))
        listener = Listener(archive, NETWORKS, listening, WorkerCounts(1), 0)
        (thread := threading.Thread(target=listener.run, args=[0])).start()
        yield SimpleNamespace(archive=archive, port=listening.getsockname()[1])
        listener.stop()
        thread.join()


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("place", "error", "status"),
    [
        ("keep", RuntimeError("a bug"), 0x0110),
        ("keep", OSError(errno.EIO, "I/O error"), 0xA700),
        ("write", RuntimeError("a bug"), 0x0110),
    ],
)
def test_a_store(node, monkeypatch, place, error, status):
    sent = samples.instance()
    with dimse.associated(node, sent.SOPClassUID) as association:
        monkeypatch.setattr(node.archive.files if place == "keep" else Spool, place, raising(error))
        assert association.send_c_store(sent).get("Status") == status
        monkeypatch.undo()
        assert association.send_c_store(sent).get("Status") == 0


def test_a_search_and_a_commitment_report(node, monkeypatch):
    monkeypatch.setattr(query.FindRequest, "send_matches", raising(KeyError("a bug")))
    monkeypatch.setattr(eviction, "receive_commitment_report", raising(Unavailable("read-only")))
    contexts = dimse.STUDY_ROOT_FIND, StorageCommitmentPushModel, Verification
    with dimse.associated(node, *contexts) as association:
        ((found, _),) = association.send_c_find(
            samples.item(QueryRetrieveLevel="STUDY"), dimse.STUDY_ROOT_FIND
        )
        reported, _ = association.send_n_event_report(
            samples.item(TransactionUID="1.2"),
            1,
            StorageCommitmentPushModel,
            sop_classes.COMMITMENT_INSTANCE,
        )
        assert (found.get("Status"), reported.get("Status")) == (0x0110, 0x0110)
        assert association.send_c_echo().Status == 0
