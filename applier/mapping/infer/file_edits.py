"""Formats new mapping files, and adds to existing ones, keeping their comments and layout."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from applier.mapping.infer.additions import Additions, JsonObject
from applier.mapping.values.json_values import to_json
from applier.schema.types import parse_type
from outbox.common.text_files import strict_json

_GAP = re.compile(r"[\s,:]*")
_WIDTH = 100


class _Span(NamedTuple):
    """Where a key or a value is in a file's text."""

    start: int
    end: int


class _Token(NamedTuple):
    """A key or a value, parsed."""

    value: Any
    span: _Span


def render(value: Any, indent: str = "", *, spread: bool = False) -> str:
    """Format JSON, keeping an object or array on one line if it fits.

    With `spread`, and always under `tables` and `columns`, each member gets a line of its own.
    """
    if isinstance(value, dict):
        opening, closing = "{}"
        members = [_render_member(key, item, indent + "  ") for key, item in value.items()]
        one_line = f"{{ {', '.join(members)} }}"
    elif isinstance(value, list):
        opening, closing = "[]"
        members = [render(item, indent + "  ") for item in value]
        one_line = f"[{', '.join(members)}]"
    else:
        return to_json(value)
    fits = "\n" not in one_line and len(indent + one_line) <= _WIDTH
    if fits and not (spread and members):
        return one_line
    lines = ",\n".join(f"{indent}  {member}" for member in members)
    return f"{opening}\n{lines}\n{indent}{closing}"


def _render_member(key: str, value: Any, indent: str) -> str:
    return f"{render(key)}: {render(value, indent, spread=key in ('columns', 'tables'))}"


def with_additions(text: str | None, additions: Additions) -> str:
    """Return a mapping file's text with the additions inserted. A new mapping has no text yet."""
    if text is None:
        return render(additions.mapping, spread=True) + "\n"
    tables = json.loads(strict_json(text), parse_float=Decimal)["tables"]
    indexes = {table["name"]: index for index, table in enumerate(tables)}
    for table, name in additions.widened:
        index = indexes[table]
        widened = _widened(tables[index]["columns"][name])
        if widened:
            span = _find(text, ["tables", index, "columns", name])
            text = text[: span.start] + render(widened) + text[span.end :]
    for table, columns in additions.columns.items():
        members = [_render_member(name, column, "") for name, column in columns.items()]
        text = _appended(text, _find(text, ["tables", indexes[table], "columns"]), members)
    if additions.tables:
        members = [render(table) for table in additions.tables]
        text = _appended(text, _find(text, ["tables"]), members)
    return text


def _widened(column: JsonObject | str) -> JsonObject | None:
    """The column with a decimal type, or None if it has one already."""
    if not isinstance(column, dict):
        column = {"path": column}
    if parse_type(column.get("type") or "").family == "decimal":
        return None
    return column | {"type": "numeric"}


def _find(text: str, steps: Sequence[str | int]) -> _Span:
    """Where the value is that the keys and indexes lead to."""
    # This blanks comments and trailing commas, so every position stays the same.
    plain = strict_json(text)
    span = _Span(plain.index("{"), len(plain))
    for step in steps:
        tokens = list(_tokens_inside(plain, span.start))
        if isinstance(step, int):
            span = tokens[step].span
        else:
            # In an object, keys and values alternate.
            keys = [token.value for token in tokens[::2]]
            values = tokens[1::2]
            span = values[keys.index(step)].span
    return span


def _tokens_inside(plain: str, bracket: int) -> Iterator[_Token]:
    """Yield each key and value directly inside the bracket at that position."""
    end = bracket + 1
    while gap := _GAP.match(plain, end):
        start = gap.end()
        if plain[start] in "]}":
            return
        value, end = json.JSONDecoder().raw_decode(plain, start)
        yield _Token(value, _Span(start, end))


def _appended(text: str, span: _Span, members: Sequence[str]) -> str:
    """Return `text` with `members` added at the end of the object or array at `span`."""
    closing = span.end - 1
    last_member_end = len(strict_json(text)[:closing].rstrip())
    # Comments, and perhaps a trailing comma. With a value after it, that comma is not blanked.
    trailing = text[last_member_end:closing].rstrip()
    has_comma = "," in strict_json(f"{trailing}\n0")
    comma = "" if has_comma else ","
    indent = _indent_at(text, span.start)
    added = ",\n".join(members).replace("\n", f"\n{indent}  ")
    return f"{text[:last_member_end]}{comma}{trailing}\n{indent}  {added}\n{indent}{text[closing:]}"


def _indent_at(text: str, position: int) -> str:
    """The white space at the start of the line that has the position."""
    line = text[text.rfind("\n", 0, position) + 1 :]
    return line[: len(line) - len(line.lstrip())]
