"""Define the settings that concern other systems: peers, routes, webhooks, pulls and prefetch."""

import re
from datetime import date
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from app.config.film import Film
from app.config.value_types import (
    COMMA_SEPARATED,
    MAX_PORT,
    Address,
    AeTitle,
    HostAndPort,
    Port,
    Section,
    Service,
    SyntaxUids,
    Uid,
    WebAddress,
    is_confidential,
    parse_address,
)

_MAX_HOSTS = 32


def _to_search_value(value: object) -> object:
    """Write a number or a list as the text of a search key. Leave the rest to be refused."""
    items = value if isinstance(value, list) else [value]
    if all(isinstance(item, str | int) for item in items):
        return "\\".join(str(item) for item in items)
    return value


def _parse_token_address(url: str) -> str:
    is_plain_address = re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", url, re.ASCII)
    if not (is_plain_address and is_confidential(url)):
        raise ValueError("expected an https address, or an http one on loopback")
    return url


def _parse_proxy_address(url: str) -> str:
    match = re.fullmatch(
        r"https?://([^\s/?#@]+@)?([\w.-]+|\[[\da-fA-F:.]+\])(:(?P<port>\d{1,5}))?/?", url, re.ASCII
    )
    if match is None or int(match["port"] or 0) > MAX_PORT:
        raise ValueError(
            "expected http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT with percent-encoding"
        )
    return url


def without_credentials(url: str) -> str:
    """Return a URL without its user and password, so that it can be shown."""
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


Match = dict[str, Annotated[str, BeforeValidator(_to_search_value)]]
"""Search keys, as they would be written in a URL."""

_Printable = Annotated[str, Field(pattern=r"^[ -~]+$")]
_ProxyAddress = Annotated[str, AfterValidator(_parse_proxy_address)]


PeerPriority = Literal["low", "medium", "high"]


class Peer(Section):
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)] | None = None
    """Its address or host name, for DIMSE. A peer needs this, `hosts` or `url`."""
    hosts: Annotated[tuple[HostAndPort, ...], Field(max_length=_MAX_HOSTS)] = ()
    """Further hosts with its title, each `HOST` or `HOST:PORT`. It is admitted from any, and they
    are called in order, after `host`, until one accepts."""
    port: Port = 104
    """The port on which it listens."""
    calling_ae_title: AeTitle | None = None
    """The AE title by which it knows the archive, which calls it under that title and also answers
    to it. The default is `dicom.ae_title`."""
    priority: PeerPriority | None = None
    """The Priority of the archive's requests to it: `low`, `medium` or `high`. The default is
    `medium`, or that of the C-MOVE or C-GET that is being served."""
    accept_syntaxes: SyntaxUids = ()
    """The only transfer syntaxes in which it may C-STORE, the preferred one first."""
    propose_syntaxes: SyntaxUids = ()
    """The only transfer syntaxes in which it is sent images, the preferred one first."""
    lossy: bool = False
    """Let images be compressed with loss for it, and a lossy one of `accept_syntaxes` beat a
    lossless one. See [Sending](sending.md#lossy-copies)."""
    lossy_quality: Annotated[int, Field(ge=1, le=100)] | None = None
    """The quality of the lossy copies that are made for it, from 1 to 100. The default is 90."""
    allow: tuple[Service, ...] = get_args(Service)
    """The services that it may use."""
    charset: str | None = None
    """The Specific Character Set that its C-FIND answers are in, and its unlabelled queries."""
    warnings: bool = True
    """Whether C-STORE may answer it with B000 or B007, which some devices take for a failure."""
    commitment: Literal["new", "same"] = "new"
    """Where a commitment report goes: on a `new` association, or on the `same` one if it can."""
    tls: bool = False
    """Call it over TLS, and admit it only over TLS."""
    check_name: bool = True
    """When calling it over TLS, require its certificate to name its host."""
    url: WebAddress | None = None
    """Its DICOMweb root. With one, the archive sends, searches and pulls over HTTP."""
    token: _Printable | None = Field(default=None, repr=False)
    """The Bearer token for `url`, or the password of `username`. It is never shown."""
    username: str | None = None
    """For Basic authentication at `url`."""
    token_url: Annotated[str, AfterValidator(_parse_token_address)] | None = None
    """Where to get tokens for `url` by OAuth 2 client credentials, in place of `token`."""
    client_id: _Printable | None = None
    """The archive's ID at `token_url`."""
    client_secret: _Printable | None = Field(default=None, repr=False)
    """The secret of `client_id`. It is never shown."""
    scope: _Printable | None = None
    """The scopes to ask `token_url` for, with spaces between them."""
    audience: _Printable | None = None
    """The `audience` to ask `token_url` for, if it needs one."""
    proxy: _ProxyAddress | None = Field(default=None, repr=False)
    """The HTTP proxy for `url` and `token_url`. A user and a password in it are never shown."""
    confirm_stores: bool = True
    """Search for what was sent if a STOW-RS answer of 200 lists nothing. Otherwise believe it."""
    completes_studies: bool = False
    """Take the studies that it has sent for complete once it releases the association."""
    span: bool = False
    """Ask it too in every search."""
    evict_below: ByteSize | None = None
    """While less than this is free, remove studies pulled from it that it gives back whole."""
    film: Film = Film()

    @property
    def addresses(self) -> list[Address]:
        """Where it is called over DIMSE, in order."""
        first = [Address(self.host, self.port)] if self.host else []
        further = [parse_address(text, self.port) for text in self.hosts]
        return list(dict.fromkeys([*first, *further]))

    @field_validator("host", mode="before")
    @classmethod
    def _refuse_list_as_host(cls, host: object) -> object:
        if isinstance(host, list):
            raise ValueError("it is one address or name; list several as hosts")
        return host

    @model_validator(mode="after")
    def _require_host_or_url(self) -> Self:
        if not (self.host or self.hosts or self.url):
            raise ValueError("it needs a host or a url")
        return self

    @model_validator(mode="after")
    def _require_whole_oauth_settings(self) -> Self:
        required = ("url", "token_url", "client_id", "client_secret")
        if self.token_url or self.client_id or self.client_secret or self.scope or self.audience:
            if missing := [name for name in required if not getattr(self, name)]:
                raise ValueError(f"OAuth also needs {', '.join(missing)}")
            if self.token or self.username:
                raise ValueError("token_url goes with neither token nor username")
        return self


