"""Counts new keys across batches, so that a field is seen to be common even if it trickles in."""

from collections import Counter
from collections.abc import Mapping, Sized

from applier.mapping.values.paths import Steps

# Among keys that look like data, one gets a column if this many objects have it, and this share.
_COMMON_COUNT, _COMMON_SHARE = 10, 0.02
_MOST_KEYS = 50_000


class KeyCounts:
    def __init__(self) -> None:
        self._objects: Counter[Steps] = Counter()
        self._keys: Counter[tuple[Steps, str]] = Counter()

    def common(self, place: Steps, values: Mapping[str, Sized], objects: int) -> set[str]:
        """Count some objects at a place, given the values of their new keys. Returns the common keys."""
        if len(self._keys) > _MOST_KEYS:
            self._objects, self._keys = Counter(), Counter()
        self._objects[place] += objects
        self._keys.update({(place, key): len(found) for key, found in values.items()})
        return {
            key
            for key, found in values.items()
            if _is_common(len(found), objects)
            or _is_common(self._keys[place, key], self._objects[place])
        }


def _is_common(count: int, among: int) -> bool:
    return count >= max(_COMMON_COUNT, _COMMON_SHARE * among)
