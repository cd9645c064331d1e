"""Works out a connection's TLS mode, once everything that was said about it has been merged."""

import os
from typing import Any, get_args

from applier.engines.settings import SslMode
from outbox.common.errors import UsageError

# From the weakest to the strictest.
_MODES: tuple[str, ...] = get_args(SslMode)


def ssl_mode(fields: dict[str, Any], what: str, *, encrypt: bool = False) -> str | None:
    """The strictest mode that the fields of `TargetSettings` ask for. `encrypt` is `ssl: true`."""
    stated = fields.get("ssl_mode")
    authority = fields.get("ssl_ca")
    if stated and stated not in _MODES:
        raise UsageError(f"The ssl_mode of {what} must be one of {', '.join(_MODES)}.")
    if stated == "disable" and (authority or encrypt):
        other = "ssl_ca names a certificate" if authority else '"ssl" is true'
        raise UsageError(f"For {what}, ssl_mode is disable, but {other}. Remove one of the two.")

    asked: list[str] = []
    if stated:
        asked.append(stated)
    if encrypt:
        asked.append("require")
    if authority:
        # As in libpq, `require` with a certificate checks it, but not the host's name.
        asked.append("verify-ca" if stated in ("require", "verify-ca") else "verify-full")
    if not asked:
        return None
    # A mode that is only implied must not weaken the one in the environment.
    from_environment = os.environ.get("PGSSLMODE", "")
    if not stated and fields["engine"] == "postgres" and from_environment in _MODES:
        asked.append(from_environment)
    return max(asked, key=_MODES.index)
