"""Reading and counting. The expected values are worked out from the units' definitions."""

import pytest

from app.dicom.dose import counting, sources, units
from app.dicom.header import Header
from tests.rig.reports import code, ct_report, exposure, node, number, report, scan
from tests.rig.samples import instance, item, uid


def read(data_set):
    header = Header(data_set.to_json_dict())
    is_step = "PerformedProcedureStepStatus" in data_set
    return sources.read_performed_step(uid(), header) if is_step else sources.read_instance(header)


def counted(*objects):
    tally = counting.count_dose([each for each in map(read, objects) if each])
    return len(tally.events), tally.totals


def radiograph(dap, **more):
    return instance(Modality="DX", KVP=70, ImageAndFluoroscopyAreaDoseProduct=dap, **more)


@pytest.mark.parametrize(
    ("unit", "to", "due"),
    [
        ("dGy.cm2", "Gy.m2", 1e-5),
        ("µGy·m²", "Gy.m2", 1e-6),
        ("cGycm2", "Gy.m2", 1e-6),
        ("mGy*cm", "mGy.cm", 1),
        ("dGy", "mGy", 100),
        ("uAs", "mA.s", 0.001),
        ("min", "s", 60),
        ("{pulse}/s", "/s", 1),
        ("mGy", "Gy.m2", None),
        ("", "mGy", None),
        ("R", "mGy", None),
    ],
)
def test_units(unit, to, due):
    assert units.convert(1, unit, to) == due


def test_cumulative_overlapping_and_separate_reports():
    a, b, c = scan(10), scan(20), scan(40)
    assert counted(ct_report(31, a, b), ct_report(10, a)) == (2, {"dlp_mGy_cm": 31})
    assert counted(ct_report(30, a, b), ct_report(60, b, c)) == (3, {"dlp_mGy_cm": 70})
    assert counted(ct_report(10, a), report(c)) == (2, {"dlp_mGy_cm": 50})


def test_planes_add_and_stated_totals_beat_the_events():
    planes = [
        node("113702", number("113722", n, "dGy.cm2"), number("113730", 2, "s")) for n in (3, 4)
    ]
    due = {"dap_Gy_m2": 7e-5, "fluoro_time_s": 4}
    assert counted(report(*planes, exposure(number("122130", 1e-5, "Gym2")))) == (1, due)


def test_missing_containers_and_empty_or_several_numbers():
    loose = [
        number("113838", 5, "mGycm"),
        number("113733", [100, 120], "kV"),
        number("113830", "", "mGy"),
    ]
    for whole in (report(*loose), report(node("113819", *loose))):
        (event,) = read(whole).events
        assert (event["dlp_mGy_cm"], event["kvp_kV"], "ctdi_vol_mGy" in event) == (5, 110, False)
    assert read(report(scan(5, unit="rem"))).problems == ["dlp_mGy_cm is in an unknown unit: rem"]


def test_each_breast_has_its_total_by_old_and_new_codes():
    def view(dose, concept, side, scheme):
        laterality = node(concept, scheme=scheme, ConceptCodeSequence=code(side, scheme))
        return exposure(number("111631", dose, "mGy"), node("123014", laterality))

    views = [view(1, "G-C171", "G-A101", "SRT"), view(2, "272741003", "7771000", "SCT")]
    views.append(view(4, "272741003", "24028007", "SCT"))
    assert counted(report(*views)) == (3, {"agd_left_mGy": 3, "agd_right_mGy": 4})


@pytest.mark.parametrize(
    "shared", [{"IrradiationEventUID": "1.2"}, {"AcquisitionDateTime": "20300131090000"}, {}]
)
def test_a_pair_of_mammograms_is_one_exposure(shared):
    def mammogram(intent, side="L", **more):
        return instance(
            Modality="MG",
            OrganDose=0.012,
            ImageLaterality=side,
            PresentationIntentType=intent,
            **more,
        )

    pair = [mammogram(each, **shared) for each in ("FOR PROCESSING", "FOR PRESENTATION")]
    again = mammogram("FOR PROCESSING", **{k: v[:-1] + "5" for k, v in shared.items()})
    assert counted(*pair) == (1, {"agd_left_mGy": 1.2})
    assert counted(*pair, again, mammogram("", "R")) == (
        3,
        {"agd_left_mGy": 2.4, "agd_right_mGy": 1.2},
    )


def test_a_report_outranks_a_step_which_outranks_headers():
    image = radiograph(1, IrradiationEventUID="1.2")
    step = item(
        PerformedProcedureStepStatus="COMPLETED",
        TotalNumberOfExposures=2,
        ImageAndFluoroscopyAreaDoseProduct=2,
    )
    stated = report(exposure(number("122130", 3e-5, "Gy.m2"), event="1.2"))
    assert counted(image, item(PerformedProcedureStepStatus="COMPLETED")) == (
        1,
        {"dap_Gy_m2": 1e-5},
    )
    assert counted(image, step) == (2, {"dap_Gy_m2": 2e-5})
    assert counted(stated, image, step) == (1, {"dap_Gy_m2": 3e-5})
    assert counted(stated, radiograph(5, IrradiationEventUID="1.3")) == (2, {"dap_Gy_m2": 8e-5})


def test_slices_are_not_events_and_a_dose_page_has_its_private_dlp():
    slices = [instance(Modality="CT", CTDIvol=n, AcquisitionNumber=1) for n in (4.0, 6.0, 8.0)]
    assert [e["ctdi_vol_mGy"] for e in counting.count_dose([*map(read, slices)]).events] == [6]
    scans = [item(CTDIvol=5.0) for _ in range(2)]
    for each in scans:
        each.add_new(0x00E10011, "LO", "ELSCINT1")
        each.add_new(0x00E11121, "DS", "50.5")
    assert counted(*slices, instance(ExposureDoseSequence=scans)) == (2, {"dlp_mGy_cm": 101})


def test_totals_without_events_and_pages_without_a_modality():
    def stating(dap, *events):
        return report(node("113702", number("113722", dap, "dGy.cm2")), *events)

    small = stating(1, exposure(number("122130", 1, "dGy.cm2")))
    assert counted(small, stating(10))[1] == {"dap_Gy_m2": 11e-5}
    assert counted(small, stating(1))[1] == {"dap_Gy_m2": 1e-5}
    page = instance(ExposureDoseSequence=[item(KVP=70)], ImageAndFluoroscopyAreaDoseProduct=1)
    assert counted(small, page) == (1, {"dap_Gy_m2": 1e-5})


def test_an_invalid_date_gives_way_to_the_next():
    page = instance(
        AcquisitionDate="unknown",
        StudyDate="20300131",
        StudyTime="1430",
        ExposureDoseSequence=[item(KVP=120, CTDIvol=10.0)],
    )
    assert [event["started"] for event in read(page).events] == ["2030-01-31T14:30:00"]
