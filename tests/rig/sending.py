"""A DICOMweb peer whose answers a test chooses, and an archive that sends to it step by step."""

import json
import time
from contextlib import contextmanager
from email import message_from_bytes
from functools import partial
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

from app.catalog.repositories import job_queue
from app.main import NETWORKS
from app.services import jobs
from app.services.background.job_registry import KINDS
from tests.rig import relay, samples
from tests.rig.embedded import Embedded
from tests.rig.samples import instance, item

DICOM_JSON = {"Content-Type": "application/dicom+json"}


def receipt(stored=(), failed=(), status=200, reason=None, warning=None):
    """An answer to STOW-RS that lists these instances."""

    def listed(data_sets, **more):
        return [item(ReferencedSOPInstanceUID=each.SOPInstanceUID, **more) for each in data_sets]

    body = item(
        ReferencedSOPSequence=listed(stored, WarningReason=warning) or None,
        FailedSOPSequence=listed(failed, FailureReason=reason) or None,
    )
    return status, DICOM_JSON, body.to_json().encode()


def bare(status, **headers):
    return status, {name.replace("_", "-"): value for name, value in headers.items()}, b""


def _read_parts(request):
    while request.headers["Transfer-Encoding"] == "chunked":
        size = int(request.rfile.readline(), 16)
        request.body += request.rfile.read(size + 2)[:-2]
        if not size:
            break
    head = f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode()
    parts = message_from_bytes(head + request.body).get_payload()
    return [samples.read(part.get_payload(decode=True)) for part in parts]


@contextmanager
def web_peer(on_store=lambda request: receipt(request.parts), on_search=None):
    """Notes each request in `stores` or `searches`. By default a search finds what is in `held`."""
    peer = SimpleNamespace(stores=[], searches=[], held=[])

    def search(request):
        wanted = parse_qs(urlsplit(request.path).query).get("SOPInstanceUID", ())
        found = [each.SOPInstanceUID for each in peer.held if each.SOPInstanceUID in wanted]
        rows = [item(SOPInstanceUID=uid).to_json_dict() for uid in found]
        return 200, DICOM_JSON, json.dumps(rows).encode()

    def answer(request):
        if request.command == "GET":
            peer.searches.append(request)
            return (on_search or search)(request)
        request.parts = _read_parts(request)
        peer.stores.append(request)
        return on_store(request)

    with relay.serving(answer) as peer.url:
        yield peer


class Sender(Embedded):
    """An archive in the test's process, whose jobs run only when the test says so."""

    def study(self, count=1, **attributes):
        first = instance(InstanceNumber=1, **attributes)
        others = [instance(first, InstanceNumber=n + 1, **attributes) for n in range(1, count)]
        self.store(first, *others)
        return [first, *others]

    def add(self, peer, **settings):
        """Add a peer that has a `url`, or else a DIMSE `port`, and return its title."""
        if hasattr(peer, "url"):
            return self.add_peer(1, url=peer.url, **settings)
        return self.add_peer(peer.port, **settings)

    def send(self, title, study):
        """Add a job that sends a study, and return it after its first attempt."""
        job = self.api("POST", f"peers/{title}/send", {"study": study[0].StudyInstanceUID})
        return self.attempt(job["id"])

    def correct(self, study, **attributes):
        body = {"study": study[0].StudyInstanceUID, "attributes": attributes}
        return self.api("POST", "corrections", body)["items"][0]["id"]

    def queue(self, kind, payload, peer, key=None):
        add = partial(job_queue.add, kind=kind, order=payload, peer=peer, key=key)
        return self.archive.catalog.write(add).id

    def attempt(self, job_id):
        """Run a job now, whether or not it is due, and return it with the `pause` that follows."""

        def claim(connection):
            table = job_queue.job
            connection.execute(table.update().where(table.c.id == job_id).values(due_at=0))
            return job_queue.claim(connection, job_id)

        claimed = self.archive.catalog.write(claim)
        started_at = time.time()
        jobs.attempt(self.archive, claimed, partial(KINDS[claimed.kind], self.archive, NETWORKS))
        with self.archive.catalog.read() as connection:
            job = job_queue.by_id(connection, job_id)
        return SimpleNamespace(
            id=job.id,
            state=job.state,
            result=job.result,
            error=job.error,
            pause=job.due_at - started_at,
        )
