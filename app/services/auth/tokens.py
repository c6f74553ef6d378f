"""Create and revoke API tokens, and find the caller that a credential stands for."""

import hashlib
import secrets
from collections.abc import Sequence
from datetime import MAXYEAR, datetime

from app.catalog.database import Connection
from app.catalog.repositories.base import now
from app.catalog.repositories.tokens import TOKENS, Role, Token
from app.config import Settings
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound, Unauthenticated
from app.services import audit
from app.services.archive import Archive
from app.services.auth.oidc import Issuer
from app.services.callers import ROLES, Caller, Right, admits_unlisted

_PREFIX = "fr_"
"""How the archive's own tokens begin, which tells them from an issuer's JWTs."""

_SECRET_BYTES = 32
_MAX_NAME_LENGTH = 64
_MAX_STUDIES = 1000


class Authenticator:
    """Authenticates the HTTP requests of one process.

    A token is looked up for each request, so revoking it counts at once.
    """

    def __init__(self, archive: Archive) -> None:
        settings = archive.settings
        self._archive = archive
        self._issuer = None
        if settings.oidc.issuer:
            self._issuer = Issuer(settings.oidc, settings.tls.authority)
        self.requires_credential = self._issuer is not None or (
            settings.exposed and not settings.insecure
        )
        """Whether a request needs a credential. Until then, anybody has every right."""

    def authenticate(self, credential: str | None, address: str) -> Caller:
        """Return the caller that a credential stands for, or raise `Unauthenticated`."""
        # A revoked token stays listed, so an archive that needs credentials always will.
        self.requires_credential = self.requires_credential or has_credentials(self._archive)
        if not self.requires_credential:
            return Caller("anonymous", address, protocol="http")
        if not credential:
            raise Unauthenticated(
                "A token is needed, as a Bearer token or as the password of Basic"
            )
        if self._issuer and not credential.startswith(_PREFIX):
            name, rights = self._issuer.check(credential)
            return Caller(name, address, rights, protocol="http")
        token = TOKENS.one(self._archive.catalog, "digest", _digest(credential))
        if token is None:
            raise Unauthenticated("The token is not known")
        if token.revoked_at:
            raise Unauthenticated(f"Token {token.id} has been revoked")
        if _has_expired(token):
            raise Unauthenticated(f"Token {token.id} has expired")
        studies = None if token.studies is None else frozenset(token.studies)
        return Caller(token.name, address, ROLES[token.role], protocol="http", studies=studies)

    def explain_missing_role(self, credential: str | None, role: Role) -> str:
        """Return the refusal for a credential that is good, and lacks a role."""
        refusal = f"This needs the role {role}"
        if self._issuer and credential and not credential.startswith(_PREFIX):
            return f"{refusal}: {self._issuer.explain_missing_role(credential, role)}"
        return refusal


def has_credentials(archive: Archive) -> bool:
    """Tell whether the archive has an OpenID Connect issuer, or has ever had a token."""
    return bool(archive.settings.oidc.issuer) or TOKENS.has_any(archive.catalog)


def open_dimse_warning(settings: Settings) -> str | None:
    """Return the warning for an archive with credentials, if DIMSE serves whoever connects."""
    needs_certificate = settings.dicom.tls == "required" and settings.dicom.client_certificates
    if needs_certificate or not admits_unlisted(settings):
        return None
    return (
        "HTTP needs a token, but DIMSE still admits anyone who can reach its port. "
        'To close it, list the peers and set dicom.admit = "listed".'
    )


def create_token(
    archive: Archive,
    caller: Caller,
    name: str,
    role: Role,
    expires_at: datetime | None = None,
    studies: Sequence[str] | None = None,
) -> tuple[Token, str]:
    """Create a token, and return its record and its secret. Only a hash of the secret is kept."""
    caller.require(Right.ADMINISTER)
    _check_new_token(name, role, expires_at, studies)
    secret = _PREFIX + secrets.token_urlsafe(_SECRET_BYTES)

    def add(connection: Connection) -> Token:
        namesakes = TOKENS.find(connection, name=name, revoked_at=None)
        if any(not _has_expired(token) for token in namesakes):
            raise InUse(f"There is a token called {name}; revoke it first")
        detail = f"created the {role} token {name}"
        audit.write(connection, caller, audit.RECONFIGURED, detail=detail)
        return TOKENS.add(
            connection,
            name=name,
            role=role,
            digest=_digest(secret),
            expires_at=expires_at,
            studies=None if studies is None else list(studies),
        )

    return archive.journal.write_decision(add), secret


def revoke_token(archive: Archive, caller: Caller, **which: object) -> None:
    """Revoke the token that the keyword `id` or `name` picks."""
    caller.require(Right.ADMINISTER)

    def revoke(connection: Connection) -> None:
        token = TOKENS.first(connection, revoked_at=None, **which)
        if token is None:
            raise NotFound("There is no such token, or it has been revoked")
        TOKENS.update(connection, {"revoked_at": now()}, revoked_at=None, **which)
        detail = f"revoked the token {token.name}"
        audit.write(connection, caller, audit.RECONFIGURED, detail=detail)

    # Not `Journal.write_decision`: this must take effect even while the journal takes no writes.
    archive.catalog.write(revoke)


def _check_new_token(
    name: str, role: Role, expires_at: datetime | None, studies: Sequence[str] | None
) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
        raise BadRequest(f"A token's name is 1 to {_MAX_NAME_LENGTH} printable characters")
    if studies is not None:
        if not (0 < len(studies) <= _MAX_STUDIES and all(map(UID.fullmatch, studies))):
            raise BadRequest(f"A token's studies are 1 to {_MAX_STUDIES} UIDs")
        if role == "admin":
            raise BadRequest("An admin token cannot be limited to studies")
    if expires_at and expires_at <= now():
        raise BadRequest(f"The token's expiry, {expires_at:%Y-%m-%d %H:%M:%S %Z}, has passed")
    if expires_at and expires_at.year >= MAXYEAR:
        raise BadRequest("The token's expiry is out of range")


def _has_expired(token: Token) -> bool:
    return token.expires_at is not None and token.expires_at <= now()


def _digest(secret: str) -> str:
    """Return the hash that is kept of a secret. For 256 random bits, a plain hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
