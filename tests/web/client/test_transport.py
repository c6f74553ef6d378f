"""Redirects, Retry-After, OAuth and proxies, against small servers on loopback."""

import base64
import http.client
import json
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote_plus, urlsplit

import pytest

from app import config
from app.config import Settings
from app.errors import CannotStart
from app.web.client import oauth
from tests.rig import relay, tools
from tests.rig.sending import Sender, bare, receipt, web_peer

SECRET = "n0t+for:any~eyes"


@pytest.fixture(scope="module")
def sender(tmp_path_factory):
    with Sender(Settings(data=tmp_path_factory.mktemp("sender") / "data")) as running:
        yield running


@pytest.fixture(scope="module")
def study(sender):
    return sender.study(2)


def echo(sender, title):
    return sender.http.post(f"{sender.root}/api/v1/peers/{title}/echo")


@contextmanager
def issuer(takes="basic", **fields):
    """A token endpoint that numbers its tokens. Its refusals quote what it was sent."""
    found = SimpleNamespace(forms=[])

    def answer(request):
        form = {name: value for name, (value,) in parse_qs(request.body.decode()).items()}
        given = [form.get("client_id"), form.get("client_secret")]
        if takes == "basic":
            pair = base64.b64decode(request.headers.get("Authorization", "")[6:]).decode()
            given = [unquote_plus(each) for each in pair.split(":")]
        if given != ["archive", SECRET]:
            refusal = {"error": "invalid_client", "error_description": f"{form} {given}"}
            return 401, {}, json.dumps(refusal).encode()
        found.forms.append(form)
        grant = {"access_token": f"t{len(found.forms)}", "token_type": "Bearer", "expires_in": 3600}
        return 200, {}, json.dumps(grant | fields).encode()

    with relay.serving(answer) as url:
        found.settings = {"token_url": f"{url}/token", "client_id": "archive"}
        found.settings["client_secret"] = SECRET
        yield found


def tokens_in(requests):
    return [request.headers["Authorization"].removeprefix("Bearer ") for request in requests]


@pytest.mark.parametrize("status", [307, 308])
def test_a_redirect_within_the_origin_is_followed_with_body_and_token(sender, study, status):
    def on_store(request):
        is_moved = request.path == "/studies"
        return bare(status, Location="/v2/studies") if is_moved else receipt(request.parts)

    def on_search(request):
        return bare(204) if "v2" in request.path else bare(302, Location=f"{peer.url}/v2/studies")

    with web_peer(on_store, on_search) as peer:
        title = sender.add(peer, token="key")
        assert sender.send(title, study).result["sent"] == 2
        assert echo(sender, title).status_code == 200
    assert tokens_in(peer.stores + peer.searches) == ["key"] * 4


def test_other_redirects_fail_for_good_and_nothing_reaches_another_origin(sender, study):
    with web_peer() as elsewhere, web_peer(lambda _: answer) as peer:
        title = sender.add(peer, token="key")
        for status, location, cause, requests in (
            (307, f"{elsewhere.url}/studies?key={SECRET}", f"another origin, {elsewhere.url};", 1),
            (302, "/login", "POST cannot follow", 1),
            (307, "/studies", "more than 5 times", 6),
        ):
            answer = bare(status, Location=location)
            peer.stores.clear()
            job = sender.send(title, study)
            assert (job.state, len(peer.stores)) == ("failed", requests) and cause in job.error
    assert not (elsewhere.stores or elsewhere.searches or peer.searches)


def test_a_cookie_stays_with_the_peer_that_set_it(sender):
    with web_peer(on_search=lambda _: bare(204, Set_Cookie="session=1")) as one, web_peer() as two:
        first, second = sender.add(one), sender.add(two)
        assert all(echo(sender, title).is_success for title in (first, first, second))
    cookies = [request.headers["Cookie"] for request in one.searches + two.searches]
    assert cookies == [None, "session=1", None]


