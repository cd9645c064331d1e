"""Decides what a new field becomes, from its values: columns, a child table or one column."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from applier.mapping.infer.names import snake
from applier.mapping.infer.shapes import Shape, scalar_type
from applier.mapping.leftovers.keys import family, is_data
from applier.mapping.values.json_values import is_blank, is_empty

# An object with more keys than this is one JSON column.
MAX_FIELDS = 200
# A column gets the type of this share of its values, and the others go to `_rest`.
_MAJORITY = 0.9
# An array of more numbers than this is a vector, and no use as rows.
_LONGEST_NUMBER_LIST = 100
# Up to about 2100. Seconds begin in 2001, since smaller numbers are often amounts.
_EPOCH_RANGES = {"ms": (3 * 10**11, 42 * 10**11), "s": (10**9, 42 * 10**8)}
_EPOCH_DIGITS = re.compile("[0-9]{9,13}")
_NAMED_LIKE_A_TIME = re.compile(
    r"(^|_)(date|datetime|timestamp|created|updated|modified|expires|expiry|epoch)(_|$)"
    r"|(^|_)(time|at|on|ts|since|until|seen|dob)(_ms|_millis|_utc)?$"
)
_NAMED_LIKE_A_NUMBER = re.compile(
    r"(^|_)(id|by|count|number|duration|(paid|spent|year|month|total)_to_date)$"
    r"|(^|_)(cpu|elapsed|total|response|wait|run|idle)_time"
)
_SLASHED_DAY = re.compile(r"[12][0-9]{3}/(0[1-9]|1[0-2])/[0-3][0-9]")


def by_key(objects: Iterable[Any]) -> dict[str, list[Any]]:
    """The values of each key among the objects, without the empty ones."""
    found = defaultdict(list)
    for each in objects:
        for key, value in each.items() if type(each) is dict else ():
            if type(value) is str or not is_empty(value):
                found[key].append(value)
    return found


def sparse_groups(
    keys: Collection[str], objects: Sequence[Mapping[str, Any]], most_keys: int
) -> set[str]:
    """The families of keys of which each object has only a few, as if they were ids.

    With `most_keys` or more in all, "*" may be among them, for all of the keys.
    """
    sizes = Counter(map(family, keys))
    crowded = {name for name, size in sizes.items() if size >= 20}
    held = Counter(family(key) for each in objects for key in each) if crowded else {}
    groups = {name for name in crowded if held.get(name, 0) < 0.25 * sizes[name] * len(objects)}
    if len(keys) >= most_keys and sum(map(len, objects)) < 0.1 * len(keys) * len(objects):
        groups.add("*")
    return groups


def as_record(values: Sequence[Any]) -> dict[str, list[Any]] | None:
    """If the values are objects whose keys name fields, the values of each field."""
    objects = _of_type(dict, values)
    if not objects or len(objects) < _MAJORITY * _count(values):
        return None
    fields = by_key(objects)
    sparse = sparse_groups(fields, objects, 20)
    named = {key: found for key, found in fields.items() if not is_data(key)}
    telling = sum(family(key) not in sparse for key in named)
    if "*" in sparse or len(named) > MAX_FIELDS or not 0 < len(fields) <= 2 * telling:
        return None
    return {key: found for key, found in named.items() if family(key) not in sparse}


def as_elements(values: Sequence[Any]) -> list[Any] | None:
    """If the values are arrays that make good rows, their elements. A lone object is one."""
    if not (arrays := _of_type(list, values)):
        return None
    lone = _of_type(dict, values)
    items = [item for array in arrays for item in array if not is_empty(item)]
    kinds = Counter(map(type, items))
    if not items or len(arrays) + len(lone) < _MAJORITY * _count(values) or kinds[list]:
        return None
    is_vector = kinds[int] + kinds[Decimal] > _LONGEST_NUMBER_LIST * len(arrays)
    return None if is_vector or (lone and not kinds[dict]) else items + lone


def column_keys(name: str, values: Sequence[Any]) -> dict[str, str]:
    """The `type` or `transform` for a field's column, where `_rest` takes what does not fit."""
    # Texts repeat and are slow to tell apart, so each is looked at once.
    texts = Counter(_of_type(str, values))
    texts = Counter({text: count for text, count in texts.items() if not is_blank(text)})
    others = [value for value in values if type(value) is not str]
    enough = _MAJORITY * (texts.total() + len(others))
    kinds = Counter("jsonb" if type(v) in (dict, list) else scalar_type(v) for v in others)
    for text, count in texts.items():
        kinds[scalar_type(text)] += count
    if not kinds:
        return {}
    if transform := _epoch_transform(snake(name), texts, others):
        return {"transform": transform}
    if kinds["bigint"] + kinds["numeric"] >= enough:
        return {"type": "numeric" if kinds["numeric"] else "bigint"}
    ((commonest, count),) = kinds.most_common(1)
    if count >= enough and commonest != "text":
        return {"type": commonest}
    if sum(texts[text] for text in filter(_SLASHED_DAY.fullmatch, texts)) >= enough:
        return {"transform": 'parse_date(,"yyyy/MM/dd")', "type": "date"}
    return {} if texts.total() >= enough else {"type": "jsonb"}


def cautious_column_keys(values: Sequence[Any]) -> dict[str, str]:
    """The same for a mapping with no `_rest`, where the type must hold every value."""
    shape = Shape()
    for value in values:
        shape.add(value)
    return {} if shape.sql_type == "text" else {"type": shape.sql_type}


def _of_type(kind: type, values: Sequence[Any]) -> list[Any]:
    return [value for value in values if type(value) is kind] if kind in map(type, values) else []


def _count(values: Sequence[Any]) -> int:
    """Forms write a blank for what is missing, so that says nothing about a field's shape."""
    return sum(not is_blank(value) for value in values)


def _epoch_transform(name: str, texts: Counter[str], others: Sequence[Any]) -> str | None:
    if not _NAMED_LIKE_A_TIME.search(name) or _NAMED_LIKE_A_NUMBER.search(name):
        return None
    numbers = [value for value in others if type(value) in (int, Decimal)]
    spelled = [int(t) for t in filter(_EPOCH_DIGITS.fullmatch, texts) for _ in range(texts[t])]
    # Zero often stands for "never".
    enough = max(1, _MAJORITY * (texts.total() + len(others) - numbers.count(0)))
    for unit, (low, high) in _EPOCH_RANGES.items():
        if sum(low <= number <= high for number in (*numbers, *spelled)) >= enough:
            return f'{"to_float()." * bool(spelled)}epoch_time(,"{unit}")'
    return None
