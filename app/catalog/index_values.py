"""Work out from a data set the attributes, columns and terms that the catalog keeps for each level.

A column holds the normal form of an attribute's first value. A term is a row of its own, for
attributes with several values to search by: person names, and attributes inside sequences.
"""

import hashlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import orjson
from isal import isal_zlib

from app.catalog.records import IndexEntry, Target
from app.catalog.tables import TABLE_AT, WORDS_SUFFIX
from app.dicom import attributes, json_model, normal_forms, sop_classes, tags, transfer_syntaxes
from app.dicom.attributes import INDEXED, IndexedAttribute, Level
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element, get_text, text_element
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, values_of
from app.dicom.layout import Layout
from app.dicom.normal_forms import Term
from app.dicom.transfer_syntaxes import TransferSyntax

_UTF_8 = Charset("utf_8", "utf_8")
_MAX_TERM_LENGTH = 512  # four bytes a character still fit a PostgreSQL index entry

# The archive works these out itself, whatever a file says.
_COUNTED_OR_GATHERED = [
    indexed.name
    for indexed in INDEXED
    if indexed.gathers or indexed.name.endswith(("Series", "Instances"))
]
_COMPUTED_TAGS = frozenset(
    tags.tag(keyword)
    for keyword in (*_COUNTED_OR_GATHERED, *attributes.PATIENT_COUNTS, "InstanceAvailability")
)
_CATALOGUED_TAGS = {
    tags.CHARACTER_SET,
    *attributes.catalogued_tags_down_to(Level.INSTANCE),
} - _COMPUTED_TAGS


class _IndexedColumn(NamedTuple):
    name: str
    attribute_key: str
    value_if_empty: str | None


def make_entry(
    target: Target, data_set: DataSet, syntax: TransferSyntax, layout: Layout, charset: Charset
) -> IndexEntry:
    """Make the index entry of a data set: its header, and each level's share of its attributes."""
    elements = _elements_to_index(target, data_set)
    elements[tags.tag("AvailableTransferSyntaxUID")] = text_element("UI", syntax.uid)
    header = without_bulk(orjson.loads(json_model.encode(elements, charset)))
    by_level = _split_by_level(target, header)
    sop_class = get_text(data_set, tags.SOP_CLASS)
    study = by_level[Level.PATIENT] | by_level[Level.STUDY]
    return IndexEntry(
        target,
        sop_class=sop_class,
        study=study,
        series=by_level[Level.SERIES],
        instance=by_level[Level.INSTANCE],
        packed_json=isal_zlib.compress(json_model.encode(data_set, charset)),
        layout=layout.dump(),
        parents_digest=_digest_of([sop_class, study, by_level[Level.SERIES]]),
    )


def entry_from_header(
    header: Attributes, syntax: TransferSyntax = transfer_syntaxes.EXPLICIT
) -> IndexEntry:
    """Make an index entry from the DICOM JSON header of a patient's instance.

    The entry is good for the study and the series. It has no layout, and only part of the header.
    """
    indexed = {
        key: value for key, value in header.items() if attributes.is_catalogued(int(key, 16))
    }
    data_set = json_model.decode(without_bulk(indexed), max_depth=100)
    target = Target(get_text(data_set, tags.STUDY), get_text(data_set, tags.SERIES))
    return make_entry(target, data_set, syntax, Layout({}, None), _UTF_8)


def placeholder_entry(target: Target, sop_class: str, syntax: TransferSyntax) -> IndexEntry:
    """Make an index entry of UIDs alone, for an instance whose file cannot be read."""
    uids = {
        tags.STUDY: target.study,
        tags.SERIES: target.series,
        tags.SOP_INSTANCE: target.instance,
        tags.SOP_CLASS: sop_class,
    }
    data_set = {tag: text_element("UI", uid) for tag, uid in sorted(uids.items()) if uid}
    category = None if target.study else sop_classes.category_of(sop_class)
    return make_entry(
        replace(target, category=category), data_set, syntax, Layout({}, None), _UTF_8
    )


