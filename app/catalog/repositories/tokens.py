"""Keep the access tokens. The table has a token's digest, and never the token itself."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from app.catalog.repositories.base import Record, Repository

Role = Literal["reader", "writer", "admin"]


@dataclass(frozen=True)
class Token(Record):
    name: str
    role: Role
    studies: list[str] | None
    """The only studies that it opens; null for all."""
    expires_at: datetime | None
    revoked_at: datetime | None


TOKENS = Repository("token", Token)
