"""Log lines, as text or as JSON, each with the ID of the request that caused it."""

import logging
import random
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

import orjson

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""Of an HTTP request, an association or a job."""


def new_id() -> str:
    return f"{random.getrandbits(64):016x}"


def start(level: str, form: str) -> None:
    """Libraries stay at warnings, as their debug output may quote patients' data."""
    handler = logging.StreamHandler()
    is_text = form == "text" or (form == "auto" and sys.stderr.isatty())
    handler.setFormatter(_Text() if is_text else _Json())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    for name in ("app", "bridge"):
        logging.getLogger(name).setLevel(level.upper())


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        message = "".join(each if each.isprintable() else " " for each in record.message)
        whose = f"[{request_id.get()}] " if request_id.get() else ""
        return f"{self.formatTime(record)} {record.levelname:<7} {whose}{message}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname,
            "request_id": request_id.get(),
            "message": record.getMessage().encode(errors="replace").decode(),
            "exception": record.exc_info and self.formatException(record.exc_info),
            **getattr(record, "fields", {}),
        }
        return orjson.dumps(
            {name: value for name, value in line.items() if value is not None}
        ).decode()
