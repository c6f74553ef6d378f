"""`filmroom serve` as a real process on free loopback ports."""

import email.policy
import os
import re
import signal
import subprocess
import sys
import time
from email.parser import BytesParser
from pathlib import Path
from tempfile import NamedTemporaryFile

import httpx
from pydicom import Dataset

from tests.rig import samples
from tests.rig.forked import Forked

FILMROOM = str(Path(sys.executable).with_name("filmroom"))
# The keys of the tests' own S3 server. No other credentials may be found, nor looked for.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ |= {
    "AWS_ACCESS_KEY_ID": "filmroom",
    "AWS_SECRET_ACCESS_KEY": "for-tests-only",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "no_proxy": "*",
}
CLEAN_ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("FILMROOM_")}
RELATED = 'multipart/related; type="application/dicom"; boundary=b0undary'


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def filmroom(*arguments, cwd=Path(__file__).parent, env=None):
    """Run a command, away from any filmroom.toml in the checkout."""
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as errors:
        process = Forked(arguments, cwd, CLEAN_ENVIRONMENT | (env or {}), out.name, errors.name)
        try:
            status = process.wait(100)
        finally:
            process.kill()
        return subprocess.CompletedProcess(process.args, status, out.read(), errors.read())


def related(*parts):
    """A multipart body. A part is a file, or its header lines and its content."""
    pairs = (p if isinstance(p, tuple) else ("Content-Type: application/dicom", p) for p in parts)
    pieces = (b"--b0undary\r\n%b\r\n\r\n%b\r\n" % (lines.encode(), body) for lines, body in pairs)
    return b"".join(pieces) + b"--b0undary--\r\n"


def parts(response):
    """Each part's headers and content, as the standard library reads them."""
    assert response.is_success, response.text
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    message = BytesParser(policy=email.policy.compat32).parsebytes(head + response.content)
    assert message.is_multipart() and not message.defects
    return [(dict(each.items()), each.get_payload(decode=True)) for each in message.get_payload()]


def path_of(data_set, level="instance"):
    steps = [
        f"/studies/{data_set.StudyInstanceUID}",
        f"/series/{data_set.SeriesInstanceUID}",
        f"/instances/{data_set.SOPInstanceUID}",
    ]
    return "".join(steps[: ["study", "series", "instance"].index(level) + 1])


class Server:
    """Forked, unless a `command` is named. What acts at a start, as LD_PRELOAD does, needs one."""

    def __init__(
        self, folder, settings="", *flags, command=None, workers=1, log_format="text", env=None
    ):
        self.folder, self.data = folder, folder / "data"
        self.config = folder / "filmroom.toml"
        self.config.write_text(settings)
        self._log = folder / "log"
        counts = {
            "FILMROOM_LOG_FORMAT": log_format,
            "FILMROOM_HTTP_WORKERS": str(workers),
            "FILMROOM_DICOM_WORKERS": str(workers),
        }
        arguments = ["serve", "--http-port", "0", "--dicom-port", "0", *flags]
        env = CLEAN_ENVIRONMENT | counts | (env or {})
        with self._log.open("w") as log:
            if command:
                options = {"stdout": log, "stderr": log, "start_new_session": True}
                self.process = subprocess.Popen(
                    [command, *arguments], cwd=folder, env=env, **options
                )
            else:
                self.process = Forked(arguments, folder, env, self._log, self._log)
        wait_for(lambda: "  Data " in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        root = re.search(r"(https?://\S+)/dicomweb", self.log)
        port = re.search(r"DIMSE .*:(\d+)", self.log)
        self.root, self.port = root and root[1], port and int(port[1])
        self.url = f"{self.root}/dicomweb"
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def workers(self):
        pid = self.process.pid
        return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def stop(self):
        self.http.close()
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        """Every process at once, as a power cut would."""
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def get(self, path, accept="*/*", headers=None, **params):
        return self.http.get(
            path, params=params or None, headers={"Accept": accept, **(headers or {})}
        )

    def post(self, body, content_type=RELATED, path="/studies", **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.http.post(path, content=body, headers={"Content-Type": content_type, **headers})

    def store(self, *objects):
        files = [samples.encoded(each) if isinstance(each, Dataset) else each for each in objects]
        response = self.post(related(*files))
        if response.status_code != 200:  # an image that lacks pixels is stored, with a warning
            assert response.status_code == 202, response.text
            answer = Dataset.from_json(response.json())
            warnings = [each.get("WarningReason") for each in answer.ReferencedSOPSequence]
            assert set(warnings) - {None} == {0xB007}, response.text
            assert not {"FailedSOPSequence", "OtherFailuresSequence"} & set(answer.dir())
        return objects[0]

    def find(self, path="/studies", **params):
        response = self.get(path, **params)
        assert response.status_code in (200, 204), response.text
        return [Dataset.from_json(each) for each in response.json()] if response.content else []

    def fetch(self, data_set, syntax="*", **params):
        accept = f"application/dicom; transfer-syntax={syntax}"
        response = self.get(path_of(data_set), accept, **params)
        assert response.status_code == 200, response.text
        return response.content

    def add_peer(self, port, title=None, **more):
        title = title or f"P{samples.uid()[-12:]}"
        peer = {"host": "127.0.0.1", "port": port, **more}
        assert self.http.put(f"{self.root}/api/v1/peers/{title}", json=peer).is_success
        return title

    def api(self, method, path, body=None, status=None, **options):
        """A management route's answer, which has to be a success unless `status` is given."""
        response = self.http.request(method, f"{self.root}/api/v1/{path}", json=body, **options)
        assert response.status_code == status or (response.is_success and not status), response.text
        return response.json() if response.content else None

    def listed(self, name, /, **params):
        return self.api("GET", name, params=params)["items"]

    def jobs(self, **params):
        return self.listed("jobs", **params)

    def command(self, *arguments):
        return filmroom(*arguments, cwd=self.folder)

    def file_of(self, data_set):
        wanted = data_set.SOPInstanceUID.encode()
        files = sorted(
            (self.data / "objects").rglob("*.dcm"), key=lambda path: -path.stat().st_mtime_ns
        )
        return next(path for path in files if wanted in path.read_bytes()[:400])

    def has_no_spools(self):
        return not any(not path.suffix for path in (self.data / "incoming").glob("*/*"))
