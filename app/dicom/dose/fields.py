"""The tables of dose fields: each one's name and unit, and where DICOM has its value.

A report has the value under a concept's code (PS3.16 TID 10001 to 10013). Any other object has it
in an attribute (PS3.3 C.8), which is written here as `Keyword:unit`, with the unit that the
standard gives it. Of several codes or keywords, the first that has a value counts.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from app.dicom import tags


class Aggregation(StrEnum):
    """How several values of one field, such as those of two X-ray tubes, become one."""

    MEAN = "mean"
    SUM = "sum"
    ONE = "one"
    """The values have to agree."""


class Keyword(NamedTuple):
    """An attribute that holds a field's value."""

    keyword: str
    unit: str


class PrivateElement(NamedTuple):
    group: int
    creator: str
    element: int


@dataclass(frozen=True)
class Field:
    """One value that the archive extracts, such as the DLP."""

    name: str
    unit: str | None
    """The unit that the value is converted to, or None if the value is text."""
    codes: tuple[str, ...]
    """The concept codes of the content items that may hold the value in a report."""
    keywords: tuple[Keyword, ...]
    """The attributes that may hold the value in any other object."""
    several: Aggregation

    @cached_property
    def keys(self) -> frozenset[str] | None:
        """The keywords' keys in DICOM JSON, or None if one is private and so has no fixed key."""
        names = [attribute.keyword for attribute in self.keywords]
        return None if PRIVATE.keys() & names else frozenset(map(tags.key, names))


def parse_table(table: str) -> tuple[Field, ...]:
    """Parse a table with a field on each line. A backslash continues a line."""
    lines = table.replace("\\\n", "").strip().splitlines()
    return tuple(_field(line) for line in lines if line)


def _field(line: str) -> Field:
    """Parse a line: the name, the unit or `-`, the aggregation, and the codes and keywords."""
    name, unit, aggregation, *sources = line.split()
    return Field(
        name=name,
        unit=None if unit == "-" else unit,
        codes=tuple(source for source in sources if ":" not in source),
        keywords=tuple(Keyword(*source.split(":")) for source in sources if ":" in source),
        several=Aggregation(aggregation),
    )


