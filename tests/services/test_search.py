import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.catalog.records import SortOrder
from app.dicom import matching, query_keys, tags
from app.dicom.attributes import Level
from app.errors import BadRequest
from tests.rig.calls import find, results, store
from tests.rig.samples import instance, item, uid


def request(procedure, step):
    return item(RequestedProcedureID=procedure, ScheduledProcedureStepID=step)


def fill(archive):
    a = instance(
        StudyID="a", StudyInstanceUID="1.1", PatientID="A_1x", PatientName="Müllersen^Jörg",
        StudyDate="20191231", StudyTime="230000", Modality="CT", StudyDescription="50% [left]",
        ImageType=["ORIGINAL", "AXIAL"], Manufacturer="Acme", BodyPartExamined="HEAD",
        RequestAttributesSequence=[request("P1", "S1"), request("P2", "S2")],
    )  # fmt: skip
    a.private_block(0x0009, "ACME", create=True).add_new(0x01, "LO", "secret")
    store(
        archive,
        a,
        instance(a, SeriesInstanceUID=uid(), Modality="SR", BodyPartExamined="CHEST"),
        instance(
            StudyID="b", StudyInstanceUID="1.2", PatientID="AB1x", PatientName="ΔΙΟΝΥΣΙΟΣ^^^",
            StudyDate="20200101", StudyTime="113045.5", Modality="MR", StudyDescription="500 l",
            ProcedureCodeSequence=[item(CodeValue="X"), item(CodeValue="Y")], KVP="120.0",
        ),
        instance(
            StudyID="c", StudyInstanceUID="1.3", PatientID="AB1x", Modality="US",
            PatientName="Yamada^Tarou=山田^太郎=やまだ^たろう",
            StudyDate="20200102", StudyTime="09",
            AcquisitionDateTime="20200102090000+0100", AccessionNumber="O'Brien; --",
        ),
        instance(StudyID="d", StudyInstanceUID="1.4", PatientID="D", PatientName="Doe"),
    )  # fmt: skip
    return archive


@pytest.fixture(scope="module")
def archive(open_archive):
    return fill(open_archive())


def labels(found):
    return "".join(each.attributes[tags.key("StudyID")]["Value"][0] for each in found.matches)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, "cbad"),
        ({"PatientID": "", "PatientName": "*"}, "cbad"),
        ({"StudyDate": "-20200101"}, "ba"),
        ({"StudyDate": "20200101-"}, "cb"),
        ({"StudyDate": "20200101-99999999"}, "cb"),
        ({"StudyDate": "-"}, "cbad"),
        ({"00080020": "20200101"}, "b"),
        ({"StudyDate": '""'}, "d"),
        ({"StudyTime": "10-1130"}, "b"),
        ({"StudyTime": "0900"}, "c"),
        ({"StudyDate": "20191231-20200102", "StudyTime": "22-08"}, "ba"),
        ({"PatientID": "A_1*"}, "a"),
        ({"PatientID": "A?1x"}, "cba"),
        ({"PatientID": "ab1x"}, ""),
        ({"StudyDescription": "50%*"}, "a"),
        ({"StudyDescription": "*[left]"}, "a"),
        ({"AccessionNumber": "O'Brien; --"}, "c"),
        ({"PatientName": "MÜLLERSEN^jörg^^"}, "a"),
        ({"PatientName": "διονυσιος"}, "b"),
        ({"PatientName": "山田^太郎"}, "c"),
        ({"PatientName": "やまだ*"}, "c"),
        ({"PatientName": "yamada^tarou=山田^太郎"}, "c"),
        ({"PatientName": "Doe^*"}, "d"),
        ({"PatientName": "jorg mull"}, ""),
        ({"ModalitiesInStudy": "CT"}, "a"),
        ({"ModalitiesInStudy": "CT,MR"}, "ba"),
        ({"StudyInstanceUID": "1.1,1.3"}, "ca"),
        ({"StudyInstanceUID": "1.2\\1.4"}, "bd"),
        ({"Modality": "SR", "BodyPartExamined": "CHEST"}, "a"),
        ({"Modality": "SR", "BodyPartExamined": "HEAD"}, ""),
        ({"NumberOfStudyRelatedSeries": "2"}, "a"),
        ({"RequestAttributesSequence.RequestedProcedureID": "P2"}, "a"),
        ({"00400275.00401001": "P2", "00400275.00400009": "S2"}, "a"),
        ({"00400275.00401001": "P2", "00400275.00400009": "S1"}, ""),
        ({"ProcedureCodeSequence.CodeValue": "Y"}, "b"),
        ({"Manufacturer": "Ac*"}, "a"),
        ({"ImageType": "AXIAL"}, "a"),
        ({"KVP": "120"}, "b"),
        ({"AcquisitionDateTime": "2020-2021"}, "c"),
        ({"00091001": "sec*"}, "a"),
    ],
)
def test_matching(archive, terms, expected):
    assert labels(results(archive, terms=terms)) == expected


