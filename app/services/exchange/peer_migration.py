"""Pull everything from another archive, and compare the two. Start with `migrate_from`.

Nothing is remembered between runs. The studies that are lacking come first, so a run that was cut
off goes on with those, and every run ends by comparing each study's instances by UID.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from app.catalog import study_lookups
from app.catalog.batches import in_batches
from app.catalog.records import Target
from app.catalog.repositories import study_summaries
from app.catalog.repositories.study_summaries import StudySummary
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.errors import NotFound, NotOffered, PeerFailed, PeerRefused
from app.services.exchange import pulling
from app.services.exchange.pulling import PullUnfinished
from app.services.exchange.remote_query import PullSource
from app.services.exchange.study_contents import STUDY_INSTANCE_COUNT, StudyContents, count_in
from app.services.exchange.study_listing import StudyListing
from app.services.patients import faulty_images
from app.wording import counted

_MAX_ROUNDS = 3
"""How often the peer is listed, for the studies that it has received in the meantime."""
_STUDIES_PER_QUERY = 500


class DifferenceKind(StrEnum):
    """How a study differs between the archives."""

    MISSING = "missing"
    """The peer has instances that are not here, or cannot be shown to be."""
    DELETED = "deleted here"
    HELD = "on hold here"
    FAULTY = "lacks pixels"
    OTHER_PATIENT = "other patient"
    CORRECTED = "corrected here"
    MORE_HERE = "more here"


class Difference(NamedTuple):
    study: str
    kind: DifferenceKind
    detail: str


@dataclass
class MigrationReport:
    """What a migration has done so far, and what differs between the archives."""

    study_count: int = 0
    """The studies that the peer lists."""
    instance_counts: dict[str, int] = field(default_factory=dict)
    """How many instances the peer has of each study that has been compared."""
    pulled_count: int = 0
    """The instances that this run has brought."""
    only_here_count: int | None = None
    """The studies that the peer does not list. None if keys narrow the migration."""
    differences: dict[str, list[Difference]] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)
    """Why the peer may have studies that have not been compared."""
    was_capped: bool = False
    counted_only_uids: set[str] = field(default_factory=set)
    """The studies whose instances the peer lists only in part, and that are compared by count."""

    @property
    def incomplete_count(self) -> int:
        """The studies of which the peer has something that is not here."""
        return sum(
            any(difference.kind == DifferenceKind.MISSING for difference in differences)
            for differences in self.differences.values()
        )

    @property
    def is_complete(self) -> bool:
        """Whether all that the peer lists is here, or has been deleted here."""
        is_all_compared = len(self.instance_counts) >= self.study_count
        return is_all_compared and not self.gaps and not self.incomplete_count


def migrate_from(origin: PullSource, report: MigrationReport, tick: Callable[[], object]) -> None:
    """Pull what the archive lacks of all the peer's studies that match, and fill in the report.

    `tick` is called whenever the report has changed. If the peer goes away or the user interrupts,
    the report stands as far as it has come.
    """
    counts_when_compared: dict[str, int | None] = {}
    for _ in range(_MAX_ROUNDS):
        listing = origin.list_studies_briefly()
        report.gaps = list(listing.gaps)
        report.was_capped |= listing.was_capped
        counts = {uid: count_in(listing[uid], STUDY_INSTANCE_COUNT) for uid in listing.uids}
        due_uids = [
            uid for uid, count in counts.items() if counts_when_compared.get(uid, 0) != count
        ]
        for uid in due_uids:
            report.instance_counts.pop(uid, None)
        report.study_count = len(counts.keys() | counts_when_compared.keys())
        tick()
        pulled_before = report.pulled_count
        for uid in _lacking_first(origin, listing, due_uids):
            _migrate_study(origin, uid, listing[uid], report, tick)
            counts_when_compared[uid] = counts[uid]
            tick()
        if report.pulled_count == pulled_before:
            break
    else:
        report.gaps.append(f"{origin.to.title} is still receiving studies")
    if not origin.match:
        with origin.archive.catalog.read() as connection:
            own_uids = study_lookups.all_study_uids(connection)
        report.only_here_count = sum(uid not in counts_when_compared for uid in own_uids)


def _lacking_first(origin: PullSource, listing: StudyListing, uids: list[str]) -> list[str]:
    """Order studies, the newest first: those that are seen to be lacking, and then the rest."""
    ranks = {}
    for batch in in_batches(uids, _STUDIES_PER_QUERY):
        with origin.archive.catalog.read() as connection:
            own_studies = study_summaries.find_studies(connection, batch)
        for uid in batch:
            theirs = listing[uid]
            ours = Header(own_studies[uid].attributes if uid in own_studies else {})
            own_count = count_in(ours, STUDY_INSTANCE_COUNT) or 0
            is_lacking = own_count < (count_in(theirs, STUDY_INSTANCE_COUNT) or 1)
            ranks[uid] = is_lacking, theirs.text("StudyDate")
    return sorted(uids, key=ranks.__getitem__, reverse=True)


def _migrate_study(
    origin: PullSource,
    uid: str,
    theirs: Header,
    report: MigrationReport,
    tick: Callable[[], object],
) -> None:
    """Pull one study but for what has been deleted from it here, and report how it differs then."""
    catalog = origin.archive.catalog
    count = count_in(theirs, STUDY_INSTANCE_COUNT) or 0
    with catalog.read() as connection:
        deleted = pulling.deleted_parts(connection, uid)
    differences = []
    if deleted:
        what = "It is" if Target(uid) in deleted else "A part of it is"
        differences.append(Difference(uid, DifferenceKind.DELETED, f"{what} in the trash"))
    if Target(uid) not in deleted:
        try:
            contents = origin.list_contents(uid)
            count = _count_of(contents)
            own_count = _pull(origin, contents.without(deleted), report, tick)
        except (PullUnfinished, NotFound, PeerFailed) as error:
            _check_peer_is_usable(origin, error)
            differences.append(Difference(uid, DifferenceKind.MISSING, _describe_failure(error)))
        else:
            if not contents.lists_every_instance:
                report.counted_only_uids.add(uid)
                count = min(contents.count or own_count, own_count)  # as the retrieval has shown
            if contents.is_all_wanted and own_count > count:
                detail = f"{own_count} instances here, and {count} there"
                differences.append(Difference(uid, DifferenceKind.MORE_HERE, detail))
    with catalog.read() as connection:
        ours = study_summaries.find_studies(connection, [uid]).get(uid)
        for review in faulty_images.open_reviews(connection, [uid]):
            detail = f"See QA item {review.id}. {review.cause}"
            differences.append(Difference(uid, DifferenceKind.FAULTY, detail))
    if ours and (difference := _difference_in_state(uid, ours, theirs)):
        differences.append(difference)
    report.instance_counts[uid] = count
    report.differences.pop(uid, None)
    if differences:
        report.differences[uid] = differences


def _pull(
    origin: PullSource, contents: StudyContents, report: MigrationReport, tick: Callable[[], object]
) -> int:
    """Pull a study's contents, counting them in the report, and return how many are here then."""
    pulled_before = report.pulled_count

    def note_progress(done: int, total: int) -> None:
        report.pulled_count = pulled_before + done
        tick()

    # The peer may send an instance again, so in the end the catalog's count is taken.
    try:
        result = pulling.pull_contents(origin, contents, note_progress, retry_faulty=True)
    except PullUnfinished as error:
        report.pulled_count = pulled_before + error.result["pulled"]
        raise
    report.pulled_count = pulled_before + result["pulled"]
    return result["held"] + result["pulled"]


