"""Typed settings: flags over FILMROOM_* variables over filmroom.toml. Call `load`."""

import codecs
import ipaddress
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from enum import StrEnum
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)

from app.errors import CannotStart

MIB, GIB = 1 << 20, 1 << 30
DEFAULT_FILE = Path("filmroom.toml")

# Not settings: the test suite's variables, and those that Kubernetes sets for our service.
_OTHERS_VARIABLES = re.compile(r"FILMROOM_(TEST_|SERVICE_|PORT_\d|PORT=tcp:)")


def _cores() -> int:
    return min(os.cpu_count() or 1, 8)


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
_COMMAS = BeforeValidator(_comma_list)
Port = Annotated[int, Field(ge=0, le=65535)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], _COMMAS]
Service = Literal["echo", "store", "find", "move", "get", "commit"]


class Part(StrEnum):
    WEB = "web"
    DIMSE = "dimse"
    JOBS = "jobs"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Http(Section):
    port: Port = 8080
    """The HTTP port; 0 picks a free one."""
    workers: PositiveInt = Field(default_factory=_cores)
    """Web processes. The default is one for each core, up to 8."""
    tls: bool = False
    """Serve HTTPS, with `tls.certificate`."""
    public_url: Annotated[str, AfterValidator(_web_address)] | None = None
    """The address at which clients reach the archive's root through a proxy."""
    cors_origins: Origins = ()
    """Origins whose pages may call the archive."""
    empty_search_status: Annotated[Literal[200, 204], BeforeValidator(int)] = 204
    """The answer to a search with no match: 204, or 200 with an empty list."""
    upload_timeout: PositiveFloat = 120
    """Seconds that an upload may stay silent."""


class Dicom(Section):
    port: Port = 11112
    """The DIMSE port; 0 picks a free one."""
    workers: PositiveInt = Field(default_factory=_cores)
    """DIMSE processes. The default is one for each core, up to 8."""
    ae_title: AeTitle = "FILMROOM"
    """The archive's AE title."""
    aliases: Annotated[tuple[AeTitle, ...], _COMMAS] = ()
    """Other titles that it answers to; `*` stands for any."""
    original_ae_title: AeTitle | None = None
    """A title under which C-MOVE and C-GET give objects as received, without corrections."""
    admit: Literal["auto", "listed", "anyone"] = "auto"
    """Who may associate: `listed` peers or `anyone`. `auto` is `anyone` on loopback with no public
    URL, and otherwise `listed`."""
    pdu_size: Annotated[ByteSize, Field(ge=4096, le=16 * MIB)] = ByteSize(MIB)
    """The largest PDU that peers are told to send."""
    connect_timeout: PositiveFloat = 30
    """Seconds in which a connection has to be made, and then an association."""
    idle_timeout: PositiveFloat = 600
    """Seconds that a peer may stay silent, or take nothing, within an association."""
    classes: Annotated[tuple[Uid, ...], _COMMAS] = ()
    """The only SOP classes that C-STORE takes. With none listed, it takes any."""
    syntaxes: Annotated[tuple[Uid, ...], _COMMAS] = ()
    """Transfer syntaxes to prefer, in order. A lossy one never beats a lossless one on offer."""
    tls: Literal["off", "optional", "required"] = "off"
    """TLS on the DIMSE port: `off`, `optional` beside plain connections, or `required`."""
    client_certificates: bool = False
    """Over TLS, admit only peers with a certificate from `tls.authority`."""


class Tls(Section):
    certificate: Path | None = None
    """The archive's certificate and its chain, in PEM."""
    key: Path | None = None
    """Its private key, unless that is in the same file."""
    authority: Path | None = None
    """The certificates that peers' are checked against. Outgoing, the default is the system's."""


