"""The little that Rowcast needs to know about a feed's sequences. Otherwise they are opaque."""

import json
import re
from typing import NamedTuple

_GATEWAY_FORM = re.compile(r"(?:(?:(\d{1,20}):)?(\d{0,20}):)?(\d{1,20})")
_COUNTED_FORM = re.compile(r"(\d{1,20})(?:-.+)?")


def sequence_text(sequence: object) -> str | None:
    """A sequence as it is stored and sent back."""
    if sequence is None or isinstance(sequence, str):
        return sequence
    return json.dumps(sequence, separators=(",", ":"))


def write_count(sequence: object) -> int | None:
    """How many writes a sequence stands for, if it says. Never used to order changes."""
    text = str(sequence)
    counted = _COUNTED_FORM.fullmatch(text)
    if counted:
        return int(counted.group(1))
    parts = GatewaySequence.parse(text)
    if parts is None:
        return None
    return parts.trigger or parts.own


class GatewaySequence(NamedTuple):
    """Sync Gateway's `own`, `trigger:own`, `low::own` or `low:trigger:own`. An absent part is 0."""

    # Every sequence up to this one has arrived at the server's cache.
    low: int
    # The grant or revocation because of which the row is sent.
    trigger: int
    # The document's latest write.
    own: int

    @classmethod
    def parse(cls, sequence: object) -> "GatewaySequence | None":
        found = _GATEWAY_FORM.fullmatch(str(sequence))
        if not found:
            return None
        low, trigger, own = found.groups()
        return cls(int(low or 0), int(trigger or 0), int(own))

    def __str__(self) -> str:
        if self.low:
            return f"{self.low}:{self.trigger or ''}:{self.own}"
        return f"{self.trigger}:{self.own}" if self.trigger else str(self.own)

    @property
    def jumps_ahead(self) -> bool:
        """True for the revocation of a document that was written after the access ended.

        A feed resumed from it skips whatever else was written between the two.
        """
        return 0 < self.trigger <= self.own

    def held_back(self) -> "GatewaySequence":
        """The place just before the first revocation that jumps ahead."""
        return self._replace(own=self.trigger - 1)

    def past_trigger(self) -> "GatewaySequence":
        """The place after every row that the trigger causes."""
        return GatewaySequence(self.low if self.low < self.trigger else 0, 0, self.trigger)
