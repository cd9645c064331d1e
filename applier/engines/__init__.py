"""The target databases.

`engine.py` is what all share. `interface/` is what each must supply, and each has a folder.
"""

from importlib import import_module

from applier.engines.engine import Engine
from applier.engines.interface.dialect import Dialect
from applier.engines.settings import TargetSettings


def open_engine(settings: TargetSettings) -> Engine:
    """An engine that is not connected yet."""
    return Engine(settings, import_module(f"applier.engines.{settings.engine}").PARTS)


def dialect_for(settings: TargetSettings) -> Dialect:
    return open_engine(settings).dialect
