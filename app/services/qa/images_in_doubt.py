"""Find which of a study's instances and series a QA item is about."""

from dataclasses import replace

import orjson

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.records import StoredInstance
from app.catalog.repositories.reviews import Review, ReviewKind
from app.dicom import identity
from app.errors import InUse
from app.services.patients import wrong_worklist_entries


def has_two_people(review: Review) -> bool:
    """Tell whether a QA item says that some of a study's instances are of another person."""
    return review.kind == ReviewKind.PATIENT and review.is_within_study


def list_instances(connection: Connection, review: Review) -> list[StoredInstance]:
    """Return the catalogued instances that a QA item is about. Quarantined ones are not listed."""
    if review.kind == ReviewKind.STEP:
        return wrong_worklist_entries.list_held_instances(connection, review.study)
    instances = locator.all_instances_of_study(connection, review.study)
    if not has_two_people(review):
        return instances
    doubted = [instance for instance in instances if _is_other_person(connection, review, instance)]
    if not review.cause:
        return doubted
    # An undo opened the item. What has joined one of the study's own series is not in doubt, as it
    # was made from that series.
    own_series = {instance.target.series for instance in set(instances) - set(doubted)}
    return [instance for instance in doubted if instance.target.series not in own_series]


def list_movable_series(connection: Connection, review: Review) -> list[str]:
    """Return the UIDs of the series in doubt. Refuse if they cannot be parted from the rest."""
    doubted = list_instances(connection, review)
    if versions := list_replaced_versions(connection, review, doubted):
        raise InUse(
            f"Instance {versions[0].uid} has a version of each person; reject the one in doubt"
        )
    series_uids = list(dict.fromkeys(instance.target.series or "" for instance in doubted))
    others = set(locator.all_instances_of_study(connection, review.study)) - set(doubted)
    other_series = {instance.target.series for instance in others if not instance.hidden}
    for uid in series_uids:
        if uid in other_series:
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
    for instance in doubted:
        _served, *others = locator.versions_of(connection, [instance.uid])[instance.uid]
        own_versions = [
            version for version in others if not _is_other_person(connection, review, version)
        ]
        if own_versions:
            replaced.append(max(own_versions, key=lambda stored: stored.version))
    return replaced


def _is_other_person(connection: Connection, review: Review, version: StoredInstance) -> bool:
    """Tell whether a version came with the values that the QA item has in doubt."""
    (as_received,) = locator.load_headers(connection, [replace(version, amendments=None)])
    return identity.matches_person(
        orjson.loads(as_received), amendment_steps.differing_values(review)
    )
