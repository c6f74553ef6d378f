"""Reports that are not RDSRs: Siemens' totals are read, and other dose is named as a problem."""

import pytest

from tests.dicom.dose.test_counting import counted, read
from tests.rig.c_arm_reports import c_arm_summary, enhanced_report, measurement
from tests.rig.reports import exposure, node, report


def test_a_c_arms_totals_are_read_in_fixed_units():
    source = read(c_arm_summary(75, 9.5, 31))
    assert (source.modality, source.events, source.problems) == ("RF", [], [])
    assert source.totals == {"fluoro_time_s": 75, "dap_Gy_m2": 9.5e-4, "dose_rp_Gy": 0.031}
    assert read(c_arm_summary(0, 1)).totals == {"fluoro_time_s": 0, "dap_Gy_m2": 1e-4}
    assert read(c_arm_summary(None, None)).problems


def test_a_later_summary_replaces_the_same_devices_and_adds_to_anothers():
    first, later = (c_arm_summary(n, n, DeviceSerialNumber="1") for n in (1, 2))
    assert counted(first, later) == (0, {"fluoro_time_s": 2, "dap_Gy_m2": 2e-4})
    other = c_arm_summary(4, 4, DeviceSerialNumber="2")
    assert counted(first, later, other) == (0, {"fluoro_time_s": 6, "dap_Gy_m2": 6e-4})


@pytest.mark.parametrize("unit", ["Gy.cm^2", "µGy·m²", "mGy.cm", "mSv", "Gy.[in_i]2"])
def test_dose_under_unknown_codes_is_a_problem(unit):
    unknown = measurement("C-204", "99OTHER", 3, unit)
    for unread in (enhanced_report("1", "99OTHER", node("2", unknown)), report(exposure(unknown))):
        source = read(unread)
        assert source.totals == {}
        assert source.problems == [
            f"The report has values in {unit}, but under no code that is known as a dose"
        ]


@pytest.mark.parametrize("unit", ["mm", "g", "s", "{SUVbw}g/ml", "[hnsf'U]", "rad", "{gy}1"])
def test_an_ordinary_measurement_is_no_problem(unit):
    assert read(enhanced_report("126000", "DCM", measurement("1", "SCT", 3, unit))) is None
