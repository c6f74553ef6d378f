"""No input gets a 500, a hang, or more memory than a limit allows. `make soak` tries far more."""

import gzip
import io
import re
import resource
import struct
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid as uids
from pydicom.encaps import encapsulate

from app.config import MIB, Limits
from app.dicom import charsets, json_model, layout, part10
from app.dicom.attributes import INDEXED, Level
from app.dicom.parser import parse_data_set
from app.errors import FilmroomError
from app.web import multipart, negotiation
from tests.rig import calls, samples, tools
from tests.rig.samples import data_set_bytes, encoded, instance
from tests.rig.server import Server, path_of

EFFORT = pytest.mark.parametrize("examples", [150, pytest.param(30_000, marks=pytest.mark.long)])
SEEDS = [
    "CT_small.dcm",
    "rtplan.dcm",
    "test-SR.dcm",
    "MR_small_bigendian.dcm",
    "SC_rgb_rle_2frame.dcm",
    "image_dfl.dcm",
    "UN_sequence.dcm",
    "JPEG2000.dcm",
]


def pieces(*words):
    """Text that is close enough to the grammar to get somewhere in it."""
    return st.lists(st.sampled_from(words) | st.text(max_size=3), max_size=14).map("".join)


def fuzz(examples, **strategies):
    """Runs the function at once. The archive's own errors are answers; any other fails."""

    def run(function):
        @settings(max_examples=examples)
        @given(st.fixed_dictionaries(strategies))
        def attempt(arguments):
            with suppress(FilmroomError):
                function(**arguments)

        attempt()

    return run


@EFFORT
def test_the_header_scan(examples):
    files = {name: samples.bundled(name).read_bytes() for name in SEEDS}
    junk = st.binary(max_size=8) | st.sampled_from(
        [b"\xff" * 4, b"SQ\0\0", b"UN\0\0", b"\xfe\xff\0\xe0", b"\xfe\xff\xdd\xe0"]
    )

    @fuzz(
        examples,
        name=st.sampled_from(SEEDS),
        edits=st.lists(st.tuples(st.integers(128, 3500), st.integers(0, 8), junk), max_size=5),
    )
    def _(name, edits):
        data = bytearray(files[name])
        for at, length, new in edits:
            data[at : at + length] = new
        preface = part10.read_file_meta(file := io.BytesIO(data))
        with part10.open_inflated(file, preface.syntax, preface.start, Limits(), io.BytesIO) as (
            plain,
            start,
        ):
            data_set = parse_data_set(plain, start, part10.encoding_at(plain, start), Limits())
            size = plain.seek(0, io.SEEK_END)
            assert all(
                each.offset + each.length <= size
                for each in layout.build_layout(data_set, preface.syntax, plain).bulk.values()
            )
        assert json_model.encode(data_set, charsets.default_charset("")).decode().startswith("{")


@EFFORT
def test_the_multipart_parser(examples):
    @fuzz(
        examples,
        body=pieces("--b", "--", "\r\n", "\n", "\r\n--b\r\n", "A: b", " ", "x" * 300),
        size=st.integers(1, 99),
        boundary=st.sampled_from(["b", None]),
    )
    def _(body, size, boundary):
        def split(chunks):
            return [
                (part.headers, b"".join(part.body)) for part in multipart.split(chunks, boundary)
            ]

        data = body.encode()
        assert split(data[at : at + size] for at in range(0, len(data), size)) == split([data])


@EFFORT
def test_the_accept_parser(examples):
    offers = [negotiation.Offer(negotiation.DICOM, True), negotiation.Offer("image/png")]

    @fuzz(
        examples,
        text=pieces(
            "multipart/related",
            "image/",
            "*",
            "/",
            ";",
            ",",
            '"',
            "\\",
            "type=",
            "q=",
            "0",
            ".",
            "9",
            "application/dicom",
            "transfer-syntax=",
        ),
    )
    def _(text):
        assert all(0 <= wish.quality <= 1 for wish in negotiation.parse_accept(text))
        assert negotiation.choose_offer(negotiation.parse_accept(text), offers) in offers


