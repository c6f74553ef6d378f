"""From a data set to the attributes, columns and terms that the catalog keeps for each level."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import cache

import orjson
from isal import isal_zlib

from app.catalog.records import Entry, Target
from app.catalog.tables import TABLE_AT, WORDS
from app.dicom import attributes, json_model, normal_forms, sop_classes, tags, transfer_syntaxes
from app.dicom.attributes import INDEXED, Indexed, Level
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element, text, text_element
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, values_of
from app.dicom.layout import Layout
from app.dicom.normal_forms import Term
from app.dicom.transfer_syntaxes import Syntax

_UTF_8 = Charset("utf_8", "utf_8")
_LONGEST_TERM = 512  # four bytes a character still fit a PostgreSQL index entry

# The archive works these out itself, whatever a file says.
_COMPUTED = frozenset(
    tags.tag(name)
    for name in (
        *(row.name for row in INDEXED if row.gathers or row.name.endswith(("Series", "Instances"))),
        *attributes.PATIENT_COUNTS,
        "InstanceAvailability",
    )
)


_KEPT = {tags.CHARACTER_SET, *attributes.kept_down_to(Level.INSTANCE)} - _COMPUTED


def entry(
    target: Target, data_set: DataSet, syntax: Syntax, layout: Layout, charset: Charset
) -> Entry:
    extra = {tags.tag(name) for name in target.category.returned.split()} if target.category else ()
    kept: DataSet = {}
    for tag in data_set.keys() & (_KEPT.union(extra) if extra else _KEPT):
        element = data_set[tag]
        if tag == tags.CHARACTER_SET or tag in extra:
            kept[tag] = element
        else:
            # A search compares by the dictionary's VR, so a sender's own choice must give way.
            vr = tags.dictionary_vr(tag)
            if element.vr == vr or {element.vr, vr} <= tags.TEXT_VRS:
                kept[tag] = Element(vr, element.value)
    kept[tags.tag("AvailableTransferSyntaxUID")] = text_element("UI", syntax.uid)
    shares: dict[Level, Attributes] = {level: {} for level in Level}
    for key, attribute in without_bulk(orjson.loads(json_model.encode(kept, charset))).items():
        tag = int(key, 16)
        if key == attributes.TIMEZONE:
            shares[Level.SERIES][key] = shares[Level.INSTANCE][key] = attribute
        if "Value" in attribute and tag != tags.CHARACTER_SET:
            level = Level.INSTANCE if target.category else attributes.level_of(tag)
            shares[level][key] = normal_forms.tidied(attribute)
    return Entry(
        target,
        sop_class=text(data_set, tags.SOP_CLASS),
        study=shares[Level.PATIENT] | shares[Level.STUDY],
        series=shares[Level.SERIES],
        instance=shares[Level.INSTANCE],
        packed_json=isal_zlib.compress(json_model.encode(data_set, charset)),
        layout=layout.dump(),
    )


def from_header(header: Attributes, syntax: Syntax = transfer_syntaxes.EXPLICIT) -> Entry:
    """A patient's instance, as far as its study and series are concerned."""
    kept = {key: each for key, each in header.items() if attributes.is_kept(int(key, 16))}
    data_set = json_model.decode(without_bulk(kept), max_depth=100)
    target = Target(text(data_set, tags.STUDY), text(data_set, tags.SERIES))
    return entry(target, data_set, syntax, Layout({}, None), _UTF_8)


def stand_in(target: Target, sop_class: str, syntax: Syntax) -> Entry:
    """For an instance whose file cannot be read, and of which only the UIDs are known."""
    uids = {
        tags.STUDY: target.study,
        tags.SERIES: target.series,
        tags.SOP_INSTANCE: target.instance,
    }
    known = {**uids, tags.SOP_CLASS: sop_class}
    data_set = {tag: text_element("UI", uid) for tag, uid in sorted(known.items()) if uid}
    placed = replace(target, category=None if target.study else sop_classes.category_of(sop_class))
    return entry(placed, data_set, syntax, Layout({}, None), _UTF_8)


def as_attributes(texts: Mapping[str, str | None]) -> Attributes:
    """From keywords, and values as DICOM writes them."""
    by_tag = {tags.parse(keyword) or 0: value or "" for keyword, value in texts.items()}
    data_set = {
        tag: Element(vr, []) if (vr := tags.dictionary_vr(tag)) == "SQ" else text_element(vr, value)
        for tag, value in by_tag.items()
    }
    return orjson.loads(json_model.encode(data_set, _UTF_8))  # type: ignore[no-any-return]