def as_attributes(texts: Mapping[str, str | None]) -> Attributes:
    """Make DICOM JSON from keywords, each with its value as DICOM writes it.

    A sequence is always made empty.
    """
    text_by_tag = {tags.parse(keyword) or 0: value or "" for keyword, value in texts.items()}
    data_set: DataSet = {}
    for tag, value in text_by_tag.items():
        vr = tags.dictionary_vr(tag)
        data_set[tag] = Element(vr, []) if vr == "SQ" else text_element(vr, value)
    encoded: Attributes = orjson.loads(json_model.encode(data_set, _UTF_8))
    return encoded


@cache
def correctable_study_tags() -> list[int]:
    """Return the tags of a patient or a study that can be corrected: those from its instances."""
    fixed_tags = _COMPUTED_TAGS | {tags.STUDY, int(attributes.TIMEZONE, 16)}
    return sorted(set(attributes.catalogued_tags_down_to(Level.STUDY)) - fixed_tags)


@cache
def correctable_series_tags() -> list[int]:
    """Return the tags of a series that can be corrected.

    The Frame of Reference UID is left out, as other objects refer to it.
    """
    fixed_tags = {tags.SERIES, tags.tag("FrameOfReferenceUID"), *_COMPUTED_TAGS}
    down_to_series = set(attributes.catalogued_tags_down_to(Level.SERIES))
    down_to_study = set(attributes.catalogued_tags_down_to(Level.STUDY))
    return sorted(down_to_series - down_to_study - fixed_tags)


def without_computed(study: Attributes) -> Attributes:
    """Return a study's attributes without those that are counted or gathered."""
    return {key: value for key, value in study.items() if int(key, 16) not in _COMPUTED_TAGS}


def unpack_header(packed_json: bytes) -> bytes:
    """Decompress a header as the catalog keeps it into DICOM JSON."""
    return isal_zlib.decompress(packed_json)


def without_bulk(header: Attributes) -> Attributes:
    """Return a header without its bulk values, which the metadata names but search results do not.

    The items of the given header's sequences are replaced in place.
    """
    for attribute in header.values():
        if attribute["vr"] == "SQ" and "Value" in attribute:
            attribute["Value"] = [without_bulk(item) for item in attribute["Value"]]
    return {key: attribute for key, attribute in header.items() if "BulkDataURI" not in attribute}


def patient_of(study: Attributes) -> Patient:
    """Return a study's Patient ID and its issuer."""
    return Patient.of(study)


def column_values(
    level: Level, row_attributes: Attributes, only: Set[str] | None = None
) -> dict[str, Term | bytes | None]:
    """Return the column values of a row that has these attributes.

    With `only`, leave out the columns that depend on none of those attribute keys.
    """
    values: dict[str, Term | bytes | None] = {"attributes": orjson.dumps(row_attributes)}
    for column, key, value_if_empty in _columns_at(level):
        if only is not None and key not in only:
            continue
        normal_values = normal_forms.terms_for(row_attributes.get(key))
        value = normal_values[0] if normal_values else value_if_empty
        values[column] = value[:_MAX_TERM_LENGTH] if isinstance(value, str) else value
    if level == Level.STUDY and (only is None or "patient_id" in values or "issuer" in values):
        values["patient_key"] = patient_key(row_attributes)
    return values


def patient_key(study: Attributes) -> str:
    """Return the key that all the studies of a patient share.

    Studies with no Patient ID never merge, so each has a key of its own, made from its UID.
    """
    patient = Patient.of(study)
    study_uid = "".join(values_of(study, f"{tags.STUDY:08X}"))
    return patient.key if patient.id else f"\x1f\x1f{study_uid}"[:_MAX_TERM_LENGTH]


@cache
def term_keys(level: Level) -> set[str]:
    """Return the keys of the top-level attributes that a level's terms are made from."""
    return {f"{indexed.path[0]:08X}" for indexed in attributes_with_terms(level)}


