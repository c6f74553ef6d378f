import json
import re
import ssl
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from dicomweb_client import DICOMwebClient

from tests.rig import tools
from tests.rig.samples import encoded, instance, uid
from tests.rig.server import Server, path_of, related, wait_for

ROLES = ["reader", "writer", "admin"]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def issue(server, role="reader", **more):
    return server.api("POST", "tokens", {"name": uid(), "role": role, **more})


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its client is an admin."""
    server = Server(
        tmp_path_factory.mktemp("closed"), "http.cors_origins = ['http://viewer.test']", workers=2
    )
    assert server.get("/studies").is_success
    server.token = server.command("token", "create", "root", "--role", "admin").stdout.split()[-1]
    server.http.headers.update(bearer(server.token))
    yield server
    server.stop()
    assert "Traceback" not in server.log and "fr_" not in server.log


def operations(server):
    """Each method and URL in the specification, and the least role that it ought to need."""
    values = {"category": "hanging-protocols", "title": "NOBODY", "id": "99999"}
    for path, methods in server.get(f"{server.root}/openapi.json").json()["paths"].items():
        url = server.root + re.sub(r"{(\w+)}", lambda name: values.get(name[1], "1"), path)
        for method, operation in methods.items():
            role = operation["x-role"]
            is_own = path.endswith("/session")
            assert role != "reader" or method in ("get", "options") or is_own, path
            assert (
                role == "admin" or method not in ("delete", "put") or "worklist" in path or is_own
            ), path
            yield method.upper(), url, role
    for path in ("/openapi.json", "/docs", "/docs/swagger-ui.css", "/dicomweb/studies"):
        yield "HEAD", server.root + path, "reader"
    yield "OPTIONS", f"{server.url}/studies", "reader"


def test_every_route_refuses_a_missing_or_weaker_credential(server):
    tokens = {role: issue(server, role)["token"] for role in ROLES}
    walked = list(operations(server))
    assert len(walked) > 80
    assert [url for _, url, role in walked if role == "none"] == [
        f"{server.root}/health",
        f"{server.root}/ready",
    ]
    for method, url, least in walked:
        if least == "none":
            continue
        server.http.cookies.clear()
        for header in ("", "Bearer fr_wrong", "Basic !!", f"Token {tokens['admin']}"):
            refusal = server.http.request(method, url, headers={"Authorization": header})
            assert refusal.status_code == 401 and "Bearer" in refusal.headers["www-authenticate"], (
                url
            )
        for rank, role in enumerate(ROLES):
            status = server.http.request(method, url, headers=bearer(tokens[role])).status_code
            assert status != 401 and (status == 403) == (rank < ROLES.index(least)), (
                method,
                url,
                role,
            )


def test_health_and_a_preflight_need_nothing(server):
    assert httpx.get(f"{server.root}/health", trust_env=False).is_success
    asking = {"Origin": "http://viewer.test", "Access-Control-Request-Method": "GET"}
    assert httpx.options(f"{server.url}/studies", headers=asking, trust_env=False).is_success


def test_outside_clients_sign_in(server):
    sent = instance()
    DICOMwebClient(server.url, headers=bearer(issue(server, "writer")["token"])).store_instances(
        [sent]
    )
    found = tools.run(
        "curl",
        "-fsu",
        f"anyone:{issue(server)['token']}",
        f"{server.url}/studies?PatientID={sent.PatientID}",
    )
    assert sent.StudyInstanceUID in found.stdout


def test_tokens_are_kept_hashed_and_end_when_revoked_or_expired(server):
    revoked = issue(server, expires_at=(datetime.now(UTC) + timedelta(hours=1)).isoformat())
    soon = datetime.now(UTC) + timedelta(seconds=2)
    brief = issue(server, expires_at=soon.isoformat())

    def works(issued):
        return server.get("/studies", headers=bearer(issued["token"])).is_success

    assert works(brief) or datetime.now(UTC) >= soon
    assert works(revoked)
    server.api("DELETE", f"tokens/{revoked['id']}")
    assert not any(works(revoked) for _ in range(5))
    wait_for(lambda: not works(brief))
    kept = b"".join(path.read_bytes() for path in server.data.glob("catalog*"))
    assert revoked["name"].encode() in kept and revoked["token"].encode() not in kept
    assert "token" not in server.listed("tokens")[0]


@pytest.mark.slow
def test_revoking_the_last_token_does_not_open_the_archive(start):
    server = start()
    server.command("token", "create", "only", "--role", "admin", "--expires", "1h")
    server.command("token", "revoke", "only")
    assert "revoked" in server.command("token", "list").stdout
    server.stop()
    assert start().get("/studies").status_code == 401


def test_a_share_link_opens_its_studies_only(server):
    shared = server.store(instance())
    other = server.store(instance(PatientID=shared.PatientID))
    token = issue(server, "writer", studies=[shared.StudyInstanceUID])["token"]
    with httpx.Client(
        base_url=server.url, params={"access_token": token}, trust_env=False
    ) as guest:
        assert guest.get(f"{path_of(shared)}/rendered").is_success
        for path in ("/studies", "/series", "/instances", "/patients"):
            found = guest.get(path, params={"includefield": "all"})
            assert len(found.json()) == guest.get(f"{path}/count").json()["count"] == 1
            assert other.StudyInstanceUID not in found.text
        ids = {"1": other.StudyInstanceUID}
        for method, url, role in operations(server):
            if method == "GET" and role != "none" and "/studies/1" in url:
                aimed = (
                    url.replace("/studies/1", f"/studies/{ids['1']}")
                    .replace("/series/1", f"/series/{other.SeriesInstanceUID}")
                    .replace("/instances/1", f"/instances/{other.SOPInstanceUID}")
                )
                answer = guest.get(aimed)
                assert answer.status_code in (204, 403) or answer.json() == {"count": 0}, url
            elif url.endswith(("/session", "/keywords")):  # The console needs these for a guest.
                assert guest.request(method, url).is_success, url
            elif "/api/" in url or url.endswith("/metrics"):
                assert guest.request(method, url).status_code == 403, url
        assert (
            guest.get(
                path_of(other).replace(other.StudyInstanceUID, shared.StudyInstanceUID)
            ).status_code
            == 404
        )
        assert guest.post("/studies", content=encoded(instance(other))).status_code == 409
    assert server.get("/studies", access_token=server.token).status_code == 401


@pytest.mark.slow
def test_an_exposed_archive_starts_with_a_token_and_serves_https(start, tmp_path):
    pem = tools.certificate(tmp_path / "archive")
    token = start().command("token", "create", "root", "--role", "admin").stdout.split()[-1]
    server = start(
        f"tls.certificate = '{pem}'\n[http]\ntls = true\npublic_url = 'https://pacs.test'"
    )
    trusting = ssl.create_default_context(cafile=pem)
    with httpx.Client(base_url=server.url, verify=trusting, trust_env=False) as client:
        body = encoded(instance(PixelData=bytes(3 << 20)))
        assert client.post("/studies", content=body).status_code == 401
        assert client.post("/studies", content=body, headers=bearer(token)).status_code == 200
    assert (
        "0020000D"
        in tools.run(
            "curl", "-fs", "--cacert", pem, "--oauth2-bearer", token, f"{server.url}/studies"
        ).stdout
    )


@pytest.fixture
def issuer():
    """An OpenID Connect provider, as far as a resource server sees one."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            public = jwt.algorithms.RSAAlgorithm.to_jwk
            keys = [public(key.public_key(), True) | {"kid": kid} for kid, key in site.keys.items()]
            body = {"keys": keys} if self.path == "/keys" else {"jwks_uri": f"{site.url}/keys"}
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(body).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as site:
        site.url, site.keys = (
            f"http://127.0.0.1:{site.server_port}",
            {"one": rsa.generate_private_key(65537, 2048)},
        )
        threading.Thread(target=site.serve_forever, args=[0.05]).start()
        yield site
        site.shutdown()


