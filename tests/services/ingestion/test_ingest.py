import gzip
import io
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.uid import DeflatedExplicitVRLittleEndian

from app.dicom.attributes import Level
from app.dicom.statuses import status_of
from app.errors import NotFound
from app.services.ingestion.outcomes import Result
from tests.rig import samples
from tests.rig.calls import fetch, find, locate, store
from tests.rig.samples import encoded, instance, item, uid


@pytest.fixture(scope="module")
def archive(open_archive):
    return open_archive()


def files_in(archive):
    return list(archive.files.keys())


def spools_of(archive):
    return [path for path in archive.settings.data.glob("incoming/*/*") if not path.suffix]


def test_the_same_data_set_again_changes_nothing(archive):
    first = instance(ReferencedStudySequence=[item(ReferencedSOPInstanceUID="1.2")])
    file = encoded(first)
    store(archive, file)
    before = files_in(archive)
    first.file_meta.ImplementationVersionName = "ANOTHER"
    first["ReferencedStudySequence"].is_undefined_length = True
    assert [each.result for each in store(archive, file, first)] == [Result.UNCHANGED] * 2
    assert files_in(archive) == before
    assert fetch(archive, first) == file


@pytest.mark.parametrize(
    ("policy", "result", "served", "kept"),
    [
        ("version", Result.REPLACED, 1, 2),
        ("keep-first", Result.IGNORED, 0, 1),
        ("reject", Result.REFUSED, 0, 1),
    ],
)
def test_other_content_under_a_known_uid_follows_the_policy(
    open_archive, policy, result, served, kept
):
    archive = open_archive(duplicates=policy)
    first = instance(InstanceNumber=1)
    versions = [first, instance(first, SOPInstanceUID=first.SOPInstanceUID, InstanceNumber=2)]
    store(archive, first)
    (outcome,) = store(archive, versions[1])
    assert outcome.result == result
    assert result != Result.REFUSED or status_of(outcome.error) == 0x0111
    assert fetch(archive, first) == encoded(versions[served])
    assert len(files_in(archive)) == kept
    (found,) = find(archive, Level.INSTANCE)
    assert (found.InstanceNumber, found.NumberOfStudyRelatedInstances) == (served + 1, 1)


def test_an_earlier_version_sent_again_is_served_again(archive):
    first = instance(Modality="CT")
    second = instance(first, SOPInstanceUID=first.SOPInstanceUID, Modality="MR")
    store(archive, first, second)
    assert find(archive, PatientID=first.PatientID)[0].ModalitiesInStudy == "MR"
    store(archive, first)
    assert fetch(archive, first) == encoded(first)
    assert find(archive, PatientID=first.PatientID)[0].ModalitiesInStudy == "CT"


def test_nothing_is_filed_under_another_patient_or_parent(archive):
    held = instance(IssuerOfPatientID="A")
    store(archive, held)
    strays = [
        instance(held, PatientID="someone else"),
        instance(held, PatientID=""),
        instance(held, IssuerOfPatientID="B"),
        instance(SeriesInstanceUID=held.SeriesInstanceUID),
        instance(SOPInstanceUID=held.SOPInstanceUID),
        instance(held, SOPInstanceUID=held.SOPInstanceUID, SeriesInstanceUID=uid()),
    ]
    before = files_in(archive)
    assert [status_of(each.error) for each in store(archive, *strays)] == [0x0106] * len(strays)
    assert len(files_in(archive)) == len(before) + len(strays)  # which are kept aside
    assert find(archive, PatientID=held.PatientID)[0].NumberOfStudyRelatedInstances == 1


def test_two_people_with_one_id_keep_their_names(archive):
    one = instance(PatientName="One^A")
    store(archive, one, instance(PatientID=one.PatientID, PatientName="Two^B"))
    assert {str(s.PatientName) for s in find(archive, PatientID=one.PatientID)} == {
        "One^A",
        "Two^B",
    }


def test_studies_without_a_patient_id_never_merge(archive):
    store(archive, *(instance(PatientID="", PatientName="Nameless") for _ in range(2)))
    found = find(archive, Level.PATIENT, PatientName="Nameless")
    assert [each.NumberOfPatientRelatedStudies for each in found] == [1, 1]


def test_a_study_arriving_in_parallel_is_one_study(archive):
    first = instance()
    second_series = instance(first, SeriesInstanceUID=uid())
    files = [encoded(instance(like)) for like in (first, second_series) * 4] + [encoded(first)] * 6
    before = len(files_in(archive))
    with ThreadPoolExecutor(len(files)) as pool:
        outcomes = [
            each for batch in pool.map(lambda f: store(archive, f), files) for each in batch
        ]
    assert [each.error for each in outcomes] == [None] * len(files)
    (study,) = find(archive, PatientID=first.PatientID)
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (2, 9)
    assert len(files_in(archive)) == before + 9


@pytest.mark.parametrize(
    "missing", ["SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"]
)
def test_a_missing_uid_is_named(archive, missing):
    (outcome,) = store(archive, instance(**{missing: None}))
    assert (status_of(outcome.error), missing in str(outcome.error)) == (0xA900, True)


def test_a_uid_cannot_be_a_path(archive):
    (outcome,) = store(archive, instance(SOPInstanceUID="../../etc"))
    assert status_of(outcome.error) == 0xA900


