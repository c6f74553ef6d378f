"""Check a request to print, choose its layout, and divide its images among films."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import ValidationError

from app.catalog.records import StoredInstance, Target
from app.config.film import AUTO, Film
from app.dicom.layout import Pixels
from app.errors import BadRequest, NotFound
from app.imaging import film_layout
from app.imaging.film import Hardcopy, render_hardcopy
from app.imaging.film_composition import Composition, compose_to_fill, compose_true_size
from app.imaging.film_layout import Layout
from app.imaging.greyscale import Window
from app.imaging.rendering import View
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Destination
from app.services.patients import faulty_images
from app.services.retrieval import instance_files, retrieve
from app.wording import counted

MAX_FILMS = 100
"""The largest number of films that one request may take."""

_MAX_WINDOW_VALUE = 1e30
_MAX_OMISSIONS_NAMED = 10
_TOO_MANY_FILMS = f"That is over {MAX_FILMS} films; choose images, or another layout"


@dataclass(frozen=True)
class PrintRequest:
    """What to print, and how."""

    study: str
    series: str | None = None
    instances: Sequence[str] = ()
    """The UIDs of the images, in the order of printing. With none, every image is printed."""
    window: Sequence[float] | None = None
    """A centre and a width, to use instead of each image's own."""
    film: Mapping[str, Any] | None = None
    """The film settings that differ from the printer's defaults."""


class FilmImage(NamedTuple):
    """One frame, as it goes on a film."""

    instance: StoredInstance
    frame_index: int
    pixels: Pixels


Page = list[FilmImage]
"""The images on one film."""


@dataclass(frozen=True)
class PrintPlan:
    """A request that can be printed."""

    printer: Destination
    film: Film
    """Its layout and orientation are no longer `AUTO`."""
    window: Window | None
    pages: list[Page]
    warnings: list[str]
    """Which images are left out, wholly or in part."""


def plan_print(archive: Archive, caller: Caller, title: str, request: PrintRequest) -> PrintPlan:
    """Check a request, and divide its images among films."""
    caller.require(Right.SEND)
    printer = peers.get_destination(archive, title)
    film = _film_for(request, printer)
    if request.window and not _is_valid_window(request.window):
        raise BadRequest("A window is a centre and a width above 0")
    instances = _select_instances(archive, caller, title, request)
    most_per_film = max(map(film_layout.box_count, film.layout_choices))
    images = _images_of(archive, instances, limit=MAX_FILMS * most_per_film)
    film = _settle_layout(archive, film, images)
    if film.true_size:
        _check_true_size(archive, film, images)
    per_film = film_layout.box_count(film.layout)
    pages = [images[start : start + per_film] for start in range(0, len(images), per_film)]
    if len(pages) > MAX_FILMS:
        raise BadRequest(_TOO_MANY_FILMS)
    window = Window(request.window[0], request.window[1]) if request.window else None
    return PrintPlan(printer, film, window, pages, _describe_omissions(archive, instances))


def render_page(archive: Archive, plan: PrintPlan, page: Page) -> Iterator[Hardcopy]:
    """Render a film's images one at a time, as the printer takes them."""
    film = plan.film
    is_composed = film.annotate or film.true_size
    for image in page:
        stack = instance_files.frames_of(archive, image.instance)
        assert stack
        (frame,) = stack.frames([image.frame_index])
        yield render_hardcopy(
            frame,
            image.frame_index,
            instance_files.header_of(archive, image.instance),
            image.pixels,
            View(window=plan.window),
            film.bits,
            colour=film.colour,
            composition=_compose(archive, film, image, film.crop) if is_composed else None,
        )


def _film_for(request: PrintRequest, printer: Destination) -> Film:
    """Return the printer's film settings, with those of the request in their place."""
    try:
        return Film.model_validate(printer.peer.film.model_dump() | dict(request.film or {}))
    except ValidationError as error:
        first = error.errors()[0]
        raise BadRequest(f"{first['loc'][0]} is not valid: {first['msg']}") from error


def _is_valid_window(window: Sequence[float]) -> bool:
    centre = window[0]
    width = window[1]
    return 0 < width < _MAX_WINDOW_VALUE and abs(centre) < _MAX_WINDOW_VALUE


