"""Hold a printer to true size: refuse a film at any sign that an image would be scaled or cut."""

import math
from collections.abc import Callable

from app.config import Film
from app.dicom import json_model
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.errors import PeerRefused
from app.imaging import film_layout
from app.imaging.film_layout import Layout, Size
from bridge.scu import print_statuses
from bridge.upper_layer.messages import Message

_TOLERANCE = 0.005
"""By how much, as a fraction, a printer may round the width that it was asked for."""
_REFUSAL = "The printer cannot print at true size"


def check_room(film: Film, film_box: Header, size: Size) -> None:
    """Refuse an image that is too large for the film box that the printer says it has made.

    Some printers take any Requested Image Size, and then scale the image to fit.
    """
    film_size_id = film_box.text("FilmSizeID") or film.size
    sheet = film_layout.sheet_size(film_size_id)
    if sheet is None:
        return
    orientation = film_box.text("FilmOrientation") or film.orientation or ""
    box = Layout(film.layout, orientation).largest_box(sheet)
    if size.scale_to_fit(box) < 1:
        raise PeerRefused(
            f"{_REFUSAL}: an image takes {size}, and its place on {film_size_id} is at most {box}"
        )


def set_image_box(
    send: Callable[[DataSet], Message],
    read: Callable[[Message], Header],
    attributes: DataSet,
    size: Size,
) -> Message:
    """Send an image box's attributes with a Requested Image Size, and return the response.

    The printer is asked to fail rather than shrink or crop. Many that know the size do not know
    that request, so an attribute that is not taken is blamed on the size only at the second try.
    """
    sized = attributes | json_model.elements_by_keyword(RequestedImageSize=round(size.width, 3))
    response = send(sized | json_model.elements_by_keyword(RequestedDecimateCropBehavior="FAIL"))
    if response.status in print_statuses.ATTRIBUTE_NOT_TAKEN:
        response = send(sized)
    description = print_statuses.describe(response.status)
    if response.status in print_statuses.IMAGE_ALTERED:
        raise PeerRefused(f"{_REFUSAL}: {description}")
    if response.status in print_statuses.ATTRIBUTE_NOT_TAKEN:
        raise PeerRefused(f"The printer did not take an image at true size: {description}")
    granted = read(response).number("RequestedImageSize")
    if granted is not None and not math.isclose(granted, size.width, rel_tol=_TOLERANCE):
        raise PeerRefused(f"{_REFUSAL}: it offers a width of {granted:g} mm for {size.width:g} mm")
    return response
