"""Read the values of dose fields from a report's content items or from a header's attributes."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

from app.dicom import json_model, tags
from app.dicom.dose import fields, units
from app.dicom.dose.fields import Aggregation, Field, Keyword, PrivateElement
from app.dicom.header import Header

Values: TypeAlias = dict[str, Any]
"""Values by the names of their fields. What is absent or empty has no entry."""


class _Reading(NamedTuple):
    """A number or a text as the device wrote it. A text has no unit."""

    value: Any
    unit: str = ""


class FieldReader:
    """Reads tables of fields, converting each value to its field's unit.

    A value that cannot be used is left out, and the reason is added to `problems`.
    """

    def __init__(self, problems: list[str]) -> None:
        self._problems = problems

    def read_items(self, items: list[Header], table: Sequence[Field]) -> Values:
        """Read fields from a report's content items."""
        items_by_code: dict[str, list[Header]] = {}
        for item in items:
            items_by_code.setdefault(concept_code(item), []).append(item)
        values = {}
        for field in table:
            if items_by_code.keys().isdisjoint(field.codes):
                continue
            alternatives = [_in_items(items_by_code.get(code, []), field) for code in field.codes]
            value = self._first_value(field, alternatives)
            if value is not None:
                values[field.name] = value
        return values

    def read_attributes(self, header: Header, table: Sequence[Field]) -> Values:
        """Read fields from the attributes of a data set or of a sequence item."""
        values = {}
        for field in table:
            if field.keys is not None and header.attributes.keys().isdisjoint(field.keys):
                continue  # as for most fields, in each of a study's thousands of slices
            alternatives = [_in_attribute(header, keyword, field) for keyword in field.keywords]
            value = self._first_value(field, alternatives)
            if value is not None:
                values[field.name] = value
        return values

    def _first_value(self, field: Field, alternatives: Iterable[list[_Reading]]) -> Any:
        """Return a field's value from the first code or keyword that has readings, or None."""
        readings = next(filter(None, alternatives), None)
        if readings is None:
            return None
        if field.unit is None:
            return readings[0].value.replace("\0", "")
        numbers = []
        for value, unit in readings:
            number = units.convert(value, unit, to=field.unit)
            if number is None:
                self._add_problem(f"{field.name} is in an unknown unit: {unit[:32] or 'none'}")
                return None
            numbers.append(number)
        if field.several == Aggregation.ONE and len(set(numbers)) > 1:
            self._add_problem(f"{field.name} has several values that differ")
            return None
        return units.round_off(sum(numbers) if field.several == Aggregation.SUM else fmean(numbers))

    def _add_problem(self, problem: str) -> None:
        if problem not in self._problems:
            self._problems.append(problem)


def concept_code(item: Header) -> str:
    """Return the code of a content item's concept name, or nothing if its scheme is unknown."""
    name = item.item("ConceptNameCodeSequence")
    return name.text("CodeValue") if name.text("CodingSchemeDesignator") in fields.SCHEMES else ""


def descendants(parent: Header, stop_at: Sequence[str] = ()) -> Iterator[Header]:
    """Yield the content items at any depth, since devices leave containers out.

    A container whose code is in `stop_at` is yielded without its content.
    """
    for item in parent.items("ContentSequence"):
        yield item
        if concept_code(item) not in stop_at:
            yield from descendants(item, stop_at)


def unit_of(item: Header) -> str:
    """Return the unit of a content item's number, or nothing if it has no number."""
    # Some devices put the number in the item itself.
    measured = item.item("MeasuredValueSequence") if item.items("MeasuredValueSequence") else item
    return measured.item("MeasurementUnitsCodeSequence").text("CodeValue")


def _code_meaning(code: Header) -> str:
    return fields.MEANINGS.get(code.text("CodeValue")) or code.text("CodeMeaning")


def _in_items(items: list[Header], field: Field) -> list[_Reading]:
    """Return the readings in the content items that have one of a field's codes."""
    if field.unit is None:
        return [_Reading(text) for text in map(_item_text, items) if text]
    readings = []
    for item in items:
        # Some devices put the number in the item itself.
        for measured in item.items("MeasuredValueSequence") or [item]:
            unit = measured.item("MeasurementUnitsCodeSequence").text("CodeValue")
            numbers = measured.numbers("NumericValue") or measured.numbers("FloatingPointValue")
            readings += [_Reading(number, unit) for number in numbers]
    return readings


def _item_text(item: Header) -> str:
    return (
        _code_meaning(item.item("ConceptCodeSequence"))
        or item.text("TextValue")
        or item.text("UID")
        or item.text("DateTime")
    )


def _in_attribute(header: Header, attribute: Keyword, field: Field) -> list[_Reading]:
    """Return the readings in one of a field's attributes."""
    keyword, unit = attribute
    if keyword in fields.PRIVATE:
        numbers = _private_numbers(header, fields.PRIVATE[keyword])
        return [_Reading(number, unit) for number in numbers]
    if tags.key(keyword) not in header.attributes:
        return []
    if field.unit:
        numbers = header.numbers(keyword)
        if keyword in fields.ZERO_IS_UNKNOWN and not any(numbers):
            return []
        return [_Reading(number, unit) for number in numbers]
    text = _attribute_text(header, keyword)
    if not text:
        return []
    if "Laterality" in keyword:
        text = fields.MEANINGS.get(text, text)
    return [_Reading(text)]


def _attribute_text(header: Header, keyword: str) -> str:
    """Return an attribute as text: codes by their meanings, and a date or a time in ISO 8601."""
    if codes := header.items(keyword):
        return "\\".join(filter(None, (code.text("CodeMeaning") for code in codes)))
    if tags.dictionary_vr(tags.tag(keyword)) in ("DA", "TM") and len(header.values(keyword)) == 1:
        return header.display_text(keyword)
    return header.text(keyword)


def _private_numbers(header: Header, private: PrivateElement) -> list[float]:
    """Return the numbers in a private element, which in implicit VR may have come as bytes."""
    creator_prefix = f"{private.group:04X}00"
    for key in header.attributes:
        if key.startswith(creator_prefix) and header.text(int(key, 16)) == private.creator:
            block = int(key[6:], 16)
            tag = private.group << 16 | block << 8 | private.element
            inline = header.attributes.get(f"{tag:08X}", {}).get("InlineBinary", "")
            number = json_model.parse_decimal(base64.b64decode(inline).decode("latin-1"))
            return header.numbers(tag) if number is None else [number]
    return []