@pytest.mark.parametrize("is_delimited", [False, True])
def test_a_file_cut_short_in_a_sequence_or_in_its_pixels_is_refused(archive, is_delimited):
    whole = instance(ContentSequence=[item(TextValue="some text")] * 2)
    whole["ContentSequence"].is_undefined_length = is_delimited
    file = encoded(whole)
    start, pixels = file.index(b"\x40\x00\x30\xa7"), file.index(b"\xe0\x7f\x10\x00")
    cuts = [file[:end] for end in range(start + 1, len(file)) if end != pixels]
    outcomes = store(archive, *cuts)
    assert {(status_of(o.error), o.target.instance) for o in outcomes} == {
        (0xC000, whole.SOPInstanceUID)
    }
    assert spools_of(archive) == []
    with pytest.raises(NotFound):
        locate(archive, whole)


def test_unusual_files_are_stored_under_their_data_sets_uids(archive):
    bare, no_preamble, mislabelled, no_pixels = (
        *(instance() for _ in range(3)),
        instance(PixelData=None),
    )
    real = mislabelled.SOPInstanceUID.encode()
    files = [
        samples.data_set_bytes(encoded(bare)),
        encoded(no_preamble)[132:],
        encoded(mislabelled).replace(real, b"9" * len(real), 1),
        encoded(no_pixels),
    ]
    store(archive, *files)
    assert [fetch(archive, each) for each in (bare, no_preamble, mislabelled, no_pixels)] == files


def test_odd_values_are_found_by_their_normal_form(archive):
    odd = instance(
        PatientID="odd\0",
        PatientSex="f",
        StudyDate="2004.01.19",
        StudyTime="07:27:30",
        StudyInstanceUID=f"{uid()}.007",
        InstanceNumber="177",
        SliceThickness="1.5",
        SeriesNumber="9999",
    )
    file = encoded(odd).replace(b"1.5 ", b"1,5 ").replace(b"177 ", b"1.0 ")
    store(archive, file.replace(b"\x04\x009999", b"\x04\x00junk"))
    (found,) = find(
        archive,
        Level.INSTANCE,
        PatientID="odd",
        PatientSex="F",
        StudyDate="20040119",
        StudyTime="072730",
        StudyInstanceUID=odd.StudyInstanceUID,
        InstanceNumber="1",
        SliceThickness="1.5",
    )
    assert (found.StudyDate, found.StudyTime, found.SeriesNumber) == ("20040119", "072730", None)


def nested(depth):
    return item(ContentSequence=[nested(depth - 1)]) if depth else item()


def zipped(*files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as bundle:
        for number, file in enumerate(files):
            bundle.writestr(f"folder/{number}", file)
    return buffer.getvalue()


LARGE = {"PixelData": bytes(100_000)}


@pytest.mark.parametrize(
    ("limit", "value", "make"),
    [
        ("instance_size", 50_000, lambda: instance(**LARGE)),
        ("header_size", 5000, lambda: instance(TextValue="x" * 6000)),
        ("sequence_depth", 3, lambda: instance(ContentSequence=[nested(3)])),
        ("inflated_size", 50_000, lambda: instance(syntax=DeflatedExplicitVRLittleEndian, **LARGE)),
        ("inflated_size", 50_000, lambda: gzip.compress(encoded(instance(**LARGE)))),
        ("inflated_size", 50_000, lambda: zipped(encoded(instance(**LARGE)))),
        ("free_disk", 2**60, instance),
    ],
)
def test_a_limit_refuses_by_name(open_archive, archive, limit, value, make):
    limited = open_archive(limits={limit: value})
    (outcome,) = store(limited, make())
    assert f"limits.{limit}" in str(outcome.error)
    assert files_in(limited) == spools_of(limited) == []
    assert store(archive, make())[0].result == Result.STORED


def test_a_zip_within_a_zip_is_unpacked(archive):
    outcomes = store(archive, zipped(zipped(encoded(instance())), b"notes"))
    assert {each.source: each.result for each in outcomes} == {
        "test/folder/0/folder/0": Result.STORED,
        "test/folder/1": Result.REFUSED,
    }


def test_sending_a_damaged_instance_again_mends_it(archive):
    sent = instance()
    store(archive, sent)
    archive.files.put(key := locate(archive, sent).file.key, encoded(sent)[:-1] + b"\xff")
    store(archive, sent)
    assert key not in files_in(archive)
    assert fetch(archive, sent) == encoded(sent)


@pytest.mark.parametrize("open_archive", ["local"], indirect=True)
def test_the_file_and_its_folder_are_synced_before_the_commit(archive, monkeypatch):
    steps = []

    def spy(owner, name, describe):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: (steps.append(describe(*a)), real(*a))[1])

    store(archive, instance())
    spy(os, "fsync", lambda fd: "sync folder" if os.fstat(fd).st_mode & 0o40000 else "sync file")
    spy(os, "rename", lambda *_: "rename")
    spy(archive.catalog, "write", lambda _: "commit")
    store(archive, instance())
    assert steps[-4:] == ["sync file", "rename", "sync folder", "commit"]


SEEDS = [
    samples.bundled(n).read_bytes() for n in ("rtplan.dcm", "SC_rgb_rle_2frame.dcm", "test-SR.dcm")
]


@settings(max_examples=150)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(128, 2600), st.binary(min_size=1, max_size=4))),
)
def test_a_mangled_file_gets_one_outcome(archive, seed, edits):
    file = bytearray(seed)
    for position, replacement in edits:
        file[position : position + len(replacement)] = replacement
    assert len(store(archive, bytes(file))) == 1
    assert spools_of(archive) == []


def test_two_files_in_one_part_are_refused(archive):
    (outcome,) = store(archive, encoded(instance()) + encoded(instance()))
    assert "Another file follows" in str(outcome.error)


def test_a_version_without_pixels_never_replaces_one_with(archive):
    store(archive, whole := instance())
    (outcome,) = store(archive, encoded(whole)[:-20])
    assert "no pixel data" in str(outcome.error) and fetch(archive, whole) == encoded(whole)
