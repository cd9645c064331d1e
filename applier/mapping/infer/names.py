"""Chooses table and column names that every engine accepts, without quotes where possible."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain, pairwise
from typing import TypeVar

COLUMN_BYTES = 63
# MySQL names a foreign key after its table, and adds seven characters.
TABLE_BYTES = 56
_POSTGRES_COLUMNS = ("tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")
_INNODB_COLUMNS = ("db_row_id", "db_trx_id", "db_roll_ptr", "fts_doc_id")
# The names that a database keeps for itself.
SYSTEM_COLUMNS = _POSTGRES_COLUMNS + _INNODB_COLUMNS

_Key = TypeVar("_Key", bound=Hashable)


@lru_cache(maxsize=8192)
def snake(text: str) -> str:
    """Convert text to snake_case, without accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    decomposed = unicodedata.normalize("NFKD", spaced)
    without_accents = re.sub("[\u0300-\u036f\ufe00-\ufe0f]", "", decomposed)
    folded = unicodedata.normalize("NFC", without_accents.casefold())
    words = "".join(char if _may_be_in_name(char) else " " for char in folded).split()
    return "_".join(words)


def _may_be_in_name(char: str) -> bool:
    # Letters, numbers, and category M, which has the vowels of many scripts.
    # MySQL takes no character beyond U+FFFF in a name.
    return unicodedata.category(char).startswith(("L", "N", "M")) and char <= "\uffff"


def plural(noun: str) -> str:
    if re.search(r"(ss|x|ch|sh|us)$", noun):
        return f"{noun}es"
    if noun.endswith("s"):
        return noun
    return re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"


def singular(noun: str) -> str:
    if noun.endswith("ies") and not noun.endswith(("movies", "series", "species", "cookies")):
        return f"{noun[:-3]}y"
    if re.search(r"(ss|x|ch|sh|[^aeiou]us)es$", noun):
        return noun[:-2]
    return re.sub(r"(?<![sui])(?<!^new)s$", "", noun)


def joined(parts: Sequence[str], most_bytes: int = COLUMN_BYTES) -> str:
    """One snake_case name for a path. If it is too long, the least telling words are left out.

    Those are the words that come again later, then the path's middle, then the middle of what is left.
    """
    # The words of each part that has any.
    kept = [snake(part).split("_") for part in parts if snake(part)]
    for words, following in pairwise(kept):
        # `vaccines_received.received_flu` says it once.
        if len(following) > 1 and following[0] == words[-1] and following != words:
            del following[0]

    def name() -> str:
        return "_".join(chain.from_iterable(kept))

    def is_too_long() -> bool:
        return len(name().encode()) > most_bytes

    for index in range(1, len(kept) - 1):
        if is_too_long():
            later_words = set(chain.from_iterable(kept[index + 1 :]))
            kept[index] = [word for word in kept[index] if word not in later_words]
    while is_too_long() and len(kept) > 2:
        del kept[1]
    while is_too_long():
        longest = max(kept, key=len)
        if len(longest) <= 1:
            break
        del longest[len(longest) // 2]
    return _cut(name(), most_bytes) or "field"


def choose_names(
    wanted: Mapping[_Key, Sequence[str]], taken: Iterable[str], most_bytes: int = COLUMN_BYTES
) -> dict[_Key, str]:
    """Give each key a distinct name for its path that is not `taken`, whatever the keys' order.

    If several keys want the same name, the one that was already spelled that way keeps it. The
    others end in a number.
    """
    used = {name.lower() for name in taken}
    preferred = {key: joined(parts, most_bytes) for key, parts in wanted.items()}

    def precedence(key: _Key) -> tuple[bool, str]:
        is_respelled = list(wanted[key]) != [preferred[key]]
        return is_respelled, repr(key)

    names = {}
    for key in sorted(wanted, key=precedence):
        name = preferred[key]
        number = 1
        # A numbered name must not be one that another key prefers.
        while name in used or (number > 1 and name in preferred.values()):
            number += 1
            name = f"{_cut(preferred[key], most_bytes - 5)}_{number}"
        used.add(name)
        names[key] = name
    return {key: names[key] for key in wanted}


def _cut(name: str, most_bytes: int) -> str:
    return name.encode()[:most_bytes].decode(errors="ignore").rstrip("_")
