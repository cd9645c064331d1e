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
        # "object", "array", or the name of an SQL type.
        self.types: set[str] = set()
        # How many values there were, apart from nulls.
        self.count = 0
        self.fields: dict[str, Shape] = defaultdict(Shape)
        self.elements: Shape | None = None

    def add(self, value: Any, depth: int = 0) -> None:
        if value is None:
            return
        self.count += 1
        if depth > _MAX_DEPTH and isinstance(value, dict | list):
            self.types.add("jsonb")
        elif isinstance(value, dict):
            self.types.add("object")
            for key, item in value.items():
                if key in self.fields or len(self.fields) <= 5 * _MAX_FIELDS:
                    self.fields[key].add(item, depth + 1)
        elif isinstance(value, list):
            self.types.add("array")
            for item in value:
                if self.elements is None:
                    self.elements = Shape()
                self.elements.add(item, depth + 1)
        else:
            self.types.add(scalar_type(value))

    @property
    def has_nameable_fields(self) -> bool:
        """Whether the keys are few and short enough to become columns."""
        return len(self.fields) <= 4 * _MAX_FIELDS and all(
            len(key) <= _MAX_KEY_LENGTH for key in self.fields
        )

    @property
    def is_record(self) -> bool:
        """Whether this is an object whose keys are field names, rather than data such as ids."""
        if self.types != {"object"} or not 0 < len(self.fields) <= _MAX_FIELDS:
            return False
        keys_like_ids = [key for key in self.fields if _LOOKS_LIKE_AN_ID.search(key)]
        is_mostly_ids = 2 * len(keys_like_ids) > len(self.fields)
        values = sum(field.count for field in self.fields.values())
        share_filled = values / len(self.fields) / self.count
        is_sparse = len(self.fields) >= 10 and share_filled < 0.15
        return self.has_nameable_fields and not is_mostly_ids and not is_sparse

    @property
    def sql_type(self) -> str:
        """The type that holds every value. Mixed values stay JSON, where `1` and `"1"` differ."""
        if len(self.types) == 1 and not self.types & {"object", "array"}:
            return next(iter(self.types))
        if self.types == {"bigint", "numeric"}:
            return "numeric"
        if self.types <= {"text", *ISO_FORMS}:
            return "text"
        return "jsonb"


def leaves(shape: Shape, steps: Steps = ()) -> Iterator[tuple[Steps, Shape]]:
    """Flatten nested objects, yielding the path and shape of each field that remains."""
    if _is_flattened(shape, steps):
        for key, inner in shape.fields.items():
            yield from leaves(inner, (*steps, key))
    else:
        yield steps, shape


def _is_flattened(shape: Shape, steps: Steps) -> bool:
    if not steps:
        # The outermost object is flattened even if its keys look like data.
        return shape.types == {"object"} and shape.has_nameable_fields
    return shape.is_record and len(steps) < _MAX_LEVELS and steps != ("_attachments",)


def scalar_type(value: object) -> str:
    """The name of the SQL type for a value that is neither an object nor an array."""
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int):
        return "bigint" if -(2**63) <= value < 2**63 else "numeric"
    if isinstance(value, Decimal):
        return "numeric"
    text = str(value)
    # A date has a dash after its year. That rules out most texts without trying the patterns.
    if text[4:5] != "-":
        return "text"
    for name, pattern in ISO_FORMS.items():
        if pattern.fullmatch(text):
            with suppress(BadValue):
                as_time(value)
                return name
    return "text"
