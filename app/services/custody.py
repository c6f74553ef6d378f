"""Check the files against the catalog, and rebuild the catalog from the files."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import Any, Literal

from app.catalog import holdings, registers, upkeep
from app.catalog.database import Connection
from app.catalog.ledger import Ledger
from app.catalog.queue import Job
from app.catalog.records import StoredInstance, Target
from app.dicom.attributes import Level
from app.errors import Damaged, FilmroomError, Refused, Unavailable, Unreachable
from app.services import filing, notes
from app.services.archive import Archive
from app.services.arrival import check_intact
from app.services.filing import Found
from app.services.jobs import Unfinished
from app.wording import counted

log = logging.getLogger(__name__)

VERIFY = "verify"
"""A kind of job."""
FAULTS = "faults"
"""The mark that holds how many the last scheduled check found."""

REINDEX = "reindex"
"""The sender of a file that was found in the store."""

_BATCH = 500
_LONGEST_INGEST = 60
LONGEST_ELSEWHERE = 3600


@dataclass(frozen=True)
class Holding:
    """A file that the catalog names."""

    key: str
    sha256: str
    size: int
    what: str
    is_damaged: bool = False


@dataclass(frozen=True)
class Fault:
    kind: Literal["missing", "damaged", "orphan", "unreadable", "conflict"]
    key: str
    what: str = ""

    def __str__(self) -> str:
        return f"{self.kind}: {f'{self.what}, ' if self.what else ''}objects/{self.key}"


Report = Callable[[Fault], object]


def holdings_of(archive: Archive) -> Iterator[Holding]:
    """Every version of every instance, and then what is in the trash."""
    last = 0
    while True:
        with archive.catalog.read() as connection:
            page = holdings.page(connection, after=last, limit=_BATCH)
        if not page:
            break
        last = page[-1][0].id
        for served, *earlier in page:
            for each, note in (
                (served, ""),
                *((each, " (an earlier version)") for each in earlier),
            ):
                yield Holding(
                    each.file.key,
                    each.file.sha256,
                    each.file.size,
                    f"{each.target}{note}",
                    each.file.is_damaged,
                )
    with archive.catalog.read() as connection:
        rows = list(upkeep.trashed_files(connection))
    yield from (
        Holding(r["key"], r["sha256"], r["size"], f"instance {r['uid']} (in the trash)")
        for r in rows
    )


def verdict(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    """Whether a file is intact. One that is not is marked, and is not served until it is."""
    try:
        check_intact(archive, key, sha256)
        is_damaged = False
    except Damaged:
        is_damaged = True
    except Unreachable:
        raise
    except Unavailable:
        return False
    if is_damaged != was_damaged:
        with suppress(Unavailable):
            archive.catalog.write(partial(upkeep.mark_damaged, key=key, is_damaged=is_damaged))
    return not is_damaged


def verify(archive: Archive, report: Report) -> int:
    """Rehash every file, and give how many. It is safe while the archive is in use."""
    count = 0
    for held in holdings_of(archive):
        count += 1
        is_intact = verdict(archive, held.key, held.sha256, held.is_damaged)
        if not is_intact and not unlisted(archive, [held.key]):  # not purged or mended meanwhile
            report(
                Fault("damaged" if archive.files.stat(held.key) else "missing", held.key, held.what)
            )
    strays = unlisted(archive, archive.files.keys())
    # A file is in its place a moment before it is in the catalog.
    deadline = time.monotonic() + _LONGEST_INGEST
    while archive.incoming.intended() & set(strays) and time.monotonic() < deadline:
        time.sleep(0.2)
    # What other nodes are about to commit cannot be seen from here, but is recent.
    latest = time.time() - LONGEST_ELSEWHERE if archive.is_shared else math.inf
    settled = (key for key in strays if (s := archive.files.stat(key)) and s.written_at < latest)
    for key in unlisted(archive, settled):
        report(Fault("orphan", key))
    return count


def run_verify(archive: Archive, job: Job) -> dict[str, Any]:
    faults: list[Fault] = []
    result: dict[str, Any] = {"files": verify(archive, faults.append)}
    archive.catalog.write(partial(registers.set_mark, name=FAULTS, value=len(faults)))
    for fault in faults[:1000]:
        log.error("%s", fault)
    if faults:
        result["faults"] = [asdict(each) for each in faults[:1000]]
        raise Unfinished(
            f"The catalog disagrees with {counted(len(faults), 'file')}", result, may_pass=False
        )
    return result


def unlisted(archive: Archive, keys: Iterable[str]) -> list[str]:
    found, rest = [], iter(keys)
    while batch := list(islice(rest, _BATCH)):
        with archive.catalog.read() as connection:
            known = upkeep.known_keys(connection, [key for key in batch if key.isprintable()])
        found += [key for key in batch if key not in known]
    with archive.catalog.read() as connection:
        trashed = {row["key"] for row in upkeep.trashed_files(connection)} if found else set()
    return [key for key in found if key not in trashed]


def reindex(archive: Archive, report: Report) -> Counter[str]:
    """Parse the listed files anew, and list those that are not. The archive must be open alone.

    Each study is one transaction, so it can be interrupted and run again.
    """
    counts: Counter[str] = Counter()
    lives = notes.recover(archive)
    with archive.catalog.read() as connection:
        groups = [Target(uid) for uid in upkeep.study_uids(connection)]
    for target in (*groups, Target()):
        counts["reread"] += _reread(archive, target, report)
    dated = sorted(
        (stat.written_at, key)
        for key in unlisted(archive, archive.files.keys())
        if (stat := archive.files.stat(key))
    )
    for start in range(0, len(dated), _BATCH // 5):
        found = []
        for moment, key in dated[start : start + _BATCH // 5]:
            history = {"received_at": datetime.fromtimestamp(moment, UTC), "sender": REINDEX}
            try:
                if not key.isprintable():
                    raise Damaged("its name is not text")
                found.append(filing.read_stored(archive, key, None, **history))
            except FilmroomError as error:
                report(Fault("unreadable", key, str(error)))
        faults = archive.catalog.write(partial(_adopt, archive, found, lives))
        counts["added"] += len(found) - len(faults)
        for fault in faults:
            report(fault)
    notes.write_all(archive)
    return counts


def _reread(archive: Archive, target: Target, report: Report) -> int:
    """A study, or with none the objects that have no patient. A bad file keeps what it had."""
    with archive.catalog.read() as connection:
        instances = holdings.of_study(connection, target.study)
    read: list[tuple[StoredInstance, Found]] = []
    for each in instances:
        try:
            found = filing.read_stored(archive, each.file.key)
            if found.file.sha256 != each.file.sha256:
                raise Damaged(each.file.key)
            read.append((each, found))
        except FilmroomError:
            report(
                Fault(
                    "damaged" if archive.files.stat(each.file.key) else "missing",
                    each.file.key,
                    str(each.target),
                )
            )

    def work(connection: Connection) -> None:
        ledger = Ledger(connection, "reindex")
        for stored, found in read:
            ledger.reread(found.entry, stored)
        if ledger.parent(Level.STUDY, target.study):
            ledger.rebuild(target.study or "")
        ledger.finish(in_full=True)

    archive.catalog.write(work)
    return len(read)


def _adopt(
    archive: Archive, files: list[Found], lives: dict[str, str], connection: Connection
) -> list[Fault]:
    ledger, faults = Ledger(connection, "reindex"), []
    for found in files:
        target = found.entry.target
        ledger.flush()
        is_newest = (
            upkeep.last_received(connection, target.instance or "") <= found.history["received_at"]
        )
        try:
            filing.refile(archive, ledger, found, lives.get(target.study or ""), serve=is_newest)
            ledger.announce("stored", target)
        except Refused as error:
            faults.append(Fault("conflict", found.file.key, str(error)))
    ledger.finish()
    return faults