@cache
def correctable() -> list[int]:
    """The attributes of a patient or a study that come from its instances."""
    fixed = _COMPUTED | {tags.STUDY, int(attributes.TIMEZONE, 16)}
    return sorted(set(attributes.kept_down_to(Level.STUDY)) - fixed)


@cache
def correctable_in_series() -> list[int]:
    """The Frame of Reference UID is left out, as other objects refer to it."""
    fixed = {tags.SERIES, tags.tag("FrameOfReferenceUID"), *_COMPUTED}
    return sorted(
        {*attributes.kept_down_to(Level.SERIES)} - {*attributes.kept_down_to(Level.STUDY)} - fixed
    )


def own_values(study: Attributes) -> Attributes:
    """A study's attributes without those that are counted or gathered."""
    return {key: each for key, each in study.items() if int(key, 16) not in _COMPUTED}


def unpack(packed_json: bytes) -> bytes:
    return isal_zlib.decompress(packed_json)


def without_bulk(header: Attributes) -> Attributes:
    """Search results name no bulk values; the metadata does."""
    for attribute in header.values():
        if attribute["vr"] == "SQ" and "Value" in attribute:
            attribute["Value"] = [without_bulk(item) for item in attribute["Value"]]
    return {key: attribute for key, attribute in header.items() if "BulkDataURI" not in attribute}


def patient_of(study: Attributes) -> tuple[str, str]:
    """The Patient ID and its issuer."""
    return Patient.of(study)


def columns(
    level: Level, kept: Attributes, only: Set[str] | None = None
) -> dict[str, Term | bytes | None]:
    """A row's values; or those of them that depend on `only` these attributes."""
    values: dict[str, Term | bytes | None] = {"attributes": orjson.dumps(kept)}
    for column, key, missing in _columns_at(level):
        if only is not None and key not in only:
            continue
        first = next(iter(normal_forms.terms(kept.get(key))), missing)
        values[column] = first[:_LONGEST_TERM] if isinstance(first, str) else first
    if level == Level.STUDY and (only is None or values.keys() & {"patient_id", "issuer"}):
        values["patient_key"] = patient_key(kept)
    return values


def patient_key(study: Attributes) -> str:
    """Studies with no Patient ID never merge, so each is a patient of its own."""
    patient = Patient.of(study)
    uid = "".join(values_of(study, f"{tags.STUDY:08X}"))
    return patient.key if patient.id else f"\x1f\x1f{uid}"[:_LONGEST_TERM]


@cache
def term_keys(level: Level) -> set[str]:
    return {f"{row.path[0]:08X}" for row in term_rows(level)}


def term_fields(level: Level) -> list[str]:
    return [row.name + suffix for row in term_rows(level) for suffix in ("", WORDS)]


def terms(level: Level, kept: Attributes) -> set[tuple[str, str]]:
    """The field and the value of each term row."""
    return {
        (field, value[:_LONGEST_TERM])
        for row in term_rows(level)
        for field, value in _terms_of(row, kept)
    }


@cache
def term_rows(level: Level) -> list[Indexed]:
    return [row for row in INDEXED if row.has_terms and TABLE_AT[row.level] is TABLE_AT[level]]


def _terms_of(row: Indexed, kept: Attributes) -> Iterator[tuple[str, str]]:
    *sequences, last = (f"{tag:08X}" for tag in row.path)
    items = [kept]
    for sequence in sequences:
        items = [inner for item in items for inner in values_of(item, sequence)]
    for term in (str(term) for item in items for term in normal_forms.terms(item.get(last))):
        yield row.name, term
        if row.vr == "PN":
            yield from ((row.name + WORDS, word) for word in normal_forms.words(term))


@cache
def _columns_at(level: Level) -> list[tuple[str, str, str | None]]:
    """Each column, its attribute's key, and what it holds when that has no value."""
    return [
        (row.column, tags.key(row.name), None if row.vr in normal_forms.NUMERIC_VRS else "")
        for row in INDEXED
        if row.column and TABLE_AT[row.level] is TABLE_AT[level]
    ]
