"""Chooses table and column names that every engine accepts, without quotes where possible."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from hashlib import sha256
from typing import TypeVar

_MAX_NAME_BYTES = 63
_HASH_DIGITS = 6
SYSTEM_COLUMNS = ("tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")

_Key = TypeVar("_Key", bound=Hashable)


def snake(text: str) -> str:
    """Convert text to snake_case, without accents or punctuation."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced)).casefold()
    # MySQL takes no character beyond U+FFFF in a name.
    return "_".join(re.findall(r"[^\W_\U00010000-\U0010ffff]+", unicodedata.normalize("NFC", bare)))


def plural(noun: str) -> str:
    if re.search(r"(ss|x|ch|sh|us)$", noun):
        return f"{noun}es"
    return noun if noun.endswith("s") else re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"


def singular(noun: str) -> str:
    return (
        re.sub(r"ies$", "y", noun)
        if noun.endswith("ies")
        else re.sub(r"((?<=ss|ch|sh|us)e|(?<=x)e|(?<!s))s$", "", noun)
    )


def choose_names(wanted: Mapping[_Key, str], taken: Iterable[str]) -> dict[_Key, str]:
    """Give each key a distinct snake_case name that is not `taken`, whatever the keys' order.

    If several keys want the same name, the one that was already spelled that way keeps it. The
    others, and names that are too long, end in a hash of their key.
    """
    used = {name.lower() for name in taken}
    plain = {key: snake(text) or "field" for key, text in wanted.items()}
    plain_counts = Counter(plain.values())
    spelled = Counter(wanted.values())
    names = {}
    for key in sorted(wanted, key=lambda key: (wanted[key] != plain[key], repr(key))):
        name = stem = plain[key]
        may_keep = plain_counts[name] == 1 or (wanted[key] == name and spelled[name] == 1)
        seed = ascii(key)
        while not may_keep or name in used or len(name.encode()) > _MAX_NAME_BYTES:
            seed = sha256(seed.encode()).hexdigest()
            cut = stem.encode()[: _MAX_NAME_BYTES - _HASH_DIGITS - 1].decode(errors="ignore")
            name, may_keep = f"{cut}_{seed[:_HASH_DIGITS]}", True
        used.add(name)
        names[key] = name
    return {key: names[key] for key in wanted}
