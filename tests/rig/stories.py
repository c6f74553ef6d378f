"""An archive with some history, and all that a client can see of it."""

from tests.rig.reports import ct_report, scan
from tests.rig.samples import instance, uid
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


def well_used(server):
    """A little of everything that an archive stores. It gives the tokens.

    The server has to hold studies in doubt. Its client is left with the admin token.
    """

    def correct(data_set, **attributes):
        body = {"study": data_set.StudyInstanceUID, "attributes": attributes, "reason": "typo"}
        return server.api("POST", "corrections", body)["items"][0]

    def delete(data_set, level):
        assert server.http.delete(path_of(data_set, level)).status_code == 204
        return server.listed("trash")[0]["id"]

    plain = instance(PatientID="PLAIN", PatientName="Müller^Jörg", StudyDescription="First")
    server.store(plain, *(instance(plain, StudyDescription="Later") for _ in range(5)))
    versioned = instance(PatientID="VERSIONS", SeriesDescription="One")
    server.store(versioned, instance(versioned))
    for description in ("Two", "Three", "Two"):
        versioned.SeriesDescription = description
        server.store(versioned)
    corrected = server.store(instance(PatientID="CORRECTED", PatientName="Mistyped"))
    correct(corrected, PatientName="Right^Name")
    server.api("POST", f"corrections/{correct(corrected, AccessionNumber='A1')['id']}/undo")
    server.store(*(instance(PatientID="TWIN", PatientName="Twin") for _ in range(2)))
    server.api("POST", "corrections/merge", {"patient": {"id": "TWIN"}, "into": {"id": "PLAIN"}})
    for name in ("Accepted", "Held"):
        server.store(instance(PatientID="VERSIONS", PatientName=name))
    server.api("POST", f"qa/{server.listed('qa')[1]['id']}/accept")
    trashed, restored, purged = (server.store(instance()) for _ in range(3))
    correct(trashed, PatientName="In^Trash")
    delete(trashed, "study")
    delete(server.store(instance(restored, SeriesInstanceUID=uid())), "series")
    server.api("POST", f"trash/{delete(restored, 'instance')}/restore")
    server.api("DELETE", f"trash/{delete(purged, 'study')}")
    server.store(ct_report(30, scan(10), scan(20), PatientID="DOSE"))
    assert server.command("dose").returncode == 0
    server.api("POST", "worklist", {"PatientID": "EXPECTED", "PatientName": "Due^Soon"})
    server.add_peer(104, "CT1")
    tokens = {}
    for name, role in (("admin", "admin"), ("revoked", "reader")):
        made = server.api("POST", "tokens", {"name": name, "role": role})
        tokens[name] = made["token"]
        server.http.headers["Authorization"] = f"Bearer {tokens['admin']}"
    server.api("DELETE", f"tokens/{made['id']}")
    return tokens
