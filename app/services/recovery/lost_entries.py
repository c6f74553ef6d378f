"""Journal files that no place has intact: what each was about, and the safe side to err on."""

from dataclasses import dataclass

from app.catalog import index_values, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts, entries, recorder
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.tokens import TOKENS
from app.dicom.attributes import Level
from app.dicom.identity import demographics
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.recovery.sources import FoundJournal


@dataclass(frozen=True)
class Loss:
    key: str
    studies: tuple[str, ...] = ()
    may_concern_tokens: bool = False

    @property
    def fault(self) -> Fault:
        said = [f"a decision about study {uid}, which has a QA item" for uid in self.studies]
        if self.may_concern_tokens:
            said.append("it may have revoked a token, so all tokens are revoked")
        if self.key.startswith(entries.SECRETS):
            said.append("the key to anonymized UIDs, which will differ from earlier ones")
        if self.key.startswith(entries.REJECTIONS):
            said.append("a rejection or its reversal; every stored note is acted on")
        unknown = "it may have been a purge or a new version"
        return Fault("lost", self.key, "; ".join(said) or unknown, "journal")


def sort_out(found: FoundJournal) -> tuple[dict[str, bytes], list[Loss]]:
    """The files that count, and the losses that no earlier recovery has named.

    A part counts if its header lists it. If the header is lost, its parts are still used.
    """
    headers = found.headers
    erased = {folder for each in headers.values() for folder in each.get("erased", ())}
    named = {key for each in headers.values() for key in each.get("lost", ())}
    present: dict[int, dict[str, str | None]] = {}
    for key in found.files.keys() | found.damaged:
        number, folder = entries.parse_key(key) or (0, "")
        if folder and number not in headers:
            part = entries.decode(key, found.files.get(key)) or {}
            present.setdefault(number, {})[folder] = part.get("study")
    files, losses = {}, []
    for number in range(1, found.last + 1):
        key, parts = entries.key_of(number), present.get(number, {})
        if number in headers:
            files[key], parts = found.files[key], headers[number].get("parts", {})
        else:
            studies = tuple(sorted({uid for uid in parts.values() if uid}))
            losses.append(Loss(key, studies, not parts and key not in found.damaged))
        for folder in parts.keys() - erased:
            if (key := entries.key_of(number, folder)) in found.files:
                files[key] = found.files[key]
            else:
                uid = parts[folder]
                losses.append(Loss(key, (uid,) if uid else (), folder == entries.TOKENS))
    return files, [each for each in losses if each.key not in named]


def settle(archive: Archive, connection: Connection, losses: list[Loss], last: int) -> None:
    """Close the archive to tokens that may have been revoked, and have the studies looked at.

    The entry that this makes lists the losses, so that they are acted on once.
    """
    ledger = Ledger(connection, "reindex")
    if any(each.may_concern_tokens for each in losses):
        TOKENS.update(connection, {"revoked_at": now()}, revoked_at=None)
        if not TOKENS.count(connection):  # an archive that has had a token stays closed
            stand_in = {"name": "lost with the journal", "role": "reader", "digest": "none"}
            TOKENS.add(connection, **stand_in, revoked_at=now())
    for uid, key in sorted({uid: each.key for each in losses for uid in each.studies}.items()):
        if study := ledger.parent(Level.STUDY, uid):
            if not recorder.folders_of(connection, uid):  # so the part counts, if it turns up
                replay.put_life(ledger, uid, entries.life_in(key))
            REVIEWS.add(
                connection,
                kind="journal",
                state="open",
                study=uid,
                life=study.life,
                patient_id=index_values.patient_of(study.shown)[0],
                arrived=demographics(study.shown),
                known=demographics(study.shown),
                known_study="",
                differences=[],
                holds=archive.settings.patient_conflicts == "hold",
            )
            ledger.settle_hold(study)
    ledger.finish()
    lost: entries.Header = {"lost": [each.key for each in losses]}
    recorder.append(connection, drafts.of(connection), lost, with_secrets=True, after=last)
