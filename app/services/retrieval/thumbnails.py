"""Make one small picture that stands for a study, a series, an instance or some frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from app.catalog.records import StoredInstance
from app.errors import Damaged, FileWithheld, FilmroomError, Unconvertible
from app.imaging import annotation, rendered_formats
from app.services.archive import Archive
from app.services.retrieval import retrieve
from app.services.retrieval.render import Kind, Options, Renderable

SIDE = 128
"""The width and height in pixels, unless the request gives either."""

_DEFAULT_QUALITY = 80
_MAX_UNDECODABLE = 8
"""After this many images that cannot be decoded, no more are tried."""


@dataclass(frozen=True)
class Thumbnail:
    """A picture file, and what stood in the way of a better one."""

    data: bytes
    obstacle: str | None = None
    """Why the picture is an icon although there are pixels."""
    unavailable: str | None = None
    """Why a file that the picture might have been made from could not be read."""


def thumbnail(
    archive: Archive,
    instances: Sequence[StoredInstance],
    numbers: Sequence[int] | None,
    media_type: str,
    options: Options,
) -> Thumbnail:
    """Return the thumbnail of some instances, or of the frames with these numbers. It is cached."""
    view = options.view
    if not view.width and not view.height:
        options = replace(options, view=replace(view, width=SIDE, height=SIDE))
    options = replace(options, quality=options.quality or _DEFAULT_QUALITY)
    key = (retrieve.fingerprint(instances), tuple(numbers or ()), media_type, options)
    return archive.cache.get_or_create(
        key,
        lambda: _create(archive, instances, numbers, media_type, options),
        size_of=lambda created: len(created.data),
    )


def _create(
    archive: Archive,
    instances: Sequence[StoredInstance],
    numbers: Sequence[int] | None,
    media_type: str,
    options: Options,
) -> Thumbnail:
    """Render the first candidate that can be rendered, or else draw an icon."""
    obstacles: list[str] = []
    read_errors: list[FilmroomError] = []
    for stored in _candidates(instances):
        renderable = Renderable(archive, stored, numbers)
        if renderable.kind not in (Kind.IMAGE, Kind.VIDEO):
            continue
        # The middle frame is shown. Reaching that of a video would mean decoding half of it.
        position = 0 if renderable.stack.is_video else len(renderable.numbers) // 2
        number = renderable.numbers[position]
        try:
            last_present = max(renderable.stack.count, 1)  # a header may overstate its frames
            frame = Renderable(archive, stored, [min(number, last_present)])
            picture = next(frame.stills(media_type, options))
            return Thumbnail(picture, unavailable=_why_unavailable(instances, read_errors))
        except (Damaged, FileWithheld) as error:
            read_errors.append(error)
        except Unconvertible as error:
            obstacles.append(str(error))
            if len(obstacles) == _MAX_UNDECODABLE:
                break
    if len(read_errors) == len(instances):
        raise read_errors[0]
    return Thumbnail(
        _draw_icon(Renderable(archive, instances[0]), media_type, options),
        obstacle=obstacles[0] if obstacles else None,
        unavailable=_why_unavailable(instances, read_errors),
    )


def _draw_icon(renderable: Renderable, media_type: str, options: Options) -> bytes:
    """Return a square picture that shows "PDF", the instance's modality, or else "DICOM"."""
    label = (
        "PDF" if "application/pdf" in renderable.media_types else renderable.header.text("Modality")
    )
    side = min(length for length in (options.view.width, options.view.height) if length)
    icon = annotation.draw_icon(" ".join(label.split()) or "DICOM", side)
    return rendered_formats.encode_still(icon, media_type, options.quality)


def _why_unavailable(
    instances: Sequence[StoredInstance], read_errors: list[FilmroomError]
) -> str | None:
    """Describe the first file that could not be read or is marked as damaged, if there is one."""
    if read_errors:
        return str(read_errors[0])
    for instance in instances:
        if instance.file.is_damaged:
            return f"Instance {instance.uid} is unavailable"
    return None


def _candidates(instances: Sequence[StoredInstance]) -> Iterator[StoredInstance]:
    """Yield the instances to try: the middle of each series, and then their first and last.

    The longest series comes first, which passes over scouts.
    """
    by_series = groupby(instances, lambda instance: instance.target.series)
    all_series = [list(series) for _, series in by_series]
    all_series.sort(key=lambda series: (-len(series), -series[0].file.size))
    yield from (series[len(series) // 2] for series in all_series)
    yield from (series[0] for series in all_series if len(series) > 1)
    yield from (series[-1] for series in all_series if len(series) > 2)
