"""Set up the client of an S3 service: its keys, its time limits and whom it trusts."""

import os
import ssl
import tempfile
from functools import cache
from pathlib import Path
from typing import IO, Any

import botocore.session
from botocore.config import Config
from botocore.httpsession import get_cert_path

from app.config import Storage
from app.errors import Unreachable

ATTEMPTS = 3
"""How often a request is tried."""


def create_client(settings: Storage, profile: str | None, authority: Path | None) -> Any:
    """Return a client, which trusts `authority` beside the authorities that it would anyway."""
    # Missing credentials should be an error at once, not a call to a cloud's metadata address.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    config = Config(
        connect_timeout=5,
        read_timeout=30,
        retries={"mode": "standard", "total_max_attempts": ATTEMPTS},
        max_pool_connections=64,
        tcp_keepalive=True,
        parameter_validation=False,
        # Many stores refuse the newer checksums. All of them check Content-MD5.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        s3={"addressing_style": "path" if settings.endpoint else "auto"},
    )
    session = botocore.session.Session(profile=profile)
    region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
    trusted = None
    if authority:
        chosen = session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
        usual = [chosen] if chosen else [get_cert_path(True), ssl.get_default_verify_paths().cafile]
        trusted, _ = _joined_bundle(authority, *(Path(name) for name in usual if name))
    return session.create_client(
        "s3", region, endpoint_url=settings.endpoint, verify=trusted, config=config
    )


@cache
def _joined_bundle(*paths: Path) -> tuple[str, IO[bytes]]:
    """Join files of certificates, as botocore takes only one. Return the path and the open file.

    The cache keeps the file open. On Linux it is in memory, as a service may have no /tmp.
    """
    try:
        certificates = b"\n".join(path.read_bytes() for path in paths)
    except OSError as error:
        raise Unreachable(f"Cannot load {error.filename}: {error.strerror}") from error
    file: IO[bytes]
    if hasattr(os, "memfd_create"):
        file = os.fdopen(os.memfd_create("authorities"), "wb")
        name = f"/proc/self/fd/{file.fileno()}"
    else:
        file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        name = file.name
    file.write(certificates)
    file.flush()
    return name, file
