import re
from xml.etree import ElementTree

import openapi_spec_validator
import pytest

from tests.rig.samples import encoded, instance
from tests.rig.server import parts, path_of, related

VIEWER = "http://127.0.0.1:3000"


def test_a_foreign_host_is_refused(server):
    assert server.get("/studies", headers={"Host": "rebound.example"}).status_code == 400
    assert server.get("/studies", headers={"Host": "localhost:1"}).is_success


@pytest.mark.parametrize(
    ("origin", "status"), [("http://other.example", 403), ("null", 403), (VIEWER, 200), (None, 200)]
)
def test_only_known_origins_may_write(server, origin, status):
    assert (
        server.post(related(encoded(instance())), Origin=origin or server.root).status_code
        == status
    )


def test_cors(server):
    asking = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    preflight = server.http.options("/studies", headers={"Origin": VIEWER, **asking})
    assert (preflight.status_code, preflight.headers["access-control-allow-origin"]) == (
        200,
        VIEWER,
    )
    exposed = server.get("/studies/1", headers={"Origin": VIEWER}).headers[
        "access-control-expose-headers"
    ]
    assert "Warning" in exposed and "ETag" in exposed
    foreign = server.get("/studies", headers={"Origin": "http://other.example"})
    assert "access-control-allow-origin" not in foreign.headers


def test_every_address_follows_the_public_url(start):
    sent, public = instance(), "https://pacs.example/imaging"
    before = start()
    before.store(sent)
    before.stop()
    server = start(f"[http]\npublic_url = '{public}/'", "--insecure")
    (header,) = server.get(f"{path_of(sent)}/metadata", headers={"Host": "pacs.example"}).json()
    addresses = [header["7FE00010"]["BulkDataURI"], server.find("/instances")[0].RetrieveURL]
    for prefix in ("", "/imaging"):  # whether or not the proxy strips it
        found = [
            parts(server.get(each.replace(public, server.root + prefix)))[0][1]
            for each in addresses
        ]
        assert found == [sent.PixelData, encoded(sent)]
    assert f"{public}/openapi.json" in server.get(f"{server.root}/docs").text


def test_head_a_trailing_slash_and_unknown_routes(server):
    sent = server.store(instance())
    head = server.http.head(path_of(sent) + "/", headers={"Accept": "application/dicom"})
    assert (int(head.headers["content-length"]), head.content) == (len(encoded(sent)), b"")
    assert server.get("/nothing/here").json()["status"] == 404
    assert server.http.put("/studies").json()["status"] == 405


def test_capabilities_describe_a_resource_and_those_below_it(server):
    tree = ElementTree.fromstring(server.http.options(server.url).content)
    studies = tree.find("{*}resources/{*}resource[@path='studies']")
    assert {method.get("name") for method in studies.findall("{*}method")} == {"GET", "POST"}
    assert studies.find(".//{*}param[@name='fuzzymatching']") is not None
    below = server.http.options("/studies/1.2/series", headers={"Accept": "application/json"})
    (only,) = below.json()["application"]["resources"]["resource"]
    assert "method" not in only and "frames" in below.text
    assert server.http.options("/nothing").status_code == 404


def test_the_specification_is_valid_and_its_page_needs_no_other_host(server):
    openapi_spec_validator.validate(server.get(f"{server.root}/openapi.json").json())
    addresses = re.findall(r'"(\w*:?//[^"]+)"', server.get(f"{server.root}/docs").text)
    assert len(addresses) == 4
    assert all(each.startswith(server.root) and server.get(each).is_success for each in addresses)


def test_logs_hold_no_names_or_patient_ids(start):
    server = start('log_level = "debug"')
    sent = server.store(instance(PatientName="Confidential", PatientID="Confidential"))
    server.post(related(encoded(instance(sent, PatientID="Confidential2"))))
    server.get("/studies", PatientName="Confidential", StudyDate="Confidential")
    assert sent.SOPInstanceUID in server.log and "Refused" in server.log
    assert "confidential" not in server.log.lower()
