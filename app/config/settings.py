"""Define the archive's settings. A field's docstring is its entry in docs/settings.md."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    ByteSize,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from app.config.charset_aliases import CharsetAliases
from app.config.integrations import Peer, Prefetch, Pull, Route, Webhook, Workflow
from app.config.limits import Limits
from app.config.value_types import (
    COMMA_SEPARATED,
    MIB,
    AeTitle,
    BucketAddress,
    IssuerAddress,
    NodeRole,
    Origins,
    Port,
    Section,
    StrictUid,
    SyntaxUids,
    Uid,
    VersionName,
    WebAddress,
    is_loopback,
)


def _default_worker_count() -> int:
    return min(os.cpu_count() or 1, 8)


Name = Annotated[str, Field(pattern=r"^[\w.-]{1,64}$")]
"""The name of a webhook, a pull or a prefetch rule."""


class Http(Section):
    """The HTTP server, which serves DICOMweb, the API and the console."""

    port: Port = 8080
    """The HTTP port; 0 picks a free one."""
    workers: PositiveInt = Field(default_factory=_default_worker_count)
    """Web processes. The default is one for each core, up to 8."""
    tls: bool = False
    """Serve HTTPS, with `tls.certificate`."""
    public_url: WebAddress | None = None
    """The address at which clients reach the archive's root through a proxy."""
    viewer_url: Annotated[str, Field(pattern=r"^(https?://|/)\S*\{study\}\S*$")] | None = None
    """Where the console's "Open in viewer" leads, with `{study}` for the study's UID."""
    cors_origins: Origins = ()
    """Origins whose pages may call the archive."""
    empty_search_status: Annotated[Literal[200, 204], BeforeValidator(int)] = 204
    """The answer to a search with no match: 204, or 200 with an empty list."""
    upload_timeout_seconds: PositiveFloat = 120
    """Seconds that an upload may stay silent."""
    download_timeout_seconds: PositiveFloat = 600
    """Seconds that a client may take none of an answer."""
    head_timeout_seconds: PositiveFloat = 30
    """Seconds in which a request's line and headers have to come, and before them a TLS
    handshake. A new connection that stays silent is closed after as long."""
    idle_timeout_seconds: PositiveFloat = 75
    """Seconds that a connection is kept open between requests. A proxy's own should be shorter."""


class Dicom(Section):
    """The DIMSE server."""

    port: Port = 11112
    """The DIMSE port; 0 picks a free one."""
    workers: PositiveInt = Field(default_factory=_default_worker_count)
    """DIMSE processes. The default is one for each core, up to 8."""
    ae_title: AeTitle = "FILMROOM"
    """The archive's AE title."""
    aliases: Annotated[tuple[AeTitle, ...], COMMA_SEPARATED] = ()
    """Other AE titles that the archive answers to; `*` stands for any."""
    original_ae_title: AeTitle | None = None
    """A title under which C-MOVE and C-GET give objects as received, without corrections."""
    rejected_ae_title: AeTitle | None = None
    """A title under which C-FIND, C-MOVE and C-GET also give what is rejected for quality."""
    admit: Literal["auto", "listed", "anyone"] = "auto"
    """Who may associate: `listed` peers or `anyone`. `auto` is `anyone` on loopback with no public
    URL, and otherwise `listed`."""
    pdu_size: Annotated[ByteSize, Field(ge=4096, le=16 * MIB)] = ByteSize(MIB)
    """The largest PDU that peers are told to send."""
    connect_timeout_seconds: PositiveFloat = 30
    """Seconds in which a connection has to be made, and then an association."""
    idle_timeout_seconds: PositiveFloat = 600
    """Seconds that a peer may stay silent, or take nothing, within an association."""
    classes: Annotated[tuple[Uid, ...], COMMA_SEPARATED] = ()
    """The only SOP classes that C-STORE takes. With none listed, it takes any."""
    syntaxes: Annotated[tuple[Uid, ...], COMMA_SEPARATED] = ()
    """Transfer syntaxes to prefer, in order. A lossy one never beats a lossless one on offer."""
    accept_syntaxes: SyntaxUids = ()
    """The only transfer syntaxes that C-STORE takes. With none listed, it takes any."""
    implementation_class_uid: StrictUid | None = None
    """The Implementation Class UID in associations, and in the file meta information that the
    archive writes. The default is Filmroom's own."""
    implementation_version_name: VersionName | None = None
    """The Implementation Version Name in the same places, of up to 16 characters. The default is
    `FILMROOM_` and the version."""
    tls: Literal["off", "optional", "required"] = "off"
    """TLS on the DIMSE port: `off`, `optional` beside plain connections, or `required`."""
    client_certificates: bool = False
    """Over TLS, admit only peers with a certificate from `tls.authority`."""