_TECHNIQUE = r"""
kvp_kV                   kV      mean  113733 KVP:kV
current_mA               mA      mean  113734 113767 XRayTubeCurrentInuA:uA \
                                       XRayTubeCurrentInmA:mA XRayTubeCurrent:mA
max_current_mA           mA      mean  113833
rotation_time_s          s       mean  113834 RevolutionTime:s
"""
EVENT = parse_table(
    r"""
uid                      -       one   113769 IrradiationEventUID:
started                  -       one   111526 AcquisitionDateTime: StartAcquisitionDateTime: \
                                       FrameAcquisitionDateTime:
type                     -       one   113721 113820 AcquisitionType:
protocol                 -       one   125203 ProtocolName: PerformedProcedureStepDescription: \
                                       AcquisitionProtocolName: PerformedProtocolCodeSequence:
region                   -       one   123014 T-D0005 91723000 BodyPartExamined: \
                                       AnatomicRegionSequence:
view                     -       one   111031 ViewPosition: ViewCodeSequence:
laterality               -       one   G-C171 272741003 ImageLaterality: FrameLaterality: \
                                       Laterality:
plane                    -       one   113764 PlaneIdentification:
ctdi_vol_mGy             mGy     one   113830 CTDIvol:mGy
dlp_mGy_cm               mGy.cm  one   113838 DLP:mGy.cm
phantom                  -       one   113835 CTDIPhantomTypeCodeSequence:
ctdi_free_air_mGy        mGy     one   113837
free_air_factor_mGy_per_mAs mGy/mAs one 113836
effective_dose_mSv       mSv     one   113839
dap_Gy_m2                Gy.m2   one   122130 ImageAndFluoroscopyAreaDoseProduct:dGy.cm2 \
                                       AcquiredImageAreaDoseProduct:dGy.cm2
dose_rp_Gy               Gy      one   113738
agd_mGy                  mGy     one   111631 OrganDose:dGy
entrance_dose_mGy        mGy     one   111636 EntranceDoseInmGy:mGy EntranceDose:dGy
exposure_time_s          s       sum   113824 113735 ExposureTimeInuS:us ExposureTimeInms:ms \
                                       ExposureTime:ms
exposure_mAs             mA.s    sum   113736 ExposureInuAs:uA.s ExposureInmAs:mA.s Exposure:mA.s
duration_s               s       one   113742 AcquisitionDuration:s"""
    + _TECHNIQUE
    + r"""scan_length_mm           mm      one   113825 ScanLength:mm
single_collimation_mm    mm      one   113826 SingleCollimationWidth:mm
total_collimation_mm     mm      one   113827 TotalCollimationWidth:mm
pitch                    1       one   113828 SpiralPitchFactor:1
source_count             1       one   113823
z_top_mm                 mm      one   113897
z_bottom_mm              mm      one   113898
water_diameter_mm        mm      mean  113980 WaterEquivalentDiameter:mm
primary_angle_deg        deg     mean  112011 PositionerPrimaryAngle:deg
secondary_angle_deg      deg     mean  112012 PositionerSecondaryAngle:deg
field_area_m2            m2      mean  113790
field_of_view_mm         -       one   FieldOfViewDimensionsInFloat: FieldOfViewDimensions:
exposed_area_cm          -       one   ExposedArea:
collimator_left_px       1       one   CollimatorLeftVerticalEdge:1
collimator_right_px      1       one   CollimatorRightVerticalEdge:1
collimator_upper_px      1       one   CollimatorUpperHorizontalEdge:1
collimator_lower_px      1       one   CollimatorLowerHorizontalEdge:1
mode                     -       one   113732 RadiationMode:
pulse_rate_per_s         /s      mean  113791
frame_rate_per_s         /s      one   CineRate:/s
pulse_count              1       one   113768
pulse_width_ms           ms      mean  113793 AveragePulseWidth:ms
focal_spot_mm            mm      mean  113766 FocalSpots:mm
source_isocenter_mm      mm      mean  113748 DistanceSourceToIsocenter:mm \
                                       DistanceSourceToDataCollectionCenter:mm
source_detector_mm       mm      mean  113750 DistanceSourceToDetector:mm
source_patient_mm        mm      mean  DistanceSourceToPatient:mm
table_longitudinal_mm    mm      mean  113751 TableTopLongitudinalPosition:mm
table_lateral_mm         mm      mean  113752 TableTopLateralPosition:mm
table_height_mm          mm      mean  113753 TableHeight:mm TableTopVerticalPosition:mm
grid                     -       one   111635 Grid:
anode                    -       one   111632 AnodeTargetMaterial:
thickness_mm             mm      one   111633 BodyPartThickness:mm
half_value_layer_mm      mm      one   111634 HalfValueLayer:mm
compression_force_N      N       one   111647 CompressionForce:N
"""
)
"""The main fields of one irradiation event.

Their columns in the CSV have fixed places, so a new field belongs in `detail_fields`.
"""
X_RAY_SOURCE = parse_table("id - one 113832 XRaySourceID:" + _TECHNIQUE)
"""The fields of one X-ray source in a CT event."""
FILTER = parse_table(r"""
type                     -       one   113772 FilterType: TypeOfFilters:
material                 -       one   113757 FilterMaterial:
min_thickness_mm         mm      one   113758 FilterThicknessMinimum:mm
max_thickness_mm         mm      one   113773 FilterThicknessMaximum:mm
min_path_length_mm       mm      one   FilterBeamPathLengthMinimum:mm
max_path_length_mm       mm      one   FilterBeamPathLengthMaximum:mm
""")
"""The fields of one X-ray filter in an event."""
TOTAL = parse_table(r"""
dlp_mGy_cm               mGy.cm  one   113813 DLP:mGy.cm
dap_Gy_m2                Gy.m2   one   113722 C-204 ImageAndFluoroscopyAreaDoseProduct:dGy.cm2
dose_rp_Gy               Gy      one   113725 C-210
fluoro_dap_Gy_m2         Gy.m2   one   113726
fluoro_dose_rp_Gy        Gy      one   113728
acquisition_dap_Gy_m2    Gy.m2   one   113727
acquisition_dose_rp_Gy   Gy      one   113729
fluoro_time_s            s       one   113730 C-202 TotalTimeOfFluoroscopy:s
acquisition_time_s       s       one   113855
""")
"""The accumulated totals that a source states. The `C-` codes are of `SIEMENS_SUMMARY_SCHEME`."""
BREAST = parse_table(r"""
agd_mGy                  mGy     one   111637
laterality               -       one   G-C171 272741003
""")
"""The accumulated average glandular dose of one breast."""
REPORT_LEVEL = parse_table(r"""
procedure                -       one   121058
irradiation_start        -       one   113809
irradiation_end          -       one   113810
reference_point          -       one   113780
""")
"""What a report says once for all of its events."""
CONTEXT = parse_table(r"""
manufacturer             -       one   Manufacturer:
model                    -       one   ManufacturerModelName:
serial                   -       one   DeviceSerialNumber:
station                  -       one   StationName: PerformedStationName: PerformedStationAETitle:
institution              -       one   InstitutionName:
patient_age              -       one   PatientAge:
patient_size_m           m       one   PatientSize:m
patient_weight_kg        kg      one   PatientWeight:kg
""")
"""The equipment and the patient, which are copied into each event."""
SLICE_POSITION = _field("position_mm mm one SliceLocation:mm")
SLICE = (
    *(
        field
        for field in EVENT
        if field.name in ("current_mA", "ctdi_vol_mGy", "water_diameter_mm")
    ),
    SLICE_POSITION,
)
"""The fields that are kept for each CT slice. Image Position (Patient) comes before the table."""

