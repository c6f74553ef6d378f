"""Check that a peer shows a study's corrections once the study has been sent to it again.

Some archives answer success for an instance that they hold, and keep the copy that they have.
A rejection note does not reach a peer's lossy copies either, as those have UIDs of their own.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice

from app.catalog.records import StoredInstance
from app.catalog.repositories import study_summaries
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.rejections import REJECTIONS, RejectionState
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import PeerFailed
from app.services.archive import Archive
from app.services.exchange import peer_syntaxes
from app.services.exchange.network import Delivery, Destination, Networks
from app.services.search import Search

log = logging.getLogger(__name__)

_MAX_MATCHES = 100
"""A peer may file one study under several patients, and so have several matches for its UID."""
_EXTRA_RETURN_KEYS = frozenset(map(tags.tag, ("IssuerOfPatientID", "StudyDescription")))


def fail_outdated(
    archive: Archive,
    networks: Networks,
    to: Destination,
    instances: Sequence[StoredInstance],
    deliveries: Sequence[Delivery],
) -> list[Delivery]:
    """Return the deliveries, having failed those whose study is still outdated at the peer."""
    study_by_uid = {instance.uid: instance.target.study or "" for instance in instances}
    studies = {study_by_uid[delivery.uid] for delivery in deliveries if not delivery.failure}
    outdated = {study: _outdated_keywords(archive, networks, to, study) for study in studies}
    checked = []
    for delivery in deliveries:
        if not delivery.failure and (keywords := outdated[study_by_uid[delivery.uid]]):
            failure = (
                f"The peer took it, but still shows the study's former {', '.join(keywords)}."
                " Correct it there, or delete it there and send again"
            )
            checked.append(Delivery(delivery.uid, failure))
        else:
            checked.append(delivery)
    return checked


def fail_ineffective_notes(
    archive: Archive, to: Destination, deliveries: Sequence[Delivery]
) -> list[Delivery]:
    """Return the deliveries, having failed the rejection notes if the peer gets lossy copies."""
    if not peer_syntaxes.gets_lossy_copies(archive.settings, to.title, to.peer):
        return list(deliveries)
    arrived_uids = tuple(delivery.uid for delivery in deliveries if not delivery.failure)
    with archive.catalog.read() as connection:
        rejections = REJECTIONS.find(connection, note=arrived_uids, state=RejectionState.ACTIVE)
    note_uids = {rejection.note for rejection in rejections}
    failure = (
        "The peer took the rejection note, but may have lossy copies of its images under other"
        " UIDs. Remove those there"
    )
    return [Delivery(each.uid, failure) if each.uid in note_uids else each for each in deliveries]


def _outdated_keywords(
    archive: Archive, networks: Networks, to: Destination, study_uid: str
) -> list[str]:
    """Return the attributes for which a peer shows a value that a correction has replaced.

    The peer is asked only if it was sent the study before a correction. A value that the study
    never had here is not counted, since a peer may coerce values or lack a character set.
    """
    if not study_uid:
        return []
    with archive.catalog.read() as connection:
        corrections = CORRECTIONS.find(connection, study=study_uid, series=None)
        if not any(to.title in (correction.peers or ()) for correction in corrections):
            return []
        study = study_summaries.find_studies(connection, [study_uid]).get(study_uid)
    if study is None:
        return []
    history = [values for each in corrections for values in (each.before, each.after)]
    try:
        matches = _find_study(archive, networks, to, study_uid)
    except PeerFailed as error:
        log.warning(
            "Cannot check that %s shows the corrections of study %s: %s", to.title, study_uid, error
        )
        return []
    keys = {key for match in matches for key in _outdated_keys(match, study.attributes, history)}
    return [tags.keyword(int(key, 16)) or key for key in sorted(keys)]


def _find_study(
    archive: Archive, networks: Networks, to: Destination, study_uid: str
) -> list[Attributes]:
    wanted = Search(Level.STUDY, terms={(tags.STUDY,): [study_uid]}, include=_EXTRA_RETURN_KEYS)
    with closing(networks.to(to).find(archive, to, wanted)) as matches:
        return [
            match
            for match in islice(matches, _MAX_MATCHES)
            if Header(match).text(tags.STUDY) == study_uid
        ]


def _outdated_keys(
    match: Attributes, present: Attributes, history: Sequence[Attributes]
) -> Iterator[str]:
    """Yield the keys whose values in a peer's match are not the present ones, but earlier ones."""
    for key, attribute in match.items():
        if attribute["vr"] == "SQ":
            continue
        terms = normal_forms.terms_for(attribute)
        earlier = [normal_forms.terms_for(values.get(key)) for values in history]
        if terms and terms != normal_forms.terms_for(present.get(key)) and terms in earlier:
            yield key