class Tls(Section):
    """The certificates for HTTPS and for DIMSE over TLS."""

    certificate: Path | None = None
    """The archive's certificate and its chain, in PEM."""
    key: Path | None = None
    """The certificate's private key, unless that is in the same file."""
    authority: Path | None = None
    """The authorities that sign peers' certificates. When calling out, the default is the
    system's. For the OpenID Connect issuer and S3, they count beside the system's."""


class Oidc(Section):
    """Authentication by an OpenID Connect provider."""

    issuer: IssuerAddress | None = None
    """The OpenID Connect issuer whose JWTs are accepted, exactly as their `iss` has it."""
    audience: str = "filmroom"
    """What a JWT's `aud` has to include."""
    jwks_url: IssuerAddress | None = None
    """Where the issuer's keys are. The default is to ask the issuer."""
    role_claim: str = "roles"
    """The claim with a user's roles: a list, an object's keys, or names with spaces between them.
    Dots lead into objects: `realm_access.roles`."""
    reader: str = "reader"
    """The name in that claim that makes a reader."""
    writer: str = "writer"
    """The name in that claim that makes a writer."""
    admin: str = "admin"
    """The name in that claim that makes an admin."""


class Audit(Section):
    """The audit trail."""

    syslog: Annotated[str, Field(pattern=r"^(udp|tcp|tls)://[^/\s]+$")] | None = None
    """Also send the audit trail here: `udp://host:514`, `tcp://host:601` or `tls://host:6514`."""


class Jobs(Section):
    """The queue of background jobs."""

    threads: PositiveInt = 8
    """How many jobs run at once. One peer gets two of them at most."""
    attempts: PositiveInt = 300
    """How often a job is tried. The pause doubles from 1 s to 10 minutes, so 300 span two days."""
    keep_days: PositiveFloat = 30
    """How long a job stays listed once it is done or cancelled. One that failed stays."""


class Catalog(Section):
    """The database that indexes the stored files."""

    url: str | None = None
    """A PostgreSQL URL. Without one, the catalog is SQLite in the data folder."""


