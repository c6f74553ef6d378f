"""The private summary report of Siemens' mobile C-arms, and other reports that are not RDSRs."""

from tests.rig.reports import code, number, report

ENHANCED_SR = "1.2.840.10008.5.1.4.1.1.88.22"
RADSUM = "99SMS_RADSUM"


def measurement(concept, scheme, value, unit):
    """With no value, the measurement was not attempted."""
    made = number(concept, value, unit)
    made.ConceptNameCodeSequence = code(concept, scheme)
    if value is None:
        made.MeasuredValueSequence = []
    return made


def enhanced_report(title, scheme, *items, **more):
    return report(
        *items, SOPClassUID=ENHANCED_SR, ConceptNameCodeSequence=code(title, scheme), **more
    )


def c_arm_summary(seconds, gy_cm2, air_kerma_mgy=None, **more):
    items = [
        measurement("C-200", RADSUM, 20, "1"),
        measurement("C-202", RADSUM, seconds, "s"),
        measurement("C-204", RADSUM, gy_cm2, "Gy.cm^2"),
        measurement("C-210", RADSUM, air_kerma_mgy, "mGy"),
    ]
    return enhanced_report("C-10", RADSUM, *items, **more)
