"""What the sampled documents have at each place, and the SQL type that would hold it."""

import re
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal
from typing import Any

from applier.mapping.values.json_values import BadValue
from applier.mapping.values.times import as_time

_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_CLOCK = rf"{_DAY}[T ][0-9]{{2}}:[0-9]{{2}}(:[0-9]{{2}}(\.[0-9]{{1,6}})?)?"
_TIMES = {
    "date": _DAY,
    "timestamp": _CLOCK,
    "timestamptz": rf"{_CLOCK}(Z|[+-][0-9]{{2}}:[0-9]{{2}})",
}
_LOOKS_LIKE_AN_ID = re.compile(
    r"^[\d.:-]+$|^[\da-f-]{8,}$|\d{3}|::|[:_-]\d+$|\w@\w|/", re.IGNORECASE
)
_MOST_FIELDS = 200
_LONGEST_KEY = 300
_DEEPEST = 12


class Shape:
    def __init__(self) -> None:
        self.kinds: set[str] = set()
        self.count = 0
        self.fields: dict[str, Shape] = defaultdict(Shape)
        self.items: Shape | None = None

    def add(self, value: Any, depth: int = 0) -> None:
        if value is None:
            return
        self.count += 1
        if depth > _DEEPEST and isinstance(value, dict | list):
            self.kinds.add("jsonb")
        elif isinstance(value, dict):
            self.kinds.add("object")
            for key, item in value.items():
                if key in self.fields or len(self.fields) <= 5 * _MOST_FIELDS:
                    self.fields[key].add(item, depth + 1)
        elif isinstance(value, list):
            self.kinds.add("array")
            for item in value:
                self.items = self.items or Shape()
                self.items.add(item, depth + 1)
        else:
            self.kinds.add(_scalar_type(value))

    @property
    def has_nameable_fields(self) -> bool:
        return len(self.fields) <= 4 * _MOST_FIELDS and all(
            len(key) <= _LONGEST_KEY for key in self.fields
        )

    @property
    def is_record(self) -> bool:
        """An object whose keys name fields, as opposed to one whose keys are data."""
        if self.kinds != {"object"} or not 0 < len(self.fields) <= _MOST_FIELDS:
            return False
        like_ids = sum(bool(_LOOKS_LIKE_AN_ID.search(key)) for key in self.fields)
        filled = sum(field.count for field in self.fields.values()) / len(self.fields) / self.count
        sparse = len(self.fields) >= 10 and filled < 0.15
        return self.has_nameable_fields and 2 * like_ids <= len(self.fields) and not sparse

    @property
    def is_list(self) -> bool:
        """An array that can be a child table."""
        return (
            self.kinds == {"array"} and self.items is not None and "array" not in self.items.kinds
        )

    @property
    def sql_type(self) -> str:
        """Whatever is mixed stays JSON, where `1` and `"1"` remain two values."""
        if len(self.kinds) == 1 and not self.kinds & {"object", "array"}:
            return next(iter(self.kinds))
        if self.kinds == {"bigint", "numeric"}:
            return "numeric"
        return "text" if self.kinds <= {"text", *_TIMES} else "jsonb"


def _scalar_type(value: object) -> str:
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int | Decimal):
        return "bigint" if isinstance(value, int) and -(2**63) <= value < 2**63 else "numeric"
    for name, pattern in _TIMES.items() if str(value)[4:5] == "-" else ():
        if re.fullmatch(pattern, str(value)):
            with suppress(BadValue):
                as_time(value)
                return name
    return "text"