class Oidc(Section):
    issuer: Annotated[str, AfterValidator(_issuer_address)] | None = None
    """The OpenID Connect issuer whose JWTs are accepted, exactly as their `iss` has it."""
    audience: str = "filmroom"
    """What a JWT's `aud` has to include."""
    jwks_url: Annotated[str, AfterValidator(_issuer_address)] | None = None
    """Where its keys are. The default is to ask the issuer."""
    role_claim: str = "roles"
    """The claim that lists a user's roles. Dots lead into objects: `realm_access.roles`."""
    reader: str = "reader"
    """The name in that claim that makes a reader."""
    writer: str = "writer"
    """The same for a writer."""
    admin: str = "admin"
    """The same for an admin."""


class Audit(Section):
    syslog: Annotated[str, Field(pattern=r"^(udp|tcp|tls)://[^/\s]+$")] | None = None
    """Also send the audit trail here: `udp://host:514`, `tcp://host:601` or `tls://host:6514`."""


class Jobs(Section):
    threads: PositiveInt = 8
    """How many jobs run at once. One peer gets two of them at most."""
    attempts: PositiveInt = 300
    """How often a job is tried. The pause doubles from 1 s to 10 minutes, so 300 span two days."""
    keep_days: PositiveFloat = 30
    """How long a job stays listed once it is done. One that failed stays."""


class Peer(Section):
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)]
    """The peer's address or host name."""
    port: Port = 104
    """The port on which it listens."""
    allow: tuple[Service, ...] = get_args(Service)
    """The services that it may use."""
    charset: str | None = None
    """The Specific Character Set that its C-FIND answers are in, and its unlabelled queries."""
    warnings: bool = True
    """Whether C-STORE may answer it with B000, which some devices take for a failure."""
    commitment: Literal["new", "same"] = "new"
    """Where a commitment report goes: on a `new` association, or on the `same` one if it can."""
    tls: bool = False
    """Call it over TLS, and admit it only over TLS."""
    check_name: bool = True
    """When calling it over TLS, require its certificate to name its host."""


class Catalog(Section):
    url: str | None = None
    """A PostgreSQL URL. Without one, the catalog is SQLite in the data folder."""


class Storage(Section):
    url: Annotated[str, AfterValidator(_bucket_address)] | None = None
    """`s3://bucket/prefix`, with keys in the usual `AWS_*` variables. Without one, the files are
    in the data folder."""
    endpoint: Annotated[str, AfterValidator(_web_address)] | None = None
    """The address of the S3 service, unless that is Amazon's."""
    syntax: str | None = None
    """The UID of a lossless transfer syntax in which to keep images that come uncompressed. The
    file then differs from the one that was received; see [Pixels](pixels.md#a-storage-syntax)."""


class Limits(Section):
    instance_size: ByteSize = ByteSize(32 * GIB)
    """The largest instance."""
    header_size: ByteSize = ByteSize(256 * MIB)
    """The largest header, bulk values aside. Each element and item counts 32 bytes more."""
    inflated_size: ByteSize = ByteSize(32 * GIB)
    """The most that one deflated data set, gzip stream or ZIP may inflate to."""
    frame_size: ByteSize = ByteSize(GIB)
    """The largest frame that is decoded."""
    sequence_depth: Annotated[int, Field(ge=1, le=80)] = 64
    """How deep sequences may nest."""
    free_disk: ByteSize = ByteSize(GIB)
    """Storing stops when less than this is free."""
    matches: PositiveInt = 20_000
    """The most matches in one answer to a search that spans patients."""
    scanned: PositiveInt = 20_000
    """The most records that one search reads to match attributes that are not indexed."""
    associations: PositiveInt = 100
    """The most DIMSE associations at once."""


