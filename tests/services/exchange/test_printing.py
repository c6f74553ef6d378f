"""Printing, on DCMTK's printer and on one that misbehaves."""

import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from pydicom import dcmread
from pynetdicom import AE, evt

from tests.rig.printers import dcmtk_printer
from tests.rig.samples import image, item, uid
from tests.rig.server import wait_for

RAMP = np.tile(np.arange(0, 4096, 16, dtype="u2"), (64, 1))
PRINTER = r"""
DisplayFormat = 1,1\1,2\2,1\2,2
FilmSizeID = 8INX10IN\14INX17IN
MediumType = PAPER\BLUE FILM
FilmDestination = MAGAZINE\PROCESSOR
MagnificationType = REPLICATE\CUBIC
SmoothingType = NONE\SOFT
BorderDensity = WHITE\BLACK
EmptyImageDensity = WHITE\150
MinDensity = 20
MaxDensity = 320
Supports12Bit = true
SupportsTrim = true
"""


def ramps(server, count):
    first = image(RAMP, WindowCenter=2048, WindowWidth=4096, InstanceNumber=1)
    others = (
        image(RAMP[:, ::-1], first, WindowCenter=2048, WindowWidth=4096) for _ in range(count - 1)
    )
    return server.store(first, *others).StudyInstanceUID


def finished(server, title, **request):
    job = server.api("POST", f"peers/{title}/print", request, 202)
    return lambda: wait_for(
        lambda: (
            (now := server.api("GET", f"jobs/{job['id']}"))["state"] in ("done", "failed") and now
        )
    )


def test_dcmprscp_receives_the_films_as_they_were_asked_for(server, tmp_path):
    study = ramps(server, 3)
    defaults = {
        "priority": "high",
        "medium": "blue film",
        "destination": "PROCESSOR",
        "bits": 12,
        "orientation": "LANDSCAPE",
        "size": "14INX17IN",
        "magnification": "CUBIC",
        "trim": True,
        "smoothing": "SOFT",
        "border_density": "BLACK",
        "empty_density": 150,
        "min_density": 25,
        "max_density": 300,
        "polarity": "REVERSE",
    }
    with dcmtk_printer(tmp_path, PRINTER) as port:
        server.add_peer(port, "PRINTER", film=defaults)
        done = server.command(
            "print", "PRINTER", study, "--layout", "2,1", "--copies", 2, "--film", "annotate=no"
        )
        assert done.stdout == "2 films printed\n", done.stderr
        refused = finished(server, "PRINTER", study=study, film={"size": "A3"})()
        assert refused["state"] == "failed" and "film box: status 0106" in refused["error"]
    films = [dcmread(path) for path in tmp_path.glob("SP_*")]
    assert sorted(len(each.ImageBoxContentSequence) for each in films) == [1, 2]
    box = films[0].FilmBoxContentSequence[0]
    assert (box.ImageDisplayFormat, box.FilmOrientation, box.FilmSizeID) == (
        "STANDARD\\2,1",
        "LANDSCAPE",
        "14INX17IN",
    )
    assert (box.MagnificationType, box.SmoothingType, box.Trim) == ("CUBIC", "SOFT", "YES")
    assert (box.BorderDensity, box.EmptyImageDensity, box.MinDensity, box.MaxDensity) == (
        "BLACK",
        "150",
        25,
        300,
    )
    assert films[0].ImageBoxContentSequence[0].Polarity == "REVERSE"
    pictures = [dcmread(path).pixel_array for path in tmp_path.glob("HG_*")]
    assert sorted(np.array_equal(each, RAMP) for each in pictures) == [False, False, True]


@contextmanager
def printer(statuses=(), jobs=()):
    """It answers with these printer statuses and job statuses, and then with good ones."""
    seen = SimpleNamespace(sessions=[], images=[], open=set(), most_open=0)
    statuses, jobs = list(statuses), list(jobs)

    def get(event):
        if event.request.RequestedSOPClassUID.endswith(".14"):
            return 0, item(
                ExecutionStatus=jobs.pop(0) if jobs else "DONE", ExecutionStatusInfo="JAM"
            )
        return 0, item(
            PrinterStatus=statuses.pop(0) if statuses else "NORMAL", PrinterStatusInfo="SUPPLY LOW"
        )

    def create(event):
        if "NumberOfCopies" in event.attribute_list:
            seen.sessions.append(event.attribute_list)
            seen.open.add(threading.get_ident())
            seen.most_open = max(seen.most_open, len(seen.open))
            time.sleep(0.3)
        boxes = [item(ReferencedSOPInstanceUID=uid())]
        return 0, item(AffectedSOPInstanceUID=uid(), ReferencedImageBoxSequence=boxes)

    def act(_):
        (reply := item()).add_new(0x21000500, "SQ", [item(ReferencedSOPInstanceUID=uid())])
        return 0, reply

    entity = AE()
    for number in (9, 14):
        entity.add_supported_context(f"1.2.840.10008.5.1.1.{number}")
    handlers = {
        evt.EVT_N_GET: get,
        evt.EVT_N_CREATE: create,
        evt.EVT_N_SET: lambda event: (seen.images.append(event.modification_list) or 0, None),
        evt.EVT_N_ACTION: act,
        evt.EVT_N_DELETE: lambda _: seen.open.discard(threading.get_ident()) or 0,
    }
    running = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=[*handlers.items()])
    seen.port = running.server_address[1]
    try:
        yield seen
    finally:
        entity.shutdown()


@pytest.mark.parametrize("bits", [8, 10])
def test_jobs_take_turns_and_each_image_bears_its_patient(server, bits):
    with printer() as seen:
        title, study = (
            server.add_peer(seen.port, film={"copies": 3, "priority": "LOW"}),
            ramps(server, 1),
        )
        waits = [finished(server, title, study=study, film={"bits": bits}) for _ in range(2)]
        assert [each()["state"] for each in waits] == ["done", "done"]
    assert (seen.most_open, seen.sessions[0].NumberOfCopies, seen.sessions[0].PrintPriority) == (
        1,
        3,
        "LOW",
    )
    (sent,) = seen.images[0].BasicGrayscaleImageSequence
    pixels = np.frombuffer(sent.PixelData, f"u{sent.BitsAllocated // 8}").reshape(sent.Rows, -1)
    picture, band = pixels[:128], pixels[128:]  # the ramp is doubled in size
    assert sent.BitsStored == bits and 0.99 < picture.max() / (2**bits - 1) <= 1
    assert (picture == picture[0]).all() and band[:, :60].max() > 0.8 * 2**bits


def test_the_printers_and_the_jobs_status_are_heeded(server):
    with printer(["FAILURE", "WARNING"], ["PRINTING", "DONE", "FAILURE"]) as seen:
        job = finished(server, server.add_peer(seen.port), study=ramps(server, 3))()
    assert (job["attempts"], job["state"], job["result"]["printed"]) == (2, "failed", 1)
    assert "JAM" in job["error"] and job["result"]["warnings"] == [
        "The printer reports: SUPPLY LOW"
    ]
