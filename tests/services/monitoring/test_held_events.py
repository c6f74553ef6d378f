"""Audit events while the catalog takes no writes."""

import shutil
from contextlib import contextmanager

import pytest

from app.catalog.repositories.audit_events import EVENTS
from app.config import Settings
from app.errors import Unavailable
from app.services import audit
from app.services.archive import Archive
from app.services.startup import opening
from app.storage import held_events
from tests.rig.calls import CALLER


@pytest.fixture
def archive(tmp_path):
    with opening.prepare(Archive(Settings(data=tmp_path / "data"))) as opened:
        yield opened


@contextmanager
def outage(archive):
    def refuse(_):
        raise Unavailable("The catalog is read-only")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive.catalog, "write", refuse)
        yield


def query(archive, detail):
    archive.audit_trail.record(CALLER, audit.QUERIED, detail=detail)
    archive.audit_trail.flush()


def trail(archive):
    archive.audit_trail.flush()
    with archive.catalog.read() as connection:
        return [(event.detail, event.count) for event in EVENTS.find(connection)]


def test_each_is_written_once_though_a_crash_leaves_its_file(archive, tmp_path):
    folder = archive.settings.data / "held-audit"
    with outage(archive):
        for detail in ("a", "b", "a"):
            query(archive, detail)
    shutil.copytree(folder, tmp_path / "kept")
    assert trail(archive) == [("a", 2), ("b", 1)]
    shutil.copytree(tmp_path / "kept", folder, dirs_exist_ok=True)
    with outage(archive):
        query(archive, "b")
    assert trail(archive) == [("a", 2), ("b", 2)]
    assert not any(folder.iterdir())


def test_neither_a_damaged_file_nor_a_full_folder_loses_others(archive, monkeypatch, caplog):
    folder = archive.settings.data / "held-audit"
    folder.mkdir()
    (folder / "0.json").write_text("[{")
    with outage(archive):
        query(archive, "on disk")
        monkeypatch.setattr(held_events, "MAX_SIZE", 1)
        query(archive, "in memory")
    assert "cannot be held on disk" in caplog.text
    assert trail(archive) == [("on disk", 1), ("in memory", 1)]
    assert (archive.settings.data / "set-aside" / "0.json").read_text() == "[{"
