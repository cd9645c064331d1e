"""Formats new mapping files, and adds to existing ones, keeping their comments and layout."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from applier.mapping.infer.additions import Additions
from applier.mapping.values.json_values import to_json
from applier.schema.types import parse_type
from outbox.common.text_files import strict_json

_GAP = re.compile(r"[\s,:]*")
_WIDTH = 100


def render(value: Any, indent: str = "", *, spread: bool = False) -> str:
    """Format JSON, keeping an object or array on one line if it fits.

    With `spread`, and always under `tables` and `columns`, each entry gets a line of its own.
    """
    if isinstance(value, dict):
        items = [_member(key, item, indent + "  ") for key, item in value.items()]
        inline = f"{{ {', '.join(items)} }}"
    elif isinstance(value, list):
        items = [render(item, indent + "  ") for item in value]
        inline = f"[{', '.join(items)}]"
    else:
        return to_json(value)
    if not (spread and items) and "\n" not in inline and len(indent + inline) <= _WIDTH:
        return inline
    lines = ",\n".join(f"{indent}  {item}" for item in items)
    return f"{inline[0]}\n{lines}\n{indent}{inline[-1]}"


def _member(key: str, value: Any, indent: str) -> str:
    return f"{render(key)}: {render(value, indent, spread=key in ('columns', 'tables'))}"


def with_additions(text: str | None, additions: Additions) -> str:
    """Return a mapping file's text with the additions inserted. A new mapping has no text yet."""
    if text is None:
        return render(additions.mapping, spread=True) + "\n"
    tables = json.loads(strict_json(text), parse_float=Decimal)["tables"]
    numbers = {table["name"]: number for number, table in enumerate(tables)}
    for name, column in additions.widened:
        given = tables[numbers[name]]["columns"][column]
        widened = dict(given) if isinstance(given, dict) else {"path": given}
        if parse_type(widened.get("type") or "").family == "decimal":
            continue
        widened["type"] = "numeric"
        start, end = _span(strict_json(text), ["tables", numbers[name], "columns", column])
        text = text[:start] + render(widened) + text[end:]
    for name, columns in additions.columns.items():
        members = [_member(column, value, "") for column, value in columns.items()]
        span = _span(strict_json(text), ["tables", numbers[name], "columns"])
        text = _appended(text, span, members)
    if additions.tables:
        span = _span(strict_json(text), ["tables"])
        text = _appended(text, span, [*map(render, additions.tables)])
    return text


def _entries(plain: str, start: int) -> Iterator[tuple[Any, int, int]]:
    """Yield each key and value directly inside the bracket at `start`, with its start and end."""
    position = start + 1
    while (gap := _GAP.match(plain, position)) and plain[gap.end()] not in "]}":
        value, position = json.JSONDecoder().raw_decode(plain, gap.end())
        yield value, gap.end(), position


def _span(plain: str, route: Sequence[str | int]) -> tuple[int, int]:
    """Return the start and end of the value that the keys and indexes in `route` lead to."""
    start, end = plain.index("{"), len(plain)
    for step in route:
        entries = list(_entries(plain, start))
        index = (
            step
            if isinstance(step, int)
            else 2 * [key for key, _, _ in entries[::2]].index(step) + 1
        )
        _, start, end = entries[index]
    return start, end


def _appended(text: str, span: tuple[int, int], members: Sequence[str]) -> str:
    """Return `text` with `members` added at the end of the object or array at `span`."""
    start, close = span[0], span[1] - 1
    last = len(strict_json(text)[:close].rstrip())
    between = text[last:close].rstrip()
    comma = "" if "," in strict_json(f"{between}\n0") else ","
    line = text[text.rfind("\n", 0, start) + 1 :]
    indent = line[: len(line) - len(line.lstrip())]
    added = ",\n".join(members).replace("\n", f"\n{indent}  ")
    return f"{text[:last]}{comma}{between}\n{indent}  {added}\n{indent}{text[close:]}"
