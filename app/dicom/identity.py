"""Whether two sets of attributes can be of one person."""

from app.dicom import normal, tags
from app.dicom.header import Header
from app.dicom.json_model import Attributes

DEMOGRAPHICS = ("PatientName", "PatientBirthDate", "PatientSex")


def differences(arrived: Attributes, known: list[Attributes]) -> list[str]:
    """What is given on both sides, and is not among the known values."""
    found = []
    for keyword in DEMOGRAPHICS:
        ours = set(normal.terms(arrived.get(tags.key(keyword))))
        theirs = {term for each in known for term in normal.terms(each.get(tags.key(keyword)))}
        if ours and theirs and not (ours <= theirs or theirs <= ours):
            found.append(keyword)
    return found


def demographics(attributes: Attributes) -> dict[str, str]:
    return {keyword: Header(attributes).text(keyword) for keyword in DEMOGRAPHICS}
