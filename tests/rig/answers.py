"""Everything that a client can see of an archive, as plain JSON that can be compared."""

import hashlib

from tests.rig import dimse
from tests.rig.samples import read
from tests.rig.server import path_of

DECIDED = ("corrections", "qa", "trash", "tokens")
"""The management lists that have to outlast the catalog."""


def answers(server, lists=DECIDED):
    def text(path, **params):
        response = server.get(path, **params)
        return [response.status_code, response.text.replace(server.root, "")]

    def digest(path, accept, **params):
        response = server.get(path, accept, **params)
        return [response.status_code, hashlib.sha256(response.content).hexdigest()]

    levels = ("/patients", "/studies", "/series", "/instances")
    seen = {path: text(path, includefield="all") for path in levels}
    for found in server.find("/instances"):
        path, as_stored = path_of(found), "application/dicom; transfer-syntax=*"
        anonymous = server.get(path, as_stored, anonymize="yes")
        seen[path] = {
            "metadata": text(f"{path}/metadata"),
            "object": digest(path, as_stored),
            "pseudonym": anonymous.is_success and read(anonymous.content).SOPInstanceUID,
            "versions": [digest(path, as_stored, version=n, original="true") for n in (1, 2, 3)],
        }
    if server.port:
        keys = {"StudyInstanceUID": "", "PatientID": "", "PatientName": ""}
        matches = dimse.find(server, QueryRetrieveLevel="STUDY", **keys)
        seen["C-FIND"] = [[str(each.get(name)) for name in keys] for each in matches]
    seen["dose"] = sorted(server.listed("dose/events"), key=lambda each: each["uid"])
    return seen | {name: server.listed(name, limit=1000) for name in lists}
