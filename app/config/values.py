"""The kinds of value that settings have."""

import ipaddress
import re
from enum import StrEnum
from functools import lru_cache
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MIB, GIB = 1 << 20, 1 << 30


def _ae_title(title: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title.strip()):
        raise ValueError("an AE title is 1 to 16 ASCII characters, with no backslash")
    return title.strip()


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    plain = re.fullmatch(r"[\w.~:/%\[\]-]+", url, re.ASCII)
    if parts.scheme not in ("http", "https") or not parts.hostname or not plain:
        raise ValueError("expected an address such as https://pacs.example.org")
    return url.rstrip("/")


def is_confidential(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))


def _issuer_address(url: str) -> str:
    if not is_confidential(url):
        raise ValueError("expected an https address, or an http one on loopback")
    return url


def _bucket_address(url: str) -> str:
    if not re.fullmatch(r"s3://[A-Za-z0-9._-]{3,255}(/[^\s?#]*)?", url):
        raise ValueError("expected s3://bucket or s3://bucket/prefix")
    return url


def _origin(origin: str) -> str:
    return origin if origin == "*" else _web_address(origin).lower()


def _comma_list(value: object) -> object:
    if isinstance(value, str):
        return re.findall(r"[^\s,\"']+", value.strip().removeprefix("[").removesuffix("]"))
    return value


AeTitle = Annotated[str, AfterValidator(_ae_title)]
Uid = Annotated[str, Field(pattern=r"^[0-9]+(\.[0-9]+)+$", max_length=64)]
COMMAS = BeforeValidator(_comma_list)
Port = Annotated[int, Field(ge=0, le=65535)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], COMMAS]
WebAddress = Annotated[str, AfterValidator(_web_address)]
IssuerAddress = Annotated[str, AfterValidator(_issuer_address)]
BucketAddress = Annotated[str, AfterValidator(_bucket_address)]
Service = Literal["echo", "store", "find", "move", "get", "commit", "worklist", "mpps"]


class Part(StrEnum):
    WEB = "web"
    DIMSE = "dimse"
    JOBS = "jobs"


class Section(BaseModel):
    model_config = ConfigDict(
        defer_build=True, extra="forbid", frozen=True, use_attribute_docstrings=True
    )


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
