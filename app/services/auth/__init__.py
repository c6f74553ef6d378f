"""Authenticate HTTP callers, by the archive's own tokens or by OpenID Connect.

Start at `tokens`. Roles and rights are in `app.services.callers`.
"""
