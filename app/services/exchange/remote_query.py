"""Query another archive, for a user or to find out what there is to pull."""

from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

from app.catalog.records import Target
from app.config import Match
from app.dicom import attributes, query_keys, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.search import Search, patients_named

_EXTRA_RETURN_KEYS = frozenset([tags.tag("IssuerOfPatientID"), tags.tag("StudyDescription")])
_UID_TAGS = {Level.STUDY: tags.STUDY, Level.SERIES: tags.SERIES, Level.INSTANCE: tags.SOP_INSTANCE}


def search_peer(
    archive: Archive, networks: Networks, caller: Caller, title: str, request: Search
) -> list[Attributes]:
    """Run a search at a peer, and return one page of its matches."""
    caller.require(Right.SEND)
    # The keys are parsed here, so that a bad one is the caller's fault and not the peer's.
    keys = query_keys.parse(request.terms)
    archive.audit_trail.record_query(
        caller, f"at {title}", patients_named(keys), request.within.study
    )
    destination = peers.get_destination(archive, title)
    limit = request.limit or archive.limits.matches
    query = replace(request, include=request.include | _EXTRA_RETURN_KEYS)
    with closing(networks.to(destination).find(archive, destination, query)) as matches:
        return list(islice(matches, query.offset, query.offset + limit))


@dataclass(frozen=True)
class PullSource:
    """A peer, and the keys that what is pulled from it has to match."""

    archive: Archive
    networks: Networks
    to: Destination
    match: Match

    def find_studies(self, **more: str) -> list[Header]:
        """Return the studies that match the patient and study keys, and any `more`."""
        return list(self._find(Level.STUDY, Target(), {**self.match, **more}).values())

    def find_series_and_instances(self, study: str) -> dict[Target, list[str]]:
        """Return each series of a study that matches, with the UIDs of its instances that do."""
        contents = {}
        for series_uid in self._find(Level.SERIES, Target(study), self.match):
            series = Target(study, series_uid)
            contents[series] = list(self._find(Level.INSTANCE, series, self.match))
        return contents

    def find_studies_with_matching_series(self, **more: str) -> list[Header]:
        """Return the studies that `find_studies` does, if they also have a series that matches."""
        studies = self.find_studies(**more)
        if not self.has_keys_from_level(Level.SERIES):
            return studies
        return [
            study
            for study in studies
            if self._find(Level.SERIES, Target(study.text(tags.STUDY)), self.match)
        ]

    def has_keys_from_level(self, level: Level) -> bool:
        """Tell whether any of the keys is of this level or of a lower one."""
        paths = query_keys.texts_by_path(self.match)
        return any(attributes.level_of(path[0]) >= level for path in paths)

    def _find(self, level: Level, within: Target, match: Match) -> dict[str, Header]:
        """Query one level with the keys of that level, and return the matches by their UIDs."""
        terms = {}
        for path, texts in query_keys.texts_by_path(match).items():
            # In the Study Root model, the patient's keys are of the study level.
            if max(attributes.level_of(path[0]), Level.STUDY) == level:
                terms[path] = texts
        include = _EXTRA_RETURN_KEYS if level == Level.STUDY else frozenset()
        query = Search(level, within, terms, include=include)
        by_uid = {}
        for header in map(Header, self.networks.to(self.to).find(self.archive, self.to, query)):
            uid = header.text(_UID_TAGS[level])
            if UID.fullmatch(uid):
                by_uid[uid] = header
        return by_uid


def pull_source(archive: Archive, networks: Networks, title: str, match: Match) -> PullSource:
    """Return a peer as a source to pull from. A bad key or an unknown peer is refused."""
    query_keys.parse(query_keys.texts_by_path(match))
    return PullSource(archive, networks, peers.get_destination(archive, title), match)
