"""One small picture that stands for a study, a series, an instance or some frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

from app.catalog.records import StoredInstance
from app.errors import Archived, Damaged, FilmroomError, Unconvertible
from app.imaging import formats, lettering
from app.services.archive import Archive
from app.services.retrieval import retrieve
from app.services.retrieval.render import Kind, Options, Subject

SIDE = 128

_MOST_TRIED = 8


@dataclass(frozen=True)
class Thumbnail:
    data: bytes
    obstacle: str | None = None
    """Why it is an icon although there are pixels."""
    unavailable: str | None = None
    """Why a file that it might have been made from could not be read."""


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
    return archive.cache.get_or_create(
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
    obstacles: list[str] = []
    faults: list[FilmroomError] = []
    subjects = (Subject(archive, stored, numbers) for stored in _candidates(instances))
    for subject in (each for each in subjects if each.kind in (Kind.IMAGE, Kind.VIDEO)):
        # Reaching the middle of a video would mean decoding half of it.
        middle = subject.numbers[0 if subject.stack.is_video else len(subject.numbers) // 2]
        try:
            chosen = Subject(archive, subject.stored, [min(middle, max(subject.stack.count, 1))])
            still = next(chosen.stills(media_type, options))
            return Thumbnail(still, unavailable=_unavailable(instances, faults))
        except (Damaged, Archived) as error:
            faults.append(error)
        except Unconvertible as error:
            obstacles.append(str(error))
            if len(obstacles) == _MOST_TRIED:
                break
    if len(faults) == len(instances):
        raise faults[0]
    first = Subject(archive, instances[0])
    label = "PDF" if "application/pdf" in first.media_types else first.header.text("Modality")
    side = min(filter(None, (options.view.width, options.view.height)))
    icon = lettering.icon(" ".join(label.split()) or "DICOM", side)
    still = formats.still(icon, media_type, options.quality)
    return Thumbnail(still, next(iter(obstacles), None), _unavailable(instances, faults))


def _unavailable(instances: Sequence[StoredInstance], faults: list[FilmroomError]) -> str | None:
    marked = (f"Instance {each.uid} is unavailable" for each in instances if each.file.is_damaged)
    return next(chain(map(str, faults), marked), None)


def _candidates(instances: Sequence[StoredInstance]) -> Iterator[StoredInstance]:
    """The middle of each series, the longest first, which passes over scouts. Then their ends."""
    series = [list(members) for _, members in groupby(instances, lambda each: each.target.series)]
    series.sort(key=lambda members: (-len(members), -members[0].file.size))
    yield from (members[len(members) // 2] for members in series)
    yield from (members[0] for members in series if len(members) > 1)
    yield from (members[-1] for members in series if len(members) > 2)
