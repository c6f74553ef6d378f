import pytest

from tests.rig import samples, tools
from tests.rig.samples import instance
from tests.rig.server import filmroom


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Self-signed certificates, each with its key in the same file."""
    folder = tmp_path_factory.mktemp("tls")
    for name in ("archive", "peer", "stranger"):
        tools.certificate(folder / name)
    return folder


def as_(pem, name):
    return ["+tls", pem / name, pem / name, "+cf", pem / "archive"]


def settings(pem, dicom=""):
    return f"tls = {{ certificate = '{pem}/archive', authority = '{pem}/peer' }}\n[dicom]\n{dicom}"


def test_tls_can_stand_beside_plain_connections(start, pem):
    server = start(settings(pem, "tls = 'optional'"))
    tools.scu("echoscu", server)
    tools.scu("echoscu", server, "+tla", "+cf", pem / "archive")
    title = server.add_peer(1, tls=True)
    assert tools.scu("echoscu", server, "-aet", title, check=False).returncode
    assert f'peers."{title}".tls' in server.log


def test_client_certificates_in_both_directions(start, pem, tmp_path):
    server, port = (
        start(settings(pem, "tls = 'required'\nclient_certificates = true")),
        tools.free_port(),
    )
    for options in ([], ["+tla", "-ic"], as_(pem, "stranger")):
        assert tools.scu("echoscu", server, *options, check=False).returncode
    sent = instance(PixelData=bytes(range(256)) * 9999)
    tools.scu("storescu", server, *as_(pem, "peer"), samples.saved(sent, tmp_path))
    (out := tmp_path / "out").mkdir()
    trusted, by_name = (
        server.add_peer(port, tls=True),
        server.add_peer(port, tls=True, host="localhost"),
    )
    with tools.listening("storescp", port, *as_(pem, "peer"), "-od", out, port):
        assert (
            "1 sent" in filmroom("send", trusted, sent.StudyInstanceUID, cwd=server.folder).stdout
        )
        assert "Hostname mismatch" in filmroom("echo", by_name, cwd=server.folder).stderr
    assert [samples.read(path.read_bytes()).PixelData for path in out.iterdir()] == [sent.PixelData]


def test_tls_that_is_off_or_incomplete_says_so(server, tmp_path):
    assert tools.scu("echoscu", server, "+tla", "-ic", check=False).returncode
    assert "set dicom.tls" in server.log
    (tmp_path / "filmroom.toml").write_text("dicom.tls = 'required'\ntls.certificate = 'absent'")
    assert (
        "tls.certificate"
        in filmroom("serve", "--http-port", 0, "--dicom-port", 0, cwd=tmp_path).stderr
    )
