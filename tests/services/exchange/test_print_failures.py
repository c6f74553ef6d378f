"""No film is printed twice unasked, and none counts as printed that the printer did not take."""

import socket
import threading
from collections import Counter
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from types import SimpleNamespace

import numpy as np
import pytest
from pynetdicom import AE, evt
from pynetdicom.dimse_primitives import N_EVENT_REPORT
from pynetdicom.dsutils import encode

from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import State
from app.config import Settings
from app.errors import Unavailable
from app.services import jobs
from app.services.archive import Archive
from app.services.background import cancelling
from app.services.exchange import printing
from app.services.startup import opening
from bridge import client
from bridge.scu import printing as print_scu
from tests.rig import calls
from tests.rig.calls import CALLER
from tests.rig.samples import image, item, uid
from tests.rig.server import wait_for

PRINT_MANAGEMENT = "1.2.840.10008.5.1.1.9"
PRINT_JOB = "1.2.840.10008.5.1.1.14"
PRINTER = "1.2.840.10008.5.1.1.16"
PIXELS = np.arange(256, dtype="u2").reshape(16, 16)


class ScriptedPrinter:
    """Answers well, except where `script` has a status or a function for a request's nth turn."""

    def __init__(self):
        self.script, self.requests = {}, Counter()

    def answer(self, request, event, reply=None):
        self.requests[request] += 1
        status = self.script.get((request, self.requests[request]), 0)
        if callable(status):
            return status(event) or (0, reply)
        return status, reply

    def on_get(self, event):
        if event.request.RequestedSOPClassUID == PRINT_JOB:
            return self.answer("job", event, item(ExecutionStatus="DONE"))
        return self.answer("status", event, item(PrinterStatus="NORMAL"))

    def on_create(self, event):
        boxes = [item(ReferencedSOPInstanceUID=uid())]
        reply = item(AffectedSOPInstanceUID=uid(), ReferencedImageBoxSequence=boxes)
        is_session = "NumberOfCopies" in event.attribute_list
        return self.answer("session" if is_session else "box", event, reply)

    def on_action(self, event):
        (reply := item()).add_new(0x21000500, "SQ", [item(ReferencedSOPInstanceUID=uid())])
        return self.answer("print", event, reply)


@contextmanager
def listening(printer):
    entity = AE()
    for sop_class in (PRINT_MANAGEMENT, PRINT_JOB):
        entity.add_supported_context(sop_class)
    handlers = [
        (evt.EVT_CONN_OPEN, send_without_delay),
        (evt.EVT_N_GET, printer.on_get),
        (evt.EVT_N_CREATE, printer.on_create),
        (evt.EVT_N_SET, partial(printer.answer, "image")),
        (evt.EVT_N_ACTION, printer.on_action),
        (evt.EVT_N_DELETE, lambda event: printer.answer("delete", event)[0]),
    ]
    running = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        yield running.server_address[1]
    finally:
        entity.shutdown()


def send_without_delay(event):
    event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)


def drop(event):
    event.assoc.abort()


def says(**attributes):
    return lambda _: (0, item(**attributes))


def report(event, sop_class, instance, event_type, **information):
    """Send an N-EVENT-REPORT while a request is being answered."""
    request = N_EVENT_REPORT()
    request.MessageID, request.EventTypeID = 1, event_type
    request.AffectedSOPClassUID, request.AffectedSOPInstanceUID = sop_class, instance
    syntax = event.context.transfer_syntax
    request.EventInformation = BytesIO(encode(item(**information), syntax.is_implicit_VR, True))
    event.assoc.dimse.send_msg(request, event.context.context_id)
    _, response = event.assoc.dimse.get_msg(block=True)
    assert response.Status == 0


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    printer = ScriptedPrinter()
    with listening(printer) as port:
        peers = {"LASER": {"host": "127.0.0.1", "port": port, "film": {"annotate": False}}}
        settings = Settings(data=tmp_path_factory.mktemp("print"), peers=peers)
        with opening.prepare(Archive(settings)) as archive:
            yield SimpleNamespace(archive=archive, printer=printer)


class TwoFilms:
    """A job that prints two films. The test makes its attempts, without the pauses between."""

    def __init__(self, site):
        self.archive, self.printer = site.archive, site.printer
        self.printer.requests.clear()
        self.first = image(PIXELS, InstanceNumber=2)
        calls.store(self.archive, self.first, image(PIXELS, self.first, InstanceNumber=3))
        request = printing.PrintRequest(self.first.StudyInstanceUID)
        self.id = printing.print_later(self.archive, CALLER, "LASER", request).id

    def attempt(self, script=None):
        self.printer.script = script or {}
        waiting = jobs.get(self.archive, CALLER, self.id)
        self.archive.catalog.write(partial(job_queue.postpone, waiting=waiting, until=0))
        claimed = self.archive.catalog.write(partial(job_queue.claim, job_id=self.id))
        networks = SimpleNamespace(dimse=client)
        jobs.attempt(self.archive, claimed, partial(printing.run, self.archive, networks))
        return jobs.get(self.archive, CALLER, self.id)

    def retry(self):
        jobs.retry(self.archive, CALLER, self.id)
        return self.attempt()

    def cancel(self, _):
        cancelling.cancel(self.archive, CALLER, self.id)

    @property
    def sent(self):
        """How often the printer has been told to print."""
        return self.printer.requests["print"]


@pytest.fixture
def films(site):
    return TwoFilms(site)


