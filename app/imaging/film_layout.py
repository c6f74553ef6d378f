"""The geometry of a sheet of film: its size, its image boxes, and which of them suit the images."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

ORIENTATIONS = ("PORTRAIT", "LANDSCAPE")

_MM_PER_UNIT = {"IN": 25.4, "CM": 10}
_SIZE_ID = re.compile(r"([1-9]\d*(?:_\d+)?)(IN|CM)X([1-9]\d*(?:_\d+)?)(IN|CM)")
_MARGIN_MM = 8
"""What a printer is taken to leave blank along each edge of a film."""
_GAP_MM = 2
"""The same, between two image boxes."""


class Size(NamedTuple):
    """A width and a height, in mm wherever the real size matters."""

    width: float
    height: float

    def scale_to_fit(self, box: "Size") -> float:
        """Return the factor at which this just fits the box. Below 1, this is too large."""
        return min(box.width / self.width, box.height / self.height)

    def __str__(self) -> str:
        return f"{self.width:.0f} by {self.height:.0f} mm"


# The Film Size IDs whose names do not give their size (PS3.3 C.13.3).
_NAMED_SIZES = {"A4": Size(210, 297), "A3": Size(297, 420), "10INX14IN": Size(257, 364)}
_USUAL_SHEET = Size(14 * 25.4, 17 * 25.4)


class Layout(NamedTuple):
    r"""An Image Display Format, such as `STANDARD\2,3`, with a Film Orientation."""

    display_format: str
    orientation: str

    def largest_box(self, sheet: Size) -> Size:
        """Return an equal share of the whole sheet. No printer's image box is larger."""
        columns, rows = _grid(self.display_format)
        width, height = reversed(sheet) if self.orientation == "LANDSCAPE" else sheet
        return Size(width / columns, height / rows)

    def safe_box(self, sheet: Size) -> Size:
        """Return the size of an image box, less the margins that a printer may keep."""
        lost = 2 * _MARGIN_MM - _GAP_MM
        share = self.largest_box(Size(sheet.width - lost, sheet.height - lost))
        return Size(max(share.width - _GAP_MM, 1), max(share.height - _GAP_MM, 1))


def sheet_size(film_size_id: str | None) -> Size | None:
    """Return the upright size of a Film Size ID such as `8_5INX11IN`, or None if it is unknown."""
    if film_size_id in _NAMED_SIZES:
        return _NAMED_SIZES[film_size_id]
    match = _SIZE_ID.fullmatch(film_size_id or "")
    if match is None:
        return None
    sides = [
        float(number.replace("_", ".")) * _MM_PER_UNIT[unit]
        for number, unit in (match.group(1, 2), match.group(3, 4))
    ]
    return Size(min(sides), max(sides))


def box_count(display_format: str) -> int:
    """Return how many images a film holds."""
    return math.prod(_grid(display_format))


def choose_layout(
    layouts: Sequence[Layout], images: Sequence[Size], sheet: Size | None, true_size: bool
) -> Layout:
    """Return the layout that takes the fewest films, and of those shows the images largest.

    At true size, only one that is sure to hold every image will do. If there is none, or the size
    of the sheet is not known, the roomiest is returned. Of equals, the earlier is taken.
    """
    counts = Counter(images)
    boxes = {layout: layout.safe_box(sheet or _USUAL_SHEET) for layout in layouts}

    def tightest_scale(layout: Layout) -> float:
        return min(image.scale_to_fit(boxes[layout]) for image in counts)

    def film_count(layout: Layout) -> int:
        return math.ceil(len(images) / box_count(layout.display_format))

    def printed_area(layout: Layout) -> int:
        areas = (
            count * image.width * image.height * image.scale_to_fit(boxes[layout]) ** 2
            for image, count in counts.items()
        )
        return round(sum(areas))

    def rank(layout: Layout) -> tuple[int, int, int]:
        return film_count(layout), -printed_area(layout), box_count(layout.display_format)

    if not true_size:
        return min(layouts, key=rank)
    fitting = [layout for layout in layouts if sheet and tightest_scale(layout) >= 1]
    return min(fitting, key=rank) if fitting else max(layouts, key=tightest_scale)


def _grid(display_format: str) -> tuple[int, int]:
    columns, rows = display_format.partition("\\")[2].split(",")
    return int(columns), int(rows)