def test_a_short_retry_after_is_waited_for_in_line(sender, study, monkeypatch):
    pauses, answers = [], iter([bare(429, Retry_After="2"), bare(503, Retry_After="3")])
    monkeypatch.setattr("app.web.client.connections.time", SimpleNamespace(sleep=pauses.append))
    with web_peer(lambda request: next(answers, receipt(request.parts))) as peer:
        assert sender.send(sender.add(peer), study).state == "done"
    assert pauses == [2, 3]


def test_a_longer_retry_after_puts_off_the_job(sender, study):
    by_date = {"Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
    by_date["Retry-After"] = "Sun, 06 Nov 1994 08:54:37 GMT"
    with web_peer(lambda _: answer) as peer:
        title = sender.add(peer)
        for status, headers, pause, requests in (
            (429, {"Retry-After": "120"}, 120, 1),
            (503, by_date, 300, 1),
            (503, {"Retry-After": "soon"}, 1, 1),
            (429, {"Retry-After": "0"}, 1, 4),
        ):
            answer = status, headers, b""
            peer.stores.clear()
            job = sender.send(title, study)
            assert (job.state, len(peer.stores)) == ("waiting", requests)
            assert pause <= job.pause < pause + 60


@pytest.mark.parametrize("takes", ["basic", "form"])
@pytest.mark.slow
def test_one_token_serves_until_it_is_about_to_expire(sender, study, monkeypatch, takes):
    now = 1000
    monkeypatch.setattr(oauth, "time", SimpleNamespace(time=lambda: now))
    with issuer(takes) as endpoint, web_peer() as peer, ThreadPoolExecutor() as pool:
        title = sender.add(peer, **endpoint.settings, scope="dicom/.default", audience="pacs")
        assert all(pool.map(lambda _: echo(sender, title).is_success, range(4)))
        for seconds in (3500, 50):
            now += seconds
            assert sender.send(title, study).state == "done"
    assert tokens_in(peer.searches + peer.stores) == ["t1"] * 5 + ["t2"]
    asked = {"grant_type": "client_credentials", "scope": "dicom/.default", "audience": "pacs"}
    assert endpoint.forms[0].items() >= asked.items()


def test_a_refused_token_is_renewed_once(sender, study):
    def on_store(request):
        return receipt(request.parts) if tokens_in([request]) == [valid] else bare(401)

    with issuer(expires_in=None) as endpoint, web_peer(on_store) as peer:
        title, valid = sender.add(peer, **endpoint.settings), "t2"
        assert sender.send(title, study).result["sent"] == 2
        valid = None
        assert sender.send(title, study).state == "waiting"
    assert tokens_in(peer.stores) == ["t1", "t2", "t2", "t3"]


def test_an_answer_without_a_usable_token_is_named(sender, study):
    with issuer(access_token="two\nlines") as endpoint, web_peer() as peer:
        job = sender.send(sender.add(peer, **endpoint.settings), study)
    assert job.state == "waiting" and "no Bearer token" in job.error and not peer.stores


def test_secrets_are_never_shown(sender, study, caplog):
    with issuer("form") as endpoint, web_peer() as peer:
        settings = endpoint.settings | {"client_id": "unknown"}
        title = sender.add(peer, **settings)
        job = sender.send(title, study)
        assert job.state == "waiting" and "invalid_client; check client_id" in job.error
        shown = [echo(sender, title).text]
    body = {"url": peer.url, **settings, "proxy": f"http://me:{SECRET}@127.0.0.1:3128"}
    saved = sender.api("PUT", f"peers/{title}", body)
    assert (saved["client_id"], saved["proxy"]) == ("unknown", "http://127.0.0.1:3128")
    assert "client_secret" in sender.api("PUT", f"peers/{title}", saved, status=400)["detail"]
    shown += [saved, sender.api("PUT", f"peers/{title}", body | {"token": "t"}, status=400)]
    shown += [sender.listed(name) for name in ("peers", "jobs", "audit")]
    assert "eyes" not in str([shown, caplog.text, config.Peer(**body)])


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("client_secret = 'eyes'", "OAuth also needs token_url, client_id"),
        ("token_url = 'http://login.example.org/token'", "expected an https address"),
        ("token_url = 'https://me:eyes@login.example.org/token'", "expected an https address"),
        ("proxy = 'socks5://me:eyes@proxy.example.org:1080'", "expected http://HOST:PORT"),
        ("proxy = 'http://me:ey/es@proxy.example.org'", "percent-encoding"),
    ],
)
def test_a_bad_setting_is_named_and_not_quoted(tmp_path, lines, named):
    file = tmp_path / "filmroom.toml"
    file.write_text(f"[peers.CLOUD]\nurl = 'https://pacs.example.org'\n{lines}")
    with pytest.raises(CannotStart, match=named) as raised:
        config.load(file)
    assert "eyes" not in str(raised.value)