class Workflow(Section):
    """Times and limits for completing studies, spanning searches and eviction."""

    quiet_seconds: PositiveFloat = 60
    """A study is complete once nothing has come for it for this long."""
    span_seconds: PositiveFloat = 10
    """How long a search waits for the peers that it spans."""
    span_matches: PositiveInt = 1000
    """The most matches that a search takes from each of those peers."""
    evict_idle_hours: NonNegativeFloat = 24
    """A study is not evicted until it has been unused for this long."""


class Route(Section):
    """A rule that forwards incoming instances to a peer."""

    to: AeTitle
    """The peer to forward to."""
    match: Match = Field(default_factory=dict)
    """Only instances that match these keys, in the search syntax."""
    senders: Annotated[tuple[str, ...], COMMA_SEPARATED] = ()
    """Only instances from these AE titles or tokens."""
    when: Literal["stored", "complete"] = "stored"
    """Forward each instance once it is `stored`, or the study once it is `complete`."""
    syntax: Uid | None = None
    """The transfer syntax to convert to, where that can be done and the peer takes it."""
    anonymize: bool = False
    """Apply the basic confidentiality profile."""
    resend: bool = False
    """Send a study again, if the peer has been sent it, whenever it is corrected."""


ChangeKind = Literal[
    "stored", "replaced", "complete", "performed", "corrected", "held", "released", "deleted",
    "restored", "purged", "rejected", "reinstated", "kept-aside",
]  # fmt: skip
"""What can happen to a study, as the change feed and webhooks report it."""


class Webhook(Section):
    """A URL that is notified of changes to studies."""

    url: Annotated[str, Field(pattern=r"^https?://[^/\s?#]+[!-~]*$")]
    """Where to POST."""
    secret: Annotated[str, Field(min_length=16, pattern=r"^[ -~]+$")]
    """The key of the signature, of at least 16 characters."""
    events: Annotated[tuple[ChangeKind, ...], COMMA_SEPARATED] = ("complete",)
    """The kinds of change to report."""
    proxy: _ProxyAddress | None = Field(default=None, repr=False)
    """The HTTP proxy for `url`, as `http://HOST:PORT` or `http://USER:PASSWORD@HOST:PORT`."""


class Pull(Section):
    """A rule that pulls studies from another archive on a schedule."""

    peer: AeTitle
    """The archive to pull from."""
    match: Match = Field(default_factory=dict)
    """Only studies, series or instances that match these keys."""
    every_minutes: PositiveFloat = 60
    """How often to look."""
    last_hours: Annotated[float, Field(gt=0, le=1e6)] = 24
    """How far back each look reaches, by study date and time."""
    since: date | None = None
    """Begin at this day and work forward, to migrate an archive."""


class Prefetch(Section):
    """A rule that pulls the priors of a worklist's patients from another archive."""

    peer: AeTitle
    """The archive that has the priors."""
    worklist: AeTitle | None = None
    """The peer whose worklist to read. The default is the archive's own."""
    match: Match = Field(default_factory=dict)
    """Only priors that match these keys."""
    priors: PositiveInt = 3
    """How many of each patient's studies, the newest first."""
    days_ahead: Annotated[int, Field(ge=0, le=3650)] = 1
    """For orders from today to this many days on."""
    every_minutes: PositiveFloat = 15
    """How often to look. A new order on the archive's own worklist is looked at straight away."""
