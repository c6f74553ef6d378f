import gzip
import io
import json
import socket
import zipfile
from xml.etree import ElementTree

import pytest
from dicomweb_client import DICOMwebClient
from pydicom import Dataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.uid import MPEG4HP41, UID

from tests.rig import samples, tools
from tests.rig.samples import encoded, instance, item, uid
from tests.rig.server import RELATED, parts, path_of, related, wait_for

TYPED = b"--b\r\nContent-Type: application/dicom\r\n\r\n%b\r\n--b--\r\n"
PLAIN = "multipart/related; boundary=b"


def zipped(file):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as bundle:
        bundle.writestr("../a/b", file)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content_type", "wrap"),
    [
        ('multipart/related; type="application/dicom"; boundary="b"', TYPED.__mod__),
        ("Multipart/Related;BOUNDARY=b;Type=Application/DICOM", TYPED.__mod__),
        ("multipart/related; type=application/dicom", TYPED.__mod__),
        (PLAIN, TYPED[:-2].__mod__),
        (PLAIN, TYPED.replace(b"\r\n", b"\n").__mod__),
        (PLAIN, TYPED.replace(b"dicom", b"dicom; transfer-syntax=1.2.840.10008.1.2.1").__mod__),
        (PLAIN, b"--b\r\n\r\n%b\r\n--b--".__mod__),
        (PLAIN, b"--b\r\n%b\r\n--b--".__mod__),
        (PLAIN, lambda file: (bytes([each]) for each in TYPED % file)),
        ("application/dicom", bytes),
        ("application/zip", zipped),
        ("application/gzip", gzip.compress),
    ],
)
def test_each_kind_of_body_is_stored(server, content_type, wrap):
    sent = instance()
    assert server.post(wrap(encoded(sent)), content_type).status_code == 200
    assert server.fetch(sent) == encoded(sent)


def test_a_gzip_encoded_request_is_stored(server):
    sent = instance()
    body = gzip.compress(related(encoded(sent)))
    assert server.post(body, Content_Encoding="gzip").status_code == 200
    assert server.fetch(sent) == encoded(sent)
    assert server.post(body[:40], Content_Encoding="gzip").status_code in (400, 409)


@pytest.mark.parametrize("how", [["-F", "file=@{}"], ["--data-binary", "@{}"]])
def test_curl(server, tmp_path, how):
    sent = instance()
    path = samples.saved(sent, tmp_path)
    tools.run("curl", "-f", how[0], how[1].format(path), f"{server.url}/studies")
    assert server.fetch(sent) == path.read_bytes()


def test_dicomweb_client_stores_finds_and_retrieves(server):
    client, sent = DICOMwebClient(server.url), instance(EncapsulatedDocument=bytes(range(256)) * 8)
    sent = samples.read(encoded(sent))
    uids = sent.StudyInstanceUID, sent.SeriesInstanceUID, sent.SOPInstanceUID
    result = client.store_instances([sent], sent.StudyInstanceUID)
    assert result.RetrieveURL == server.url + path_of(sent, "study")
    assert result.ReferencedSOPSequence[0].RetrieveURL == server.url + path_of(sent)
    (study,) = client.search_for_studies(search_filters={"PatientID": sent.PatientID})
    assert Dataset.from_json(study).StudyInstanceUID == uids[0]
    assert (
        len(client.search_for_series(uids[0])) == len(client.search_for_instances(*uids[:2])) == 1
    )
    assert client.retrieve_study(uids[0]) == client.retrieve_series(*uids[:2]) == [sent]
    assert client.retrieve_instance(*uids) == sent
    assert client.retrieve_instance_frames(*uids, [1]) == [sent.PixelData]
    uri = client.retrieve_instance_metadata(*uids)["00420011"]["BulkDataURI"]
    assert client.retrieve_bulkdata(uri) == [sent.EncapsulatedDocument]
    assert client.retrieve_bulkdata(uri, byte_range=(2, 4)) == [b"\2\3\4"]


def test_one_bad_part_costs_only_itself(server):
    good, bad = instance(), instance()
    response = server.post(related(encoded(bad)[:-3], b"junk", encoded(good)))
    result = Dataset.from_json(response.json())
    assert (response.status_code, response.headers["content-type"]) == (
        202,
        "application/dicom+json",
    )
    assert result.ReferencedSOPSequence[0].ReferencedSOPInstanceUID == good.SOPInstanceUID
    (failed,), (other,) = result.FailedSOPSequence, result.OtherFailuresSequence
    assert (failed.ReferencedSOPInstanceUID, failed.FailureReason) == (bad.SOPInstanceUID, 0xC000)
    assert "cut short" in failed.TextValue and other.TextValue.startswith("part 2: Not DICOM")
    assert server.post(related(encoded(bad)[:-3])).status_code == 409


@pytest.mark.parametrize(
    ("body", "content_type", "status"),
    [
        (b"", RELATED, 400),
        (b"no boundary here", RELATED, 400),
        (b"--b0undary--\r\n", RELATED, 400),
        (related(b"junk"), RELATED, 400),
        (b"", "application/dicom", 400),
        (b"text", "text/plain", 415),
        (related(b"x"), RELATED.replace("application/dicom", "text/plain"), 415),
    ],
)
def test_a_request_with_nothing_to_store_is_refused(server, body, content_type, status):
    assert server.post(body, content_type).status_code == status


def test_an_instance_of_another_study_is_refused(server):
    response = server.post(related(encoded(instance())), path=f"/studies/{uid()}")
    assert response.status_code == 409
    assert Dataset.from_json(response.json()).FailedSOPSequence[0].FailureReason == 0xA900


