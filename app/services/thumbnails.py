"""One small picture that stands for a study, a series, an instance or some frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

from app.catalog.records import StoredInstance
from app.errors import Unconvertible
from app.imaging import formats, lettering
from app.services import retrieve
from app.services.archive import Archive
from app.services.render import Kind, Options, Subject

SIDE = 128

_MOST_TRIED = 8


@dataclass(frozen=True)
class Thumbnail:
    data: bytes
    obstacle: str | None = None
    """Why it is an icon although there are pixels."""


def thumbnail(
    archive: Archive,
    instances: Sequence[StoredInstance],
    numbers: Sequence[int] | None,
    media_type: str,
    options: Options,
) -> Thumbnail:
    view = options.view
    if not view.width and not view.height:
        options = replace(options, view=replace(view, width=SIDE, height=SIDE))
    options = replace(options, quality=options.quality or 80)
    key = retrieve.fingerprint(instances), tuple(numbers or ()), media_type, options
    return archive.recall(
        key,
        lambda: _make(archive, instances, numbers, media_type, options),
        lambda made: len(made.data),
    )


def _make(
    archive: Archive,
    instances: Sequence[StoredInstance],
    numbers: Sequence[int] | None,
    media_type: str,
    options: Options,
) -> Thumbnail:
    obstacle = None
    subjects = (Subject(archive, stored, numbers) for stored in _candidates(instances))
    for subject in islice((s for s in subjects if s.kind in (Kind.IMAGE, Kind.VIDEO)), _MOST_TRIED):
        # Reaching the middle of a video would mean decoding half of it.
        middle = subject.numbers[0 if subject.stack.is_video else len(subject.numbers) // 2]
        try:
            chosen = Subject(archive, subject.stored, [min(middle, max(subject.stack.count, 1))])
            return Thumbnail(next(chosen.stills(media_type, options)))
        except Unconvertible as error:
            obstacle = obstacle or str(error)
    first = Subject(archive, instances[0])
    label = "PDF" if "application/pdf" in first.media_types else first.header.text("Modality")
    side = min(filter(None, (options.view.width, options.view.height)))
    icon = lettering.icon(" ".join(label.split()) or "DICOM", side)
    return Thumbnail(formats.still(icon, media_type, options.quality), obstacle)


def _candidates(instances: Sequence[StoredInstance]) -> Iterator[StoredInstance]:
    """The middle of each series, the longest first, which passes over scouts. Then their ends."""
    series = [list(members) for _, members in groupby(instances, lambda each: each.target.series)]
    series.sort(key=lambda members: (-len(members), -members[0].file.size))
    yield from (members[len(members) // 2] for members in series)
    yield from (members[0] for members in series if len(members) > 1)
    yield from (members[-1] for members in series if len(members) > 2)
