"""Check JWTs against the keys that an OpenID Connect issuer publishes."""

import logging
import threading
import time
import urllib.request
from functools import reduce
from http.client import HTTPException
from operator import or_
from typing import Any

import jwt
import orjson

from app.config import MIB, Oidc, is_confidential
from app.errors import Unauthenticated, Unavailable
from app.services.callers import ROLES, Right

log = logging.getLogger(__name__)

# No HMAC: with it, anyone could sign with the public key.
_ALGORITHMS = [
    *(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "EdDSA",
]
_FRESH, _LEAST_PAUSE, _LEEWAY = 300, 5, 30


class Issuer:
    def __init__(self, settings: Oidc) -> None:
        self._settings = settings
        self._keys: list[jwt.PyJWK] = []
        self._fetched_at = -float(_FRESH)
        self._fetching = threading.Lock()

    def check(self, token: str) -> tuple[str, Right]:
        """The user's name and rights."""
        try:
            head = jwt.get_unverified_header(token)
            if head.get("alg") not in _ALGORITHMS:
                raise jwt.InvalidAlgorithmError
            claims = jwt.decode(
                token,
                self._key(head.get("kid")).key,
                _ALGORITHMS,
                audience=self._settings.audience,
                issuer=self._settings.issuer,
                leeway=_LEEWAY,
                options={"require": ["exp", "iss", "aud"]},
            )
        except (jwt.PyJWTError, TypeError, ValueError, RecursionError) as error:
            raise Unauthenticated(f"The token is not valid: {type(error).__name__}") from error
        return str(claims.get("preferred_username") or claims.get("sub") or "a user"), self._rights(
            claims
        )

    def _rights(self, claims: dict[str, Any]) -> Right:
        path = self._settings.role_claim
        found: Any = claims
        for name in [path] if path in claims else path.split("."):
            found = found.get(name, {}) if isinstance(found, dict) else {}
        named = (
            found if isinstance(found, list) else found.split() if isinstance(found, str) else ()
        )
        held = (rights for role, rights in ROLES.items() if getattr(self._settings, role) in named)
        return reduce(or_, held, Right(0))

    def _key(self, key_id: object) -> jwt.PyJWK:
        """An unknown key may be a new one, but must not let a stranger make us fetch at will."""

        def known() -> jwt.PyJWK | None:
            fitting = [key for key in self._keys if key_id in (key.key_id, None)]
            return fitting[0] if len(fitting) == 1 else None

        # While one thread renews the keys, those that have theirs go on.
        if self._fetching.acquire(blocking=known() is None):
            try:
                if time.monotonic() - self._fetched_at > (_FRESH if known() else _LEAST_PAUSE):
                    self._fetch()
            finally:
                self._fetching.release()
        if key := known():
            return key
        if not self._keys:
            raise Unavailable("The issuer's keys cannot be fetched")
        raise Unauthenticated("The token is not signed with one of the issuer's keys")

    def _fetch(self) -> None:
        discovery = f"{(self._settings.issuer or '').rstrip('/')}/.well-known/openid-configuration"
        try:
            published = _get(self._settings.jwks_url or _get(discovery)["jwks_uri"])
            self._keys = [
                k
                for k in jwt.PyJWKSet.from_dict(published)
                if k.key_type != "oct" and k.public_key_use != "enc"
            ]
        except (
            OSError,
            HTTPException,
            ValueError,
            LookupError,
            TypeError,
            jwt.PyJWTError,
        ) as error:
            log.error("Cannot fetch the keys of oidc.issuer: %s", error)
        self._fetched_at = time.monotonic()


def _get(url: str) -> Any:
    if not is_confidential(url):
        raise ValueError(f"{url} is neither HTTPS nor on loopback")
    with urllib.request.urlopen(url, timeout=10) as response:
        return orjson.loads(response.read(MIB))
