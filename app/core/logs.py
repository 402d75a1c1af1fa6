"""Logs as one JSON object a line, on standard error, with no secrets in them."""

import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from types import MappingProxyType

from app.settings import Settings

_SECRETS = re.compile(
    r"""
      (?P<key>otk_[0-9a-f]{8}_)\w+
    | (?P<url>://[^\s:/@]*:)[^\s/]+(?=@)
    | (?P<parameter>password=)[^\s&]+
    """,
    re.VERBOSE,
)
_context: ContextVar[Mapping[str, object]] = ContextVar("log context", default=MappingProxyType({}))


@contextmanager
def logging_with(**fields: object) -> Iterator[None]:
    """Every line logged inside carries these fields."""
    token = _context.set({**_context.get(), **fields})
    try:
        yield
    finally:
        _context.reset(token)


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "process": record.process,
            "message": record.getMessage(),
            **_context.get(),
            "traceback": record.exc_info and self.formatException(record.exc_info),
        }
        return json.dumps({name: _masked(value) for name, value in line.items() if value is not None})


def _masked(value: object) -> object:
    if isinstance(value, int | float):
        return value
    return _SECRETS.sub(lambda secret: f"{secret[secret.lastgroup or 0]}***", str(value))


def start_logging(settings: Settings) -> None:
    """Sends JSON logs to standard error, at the level in `settings`.

    Libraries stay at WARNING, since below that they log whole addresses, statements and messages.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines())
    logging.basicConfig(
        handlers=[handler], level="ERROR" if settings.log_level == "ERROR" else "WARNING", force=True
    )
    logging.captureWarnings(True)
    for package in ("app", "workers", "__main__"):
        logging.getLogger(package).setLevel(settings.log_level)
