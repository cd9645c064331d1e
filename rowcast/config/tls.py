"""Works out a connection's TLS mode, once everything that was said about it has been merged."""

import os
from typing import Any, get_args

from applier.engines.settings import SslMode
from outbox.common.errors import UsageError

# From the weakest to the strictest.
_MODES: tuple[str, ...] = get_args(SslMode)


def ssl_mode(fields: dict[str, Any], what: str, *, encrypt: bool = False) -> str | None:
    """The strictest mode that the fields of `TargetSettings` ask for. `encrypt` is `ssl: true`."""
    stated, authority = fields.get("ssl_mode"), fields.get("ssl_ca")
    if stated and stated not in _MODES:
        raise UsageError(f"The ssl_mode of {what} must be one of {', '.join(_MODES)}.")
    if stated == "disable" and (authority or encrypt):
        other = "ssl_ca names a certificate" if authority else '"ssl" is true'
        raise UsageError(f"For {what}, ssl_mode is disable, but {other}. Remove one of the two.")
    asked = [stated, "require" if encrypt else None]
    if authority:
        # As in libpq, `require` with a certificate checks it, but not the host's name.
        asked.append("verify-ca" if stated in ("require", "verify-ca") else "verify-full")
    if any(asked) and not stated and fields["engine"] == "postgres":
        # A mode that is only implied must not weaken the one in the environment.
        asked.append(os.environ.get("PGSSLMODE"))
    return max((mode for mode in asked if mode in _MODES), key=_MODES.index, default=None)
