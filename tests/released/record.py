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
from tests.rig import dimse, people, postgres, tools
from tests.rig.answers import DECIDED, answers
from tests.rig.samples import instance
from tests.rig.server import Server
from tests.rig.stories import well_used

SETTINGS = "patient_conflicts = 'hold'\n"
LISTS = (*DECIDED, "worklist", "peers")


def record_archive(path, url=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        server = Server(folder, SETTINGS + (f"catalog.url = '{url}'" if url else ""))
        try:
            recorded = {"tokens": well_used(server), "answers": answers(server, LISTS)}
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


def record_notes(path):
    """An archive with a rejection note, a merge and a sent study, none of which it had acted on."""
    with tempfile.TemporaryDirectory() as name, dimse.provider(instance().SOPClassUID) as peer:
        server = Server(Path(name))
        try:
            ash, elm = ({"PatientID": each, "PatientName": each} for each in ("ASH", "ELM"))
            server.api("POST", "worklist", ash)
            sent = server.store(instance(**ash), instance(**elm))
            server.command("send", server.add_peer(peer.port, "WS"), sent.StudyInstanceUID)
            people.merge(server, ash, elm)
            for title in (people.SAFETY, people.QUALITY):
                named = server.store(instance(PatientID=title))
                server.store(people.note(title, named))
        finally:
            server.stop()
        with tarfile.open(path, "w:xz") as bundle:
            bundle.add(server.data, "data")


def main(out):
    out.mkdir()
    listed = ("routes", "commands", "settings", "python_names")
    for name in listed:
        found = getattr(surface, name)()
        rows = found.items() if isinstance(found, dict) else ((each, None) for each in found)
        lines = (key if value is None else f"{key} ({' '.join(value)})" for key, value in rows)
        (out / f"{name}.txt").write_text("".join(f"{each}\n" for each in lines))
    record_archive(out / "sqlite.tar.xz")
    record_notes(out / "notes.tar.xz")
    with postgres.server() as database:
        record_archive(out / "postgresql.tar.xz", database.create())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
