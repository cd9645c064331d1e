"""Reads the columns of a mapping."""

import re
from typing import Any

from applier.mapping.files.keys import COLUMN
from applier.mapping.files.section import Section
from applier.mapping.spec import ColumnSpec
from applier.mapping.transforms.chain import Chain, compile_chain
from applier.mapping.values.paths import Path, compile_path
from applier.mapping.values.scope import Read, reader
from applier.schema.types import BIGINT, BOOLEAN, INTEGER, ColumnType, parse_type

# Types are checked strictly: they are the only part of a mapping that goes into SQL unquoted.
_NAME = r'(?:[A-Za-z_]\w*|"[^"\0]+")'
_TYPE = re.compile(
    rf"{_NAME}(?:\.{_NAME})?(?: (?:precision|varying))?"
    r"(?: ?\( ?(?:\d+|max)(?: (?:char|byte))? ?(?:, ?-?\d+ ?)?\))?"
    r"(?: (?:unsigned|with(?:out)?(?: local)? time zone))?(?:\[\])*",
    re.IGNORECASE,
)


def read_columns(section: Section, *, in_child: bool) -> dict[str, ColumnSpec]:
    columns = {}
    for name, given in section.data.items():
        if isinstance(given, str):
            given = {"path": given}
        if not isinstance(given, dict):
            section.report(name, 'A column is a path such as "$.name", or an object with a "path".')
        elif section.usable_name(name, name):
            columns[name] = _column(section.within(name, given), in_child)
    return columns


def _column(section: Section, in_child: bool) -> ColumnSpec:
    section.only(COLUMN)
    # With no "from", `$._id` and its like are the document's, even in a child.
    origin = section.choice(COLUMN, "from") if section.data.get("from") else None
    position = section.get("position", bool, False)
    if not in_child and (origin == "parent" or position):
        section.report("position" if position else "from", "Only a child table has that.")
    known_problems = len(section.problems)
    path, chain = _path_and_chain(section, origin)

    sources = [path is not None, "value" in section.data, position]
    if sum(sources) > 1:
        section.report("", 'Give only one of "path", "value" and "position".')
    elif not any(sources) and not chain and len(section.problems) == known_problems:
        section.report("", 'Give a "path", a "value" or "position": true.')

    constant = section.data.get("value")
    read: Read = (
        reader(path, origin) if path else lambda scope: scope.position if position else constant
    )
    return ColumnSpec(
        read=read,
        path=path,
        origin=origin,
        chain=chain,
        default=section.data.get("default"),
        nullable=section.get("nullable", bool, True),
        null_on_error=section.choice(COLUMN, "on_error") == "null",
        is_position=position,
        type=_declared_type(section) or (chain.gives if chain else _type_of(constant, position)),
    )


def _path_and_chain(section: Section, origin: Any) -> tuple[Path | None, Chain | None]:
    path = chain = None
    if text := section.get("path", str):
        with section.reporting("path"):
            path = compile_path(text)
    if text := section.get("transform", str):
        with section.reporting("transform"):
            chain = compile_chain(text, origin)
    if chain and (subject := chain.subject):
        if path is None or path.steps == ():
            return subject, chain
        if (subject.steps or subject.text) not in (path.steps, path.text, "$"):
            message = f"The first argument stands for {path.text}, so {subject.text} is not read."
            section.report("transform", message, fatal=False)
    return path, chain


def _declared_type(section: Section) -> ColumnType | None:
    sql = " ".join(section.get("type", str, "").split())
    if sql and not _TYPE.fullmatch(sql):
        section.report("type", f'"{sql[:80]}" is not the name of a type, such as numeric(10,2).')
        return None
    return parse_type(sql) if sql else None


def _type_of(constant: object, position: bool) -> ColumnType | None:
    return INTEGER if position else {int: BIGINT, bool: BOOLEAN}.get(type(constant))
