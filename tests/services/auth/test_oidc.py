"""Tokens and key sets in the shapes that real providers give them, from a mock issuer."""

import json
import ssl
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from app.config import Oidc, Settings
from app.errors import Unauthenticated, Unavailable
from app.services.auth import issuer_keys
from app.services.auth.oidc import Issuer
from app.services.callers import ROLES, Right
from tests.rig import relay, tools
from tests.rig.embedded import Embedded

RSA = rsa.generate_private_key(65537, 2048)
EC, OTHER_EC = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))


def jwk(key, **more):
    algorithm = jwt.algorithms.RSAAlgorithm if key is RSA else jwt.algorithms.ECAlgorithm
    return algorithm.to_jwk(key.public_key(), True) | more


def signed(url, key=EC, kid="one", **changes):
    claims = {"iss": url, "aud": "filmroom", "exp": time.time() + 600, "sub": "u1"} | changes
    claims = {name: value for name, value in claims.items() if value is not None}
    return jwt.encode(claims, key, "RS256" if key is RSA else "ES256", kid and {"kid": kid})


@pytest.fixture(scope="module")
def site():
    """Its URL, and the list of keys that it publishes."""
    keys = []
    with relay.serving(lambda _: (200, {}, json.dumps({"keys": keys}).encode())) as url:
        yield url, keys


@pytest.fixture
def url(site):
    url, keys = site
    keys[:] = [jwk(EC, kid="one")]
    return url


def issuer_at(url, **settings):
    return Issuer(Oidc(issuer=url, jwks_url=url, **settings))


ZITADEL = "urn:zitadel:iam:org:project:roles"
AUTH0 = "https://pacs.example.org/roles"


@pytest.mark.parametrize(
    ("role_claim", "claims", "role"),
    [
        (ZITADEL, {ZITADEL: {"writer": {"2019": "zitadel.localhost"}}}, "writer"),
        (ZITADEL, {ZITADEL: [{"reader": {"1": "a"}}, {"writer": {"2": "b"}}]}, "writer"),
        ("roles", {"roles": {"reader": True, "admin": False, "writer": []}}, "reader"),
        ("roles", {"roles": {"guest": {"admin": "example.org"}, "admin": None}}, None),
        (AUTH0, {AUTH0: ["admin"]}, "admin"),
        (f"{AUTH0}.pacs", {AUTH0: {"pacs": ["writer"], "other": ["admin"]}}, "writer"),
        ("access.a.org.roles", {"access": {"a": {}, "a.org": {"roles": ["writer"]}}}, "writer"),
        ("scp", {"scp": "openid writer"}, "writer"),
        ("roles", {"roles": "Ward Staff"}, "reader"),
        ("roles", {"roles": ["former admin", 7, ["admin"]]}, None),
    ],
)
def test_roles_in_each_shape(url, role_claim, claims, role):
    reader = "Ward Staff" if claims.get("roles") == "Ward Staff" else "reader"
    _, rights = issuer_at(url, role_claim=role_claim, reader=reader).check(signed(url, **claims))
    assert rights == ROLES.get(role, Right(0))


@pytest.mark.parametrize(
    ("published", "kid"),
    [
        ([jwk(OTHER_EC, kid="one"), jwk(RSA, kid="one"), jwk(EC, kid="one")], "one"),
        ([jwk(OTHER_EC, kid="a"), jwk(EC, kid="b"), jwk(RSA, kid="c")], None),
        ([jwk(EC), jwk(RSA)], "one"),
        ([{"kty": "RSA", "n": 1, "e": 1}, 7, {"kty": "new"}, jwk(EC), jwk(RSA)], None),
    ],
)
def test_any_key_that_may_be_meant_is_tried(site, published, kid):
    url, keys = site
    keys[:] = published
    for key in (EC, RSA):
        assert issuer_at(url).check(signed(url, key, kid))[0] == "u1"
    with pytest.raises(Unauthenticated, match="its signature is wrong"):
        issuer_at(url).check(signed(url, ec.generate_private_key(ec.SECP256R1()), kid))