class Settings(Section):
    data: Path = Path("data")
    """The folder for the files and the catalog."""
    host: str = "127.0.0.1"
    """The address on which both ports listen."""
    roles: Annotated[tuple[Part, ...], _COMMAS, Field(min_length=1)] = tuple(Part)
    """What `serve` runs on this node."""
    insecure: bool = False
    """Serve beyond loopback without credentials."""
    duplicates: Literal["version", "keep-first", "reject"] = "version"
    """What to do with other content under a known SOP Instance UID: `version` serves the newest
    and keeps the earlier, `keep-first` drops the newcomer, and `reject` refuses it with 0111."""
    patient_conflicts: Literal["flag", "hold", "off"] = "flag"
    """When a known Patient ID comes with another name, birth date or sex: `flag` opens a QA item,
    `hold` also hides the study until that is resolved, and `off` does neither."""
    verify_days: NonNegativeFloat = 30
    """How often a running archive rehashes all its files; 0 is never."""
    fallback_charset: str = "ISO_IR 100"
    """The character set of text that has no usable label and is not UTF-8."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """`debug`, `info`, `warning` or `error`."""
    log_format: Literal["auto", "text", "json"] = "auto"
    """`text` or `json`. `auto` is text on a terminal."""
    http: Http = Http()
    dicom: Dicom = Dicom()
    catalog: Catalog = Catalog()
    storage: Storage = Storage()
    tls: Tls = Tls()
    oidc: Oidc = Oidc()
    audit: Audit = Audit()
    jobs: Jobs = Jobs()
    limits: Limits = Limits()
    peers: dict[AeTitle, Peer] = {}

    @property
    def exposed(self) -> bool:
        """Whether other machines can reach the archive."""
        return self.http.public_url is not None or not is_loopback(self.host)


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def load(file: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Read the settings. `flags` maps dotted names to values; None means not given."""
    if file is None and (named := os.environ.get("FILMROOM_CONFIG")):
        file = Path(named)
    if file is None and DEFAULT_FILE.exists():
        file = DEFAULT_FILE
    values = _read_file(file) if file else {}
    for name, value in [*_variables(), *(flags or {}).items()]:
        section, _, key = name.rpartition(".")
        table = values.setdefault(section, {}) if section else values
        if value is not None and isinstance(table, dict):
            table[key] = value
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        faults = (_explain(fault["loc"], fault["type"], fault["msg"]) for fault in error.errors())
        raise CannotStart("\n".join(faults)) from error


def names(model: type[BaseModel] = Settings, prefix: str = "", key: str = "NAME") -> Iterator[str]:
    """Every setting's dotted name, with `key` standing for a peer's."""
    for name, field in model.model_fields.items():
        kind = field.annotation
        if get_origin(kind) is dict:
            yield from names(get_args(kind)[1], f"{prefix}{name}.{key}.")
        elif isinstance(kind, type) and issubclass(kind, Section):
            yield from names(kind, f"{prefix}{name}.")
        else:
            yield prefix + name


def _read_file(file: Path) -> dict[str, Any]:
    try:
        raw = file.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
        values = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except OSError as error:
        raise CannotStart(f"Cannot read the settings file {file}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise CannotStart(f"{file} is not UTF-8 text; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise CannotStart(f"{file} is not valid TOML: {error}") from error
    for table, keys in ((values, ["data"]), (values.get("tls"), Tls.model_fields)):
        for key in keys:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = file.parent / Path(table[key]).expanduser()
    return values


def _variables() -> Iterator[tuple[str, str]]:
    known = {
        "FILMROOM_" + name.upper().replace(".", "_"): name for name in names() if "NAME" not in name
    }
    for variable, value in os.environ.items():
        if not variable.startswith("FILMROOM_") or variable == "FILMROOM_CONFIG":
            continue
        if name := known.get(variable.replace("__", "_")):
            if value:
                yield name, value
        elif not _OTHERS_VARIABLES.match(f"{variable}={value}"):
            raise CannotStart(_unknown(variable, known))


def _explain(location: Sequence[str | int], kind: str, message: str) -> str:
    name = ".".join(str(part) for part in location if part != "[key]")
    if kind != "extra_forbidden":
        return f"The setting {name} is not valid: {message.removeprefix('Value error, ')}"
    key = str(location[1]) if len(location) > 2 else "NAME"
    return _unknown(name, [*names(key=key), *Settings.model_fields])


def _unknown(name: str, known: Iterable[str]) -> str:
    known = list(known)
    # The right word under the wrong heading is a likelier slip than a similar word.
    misplaced = [each for each in known if each.split(".")[-1] == name.split(".")[-1]]
    nearest = get_close_matches(name, misplaced or known, n=1, cutoff=0)[0]
    return f"Unknown setting {name}; the nearest valid one is {nearest}"
