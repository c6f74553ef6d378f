"""What all the management routes do alike, where FastAPI by itself would do otherwise."""

import errno
import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from fastapi import APIRouter

from app.config import Settings
from app.services.monitoring import status as status_service
from app.web import application
from app.web.api import registry
from app.web.api.dependencies import Reader
from app.web.api.openapi import build_document
from app.web.api.route import management_router
from app.web.routes import Route
from tests.rig.embedded import Embedded
from tests.rig.people import person
from tests.rig.samples import instance


def request(server, method, path, **options):
    return server.http.request(method, f"{server.root}/api/v1/{path}", **options)


def start_upload(server, path):
    """Send a request's headers and the first byte of its body."""
    address = urlsplit(server.root)
    connection = socket.create_connection((address.hostname, address.port), timeout=30)
    head = f"POST /api/v1/{path} HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Length: 9\r\n\r\n"
    connection.sendall(head.encode() + b"{")
    return connection


@pytest.fixture
def embedded(tmp_path):
    with Embedded(Settings(data=tmp_path / "data")) as running:
        yield running


@pytest.mark.parametrize(
    ("path", "detail"),
    [
        ("jobs?limit=0", "limit=0 is not valid: expected a whole number from 1 to 1000"),
        ("jobs?limit=1.0", "limit=1.0 is not valid: expected a whole number from 1 to 1000"),
        ("jobs?cursor=x", f"cursor=x is not valid: expected a whole number from 0 to {2**63 - 1}"),
        (
            "jobs?state=x",
            "state is not valid: expected waiting or running or done or failed or cancelled",
        ),
        ("dose/events?format=x", "format is not valid: expected json or csv"),
        ("jobs?kind=%00", "kind is not valid: expected text"),
        ("jobs?kind=a&kind=b", "kind is given twice, with different values"),
        ("trash?since=x", "since is not valid: expected a time such as 2030-01-31T12:00:00Z"),
        ("dose/events?until=x", "until is not valid: expected a date such as 2030-01-31"),
        ("tokens?name=x", "name is not a parameter here; there are: since, limit, cursor"),
        ("status?patientid=1", "patientid is not a parameter here; there are: none"),
        ("status?anonymize=yes", "anonymize works only where whole DICOM objects are retrieved"),
    ],
)
def test_a_bad_parameter_is_a_problem_that_names_it(server, path, detail):
    response = request(server, "GET", path)
    assert response.headers["content-type"] == "application/problem+json"
    assert (response.status_code, response.json()["detail"]) == (400, detail)


@pytest.mark.parametrize("query", ["state=&kind=&limit=&cursor=", "limit=%20", "kind=a&kind=a"])
def test_a_parameter_may_be_empty_or_repeated_alike(server, query):
    assert request(server, "GET", f"jobs?{query}").status_code == 200


def test_an_empty_issuer_is_an_issuer(server):
    patient = person("Ash")
    server.store(instance(**patient), instance(**patient, IssuerOfPatientID="B"))
    path = f"patients/{patient['PatientID']}"
    assert request(server, "GET", path).status_code == 400
    assert request(server, "GET", f"{path}?issuer=").json()["issuer"] == ""


def test_a_query_that_is_not_utf_8_is_read_in_the_fallback_character_set(server):
    suffix = person("Ash")["PatientID"]
    order = server.api("POST", "worklist", {"PatientID": f"ö{suffix}", "PatientName": "Ash"})
    assert request(server, "GET", f"worklist?patient_id=%F6{suffix}").json()["items"] == [order]


@pytest.mark.parametrize("written", ["x", "-1", "+1", "1.0", "١", "9" * 19])
def test_a_path_id_that_is_no_number_is_not_found(server, written):
    problem = request(server, "GET", f"jobs/{written}").json()
    assert (problem["status"], problem["detail"]) == (
        404,
        f"There is nothing with the ID {written}",
    )


@pytest.mark.parametrize("content_type", ["application/x-www-form-urlencoded", "text/plain", None])
@pytest.mark.parametrize(
    ("body", "detail"),
    [
        (b"", "patient: Field required; into: Field required"),
        (b"[]", "The body: Input should be an object"),
        (b"{", "The body: Invalid JSON: EOF while parsing an object at line 1 column 1"),
        (b'{"patient": {"id": "a"}, "into": {}}', "into.id: Field required"),
    ],
)
def test_the_body_is_json_whatever_it_claims(server, content_type, body, detail):
    headers = {"Content-Type": content_type} if content_type else {}
    response = request(server, "POST", "corrections/merge", content=body, headers=headers)
    assert (response.status_code, response.json()["detail"]) == (400, detail)


