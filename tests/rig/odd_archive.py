"""An archive on loopback with the habits of real ones, over DICOMweb and DIMSE.

It matches as simple servers do, by comparing text, and shares no code with Filmroom's matcher.
"""

import json
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from pydicom.datadict import keyword_for_tag
from pydicom.uid import SecondaryCaptureImageStorage
from pynetdicom import AE, build_context, evt

from tests.rig.dimse import STUDY_ROOT_FIND
from tests.rig.samples import encoded, item
from tests.rig.server import RELATED, related

STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"
UID_KEYS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
LEVELS = dict(zip(("studies", "series", "instances"), UID_KEYS, strict=True))
KNOWN = {
    "STUDY": "StudyInstanceUID StudyDate StudyTime PatientID PatientName PatientBirthDate",
    "SERIES": "StudyInstanceUID SeriesInstanceUID Modality",
    "IMAGE": "StudyInstanceUID SeriesInstanceUID SOPInstanceUID",
}


def text_matches(keyword, wanted, value):
    if keyword.endswith(("Date", "Time")) and "-" in wanted:
        low, high = wanted.split("-")
        return bool(value) and low <= value and (not high or value <= high)
    options = wanted.replace(",", "\\").replace("[", "[[]").split("\\")
    return any(fnmatchcase(value, option) for option in options)


@dataclass
class OddArchive:
    objects: list = field(default_factory=list)
    cap: int | None = None
    """The most matches that a query has."""
    says_so: bool = False
    """At the cap it gives a Warning, or status A700."""
    counts: bool = True
    pages: bool = True
    """It obeys `offset`."""
    max_limit: int = 10_000
    ignored: tuple = ()
    """The keys that it does not match on."""
    lost: set = field(default_factory=set)
    """The instances that it lists, and whose files it has lost."""
    spoil: object = staticmethod(lambda rows: rows)
    """Changes a page of DICOM JSON."""
    sent: list = field(default_factory=list)
    query_count: int = 0

    def selected(self, keys):
        return [
            one
            for one in self.objects
            if all(
                text_matches(keyword, wanted, str(one.get(keyword) or ""))
                for keyword, wanted in keys.items()
                if wanted and keyword not in self.ignored
            )
        ]

    def find(self, level, keys):
        """Return the matches up to the cap, and whether there are more."""
        self.query_count += 1
        known = KNOWN[level].split()
        groups = {}
        for one in self.selected({name: keys[name] for name in known if name in keys}):
            groups.setdefault(one.get(UID_KEYS[level]), []).append(one)
        rows = []
        for members in groups.values():
            row = item(**{name: members[0].get(name, "") for name in known})
            if self.counts and level == "STUDY":
                row.NumberOfStudyRelatedInstances = len(members)
                row.NumberOfStudyRelatedSeries = len({one.SeriesInstanceUID for one in members})
            elif self.counts and level == "SERIES":
                row.NumberOfSeriesRelatedInstances = len(members)
            rows.append(row)
        return rows[: self.cap], len(rows) > (self.cap or len(rows))


@contextmanager
def over_http(archive):
    """Yield its DICOMweb root."""

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def answer(self, status, body=b"", length=None, **headers):
            self.send_response(status)
            for name, value in (headers | {"Content_Length": length or len(body)}).items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self):
            url = urlsplit(self.path)
            steps = url.path.strip("/").split("/")
            keys = dict(zip(UID_KEYS.values(), steps[1::2], strict=False))
            if len(steps) % 2:
                self.search(LEVELS[steps[-1]], keys, dict(parse_qsl(url.query)))
            else:
                self.retrieve(archive.selected(keys))

        def search(self, level, keys, query):
            limit, offset = int(query.pop("limit")), int(query.pop("offset", 0))
            if limit > archive.max_limit:
                return self.answer(400)
            query.pop("includefield", None)
            keys |= {keyword_for_tag(int(tag, 16)): value for tag, value in query.items()}
            rows, has_more = archive.find(level, keys)
            page = rows[offset if archive.pages else 0 :][:limit]
            body = json.dumps(archive.spoil([row.to_json_dict() for row in page])).encode()
            warning = {}
            if page and has_more and archive.says_so:
                warning["Warning"] = "299 old: There are additional results that can be requested"
            return self.answer(200, body, Content_Type="application/dicom+json", **warning)

        def retrieve(self, wanted):
            """Break off at the first lost file, as Orthanc does."""
            is_lost = [one.SOPInstanceUID in archive.lost for one in wanted]
            given = wanted[: is_lost.index(True)] if any(is_lost) else wanted
            if not given:
                return self.answer(500 if wanted else 404)
            archive.sent += [one.SOPInstanceUID for one in given]
            body = related(*map(encoded, given))
            return self.answer(200, body, len(body) + any(is_lost), Content_Type=RELATED)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def over_dimse(archive, destination_port):
    """Yield its port. It moves to whatever listens on `destination_port`."""

    def keys_of(event):
        keys = {}
        for element in event.identifier:
            values = element.value if element.VM > 1 else [element.value or ""]
            keys[element.keyword] = "\\".join(map(str, values))
        keys.pop("SpecificCharacterSet", None)
        return keys.pop("QueryRetrieveLevel"), keys

    def on_find(event):
        rows, has_more = archive.find(*keys_of(event))
        for row in rows:
            yield (0xFF01 if archive.ignored else 0xFF00), row
        if has_more and archive.says_so:
            yield 0xA700, None

    def on_move(event):
        wanted = archive.selected(keys_of(event)[1])
        contexts = [build_context(SecondaryCaptureImageStorage)]
        yield "127.0.0.1", destination_port, {"contexts": contexts}
        yield len(wanted)
        for one in wanted:
            archive.sent.append(one.SOPInstanceUID)
            yield 0xFF00, one

    entity = AE("OLD")
    entity.add_supported_context(STUDY_ROOT_FIND)
    entity.add_supported_context(STUDY_ROOT_MOVE)
    handlers = [(evt.EVT_C_FIND, on_find), (evt.EVT_C_MOVE, on_move)]
    running = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        yield running.server_address[1]
    finally:
        entity.shutdown()
