"""Studies in doubt, their correction, and all the ways by which a study leaves the archive."""

from pydicom import Dataset

from tests.rig import dimse, tools
from tests.rig.samples import instance, item, read, uid
from tests.rig.server import parts, path_of

KNOWN = {"PatientName": "Doe^Jane", "PatientBirthDate": "19700101", "PatientSex": "F"}


def in_doubt(server, **changes):
    """A second study under a known ID, and the items that it opens."""
    known = server.store(instance(**KNOWN))
    arrived = server.store(instance(PatientID=known.PatientID, **KNOWN | changes))
    return arrived, server.listed("qa", patient_id=known.PatientID)


def correct(server, data_set, **attributes):
    body = {"study": data_set.StudyInstanceUID, "attributes": attributes}
    return server.api("POST", "corrections", body)["items"][0]


def ways_out(server, sent):
    """The instance, as each transaction gives it."""
    keys = {"StudyInstanceUID": sent.StudyInstanceUID, "SeriesInstanceUID": sent.SeriesInstanceUID}
    uri = {
        "studyUID": sent.StudyInstanceUID,
        "seriesUID": sent.SeriesInstanceUID,
        "objectUID": sent.SOPInstanceUID,
    }
    with dimse.provider(sent.SOPClassUID) as peer:
        move = ["-S", "-aem", server.add_peer(peer.port), "-k", "0008,0052=STUDY"]
        tools.scu("movescu", server, *move, "-k", f"0020,000D={sent.StudyInstanceUID}")
    objects = [
        Dataset.from_json(server.get(f"{path_of(sent)}/metadata").json()[0], lambda _: b""),
        read(server.fetch(sent)),
        read(server.fetch(sent, "1.2.840.10008.1.2.5")),
        read(parts(server.get(path_of(sent, "study")))[0][1]),
        read(
            server.get(
                f"{server.root}/wado", requestType="WADO", contentType="application/dicom", **uri
            ).content
        ),
        dimse.get(server, sent)[0],
        peer.stored[0][1],
    ]
    matches = [
        server.find(StudyInstanceUID=sent.StudyInstanceUID)[0],
        server.find("/instances", includefield="all", **keys)[0],
        dimse.find(server, QueryRetrieveLevel="IMAGE", PatientName="", PatientID="", **keys)[0],
    ]
    return objects, matches


def commitment_failure(server, data_set):
    reference = item(
        ReferencedSOPClassUID=data_set.SOPClassUID, ReferencedSOPInstanceUID=data_set.SOPInstanceUID
    )
    body = item(ReferencedSOPSequence=[reference]).to_json()
    result = Dataset.from_json(
        server.post(body, "application/dicom+json", f"/commitment-requests/{uid()}").json()
    )
    return result.FailedSOPSequence[0].FailureReason if "FailedSOPSequence" in result else 0