@pytest.mark.parametrize("request_name", ["print", "job"])
def test_a_film_whose_fate_is_unknown_waits_for_a_person(films, request_name):
    job = films.attempt({(request_name, 2): drop})
    assert (job.state, job.result["printed"], job.result["unknown"]) == (State.FAILED, 1, 2)
    assert "Whether film 2 was printed is not known" in job.error
    job = films.retry()
    assert (job.state, job.result) == (State.DONE, {"films": 2, "printed": 2, "warnings": []})
    assert films.sent == 3


@pytest.mark.parametrize(
    ("turn", "answer", "sent"),
    [
        (("image", 2), drop, 2),
        (("delete", 1), drop, 2),
        (("image", 2), 0xC605, 2),
        (("print", 2), 0xC602, 3),
        (("status", 2), says(PrinterStatus="FAILURE", PrinterStatusInfo="FILM JAM"), 2),
    ],
)
def test_a_film_that_was_certainly_not_printed_is_sent_again(films, turn, answer, sent):
    job = films.attempt({turn: answer, ("image", 1): 0xB604})
    assert (job.state, job.result["printed"]) == (State.WAITING, 1)
    job = films.attempt()
    assert (job.state, job.result["printed"], films.sent) == (State.DONE, 2, sent)
    assert "shrank" in job.result["warnings"][0]


def test_a_printer_may_hang_up_after_the_last_film(films):
    assert films.attempt({("delete", 2): drop}).state == State.DONE


@pytest.mark.parametrize(
    ("turn", "status", "cause"),
    [
        (("print", 1), 0xB603, "page empty"),
        (("print", 1), 0xB602, "page empty"),
        (("print", 1), 0xC613, "larger than its box"),
        (("box", 1), 0xC616, "earlier film"),
    ],
)
def test_an_empty_page_or_a_refusal_is_no_printed_film(films, turn, status, cause):
    job = films.attempt({turn: status})
    assert (job.state, job.result) == (State.FAILED, {"films": 2, "printed": 0, "warnings": []})
    assert f"{status:04X}" in job.error and cause in job.error


def test_a_failure_that_the_printer_announces_holds_the_film_back(films):
    def jam(event):
        report(event, PRINTER, f"{PRINTER[:-2]}17", 3, PrinterStatusInfo="FILM JAM")

    job = films.attempt({("image", 1): jam})
    assert (job.state, films.sent) == (State.WAITING, 0) and "FILM JAM" in job.error


@pytest.mark.parametrize(
    ("event_type", "state", "printed"), [(3, State.WAITING, 1), (4, State.FAILED, 0)]
)
def test_the_end_of_a_job_that_is_announced_counts_though_the_printer_then_drops(
    films, event_type, state, printed
):
    def announce_and_drop(event):
        job_uid = event.request.RequestedSOPInstanceUID
        report(event, PRINT_JOB, job_uid, event_type, ExecutionStatusInfo="UNKNOWN")
        drop(event)

    job = films.attempt({("job", 1): announce_and_drop})
    assert (job.state, job.result["printed"], job.result.get("unknown")) == (state, printed, None)


def test_a_film_that_is_taken_but_not_confirmed_has_a_warning(films, monkeypatch):
    monkeypatch.setattr(print_scu, "_JOB_TIMEOUT_SECONDS", 0)
    pending = says(ExecutionStatus="PENDING", ExecutionStatusInfo="SUPPLY EMPTY")
    job = films.attempt({("job", 1): pending, ("job", 2): 0x0110})
    assert job.state == State.DONE
    assert [warning.partition("not confirmed it. ")[2] for warning in job.result["warnings"]] == [
        "It says: PENDING SUPPLY EMPTY",
        "It says: nothing",
    ]


def test_a_job_does_not_go_on_once_its_images_have_shifted(films):
    films.attempt({("image", 2): drop})
    calls.store(films.archive, image(PIXELS, films.first, InstanceNumber=1))
    job = films.attempt()
    assert (job.state, films.sent) == (State.FAILED, 1) and "have changed" in job.error


def test_no_film_is_printed_that_cannot_be_recorded_first(films, monkeypatch):
    def fail(*_, **__):
        raise Unavailable("The catalog is away")

    with monkeypatch.context() as patch:
        patch.setattr(job_queue, "save_progress", fail)
        assert (films.attempt().state, films.sent) == (State.WAITING, 0)
    assert (films.attempt().state, films.sent) == (State.DONE, 2)


@pytest.mark.parametrize("turn", [("print", 1), ("image", 2)])
def test_a_cancelled_job_prints_no_more_and_a_retry_prints_the_rest(films, turn):
    job = films.attempt({turn: films.cancel})
    assert (job.state, job.result["printed"], films.sent) == (State.CANCELLED, 1, 1)
    assert (films.retry().state, films.sent) == (State.DONE, 2)


@pytest.mark.slow
def test_a_film_is_not_sent_again_after_the_archive_died_with_it_in_hand(start):
    printer, has_died = ScriptedPrinter(), threading.Event()
    printer.script = {("print", 1): lambda _: has_died.wait(60) and None}
    with listening(printer) as port:
        server = start()
        study = server.store(image(PIXELS)).StudyInstanceUID
        job = server.api("POST", f"peers/{server.add_peer(port)}/print", {"study": study})
        wait_for(lambda: printer.requests["print"])
        server.kill()
        has_died.set()

        server = start()
        (failed,) = wait_for(lambda: server.jobs(state="failed"), 2 * job_queue.LEASE_SECONDS + 30)
        assert "Whether film 1 was printed is not known" in failed["error"]
        assert printer.requests["print"] == 1
        server.api("POST", f"jobs/{job['id']}/retry")
        wait_for(lambda: server.jobs(kind="print", state="done"))
        assert printer.requests["print"] == 2
