"""`Shape`: the structure of sample documents, and the SQL types that would hold their values."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

from applier.mapping.values.json_values import BadValue
from applier.mapping.values.paths import Steps
from applier.mapping.values.times import ISO_FORMS, as_time

_LOOKS_LIKE_AN_ID = re.compile(
    r"^[\d.:-]+$|^[\da-f-]{8,}$|\d{3}|::|[:_-]\d+$|\w@\w|/", re.IGNORECASE
)
_MAX_FIELDS = 200
_MAX_KEY_LENGTH = 300
_MAX_DEPTH = 12
_MAX_LEVELS = 4


class Shape:
    """A summary of the values seen at one path: their types, their fields and their elements."""

    def __init__(self) -> None:
        self.kinds: set[str] = set()
        self.count = 0
        self.fields: dict[str, Shape] = defaultdict(Shape)
        self.items: Shape | None = None

    def add(self, value: Any, depth: int = 0) -> None:
        if value is None:
            return
        self.count += 1
        if depth > _MAX_DEPTH and isinstance(value, dict | list):
            self.kinds.add("jsonb")
        elif isinstance(value, dict):
            self.kinds.add("object")
            for key, item in value.items():
                if key in self.fields or len(self.fields) <= 5 * _MAX_FIELDS:
                    self.fields[key].add(item, depth + 1)
        elif isinstance(value, list):
            self.kinds.add("array")
            for item in value:
                self.items = self.items or Shape()
                self.items.add(item, depth + 1)
        else:
            self.kinds.add(scalar_type(value))

    @property
    def has_nameable_fields(self) -> bool:
        """Whether the keys are few and short enough to become columns."""
        return len(self.fields) <= 4 * _MAX_FIELDS and all(
            len(key) <= _MAX_KEY_LENGTH for key in self.fields
        )

    @property
    def is_record(self) -> bool:
        """Whether this is an object whose keys are field names, rather than data such as ids."""
        if self.kinds != {"object"} or not 0 < len(self.fields) <= _MAX_FIELDS:
            return False
        like_ids = sum(bool(_LOOKS_LIKE_AN_ID.search(key)) for key in self.fields)
        filled = sum(field.count for field in self.fields.values()) / len(self.fields) / self.count
        sparse = len(self.fields) >= 10 and filled < 0.15
        return self.has_nameable_fields and 2 * like_ids <= len(self.fields) and not sparse

    @property
    def sql_type(self) -> str:
        """The type that holds every value. Mixed values stay JSON, where `1` and `"1"` differ."""
        if len(self.kinds) == 1 and not self.kinds & {"object", "array"}:
            return next(iter(self.kinds))
        if self.kinds == {"bigint", "numeric"}:
            return "numeric"
        return "text" if self.kinds <= {"text", *ISO_FORMS} else "jsonb"


def leaves(shape: Shape, steps: Steps = ()) -> Iterator[tuple[Steps, Shape]]:
    """Flatten nested objects, yielding the path and shape of each field that remains."""
    if (shape.is_record and len(steps) < _MAX_LEVELS and steps != ("_attachments",)) or (
        not steps and shape.kinds == {"object"} and shape.has_nameable_fields
    ):
        for key, inner in shape.fields.items():
            yield from leaves(inner, (*steps, key))
    else:
        yield steps, shape


def scalar_type(value: object) -> str:
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int):
        return "bigint" if -(2**63) <= value < 2**63 else "numeric"
    if isinstance(value, Decimal):
        return "numeric"
    for name, pattern in ISO_FORMS.items() if str(value)[4:5] == "-" else ():
        if pattern.fullmatch(str(value)):
            with suppress(BadValue):
                as_time(value)
                return name
    return "text"
