"""Rowcast keeps SQL tables in step with a document database.

The names exported here are its public Python API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from outbox.common.errors import RowcastError
from outbox.common.version import VERSION as __version__

if TYPE_CHECKING:
    from rowcast.copier.copier import Copier, CopyBatch, CopyStatus
    from rowcast.copier.plan import CopyJoin, CopyPlan, CopyTable
else:

    def __getattr__(name: str) -> object:
        """Import the copier's classes on first use, so that the command line starts quickly."""
        if name not in __all__:
            raise AttributeError(name)
        if name in ("CopyJoin", "CopyPlan", "CopyTable"):
            return getattr(import_module("rowcast.copier.plan"), name)
        return getattr(import_module("rowcast.copier.copier"), name)


__all__ = [
    "Copier",
    "CopyBatch",
    "CopyJoin",
    "CopyPlan",
    "CopyStatus",
    "CopyTable",
    "RowcastError",
    "__version__",
]
