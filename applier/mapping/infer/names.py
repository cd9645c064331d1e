"""Chooses table and column names that every engine accepts, without quotes where possible."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TypeVar

COLUMN_BYTES = 63
# MySQL names a foreign key after its table, and adds seven characters.
TABLE_BYTES = 56
# Postgres keeps the first for itself, and InnoDB the others.
SYSTEM_COLUMNS: tuple[str, ...] = ("tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")
SYSTEM_COLUMNS += ("db_row_id", "db_trx_id", "db_roll_ptr", "fts_doc_id")

_Key = TypeVar("_Key", bound=Hashable)


@lru_cache(maxsize=8192)
def snake(text: str) -> str:
    """Convert text to snake_case, without accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    bare = re.sub(
        "[\u0300-\u036f\ufe00-\ufe0f]", "", unicodedata.normalize("NFKD", spaced)
    ).casefold()
    # Marks are the vowels of many scripts. MySQL takes no character beyond U+FFFF in a name.
    kept = (
        c if unicodedata.category(c)[0] in "LNM" and c <= "\uffff" else " "
        for c in unicodedata.normalize("NFC", bare)
    )
    return "_".join("".join(kept).split())


def plural(noun: str) -> str:
    if re.search(r"(ss|x|ch|sh|us)$", noun):
        return f"{noun}es"
    return noun if noun.endswith("s") else re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"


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
    kept = [words for part in parts if (words := snake(part).split("_")) != [""]]
    for words, following in pairwise(kept):
        # `vaccines_received.received_flu` says it once.
        if len(following) > 1 and following[0] == words[-1] and following != words:
            del following[0]

    def name() -> str:
        return "_".join(word for words in kept for word in words)

    for place, words in enumerate(kept[:-1]):
        if place and len(name().encode()) > most_bytes:
            later = {word for others in kept[place + 1 :] for word in others}
            words[:] = [word for word in words if word not in later]
    while len(name().encode()) > most_bytes and len(kept) > 2:
        del kept[1]
    while len(name().encode()) > most_bytes and len(longest := max(kept, key=len)) > 1:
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
    plain = {key: joined(parts, most_bytes) for key, parts in wanted.items()}
    names = {}
    for key in sorted(wanted, key=lambda key: (list(wanted[key]) != [plain[key]], repr(key))):
        name, number = plain[key], 1
        while name in used or (number > 1 and name in plain.values()):
            number += 1
            name = f"{_cut(plain[key], most_bytes - 5)}_{number}"
        used.add(name)
        names[key] = name
    return {key: names[key] for key in wanted}


def _cut(name: str, most_bytes: int) -> str:
    return name.encode()[:most_bytes].decode(errors="ignore").rstrip("_")
