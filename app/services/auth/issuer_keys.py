"""Fetch and keep the public keys with which an OpenID Connect issuer signs its tokens."""

import logging
import ssl
import threading
import time
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any

import jwt
import orjson

from app import __version__
from app.config import MIB, Oidc, is_confidential
from app.errors import Unavailable

log = logging.getLogger(__name__)

# In seconds.
_MAX_KEY_AGE = 300
_MIN_FETCH_PAUSE = 5
_FETCH_TIMEOUT = 10

_BAD_JSON_ERRORS = (ValueError, LookupError, TypeError, AttributeError, jwt.PyJWTError)


class IssuerKeys:
    """The issuer's signing keys, as last fetched. `authority` is trusted beside the system's."""

    def __init__(self, settings: Oidc, authority: Path | None) -> None:
        self._settings = settings
        self._authority = authority
        self._keys: list[jwt.PyJWK] = []
        self._fetched_at = -float(_MAX_KEY_AGE)  # so that the first token causes a fetch
        self._fetch_lock = threading.Lock()

    def known(self, key_id: object) -> list[jwt.PyJWK]:
        """Return the keys that may have signed a token with this `kid`, renewing them if old.

        While one thread renews the keys, the others go on with the old ones.
        """
        if self._fetch_lock.acquire(blocking=False):
            try:
                self._fetch_if_older_than(_MAX_KEY_AGE)
            finally:
                self._fetch_lock.release()
        return self._matching(key_id)

    def renewed(self, key_id: object) -> list[jwt.PyJWK]:
        """Return the same for a token that no known key has signed, as its key may be new.

        A stranger must not be able to cause a fetch at will, so there is a pause between fetches.
        """
        with self._fetch_lock:
            self._fetch_if_older_than(_MIN_FETCH_PAUSE)
        if not self._keys:
            raise Unavailable("The issuer's keys cannot be fetched; the log has the cause")
        return self._matching(key_id)

    def _matching(self, key_id: object) -> list[jwt.PyJWK]:
        """Return the keys that an ID may stand for. IDs are optional, and need not be unique."""
        return [key for key in self._keys if key_id is None or key.key_id in (None, key_id)]

    def _fetch_if_older_than(self, max_age: float) -> None:
        """Fetch the keys. If that fails, the old keys stay."""
        if time.monotonic() - self._fetched_at <= max_age:
            return
        issuer_url = (self._settings.issuer or "").rstrip("/")
        try:
            jwks_url = self._settings.jwks_url
            if not jwks_url:
                discovery = self._get_json(f"{issuer_url}/.well-known/openid-configuration")
                jwks_url = discovery["jwks_uri"]
            self._keys = _signing_keys(self._get_json(jwks_url)["keys"])
        except (OSError, HTTPException, *_BAD_JSON_ERRORS) as error:
            is_untrusted = isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError)
            remedy = "; see tls.authority" if is_untrusted else ""
            log.error("Cannot fetch the keys of oidc.issuer: %s%s", error, remedy)
        self._fetched_at = time.monotonic()

    def _get_json(self, url: str) -> Any:
        tls_context = ssl.create_default_context()
        if self._authority:
            tls_context.load_verify_locations(self._authority)
        opener = urllib.request.build_opener(
            _RefuseCleartext, urllib.request.HTTPSHandler(context=tls_context)
        )
        opener.addheaders = [("User-Agent", f"Filmroom/{__version__}")]
        with opener.open(url, timeout=_FETCH_TIMEOUT) as response:
            return orjson.loads(response.read(MIB))


class _RefuseCleartext(urllib.request.BaseHandler):
    """Stops a request whose answer could be forged on the way, also after a redirect."""

    def default_open(self, request: urllib.request.Request) -> None:
        if not is_confidential(request.full_url):
            raise ValueError(f"{request.full_url} is neither HTTPS nor on loopback")


def _signing_keys(published: list[Any]) -> list[jwt.PyJWK]:
    """Return the keys that may verify a token: not symmetric, for encryption, or unreadable."""
    keys = []
    for fields in published:
        with suppress(*_BAD_JSON_ERRORS):
            may_verify = fields.get("use") != "enc" and not _is_for_other_operations(fields)
            if may_verify and fields["kty"] != "oct":
                keys.append(jwt.PyJWK(fields))
    if not keys:
        raise ValueError("it publishes no key for signatures")
    return keys


def _is_for_other_operations(fields: dict[str, Any]) -> bool:
    operations = fields.get("key_ops")
    return bool(operations) and {"sign", "verify"}.isdisjoint(operations or ())
