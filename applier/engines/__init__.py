"""The target databases. Each is one module, with a `Dialect` and an `Engine`."""

from importlib import import_module

from applier.engines.engine import Engine
from applier.engines.interface.dialect import Dialect
from applier.engines.settings import TargetSettings


def engine_class(name: str) -> type[Engine]:
    found: type[Engine] = import_module(f"applier.engines.{name}").ENGINE
    return found


def open_engine(settings: TargetSettings) -> Engine:
    """An engine that is not connected yet."""
    return engine_class(settings.engine)(settings)


def dialect_for(settings: TargetSettings) -> Dialect:
    return open_engine(settings).dialect
