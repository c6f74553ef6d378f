"""Make a cine's header true of the MPEG-2 stream that it has become. Call `describe`."""

from collections.abc import Sequence
from dataclasses import dataclass

from app.dicom import dataset, frame_extraction, json_model, resized_header, tags
from app.dicom.dataset import DataSet, Element
from app.dicom.layout import OVERLAY_GROUPS, Pixels
from app.dicom.resized_header import Size


@dataclass(frozen=True)
class EncodedCine:
    """What became of a cine's frames in a video."""

    source_indices: Sequence[int]
    """For each frame of the video, the frame of the cine that it shows."""
    rate: int
    """The video's frames per second."""
    picture_size: Size
    """The size to which the cine's frames were scaled."""
    frame_size: Size
    """The size of the video's frames, which may have padding at the right and the bottom."""
    is_grey: bool
    """The header is to say MONOCHROME2, although the stream has three components."""
    is_windowed: bool
    """The video holds grey levels for display, and not the stored values."""


# Loss changes the extreme values, and the stream has square pixels and no sound.
_NEVER_KEPT = tags.tag_set("""
    SmallestImagePixelValue LargestImagePixelValue PlanarConfiguration PixelAspectRatio
    MultiplexedAudioChannelsDescriptionCodeSequence""")
# These tell what stored values mean.
_OF_STORED_VALUES = tags.tag_set("""
    ModalityLUTSequence VOILUTSequence VOILUTFunction WindowCenterWidthExplanation
    PixelPaddingValue PixelPaddingRangeLimit SmallestPixelValueInSeries LargestPixelValueInSeries
    RealWorldValueMappingSequence PixelIntensityRelationshipLUTSequence HistogramSequence
    MaskSubtractionSequence RecommendedViewingMode PaletteColorLookupTableUID
    RedPaletteColorLookupTableDescriptor RedPaletteColorLookupTableData
    GreenPaletteColorLookupTableDescriptor GreenPaletteColorLookupTableData
    BluePaletteColorLookupTableDescriptor BluePaletteColorLookupTableData
    SegmentedRedPaletteColorLookupTableData SegmentedGreenPaletteColorLookupTableData
    SegmentedBluePaletteColorLookupTableData""")
# What these become, where they are present, beside grey levels that are shown as they are.
_FOR_DISPLAY = json_model.elements_by_keyword(
    RescaleIntercept=0,
    RescaleSlope=1,
    RescaleType="US",
    WindowCenter=128,
    WindowWidth=256,
    PresentationLUTShape="IDENTITY",
)
_WINDOW = json_model.elements_by_keyword(WindowCenter=128, WindowWidth=256)
_PER_FRAME_GROUPS = tags.tag("PerFrameFunctionalGroupsSequence")
_OF_OTHER_IMAGES = tags.tag_set("IconImageSequence OriginalAttributesSequence")
_OVERLAY_DATA = 0x3000


def describe(data_set: DataSet, pixels: Pixels, video: EncodedCine) -> DataSet:
    """Return the header for a cine's video. `pixels` are the cine's. Pixel data is not touched."""
    described = {tag: element for tag, element in data_set.items() if tag not in _NEVER_KEPT}
    if pixels.embedded_overlay:
        described = _without_embedded_overlays(described)
    if video.source_indices != list(range(pixels.frames)):
        described = frame_extraction.with_frames(described, video.source_indices)
    original_size = Size(pixels.rows, pixels.columns)
    if video.picture_size != original_size:
        described = resized_header.resize(described, original_size, video.picture_size)
    if video.is_windowed or (pixels.samples == 1 and not video.is_grey):
        described = _for_display(described, video.is_grey)
    return _with_frame_rate(described, video.rate) | _image_pixel_module(video)


def _image_pixel_module(video: EncodedCine) -> DataSet:
    module = json_model.elements_by_keyword(
        SamplesPerPixel=1 if video.is_grey else 3,
        PhotometricInterpretation="MONOCHROME2" if video.is_grey else "YBR_PARTIAL_420",
        Rows=video.frame_size.rows,
        Columns=video.frame_size.columns,
        BitsAllocated=8,
        BitsStored=8,
        HighBit=7,
        PixelRepresentation=0,
    )
    if not video.is_grey:
        module |= json_model.elements_by_keyword(PlanarConfiguration=0)
    return module


def _with_frame_rate(data_set: DataSet, rate: int) -> DataSet:
    """Return a copy in which every attribute that gives the pace gives this one."""
    timed = data_set | json_model.elements_by_keyword(
        FrameTime=round(1000 / rate, 6), CineRate=rate
    )
    timed.pop(tags.tag("FrameTimeVector"), None)
    frame_extraction.redirect_frame_pointers(timed, "FrameTimeVector", "FrameTime")
    if tags.tag("RecommendedDisplayFrameRate") in timed:
        timed |= json_model.elements_by_keyword(RecommendedDisplayFrameRate=rate)
    if tags.tag("FrameIncrementPointer") not in timed and _PER_FRAME_GROUPS not in timed:
        timed |= json_model.elements_by_keyword(FrameIncrementPointer=tags.key("FrameTime"))
    return timed


def _for_display(item: DataSet, is_grey: bool) -> DataSet:
    """Return a copy of a data set or an item without the tables and windows that were applied."""
    shown = {}
    for tag, element in item.items():
        if tag in _OF_STORED_VALUES or (tag in _FOR_DISPLAY and not is_grey):
            continue
        if isinstance(element.value, list) and tag not in _OF_OTHER_IMAGES:
            element = Element(element.vr, [_for_display(each, is_grey) for each in element.value])
        shown[tag] = _FOR_DISPLAY.get(tag, element)
    if is_grey and tags.tag("VOILUTSequence") in item:
        shown |= _WINDOW
    is_angiogram = dataset.get_text(item, tags.tag("Modality")) in ("XA", "RF")
    if is_angiogram and tags.tag("PixelIntensityRelationship") in item:
        shown |= json_model.elements_by_keyword(PixelIntensityRelationship="DISP")
    return shown


def _without_embedded_overlays(data_set: DataSet) -> DataSet:
    embedded = {group >> 16 for group in OVERLAY_GROUPS if (group | _OVERLAY_DATA) not in data_set}
    return {tag: element for tag, element in data_set.items() if tag >> 16 not in embedded}