def _select_instances(
    archive: Archive, caller: Caller, title: str, request: PrintRequest
) -> list[StoredInstance]:
    instances = retrieve.find(archive, caller, Target(request.study, request.series), title)
    if not request.instances:
        return instances
    by_uid = {instance.uid: instance for instance in instances}
    for uid in request.instances:
        if uid not in by_uid:
            raise NotFound(f"The study has no instance {uid}")
    return [by_uid[uid] for uid in request.instances]


def _images_of(archive: Archive, instances: list[StoredInstance], limit: int) -> list[FilmImage]:
    """Return every frame of the images among these instances. Videos are not printed."""
    images: list[FilmImage] = []
    for instance in instances:
        stack = instance_files.frames_of(archive, instance)
        if not stack or stack.is_video:
            continue
        if len(images) + stack.count > limit:
            raise BadRequest(_TOO_MANY_FILMS)
        images += [FilmImage(instance, index, stack.pixels) for index in range(stack.count)]
    if not images:
        raise BadRequest("There is no image among these instances")
    return images


def _describe_omissions(archive: Archive, instances: list[StoredInstance]) -> list[str]:
    """Name the videos and the faulty images among some instances. A report is no omission."""
    omissions = []
    with archive.catalog.read() as connection:
        for instance in instances:
            if fault := faulty_images.fault_of_stored(connection, instance):
                omissions.append(f"Image {instance.uid} is not printed in full. {fault}")
            elif instance.file.syntax.video:
                omissions.append(f"Image {instance.uid} is not printed, as it is a video")
    if len(omissions) > _MAX_OMISSIONS_NAMED:
        count = len(omissions) - _MAX_OMISSIONS_NAMED
        omissions[_MAX_OMISSIONS_NAMED:] = [f"The same holds for {counted(count, 'more image')}"]
    return omissions


def _settle_layout(archive: Archive, film: Film, images: list[FilmImage]) -> Film:
    """Return the settings with a layout and an orientation in place of `AUTO`."""
    if film.layout != AUTO and film.orientation != AUTO and not film.true_size:
        return film
    is_free = film.orientation is None or film.orientation == AUTO
    orientations = film_layout.ORIENTATIONS if is_free else (str(film.orientation),)
    choices = [
        Layout(display_format, orientation)
        for orientation in orientations
        for display_format in film.layout_choices
    ]
    sizes = [_compose(archive, film, image, crop=False).size for image in images]
    sheet = film_layout.sheet_size(film.size)
    chosen = film_layout.choose_layout(choices, sizes, sheet, film.true_size)
    return film.model_copy(
        update={"layout": chosen.display_format, "orientation": chosen.orientation}
    )


def _check_true_size(archive: Archive, film: Film, images: list[FilmImage]) -> None:
    """Refuse what no printer could print at true size."""
    if film.magnification == "NONE":
        raise BadRequest("True size needs the printer to scale, which magnification=NONE forbids")
    sheet = film_layout.sheet_size(film.size)
    if sheet is None:
        if film.crop:
            raise BadRequest("To crop, give a size in inches or centimetres, such as 14INX17IN")
        return
    box = _layout_of(film).largest_box(sheet)
    for image in images:
        size = _compose(archive, film, image, film.crop).size
        if size.scale_to_fit(box) < 1:
            remedy = "" if film.crop else ", or crop=true"
            raise BadRequest(
                f"At true size, image {image.instance.uid} takes {size}, and its place on the film "
                f"is at most {box}. Choose a larger film or fewer images on it{remedy}"
            )


def _compose(archive: Archive, film: Film, image: FilmImage, crop: bool) -> Composition:
    """Compose an image for its box. To `crop` it, the layout has to be settled."""
    header = instance_files.header_of(archive, image.instance)
    if not film.true_size:
        return compose_to_fill(header, image.pixels, image.frame_index, film.annotate)
    sheet = film_layout.sheet_size(film.size)
    crop_to = _layout_of(film).safe_box(sheet) if crop and sheet else None
    return compose_true_size(header, image.pixels, image.frame_index, film.annotate, crop_to)


def _layout_of(film: Film) -> Layout:
    assert film.orientation
    return Layout(film.layout, film.orientation)
