"""Define the types of value that settings have, and how each is validated."""

import ipaddress
import re
from enum import StrEnum
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
MAX_PORT = 65535

_HOST = r"[A-Za-z0-9_.:%-]{1,253}"
_MAX_SYNTAXES = 64  # each gets a presentation context, of which an association has 128


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, default_port: int) -> Address:
    """Read `HOST`, `HOST:PORT` or `[IPV6]:PORT`. Raises `ValueError`."""
    match = re.fullmatch(r"(?:\[(?P<ipv6>.+)\]|(?P<name>[^:]+))(?::(?P<port>[0-9]{1,5}))?", text)
    host = match["ipv6"] or match["name"] if match else text
    port = int(match["port"]) if match and match["port"] else default_port
    has_stray_colon = ":" in host and not _is_ip_address(host)
    if not re.fullmatch(_HOST, host) or has_stray_colon or port > MAX_PORT:
        raise ValueError("expected HOST, HOST:PORT or [IPV6]:PORT")
    return Address(host, port)


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _check_address(text: str) -> str:
    parse_address(text, default_port=0)
    return text


def _parse_strict_uid(uid: str) -> str:
    if len(uid) > 64 or not re.fullmatch(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+", uid):
        raise ValueError("a UID is up to 64 digits and dots, and no number in it has a leading 0")
    return uid


def _parse_syntax_uid(uid: str) -> str:
    if len(uid) > 64 or not re.fullmatch(r"[0-9]+(\.[0-9]+)+", uid):
        raise ValueError("expected the UID of a transfer syntax, such as 1.2.840.10008.1.2.1")
    return uid


def _parse_version_name(name: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", name.strip()):
        raise ValueError("a version name is 1 to 16 ASCII characters, with no backslash")
    return name.strip()


def _parse_ae_title(title: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title.strip()):
        raise ValueError("an AE title is 1 to 16 ASCII characters, with no backslash")
    return title.strip()


def _parse_web_address(url: str) -> str:
    parts = urlsplit(url)
    has_safe_characters = re.fullmatch(r"[\w.~:/%\[\]-]+", url, re.ASCII)
    if parts.scheme not in ("http", "https") or not parts.hostname or not has_safe_characters:
        raise ValueError("expected an address such as https://pacs.example.org")
    return url.rstrip("/")


def is_confidential(url: str) -> bool:
    """Tell whether traffic to a URL is hidden from the network: by TLS, or by staying local."""
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))


def _parse_issuer_address(url: str) -> str:
    if not is_confidential(url):
        raise ValueError("expected an https address, or an http one on loopback")
    return url


def _parse_bucket_address(url: str) -> str:
    if not re.fullmatch(r"s3://[A-Za-z0-9._-]{3,255}(/[^\s?#]*)?", url):
        raise ValueError("expected s3://bucket or s3://bucket/prefix")
    return url


def _parse_origin(origin: str) -> str:
    return origin if origin == "*" else _parse_web_address(origin).lower()


def _split_at_commas(value: object) -> object:
    """Split a list that is written as text, such as `a,b` or `["a", "b"]`."""
    if isinstance(value, str):
        return re.findall(r"[^\s,\"']+", value.strip().removeprefix("[").removesuffix("]"))
    return value


AeTitle = Annotated[str, AfterValidator(_parse_ae_title)]
Uid = Annotated[str, Field(pattern=r"^[0-9]+(\.[0-9]+)+$", max_length=64)]
COMMA_SEPARATED = BeforeValidator(_split_at_commas)
"""Lets a list be given as text with commas, as it is in an environment variable."""
StrictUid = Annotated[str, AfterValidator(_parse_strict_uid)]
"""A UID that is valid by PS3.5 9.1, as one that the archive gives out has to be."""
SyntaxUids = Annotated[
    tuple[Annotated[str, AfterValidator(_parse_syntax_uid)], ...],
    Field(max_length=_MAX_SYNTAXES),
    COMMA_SEPARATED,
]
VersionName = Annotated[str, AfterValidator(_parse_version_name)]
Port = Annotated[int, Field(ge=0, le=MAX_PORT)]
HostAndPort = Annotated[str, AfterValidator(_check_address)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_parse_origin)], ...], COMMA_SEPARATED]
WebAddress = Annotated[str, AfterValidator(_parse_web_address)]
IssuerAddress = Annotated[str, AfterValidator(_parse_issuer_address)]
BucketAddress = Annotated[str, AfterValidator(_parse_bucket_address)]
Service = Literal["echo", "store", "find", "move", "get", "commit", "worklist", "mpps"]
"""A DIMSE service that a peer may be allowed to use."""


class NodeRole(StrEnum):
    """A role that a node can run."""

    WEB = "web"
    DIMSE = "dimse"
    JOBS = "jobs"


class Section(BaseModel):
    """A table of the settings file. It is immutable, and refuses keys that it does not know."""

    model_config = ConfigDict(
        defer_build=True, extra="forbid", frozen=True, use_attribute_docstrings=True
    )


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    """Tell whether a host is `localhost` or a loopback address. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
