"""Release 1's way to make several corrections in one transaction. Filmroom does not use it.

Its transaction has an `undo` method, where `app.services.patients.undo` has a function.
"""

from collections.abc import Callable

from app.catalog.indexing.indexer import Indexer
from app.catalog.repositories.corrections import Correction
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import correction_transaction, corrections
from app.services.patients.undo import undo_batch


class Desk(correction_transaction.CorrectionTransaction):
    """A transaction of corrections that can also undo earlier ones."""

    def __init__(self, archive: Archive, caller: Caller, ledger: Indexer, reason: str) -> None:
        super().__init__(archive, caller, ledger, reason)

    @property
    def touched(self) -> set[str]:
        """The UIDs of the studies that have been corrected, or have had a correction undone."""
        return {correction.study for correction in self.corrections}

    def undo(self, correction_id: int) -> None:
        """Undo a correction, along with all that were made in the same request."""
        undo_batch(self, correction_id)


def transact(
    archive: Archive, caller: Caller, reason: str, work: Callable[[Desk], object]
) -> list[Correction]:
    """Do `work` in one journaled transaction, and return the corrections that it has made."""

    def work_with_desk(transaction: correction_transaction.CorrectionTransaction) -> None:
        desk = Desk(archive, caller, transaction.indexer, reason)
        work(desk)
        transaction.corrections = desk.corrections

    return corrections.run_transaction(archive, caller, reason, work_with_desk)
