"""A throwaway S3 server on loopback: SeaweedFS, with its telemetry off."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.rig import tools
from tests.rig.server import wait_for

WEED = Path(sys.prefix, "seaweedfs/bin/weed")  # where `make seaweedfs` puts it
BUCKET = "archive"
KEY_WITHOUT_RIGHTS = "guest"  # which may do only what a bucket's policy allows


class Seaweed:
    def __init__(self, folder):
        names = [f"{e}.port{k}" for e in ("s3", "master", "volume", "filer") for k in ("", ".grpc")]
        ports = {name: tools.free_port() for name in names}
        keys = {
            "accessKey": os.environ["AWS_ACCESS_KEY_ID"],
            "secretKey": os.environ["AWS_SECRET_ACCESS_KEY"],
        }
        user = {"name": "filmroom", "credentials": [keys], "actions": ["Admin"]}
        guest = {"name": "guest", "credentials": [keys | {"accessKey": KEY_WITHOUT_RIGHTS}]}
        (folder / "s3.json").write_text(json.dumps({"identities": [user, guest]}))
        self._folder = folder
        self._options = ports | {
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "dir": folder,
            "s3.config": folder / "s3.json",
            "s3.port.iceberg": 0,
            "s3.localSocket": folder / "s3.sock",
            "filer.localSocket": folder / "filer.sock",
            "master.volumeSizeLimitMB": 1024,
            "master.electionTimeout": "1s",
            "volume.max": 40,
            "volume.minFreeSpace": 0,
            "volume.preStopSeconds": 0,
        }
        self.port = ports["s3.port"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.client = botocore.session.get_session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=self.endpoint,
            config=Config(retries={"total_max_attempts": 1}),
        )

    def start(self):
        self.launch()
        self.wait_until_ready()

    def launch(self):
        flags = [f"-{name}={value}" for name, value in self._options.items()]
        self._process = subprocess.Popen(
            [WEED, "-logtostderr", "server", "-s3", *flags],
            cwd=self._folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def wait_until_ready(self):
        wait_for(self._takes_objects, 90)

    def stop(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        for name, port in self._options.items():
            if name.endswith(".grpc"):  # it has no setting for where these go
                Path(f"/tmp/seaweedfs-{name.split('.')[0]}-grpc-{port}.sock").unlink(
                    missing_ok=True
                )

    def place(self):
        """The storage settings of a new, empty prefix."""
        return {"url": f"s3://{BUCKET}/{uuid.uuid4().hex}", "endpoint": self.endpoint}

    def settings(self):
        """The same, for the top of a settings file."""
        return "".join(f"storage.{name} = '{value}'\n" for name, value in self.place().items())

    def _takes_objects(self):
        assert self._process.poll() is None, "SeaweedFS has ended"
        if not tools.is_listening(self.port):
            return False
        try:
            if not self.client.list_buckets().get("Buckets"):
                self.client.create_bucket(Bucket=BUCKET)
            for _ in range(2):  # a new server takes one write, and stalls the next for some 20 s
                self.client.put_object(Bucket=BUCKET, Key="probe", Body=bytes(100_000))
            return True
        except (BotoCoreError, ClientError):
            return False


@contextmanager
def server():
    with launched() as running:
        running.wait_until_ready()
        yield running


@contextmanager
def launched():
    if not WEED.exists():
        tools.lacking("SeaweedFS (`make seaweedfs`)")
    with tempfile.TemporaryDirectory() as folder:
        running = Seaweed(Path(folder))
        try:
            running.launch()
            yield running
        finally:
            running.stop()