# The concept codes of a report's containers.
REPORT_CODE = "113701"
CT_EVENT_CODE = "113819"
X_RAY_EVENT_CODE = "113706"
CT_SOURCE_CODE = "113831"
X_RAY_FILTER_CODE = "113771"
ACCUMULATED_DOSE_CODES = ("113702", "113811")

SIEMENS_SUMMARY_SCHEME = "99SMS_RADSUM"
"""The private scheme of the Enhanced SR in which Siemens' mobile C-arms send their totals."""

SCHEMES = ("DCM", "SRT", "SCT", "SNM3", "99SDM", SIEMENS_SUMMARY_SCHEME, "")
"""The coding schemes in which a concept's code is recognized."""

PRIVATE = {"DLP": PrivateElement(group=0x00E1, creator="ELSCINT1", element=0x21)}
"""The private elements that the tables name by keywords of our own."""

ZERO_IS_UNKNOWN = ("EntranceDose",)
"""Attributes that are too coarse for a 0 to be a value. This one is in whole dGy, or 100 mGy."""

MEANINGS = {
    **dict.fromkeys(("G-A101", "7771000", "T-04030", "80248007", "L"), "left"),
    **dict.fromkeys(("G-A100", "24028007", "T-04020", "73056007", "R"), "right"),
    **dict.fromkeys(("P5-06000", "44491008"), "Fluoroscopy"),
    **dict.fromkeys(("P5-08001", "116152004"), "Spiral Acquisition"),
    **dict.fromkeys(("P5-40010", "71651007"), "Mammography"),
    **dict.fromkeys(("P5-08000", "77477000"), "Computed Tomography"),
}
"""Fixed meanings for the old and new codes that counting relies on, as devices word them freely."""
