"""Write log lines, as text or as JSON, each with the ID of the request that caused it."""

import logging
import random
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

import orjson

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""The ID of the HTTP request, the association or the job that is being served."""


def new_request_id() -> str:
    """Return a random value for `request_id`."""
    return f"{random.getrandbits(64):016x}"


def start(level: str, form: str) -> None:
    """Start logging to standard error. `form` is `text`, `json` or `auto`.

    Libraries log only warnings and worse, as their debug output may quote patients' data.
    """
    handler = logging.StreamHandler()
    is_text = form == "text" or (form == "auto" and sys.stderr.isatty())
    handler.setFormatter(_TextFormatter() if is_text else _JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(capture=True)
    for name in ("app", "bridge"):
        logging.getLogger(name).setLevel(level.upper())


class _TextFormatter(logging.Formatter):
    """Formats a record for a person. Control characters in the message become spaces."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        message = "".join(char if char.isprintable() else " " for char in record.message)
        id_prefix = f"[{request_id.get()}] " if request_id.get() else ""
        return f"{self.formatTime(record)} {record.levelname:<7} {id_prefix}{message}"


class _JsonFormatter(logging.Formatter):
    """Formats a record as one line of JSON, with any extra `fields` that the record carries."""

    def format(self, record: logging.LogRecord) -> str:
        exception: object = record.exc_info
        if record.exc_info:
            exception = self.formatException(record.exc_info)
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname,
            "request_id": request_id.get(),
            # orjson refuses lone surrogates, which the round trip replaces.
            "message": record.getMessage().encode(errors="replace").decode(),
            "exception": exception,
            **getattr(record, "fields", {}),
        }
        present = {name: value for name, value in fields.items() if value is not None}
        return orjson.dumps(present).decode()
