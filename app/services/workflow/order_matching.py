"""Score how well orders resemble a study that names none of them, to choose one to suggest."""

from datetime import date, timedelta
from difflib import SequenceMatcher
from typing import NamedTuple

from app.catalog.repositories.orders import Order
from app.dicom import normal_forms, tags, worklist_items
from app.dicom.header import Header
from app.dicom.json_model import Attributes

_MAX_DAYS_APART = 3
_MIN_NAME_SIMILARITY = 0.8
_MAX_NAME_LENGTH = 200
"""How many characters of each name are compared."""

# The points for each thing that agrees. A birth date or a sex that differs loses as many.
_NAME_POINTS = 3
_PATIENT_ID_POINTS = 3
_ACCESSION_NUMBER_POINTS = 3
_BIRTH_DATE_POINTS = 1.5
_SEX_POINTS = 0.5
_DATE_POINTS = 1
_MODALITY_POINTS = 0.5
_MIN_SCORE = 4
"""More than the name or an ID scores by itself."""

_COMPARED = ("PatientID", "AccessionNumber", "PatientBirthDate", "PatientSex")
_AGREES = 1
_UNKNOWN = 0
_DIFFERS = -1


class _Traits(NamedTuple):
    """The values of a study or an order that are compared, in their normal forms."""

    name: str
    terms: dict[str, list[str]]

    @classmethod
    def of(cls, attributes: Attributes) -> "_Traits":
        terms = {keyword: _terms_of(attributes, keyword) for keyword in _COMPARED}
        return cls(_name_of(attributes), terms)


class Candidate(NamedTuple):
    """An order, made ready to be compared with many studies."""

    order: Order
    traits: _Traits

    @classmethod
    def of(cls, order: Order) -> "Candidate":
        return cls(order, _Traits.of(order.attributes))


def days_around(study: Attributes) -> tuple[str, ...]:
    """Return the days on which a study's order may be; only today if the study has no date."""
    try:
        study_date = date.fromisoformat(Header(study).text("StudyDate"))
        offsets = range(-_MAX_DAYS_APART, _MAX_DAYS_APART + 1)
        return tuple(f"{study_date + timedelta(days=offset):%Y%m%d}" for offset in offsets)
    except (ValueError, OverflowError):
        return (f"{date.today():%Y%m%d}",)


def best_match(study: Attributes, candidates: list[Candidate]) -> Order | None:
    """Return the order with the best score; None if that is too low, or several patients tie."""
    traits = _Traits.of(study)
    names = SequenceMatcher(None, traits.name)
    scored = [
        (_score(study, traits, candidate, _name_similarity(names, candidate)), candidate.order)
        for candidate in candidates
    ]
    best_score = max((score for score, _ in scored), default=0)
    if best_score < _MIN_SCORE:
        return None
    best_orders = [order for score, order in scored if score == best_score]
    if len({order.patient_id for order in best_orders}) > 1:
        return None
    return best_orders[0]


def has_modality(order: Order, study: Attributes) -> bool:
    """Tell whether an order is for one of a study's modalities. OT (other) fits any study."""
    modality = Header(order.attributes).item(worklist_items.STEP).text("Modality")
    return modality == "OT" or modality in Header(study).values("ModalitiesInStudy")


def _name_similarity(names: SequenceMatcher[str], candidate: Candidate) -> float:
    """Compare a candidate's name with the first of `names`. One that is clearly another has 0."""
    names.set_seq2(candidate.traits.name)
    return names.ratio() if names.quick_ratio() >= _MIN_NAME_SIMILARITY else 0


def _score(
    study: Attributes, traits: _Traits, candidate: Candidate, name_similarity: float
) -> float:
    """Add up the points for what agrees. With no name, ID or accession number, there are none.

    A name may be misspelt. An ID has to be the same, as IDs that are issued in a row look alike.
    """
    order = candidate.order
    has_similar_name = name_similarity >= _MIN_NAME_SIMILARITY
    has_same_id = _agreement(traits, candidate, "PatientID") == _AGREES
    has_same_accession_number = _agreement(traits, candidate, "AccessionNumber") == _AGREES
    if not (has_similar_name or has_same_id or has_same_accession_number):
        return 0

    score = 0.0
    if has_similar_name:
        score += _NAME_POINTS * name_similarity
    if has_same_id:
        score += _PATIENT_ID_POINTS
    if has_same_accession_number:
        score += _ACCESSION_NUMBER_POINTS
    score += _BIRTH_DATE_POINTS * _agreement(traits, candidate, "PatientBirthDate")
    score += _SEX_POINTS * _agreement(traits, candidate, "PatientSex")
    if Header(study).text("StudyDate") == order.date:
        score += _DATE_POINTS
    if has_modality(order, study):
        score += _MODALITY_POINTS
    return score


def _agreement(study: _Traits, candidate: Candidate, keyword: str) -> int:
    """Compare one attribute. The result is the factor for the attribute's points."""
    study_terms = study.terms[keyword]
    order_terms = candidate.traits.terms[keyword]
    if not study_terms or not order_terms:
        return _UNKNOWN
    return _AGREES if study_terms == order_terms else _DIFFERS


def _name_of(attributes: Attributes) -> str:
    """Return the words of the patient's name, sorted, so that their order makes no difference."""
    words = normal_forms.name_words(" ".join(_terms_of(attributes, "PatientName")))
    return " ".join(sorted(words))[:_MAX_NAME_LENGTH]


def _terms_of(attributes: Attributes, keyword: str) -> list[str]:
    return [str(term) for term in normal_forms.terms_for(attributes.get(tags.key(keyword)))]
