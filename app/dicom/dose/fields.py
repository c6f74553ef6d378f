"""The table of concept, field and unit (PS3.16 TID 10001 to 10013, PS3.3 C.8).

A source is a concept's code, or a keyword with the unit that the standard gives it. The first
that has a value counts.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Field:
    name: str
    unit: str | None
    """None for text."""
    codes: tuple[str, ...]
    keywords: tuple[tuple[str, str], ...]
    several: Literal["mean", "sum", "one"]
    """What several values come to. With `one` they have to agree."""


def _fields(table: str) -> tuple[Field, ...]:
    """Each line has the name, the unit or `-`, the rule for several values, and the sources."""
    rows = (line.split() for line in table.replace("\\\n", "").strip().splitlines())
    return tuple(
        Field(
            name,
            None if unit == "-" else unit,
            tuple(each for each in sources if ":" not in each),
            tuple((k, u) for each in sources if ":" in each for k, u in [each.split(":")]),
            several,  # type: ignore[arg-type]
        )
        for name, unit, several, *sources in rows
    )


_TECHNIQUE = r"""
kvp_kV                   kV      mean  113733 KVP:kV
current_mA               mA      mean  113734 113767 XRayTubeCurrentInuA:uA \
                                       XRayTubeCurrentInmA:mA XRayTubeCurrent:mA
max_current_mA           mA      mean  113833
rotation_time_s          s       mean  113834 RevolutionTime:s
"""
EVENT = _fields(
    r"""
uid                      -       one   113769 IrradiationEventUID:
started                  -       one   111526 AcquisitionDateTime:
type                     -       one   113721 113820 AcquisitionType:
protocol                 -       one   125203 ProtocolName: PerformedProcedureStepDescription:
region                   -       one   123014 T-D0005 91723000 BodyPartExamined:
view                     -       one   111031 ViewPosition:
laterality               -       one   G-C171 272741003 ImageLaterality: Laterality:
plane                    -       one   113764
ctdi_vol_mGy             mGy     one   113830 CTDIvol:mGy
dlp_mGy_cm               mGy.cm  one   113838 DLP:mGy.cm
phantom                  -       one   113835 CTDIPhantomTypeCodeSequence:
ctdi_free_air_mGy        mGy     one   113837
free_air_factor_mGy_per_mAs mGy/mAs one 113836
effective_dose_mSv       mSv     one   113839
dap_Gy_m2                Gy.m2   one   122130 ImageAndFluoroscopyAreaDoseProduct:dGy.cm2
dose_rp_Gy               Gy      one   113738
agd_mGy                  mGy     one   111631 OrganDose:dGy
entrance_dose_mGy        mGy     one   111636 EntranceDoseInmGy:mGy
exposure_time_s          s       sum   113824 113735 ExposureTimeInuS:us ExposureTimeInms:ms \
                                       ExposureTime:ms
exposure_mAs             mA.s    sum   113736 ExposureInuAs:uA.s ExposureInmAs:mA.s Exposure:mA.s
duration_s               s       one   113742"""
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
field_of_view_mm         -       one   FieldOfViewDimensions:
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
source_isocenter_mm      mm      mean  113748 DistanceSourceToIsocenter:mm
source_detector_mm       mm      mean  113750 DistanceSourceToDetector:mm
source_patient_mm        mm      mean  DistanceSourceToPatient:mm
table_longitudinal_mm    mm      mean  113751
table_lateral_mm         mm      mean  113752
table_height_mm          mm      mean  113753 TableHeight:mm
grid                     -       one   111635 Grid:
anode                    -       one   111632 AnodeTargetMaterial:
thickness_mm             mm      one   111633 BodyPartThickness:mm
half_value_layer_mm      mm      one   111634 HalfValueLayer:mm
compression_force_N      N       one   111647 CompressionForce:N
"""
)
SOURCE = _fields("id - one 113832" + _TECHNIQUE)
FILTER = _fields(r"""
type                     -       one   113772 FilterType:
material                 -       one   113757 FilterMaterial:
min_thickness_mm         mm      one   113758
max_thickness_mm         mm      one   113773
""")
TOTAL = _fields(r"""
dlp_mGy_cm               mGy.cm  one   113813 DLP:mGy.cm
dap_Gy_m2                Gy.m2   one   113722 ImageAndFluoroscopyAreaDoseProduct:dGy.cm2
dose_rp_Gy               Gy      one   113725
fluoro_dap_Gy_m2         Gy.m2   one   113726
fluoro_dose_rp_Gy        Gy      one   113728
acquisition_dap_Gy_m2    Gy.m2   one   113727
acquisition_dose_rp_Gy   Gy      one   113729
fluoro_time_s            s       one   113730 TotalTimeOfFluoroscopy:s
acquisition_time_s       s       one   113855
""")
BREAST = _fields("agd_mGy mGy one 111637\nlaterality - one G-C171 272741003")
OF_REPORT = _fields(r"""
procedure                -       one   121058
irradiation_start        -       one   113809
irradiation_end          -       one   113810
reference_point          -       one   113780
""")
CONTEXT = _fields(r"""
manufacturer             -       one   Manufacturer:
model                    -       one   ManufacturerModelName:
serial                   -       one   DeviceSerialNumber:
station                  -       one   StationName: PerformedStationName: PerformedStationAETitle:
institution              -       one   InstitutionName:
patient_age              -       one   PatientAge:
patient_size_m           m       one   PatientSize:m
patient_weight_kg        kg      one   PatientWeight:kg
""")
SLICE = (
    *(each for each in EVENT if each.name in ("current_mA", "ctdi_vol_mGy", "water_diameter_mm")),
    *_fields("position_mm mm one SliceLocation:mm"),
)

REPORT, CT_EVENT, X_RAY_EVENT, CT_SOURCE, X_RAY_FILTER = (
    "113701",
    "113819",
    "113706",
    "113831",
    "113771",
)
ACCUMULATED = ("113702", "113811")
SCHEMES = ("DCM", "SRT", "SCT", "SNM3", "99SDM", "")

PRIVATE = {"DLP": (0x00E1, "ELSCINT1", 0x21)}
"""Keywords of our own for private elements: the group, the creator and the element."""

MEANINGS = {
    code: meaning
    for meaning, codes in {
        "left": "G-A101 7771000 T-04030 80248007 L",
        "right": "G-A100 24028007 T-04020 73056007 R",
        "Fluoroscopy": "P5-06000 44491008",
        "Spiral Acquisition": "P5-08001 116152004",
        "Mammography": "P5-40010 71651007",
        "Computed Tomography": "P5-08000 77477000",
    }.items()
    for code in codes.split()
}
"""For the values that the counting rests on, whose old and new codes devices word as they like."""
