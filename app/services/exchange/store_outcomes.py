"""Decide what a peer's answer to a store, or an error on the way, means for an instance.

The DIMSE client and the DICOMweb client both ask here, so that they count alike.
"""

from app.catalog import locator
from app.catalog.records import StoredInstance
from app.catalog.repositories.corrections import CORRECTIONS
from app.dicom.statuses import StoreOutcome
from app.errors import FilmroomError, PeerFailed, PeerRefused, Unavailable
from app.services.archive import Archive
from app.services.exchange.network import Delivery


def of_answer(
    archive: Archive, stored: StoredInstance, outcome: StoreOutcome, answer: str
) -> Delivery:
    """Return the delivery of an instance that a peer has answered for. `answer` is that in words.

    A peer that holds the instance already keeps its own copy. That is as good as storing it only
    if the instance has never been different here.
    """
    uid = stored.uid
    if outcome in (StoreOutcome.STORED, StoreOutcome.WARNED):
        return Delivery(uid, warned=outcome == StoreOutcome.WARNED)
    if outcome != StoreOutcome.ALREADY_HELD:
        return Delivery(uid, answer, may_pass=outcome == StoreOutcome.MAY_PASS)
    try:
        if not _has_changed(archive, stored):
            return Delivery(uid, warned=True)
    except Unavailable as error:
        return of_error(uid, error)
    return Delivery(
        uid,
        "The peer keeps its earlier copy, but this one has been corrected or replaced."
        f" Correct it there, or delete it there and send again. {answer}",
    )


def of_error(uid: str, error: FilmroomError) -> Delivery:
    """Return the delivery of an instance that an error has kept from arriving."""
    may_pass = isinstance(error, PeerFailed | Unavailable) and not isinstance(error, PeerRefused)
    retry_after = getattr(error, "retry_after", None)
    return Delivery(uid, str(error), may_pass=may_pass, retry_after=retry_after)


def _has_changed(archive: Archive, stored: StoredInstance) -> bool:
    """Tell whether an instance has several versions, or a correction, even one that is undone."""
    if stored.amendments is not None:
        return True
    target = stored.target
    with archive.catalog.read() as connection:
        if len(locator.versions_of(connection, {stored.uid}).get(stored.uid, ())) > 1:
            return True
        if not (target.study and target.series):
            return False
        return bool(
            CORRECTIONS.first(connection, study=target.study, series=None)
            or CORRECTIONS.first(connection, series=target.series)
        )
