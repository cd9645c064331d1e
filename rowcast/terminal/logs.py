"""Log lines, on standard error."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

# Takes the progress bar off the line. Its next refresh draws it again, below.
_CLEAR_LINE = "\r\x1b[K"
_PACKAGES = ("rowcast", "relay", "applier", "outbox")

current_job: ContextVar[str | None] = ContextVar("job", default=None)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        line = level + printable(record.getMessage())
        if sys.stderr.isatty():
            return f"{_CLEAR_LINE}{self.formatTime(record, '%H:%M:%S')} {line}"
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')} {line}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(
            {
                "time": datetime.fromtimestamp(record.created, UTC).isoformat(
                    timespec="milliseconds"
                ),
                "level": record.levelname.lower(),
                "pid": record.process,
                "job": current_job.get(),
                "message": record.getMessage(),
            }
        )


def printable(text: str) -> str:
    """Documents' ids and values come from outside, and must not forge a line or drive a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    )


def configure(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if log_format == "json" else _Plain())
    # Only our own: a library's lines may quote a URL or a header.
    logging.getLogger().handlers = [logging.NullHandler()]
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def as_json() -> bool:
    return any(
        isinstance(handler.formatter, _Json) for handler in logging.getLogger("rowcast").handlers
    )


def report_error(message: str) -> None:
    """The last words of a command."""
    for line in message.splitlines():
        if as_json():
            logging.getLogger("rowcast").error("%s", line)
        else:
            print(f"error: {printable(line)}", file=sys.stderr)