def test_an_issuers_tokens(start, issuer):
    server = start(
        f"[oidc]\nissuer = '{issuer.url}'\nrole_claim = 'realm.roles'\nwriter = 'radiographer'"
    )
    sound = {
        "iss": issuer.url,
        "aud": ["other", "filmroom"],
        "exp": time.time() + 600,
        "sub": "u1",
        "realm": {"roles": ["radiographer"]},
    }
    stranger = rsa.generate_private_key(65537, 2048)

    def stores(key=issuer.keys["one"], algorithm="RS256", kid="one", **changes):
        claims = {name: value for name, value in (sound | changes).items() if value}
        token = jwt.encode(claims, key, algorithm, {"kid": kid})
        return server.post(
            related(encoded(instance())), Authorization=f"Bearer {token}"
        ).status_code

    assert server.get("/studies").status_code == 401
    assert stores() == 200
    assert {stores(realm={"roles": ["reader"]}), stores(realm=None), stores(realm=7)} == {403}
    forged = [
        stores(stranger),
        stores(None, "none"),
        stores("s" * 32, "HS256"),
        stores(stranger, kid="two"),
    ]
    unfit = [
        stores(aud="other"),
        stores(iss="http://127.0.0.1:1"),
        stores(exp=time.time() - 600),
        stores(exp=None),
    ]
    assert {*forged, *unfit} == {401}
    issuer.keys["two"] = stranger
    wait_for(lambda: stores(stranger, kid="two") == 200)