def test_a_body_is_limited_in_size_and_in_silence(start):
    server = start("limits.header_size = '1 MiB'\nhttp.upload_timeout_seconds = 0.5")
    assert request(server, "POST", "tokens", content=b" " * (2 << 20)).status_code == 413
    with start_upload(server, "tokens") as connection:
        assert connection.recv(12) == b"HTTP/1.1 400"


def test_a_refusal_comes_before_the_body_and_the_parameters(embedded):
    token = embedded.api("POST", "tokens", {"name": "reader", "role": "reader"})["token"]
    with start_upload(embedded, "corrections/merge") as connection:
        assert connection.recv(12) == b"HTTP/1.1 401"
    reader = {"Authorization": f"Bearer {token}"}
    response = request(embedded, "POST", "qa/x/correct?PatientID=1", content=b"{", headers=reader)
    assert response.json()["detail"] == "This needs the role admin"


def test_stalled_writes_leave_threads_for_reads(embedded):
    with ExitStack() as uploads:
        for _ in range(45):  # more than the threads that reads have
            uploads.enter_context(start_upload(embedded, "worklist"))
        for _ in range(5):
            assert request(embedded, "GET", "status", timeout=20).status_code == 200


@pytest.mark.parametrize(
    ("error", "status"),
    [(OSError(errno.ENOSPC, "full"), 507), (OSError(errno.EIO, "bad"), 503), (KeyError(), 500)],
)
def test_a_failure_in_a_service_is_a_problem(embedded, monkeypatch, error, status):
    def fail(*_):
        raise error

    monkeypatch.setattr(status_service, "totals", fail)
    assert request(embedded, "GET", "status").json()["status"] == status


def test_headers_and_the_last_newline(server):
    response = request(server, "GET", "session?colour=red")
    assert response.content.endswith(b"}\n")
    assert "The parameter colour is not supported" in response.headers["warning"]
    assert response.headers["cache-control"] == "no-store"
    assert response.headers["content-security-policy"].startswith("sandbox")
    head = request(server, "HEAD", "session/")
    assert (head.content, int(head.headers["content-length"])) == (b"", len(response.content))
    emptied = request(server, "DELETE", "session")
    assert emptied.status_code == 204 and "content-type" not in emptied.headers


def test_unknown_paths_and_methods(server):
    assert request(server, "GET", "nothing").json()["status"] == 404
    for method, path, allowed in (("PUT", "status", "GET, HEAD"), ("GET", "samples", "POST")):
        response = request(server, method, path)
        assert (response.json()["status"], response.headers["allow"]) == (405, allowed)


def test_the_metrics_count_a_request_under_its_tag(embedded):
    request(embedded, "GET", "jobs/x")
    metrics = embedded.get(f"{embedded.root}/metrics").text
    assert 'filmroom_http_requests_total{group="Jobs",status="404"} 1' in metrics


def test_an_endpoint_cannot_be_left_open_by_mistake():
    def endpoint() -> int:
        return 1

    with pytest.raises(TypeError, match="Reader, Writer and Admin"):
        management_router("/new", "New").get("")(endpoint)
    plain = APIRouter()
    plain.get("/new")(endpoint)
    with pytest.raises(TypeError, match="authentication"):
        list(registry.routes_of(plain))


def test_only_routes_that_say_so_let_in_a_token_that_is_limited_to_studies():
    assert not Route("GET", "/dicomweb/new", print, "", "", {}, role="reader").is_by_study
    management = {route.path for route in registry.ROUTES if route.access.is_by_study}
    assert management == {"/api/v1/session", "/api/v1/keywords"}
    closed = {route.tag for route in application.DICOMWEB_ROUTES if not route.is_by_study}
    assert closed == {"Storage commitment", "Worklist"}


def test_an_endpoint_needs_no_docstring_to_be_described(monkeypatch):
    router = management_router("/extra", "Extra")

    @router.get("", operation_id="getExtra")
    def get_extra(caller: Reader) -> str:
        return caller.name

    monkeypatch.setattr(registry, "ROUTES", (*registry.ROUTES, *registry.routes_of(router)))
    assert build_document([])["paths"]["/api/v1/extra"]["get"]["x-role"] == "reader"
