"""Check JWTs against the keys that an OpenID Connect issuer publishes."""

import logging
import threading
import time
import urllib.request
from http.client import HTTPException
from typing import Any

import jwt
import orjson

from app.config import MIB, Oidc, is_confidential
from app.errors import Unauthenticated, Unavailable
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

# In seconds.
_MAX_KEY_AGE = 300
_MIN_FETCH_PAUSE = 5
_CLOCK_LEEWAY = 30
_FETCH_TIMEOUT = 10

_FETCH_ERRORS = (OSError, HTTPException, ValueError, LookupError, TypeError, jwt.PyJWTError)


class Issuer:
    """The OpenID Connect issuer in the settings, with its signing keys as last fetched."""

    def __init__(self, settings: Oidc) -> None:
        self._settings = settings
        self._keys: list[jwt.PyJWK] = []
        self._fetched_at = -float(_MAX_KEY_AGE)  # so that the first token causes a fetch
        self._fetch_lock = threading.Lock()

    def check(self, token: str) -> tuple[str, Right]:
        """Verify a JWT, and return its user's name and rights. Raises `Unauthenticated`."""
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in _ALGORITHMS:
                raise jwt.InvalidAlgorithmError
            claims = jwt.decode(
                token,
                self._signing_key(header.get("kid")).key,
                _ALGORITHMS,
                audience=self._settings.audience,
                issuer=self._settings.issuer,
                leeway=_CLOCK_LEEWAY,
                options={"require": ["exp", "iss", "aud"]},
            )
        except (jwt.PyJWTError, TypeError, ValueError, RecursionError) as error:
            raise Unauthenticated(f"The token is not valid: {type(error).__name__}") from error
        name = str(claims.get("preferred_username") or claims.get("sub") or "a user")
        return name, self._rights_of(claims)

    def _rights_of(self, claims: dict[str, Any]) -> Right:
        """Return the rights of all the roles that a token claims."""
        claimed_roles = _claimed_roles(claims, self._settings.role_claim)
        rights = Right(0)
        for role, role_rights in ROLES.items():
            name_at_issuer = getattr(self._settings, role)  # such as the setting oidc.reader
            if name_at_issuer in claimed_roles:
                rights |= role_rights
        return rights

    def _signing_key(self, key_id: object) -> jwt.PyJWK:
        """Return the key that a token names, fetching the keys if they are old or lack it.

        An unknown key may be a new one, but must not let a stranger cause a fetch at will.
        """
        # While one thread renews the keys, the threads whose key is known go on.
        must_wait = self._cached_key(key_id) is None
        if self._fetch_lock.acquire(blocking=must_wait):
            try:
                age = time.monotonic() - self._fetched_at
                max_age = _MAX_KEY_AGE if self._cached_key(key_id) else _MIN_FETCH_PAUSE
                if age > max_age:
                    self._fetch_keys()
            finally:
                self._fetch_lock.release()
        if key := self._cached_key(key_id):
            return key
        if not self._keys:
            raise Unavailable("The issuer's keys cannot be fetched")
        raise Unauthenticated("The token is not signed with one of the issuer's keys")

    def _cached_key(self, key_id: object) -> jwt.PyJWK | None:
        """Return the one key that has this ID. A token without an ID needs there to be one key."""
        matching_keys = [key for key in self._keys if key_id is None or key_id == key.key_id]
        return matching_keys[0] if len(matching_keys) == 1 else None

    def _fetch_keys(self) -> None:
        """Fetch the issuer's public signing keys. If that fails, the old keys stay."""
        issuer_url = (self._settings.issuer or "").rstrip("/")
        try:
            jwks_url = self._settings.jwks_url
            if not jwks_url:
                jwks_url = _get_json(f"{issuer_url}/.well-known/openid-configuration")["jwks_uri"]
            key_set = jwt.PyJWKSet.from_dict(_get_json(jwks_url))
            # Neither a symmetric key nor one for encryption may verify a token.
            self._keys = [
                key for key in key_set if key.key_type != "oct" and key.public_key_use != "enc"
            ]
        except _FETCH_ERRORS as error:
            log.error("Cannot fetch the keys of oidc.issuer: %s", error)
        self._fetched_at = time.monotonic()


def _claimed_roles(claims: dict[str, Any], role_claim: str) -> list[Any]:
    """Return the roles in a claim, which is a list or a text with spaces between them.

    `role_claim` is a claim's name, or else a path with dots such as `realm_access.roles`.
    """
    path = [role_claim] if role_claim in claims else role_claim.split(".")
    value: Any = claims
    for name in path:
        if not isinstance(value, dict):
            return []
        value = value.get(name)
    if isinstance(value, str):
        return value.split()
    return value if isinstance(value, list) else []


def _get_json(url: str) -> Any:
    if not is_confidential(url):
        raise ValueError(f"{url} is neither HTTPS nor on loopback")
    with urllib.request.urlopen(url, timeout=_FETCH_TIMEOUT) as response:
        return orjson.loads(response.read(MIB))
