"""The archives that are measured, and the outside clients that measure them."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import httpx

from tests.rig import postgres, seaweed, tools
from tests.rig.server import FILMROOM, Server, wait_for

RECEIVER = "BENCH"
"""The title of the C-MOVE destination."""

_CYCLE = """
local paths, at = {%s}, 0
request = function() at = at %% #paths + 1; return wrk.format("GET", paths[at]) end
done = function(summary, latency)
  local e = summary.errors
  print("result", summary.requests, summary.duration, summary.bytes,
        e.connect + e.read + e.write + e.status + e.timeout,
        latency:percentile(50), latency:percentile(99))
end
"""


@dataclass(frozen=True)
class Load:
    rate: float
    size: float
    """Of an answer, on average."""
    median: float
    p99: float


@dataclass
class Subject:
    name: str
    url: str
    title: str
    port: int
    folder: Path
    pids: Sequence[int] = ()
    headers: dict[str, str] = field(default_factory=dict)

    def get(self, path: str, accept: str) -> httpx.Response:
        headers = self.headers | {"Accept": accept}
        return httpx.get(
            self.url + path, headers=headers, trust_env=False, timeout=300
        ).raise_for_status()

    def curl(
        self, path: str, *arguments: object, accept: str = "application/dicom+json"
    ) -> tuple[float, int]:
        """The seconds to the last byte, by curl's own clock, and the size of the answer."""
        told = ["-fsSg", "-o", os.devnull, "-w", "%{time_total} %{size_download}", "-H", "Expect:"]
        done = tools.run("curl", *told, *self._header_flags(accept), *arguments, self.url + path)
        seconds, size = done.stdout.split()
        return float(seconds), int(size)

    def stow(self, body: Path) -> None:
        kind = 'Content-Type: multipart/related; type="application/dicom"; boundary=b0undary'
        self.curl("/studies", "-X", "POST", "-H", kind, "-T", body)

    def scu(self, name: str, *arguments: object) -> str:
        return tools.run(name, "-aec", self.title, "127.0.0.1", self.port, *arguments).stdout

    def wrk(
        self, paths: Sequence[str], accept: str, seconds: int = 3, connections: int = 6
    ) -> Load:
        base, script = httpx.URL(self.url).path.rstrip("/"), self.folder / "cycle.lua"
        script.write_text(_CYCLE % ",".join(f'"{base}{path}"' for path in paths))
        shape = ["-t1", f"-c{connections}", f"-d{seconds}", "--timeout", "30", "-s", script]
        output = tools.run("wrk", *shape, *self._header_flags(accept), self.url).stdout
        count, micros, size, errors, median, p99 = map(float, output.split("result")[1].split())
        assert count and not errors, output
        return Load(count / micros * 1e6, size / count, median / 1e6, p99 / 1e6)

    def peak_memory(self) -> float:
        """Of its largest process, in MB."""
        states = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return max(
            (int(re.findall(r"VmHWM:\s*(\d+)", each)[0]) / 1000 for each in states), default=0
        )

    def cpu_seconds(self) -> float:
        ticks = (
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
            for pid in self.pids
        )
        return sum(int(each) for pair in ticks for each in pair) / os.sysconf("SC_CLK_TCK")

    def _header_flags(self, accept: str) -> list[str]:
        pairs = (self.headers | {"Accept": accept}).items()
        return [flag for name, value in pairs for flag in ("-H", f"{name}: {value}")]


@contextmanager
def filmroom(
    folder: Path, receiver: int = 1, settings: str = "", with_token: bool = False
) -> Iterator[Subject]:
    folder.mkdir(exist_ok=True)
    peer = f"\n[peers.{RECEIVER}]\nhost = '127.0.0.1'\nport = {receiver}"
    server = Server(folder, settings + peer, command=FILMROOM, workers="", log_format="json")
    try:
        subject = Subject("Filmroom", server.url, "FILMROOM", server.port, folder, server.workers)
        if with_token:
            made = server.api("POST", "tokens", {"name": "bench", "role": "admin"})
            subject.name, subject.headers = (
                "With a token",
                {"Authorization": f"Bearer {made['token']}"},
            )
        yield subject
    finally:
        server.stop()


@contextmanager
def shared(folder: Path, receiver: int) -> Iterator[Subject]:
    with postgres.server(durable=True) as database, seaweed.server() as s3:
        settings = f"{s3.settings()}catalog.url = '{database.create()}'"
        with filmroom(folder, receiver, settings) as subject:
            subject.name = "PostgreSQL and S3"
            yield subject


@contextmanager
def orthanc(folder: Path, receiver: int, root: Path) -> Iterator[Subject]:
    """Debian's, from this system or from one that debootstrap has put into `root`."""
    folder.mkdir()
    http, dimse = tools.free_port(), tools.free_port()
    settings = {
        "StorageDirectory": str(folder / "data"),
        "HttpPort": http,
        "DicomPort": dimse,
        "RemoteAccessAllowed": False,
        "DicomAlwaysAllowFind": True,
        "DicomAlwaysAllowMove": True,
        "DicomModalities": {RECEIVER: [RECEIVER, "127.0.0.1", receiver]},
        "Plugins": [str(next(root.glob("usr/lib/**/libOrthancDicomWeb.so.*")))],
        "KeepAlive": True,
        "TcpNoDelay": True,
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))
    (loader,) = root.glob("usr/lib/*-linux-gnu/ld-linux-*.so.?")
    command = [
        loader,
        "--library-path",
        loader.parent,
        root / "usr/sbin/Orthanc",
        folder / "orthanc.json",
    ]
    dictionary = next(root.glob("usr/share/*dcmtk*/dicom.dic"))
    environment = os.environ | tools.on_loopback() | {"DCMDICTPATH": str(dictionary)}
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=environment, stderr=log) as process,
    ):
        try:
            wait_for(lambda: tools.is_listening(http) and tools.is_listening(dimse))
            time.sleep(0.5)
            version = httpx.get(f"http://127.0.0.1:{http}/system", trust_env=False).json()[
                "Version"
            ]
            yield Subject(
                f"Orthanc {version}",
                f"http://127.0.0.1:{http}/dicom-web",
                "ORTHANC",
                dimse,
                folder,
                [process.pid],
            )
        finally:
            process.kill()
