"""Find which of a study's instances and series a QA item is about."""

from collections import Counter
from dataclasses import replace

import orjson

from app.catalog import locator, stored_headers, study_lookups
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.records import StoredInstance
from app.catalog.repositories.reviews import Review, ReviewKind
from app.dicom import identity
from app.errors import InUse
from app.services.patients import faulty_images, wrong_worklist_entries


def has_two_people(review: Review) -> bool:
    """Tell whether a QA item says that some of a study's instances are of another person."""
    return review.kind == ReviewKind.PATIENT and review.is_within_study


def list_instances(connection: Connection, review: Review) -> list[StoredInstance]:
    """Return the catalogued instances that a QA item is about. Quarantined ones are not listed."""
    if review.kind == ReviewKind.STEP:
        return wrong_worklist_entries.list_held_instances(connection, review.study)
    if review.kind == ReviewKind.PIXELS:
        return [stored for stored, _ in faulty_images.unsettled_in(connection, review.study)][::-1]
    if not has_two_people(review):
        return locator.all_instances_of_study(connection, review.study)
    return locator.instances_with_ids(connection, _ids_of_other_person(connection, review))


def list_movable_series(connection: Connection, review: Review) -> list[str]:
    """Return the UIDs of the series in doubt. Refuse if they cannot be parted from the rest."""
    doubted = list_instances(connection, review)
    if versions := list_replaced_versions(connection, review, doubted):
        raise InUse(
            f"Instance {versions[0].uid} has a version of each person; reject the one in doubt"
        )
    series_uids = list(dict.fromkeys(instance.target.series or "" for instance in doubted))
    shown_counts = study_lookups.count_shown_by_series(connection, review.study)
    doubted_counts = Counter(instance.target.series for instance in doubted if not instance.hidden)
    for uid in series_uids:
        if shown_counts.get(uid, 0) > doubted_counts[uid]:
            raise InUse(
                f"Series {uid} has both people's images; reject them, and have them sent again"
            )
    if not series_uids:
        raise InUse(f"The images of QA item {review.id} are no longer in the study; accept it")
    return series_uids


def list_replaced_versions(
    connection: Connection, review: Review, doubted: list[StoredInstance]
) -> list[StoredInstance]:
    """Return the patient's last version of each instance that another person's has replaced."""
    if not has_two_people(review):
        return []
    replaced = []
    versions_by_uid: dict[str, list[StoredInstance]] = {}
    for batch in in_batches(doubted):
        versions_by_uid |= locator.versions_of(connection, [instance.uid for instance in batch])
    for instance in doubted:
        _served, *others = versions_by_uid[instance.uid]
        own_versions = [
            version for version in others if not _is_other_person(connection, review, version)
        ]
        if own_versions:
            replaced.append(max(own_versions, key=lambda stored: stored.version))
    return replaced


def list_sound_versions(
    connection: Connection, faulty: list[StoredInstance]
) -> list[StoredInstance]:
    """Return the last sound version of each of these faulty images that has one."""
    last_sound = []
    for batch in in_batches(faulty):
        versions_by_uid = locator.versions_of(connection, [instance.uid for instance in batch])
        for _served, *others in versions_by_uid.values():
            sound = [
                version
                for version in others
                if not faulty_images.fault_of_stored(connection, version)
            ]
            if sound:
                last_sound.append(max(sound, key=lambda stored: stored.version))
    return last_sound


def _ids_of_other_person(connection: Connection, review: Review) -> list[int]:
    """Return the IDs of the instances whose served version has the values that are in doubt."""
    study_id = study_lookups.id_of(connection, review.study)
    served = list(stored_headers.entries_in_study(connection, study_id)) if study_id else []
    person = amendment_steps.differing_values(review)
    entries = {entry.parents_digest: entry for _, _, entry in served}
    doubted = {
        digest for digest, entry in entries.items() if identity.matches_person(entry.study, person)
    }
    if review.cause:
        # An undo opened the item. What has joined one of the study's own series is not in doubt,
        # as it was made from that series.
        own_series = {entries[digest].target.series for digest in entries.keys() - doubted}
        doubted = {digest for digest in doubted if entries[digest].target.series not in own_series}
    return [instance_id for instance_id, _, entry in served if entry.parents_digest in doubted]


def _is_other_person(connection: Connection, review: Review, version: StoredInstance) -> bool:
    """Tell whether a version came with the values that the QA item has in doubt."""
    (as_received,) = locator.load_headers(connection, [replace(version, amendments=None)])
    return identity.matches_person(
        orjson.loads(as_received), amendment_steps.differing_values(review)
    )
