"""The target databases.

`engine.py` is what all share. `interface/` is what each must supply, and each has a folder.
"""

from importlib import import_module

from applier.engines.engine import Engine
from applier.engines.interface.dialect import Dialect
from applier.engines.settings import TargetSettings
from outbox.common.pools import SharedPool


def open_engine(settings: TargetSettings, pool: SharedPool | None = None) -> Engine:
    """An engine that is not connected yet."""
    return Engine(settings, import_module(f"applier.engines.{settings.engine}").PARTS, pool)


def dialect_for(settings: TargetSettings) -> Dialect:
    return open_engine(settings).dialect
