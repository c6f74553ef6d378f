"""Work out which journal files no location has intact, and err on the safe side for each."""

from dataclasses import dataclass

from app.catalog import index_values, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts, entries, recorder
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS, ReviewKind, ReviewState
from app.catalog.repositories.tokens import TOKENS
from app.dicom.attributes import Level
from app.dicom.identity import demographics
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.recovery.found_journal import FoundJournal

_Parts = dict[str, str | None]
"""An entry's parts: the folder of each, and the UID of the study that it is about, if any."""


@dataclass(frozen=True)
class Loss:
    """A journal file that is lost, and what it is known to have been about."""

    key: str
    studies: tuple[str, ...] = ()
    may_concern_tokens: bool = False

    @property
    def fault(self) -> Fault:
        """The loss and its consequences, as the operator is told of them."""
        effects = [f"a decision about study {uid}, which has a QA item" for uid in self.studies]
        if self.may_concern_tokens:
            effects.append("it may have revoked a token, so all tokens are revoked")
        if self.key.startswith(entries.SECRETS):
            effects.append("the key to anonymized UIDs, which will differ from earlier ones")
        if self.key.startswith(entries.REJECTIONS):
            effects.append("a rejection or its reversal; every stored note is acted on")
        if not effects:
            effects.append("it may have been a purge or a new version")
        return Fault("lost", self.key, "; ".join(effects), "journal")


def find_losses(journal: FoundJournal) -> tuple[dict[str, bytes], list[Loss]]:
    """Return the journal files that count, and the losses that no earlier recovery has reported.

    A part counts if its header lists it. If the header is lost, its parts are still used.
    """
    headers = journal.headers
    erased_folders: set[str] = set()
    already_reported: set[str] = set()
    for header in headers.values():
        erased_folders.update(header.get("erased", ()))
        already_reported.update(header.get("lost", ()))
    headless_parts = _parts_without_header(journal, headers)

    files = {}
    losses = []
    for number in range(1, journal.last + 1):
        header_key = entries.key_of(number)
        if number in headers:
            files[header_key] = journal.files[header_key]
            parts = headers[number].get("parts", {})
        else:
            parts = headless_parts.get(number, {})
            studies = tuple(sorted({uid for uid in parts.values() if uid}))
            has_left_no_trace = not parts and header_key not in journal.damaged
            losses.append(Loss(header_key, studies, may_concern_tokens=has_left_no_trace))
        for folder in parts.keys() - erased_folders:
            part_key = entries.key_of(number, folder)
            if part_key in journal.files:
                files[part_key] = journal.files[part_key]
            else:
                uid = parts[folder]
                studies = (uid,) if uid else ()
                losses.append(Loss(part_key, studies, may_concern_tokens=folder == entries.TOKENS))
    return files, [loss for loss in losses if loss.key not in already_reported]


def _parts_without_header(
    journal: FoundJournal, headers: dict[int, entries.EntryHeader]
) -> dict[int, _Parts]:
    """Return the parts, intact or damaged, of each entry whose header is lost."""
    parts_by_entry: dict[int, _Parts] = {}
    for key in journal.files.keys() | journal.damaged:
        number, folder = entries.parse_key(key) or (0, "")
        if folder and number not in headers:
            part = entries.decode(key, journal.files.get(key)) or {}
            parts_by_entry.setdefault(number, {})[folder] = part.get("study")
    return parts_by_entry


def act_on_losses(archive: Archive, connection: Connection, losses: list[Loss], last: int) -> None:
    """Revoke the tokens if a revocation may be lost, and open a QA item for each study concerned.

    The entry that this makes follows number `last`. It lists the losses, so they are acted on once.
    """
    indexer = Indexer(connection, "reindex")
    if any(loss.may_concern_tokens for loss in losses):
        _revoke_all_tokens(connection)
    lost_key_by_study = {uid: loss.key for loss in losses for uid in loss.studies}
    for uid, lost_key in sorted(lost_key_by_study.items()):
        _open_review(archive, indexer, uid, lost_key)
    indexer.finish()
    header: entries.EntryHeader = {"lost": [loss.key for loss in losses]}
    recorder.append_entry(
        connection, drafts.current_draft(connection), header, with_secrets=True, after=last
    )


def _revoke_all_tokens(connection: Connection) -> None:
    TOKENS.update(connection, {"revoked_at": now()}, revoked_at=None)
    if not TOKENS.count(connection):  # an archive that has had a token stays closed
        TOKENS.add(
            connection, name="lost with the journal", role="reader", digest="none", revoked_at=now()
        )


def _open_review(archive: Archive, indexer: Indexer, uid: str, lost_key: str) -> None:
    """Open a QA item for a study that has lost a decision, if the archive has the study."""
    study = indexer.parent(Level.STUDY, uid)
    if not study:
        return
    if not recorder.folders_of(indexer.connection, uid):
        # With the generation that the lost part names, that part counts if it turns up.
        replay.restore_generation(indexer, uid, entries.generation_in(lost_key))
    patient_id, _ = index_values.patient_of(study.shown)
    REVIEWS.add(
        indexer.connection,
        kind=ReviewKind.JOURNAL,
        state=ReviewState.OPEN,
        study=uid,
        life=study.life,
        patient_id=patient_id,
        arrived=demographics(study.shown),
        known=demographics(study.shown),
        known_study="",
        differences=[],
        holds=archive.settings.patient_conflicts == "hold",
    )
    indexer.update_hold(study)
