import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid as uids
from pynetdicom.pdu_primitives import SOPClassExtendedNegotiation

from tests.rig import samples, tools
from tests.rig.dimse import associated
from tests.rig.samples import instance, item, uid
from tests.rig.server import Server

PATIENT_ROOT, STUDY_ROOT, PATIENT_STUDY = (f"1.2.840.10008.5.1.4.1.2.{n}.1" for n in (1, 2, 3))
NAMES = ["Müllersen^Jörg", "Διονυσιος^Α", "Yamada^Tarou=山田^太郎", "Doe", "Doe^John"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("query"))
    for n, name in enumerate(NAMES * 2):
        first = instance(
            PatientName=name,
            PatientID=f"P_{n % 5}",
            StudyInstanceUID=f"1.{n}",
            StudyDate=f"2020010{n % 3 + 1}",
            StudyTime=f"{n * 2:02}3000",
            Modality=["CT", "MR", "US"][n % 3],
            InstanceNumber=1,
            KVP=100 + n % 2,
            ProcedureCodeSequence=[item(CodeValue=f"C{m}", CodeMeaning="é") for m in (n % 2, 7)],
        )
        server.store(first, instance(first, SeriesInstanceUID=uid(), Modality="SR", Rows=n))
    yield server
    server.stop()


def ask(association, level, model=STUDY_ROOT, **keys):
    answers = list(association.send_c_find(item(QueryRetrieveLevel=level, **keys), model))
    return [status.Status for status, _ in answers], [found for _, found in answers[:-1]]


def find(server, level, model=STUDY_ROOT, title="SCU", **keys):
    with associated(server, model, title=title) as association:
        return ask(association, level, model, **keys)


@pytest.mark.parametrize("syntax", ["-xi", "-xe", "-xb"])
@pytest.mark.parametrize(
    ("model", "level", "count"),
    [
        ("-P", "PATIENT", 1),
        ("-P", "IMAGE", 4),
        ("-S", "STUDY", 2),
        ("-S", "SERIES", 4),
        ("-O", "STUDY", 2),
    ],
)
def test_findscu(server, tmp_path, syntax, model, level, count):
    keys = [
        f"QueryRetrieveLevel={level}",
        "PatientID=P_0",
        "PatientName",
        "NumberOfPatientRelatedInstances",
    ]
    tools.scu(
        "findscu",
        server,
        model,
        syntax,
        "-X",
        "-od",
        tmp_path,
        *(a for k in keys for a in ("-k", k)),
    )
    found = [pydicom.dcmread(path) for path in tmp_path.iterdir()]
    summary = {
        (
            str(f.PatientName),
            f.NumberOfPatientRelatedInstances,
            f.RetrieveAETitle,
            f.QueryRetrieveLevel,
        )
        for f in found
    }
    assert (len(found), summary) == (count, {(NAMES[0], 4, "FILMROOM", level)})


def test_an_answer_has_the_keys_that_were_asked_for(server):
    statuses, (study,) = find(
        server,
        "STUDY",
        StudyInstanceUID="1.3",
        ModalitiesInStudy="",
        NumberOfStudyRelatedSeries="",
        PatientWeight="",
    )
    assert statuses == [0xFF00, 0]
    assert {each.keyword: each.value for each in study} == {
        "QueryRetrieveLevel": "STUDY",
        "RetrieveAETitle": "FILMROOM",
        "InstanceAvailability": "ONLINE",
        "ModalitiesInStudy": ["CT", "SR"],
        "PatientWeight": None,
        "StudyInstanceUID": "1.3",
        "NumberOfStudyRelatedSeries": 2,
    }


def test_a_sequence_key_returns_the_items_that_match(server):
    def codes(*template):
        _, (study,) = find(
            server, "STUDY", StudyInstanceUID="1.1", ProcedureCodeSequence=list(template)
        )
        return [[each.value for each in code] for code in study.ProcedureCodeSequence]

    assert codes() == codes(item()) == [["C1", "é"], ["C7", "é"]]
    assert codes(item(CodeValue="C7", CodingSchemeDesignator="")) == [["C7", ""]]


def test_an_unsupported_key_is_flagged_and_left_out(server):
    statuses, (study,) = find(server, "STUDY", StudyInstanceUID="1.3", SOPInstanceUID="")
    assert statuses == [0xFF01, 0] and "SOPInstanceUID" not in study


@pytest.mark.parametrize(
    ("model", "level", "keys"),
    [
        (STUDY_ROOT, None, {"PatientID": ""}),
        (STUDY_ROOT, "PATIENT", {}),
        (PATIENT_STUDY, "SERIES", {}),
        (STUDY_ROOT, "STUDY", {"StudyDate": "2020"}),
        (STUDY_ROOT, "STUDY", {"ProcedureCodeSequence": [item(), item()]}),
    ],
)
def test_a_bad_identifier(server, model, level, keys):
    assert find(server, level, model, **keys)[0] == [0xA900]