@pytest.mark.parametrize(
    ("name", "expected"), [("jorg mull", "a"), ("MULL", "a"), ("jorg doe", ""), ("sen", "")]
)
def test_fuzzy_matching_takes_word_prefixes_in_any_order(archive, name, expected):
    assert labels(results(archive, terms={"PatientName": name}, fuzzy=True)) == expected


def test_a_study_returns_all_its_modalities_and_counts(archive):
    (study,) = find(archive, ModalitiesInStudy="CT")
    assert study.ModalitiesInStudy == ["CT", "SR"]
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (2, 2)


def test_patients_gather_their_studies(open_archive):
    store(archive := open_archive(), *(instance(PatientID="AB1x") for _ in range(2)))
    (patient,) = find(archive, Level.PATIENT, PatientID="AB1x")
    assert patient.NumberOfPatientRelatedStudies == patient.NumberOfPatientRelatedInstances == 2
    assert "StudyInstanceUID" not in patient


def test_a_private_key_returns_its_value_and_creator(archive):
    (found,) = find(archive, Level.INSTANCE, **{"00091001": "secret"})
    assert (found[0x00090010].value, found[0x00091001].value) == ("ACME", "secret")


def test_ordering_and_paging(archive):
    order = (SortOrder(tags.tag("PatientID"), descending=True), SortOrder(tags.tag("StudyDate")))
    pages = [results(archive, order=order, offset=offset, limit=2) for offset in (0, 2)]
    assert [(labels(page), page.more) for page in pages] == [("da", True), ("bc", False)]
    with pytest.raises(BadRequest, match="Modality"):
        results(archive, order=(SortOrder(tags.tag("Modality")),))


def test_limits_say_when_they_bite(open_archive):
    archive = fill(open_archive(limits={"matches": 1, "scanned": 2}))
    capped = results(archive)
    assert (labels(capped), capped.capped) == ("c", True)
    assert labels(results(archive, terms={"PatientID": "AB1x"})) == "cb"
    scanned = results(archive, terms={"ImageType": "AXIAL"})
    assert (labels(scanned), scanned.cut_short) == ("", True)
    narrowed = results(archive, terms={"ImageType": "AXIAL", "StudyID": "a"})
    assert (labels(narrowed), narrowed.cut_short) == ("a", False)


patterns = st.lists(st.sampled_from([*"*?ABDa1x_%^=ü50[m", "oe", "山田"]), max_size=4).map("".join)
dates = st.sampled_from(["", "20191231", "20200101", "20200102"])
times = st.sampled_from(["", "09", "1130", "113046", "23"])
queries = st.fixed_dictionaries(
    {},
    optional={
        "PatientName": patterns,
        "PatientID": patterns,
        "StudyDescription": patterns,
        "StudyDate": st.tuples(dates, dates).filter(any).map("-".join),
        "StudyTime": st.tuples(times, times).filter(any).map("-".join),
    },
)


@settings(max_examples=200)
@given(queries, st.booleans())
def test_sql_and_the_matcher_agree(archive, terms, fuzzy):
    parsed = query_keys.parse(
        {query_keys.parse_path(name): [text] for name, text in terms.items()}, fuzzy
    )
    expected = [
        m.target for m in results(archive).matches if matching.matches(m.attributes, parsed)
    ]
    assert [m.target for m in results(archive, terms=terms, fuzzy=fuzzy).matches] == expected
