"""Build the attributes of a film session, a film box and what goes with them (PS3.4 H.4)."""

import unicodedata

import numpy as np

from app.config import Film
from app.dicom import json_model, tags
from app.dicom.dataset import DataSet, Element
from app.dicom.dicomdir import in_narrowest_charset
from app.dicom.json_model import Attributes, by_keyword
from app.imaging.film import Hardcopy

FILM_SESSION = "1.2.840.10008.5.1.1.1"
PRESENTATION_LUT = "1.2.840.10008.5.1.1.23"

_BY_PLANE = 1
"""The only Planar Configuration that a colour image box takes (PS3.3 C.13.5)."""


def presentation_lut(shape: str) -> DataSet:
    """Build a Presentation LUT that is one of the standard's shapes."""
    return json_model.elements_by_keyword(PresentationLUTShape=shape)


def film_session(film: Film, ascii_only: bool = False) -> DataSet:
    """Build a film session. It names a character set only if its label needs one."""
    attributes = _attributes_with_values(
        NumberOfCopies=film.copies,
        PrintPriority=film.priority,
        MediumType=film.medium,
        FilmDestination=film.destination,
        FilmSessionLabel=_in_ascii(film.label) if film.label and ascii_only else film.label,
    )
    return in_narrowest_charset(json_model.decode(attributes))


def film_box(film: Film, film_session_uid: str, lut_uid: str | None) -> DataSet:
    """Build a film box, which refers to its session and to any Presentation LUT."""
    trim = None
    if film.trim is not None:
        trim = "YES" if film.trim else "NO"
    elements = _elements_with_values(
        ImageDisplayFormat=film.layout,
        FilmOrientation=film.orientation,
        FilmSizeID=film.size,
        MagnificationType=film.magnification,
        SmoothingType=film.smoothing,
        BorderDensity=film.border_density,
        EmptyImageDensity=film.empty_density,
        MinDensity=film.min_density,
        MaxDensity=film.max_density,
        Trim=trim,
        ConfigurationInformation=film.configuration,
        ReferencedFilmSessionSequence=_reference(FILM_SESSION, film_session_uid),
    )
    if lut_uid:
        elements |= _elements_with_values(
            Illumination=film.illumination,
            ReflectedAmbientLight=film.ambient_light,
            ReferencedPresentationLUTSequence=_reference(PRESENTATION_LUT, lut_uid),
        )
    return elements


def image_box(film: Film, position: int, image: Hardcopy) -> DataSet:
    """Build a grayscale or a colour image box, as the image is."""
    elements = _elements_with_values(ImageBoxPosition=position, Polarity=film.polarity)
    sequence = "BasicColorImageSequence" if image.is_colour else "BasicGrayscaleImageSequence"
    elements[tags.tag(sequence)] = Element("SQ", [_image_item(image, film.bits)])
    return elements


def _image_item(image: Hardcopy, grey_bits: int) -> DataSet:
    bits = 8 if image.is_colour else grey_bits
    image_pixel_module = _elements_with_values(
        SamplesPerPixel=3 if image.is_colour else 1,
        PhotometricInterpretation="RGB" if image.is_colour else "MONOCHROME2",
        PlanarConfiguration=_BY_PLANE if image.is_colour else None,
        Rows=image.words.shape[0],
        Columns=image.words.shape[1],
        PixelAspectRatio=[1, 1] if image.aspect == 1 else [round(image.aspect * 1000), 1000],
        BitsAllocated=image.words.itemsize * 8,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=0,
    )
    words = np.moveaxis(image.words, 2, 0) if image.is_colour else image.words
    return image_pixel_module | {tags.PIXEL_DATA: Element("OW", words.tobytes())}


def _in_ascii(text: str) -> str:
    """Drop a text's accents, and put a question mark for any other character beyond ASCII."""
    letters = (unicodedata.normalize("NFD", character)[0] for character in text)
    return "".join(letters).encode("ascii", "replace").decode()


def _reference(sop_class: str, uid: str) -> Attributes:
    return by_keyword(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=uid)


def _attributes_with_values(**values: object) -> Attributes:
    return by_keyword(**{keyword: value for keyword, value in values.items() if value is not None})


def _elements_with_values(**values: object) -> DataSet:
    """Build a data set from keywords and ASCII values, leaving out those whose value is None."""
    return json_model.elements_by_keyword(
        **{keyword: value for keyword, value in values.items() if value is not None}
    )
