"""How a job checks its own copy."""

from typing import Annotated, Literal

import msgspec


class VerifyRules(msgspec.Struct, frozen=True):
    """The configuration's `verify` section. The job stores the keys that were given."""

    # Between the end of one full pass and the start of the next. 0 is never.
    every_seconds: Annotated[float, msgspec.Meta(ge=0, le=1e9)] = 86_400.0
    cpu_share: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.05
    # Which tables it mends unasked. Its `own` are those that it created.
    repair: Literal["own", "all", "none"] = "own"
    # The tables from which their owner deletes rows on purpose.
    allow_missing: tuple[str, ...] = ()

    @property
    def is_paced(self) -> bool:
        """Whoever asks for a pass more than once a minute wants it at once."""
        return not 0 < self.every_seconds < 60
