"""Define the types of value that settings have, and how each is validated."""

import ipaddress
import re
from enum import StrEnum
from functools import lru_cache
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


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
Port = Annotated[int, Field(ge=0, le=65535)]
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
