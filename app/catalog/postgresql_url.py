"""Read `catalog.url`, and say how to connect to the PostgreSQL server that it names."""

import os
import re
import secrets
from dataclasses import dataclass
from typing import Any

import sqlalchemy
from sqlalchemy import exc

from app.errors import CannotStart

# A node that vanishes gives up its locks within a minute, and so does a server.
KEEPALIVE = {"keepalives_idle": 20, "keepalives_interval": 10, "keepalives_count": 3}

_DEFAULT_PARAMETERS = {
    "connect_timeout": 10,  # seconds
    "tcp_user_timeout": 50_000,  # milliseconds
    **KEEPALIVE,
}

# In `options`, spaces separate the words, and a backslash escapes the next character.
_SETTING_IN_OPTIONS = re.compile(r"(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|[^\s\\])*)")


@dataclass(frozen=True)
class Server:
    """How to reach a database."""

    url: sqlalchemy.URL
    parameters: dict[str, Any]
    """Arguments for the driver, which win over those in the URL."""
    settings: dict[str, str]
    """The server settings that the URL's `options` ask for, such as `search_path`.

    They are to be set once connected, since a pooler refuses `options`, or drops them in silence.
    """


def parse(text: str) -> Server:
    """Read a PostgreSQL URL, or raise `CannotStart`. `options` default to PGOPTIONS."""
    if not text.startswith(("postgresql://", "postgres://", "postgresql+psycopg://")):
        raise CannotStart("The setting catalog.url has to start with postgresql://")
    url = _make_url(text.partition("://")[2])
    given = {name: values[-1] for name, values in url.normalized_query.items()}
    options = given.get("options", os.environ.get("PGOPTIONS", ""))
    settings = {
        name.replace("-", "_").lower(): re.sub(r"\\(.)", r"\1", value)
        for name, value in _SETTING_IN_OPTIONS.findall(options)
    }
    # The random part tells this engine's sessions from others', so it precedes what may be cut off.
    application_name = f"filmroom {secrets.token_hex(4)} {given.get('application_name', '')}"
    parameters = {
        **{name: given.get(name, default) for name, default in _DEFAULT_PARAMETERS.items()},
        "application_name": application_name.strip(),
        "client_encoding": "utf8",
        "options": _SETTING_IN_OPTIONS.sub("", options).strip(),  # such as a proxy's endpoint
        "prepare_threshold": None,  # a plan for any value would not use a prefix's index
    }
    for name in ("application_name", "client_encoding"):  # the archive depends on its own
        settings.pop(name, None)
    return Server(url, parameters, settings)


def _make_url(after_scheme: str) -> sqlalchemy.URL:
    """Parse a URL as SQLAlchemy does, or else as libpq does, which allows `host:port,host:port`."""
    try:
        return sqlalchemy.make_url(f"postgresql+psycopg://{after_scheme}")
    except (exc.ArgumentError, ValueError):
        from psycopg import ProgrammingError, conninfo

    try:
        parameters = conninfo.conninfo_to_dict(f"postgresql://{after_scheme}")
    except ProgrammingError as error:
        raise ValueError("neither SQLAlchemy nor libpq can read the URL") from error
    query = {name: str(value) for name, value in parameters.items()}
    return sqlalchemy.URL.create("postgresql+psycopg", query=query)
