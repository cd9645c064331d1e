"""Tells the keys that name a field from those that are data, such as ids and dates."""

import re
from functools import lru_cache

_LONGEST_NAME = 200
_DATA = re.compile(
    r"""
      ^v?\d[\d.:/TZ+_ -]*$           # a number, date, time or version
    | ^(?=.*\d)[\da-f-]{8,}$         # a hash or UUID
    | [\da-f]{8}-[\da-f]{4}-         # a UUID within
    | ::|://|\w@\w+\.\w              # an id with a prefix, or an address
    | ^[a-z]+[^a-z\d]\d{4}$          # a word and a year or serial number
    | \d{5}|[:-]\d{3}                # a long number within
    | \d\.\d+\.\d|\d{4}[-_/]\d\d     # a version or date within
    """,
    re.IGNORECASE | re.VERBOSE,
)


@lru_cache(maxsize=8192)
def is_data(key: str) -> bool:
    """Whether a key is never to become a column."""
    return len(key) > _LONGEST_NAME or not key.isprintable() or bool(_DATA.search(key))


def key_pattern(key: str) -> str:
    """The key with `#` for each number, so that `user_7` and `user_12` have one pattern."""
    return re.sub(r"\d+", "#", key)
