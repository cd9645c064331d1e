"""Arrays, objects and encodings"""

import base64
import hashlib
import sys
import uuid
from typing import Annotated, Any

from applier.mapping.transforms.registry import BLANK_IS_NULL, Array, Text, Whole, transform
from applier.mapping.values.json_values import BadValue, as_bytes, as_text, from_json, to_json
from applier.schema.types import INTEGER, JSON, TEXT, UUID


def _as_object(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise BadValue(value, "is not an object")
    return value


Object = Annotated[dict[str, Any], _as_object]
Bytes = Annotated[bytes, as_bytes]


@transform("length", INTEGER, ("café", "length()", 4), ([1, 2], "length()", 2))
def length(value: Any) -> int:
    """The number of characters, elements or keys."""
    if isinstance(value, list | dict):
        return len(value)
    return len(as_text(value))


@transform("flat flatten", JSON, ([[1, 2], 3], "flat()", [1, 2, 3]))
def flat(value: Array) -> list[Any]:
    """Removes one level of nesting."""
    items = []
    for part in value:
        if isinstance(part, list):
            items += part
        else:
            items.append(part)
    return items


@transform("slice", JSON, ([1, 2, 3, 4], "slice(,1,-1)", [2, 3]))
def slice_(value: Any, start: Whole, end: Whole = sys.maxsize) -> Any:
    """Part of an array or a text, without `end`. Negative numbers count from the end."""
    if isinstance(value, list):
        return value[start:end]
    return as_text(value)[start:end]


@transform("keys", JSON, ({"a": 1, "b": 2}, "keys()", ["a", "b"]))
def keys(value: Object) -> list[str]:
    """An object's keys."""
    return list(value)


@transform("values", JSON, ({"a": 1, "b": 2}, "values()", [1, 2]))
def values(value: Object) -> list[Any]:
    """An object's values."""
    return list(value.values())


@transform("json_parse", JSON, ('{"a":[1]}', "json_parse()", {"a": [1]}))
def json_parse(value: Annotated[str, as_text, BLANK_IS_NULL]) -> Any:
    """Reads text as JSON."""
    return from_json(value)


@transform("json_stringify", TEXT, ({"a": [1]}, "json_stringify()", '{"a":[1]}'))
def json_stringify(value: Any) -> str:
    """Writes compact JSON."""
    return to_json(value)


@transform("json_safe", TEXT, ('a "b"', "json_safe()", 'a \\"b\\"'))
def json_safe(value: Text) -> str:
    """Escapes text for use inside a JSON string."""
    return to_json(value)[1:-1]


@transform("base64_encode", TEXT, ("hé", "base64_encode()", "aMOp"))
def base64_encode(value: Bytes) -> str:
    """Of the UTF-8 bytes."""
    return base64.b64encode(value).decode()


@transform("base64_decode", TEXT, ("aMOp", "base64_decode()", "hé"))
def base64_decode(value: Text) -> str | bytes:
    """Text, or where the result is not UTF-8, bytes for a binary column."""
    letters = "".join(value.split())
    padding = "=" * (-len(letters) % 4)
    data = base64.b64decode(letters + padding, altchars=b"-_", validate=True)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data


@transform("md5", TEXT, ("a", "md5().left(8)", "0cc175b9"))
def md5(value: Bytes) -> str:
    """In hex, of the UTF-8 bytes."""
    return hashlib.md5(value, usedforsecurity=False).hexdigest()


@transform("sha256", TEXT, ("a", "sha256().left(8)", "ca978112"))
def sha256(value: Bytes) -> str:
    """In hex, of the UTF-8 bytes."""
    return hashlib.sha256(value).hexdigest()


@transform("uuid", UUID, takes_null=True, volatile=True)
def random_uuid(_: Any) -> str:
    """A random UUID, new on every write."""
    return str(uuid.uuid4())
