"""Rowcast keeps SQL tables in step with a document database."""

from outbox.errors import RowcastError
from outbox.version import VERSION as __version__

__all__ = ["RowcastError", "__version__"]
