"""Log lines, on standard error."""

import logging
import sys

# Takes the progress bar off the line. Its next refresh draws it again, below.
_CLEAR_LINE = "\r\x1b[K"


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Documents' ids and values come from outside, and must not forge a line or drive a terminal.
        message = "".join(c if c.isprintable() else repr(c)[1:-1] for c in record.getMessage())
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        if sys.stderr.isatty():
            return f"{_CLEAR_LINE}{self.formatTime(record, '%H:%M:%S')} {level}{message}"
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')} {level}{message}"


def configure() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Plain())
    # Only our own: a library's lines may quote a URL or a header.
    logging.getLogger().handlers = [logging.NullHandler()]
    for package in ("rowcast", "relay", "applier", "outbox"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)