@pytest.mark.parametrize("purpose", [{"use": "enc"}, {"key_ops": ["deriveKey"]}])
def test_a_key_for_encryption_verifies_nothing(site, url, purpose):
    site[1].append(jwk(OTHER_EC, kid="one", **purpose))
    assert issuer_at(url).check(signed(url))
    with pytest.raises(Unauthenticated):
        issuer_at(url).check(signed(url, OTHER_EC))


def test_a_key_that_is_replaced_under_its_kid_is_fetched_after_the_pause(site, url, monkeypatch):
    (issuer := issuer_at(url)).check(signed(url))
    site[1][:] = [jwk(OTHER_EC, kid="one")]
    monkeypatch.setattr(issuer_keys, "_MIN_FETCH_PAUSE", 300)
    with pytest.raises(Unauthenticated):
        issuer.check(signed(url, OTHER_EC))
    monkeypatch.setattr(issuer_keys, "_MIN_FETCH_PAUSE", 0)
    assert issuer.check(signed(url, OTHER_EC))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"aud": ["account"]}, 'claim aud is ["account"], and oidc.audience is "filmroom"'),
        ({"iss": "https://a.test/"}, 'claim iss is "https://a.test/", and oidc.issuer is "http'),
        ({"exp": 1}, "claim exp"),
        ({"exp": "soon"}, "(exp)"),
        ({"exp": None}, "no claim exp"),
        ({"aud": None}, "no claim aud"),
        ({"nbf": 2**33}, "(nbf)"),
        ({"iat": 2**33}, "(iat)"),
        ({"sub": 7}, "claim sub"),
        ({"kid": "two"}, "kid"),
    ],
)
def test_a_refusal_names_the_claim(url, changes, words):
    with pytest.raises(Unauthenticated) as caught:
        issuer_at(url).check(signed(url, **changes))
    assert words in str(caught.value)


def test_keys_are_not_taken_from_a_redirect_that_is_not_confidential(url, caplog):
    spelt_as_a_name = url.replace("127.0.0.1", "127.1")  # loopback, though no setting knows it
    with relay.serving(lambda _: (302, {"Location": spelt_as_a_name}, b"")) as redirecting:
        issuer = Issuer(Oidc(issuer=url, jwks_url=redirecting))
        with pytest.raises(Unavailable):
            issuer.check(signed(url))
    assert "neither HTTPS nor on loopback" in caplog.text


@pytest.fixture(scope="module")
def private_issuer(tmp_path_factory):
    """The URL of an issuer on HTTPS, and its certificate."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps({"jwks_uri": f"{url}/keys", "keys": [jwk(EC, kid="one")]})
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body))
            self.wfile.write(body.encode())

    pem = tools.certificate(tmp_path_factory.mktemp("tls") / "issuer")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        url = f"https://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield url, pem
        server.shutdown()


def test_the_authority_is_trusted_beside_the_systems(private_issuer, tmp_path, monkeypatch, caplog):
    url, pem = private_issuer
    other = tools.certificate(tmp_path / "other")
    with pytest.raises(Unavailable):
        Issuer(Oidc(issuer=url), other).check(signed(url))
    assert "see tls.authority" in caplog.text
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    assert Issuer(Oidc(issuer=url), other).check(signed(url))


@pytest.mark.slow
def test_a_server_trusts_the_authority_and_says_what_a_token_lacks(private_issuer, tmp_path):
    url, pem = private_issuer
    oidc = {"issuer": url, "admin": "chief"}
    with Embedded(Settings(data=tmp_path, oidc=oidc, tls={"authority": pem})) as server:

        def create_token(roles, status, hours=1):
            expiry = (datetime.now(UTC) + timedelta(hours=hours)).isoformat()
            body = {"name": "new", "role": "reader", "expires_at": expiry}
            headers = {"Authorization": f"Bearer {signed(url, roles=roles)}"}
            return server.api("POST", "tokens", body, status, headers=headers)

        assert "no claim roles, which oidc.role_claim" in create_token(None, 403)["detail"]
        assert "claim roles does not list chief" in create_token(["admin"], 403)["detail"]
        assert "has passed" in create_token(["chief"], 400, hours=-0.01)["detail"]
        create_token(["chief"], 201)
