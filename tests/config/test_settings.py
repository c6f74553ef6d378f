from pathlib import Path

import pytest
import yaml

from app import config
from app.errors import CannotStart


@pytest.fixture
def load(tmp_path):
    def loader(text, flags=None, encoding="utf-8"):
        (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
        return config.load(tmp_path / "settings.toml", flags)

    return loader


def test_flags_beat_variables_which_beat_the_file(load, monkeypatch, tmp_path):
    monkeypatch.setenv("FILMROOM_HTTP_PORT", "2")
    monkeypatch.setenv("FILMROOM_DICOM_PORT", "2")
    monkeypatch.setenv("FILMROOM_HTTP_CORS_ORIGINS", "http://a.example, http://b.example/")
    text = "data = 'here'\nhttp = {port = 1, workers = 1}\ndicom.port = 1"
    settings = load(text, {"dicom.port": 3, "host": None})
    assert (settings.http.workers, settings.http.port, settings.dicom.port) == (1, 2, 3)
    assert settings.http.cors_origins == ("http://a.example", "http://b.example")
    assert (settings.data, settings.host) == (tmp_path / "here", "127.0.0.1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[http]\ncors_origin = []",
            "http.cors_origin; the nearest valid one is http.cors_origins",
        ),
        ("[http]\nhost = 'x'", "http.host; the nearest valid one is host"),
        ("[peers.CT1]\nhost = 'x'\nprot = 1", "nearest valid one is peers.CT1.port"),
        ("[http]\nport = 'eighty'", "http.port is not valid"),
        ("duplicates = 'newest'", "keep-first"),
        ("[peers.MUCH_TOO_LONG_A_TITLE]\nhost = 'x'", "1 to 16"),
        ("[http", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_named(load, text, message):
    with pytest.raises(CannotStart, match=message):
        load(text)


def test_a_misspelt_variable_is_named(load, monkeypatch):
    monkeypatch.setenv("FILMROOM_HTTP_PROT", "1")
    with pytest.raises(CannotStart, match="nearest valid one is FILMROOM_HTTP_PORT"):
        load("")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(load, encoding):
    assert load("# é\r\n[http]\r\nport = 1\r\n", encoding=encoding).http.port == 1


def test_the_compose_file_sets_only_what_the_archive_knows(monkeypatch):
    services = yaml.safe_load((Path(__file__).parents[2] / "compose.yaml").read_text())["services"]
    for name, value in services["web"]["environment"].items():
        monkeypatch.setenv(name, value)
    roles = [each["command"][-1] for each in services.values() if "build" in each]
    settings = config.load(None, {"roles": roles})
    assert (
        settings.roles == tuple(config.NodeRole) and settings.storage.url and settings.catalog.url
    )
