"""Keep a QA item open for each study that has images whose pixels do not fit their headers.

Which images those are follows from the catalog, so one item stands for any number of them, and
does not change as more arrive. Its column `images` has one of them while it is open, and all that
it was about once it has a verdict. A verdict is on those very files, not on later versions.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import orjson

from app.catalog import index_values, locator, stored_headers
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.journal import drafts
from app.catalog.records import IndexEntry, StoredInstance
from app.catalog.repositories.base import now
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom import pixel_faults
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import demographics
from app.dicom.layout import Layout
from app.dicom.transfer_syntaxes import TransferSyntax
from app.services.archive import Archive
from app.services.callers import Caller


@dataclass(frozen=True)
class FaultyImage:
    """An image whose pixels do not fit its header."""

    series: str
    instance: str
    sha256: str
    fault: str

    @classmethod
    def of(cls, stored: StoredInstance, fault: str) -> "FaultyImage":
        return cls(stored.target.series or "", stored.uid, stored.file.sha256, fault)


def fault_of_entry(entry: IndexEntry, syntax: TransferSyntax) -> str | None:
    """Say how the pixels of a file that has been parsed fall short, or return None."""
    if not entry.target.study:
        return None
    return pixel_faults.find_fault(
        entry.sop_class,
        syntax,
        Layout.load(entry.layout),
        lambda: Header(orjson.loads(index_values.unpack_header(entry.packed_json))),
    )


def fault_of_stored(connection: Connection, stored: StoredInstance) -> str | None:
    """Say how the pixels of a stored version fall short, or return None."""
    if not stored.target.study:
        return None

    def load_header() -> Header:
        return Header(stored_headers.header_of(connection, stored.id, stored.version) or {})

    layout = locator.load_layout(connection, stored)
    return pixel_faults.find_fault(stored.sop_class, stored.file.syntax, layout, load_header)


def accepted_hashes(connection: Connection, study_uid: str) -> set[str]:
    """Return the SHA-256 of each faulty file of a study that an administrator has accepted."""
    accepted = _recorded_images(
        connection, study=study_uid, kind=ReviewKind.PIXELS, state=ReviewState.ACCEPTED
    )
    return {image.sha256 for image in accepted}


def unsettled_in(connection: Connection, study_uid: str) -> Iterator[tuple[StoredInstance, str]]:
    """Yield each faulty image of a study that has not been accepted, the newest first.

    A damaged file is passed over, as the catalog may have only a placeholder for its header.
    """
    accepted = accepted_hashes(connection, study_uid)
    instances = locator.all_instances_of_study(connection, study_uid)
    for stored in sorted(instances, key=lambda instance: instance.id, reverse=True):
        if stored.file.is_damaged or stored.file.sha256 in accepted:
            continue
        if fault := fault_of_stored(connection, stored):
            yield stored, fault


def list_images(connection: Connection, review: Review) -> list[FaultyImage]:
    """Return the images that a QA item is about, or was when it was resolved, oldest first."""
    if review.kind != ReviewKind.PIXELS or review.state != ReviewState.OPEN:
        return _recorded_images(connection, id=review.id)
    return [FaultyImage.of(*found) for found in unsettled_in(connection, review.study)][::-1]


def check_served(indexer: Indexer, served: StoredInstance) -> None:
    """Open a QA item if a served version is faulty, unless its study has one or it is accepted."""
    connection = indexer.connection
    study = indexer.parent(Level.STUDY, served.target.study)
    if study is None or served.file.is_damaged or open_reviews(connection, [study.study_uid]):
        return
    indexer.flush()
    fault = fault_of_stored(connection, served)
    if fault and served.file.sha256 not in accepted_hashes(connection, study.study_uid):
        image = FaultyImage.of(served, fault)
        _add_review(connection, study, state=ReviewState.OPEN, **_columns_naming(image))


def open_missing_reviews(archive: Archive, faulty: Sequence[StoredInstance]) -> None:
    """See that stored images which are faulty have a QA item. An earlier release opened none."""

    def open_review(instance_id: int, study_uid: str, connection: Connection) -> None:
        indexer = Indexer(connection, sender="")
        indexer.parent(Level.STUDY, study_uid)  # for its lock
        for served in locator.instances_with_ids(connection, [instance_id]):
            check_served(indexer, served)

    ids_by_study = {stored.target.study or "": stored.id for stored in faulty}
    with archive.catalog.read() as connection:
        asked_about = {review.study for review in open_reviews(connection, ids_by_study)}
    for study_uid in sorted(ids_by_study.keys() - asked_about):
        archive.catalog.write(partial(open_review, ids_by_study[study_uid], study_uid))


def record_verdict(connection: Connection, review: Review) -> list[StoredInstance]:
    """Write into a QA item that has just been resolved which images it was about; return them."""
    REVIEWS.update(connection, {"images": None}, id=review.id)  # or its one would pass for settled
    unsettled = list(unsettled_in(connection, review.study))[::-1]
    images = [asdict(FaultyImage.of(stored, fault)) for stored, fault in unsettled]
    REVIEWS.update(connection, {"images": images}, id=review.id)
    return [stored for stored, _ in unsettled]


def follow_series(
    indexer: Indexer, series_uids: Collection[str], source_uid: str, destination: Parent
) -> None:
    """Give a study the verdicts on the series that it has been given, and the open question."""
    connection = indexer.connection
    reviews = REVIEWS.find(connection, study=source_uid, kind=ReviewKind.PIXELS)
    if not reviews:
        return
    already_accepted = accepted_hashes(connection, destination.study_uid)
    for review in reviews:
        if review.state != ReviewState.ACCEPTED:
            continue
        moved = [
            image
            for image in _recorded_images(connection, id=review.id)
            if image.series in series_uids and image.sha256 not in already_accepted
        ]
        if moved:
            _add_review(
                connection,
                destination,
                state=review.state,
                resolved_by=review.resolved_by,
                resolved_at=review.resolved_at,
                cause=_describe(moved[0]),
                images=[asdict(image) for image in moved],
            )
    if unsettled := next(unsettled_in(connection, destination.study_uid), None):
        check_served(indexer, unsettled[0])


def update_reviews(indexer: Indexer, caller: Caller) -> None:
    """Bring the open QA items of the studies that a transaction has changed into line with them.

    An item follows its study's patient, and is closed once it has no image left. A plain store
    changes no study in this sense, and so costs nothing here.
    """
    connection = indexer.connection
    for review in open_reviews(connection, drafts.current_draft(connection).studies):
        study = indexer.parent(Level.STUDY, review.study)
        if study is None:
            continue
        changes = _changes_of_images(connection, caller, review)
        if (review.patient_id, review.arrived) != (study.patient.id, demographics(study.shown)):
            changes |= _patient_columns(study)
        if changes:
            REVIEWS.update(connection, changes, id=review.id)


def _changes_of_images(connection: Connection, caller: Caller, review: Review) -> dict[str, Any]:
    """Return what changes in an open item if the image that it names is no longer served there.

    It names another, or is resolved: as rejected if that image was deleted, and else as corrected.
    """
    (named,) = _recorded_images(connection, id=review.id)
    served = locator.versions_of(connection, [named.instance]).get(named.instance, [])[:1]
    if served and (served[0].target.study, served[0].file.sha256) == (review.study, named.sha256):
        return {}
    if unsettled := next(unsettled_in(connection, review.study), None):
        return _columns_naming(FaultyImage.of(*unsettled))
    return {
        "state": ReviewState.CORRECTED if served else ReviewState.REJECTED,
        "resolved_by": caller.name,
        "resolved_at": now(),
    }


def open_reviews(connection: Connection, study_uids: Collection[str]) -> list[Review]:
    """Return some studies' open QA items about missing pixels."""
    reviews = []
    for batch in in_batches(sorted(study_uids)):
        reviews += REVIEWS.find(
            connection, study=tuple(batch), kind=ReviewKind.PIXELS, state=ReviewState.OPEN
        )
    return reviews


def _recorded_images(connection: Connection, **equal: Any) -> list[FaultyImage]:
    """Return the images in the column `images` of the matching QA items."""
    lists = REVIEWS.columns(connection, "images", **equal)
    return [FaultyImage(**fields) for images in lists for fields in images or ()]


def _add_review(connection: Connection, study: Parent, **columns: Any) -> None:
    REVIEWS.add(
        connection,
        kind=ReviewKind.PIXELS,
        study=study.study_uid,
        life=study.life,
        known_study="",
        differences=[],
        holds=False,
        **_patient_columns(study),
        **columns,
    )


def _patient_columns(study: Parent) -> dict[str, Any]:
    values = demographics(study.shown)
    return {"patient_id": study.patient.id, "arrived": values, "known": values}


def _columns_naming(image: FaultyImage) -> dict[str, Any]:
    return {"cause": _describe(image), "images": [asdict(image)]}


def _describe(image: FaultyImage) -> str:
    return f"Some pixels are missing, as in instance {image.instance}. {image.fault}"
