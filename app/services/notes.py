"""A copy, beside the files, of what people have decided about each study.

With it, a catalog that is rebuilt from the data folder does not bring a deleted study back, or put
a corrected one under its old patient.
"""

import hashlib
import logging
from collections.abc import Iterable
from functools import partial

import orjson

from app.catalog import upkeep
from app.errors import Unavailable
from app.services.archive import Archive
from app.storage.spool import disk_errors

log = logging.getLogger(__name__)


def write(archive: Archive, studies: Iterable[str | None]) -> None:
    """Call it after the commit. The catalog is what counts, so a failure here is only logged."""
    for uid in studies:
        key = f"{hashlib.sha256((uid or '').encode()).hexdigest()[:32]}.json"
        try:
            with disk_errors(), archive.lock("notes", alone=True, wait=True):
                with archive.catalog.read() as connection:
                    decided, life = (
                        upkeep.decisions(connection, uid),
                        upkeep.life_of(connection, uid),
                    )
                if any(decided.values()):
                    note = {"study": uid, "life": life, "decisions": decided}
                    archive.notes.put(key, orjson.dumps(note))
                else:
                    archive.notes.remove([key])
        except Unavailable as error:
            log.error("Cannot write the note on study %s: %s", uid, error)


def write_all(archive: Archive) -> None:
    with archive.catalog.read() as connection:
        studies = upkeep.decided_studies(connection)
    write(archive, studies)


def recover(archive: Archive) -> dict[str, str]:
    """Put back the decisions that the catalog lacks, and give each noted study's life."""
    lives = {}
    with archive.catalog.read() as connection:
        present = upkeep.decided_studies(connection)
    for key in filter(lambda key: key.endswith(".json"), archive.notes.keys()):
        with archive.notes.open(key) as file:
            note = orjson.loads(file.read())
        if note["study"] not in present:
            archive.catalog.write(partial(upkeep.put_decisions, decided=note["decisions"]))
        if note["life"]:
            lives[note["study"]] = note["life"]
    return lives
