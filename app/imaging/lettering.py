"""Words on pictures: annotations (PS3.18 8.3.5.1.1), and icons for what has no picture."""

from contextlib import suppress
from functools import lru_cache

from PIL import Image, ImageDraw, ImageFont

from app.dicom.header import Header
from app.imaging.grey import Window

# For each annotation, its lines: the keyword, and how its value is shown.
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

_FONTS = ("NotoSansCJK-Regular.ttc", "DejaVuSans.ttf")


def annotate(
    image: Image.Image, kinds: frozenset[str], header: Header, window: Window | None
) -> Image.Image:
    """The patient goes top left, and the technique bottom left."""
    if not kinds:
        return image
    image = image.copy()
    draw, size = ImageDraw.Draw(image), max(min(image.size) // 36, 9)
    for kind in kinds:
        values = ((form, header.shown(keyword)) for keyword, form in ANNOTATIONS[kind].items())
        lines = [form.format(" ".join(value.split())[:64]) for form, value in values if value]
        if kind == "technique" and window:
            lines.append(f"C {window.center:.5g}  W {window.width:.5g}")
        corner, anchor = ((3, 3), "la") if kind == "patient" else ((3, image.height - 3), "ld")
        style = {"fill": "white", "stroke_width": 1, "stroke_fill": "black"}
        draw.multiline_text(corner, "\n".join(lines), font=_font(size), anchor=anchor, **style)  # type: ignore[arg-type]
    return image


def icon(label: str, side: int) -> Image.Image:
    """A sheet of paper with a label on it."""
    image = Image.new("L", (side, side), 32)
    draw = ImageDraw.Draw(image)
    outline = [(0.2, 0.1), (0.64, 0.1), (0.8, 0.26), (0.8, 0.9), (0.2, 0.9)]
    draw.polygon([(x * side, y * side) for x, y in outline], fill=225)
    label = label[:8]
    font = _font(max(int(side * 0.7 / max(len(label), 3)), 1))
    draw.text((side / 2, side * 0.54), label, fill=32, font=font, anchor="mm")
    return image


@lru_cache(maxsize=16)
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font has little beyond ASCII, so a fuller one is used if the system has it."""
    for name in _FONTS:
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)