@pytest.mark.parametrize(
    ("number", "asked_in", "peers_own", "label", "name"),
    [
        (3, None, None, None, NAMES[3]),
        (0, None, None, "ISO_IR 100", NAMES[0]),
        (1, None, None, "ISO_IR 192", NAMES[1]),
        (1, "ISO_IR 126", None, "ISO_IR 126", NAMES[1]),
        (1, "ISO_IR 100", None, "ISO_IR 192", NAMES[1]),
        (2, None, "\\ISO 2022 IR 87", ["", "ISO 2022 IR 87"], NAMES[2]),
        (2, "ISO_IR 192", "ISO_IR 100", "ISO_IR 100", "Yamada^Tarou=??^??"),
    ],
)
def test_an_answer_names_its_character_set(server, number, asked_in, peers_own, label, name):
    title = server.add_peer(104, charset=peers_own)
    keys = {"StudyInstanceUID": f"1.{number}", "PatientName": "", "SpecificCharacterSet": asked_in}
    _, (study,) = find(server, "STUDY", title=title, **keys)
    assert (study.get("SpecificCharacterSet"), str(study.PatientName)) == (label, name)


def test_an_unlabelled_query_is_in_the_peers_character_set(server):
    title = server.add_peer(104, charset="ISO_IR 126")
    assert len(find(server, "STUDY", title=title, PatientName="διον*".encode("iso8859_7"))[1]) == 2


def fuzzy_option(asked=b"\1\1\1\1\1"):
    option = SOPClassExtendedNegotiation()
    option.sop_class_uid, option.service_class_application_information = STUDY_ROOT, asked
    return option


def test_fuzzy_matching_has_to_be_negotiated(server):
    assert find(server, "STUDY", PatientName="jorg mull") == ([0], [])
    with associated(server, STUDY_ROOT, ext_neg=[fuzzy_option()]) as association:
        assert association.acceptor.sop_class_extended == {STUDY_ROOT: b"\1\1\1\1\0"}
        assert len(ask(association, "STUDY", PatientName="jorg mull")[1]) == 2


def test_the_match_limit_and_a_cancel(start, tmp_path):
    server = start("limits.matches = 3")
    first = instance()
    server.store(*(samples.encoded(instance(first, TextValue="x" * 50_000)) for _ in range(400)))
    assert find(server, "IMAGE", SOPInstanceUID="")[0] == [0xFF00] * 3 + [0xA700]
    keys = ["QueryRetrieveLevel=IMAGE", f"StudyInstanceUID={first.StudyInstanceUID}", "TextValue"]
    log = tools.scu(
        "findscu", server, "-v", "-S", "--cancel", 1, *(a for k in keys for a in ("-k", k))
    ).stdout
    assert "Final Find Response (Cancel" in log and log.count("(Pending)") < 400


@pytest.fixture(scope="module")
def associations(server):
    contexts = [(STUDY_ROOT, uids.ImplicitVRLittleEndian), (PATIENT_ROOT, uids.ExplicitVRBigEndian)]
    with (
        associated(server, *contexts) as plain,
        associated(server, *contexts, ext_neg=[fuzzy_option()]) as fuzzy,
    ):
        yield {False: plain, True: fuzzy}


VALUES = {
    "PatientName": [
        "",
        "*",
        "doe",
        "Doe^*",
        "*ö*",
        "mull",
        "ΔΙΟΝ*",
        "山田^太郎",
        "j doe",
        "D?e\\Y*",
    ],
    "PatientID": ["P_1", "P_?", "P%", "P_1\\P_2"],
    "StudyDate": ["20200101", "-20200102", "20200102-", "20200101-20200103", "2020"],
    "StudyTime": ["04", "0430-1230", "-08", "10-"],
    "ModalitiesInStudy": ["CT", "CT\\US", "M?"],
    "Modality": ["SR", "MR"],
    "KVP": ["100", "101.0"],
    "Rows": [2, 5],
    "InstanceNumber": ["1"],
}
LEVELS = {
    "PATIENT": ("/patients", "PatientID"),
    "STUDY": ("/studies", "StudyInstanceUID"),
    "SERIES": ("/series", "SeriesInstanceUID"),
    "IMAGE": ("/instances", "SOPInstanceUID"),
}
KEYS = st.lists(
    st.sampled_from([(k, v) for k, values in VALUES.items() for v in values]), max_size=3
).map(dict)


@settings(max_examples=150)
@given(st.sampled_from(list(LEVELS)), KEYS, st.sampled_from([None, "C1", "C*"]), st.booleans())
def test_c_find_and_qido_agree(server, associations, level, keys, code, is_fuzzy):
    (path, unique), model = LEVELS[level], PATIENT_ROOT if level == "PATIENT" else STUDY_ROOT
    in_url = keys | ({"ProcedureCodeSequence.CodeValue": code} if code else {})
    response = server.get(path, fuzzymatching=is_fuzzy and model == STUDY_ROOT, **in_url)
    keys = {unique: "", "PatientName": "", "SpecificCharacterSet": "ISO_IR 192"} | keys
    sequence = [item(CodeValue=code)] if code else None
    statuses, found = ask(
        associations[is_fuzzy], level, model, ProcedureCodeSequence=sequence, **keys
    )
    assert statuses[-1] == (0xA900 if response.status_code == 400 else 0)
    expected = (
        [pydicom.Dataset.from_json(each) for each in response.json()]
        if response.status_code == 200
        else []
    )
    assert [(f.get(unique), f.PatientName) for f in found] == [
        (e.get(unique), e.PatientName) for e in expected
    ]
