"""The tables of an event's details: the rest of what the X-ray modules of PS3.3 C.8 say.

They are written as those in `fields` are. An attribute with several numbers, such as a row and a
column, is text with backslashes, in the unit that its name ends in. The CSV has a column for each
field in this order, so a new field goes at the end of `DETAILS`.
"""

from app.dicom.dose import fields

EQUIPMENT = fields.parse_table(r"""
department                        -        one   InstitutionalDepartmentName:
institution_address               -        one   InstitutionAddress:
software_versions                 -        one   SoftwareVersions:
device_uid                        -        one   DeviceUID:
gantry_id                         -        one   GantryID:
calibration_date                  -        one   DateOfLastCalibration:
calibration_time                  -        one   TimeOfLastCalibration:
""")
"""More of the equipment, which is copied into each event."""

_EXPOSURE = r"""
organ_dose_mGy                    mGy      one   OrganDose:dGy
organ_exposed                     -        one   OrganExposed:
entrance_dose_derivation          -        one   EntranceDoseDerivation:
output_mGy_per_mAs                mGy/mAs  one   XRayOutput:mGy/mAs
dose_comments                     -        one   CommentsOnRadiationDose:
exposure_index                    1        mean  113845 ExposureIndex:1
target_exposure_index             1        mean  113846 TargetExposureIndex:1
deviation_index                   1        mean  113847 DeviationIndex:1
relative_exposure                 1        one   RelativeXRayExposure:1
sensitivity                       1        one   Sensitivity:1
radiation_setting                 -        one   RadiationSetting:
exposure_control_mode             -        one   ExposureControlMode:
exposure_control_description      -        one   ExposureControlModeDescription:
exposure_status                   -        one   ExposureStatus:
phototimer_percent                %        one   PhototimerSetting:%
generator_power_kW                kW       one   GeneratorPower:kW
rectification                     -        one   RectificationType:
frame_count                       1        one   NumberOfFrames:1
frame_time_ms                     ms       one   FrameTime:ms
scan_options                      -        one   ScanOptions:
"""
_CT = r"""
modulation_type                   -        one   113842 ExposureModulationType:
dose_saving_percent               %        one   EstimatedDoseSaving:%
water_diameter_method             -        one   \
                                           WaterEquivalentDiameterCalculationMethodCodeSequence:
energy_weighting_factor           1        one   EnergyWeightingFactor:1
data_collection_diameter_mm       mm       one   DataCollectionDiameter:mm
reconstruction_diameter_mm        mm       one   ReconstructionDiameter:mm
convolution_kernel                -        one   ConvolutionKernel:
slice_thickness_mm                mm       one   SliceThickness:mm
gantry_tilt_deg                   deg      one   GantryDetectorTilt:deg
tube_angle_deg                    deg      one   TubeAngle:deg
rotation_direction                -        one   RotationDirection:
table_speed_mm_per_s              mm/s     one   TableSpeed:mm/s
table_feed_mm                     mm       one   TableFeedPerRotation:mm
is_constant_volume                -        one   ConstantVolumeFlag:
is_ct_fluoroscopy                 -        one   FluoroscopyFlag:
"""
_GRID_AND_COLLIMATOR = r"""
collimator_grid_name              -        one   CollimatorGridName:
grid_id                           -        one   GridID:
grid_absorbing_material           -        one   GridAbsorbingMaterial:
grid_spacing_material             -        one   GridSpacingMaterial:
grid_thickness_mm                 mm       one   GridThickness:mm
grid_pitch_mm                     mm       one   GridPitch:mm
grid_aspect_ratio                 -        one   GridAspectRatio:
grid_period_ms                    ms       one   GridPeriod:ms
grid_focal_distance_mm            mm       one   GridFocalDistance:mm
collimator_shape                  -        one   CollimatorShape:
collimator_center_px              -        one   CenterOfCircularCollimator:
collimator_radius_px              1        one   RadiusOfCircularCollimator:1
collimator_vertices_px            -        one   VerticesOfThePolygonalCollimator:
sensing_region_shape              -        one   ExposureControlSensingRegionShape:
sensing_region_left_px            1        one   ExposureControlSensingRegionLeftVerticalEdge:1
sensing_region_right_px           1        one   ExposureControlSensingRegionRightVerticalEdge:1
sensing_region_upper_px           1        one   ExposureControlSensingRegionUpperHorizontalEdge:1
sensing_region_lower_px           1        one   ExposureControlSensingRegionLowerHorizontalEdge:1
sensing_region_center_px          -        one   CenterOfCircularExposureControlSensingRegion:
sensing_region_radius_px          1        one   RadiusOfCircularExposureControlSensingRegion:1
sensing_region_vertices_px        -        one   VerticesOfThePolygonalExposureControlSensingRegion:
"""
_GEOMETRY = r"""
source_entrance_mm                mm       one   DistanceSourceToEntrance:mm
receptor_housing_mm               mm       one   DistanceReceptorPlaneToDetectorHousing:mm
magnification                     1        one   EstimatedRadiographicMagnificationFactor:1
field_of_view_shape               -        one   FieldOfViewShape:
field_of_view_origin_px           -        one   FieldOfViewOrigin:
field_of_view_rotation_deg        deg      one   FieldOfViewRotation:deg
field_of_view_flip                -        one   FieldOfViewHorizontalFlip:
imager_pixel_spacing_mm           -        one   ImagerPixelSpacing:
positioner_type                   -        one   PositionerType:
positioner_motion                 -        one   PositionerMotion:
primary_angle_direction           -        one   PositionerPrimaryAngleDirection:
primary_angle_increments_deg      -        one   PositionerPrimaryAngleIncrement: \
                                                 PrimaryPositionerIncrement:
secondary_angle_increments_deg    -        one   PositionerSecondaryAngleIncrement: \
                                                 SecondaryPositionerIncrement:
primary_start_angle_deg           deg      one   PrimaryPositionerScanStartAngle:deg
secondary_start_angle_deg         deg      one   SecondaryPositionerScanStartAngle:deg
primary_arc_deg                   deg      one   PrimaryPositionerScanArc:deg
secondary_arc_deg                 deg      one   SecondaryPositionerScanArc:deg
isocenter_primary_angle_deg       deg      one   PositionerIsocenterPrimaryAngle:deg
isocenter_secondary_angle_deg     deg      one   PositionerIsocenterSecondaryAngle:deg
detector_rotation_deg             deg      one   PositionerIsocenterDetectorRotationAngle:deg
detector_primary_angle_deg        deg      one   DetectorPrimaryAngle:deg
detector_secondary_angle_deg      deg      one   DetectorSecondaryAngle:deg
column_angulation_deg             deg      mean  113770 ColumnAngulation:deg \
                                                 ColumnAngulationPatient:deg
table_type                        -        one   TableType:
table_motion                      -        one   TableMotion:
table_angle_deg                   deg      one   TableAngle:deg
table_head_tilt_deg               deg      mean  113754 TableHeadTiltAngle:deg
table_rotation_deg                deg      mean  113755 TableHorizontalRotationAngle:deg
table_cradle_tilt_deg             deg      mean  113756 TableCradleTiltAngle:deg
table_x_to_isocenter_mm           mm       one   TableXPositionToIsocenter:mm
table_y_to_isocenter_mm           mm       one   TableYPositionToIsocenter:mm
table_z_to_isocenter_mm           mm       one   TableZPositionToIsocenter:mm
table_vertical_increments_mm      -        one   TableVerticalIncrement:
table_lateral_increments_mm       -        one   TableLateralIncrement:
table_longitudinal_increments_mm  -        one   TableLongitudinalIncrement:
tomo_type                         -        one   TomoType:
tomo_class                        -        one   TomoClass:
tomo_layer_height_mm              mm       one   TomoLayerHeight:mm
tomo_angle_deg                    deg      one   TomoAngle:deg
tomo_time_s                       s        one   TomoTime:s
tomo_source_image_count           1        one   NumberOfTomosynthesisSourceImages:1
"""
_REGION = r"""
anatomic_region                   -        one   AnatomicRegionSequence:
anatomic_region_modifier          -        one   AnatomicRegionModifierSequence:
anatomic_structure                -        one   PrimaryAnatomicStructureSequence:
coded_view                        -        one   ViewCodeSequence:
view_modifier                     -        one   ViewModifierCodeSequence:
projection_name                   -        one   113946 ProjectionEponymousNameCodeSequence:
partial_view                      -        one   PartialView:
patient_position                  -        one   PatientPosition:
patient_orientation               -        one   113743 PatientOrientationCodeSequence:
patient_orientation_modifier      -        one   113744 PatientOrientationModifierCodeSequence:
patient_table_relationship        -        one   113745 PatientGantryRelationshipCodeSequence:
examined_thickness_mm             mm       one   ExaminedBodyThickness:mm
equivalent_thickness_mm           mm       mean  111638 CalculatedAnatomyThickness:mm
breast_implant                    -        one   BreastImplantPresent:
compression_pressure_kPa          kPa      mean  111648 CompressionPressure:kPa
compression_area_mm2              mm2      mean  111649 CompressionContactArea:mm2
paddle                            -        one   PaddleDescription:
"""
_DEVICE = r"""
udi                               -        one   UniqueDeviceIdentifier:
generator_id                      -        one   GeneratorID:
receptor_type                     -        one   XRayReceptorType:
detector_id                       -        one   DetectorID: XRayDetectorID:
detector_type                     -        one   113947 DetectorType: MultienergyDetectorType:
detector_configuration            -        one   DetectorConfiguration:
detector_description              -        one   DetectorDescription:
detector_mode                     -        one   DetectorMode:
detector_manufacturer             -        one   DetectorManufacturerName:
detector_model                    -        one   DetectorManufacturerModelName:
detector_is_nominal               -        one   DetectorConditionsNominalFlag:
detector_temperature_C            Cel      one   DetectorTemperature:Cel
detector_calibration_date         -        one   DateOfLastDetectorCalibration:
detector_calibration_time         -        one   TimeOfLastDetectorCalibration:
detector_exposures_calibrated     1        one   ExposuresOnDetectorSinceLastCalibration:1
detector_exposures_total          1        one   ExposuresOnDetectorSinceManufactured:1
detector_idle_time_s              s        one   DetectorTimeSinceLastExposure:s
detector_active_time_ms           ms       one   DetectorActiveTime:ms
detector_activation_offset_ms     ms       one   DetectorActivationOffsetFromExposure:ms
detector_binning                  -        one   DetectorBinning:
detector_element_size_mm          -        one   DetectorElementPhysicalSize:
detector_element_spacing_mm       -        one   DetectorElementSpacing:
detector_size_mm                  -        one   PhysicalDetectorSize:
detector_active_shape             -        one   DetectorActiveShape: IntensifierActiveShape:
detector_active_size_mm           -        one   DetectorActiveDimensions: \
                                                 IntensifierActiveDimensions:
detector_active_origin_px         -        one   DetectorActiveOrigin:
intensifier_size_mm               mm       one   IntensifierSize:mm
plate_id                          -        one   PlateID:
plate_type                        -        one   PlateType:
phosphor_type                     -        one   PhosphorType:
plate_exposure_count              1        one   ExposuresOnPlate:1
cassette_id                       -        one   CassetteID:
cassette_size                     -        one   CassetteSize:
cassette_orientation              -        one   CassetteOrientation:
accessories                       -        one   DeviceSequence:
"""
DETAILS = fields.parse_table(_EXPOSURE + _CT + _GRID_AND_COLLIMATOR + _GEOMETRY + _REGION + _DEVICE)
"""The fields that an event has besides those of `fields.EVENT`."""

WHOLE_EVENT = (*fields.EVENT, *DETAILS)
WHOLE_CONTEXT = (*fields.CONTEXT, *EQUIPMENT)
