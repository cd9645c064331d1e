"""Decides what a new field becomes, from its values: columns, a child table or one column."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

from applier.mapping.infer.names import snake
from applier.mapping.infer.shapes import Shape, scalar_type
from applier.mapping.leftovers.keys import is_data, key_pattern
from applier.mapping.values.json_values import is_blank, is_empty

# An object with more keys than this is one JSON column.
MAX_FIELDS = 200
# A column gets the type of this share of its values, and the others go to `_rest`.
_MAJORITY = 0.9
# So many keys with one pattern, or in one new object, may be data.
_MANY_KEYS = 20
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
        if type(each) is not dict:
            continue
        for key, value in each.items():
            if type(value) is str or not is_empty(value):
                found[key].append(value)
    return found


def sparse_groups(
    keys: Collection[str], objects: Sequence[Mapping[str, Any]], most_keys: int
) -> set[str]:
    """The patterns of keys of which each object has only a few, as if they were ids.

    With `most_keys` or more in all, "*" may be among them, for all of the keys.
    """
    groups = set()
    sizes = Counter(map(key_pattern, keys))
    crowded = [pattern for pattern, size in sizes.items() if size >= _MANY_KEYS]
    if crowded:
        uses = Counter(map(key_pattern, chain.from_iterable(objects)))
        for pattern in crowded:
            if uses[pattern] < 0.25 * sizes[pattern] * len(objects):
                groups.add(pattern)
    if len(keys) >= most_keys and sum(map(len, objects)) < 0.1 * len(keys) * len(objects):
        groups.add("*")
    return groups


def as_record(values: Sequence[Any]) -> dict[str, list[Any]] | None:
    """If the values are objects whose keys name fields, the values of each field."""
    objects = _of_type(dict, values)
    if not objects or len(objects) < _MAJORITY * _count_not_blank(values):
        return None
    values_by_key = by_key(objects)
    sparse = sparse_groups(values_by_key, objects, _MANY_KEYS)
    names = [key for key in values_by_key if not is_data(key)]
    if "*" in sparse or len(names) > MAX_FIELDS:
        return None
    fields = {key: values_by_key[key] for key in names if key_pattern(key) not in sparse}
    # At least half of the keys must name a field.
    if not fields or 2 * len(fields) < len(values_by_key):
        return None
    return fields


def as_elements(values: Sequence[Any]) -> list[Any] | None:
    """If the values are arrays that make good rows, their elements. A lone object is one."""
    arrays = _of_type(list, values)
    if not arrays:
        return None
    lone_objects = _of_type(dict, values)
    elements = [element for element in chain.from_iterable(arrays) if not is_empty(element)]
    if not elements or len(arrays) + len(lone_objects) < _MAJORITY * _count_not_blank(values):
        return None
    types = Counter(map(type, elements))
    has_nested_arrays = types[list] > 0
    is_vector = types[int] + types[Decimal] > _LONGEST_NUMBER_LIST * len(arrays)
    if has_nested_arrays or is_vector:
        return None
    if lone_objects and not types[dict]:
        # The objects are not like the arrays' elements, so they do not stand for arrays of one.
        return None
    return elements + lone_objects


def column_keys(name: str, values: Sequence[Any]) -> dict[str, str]:
    """The `type` or `transform` for a field's column, where `_rest` takes what does not fit.

    A text column needs neither.
    """
    # Texts repeat and are slow to tell apart, so each is looked at once.
    all_texts = Counter(_of_type(str, values))
    texts = Counter({text: count for text, count in all_texts.items() if not is_blank(text)})
    others = [value for value in values if type(value) is not str]
    types = _count_sql_types(texts, others)
    if not types:
        return {}

    transform = _epoch_transform(snake(name), texts, others)
    if transform:
        return {"transform": transform}
    enough = _MAJORITY * types.total()
    if types["bigint"] + types["numeric"] >= enough:
        return {"type": "numeric" if types["numeric"] else "bigint"}
    commonest, count = types.most_common(1)[0]
    if count >= enough and commonest != "text":
        return {"type": commonest}
    slashed_days = sum(texts[text] for text in filter(_SLASHED_DAY.fullmatch, texts))
    if slashed_days >= enough:
        return {"transform": 'parse_date(,"yyyy/MM/dd")', "type": "date"}
    if texts.total() >= enough:
        return {}
    return {"type": "jsonb"}


def cautious_column_keys(values: Sequence[Any]) -> dict[str, str]:
    """The same for a mapping with no `_rest`, where the type must hold every value."""
    shape = Shape()
    for value in values:
        shape.add(value)
    return {} if shape.sql_type == "text" else {"type": shape.sql_type}


def _of_type(wanted: type, values: Sequence[Any]) -> list[Any]:
    # Most fields have no such value, which this finds out faster than the comprehension.
    if wanted not in map(type, values):
        return []
    return [value for value in values if type(value) is wanted]


def _count_not_blank(values: Sequence[Any]) -> int:
    """Forms write a blank for what is missing, so that says nothing about a field's shape."""
    return len([value for value in values if not is_blank(value)])


def _count_sql_types(texts: Counter[str], others: Sequence[Any]) -> Counter[str]:
    types = Counter(
        "jsonb" if type(value) in (dict, list) else scalar_type(value) for value in others
    )
    for text, count in texts.items():
        types[scalar_type(text)] += count
    return types


def _epoch_transform(name: str, texts: Counter[str], others: Sequence[Any]) -> str | None:
    """If the name and the values suggest a time counted from 1970, the transform that reads it."""
    if not _NAMED_LIKE_A_TIME.search(name) or _NAMED_LIKE_A_NUMBER.search(name):
        return None
    numbers = [value for value in others if type(value) in (int, Decimal)]
    numbers_in_texts = []
    for text in filter(_EPOCH_DIGITS.fullmatch, texts):
        numbers_in_texts += [int(text)] * texts[text]
    # Zero often stands for "never".
    enough = max(1, _MAJORITY * (texts.total() + len(others) - numbers.count(0)))
    for unit, (low, high) in _EPOCH_RANGES.items():
        in_range = [number for number in numbers + numbers_in_texts if low <= number <= high]
        if len(in_range) >= enough:
            transform = f'epoch_time(,"{unit}")'
            if numbers_in_texts:
                return f"to_float().{transform}"
            return transform
    return None