@pytest.mark.slow
def test_a_proxy_carries_sends_token_requests_and_webhooks(tmp_path):
    def forward(request):
        if (
            request.headers["Proxy-Authorization"]
            != f"Basic {base64.b64encode(b'me:p@ss').decode()}"
        ):
            return bare(407)
        target = urlsplit(request.path)
        carried.append(target.path)
        onward = http.client.HTTPConnection("127.0.0.1", target.port)
        onward.request(request.command, target.path, request.body, dict(request.headers))
        with onward.getresponse() as response:
            return response.status, {}, response.read()

    carried = []
    with (
        relay.serving(forward) as address,
        relay.serving(lambda _: bare(204)) as hook,
        issuer() as endpoint,
        web_peer() as peer,
    ):
        proxy = address.replace("//", "//me:p%40ss@")
        hooks = {"ris": {"url": f"{hook}/hook", "secret": SECRET, "proxy": proxy}}
        with Sender(Settings(data=tmp_path / "data", webhooks=hooks)) as sender:
            study = sender.study()
            job = sender.send(sender.add(peer, proxy=proxy, **endpoint.settings), study)
            assert job.state == "done"
            assert sender.attempt(sender.queue("webhook", {"id": 1}, "ris")).state == "done"
            job = sender.send(sender.add(peer, proxy=address), study)
            assert job.state == "waiting" and "password of its proxy" in job.error
    assert carried == ["/token", "/studies", "/hook"]


@pytest.mark.slow
def test_https_goes_through_a_proxys_tunnel(start, tmp_path):
    class Tunnel(socketserver.StreamRequestHandler):
        def handle(self):
            asked.append(self.rfile.readline().decode().split()[:2])
            http.client.parse_headers(self.rfile)
            with socket.create_connection(("127.0.0.1", urlsplit(cloud.url).port)) as onward:
                tunnels.append(onward)
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                threading.Thread(target=pipe, args=[self.request, onward], daemon=True).start()
                pipe(onward, self.request)

    def pipe(source, sink):
        with suppress(OSError):
            while chunk := source.recv(65536):
                sink.sendall(chunk)

    asked, tunnels, certificate = [], [], tools.certificate(tmp_path / "cloud.pem")
    cloud = start(f"http.tls = true\ntls.certificate = '{certificate}'")
    settings = Settings(data=tmp_path / "sender", tls={"authority": certificate})
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        try:
            with Sender(settings) as sender:
                title = sender.add(cloud, proxy=f"http://127.0.0.1:{proxy.server_address[1]}")
                assert sender.send(title, sender.study(2)).result == {"sent": 2, "failed": {}}
        finally:
            proxy.shutdown()
            for tunnel in tunnels:  # or the server waits for them when it stops
                with suppress(OSError):
                    tunnel.shutdown(socket.SHUT_RDWR)
    assert asked == [["CONNECT", urlsplit(cloud.url).netloc]]
