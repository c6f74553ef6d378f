"""Check JWTs against the keys that an OpenID Connect issuer publishes."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jwt
import orjson

from app.catalog.repositories.tokens import Role
from app.config import Oidc
from app.errors import Unauthenticated
from app.services.auth.issuer_keys import IssuerKeys
from app.services.callers import ROLES, Right

log = logging.getLogger(__name__)

# No HMAC: with it, anyone could sign with the public key.
_ALGORITHMS = [
    "RS256",
    "RS384",
    "RS512",
    "PS256",
    "PS384",
    "PS512",
    "ES256",
    "ES384",
    "ES512",
    "EdDSA",
]

_CLOCK_LEEWAY = 30  # seconds
_MAX_QUOTED_LENGTH = 200


class Issuer:
    """The OpenID Connect issuer in the settings. `authority` is trusted beside the system's."""

    def __init__(self, settings: Oidc, authority: Path | None = None) -> None:
        self._settings = settings
        self._keys = IssuerKeys(settings, authority)

    def check(self, token: str) -> tuple[str, Right]:
        """Verify a JWT, and return its user's name and rights. Raises `Unauthenticated`."""
        claims = self._verified_claims(token)
        name = str(claims.get("preferred_username") or claims.get("sub") or "a user")
        claimed_roles = set(_roles_in(_find_claim(claims, self._settings.role_claim)))
        rights = Right(0)
        for role, role_rights in ROLES.items():
            if self._name_at_issuer(role) in claimed_roles:
                rights |= role_rights
        return name, rights

    def explain_missing_role(self, token: str, role: Role) -> str:
        """Say what a token that has passed `check` would need in order to have a role."""
        claim = self._settings.role_claim
        if _find_claim(_unverified_claims(token), claim) is None:
            return f"the token has no claim {claim}, which oidc.role_claim names"
        return f"the token's claim {claim} does not list {self._name_at_issuer(role)}"

    def _name_at_issuer(self, role: Role) -> str:
        return str(getattr(self._settings, role))  # such as the setting oidc.reader

    def _verified_claims(self, token: str) -> dict[str, Any]:
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in _ALGORITHMS:
                raise Unauthenticated(f"The token's alg is none of {', '.join(_ALGORITHMS)}")
            keys = []
            for find_keys in (self._keys.known, self._keys.renewed):
                keys = find_keys(header.get("kid"))
                for key in keys:
                    if (claims := self._decode(token, key)) is not None:
                        return claims
        except (jwt.PyJWTError, ValueError, RecursionError) as error:
            raise Unauthenticated("The token is not a well-formed JWT") from error
        fault = "its signature is wrong" if keys else "none has its kid"
        raise Unauthenticated(f"The token is not signed with one of the issuer's keys: {fault}")

    def _decode(self, token: str, key: jwt.PyJWK) -> dict[str, Any] | None:
        """Return a token's claims, or None if this key has not signed it."""
        try:
            claims: dict[str, Any] = jwt.decode(
                token,
                key.key,
                _ALGORITHMS,
                audience=self._settings.audience,
                issuer=self._settings.issuer,
                leeway=_CLOCK_LEEWAY,
                options={"require": ["exp", "iss", "aud"]},
            )
        except (jwt.InvalidSignatureError, jwt.InvalidKeyError, TypeError):
            return None  # the last two come of a key of another type than the token's alg
        except jwt.InvalidTokenError as error:
            fault = self._describe_fault(error, _unverified_claims(token))
            log.info("Refused a token of oidc.issuer: %s", fault)
            raise Unauthenticated(f"The token is not valid: {fault}") from error
        return claims

    def _describe_fault(self, error: jwt.InvalidTokenError, claims: dict[str, Any]) -> str:
        """Name the claim that is at fault. Claims are checked only once the signature has been."""
        match error:
            case jwt.MissingRequiredClaimError():
                return f"it has no claim {error.claim}"
            case jwt.ExpiredSignatureError():
                return "it has expired, by its claim exp"
            case jwt.InvalidAudienceError():
                found, expected = _quoted(claims.get("aud")), _quoted(self._settings.audience)
                return f"its claim aud is {found}, and oidc.audience is {expected}"
            case jwt.InvalidIssuerError():
                found, expected = _quoted(claims.get("iss")), _quoted(self._settings.issuer)
                return f"its claim iss is {found}, and oidc.issuer is {expected}"
            case jwt.exceptions.InvalidSubjectError():
                return "its claim sub is not a string"
            case jwt.exceptions.InvalidJTIError():
                return "its claim jti is not a string"
        return str(error)[:_MAX_QUOTED_LENGTH]  # PyJWT's own words name exp, nbf and iat


def _unverified_claims(token: str) -> dict[str, Any]:
    claims: dict[str, Any] = jwt.decode(token, options={"verify_signature": False})
    return claims


def _quoted(value: object) -> str:
    with suppress(TypeError):
        return orjson.dumps(value).decode()[:_MAX_QUOTED_LENGTH]
    return "malformed"


def _find_claim(value: object, path: str) -> object:
    """Return the claim at a path such as `realm_access.roles`, or None.

    A name along the path may have dots of its own, as a URL or a client's ID does.
    """
    if not isinstance(value, dict):
        return None
    if path in value:
        return value[path]
    for name, inner in value.items():
        if path.startswith(f"{name}."):
            found = _find_claim(inner, path.removeprefix(f"{name}."))
            if found is not None:
                return found
    return None


def _roles_in(claim: object) -> Iterator[str]:
    """Yield the roles in a text with spaces between them, an object's keys, or a list."""
    if isinstance(claim, str):
        yield claim  # some issuers give a list of one as its only member
        yield from claim.split()
        return
    for member in claim if isinstance(claim, list) else [claim]:
        if isinstance(member, str):
            yield member
        elif isinstance(member, dict):
            yield from (role for role, grant in member.items() if _is_granted(grant))


def _is_granted(grant: object) -> bool:
    """Tell whether the value under a role's key gives the role: true, or where it applies."""
    return grant is True or isinstance(grant, dict) or (isinstance(grant, list) and bool(grant))