def _describe_failure(error: Exception) -> str:
    if isinstance(error, PullUnfinished) and error.result["missing"]:
        return f"It lacks {counted(error.result['missing'], 'instance')}. {error}"
    return str(error)


def _count_of(contents: StudyContents) -> int:
    in_series = sum(max(series.count or 0, len(series.uids)) for series in contents.series)
    return max(contents.count or 0, in_series)


def _check_peer_is_usable(origin: PullSource, error: Exception) -> None:
    """Raise if a study has failed for a cause that would fail every other too."""
    if isinstance(error, NotOffered):
        raise error
    if isinstance(error, PeerFailed) and not isinstance(error, PeerRefused):
        origin.networks.to(origin.to).echo(origin.archive, origin.to)


def _difference_in_state(uid: str, ours: StudySummary, theirs: Header) -> Difference | None:
    """Return why users here do not see a study as the peer's users do, if they do not."""
    if ours.is_held:
        return Difference(uid, DifferenceKind.HELD, "It is hidden until its QA item is settled")
    own_id = Patient.of(ours.attributes).id
    their_id = Patient.of(theirs.attributes).id
    if "PatientID" in theirs and own_id != their_id:
        detail = f'It is under Patient ID "{own_id}" here, and "{their_id}" there'
        kind = DifferenceKind.CORRECTED if ours.is_corrected else DifferenceKind.OTHER_PATIENT
        return Difference(uid, kind, detail)
    if ours.is_corrected:
        detail = "It has been corrected here, or some of it is rejected"
        return Difference(uid, DifferenceKind.CORRECTED, detail)
    return None
