"""A catalog that takes no writes: a standby after a failover, or a read-only SQLite file."""

import os
import re
from datetime import UTC, datetime

import pytest

from tests.rig import dimse, postgres, tools
from tests.rig.samples import encoded, instance, read
from tests.rig.server import FILMROOM, path_of, related, wait_for

pytestmark = pytest.mark.slow


def assert_only_reads_work(server, held):
    assert server.post(related(encoded(instance()))).status_code == 503
    assert dimse.store(server, instance(), title="REFUSED") == 0xA700
    assert server.http.delete(path_of(held)).status_code == 503
    server.api("POST", "tokens", {"name": "late", "role": "admin"}, status=503)
    ready = server.get(f"{server.root}/ready")
    assert ready.status_code == 503 and "The catalog is read-only" in ready.text
    assert server.get(f"{server.root}/health").status_code == 200
    assert read(server.fetch(held)) == held
    assert dimse.get(server, held) == [held]
    assert len(dimse.find(server, QueryRetrieveLevel="STUDY")) == 1


def statuses_of_every_get(server, held):
    values = {
        "study": held.StudyInstanceUID,
        "series": held.SeriesInstanceUID,
        "instance": held.SOPInstanceUID,
        "patient": held.PatientID,
        "category": "hanging-protocols",
    }
    paths = server.get(f"{server.root}/openapi.json").json()["paths"]
    urls = (
        server.root + re.sub(r"{(\w+)}", lambda name: values.get(name[1], "1"), path)
        for path, methods in paths.items()
        if "get" in methods and path != "/ready"
    )
    return {url: server.get(url).status_code for url in urls}


def test_a_standby_serves_reads_keeps_their_audit_events_and_recovers(start):
    with postgres.server() as database:
        url = database.create()
        server = start(settings := f"catalog.url = '{url}'")
        held = server.store(instance())
        as_primary = statuses_of_every_get(server, held)
        workers = server.workers

        database.restart_as_standby()
        assert_only_reads_work(server, held)
        assert statuses_of_every_get(server, held) == as_primary
        assert len(list((server.data / "objects").rglob("*.dcm"))) == 1
        dimse.get(server, held, title="BEFORE_CRASH")
        folder = server.data / "held-audit"
        wait_for(lambda: any("BEFORE_CRASH" in file.read_text() for file in folder.glob("*.json")))
        assert server.workers == workers and "Traceback" not in server.log
        server.kill()

        server = start(settings)
        assert_only_reads_work(server, held)
        promoted_at = datetime.now(UTC)
        database.promote()
        # Nothing is asked of the archive meanwhile, so it is the retries that write them.
        wait_for(lambda: not any(folder.iterdir()))
        events = server.listed("audit", user="BEFORE_CRASH")
        assert [(e["name"], e["count"], e["patient_id"]) for e in events] == [
            ("retrieve", 1, held.PatientID)
        ]
        assert datetime.fromisoformat(events[0]["at"]) < promoted_at
        assert sum(e["count"] for e in server.listed("audit", user="REFUSED") if e["failed"]) == 2
        assert len(server.listed("audit", name="start")) == 2

        server.store(instance())
        assert dimse.store(server, instance()) == 0
        assert server.get(f"{server.root}/ready").status_code == 200
        assert server.stop() == 0 and "Traceback" not in server.log


def test_a_read_only_sqlite_file(start, tmp_path):
    command = FILMROOM
    if os.geteuid() == 0:  # who would write the file whatever its mode
        command = tmp_path / "unprivileged"
        drop = f"{tools.find('setpriv')} --bounding-set -dac_override"
        command.write_text(f'#!/bin/sh\nexec {drop} {FILMROOM} "$@"\n')
        command.chmod(0o700)
    server = start()
    held = server.store(instance())
    server.stop()
    (server.data / "catalog.sqlite").chmod(0o444)

    server = start(command=command)
    assert_only_reads_work(server, held)
    for file in server.data.glob("catalog.sqlite*"):
        file.chmod(0o644)
    server.store(instance())
    assert dimse.store(server, instance()) == 0
    wait_for(lambda: server.listed("audit", user="REFUSED"))
    assert "Traceback" not in server.log
