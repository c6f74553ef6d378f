"""Image headers. The expected values follow from the units that PS3.3 gives the attributes."""

import pytest

from app.dicom.dose import counting
from tests.dicom.dose.test_counting import counted, read
from tests.rig.reports import code
from tests.rig.samples import instance, item


def event_of(**attributes):
    source = read(instance(**attributes))
    assert source.problems == []
    (event,) = source.events
    return event


def has(event, **due):
    return {name: event.get(name) for name in due} == due


@pytest.mark.parametrize(
    ("attributes", "due"),
    [
        ({"ExposureTime": 6, "ExposureTimeInuS": 5500}, {"exposure_time_s": 0.0055}),
        ({"EntranceDose": 2}, {"entrance_dose_mGy": 200}),
        ({"EntranceDose": 0}, {"entrance_dose_mGy": None}),
        ({"OrganDose": 0.01}, {"organ_dose_mGy": 1, "agd_mGy": None}),
        ({"AcquiredImageAreaDoseProduct": 3.0}, {"dap_Gy_m2": 3e-5}),
        ({"DeviationIndex": -1.5}, {"deviation_index": -1.5}),
        ({"DetectorBinning": [1, 2]}, {"detector_binning": "1\\2"}),
        ({"DateOfLastCalibration": "20300131"}, {"calibration_date": "2030-01-31"}),
        ({"UDISequence": [item(UniqueDeviceIdentifier="(01)1")]}, {"udi": "(01)1"}),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "BIPLANE B"]}, {"plane": "PLANE B"}),
        (
            {"AnatomicRegionSequence": code("80248007", "SCT", "Left breast")},
            {"region": "Left breast"},
        ),
    ],
)
def test_an_attribute_comes_in_its_fields_unit(attributes, due):
    assert has(event_of(Modality="DX", KVP=70, **attributes), **due)


def test_a_cassette_with_only_an_exposure_index_is_an_exposure():
    assert event_of(Modality="CR", ExposureIndex=250)["exposure_index"] == 250
    assert read(instance(Modality="CR", PlateID="7")).events == []


def test_each_material_is_a_filter_with_its_own_thickness():
    radiograph = instance(Modality="DX", KVP=70, FilterType="FLAT", FilterMaterial=["AL", "CU"])
    radiograph.FilterThicknessMinimum = [2, 0.1]
    assert read(radiograph).events[0]["filters"] == [
        {"type": "FLAT", "material": "AL", "min_thickness_mm": 2},
        {"type": "FLAT", "material": "CU", "min_thickness_mm": 0.1},
    ]
    kodak = event_of(Modality="DX", KVP=70, FilterMaterial="AL,CU")
    assert kodak["filters"] == [{"material": "AL"}, {"material": "CU"}]
    run = event_of(Modality="XA", KVP=70, TypeOfFilters=["WEDGE", "STRIP"])
    assert run["filters"] == [{"type": "WEDGE"}, {"type": "STRIP"}]


def test_a_slice_lies_where_image_position_says():
    def position(**attributes):
        return read(instance(Modality="CT", CTDIvol=5.0, **attributes)).slice["position_mm"]

    assert position(ImagePositionPatient=[1, 2, -30.5], SliceLocation=30.5) == -30.5
    assert position(SliceLocation=7) == 7


def test_the_frames_of_an_enhanced_ct_are_slices_of_their_scans():
    def frame(z, ctdi, event):
        return item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            CTExposureSequence=[item(CTDIvol=ctdi)],
            IrradiationEventIdentificationSequence=[item(IrradiationEventUID=event)],
        )

    frames = [frame(0, 4.0, "1.1"), frame(5, 6.0, "1.1"), frame(10, 9.0, "1.2")]
    shared = item(CTXRayDetailsSequence=[item(KVP=100)])
    source = read(
        instance(
            Modality="CT",
            SharedFunctionalGroupsSequence=[shared],
            PerFrameFunctionalGroupsSequence=frames,
        )
    )
    slices = [source.slice, *source.further_slices]
    assert [(e["position_mm"], e["ctdi_vol_mGy"]) for e in slices] == [(0, 4), (5, 6), (10, 9)]
    scans = counting.count_dose([source]).events
    assert [(e["ctdi_vol_mGy"], e["kvp_kV"]) for e in scans] == [(5, 100), (9, 100)]


