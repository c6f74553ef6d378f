"""Draw text: burnt-in annotations (PS3.18 8.3.5.1.1), and icons for objects without pixels."""

from PIL import Image, ImageDraw

from app.dicom.header import Header
from app.imaging import fonts
from app.imaging.greyscale import Window

# The lines of each kind of annotation: an attribute's keyword, and a template for its value.
ANNOTATIONS = {
    "patient": {
        "PatientName": "{}",
        "PatientID": "ID {}",
        "PatientBirthDate": "Born {}",
        "PatientSex": "Sex {}",
    },
    "technique": {
        "Modality": "{}",
        "StudyDate": "{}",
        "SeriesNumber": "Series {}",
        "InstanceNumber": "Image {}",
        "SliceThickness": "{} mm",
        "KVP": "{} kV",
        "Exposure": "{} mAs",
        "RepetitionTime": "TR {}",
        "EchoTime": "TE {}",
    },
}

_MIN_FONT_SIZE = 9
_LINES_PER_SIDE = 36
_MARGIN = 3
_MAX_VALUE_LENGTH = 64

_CENTRE = "mm"
"""Pillow's name for the middle of a text, as the point that is put at the given position."""

_INK = 32
_PAPER = 225
_PAPER_OUTLINE = [(0.2, 0.1), (0.64, 0.1), (0.8, 0.26), (0.8, 0.9), (0.2, 0.9)]
"""The corners of the sheet in an icon, as fractions of the icon's side."""
_MAX_LABEL_LENGTH = 8


def annotate(
    image: Image.Image, kinds: frozenset[str], header: Header, window: Window | None
) -> Image.Image:
    """Return the image with annotations: the patient top left, and the technique bottom left."""
    if not kinds:
        return image
    image = image.copy()
    draw = ImageDraw.Draw(image)
    font_size = max(min(image.size) // _LINES_PER_SIDE, _MIN_FONT_SIZE)
    line_height = fonts.line_height(font_size)
    for kind in kinds:
        lines = _annotation_lines(kind, header, window)
        top = _MARGIN if kind == "patient" else image.height - _MARGIN - len(lines) * line_height
        for number, line in enumerate(lines):
            position = (_MARGIN, top + number * line_height)
            fonts.draw_line(draw, position, line, font_size, outline=1)
    return image


def _annotation_lines(kind: str, header: Header, window: Window | None) -> list[str]:
    lines = []
    for keyword, template in ANNOTATIONS[kind].items():
        value = header.display_text(keyword)
        if value:
            on_one_line = " ".join(value.split())
            lines.append(template.format(on_one_line[:_MAX_VALUE_LENGTH]))
    if kind == "technique" and window:
        lines.append(f"C {window.center:.5g}  W {window.width:.5g}")
    return lines


def draw_icon(label: str, side: int) -> Image.Image:
    """Draw a square icon: a sheet of paper with a label on it."""
    image = Image.new("L", (side, side), _INK)
    draw = ImageDraw.Draw(image)
    draw.polygon([(x * side, y * side) for x, y in _PAPER_OUTLINE], fill=_PAPER)
    label = label[:_MAX_LABEL_LENGTH]
    font_size = int(side * 0.7 / max(len(label), 3))  # so that the label fits across the sheet
    font = fonts.font_for(label, max(font_size, 1))
    draw.text((side / 2, side * 0.54), label, fill=_INK, font=font, anchor=_CENTRE)
    return image
