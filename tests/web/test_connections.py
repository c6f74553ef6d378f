"""The limits on HTTP connections and on the heads of requests, on bare sockets."""

import http.client
import json
import socket
import ssl
from contextlib import ExitStack, suppress

import pytest

from app.config import MIB
from tests.rig import tools
from tests.rig.caps import capped
from tests.rig.samples import instance
from tests.rig.server import Server, path_of, wait_for

HEALTH = b"GET /health HTTP/1.1\r\nHost: localhost\r\n"
UPLOAD = b"POST /dicomweb/studies HTTP/1.1\r\nHost: localhost\r\n"


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("crowded"), "limits.http_connections = 4")
    yield running
    running.stop()
    assert "Traceback" not in running.log


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    kinds = ("head", "idle", "upload", "download")
    settings = "\n".join(f"http.{kind}_timeout_seconds = 0.3" for kind in kinds)
    running = Server(tmp_path_factory.mktemp("impatient"), settings)
    yield running
    running.stop()
    assert "Traceback" not in running.log


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def opener(server, sent=b""):
            address = "127.0.0.1", int(server.root.rpartition(":")[2])
            connection = stack.enter_context(socket.create_connection(address, timeout=20))
            connection.sendall(sent)
            return connection

        yield opener


def answer(connection):
    """The next response's status, and its problem's detail if it is one."""
    response = http.client.HTTPResponse(connection)
    response.begin()
    body = response.read()
    return response.status, json.loads(body)["detail"] if response.status >= 400 else ""


def read_to_end(connection):
    received = bytearray()
    with suppress(ConnectionResetError):
        while chunk := connection.recv(MIB):
            received += chunk
    return received


@pytest.mark.parametrize(
    ("make", "status", "limit"),
    [
        (lambda: HEALTH + b"A: " + b"a" * 60 * MIB, 431, "request_head_size"),
        (lambda: HEALTH + b"A: " + b"a" * 140_000 + b"\r\n\r\n", 431, "request_head_size"),
        (lambda: HEALTH + b"A:\r\n" * 201 + b"\r\n", 431, "request_headers"),
        (lambda: HEALTH + b"A:\r\n" * 1000, 431, "request_headers"),
        (lambda: b"GET /" + b"a" * 65_535 + b" HTTP/1.1\r\n\r\n", 414, "url_length"),
        (lambda: b"GET /" + b"a" * 10 * MIB, 414, "url_length"),
        (
            lambda: UPLOAD + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nA: " + b"a" * MIB,
            431,
            "request_head_size",
        ),
    ],
    ids=["endless", "whole", "headers", "endless headers", "URL", "endless URL", "trailers"],
)
def test_a_large_head_is_refused_by_name(crowded, connect, make, status, limit):
    with capped(crowded, mebibytes=50, seconds=1):
        found, detail = answer(connect(crowded, make()))
    assert found == status and f"limits.{limit} " in detail


def test_the_limit_is_on_each_head_and_not_on_the_connection(crowded, connect):
    connection = connect(crowded)
    request = b"GET /health?%b HTTP/1.1\r\nHost: localhost\r\nA: %b\r\n\r\n"
    for _ in range(3):
        connection.sendall(request % (b"a" * (65_535 - len("/health?")), b"a" * 60_000))
        assert answer(connection)[0] == 200


def test_what_is_not_http_gets_a_problem(crowded, connect):
    assert answer(connect(crowded, b"\1\0\0\0\0\0")) == (400, "This is not valid HTTP")


def test_pipelined_requests_are_answered_up_to_a_bound(crowded, connect):
    received = read_to_end(connect(crowded, (HEALTH + b"\r\n") * 1000))
    assert received.count(b"HTTP/1.1 200") == received.count(b"HTTP/1.1 ") == 65


def test_idle_connections_give_way_the_oldest_first(crowded, connect):
    used = connect(crowded, HEALTH + b"\r\n")
    assert answer(used)[0] == 200
    silent = [connect(crowded) for _ in range(20)]
    assert answer(connect(crowded, HEALTH + b"\r\n"))[0] == 200
    assert read_to_end(used) == b""
    assert answer(silent[0]) == (503, "limits.http_connections = 4 are open; try again")
    silent[-1].sendall(HEALTH + b"\r\n")
    assert answer(silent[-1])[0] == 200


def test_busy_connections_stay_and_a_further_one_is_refused(crowded, connect):
    uploads = []
    for _ in range(4):
        upload = connect(crowded, UPLOAD + b"Content-Length: 4\r\nExpect: 100-continue\r\n\r\n")
        assert upload.recv(100).startswith(b"HTTP/1.1 100")
        uploads.append(upload)
    status, detail = answer(connect(crowded, HEALTH + b"\r\n"))
    assert status == 503 and "limits.http_connections" in detail
    for upload in uploads:
        upload.sendall(b"junk")
        assert upload.recv(12) == b"HTTP/1.1 400"


def test_connections_that_say_nothing_more_are_closed(impatient, connect):
    silent = connect(impatient)
    used = connect(impatient, HEALTH + b"\r\n")
    answered = connect(impatient, HEALTH + b"Content-Length: 9\r\n\r\n")
    assert answer(used)[0] == answer(answered)[0] == 200
    answered.sendall(b"a")  # with which uvicorn forgets its own timer
    assert read_to_end(silent) == read_to_end(used) == read_to_end(answered) == b""


def test_a_head_that_dribbles_is_given_up(impatient, connect):
    connection = connect(impatient, HEALTH + b"A: ")
    wait_for(lambda: connection.sendall(b"a") or "with 408" in impatient.log)
    status, detail = answer(connection)
    assert status == 408 and "http.head_timeout_seconds" in detail


def test_a_client_that_takes_nothing_is_dropped(impatient, connect):
    sent = impatient.store(instance(PixelData=bytes(24 * MIB)))
    request = f"GET /dicomweb{path_of(sent)} HTTP/1.1\r\nHost: localhost\r\n\r\n"
    connection = connect(impatient, request.encode())
    wait_for(lambda: "http.download_timeout_seconds" in impatient.log)
    assert 0 < len(read_to_end(connection)) < 24 * MIB


@pytest.mark.slow
def test_the_limits_hold_under_tls(start, connect, tmp_path):
    certificate = tools.certificate(tmp_path / "archive")
    server = start(
        f"tls.certificate = '{certificate}'\nlimits.http_connections = 4\n"
        "http = { tls = true, head_timeout_seconds = 2 }"
    )
    context = ssl.create_default_context(cafile=certificate)
    silent = [connect(server) for _ in range(20)]
    with context.wrap_socket(connect(server), server_hostname="127.0.0.1") as secure:
        secure.sendall(HEALTH + b"\r\n")
        assert answer(secure)[0] == 200
        secure.sendall(HEALTH + b"A: " + b"a" * MIB)
        assert answer(secure)[0] == 431
    assert all(read_to_end(connection) == b"" for connection in silent)
    assert "Traceback" not in server.log