class Copy(Section):
    """A further location that gets a copy of the archive's files and its journal."""

    path: Path | None = None
    """A folder on another disk. A copy needs this or `url`."""
    url: BucketAddress | None = None
    """`s3://bucket/prefix`."""
    endpoint: WebAddress | None = None
    """The address of its S3 service. The default is `storage.endpoint`, or else Amazon's."""
    profile: str | None = None
    """The profile in the AWS credentials file that has its keys. Without one, the usual `AWS_*`
    variables are used."""

    @model_validator(mode="after")
    def _require_path_or_url(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise ValueError("it needs either a path or a url")
        if self.path and (self.endpoint or self.profile):
            raise ValueError("an endpoint or a profile goes with a url, not with a path")
        return self


class Storage(Section):
    """Where and how the files are stored."""

    url: BucketAddress | None = None
    """`s3://bucket/prefix`, with keys in the usual `AWS_*` variables. Without one, the files are
    in the data folder."""
    endpoint: WebAddress | None = None
    """The address of the S3 service, unless that is Amazon's."""
    syntax: str | None = None
    """The UID of a lossless transfer syntax in which to keep images that come uncompressed. The
    file then differs from the one that was received; see [Pixels](pixels.md#a-storage-syntax)."""
    renditions: Annotated[tuple[Uid, ...], COMMA_SEPARATED] = ()
    """The UIDs of transfer syntaxes in which to keep images ready, beside the received files; see
    [Pixels](pixels.md#renditions)."""
    commitment_waits_for_copies: bool = False
    """Commit to an instance only once every copy has it."""
    copies: tuple[Copy, ...] = ()


class ReferenceLevel(Section):
    """A diagnostic reference level, with which studies' radiation doses are compared."""

    quantity: Literal[
        "dlp_mGy_cm", "ctdi_vol_mGy", "dap_Gy_m2", "dose_rp_Gy", "fluoro_time_s", "agd_mGy"
    ]
    """`dlp_mGy_cm`, `dap_Gy_m2`, `dose_rp_Gy` or `fluoro_time_s`, which add up over a study's
    events; or `ctdi_vol_mGy` or `agd_mGy`, of which the highest counts."""
    level: PositiveFloat
    """The threshold, in the quantity's unit."""
    name: str = ""
    """What to call the reference level."""
    protocol: str = "*"
    """Only events of this protocol. `*` and `?` are wildcards, and case is ignored."""
    device: str = "*"
    """Only events of this device, matched in the same way."""
    modality: str = "*"
    """Only events of this modality, matched in the same way."""


class Settings(Section):
    """All settings."""

    data: Path = Path("data")
    """The folder for the files and the catalog. Unless it is set, it is in the current folder."""
    host: str = "127.0.0.1"
    """The address on which both ports listen."""
    roles: Annotated[tuple[NodeRole, ...], COMMA_SEPARATED, Field(min_length=1)] = tuple(NodeRole)
    """What `serve` runs on this node."""
    insecure: bool = False
    """Serve beyond loopback without credentials."""
    duplicates: Literal["version", "keep-first", "reject"] = "version"
    """What to do with other content under a known SOP Instance UID: `version` serves the newest
    and keeps the earlier, `keep-first` drops the newcomer, and `reject` refuses it with 0111."""
    patient_conflicts: Literal["flag", "hold", "off"] = "flag"
    """When a known Patient ID comes with another name, birth date or sex: `flag` opens a QA item,
    `hold` also hides the study until that is resolved, and `off` does neither."""
    retention_notes_from: Annotated[tuple[str, ...], COMMA_SEPARATED] = ()
    """The AE titles and tokens whose notes "Data Retention Policy Expired" hide images; `*` stands
    for any. Anyone else's are stored, and hide nothing."""
    verify_days: NonNegativeFloat = 30
    """How often a running archive rehashes all its files, and repairs what it can; 0 is never."""
    fallback_charset: str = "ISO_IR 100"
    """The character set of text that has no usable label and is not UTF-8."""
    charset_aliases: CharsetAliases = Field(default_factory=dict)
    """Vendors' own labels of character sets, and the term that each stands for, such as
    `{"ISO_IR 1252" = "GB18030"}`. Run `filmroom reindex` for what is held already."""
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
    workflow: Workflow = Workflow()
    peers: dict[AeTitle, Peer] = Field(default_factory=dict)
    routes: tuple[Route, ...] = ()
    reference_levels: tuple[ReferenceLevel, ...] = ()
    webhooks: dict[Name, Webhook] = Field(default_factory=dict)
    pulls: dict[Name, Pull] = Field(default_factory=dict)
    prefetch: dict[Name, Prefetch] = Field(default_factory=dict)

    @property
    def exposed(self) -> bool:
        """Whether other machines can reach the archive."""
        return self.http.public_url is not None or not is_loopback(self.host)
