"""Counts new keys across batches, so that a field is seen to be common even if it trickles in."""

from collections import Counter
from collections.abc import Mapping, Sized

from applier.mapping.values.paths import Steps

# Among keys that look like data, one gets a column if this many objects have it, and this share.
_COMMON_COUNT = 10
_COMMON_SHARE = 0.02
_MOST_KEYS = 50_000


class KeyCounts:
    """How many objects were seen at each path, and how many of them had each new key."""

    def __init__(self) -> None:
        self._objects: Counter[Steps] = Counter()
        self._keys: Counter[tuple[Steps, str]] = Counter()

    def common(self, steps: Steps, values: Mapping[str, Sized], objects: int) -> set[str]:
        """Count some objects at a path, given the values of their new keys. Returns the common keys."""
        if len(self._keys) > _MOST_KEYS:
            self._objects.clear()
            self._keys.clear()
        self._objects[steps] += objects
        common = set()
        for key, found in values.items():
            self._keys[steps, key] += len(found)
            is_common_now = _is_common(len(found), objects)
            if is_common_now or _is_common(self._keys[steps, key], self._objects[steps]):
                common.add(key)
        return common


def _is_common(count: int, among: int) -> bool:
    return count >= max(_COMMON_COUNT, _COMMON_SHARE * among)
