import base64
import io
import json
import math
import struct

import pydicom
import pytest
from pydicom.uid import ImplicitVRLittleEndian

from app.config import Limits
from app.dicom import charsets, json_model, part10, transfer_syntaxes, writer, xml_model
from app.dicom.dataset import Element, text_element
from app.dicom.parser import parse_data_set
from app.errors import Unreadable
from tests.rig import samples
from tests.rig.samples import encoded, instance

LIMITS = Limits()
LATIN_1 = charsets.default_charset("ISO_IR 100")


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def as_json(data_set, charset=LATIN_1):
    return json.loads(json_model.encode(data_set, charset), parse_constant=refuse)


def header(data):
    file = io.BytesIO(data)
    preface = part10.read_file_meta(file)
    with part10.open_inflated(file, preface.syntax, preface.start, LIMITS, io.BytesIO) as (
        plain,
        start,
    ):
        return as_json(parse_data_set(plain, start, part10.encoding_at(plain, start), LIMITS))


def compare(ours, data_set, is_big_endian):
    """Assert that each element is as pydicom's `to_json_dict` has it, and count those compared."""
    compared = 0
    wanted = [tag for tag in data_set.keys() if tag.element and tag.group not in (2, 0xFFFC)]
    assert list(ours) == [f"{tag:08X}" for tag in sorted(wanted)]
    for tag in wanted:
        mine = ours[f"{tag:08X}"]
        try:
            element = data_set[tag]
            theirs = {} if element.VR == "SQ" else element.to_json_dict(None, 0)
        except (ValueError, TypeError, pydicom.errors.BytesLengthException):
            continue  # a value that pydicom cannot convert
        if element.VR == "SQ":
            pairs = zip(mine.get("Value", []), element.value, strict=True)
            compared += sum(compare(*pair, is_big_endian) for pair in pairs)
        elif tag == 0x00080005:
            assert mine["Value"] == ["ISO_IR 192"]
        elif "BulkDataURI" in mine:
            assert tag.group == 0x7FE0 or len(base64.b64decode(theirs["InlineBinary"])) > 1024
        elif not (element.VR == "UN" and mine["vr"] == "SQ") and not (
            is_big_endian and "InlineBinary" in mine
        ):
            assert mine == standard_form(theirs), tag
            compared += 1
    return compared


def standard_form(attribute):
    """pydicom's JSON with the liberties undone that it takes with PS3.18 F.2.5 and RFC 8259."""

    def value(each):
        if isinstance(each, dict):
            return {group: name for group, name in each.items() if name} or None
        if isinstance(each, float) and not math.isfinite(each):
            return {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}[str(each)]
        return (each.rstrip(" \0") or None) if isinstance(each, str) else each

    values = [value(each) for each in attribute.pop("Value", [])]
    return attribute | ({"Value": values} if any(each is not None for each in values) else {})


@pytest.mark.parametrize("path", samples.corpus(), ids=lambda path: path.name)
def test_the_model_is_pydicoms(path):
    if "truncated" in path.name or path.name == "no_meta.dcm":  # which starts with a stray byte
        with pytest.raises(Unreadable):
            header(path.read_bytes())
        return
    theirs = pydicom.dcmread(path, force=True)
    assert compare(header(path.read_bytes()), theirs, not theirs.original_encoding[1])


@pytest.mark.parametrize(
    ("vr", "value", "expected"),
    [
        ("FD", struct.pack("<3d", math.nan, math.inf, -math.inf), ["NaN", "Infinity", "-Infinity"]),
        ("LO", b"", None),
        ("DS", b"1\\\\3", [1, None, 3]),
        ("DS", b"1,5\\1e999 ", [1.5, None]),
        ("PN", b"A^B=C^D=E^F ", [{"Alphabetic": "A^B", "Ideographic": "C^D", "Phonetic": "E^F"}]),
        ("AT", b"\x10\x00\x20\x00", ["00100020"]),
        ("UT", b'a\\b "c"', ['a\\b "c"']),
    ],
)
def test_values(vr, value, expected):
    attribute = as_json({0x00091001: Element(vr, value)})["00091001"]
    assert attribute == {"vr": vr} | ({"Value": expected} if expected else {})