def test_results_come_as_xml_too(server):
    sent = instance()
    response = server.post(related(encoded(sent)), Accept="application/dicom+xml")
    found = ElementTree.fromstring(response.content).find(".//*[@tag='00081155']/{*}Value")
    assert found.text == sent.SOPInstanceUID


def test_limits_give_413_and_a_silent_upload_is_dropped(start):
    server = start("[limits]\ninstance_size = '2 KB'\n[http]\nupload_timeout_seconds = 0.3")
    large = encoded(instance(PixelData=bytes(3000)))
    for response in server.post(large, "application/dicom"), server.post(related(large)):
        assert response.status_code == 413 and "limits.instance_size" in response.text
    with socket.create_connection(("127.0.0.1", server.http.base_url.port)) as connection:
        head = b"POST /dicomweb/studies HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999\r\n\r\n"
        connection.sendall(head + encoded(instance(PixelData=None)))
        assert connection.recv(100).startswith(b"HTTP/1.1 400")
    wait_for(server.has_no_spools)
    assert server.find() == []


@pytest.mark.parametrize(
    ("sop_class", "syntax"),
    [("1.2.392.200036.9125.1.1.2", "1.2.3.4.5"), ("1.2.840.10008.5.1.4.1.1.77.1.4.1", MPEG4HP41)],
)
def test_any_class_in_any_syntax_is_kept(server, sop_class, syntax):
    sent = instance(SOPClassUID=sop_class, syntax=UID(syntax), PixelData=encapsulate([b"opaque"]))
    server.store(sent)
    ((headers, content),) = parts(
        server.get(path_of(sent), 'multipart/related; type="application/dicom"')
    )
    assert (headers["Content-Type"], content) == (
        f"application/dicom; transfer-syntax={syntax}",
        encoded(sent),
    )


def test_objects_without_a_patient_have_resources_of_their_own(server):
    palette = samples.bundled("palettes/hotiron.dcm").read_bytes()
    protocol = instance(
        SOPClassUID="1.2.840.10008.5.1.4.38.1", HangingProtocolName="Chest", PixelData=None,
        StudyInstanceUID=None, SeriesInstanceUID=None,
        HangingProtocolDefinitionSequence=[item(Modality="DX")],
    )  # fmt: skip
    assert "/color-palettes" in server.post(related(palette)).text
    assert server.post(related(encoded(instance())), path="/color-palettes").status_code == 409
    assert server.post(related(palette), path="/color-palettes").status_code == 200
    assert server.post(related(encoded(protocol)), path="/hanging-protocols").status_code == 200
    (found,) = server.find("/color-palettes", ContentLabel="HOT_IRON")
    assert server.get(found.RetrieveURL, "application/dicom").content == palette
    (found,) = server.find(
        "/hanging-protocols", **{"HangingProtocolDefinitionSequence.Modality": "DX"}
    )
    assert found.HangingProtocolName == "Chest"
    assert server.get(f"/color-palettes/{protocol.SOPInstanceUID}").status_code == 404


def described(data_set):
    return data_set.to_json_dict() | {"7FE00010": {"vr": "OW", "BulkDataURI": "urn:pixels"}}


def post_pieces(server, root_type, metadata, *bulk):
    pieces = [
        (f"Content-Type: {kind}\r\nContent-Location: urn:pixels", data) for kind, data in bulk
    ]
    body = related((f"Content-Type: {root_type}", metadata), *pieces)
    return server.post(body, RELATED.replace("application/dicom", root_type))


def test_json_metadata_with_bulk_parts(server):
    sent = instance(PatientName="Müller=山田")
    metadata = json.dumps([described(sent)]).encode()
    assert post_pieces(server, "application/dicom+json", metadata).status_code == 409
    bulk = ("application/octet-stream", sent.PixelData)
    assert post_pieces(server, "application/dicom+json", metadata, bulk).status_code == 200
    stored = samples.read(server.fetch(sent))
    assert (stored.PatientName, stored.PixelData) == (sent.PatientName, sent.PixelData)


def test_a_jpeg_part_describes_its_own_pixels(server):
    source = samples.read(samples.bundled("SC_rgb_jpeg_dcmtk.dcm").read_bytes())
    frame = next(generate_frames(source.PixelData))
    sent = instance()
    metadata = {key: a for key, a in described(sent).items() if not key.startswith("0028")}
    post_pieces(
        server, "application/dicom+json", json.dumps([metadata]).encode(), ("image/jpeg", frame)
    )
    stored = samples.read(server.fetch(sent))
    assert stored.file_meta.TransferSyntaxUID == source.file_meta.TransferSyntaxUID
    assert (stored.Rows, stored.SamplesPerPixel) == (source.Rows, 3)
    assert list(generate_frames(stored.PixelData)) == [frame]


def test_xml_metadata_from_dcmtk(server, tmp_path):
    sent = instance(PatientName="Müller^Jörg", ProcedureCodeSequence=[item(CodeValue="<&>")])
    tools.run("dcm2xml", "-nat", "+Eb", samples.saved(sent, tmp_path), tmp_path / "x")
    metadata = (tmp_path / "x").read_bytes()
    assert post_pieces(server, "application/dicom+xml", metadata).status_code == 200
    stored = samples.read(server.fetch(sent))
    assert (stored.PatientName, stored.ProcedureCodeSequence) == (
        "Müller^Jörg",
        sent.ProcedureCodeSequence,
    )


def test_xml_entities_are_refused(server):
    metadata = b'<!DOCTYPE a [<!ENTITY b "c">]><NativeDicomModel>&b;</NativeDicomModel>'
    assert "not acceptable XML" in post_pieces(server, "application/dicom+xml", metadata).text
