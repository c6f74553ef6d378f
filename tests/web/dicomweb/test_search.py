from xml.etree import ElementTree

import pytest

from tests.rig.samples import instance, uid
from tests.rig.server import parts, path_of


@pytest.fixture(scope="module")
def first(server):
    first = instance(
        Modality="CT", StudyDescription="Head", PatientAge="040Y", KVP=120, SeriesNumber=1
    )
    others = instance(first), instance(first, SeriesInstanceUID=uid(), SeriesNumber=2)
    return server.store(first, *others, instance(PatientID=first.PatientID))


def test_each_resource_lists_and_counts_its_level(server, first):
    study, series = path_of(first, "study"), path_of(first, "series")
    expected = {
        "/patients": 1, "/studies": 2, "/series": 3, "/instances": 4,
        f"{study}/series": 2, f"{study}/instances": 3, f"{series}/instances": 2,
    }  # fmt: skip
    for path, count in expected.items():
        assert len(server.find(path, PatientID=first.PatientID)) == count
        assert server.get(f"{path}/count", PatientID=first.PatientID).json() == {"count": count}


def test_a_result_carries_the_levels_that_its_path_leaves_open(server, first):
    (wide,) = server.find("/instances", SOPInstanceUID=first.SOPInstanceUID)
    (narrow,) = server.find(
        f"{path_of(first, 'series')}/instances", SOPInstanceUID=first.SOPInstanceUID
    )
    assert (wide.PatientID, wide.Modality, wide.Rows) == (first.PatientID, "CT", 2)
    assert "PatientID" not in narrow and narrow.RetrieveURL == server.url + path_of(first)


@pytest.mark.parametrize(
    "query",
    [
        "includefield=00101010%2C00080060,KVP",
        "includefield=PatientAge&includefield=Modality",
        "includefield=all",
    ],
)
def test_includefield_leaves_out_lower_levels(server, first, query):
    (study,) = server.find(f"/studies?StudyInstanceUID={first.StudyInstanceUID}&{query}")
    assert study.PatientAge == "040Y" and "Modality" not in study and "KVP" not in study


@pytest.mark.parametrize("field", ["KVP", "all"])
def test_an_instance_returns_anything_from_its_header(server, first, field):
    (found,) = server.find("/instances", SOPInstanceUID=first.SOPInstanceUID, includefield=field)
    assert found.KVP == 120 and "PixelData" not in found


def test_pages_cover_the_matches_and_warn_of_more(server, first):
    wanted = {"PatientID": first.PatientID, "orderby": "-SeriesNumber"}
    pages = [server.get("/instances", limit=3, offset=offset, **wanted) for offset in (0, 3)]
    assert pages[0].json() + pages[1].json() == server.get("/instances", **wanted).json()
    assert pages[0].json()[0]["00200011"]["Value"] == [2]
    assert pages[0].headers["warning"].startswith("299 ") and "warning" not in pages[1].headers


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("PatinetID=1", "PatinetID"),
        ("patientid=1", "PatientID"),
        ("0010002=1", "0010002"),
        ("StudyDate=yesterday", "StudyDate"),
        ("StudyDate=20201345", "StudyDate"),
        ("SeriesNumber=one", "SeriesNumber"),
        ("StudyInstanceUID=1.2.*", "StudyInstanceUID"),
        ("PatientID.PatientName=x", "PatientID"),
        ("limit=-1", "limit"),
        ("offset=x", "offset"),
        ("fuzzymatching=perhaps", "fuzzymatching"),
        ("includefield=Nonsense", "Nonsense"),
        ("orderby=KVP", "KVP"),
    ],
)
def test_a_bad_query_is_named(server, query, named):
    response = server.get(f"/studies?{query}")
    assert (response.status_code, response.headers["content-type"]) == (
        400,
        "application/problem+json",
    )
    assert named in response.json()["detail"]


def test_an_unknown_parameter_is_ignored_with_a_harmless_warning(server, first):
    response = server.get("/studies", PatientID=first.PatientID, **{'x"\r\nSet-Cookie: é': "1"})
    assert len(response.json()) == 2 and "set-cookie" not in response.headers
    assert "x%22%0D%0ASet-Cookie: %C3%A9" in response.headers["warning"]


def test_no_match_is_204_or_by_a_setting_an_empty_list(server, start):
    assert server.get("/studies", PatientID="nobody").status_code == 204
    response = start("[http]\nempty_search_status = 200").get("/studies")
    assert (response.status_code, response.json()) == (200, [])


@pytest.mark.parametrize(
    "accept",
    [
        "",
        "application/json",
        "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
        'multipart/related; type="application/octet-stream", application/dicom+json',
        'multipart/related; type="application/dicom+xml"; q=0.5, application/dicom+json',
    ],
)
def test_json_is_the_default(server, first, accept):
    response = server.get("/studies", accept, PatientID=first.PatientID)
    assert response.headers["content-type"] == "application/dicom+json"


@pytest.mark.parametrize(
    "accept", ["multipart/related; type=application/dicom+xml", "application/dicom+json;q=0, */*"]
)
def test_xml_has_a_part_for_each_match(server, first, accept):
    found = parts(server.get("/studies", accept, PatientID=first.PatientID))
    names = [ElementTree.fromstring(body).findtext(".//{*}FamilyName") for _, body in found]
    assert names == ["Test", "Test"]


def test_an_impossible_accept_lists_what_there_is(server):
    response = server.get("/studies", "text/html")
    assert response.status_code == 406 and "application/dicom+json" in response.text