@EFFORT
def test_the_query_parser(open_archive, examples):
    archive = open_archive()
    calls.store(archive, samples.bundled("CT_small.dcm").read_bytes())
    names = st.sampled_from(
        [
            *(row.name for row in INDEXED),
            "KVP",
            "00091001",
            "AcquisitionDateTime",
            "FrameIncrementPointer",
        ]
    )
    values = pieces(
        "*",
        "?",
        "\\",
        ",",
        "-",
        "^",
        "=",
        "%",
        "[",
        "'",
        '""',
        "\0",
        "2004",
        "01",
        "19",
        "1e99",
        ".",
    )

    @fuzz(
        examples,
        level=st.sampled_from(Level),
        terms=st.dictionaries(names | pieces(".", "0010"), values, max_size=3),
        fuzzy=st.booleans(),
    )
    def _(level, terms, fuzzy):
        assert len(list(calls.results(archive, level, terms, fuzzy=fuzzy).matches)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("examples", [2, pytest.param(50, marks=pytest.mark.long)])
def test_schemathesis(start, tmp_path, examples):
    server = start(workers=2)
    # The specification's examples, so that requests get past the look-up.
    study = "1.2.840.99999.1"
    server.store(
        instance(
            StudyInstanceUID=study, SeriesInstanceUID=f"{study}.1", SOPInstanceUID=f"{study}.1.1"
        )
    )
    token = server.api("POST", "tokens", {"name": "fuzzer", "role": "admin"})["token"]
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.root}/openapi.json"]
    command += [
        "-H",
        f"Authorization: Bearer {token}",
        "-c",
        checks,
        "-n",
        str(examples),
        "--seed",
        "1",
    ]
    command += ["--phases", "fuzzing" if examples < 10 else "examples,coverage,fuzzing"]
    # It would have the archive call made-up hosts, and would revoke its own token.
    command += ["--exclude-path-regex", "/peers|/tokens/", "--suppress-health-check", "all"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout[-6000:]
    assert "Traceback" not in server.log


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Each worker may take 400 MiB more than it has, and 60 s of processor time."""
    limits = "[limits]\ninflated_size = '32 MiB'\ninstance_size = '64 MiB'\nheader_size = '16 MiB'"
    server = Server(tmp_path_factory.mktemp("capped"), limits)
    for pid in (workers := server.workers):
        size = int(re.search(r"VmData:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024
        resource.prlimit(pid, resource.RLIMIT_DATA, (size + 400 * MIB,) * 2)
        resource.prlimit(pid, resource.RLIMIT_CPU, (60, 60))
    yield server
    assert server.workers == workers and "Traceback" not in server.log
    server.stop()


def after_a_header(tail, syntax=uids.ExplicitVRLittleEndian):
    data_set = data_set_bytes(encoded(instance(PixelData=None)))
    return part10.encode_file_meta("1.2", "1.2", syntax), data_set + tail


def deflate_bomb():
    head, data_set = after_a_header(
        struct.pack("<HH2s2xI", 0x7FE0, 0x10, b"OB", 1 << 31), uids.DeflatedExplicitVRLittleEndian
    )
    packer = zlib.compressobj(wbits=-15)
    first, more = (
        packer.compress(each) + packer.flush(zlib.Z_FULL_FLUSH) for each in (data_set, bytes(MIB))
    )
    return head + first + more * 2048


def zip_bomb():
    packed = bytes(16 * MIB)
    for _ in range(2):
        with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as bundle:
            for name in "ab":
                bundle.writestr(name, packed)
        packed = file.getvalue()
    return packed


SEQUENCE = struct.pack("<HH2s2xI", 0x0040, 0xA730, b"SQ", 0xFFFFFFFF)
BOMBS = {
    "deflate": (deflate_bomb, "inflated_size"),
    "gzip": (lambda: gzip.compress(bytes(MIB)) * 2048, "inflated_size"),
    "zip": (zip_bomb, "inflated_size"),
    "endless": (lambda: (bytes(MIB) for _ in range(500)), "instance_size"),
    "nesting": (
        lambda: b"".join(after_a_header((SEQUENCE + b"\xfe\xff\0\xe0\xff\xff\xff\xff") * 99_999)),
        "sequence_depth",
    ),
    "items": (
        lambda: b"".join(after_a_header(SEQUENCE + b"\xfe\xff\0\xe0\0\0\0\0" * 7_000_000)),
        "header_size",
    ),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_bomb_is_refused_by_name(capped, name):
    make, limit = BOMBS[name]
    response = capped.post(make(), "application/octet-stream")
    assert response.status_code in (409, 413) and f"limits.{limit}" in response.text
    assert capped.has_no_spools()


@pytest.mark.parametrize(("side", "reason"), [(65535, "limits.frame_size"), (2, "60000")])
def test_a_huge_frame_is_never_decoded(capped, side, reason):
    """Whether the header admits to its size, or only the codestream does."""
    stream = bytes(imagecodecs.jpeg8_encode(np.zeros((2, 2), "u1")))
    stream = re.sub(
        rb"(\xff\xc0...)....",
        lambda m: m[1] + struct.pack(">HH", 60000, 60000),
        stream,
        count=1,
        flags=re.S,
    )
    depth = {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7}
    sent = capped.store(
        instance(
            syntax=uids.JPEGBaseline8Bit,
            Rows=side,
            Columns=side,
            PixelData=encapsulate([stream]),
            **depth,
        )
    )
    refusal = capped.get(f"{path_of(sent)}/rendered")
    assert refusal.status_code == 406 and reason in refusal.text


def test_a_stored_document_cannot_run_script(server, tmp_path):
    script = "<script xmlns='http://www.w3.org/1999/xhtml'>document.documentElement.append(6*7+'!')</script>"
    page = f"<ClinicalDocument>{script}</ClinicalDocument>".encode()
    sent = server.store(
        instance(SOPClassUID=uids.EncapsulatedCDAStorage, PixelData=None, EncapsulatedDocument=page)
    )
    (tmp_path / "control.xml").write_bytes(page)
    control, served = (
        tools.browse(url, tmp_path)
        for url in ((tmp_path / "control.xml").as_uri(), f"{server.url}{path_of(sent)}/rendered")
    )
    assert "42!" in control
    assert "ClinicalDocument" in served and "42!" not in served
