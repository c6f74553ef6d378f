"""Tokens, and who a credential stands for."""

import hashlib
import secrets
from collections.abc import Sequence
from datetime import datetime

from app.catalog.database import Connection
from app.catalog.repositories.base import now
from app.catalog.repositories.tokens import TOKENS, Role, Token
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound, Unauthenticated
from app.services import audit
from app.services.archive import Archive
from app.services.auth.oidc import Issuer
from app.services.callers import ROLES, Caller, Right

_PREFIX = "fr_"


class Doorkeeper:
    """One to a process. A token is looked up for each request, so revoking it counts at once."""

    def __init__(self, archive: Archive) -> None:
        settings = archive.settings
        self._archive = archive
        self._issuer = Issuer(settings.oidc) if settings.oidc.issuer else None
        self.is_closed = bool(self._issuer) or (settings.exposed and not settings.insecure)

    def admit(self, credential: str | None, address: str) -> Caller:
        # A revoked token stays listed, so an archive that has closed never opens again.
        self.is_closed = self.is_closed or has_credentials(self._archive)
        if not self.is_closed:
            return Caller("anonymous", address, protocol="http")
        if not credential:
            raise Unauthenticated(
                "A token is needed, as a Bearer token or as the password of Basic"
            )
        if self._issuer and not credential.startswith(_PREFIX):
            name, rights = self._issuer.check(credential)
            return Caller(name, address, rights, "http")
        token = TOKENS.one(self._archive.catalog, "digest", _digest(credential))
        if token is None:
            raise Unauthenticated("The token is not known")
        if token.revoked_at or (token.expires_at and token.expires_at <= now()):
            raise Unauthenticated(
                f"Token {token.id} has {'been revoked' if token.revoked_at else 'expired'}"
            )
        studies = None if token.studies is None else frozenset(token.studies)
        return Caller(token.name, address, ROLES[token.role], "http", studies)


def has_credentials(archive: Archive) -> bool:
    return bool(archive.settings.oidc.issuer) or TOKENS.has_any(archive.catalog)


def create_token(
    archive: Archive,
    caller: Caller,
    name: str,
    role: Role,
    expires_at: datetime | None = None,
    studies: Sequence[str] | None = None,
) -> tuple[Token, str]:
    """Its record, and the token itself, of which only a hash is kept."""
    caller.require(Right.ADMINISTER)
    if not (name.strip() and name.isprintable() and len(name) <= 64):
        raise BadRequest("A token's name is 1 to 64 printable characters")
    if studies is not None and not (0 < len(studies) <= 1000 and all(map(UID.fullmatch, studies))):
        raise BadRequest("A token's studies are 1 to 1000 UIDs")
    if studies and role == "admin":
        raise BadRequest("An admin token cannot be limited to studies")
    if expires_at and not now().year - 1 < expires_at.year < 9999:
        raise BadRequest("The token's expiry is out of range")
    secret = _PREFIX + secrets.token_urlsafe(32)

    def add(connection: Connection) -> Token:
        held = TOKENS.find(connection, name=name, revoked_at=None)
        if any(each.expires_at is None or each.expires_at > now() for each in held):
            raise InUse(f"There is a token called {name}; revoke it first")
        audit.write(
            connection, caller, audit.RECONFIGURED, detail=f"created the {role} token {name}"
        )
        limits = {"expires_at": expires_at, "studies": studies and list(studies)}
        return TOKENS.add(connection, name=name, role=role, digest=_digest(secret), **limits)

    return archive.journal.decide(add), secret


def revoke_token(archive: Archive, caller: Caller, **which: object) -> None:
    """By `id` or by `name`."""
    caller.require(Right.ADMINISTER)

    def revoke(connection: Connection) -> None:
        token = TOKENS.first(connection, revoked_at=None, **which)
        if token is None:
            raise NotFound("There is no such token, or it has been revoked")
        TOKENS.update(connection, {"revoked_at": now()}, revoked_at=None, **which)
        audit.write(
            connection, caller, audit.RECONFIGURED, detail=f"revoked the token {token.name}"
        )

    archive.catalog.write(
        revoke
    )  # which has to take effect even while the journal cannot be written


def _digest(secret: str) -> str:
    """A plain hash is enough for 256 random bits."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
