"""An archive with some history, and all that a client can see of it."""

from tests.rig.samples import instance
from tests.rig.server import path_of


def shown(server):
    found = [
        server.get(path, includefield="all", orderby="StudyInstanceUID").text
        for path in ("/studies", "/series", "/instances")
    ]
    return [text.replace(server.root, "") for text in found]


def eventful(server):
    """Stores, and then a new version, a correction and a deletion."""
    first, gone = instance(InstanceNumber=1, PatientName="Müller"), instance()
    server.store(first, instance(first, InstanceNumber=2), gone)
    first.SeriesDescription = "Again"
    server.store(first)
    correction = {"study": first.StudyInstanceUID, "attributes": {"PatientID": "Right"}}
    server.api("POST", "corrections", correction)
    assert server.http.delete(path_of(gone, "study")).status_code == 204
    return first, gone
