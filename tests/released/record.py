"""Record a release: its public surface, and a used archive on each database, with its answers.

Run it with the release's own code first on the path:

    git worktree add /tmp/release COMMIT && rm -r /tmp/release/tests && cp -r tests /tmp/release
    cd /tmp/release && python -m tests.released.record tests/released/NUMBER

Then copy that folder here. What is recorded for a release is never changed.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.released import surface
from tests.rig import postgres, tools
from tests.rig.answers import DECIDED, answers
from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, uid
from tests.rig.server import Server, path_of, wait_for

SETTINGS = "patient_conflicts = 'hold'\n"
LISTS = (*DECIDED, "worklist", "peers")


def use(server):
    """A little of everything that an archive stores. It gives the tokens."""

    def correct(data_set, **attributes):
        body = {"study": data_set.StudyInstanceUID, "attributes": attributes, "reason": "typo"}
        return server.api("POST", "corrections", body)["items"][0]

    def delete(data_set, level):
        assert server.http.delete(path_of(data_set, level)).status_code == 204
        return server.listed("trash")[0]["id"]

    plain = instance(PatientID="PLAIN", PatientName="Müller^Jörg", StudyDescription="First")
    server.store(plain, *(instance(plain, StudyDescription="Later") for _ in range(5)))
    versioned = instance(PatientID="VERSIONS", SeriesDescription="One")
    server.store(versioned, instance(versioned))
    for description in ("Two", "Three", "Two"):
        versioned.SeriesDescription = description
        server.store(versioned)
    corrected = server.store(instance(PatientID="CORRECTED", PatientName="Mistyped"))
    correct(corrected, PatientName="Right^Name")
    server.api("POST", f"corrections/{correct(corrected, AccessionNumber='A1')['id']}/undo")
    server.store(*(instance(PatientID="TWIN", PatientName="Twin") for _ in range(2)))
    server.api("POST", "corrections/merge", {"patient": {"id": "TWIN"}, "into": {"id": "PLAIN"}})
    for name in ("Accepted", "Held"):
        server.store(instance(PatientID="VERSIONS", PatientName=name))
    server.api("POST", f"qa/{server.listed('qa')[1]['id']}/accept")
    trashed, restored, purged = (server.store(instance()) for _ in range(3))
    correct(trashed, PatientName="In^Trash")
    delete(trashed, "study")
    delete(server.store(instance(restored, SeriesInstanceUID=uid())), "series")
    server.api("POST", f"trash/{delete(restored, 'instance')}/restore")
    server.api("DELETE", f"trash/{delete(purged, 'study')}")
    server.store(ct_report(30, scan(10), scan(20), PatientID="DOSE"))
    wait_for(lambda: len(server.listed("dose/events")) == 2)
    server.api("POST", "worklist", {"PatientID": "EXPECTED", "PatientName": "Due^Soon"})
    server.add_peer(104, "CT1")
    tokens = {}
    for name, role in (("admin", "admin"), ("revoked", "reader")):
        made = server.api("POST", "tokens", {"name": name, "role": role})
        tokens[name] = made["token"]
        server.http.headers["Authorization"] = f"Bearer {tokens['admin']}"
    server.api("DELETE", f"tokens/{made['id']}")
    return tokens


def record_archive(path, url=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        server = Server(folder, SETTINGS + (f"catalog.url = '{url}'" if url else ""))
        try:
            recorded = {"tokens": use(server), "answers": answers(server, LISTS)}
            recorded["changes"] = server.listed("changes", limit=1000)
            if not url:
                server.command("backup", "backup").check_returncode()
        finally:
            server.stop()
        (folder / "recorded.json").write_text(json.dumps(recorded))
        if url:
            lines = tools.run("pg_dump", "--inserts", "--no-owner", url).stdout.splitlines()
            statements = (each for each in lines if not each.startswith("\\"))
            (folder / "catalog.sql").write_text("\n".join(statements))
        with tarfile.open(path, "w:xz") as bundle:
            for each in ("data", "recorded.json", "catalog.sql" if url else "backup"):
                bundle.add(folder / each, each)


def main(out):
    out.mkdir()
    listed = ("routes", "commands", "settings", "python_names")
    for name in listed:
        found = getattr(surface, name)()
        rows = found.items() if isinstance(found, dict) else ((each, None) for each in found)
        lines = (key if value is None else f"{key} ({' '.join(value)})" for key, value in rows)
        (out / f"{name}.txt").write_text("".join(f"{each}\n" for each in lines))
    record_archive(out / "sqlite.tar.xz")
    with postgres.server() as database:
        record_archive(out / "postgresql.tar.xz", database.create())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