def test_each_tube_of_a_ct_is_a_source():
    second = item(KVP=140, XRayTubeCurrentInmA=90.0, FilterMaterial="TIN")
    dual = event_of(Modality="CT", CTDIvol=5.0, KVP=80, CTAdditionalXRaySourceSequence=[second])
    assert dual["kvp_kV"] == 80 and dual["sources"] == [
        {"kvp_kV": 80},
        {"kvp_kV": 140, "current_mA": 90, "filters": [{"material": "TIN"}]},
    ]
    acquisition = item(
        MultienergyCTXRaySourceSequence=[
            item(XRaySourceIndex=index, XRaySourceID=name) for index, name in ((1, "A"), (2, "B"))
        ],
        MultienergyCTPathSequence=[
            item(MultienergyCTPathIndex=3 - n, ReferencedXRaySourceIndex=n) for n in (1, 2)
        ],
        CTXRayDetailsSequence=[item(ReferencedPathIndex=n, KVP=70 * n) for n in (1, 2)],
        CTExposureSequence=[item(ReferencedXRaySourceIndex=[1, 2], CTDIvol=5.0)],
    )
    spectral = event_of(Modality="CT", MultienergyCTAcquisitionSequence=[acquisition])
    assert spectral["ctdi_vol_mGy"] == 5
    assert spectral["sources"] == [{"id": "A", "kvp_kV": 140}, {"id": "B", "kvp_kV": 70}]


def projections(**more):
    frames = [
        item(
            XRayAcquisitionDoseSequence=[item(OrganDose=0.005, ExposureInmAs=10.0)],
            PositionerPositionSequence=[item(PositionerPrimaryAngle=angle)],
        )
        for angle in (-7, 0, 7)
    ]
    shared = item(FrameAnatomySequence=[item(FrameLaterality="L")])
    return instance(
        Modality="MG",
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
        **more,
    )


def volume(**rotation):
    per_projection = [item(KVP=kvp, OrganDose=0.005) for kvp in (29, 30, 31)]
    acquisition = item(PerProjectionAcquisitionSequence=per_projection, **rotation)
    return instance(Modality="MG", ImageLaterality="L", XRay3DAcquisitionSequence=[acquisition])


def test_the_projections_of_a_tomosynthesis_add_up_unless_a_total_is_stated():
    (event,) = read(projections()).events
    assert has(event, agd_mGy=1.5, exposure_mAs=30, primary_angle_deg=0, laterality="left")
    assert read(projections(OrganDose=0.016)).events[0]["agd_mGy"] == 1.6
    (event,) = read(volume(AnodeTargetMaterial="TUNGSTEN")).events
    assert has(event, agd_mGy=1.5, kvp_kV=30, anode="TUNGSTEN")


def test_a_tomosynthesis_counts_once_however_many_objects_it_gives():
    taken = projections()
    named = [item(ReferencedSOPInstanceUID=taken.SOPInstanceUID)]
    once = (1, {"agd_left_mGy": 1.5})
    assert counted(volume(OrganDose=0.0151, SourceImageSequence=named), taken) == once
    assert counted(volume(), volume(), taken) == once
    assert counted(volume(), volume(OrganDose=0.02)) == (2, {"agd_left_mGy": 3.5})


def test_images_of_one_exposure_are_known_by_their_coded_view_and_event_uids():
    alike = {"Modality": "MG", "OrganDose": 0.01, "AcquisitionDateTime": "20300131090000"}
    alike["ViewCodeSequence"] = code("399162004", "SCT", "cranio-caudal")
    assert counted(instance(**alike), instance(ViewPosition="CC", **alike))[0] == 1
    event_uids = ("1.1", "1.2", ["1.1", "1.2"])
    stitched = [instance(Modality="DX", KVP=70, IrradiationEventUID=each) for each in event_uids]
    assert counted(*stitched)[0] == 2
