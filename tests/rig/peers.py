"""Other people's archives, on loopback."""

import json
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx

from tests.rig import samples, tools


@contextmanager
def orthanc(folder, archive_port=1, **more):
    web, dimse = tools.free_port(), tools.free_port()
    plugins = [*map(str, Path("/usr/share/orthanc/plugins").glob("libOrthancDicomWeb.so"))]
    configuration = {
        "DicomPort": dimse,
        "HttpPort": web,
        "StorageDirectory": str(folder),
        "MaximumStorageCacheSize": 0,  # or it would not notice what a test does to its files
        "DicomModalities": {"archive": ["FILMROOM", "127.0.0.1", archive_port]},
        "Plugins": plugins or tools.lacking("Orthanc's DICOMweb plugin"),
    }
    (folder / "orthanc.json").write_text(json.dumps(configuration | more))
    root = f"http://127.0.0.1:{web}"
    with (
        tools.listening("Orthanc", web, folder / "orthanc.json"),
        httpx.Client(base_url=root, trust_env=False, timeout=60) as http,
    ):

        def store(*objects):
            for each in objects:
                http.post("/instances", content=samples.encoded(each)).raise_for_status()

        def held():
            ids = http.get("/instances").json()
            return [samples.read(http.get(f"/instances/{each}/file").content) for each in ids]

        yield SimpleNamespace(
            port=dimse, url=f"{root}/dicom-web", store=store, held=held, http=http
        )


@contextmanager
def dcmqrscp(folder, archive_port):
    port = tools.free_port()
    (folder / "qr").mkdir()
    (folder / "qr.cfg").write_text(
        f"NetworkTCPPort = {port}\nMaxPDUSize = 16384\nMaxAssociations = 16\n"
        f"HostTable BEGIN\narchive = (FILMROOM, 127.0.0.1, {archive_port})\nHostTable END\n"
        f"VendorTable BEGIN\nVendorTable END\n"
        f"AETable BEGIN\nOLD {folder / 'qr'} RW (99, 99mb) ANY\nAETable END\n"
    )

    def store(*objects):
        files = (samples.saved(each, folder) for each in objects)
        tools.run("storescu", "-aec", "OLD", "127.0.0.1", port, *files)

    with tools.listening("dcmqrscp", port, "-c", folder / "qr.cfg"):
        yield SimpleNamespace(port=port, store=store)


def listed(title, port, more=""):
    return f"[peers.{title}]\nhost = '127.0.0.1'\nport = {port}\n{more}\n"