def test_implicit_elements_get_one_vr():
    data_set = instance(syntax=ImplicitVRLittleEndian, PixelRepresentation=1)
    data_set.add_new("SmallestImagePixelValue", "SS", -5)
    data_set.private_block(0x0009, "GEMS_IDEN_01", create=True).add_new(0x01, "LO", "known")
    data_set.private_block(0x0011, "NOBODY", create=True).add_new(0x01, "LO", "text")
    found = header(encoded(data_set))
    assert found["00280106"] == {"vr": "SS", "Value": [-5]}
    assert found["00091001"] == {"vr": "LO", "Value": ["known"]}
    assert found["00111001"] == {"vr": "UN", "InlineBinary": "dGV4dA=="}
    assert found["7FE00010"]["vr"] == "OW"


def test_elements_and_sequences_sent_as_un_are_parsed():
    inner = struct.pack("<HHI", 0x0008, 0x0100, 2) + b"X "
    sequence = struct.pack("<HHI", 0xFFFE, 0xE000, len(inner)) + inner
    sent = {0x00080060: Element("UN", b"CT"), 0x00081032: Element("UN", sequence)}
    assert header(b"".join(writer.encode(sent, transfer_syntaxes.EXPLICIT))) == {
        "00080060": {"vr": "CS", "Value": ["CT"]},
        "00081032": {"vr": "SQ", "Value": [{"00080100": {"vr": "SH", "Value": ["X"]}}]},
    }


@pytest.mark.parametrize(
    ("label", "value", "expected"),
    [
        ("ISO_IR 101", "Łódź".encode("iso8859_2"), "Łódź"),
        ("ISO_IR 109", "Ħamrun".encode("iso8859_3"), "Ħamrun"),
        ("ISO_IR 110", "Ķekava".encode("iso8859_4"), "Ķekava"),
        ("ISO_IR 148", "Çağrı".encode("iso8859_9"), "Çağrı"),
        ("ISO_IR 203", "Œuvre €".encode("iso8859_15"), "Œuvre €"),
        ("ISO_IR 166", "นามสกุล".encode("tis_620"), "นามสกุล"),
        ("ISO_IR 13", b"\xd4\xcf\xc0\xde", "ﾔﾏﾀﾞ"),
        ("GBK", "乗王".encode("gbk"), "乗王"),  # the first has a backslash as its second byte
        ("\\ISO 2022 IR 58", b"\x1b$)A\xd5\xc5", "张"),
        ("\\ISO 2022 IR 87\\ISO 2022 IR 159", "森鷗外".encode("iso2022_jp_1"), "森鷗外"),
        ("ISO 2022 IR 100\\ISO 2022 IR 126", b"\xe9\x1b-F\xc4\x1b-A\xe9", "éΔé"),
        ("ISO IR 144", "Иван".encode("iso8859_5"), "Иван"),
        ("nonsense", b"J\xf6rg", "Jörg"),
        ("", b"J\xf6rg", "Jörg"),
        ("", "Jörg".encode(), "Jörg"),
        ("ISO_IR 192", b"a\xffb", "a\ufffdb"),
    ],
)
def test_character_sets(label, value, expected):
    found = as_json({0x00080005: text_element("CS", label), 0x00081030: Element("LO", value)})
    assert found["00081030"]["Value"] == [expected]


def test_the_fallback_is_a_setting():
    unlabelled = {0x00081030: Element("LO", "Иван".encode("iso8859_5"))}
    assert as_json(unlabelled, charsets.default_charset("ISO_IR 144"))["00081030"]["Value"] == [
        "Иван"
    ]


@pytest.mark.parametrize(
    "name", ["test-SR.dcm", "rtplan.dcm", "charset_files/chrJapMulti.dcm", "CT_small.dcm"]
)
def test_json_and_xml_both_read_back(name):
    first = header(samples.bundled(name).read_bytes())
    first = {key: each for key, each in first.items() if "BulkDataURI" not in each}
    first["00080005"] = {"vr": "CS", "Value": ["ISO_IR 192"]}
    assert as_json(json_model.decode(first)) == first
    assert as_json(json_model.decode(xml_model.decode(xml_model.encode(first), 64))) == first
