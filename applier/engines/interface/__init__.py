"""What an engine must supply: a subclass of each of the four classes in this folder.

Each lists its abstract methods first. The rest have defaults, which an engine may override.

An engine's folder has the name that `EngineName` in `../settings.py` gives it. Users choose it by a
URL scheme in `rowcast/config/urls.py`, which takes every target for a server with a host and a user.
"""

from typing import NamedTuple

from applier.engines.interface.dialect import Dialect
from applier.engines.interface.driver import Driver
from applier.engines.interface.inspector import Inspector
from applier.engines.interface.sender import RowSender


class EngineParts(NamedTuple):
    """An engine's package exports one of these as `PARTS`."""

    dialect: type[Dialect]
    driver: type[Driver]
    inspector: type[Inspector]
    sender: type[RowSender]
