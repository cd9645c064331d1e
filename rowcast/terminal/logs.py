"""Writes log lines to standard error, as text or as JSON."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

# Erases the progress bar before a log line. The bar's next refresh redraws it below.
_CLEAR_LINE = "\r\x1b[K"
_PACKAGES = ("rowcast", "relay", "applier", "outbox")

current_job: ContextVar[str | None] = ContextVar("job", default=None)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = printable(record.getMessage())
        if record.levelno != logging.INFO:
            line = f"{record.levelname.lower()}: {line}"
        if sys.stderr.isatty():
            return f"{_CLEAR_LINE}{self.formatTime(record, '%H:%M:%S')} {line}"
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')} {line}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        created = datetime.fromtimestamp(record.created, UTC)
        return json.dumps(
            {
                "time": created.isoformat(timespec="milliseconds"),
                "level": record.levelname.lower(),
                "pid": record.process,
                "job": current_job.get(),
                "message": record.getMessage(),
            }
        )


def printable(text: str) -> str:
    """Escape unprintable characters.

    Documents' ids and values are untrusted, and must not forge a log line or control the terminal.
    """
    if text.isprintable():
        return text
    return "".join(_escaped(character) for character in text)


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    return repr(character).strip("'")


def configure(log_format: str) -> None:
    """Send Rowcast's logs to standard error, in the format "text" or "json"."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if log_format == "json" else _Plain())
    # Drop the logs of libraries, which may quote a secret in a URL or a header.
    logging.getLogger().handlers = [logging.NullHandler()]
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def as_json() -> bool:
    """Whether logs are being written as JSON."""
    return any(
        isinstance(handler.formatter, _Json) for handler in logging.getLogger("rowcast").handlers
    )


def report_error(message: str) -> None:
    """Print the error that ends a command, as JSON log lines if that is the log format."""
    for line in message.splitlines():
        if as_json():
            logging.getLogger("rowcast").error("%s", line)
        else:
            print(f"error: {printable(line)}", file=sys.stderr)
