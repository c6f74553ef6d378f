"""`filmroom reindex`: rebuild the catalog from the files and the journal."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from app.catalog import locator, maintenance
from app.catalog.database import FILE_NAME, Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts, recorder
from app.catalog.records import Entry, StoredInstance
from app.dicom.attributes import Level
from app.errors import CannotStart, CatalogCorrupt, Unavailable
from app.services import faults
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.faults import Fault, Report
from app.services.recovery import adoption, legacy_notes, rebuild, sources, unfinished
from app.services.recovery.rebuild import Recovered
from app.services.recovery.unfinished import Recovery
from app.services.stored_files import inventory, repair
from app.services.stored_files.inventory import Holding, holdings_of
from app.storage.disk import sync
from app.storage.locations import Place
from app.storage.spool import disk_errors

ONLY_IN_THE_CATALOG = (
    "orders, performed steps and their dose, jobs, peers added at run time, and the audit trail"
)
UNNOTICED = "A file that was lost along with it is noticed only if the journal knows of that file."


def reindex(archive: Archive, report: Report, more: Sequence[Path | str] = ()) -> Counter[str]:
    """The archive must be open alone. What it lacks is taken from its copies, and from `more`."""
    report, begun = faults.once_each(report), unfinished.find(archive)
    if begun and begun.command == "restore":
        raise begun.refusal(archive)
    named = [sources.named(archive, each) for each in more]
    has_catalog = has_sound_catalog(archive)
    if not (begun or has_catalog or any(map(sources.holds_anything, [archive.place, *named]))):
        raise no_archive(archive)
    others = sources.distinct([*named, *reachable_copies(archive, report)])
    if has_catalog and not any(map(sources.holds_anything, others)):
        inventory.check_has_files(archive)
    found = rebuild.survey(archive, others, has_catalog)
    if not (has_catalog or sources.holds_anything(archive.place)):
        archive.tell(f"There is no archive in {archive.place.name}, so a new one is made there.")
    had_catalog = begun.had_catalog if begun else has_catalog
    unfinished.mark(archive, Recovery("reindex", had_catalog=had_catalog))
    if not has_catalog:
        start_catalog(archive)
    recovered = rebuild.recover(archive, found, others, report)
    counts = Counter(reread=_reread_all(archive, recovered, report)) + recovered.counts
    finish(archive, recovered.listed | recovered.intact, report)
    if not had_catalog:
        archive.tell(f"Lost with the catalog: {ONLY_IN_THE_CATALOG}. {UNNOTICED}")
    if not (had_catalog or recovered.decided.secrets):
        archive.tell(
            "There was no journal, so tokens and the key to anonymized UIDs are lost too. "
            "On loopback the archive is open to all until you create a token. "
            "If a backup has them, move the catalog and journal/ away, and restore it."
        )
    return counts


def no_archive(archive: Archive) -> CannotStart:
    return CannotStart(
        f"There is no archive in {archive.place.name}. Check --data; or, if its disk is gone, run "
        "filmroom restore with a backup or a copy."
    )


def reachable_copies(archive: Archive, report: Report) -> list[Place]:
    """A recovery may leave a copy out only if the archive still has its own files and journal."""
    found = []
    for copy in archive.copies:
        try:
            sources.holds_anything(copy)
            cause = "Its folder is not there." if sources.is_absent(copy) else ""
        except Unavailable as error:
            cause = f"{error}."
        if not cause:
            found.append(copy)
        elif not has_own_history(archive):
            raise CannotStart(
                f"The copy {copy.name} cannot be read, and may have the latest images and "
                f"decisions. {cause} Mount or reconnect it. If it is gone for good, take it out of "
                "storage.copies. Then run this again."
            )
        elif sources.is_absent(copy):  # it may be new in the settings
            archive.tell(f"The copy {copy.name} is left out. {cause}")
        else:
            report(Fault("unreadable", "", f"the copy {copy.name}, which is left out. {cause}"))
    return found


def has_own_history(archive: Archive) -> bool:
    """Whether its own storage says what has been decided, in a journal or in the older notes."""
    place = archive.place
    return place.has_files() and (sources.has_entries(place) or legacy_notes.are_present(archive))


def has_sound_catalog(archive: Archive) -> bool:
    if not (archive.is_shared or (archive.settings.data / FILE_NAME).exists()):
        return False  # and looking would make one
    try:
        archive.catalog.check_integrity()
        return not archive.catalog.is_blank()
    except CatalogCorrupt:
        if archive.is_shared:
            raise
        return False


def start_catalog(archive: Archive) -> None:
    """Set aside what is left of a SQLite catalog, so that a new one can be made."""
    archive.catalog.close()
    data, moment = archive.settings.data, time.strftime("%Y%m%d-%H%M%S")
    with disk_errors():
        for name in (f"{FILE_NAME}-shm", FILE_NAME, f"{FILE_NAME}-wal"):
            if (data / name).exists() and (data / name).stat().st_size and not archive.is_shared:
                (data / "set-aside").mkdir(exist_ok=True)
                aside = (data / name).rename(data / "set-aside" / f"{moment}-{name}")
                if name == FILE_NAME:
                    archive.tell(f"The catalog could not be used, and is now {aside}")
        sync(data)
    archive.catalog.migrate()


def finish(archive: Archive, checked: set[str], report: Report) -> None:
    """Check the files that are not among `checked`, work out dose, and open the archive again."""
    for held in (each for each in holdings_of(archive) if each.key not in checked):
        if fault := repair.fault_of(archive, held):
            report(fault)
    calculation.work_out_all(archive, lambda *_: None)
    unfinished.clear(archive)


def _reread_all(archive: Archive, recovered: Recovered, report: Report) -> int:
    """Parse the files that were listed already, and count them among those that are listed."""
    with archive.catalog.read() as connection:
        uids = maintenance.study_uids(connection)
    count = 0
    for uid in (*uids, None):
        with archive.catalog.read() as connection:
            listed = locator.of_study(connection, uid)
        read = {}
        for stored in (each for each in listed if each.file.key not in recovered.listed):
            held = Holding.of(stored)
            if found := adoption.read(archive, held.key, held.sha256, held.what, report):
                read[stored] = found.entry
                recovered.listed.add(held.key)
        if read:
            archive.catalog.write(partial(_reindex_study, uid, read))
        count += len(read)
    return count


def _reindex_study(
    uid: str | None, read: dict[StoredInstance, Entry], connection: Connection
) -> None:
    """The rows of an unreadable file are left as they are. No UID stands for non-patient objects.

    A study that the journal has a state of keeps it, unless its files now parse differently.
    """
    ledger, is_changed = Ledger(connection, adoption.REINDEX), False
    for stored, entry in read.items():
        is_changed |= not stored.file.is_damaged and maintenance.parses_otherwise(
            connection, stored, entry
        )
        ledger.reread(entry, stored)
        maintenance.mark_damaged(connection, stored.file.key, is_damaged=False)
    is_journaled = bool(uid and recorder.folders_of(connection, uid))
    drafts.for_recovery(connection, is_replay=not (is_changed and is_journaled))
    if uid and ledger.parent(Level.STUDY, uid):
        for series in {each.target.series for each in read}:
            ledger.parent(Level.SERIES, series)
        if is_changed or not is_journaled:
            ledger.rebuild(uid)
    ledger.finish(in_full=True)
