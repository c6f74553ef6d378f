"""Discs are read however they are packed, and a lost image stands out from their other files."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import tracemalloc
from collections import Counter
from functools import partial

import pytest

from app.config import MIB, Limits, Settings
from app.errors import Skipped
from app.services.archive import Archive
from app.services.ingestion import decompression
from app.services.ingestion.members import Allowance
from app.services.startup import opening
from tests.rig import tools
from tests.rig.calls import fetch, store
from tests.rig.packing import deflate64, dicomdir, disc, tarred, udf_bridge, udf_only, zipped
from tests.rig.samples import encoded, instance
from tests.rig.server import filmroom


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with opening.prepare(Archive(Settings(data=tmp_path_factory.mktemp("data")))) as opened:
        yield opened


def tally(outcomes):
    """How many were stored, skipped and lost."""
    kinds = Counter(
        "skipped" if isinstance(each.error, Skipped) else "lost" if each.error else "stored"
        for each in outcomes
    )
    return kinds["stored"], kinds["skipped"], kinds["lost"]


def losses(outcomes):
    return [each for each in outcomes if each.error and not isinstance(each.error, Skipped)]


def written(files, folder):
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
    return folder


def by_bsdtar(files, folder, *options):
    tools.run(
        "bsdtar", "-cf", folder / "packed", *options, "-C", written(files, folder / "in"), "."
    )
    return (folder / "packed").read_bytes()


ISO = ["--format=iso9660", "--options"]
PACKERS = [zipped, deflate64, udf_bridge, udf_only]
PACKERS += [partial(tarred, compression=name) for name in ("", "gz", "bz2", "xz")]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_disc_is_stored_and_one_that_is_cut_short_fails(archive, pack):
    images, files = disc()
    packed = pack(files)
    assert tally(store(archive, packed)) == (2, 3, 0)
    assert [fetch(archive, each) for each in images.values()] == list(map(encoded, images.values()))
    content_size = len(packed.rstrip(b"\0"))
    for size in (content_size // 2, content_size - 3000 if content_size > 6000 else -9):
        assert losses(store(archive, packed[:size]))


@pytest.mark.parametrize(
    "options",
    [
        ["--format=v7"],
        ["--format=gnutar"],
        ["--format=pax", "-z"],
        [*ISO, "!pad"],
        [*ISO, "!pad,!joliet"],
        [*ISO, "!pad,!rockridge"],
        [*ISO, "!pad,!joliet,!rockridge"],
    ],
)
def test_what_bsdtar_packs_is_read(archive, tmp_path, options):
    packed = by_bsdtar(disc()[1], tmp_path, *options)
    assert tally(store(archive, packed)) == (2, 3, 0)
    assert losses(store(archive, packed[: len(packed.rstrip(b"\0")) - 20]))


def test_a_tar_file_that_ends_between_members_or_has_a_wiped_header_fails(archive):
    packed = tarred({name: encoded(instance()) for name in "ab"})
    second = tarfile.open(fileobj=io.BytesIO(packed)).getmember("b").offset  # noqa: SIM115
    start, rest = packed[:second], packed[second + 512 :]
    for damaged in (start, start + bytes(512) + rest, start + b"?" * 512 + rest):
        assert tally(store(archive, damaged)) == (1, 0, 1)


def test_nothing_is_stored_from_a_tar_file_whose_checksum_is_wrong(archive):
    packed = gzip.compress(tarred({"a": encoded(instance()), "b": bytes(2 * MIB)}), 0)
    altered = packed.replace(bytes(range(8)), bytes(8), 1)
    assert tally(store(archive, altered)) == (0, 0, 1)


def test_a_link_in_a_tar_file_is_lost_only_if_its_file_is_not_there(archive, tmp_path):
    folder = written({"a.dcm": encoded(instance())}, tmp_path / "in")
    (folder / "hard.dcm").hardlink_to(folder / "a.dcm")
    (folder / "soft.dcm").symlink_to("a.dcm")
    (folder / "away.dcm").symlink_to("../elsewhere.dcm")
    outcomes = store(archive, by_bsdtar({}, tmp_path))
    assert tally(outcomes) == (1, 0, 1)
    assert losses(outcomes)[0].source == "test/away.dcm"


@pytest.mark.parametrize("compress", [bz2.compress, partial(lzma.compress, preset=0)])
def test_a_file_of_several_compressed_streams_is_read_whole(archive, compress):
    packed = tarred(disc()[1])
    assert tally(store(archive, compress(packed[:700]) + compress(packed[700:]))) == (2, 3, 0)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_listed_file_that_is_damaged_or_missing_is_lost(archive, pack):
    images, files = disc()
    files["DATA/FIRST"] = bytes(500)
    del files["DATA/SECOND"]
    outcomes = store(archive, pack({f"copy/{path.lower()}": each for path, each in files.items()}))
    assert tally(outcomes) == (0, 3, 2)
    uids = [each.SOPInstanceUID for each in images.values()]
    assert [each.target.instance for each in losses(outcomes)] == uids


def test_a_listed_file_that_was_renamed_is_not_lost(archive):
    _, files = disc()
    files["second.dcm"] = files.pop("DATA/SECOND")
    assert tally(store(archive, zipped(files))) == (2, 3, 0)


def test_a_dicomdir_that_is_cut_short_fails(archive):
    assert tally(store(archive, zipped({"DICOMDIR": dicomdir(disc()[0])[:-9]}))) == (0, 0, 1)


@pytest.mark.parametrize(
    ("name", "content", "is_lost"),
    [
        ("a.DCM", b"", True),
        ("IM000001", b"wiped", True),
        ("CT.1.2.840.113619.2.55", b"wiped", True),
        ("any.txt", encoded(instance())[:-3], True),
        ("__MACOSX/._a.dcm", b"\0\5\x16\7", False),
        ("LICENSE", b"words", False),
        ("index.dat", b"\x08\0\0\0\4\0\0\0 begins like an element", False),
        ("lib/viewer.jar", zipped({"a": zipped({"b": zipped({"c": b""})})}), False),
        ("preview.jpg", b"\xff\xd8\xff\xe0", False),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_is_skipped_unless_it_was_an_image(archive, name, content, is_lost):
    outcomes = store(archive, zipped({"good": encoded(instance()), name: content}))
    assert tally(outcomes) == ((1, 0, 1) if is_lost else (1, 1, 0))


def test_packed_files_keep_to_the_limits(tmp_path):
    limits = {"inflated_size": MIB, "zip_members": 8, "lzma_dictionary_size": MIB}
    with opening.prepare(Archive(Settings(data=tmp_path / "data", limits=limits))) as limited:

        def refusal(packed):
            return str(losses(store(limited, packed))[0].error)

        large = {"large": bytes(MIB + 1)}
        for packed in (
            deflate64(large),
            tarred(large, "bz2"),
            lzma.compress(bytes(2 * MIB), preset=0),
        ):
            assert "limits.inflated_size" in refusal(packed)
        many = {f"F{number}": b"?" for number in range(9)}
        for packed in (tarred(many), udf_only(many), by_bsdtar(many, tmp_path, *ISO, "!pad")):
            assert "limits.zip_members" in refusal(packed)
        assert "limits.lzma_dictionary_size" in refusal(lzma.compress(b"?", preset=3))
        assert "passes 256 KiB" in refusal(tarred({"n" * 300_000: b""}))


def test_deflate64_takes_little_memory_and_checks_the_content():
    def size_of(packed):
        members = decompression.read_members(io.BytesIO(packed), Allowance(Limits()))
        return sum(len(chunk) for member in members for chunk in member.content)

    packed = deflate64({"noise": os.urandom(MIB)})
    tracemalloc.start()
    size, (kept, _) = size_of(packed), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert size == MIB and kept < MIB // 10
    with pytest.raises(Exception, match="corrupt"):
        size_of(packed[:9000] + bytes([packed[9000] ^ 1]) + packed[9001:])


def test_a_posted_disc_is_200_with_a_warning_unless_something_is_lost(server, tmp_path):
    images, files = disc()
    (tmp_path / "disc.tgz").write_bytes(tarred(files, "gz"))
    command = ["-si", "-F", f"file=@{tmp_path}/disc.tgz", f"{server.url}/studies"]
    answer = tools.run("curl", *command).stdout
    assert "200 OK" in answer and '299 filmroom "Skipped 3 files' in answer
    assert "0008119A" not in answer and all(
        each.SOPInstanceUID in answer for each in images.values()
    )
    assert server.post(udf_only(files), "application/x-iso9660-image").status_code == 200
    del files["DATA/FIRST"]
    response = server.post(zipped(files), "application/zip")
    assert response.status_code == 202 and "Skipped 3" in response.headers["Warning"]
    for nothing in ({}, {"README.TXT": b"words"}, {"DICOMDIR": dicomdir({})}):
        response = server.post(zipped(nothing), "application/zip")
        assert response.status_code == 400 and "no DICOM object" in response.text


@pytest.mark.slow
def test_import_fails_for_a_named_file_that_gives_nothing_and_for_a_damaged_image(tmp_path):
    def imported(*names):
        done = filmroom("import", "--data", tmp_path / "data", *(tmp_path / each for each in names))
        return done.returncode, done.stdout.splitlines()[-1]

    _, files = disc()
    packed = {"a.tar.xz": tarred(files, "xz"), "a.iso": udf_bridge(files), "notes": b"words"}
    written(packed | {"none.tar": tarred({"notes": b"words"})}, tmp_path)
    assert imported("a.tar.xz", "a.iso") == (0, "2 stored, 2 already held, 0 refused, 6 skipped")
    assert imported("a.iso", "none.tar", "notes") == (
        1,
        "0 stored, 2 already held, 2 refused, 4 skipped",
    )
    written(files | {"DATA/FIRST": b"wiped", "a.dcm": b""}, tmp_path / "folder")
    assert imported("folder") == (1, "0 stored, 1 already held, 2 refused, 3 skipped")