def term_fields(level: Level) -> list[str]:
    """Return every value that the column `field` can have in a level's terms."""
    fields = []
    for indexed in attributes_with_terms(level):
        fields += [indexed.name, indexed.name + WORDS_SUFFIX]
    return fields


def term_values(level: Level, row_attributes: Attributes) -> set[tuple[str, str]]:
    """Return the field and the value of each term of a study or a series with these attributes."""
    all_terms = set()
    for indexed in attributes_with_terms(level):
        for field, value in _terms_of(indexed, row_attributes):
            all_terms.add((field, value[:_MAX_TERM_LENGTH]))
    return all_terms


@cache
def attributes_with_terms(level: Level) -> list[IndexedAttribute]:
    """Return the indexed attributes of a level's table that are searched by terms."""
    return [indexed for indexed in _indexed_in_table_of(level) if indexed.has_terms]


def _digest_of(values: object) -> int:
    """Hash plain JSON to a number that fits a signed 64-bit column."""
    return int.from_bytes(hashlib.sha256(orjson.dumps(values)).digest()[:8], signed=True)


def _elements_to_index(target: Target, data_set: DataSet) -> DataSet:
    """Pick the elements that a search can match on or return without reading the header."""
    category_tags: set[int] = set()
    wanted_tags = _CATALOGUED_TAGS
    if target.category:
        category_tags = {tags.tag(keyword) for keyword in target.category.returned.split()}
        wanted_tags = _CATALOGUED_TAGS | category_tags
    elements: DataSet = {}
    for tag in data_set.keys() & wanted_tags:
        element = data_set[tag]
        if tag == tags.CHARACTER_SET or tag in category_tags:
            elements[tag] = element
        else:
            # A search compares by the dictionary's VR, so a sender's own choice must give way.
            vr = tags.dictionary_vr(tag)
            if element.vr == vr or {element.vr, vr} <= tags.TEXT_VRS:
                elements[tag] = Element(vr, element.value)
    return elements


def _split_by_level(target: Target, header: Attributes) -> dict[Level, Attributes]:
    """Give each attribute with a value to its level.

    In an object that belongs to no patient, they all go to the instance level.
    """
    by_level: dict[Level, Attributes] = {level: {} for level in Level}
    for key, attribute in header.items():
        tag = int(key, 16)
        if key == attributes.TIMEZONE:
            by_level[Level.SERIES][key] = attribute
            by_level[Level.INSTANCE][key] = attribute
        if "Value" in attribute and tag != tags.CHARACTER_SET:
            level = Level.INSTANCE if target.category else attributes.level_of(tag)
            by_level[level][key] = normal_forms.modernize(attribute)
    return by_level


def _terms_of(indexed: IndexedAttribute, header: Attributes) -> Iterator[tuple[str, str]]:
    """Yield the field and the value of one attribute's terms. Each word of a name is one too."""
    *sequence_keys, attribute_key = (f"{tag:08X}" for tag in indexed.path)
    items = [header]
    for sequence_key in sequence_keys:
        inner_items = []
        for item in items:
            inner_items += values_of(item, sequence_key)
        items = inner_items
    for item in items:
        for term in map(str, normal_forms.search_terms_for(item.get(attribute_key))):
            yield indexed.name, term
            if indexed.vr == "PN":
                for word in normal_forms.name_words(term):
                    yield indexed.name + WORDS_SUFFIX, word


@cache
def _columns_at(level: Level) -> list[_IndexedColumn]:
    indexed_columns = []
    for indexed in _indexed_in_table_of(level):
        if indexed.column:
            value_if_empty = None if indexed.vr in normal_forms.NUMERIC_VRS else ""
            key = tags.key(indexed.name)
            indexed_columns.append(_IndexedColumn(indexed.column, key, value_if_empty))
    return indexed_columns


def _indexed_in_table_of(level: Level) -> list[IndexedAttribute]:
    """Return the indexed attributes of a level's table. Patients and studies share a table."""
    return [indexed for indexed in INDEXED if TABLE_AT[indexed.level] is TABLE_AT[level]]
