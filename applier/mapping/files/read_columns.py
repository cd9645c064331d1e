"""Reads the columns of a mapping."""

import re
from typing import Any

from applier.mapping.files.keys import COLUMN
from applier.mapping.files.section import Section
from applier.mapping.spec import ColumnSpec
from applier.mapping.transforms.chain import Chain, compile_chain
from applier.mapping.values.paths import Path, compile_path
from applier.mapping.values.scope import Origin, Read, reader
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


def read_former_names(section: Section) -> dict[str, str]:
    """For each column that has a `was`."""
    former = {}
    for name, given in section.data.items():
        was = section.within(name, given).get("was", str) if isinstance(given, dict) else None
        if was:
            former[name] = was
    return former


def is_type_name(sql: str) -> bool:
    return bool(_TYPE.fullmatch(sql))


def _column(section: Section, in_child: bool) -> ColumnSpec:
    section.warn_of_unknown_keys(COLUMN)
    # With no "from", `$._id` and its like are the document's, even in a child.
    origin = None
    if section.data.get("from"):
        origin = section.choice(COLUMN, "from")
    is_position = section.get("position", bool, False)
    if not in_child and is_position:
        section.report("position", "Only a child table has that.")
    elif not in_child and origin == "parent":
        section.report("from", "Only a child table has that.")

    problems_before = len(section.problems)
    path = _read_path(section)
    chain = _read_chain(section, origin)
    if chain:
        path = _input_of(chain, path, section)
    is_reported = len(section.problems) > problems_before

    sources = [path is not None, "value" in section.data, is_position]
    if sources.count(True) > 1:
        section.report("", 'Give only one of "path", "value" and "position".')
    elif not any(sources) and not chain and not is_reported:
        section.report("", 'Give a "path", a "value" or "position": true.')

    constant = section.data.get("value")
    return ColumnSpec(
        read=_source_reader(path, origin, is_position, constant),
        path=path,
        origin=origin,
        chain=chain,
        default=section.data.get("default"),
        nullable=section.get("nullable", bool, True),
        null_on_error=section.choice(COLUMN, "on_error") == "null",
        is_position=is_position,
        type=_declared_type(section) or _implied_type(chain, is_position, constant),
    )


def _read_path(section: Section) -> Path | None:
    text = section.get("path", str)
    if text:
        with section.reporting("path"):
            return compile_path(text)
    return None


def _read_chain(section: Section, origin: Origin | None) -> Chain | None:
    text = section.get("transform", str)
    if text:
        with section.reporting("transform"):
            return compile_chain(text, origin)
    return None


def _input_of(chain: Chain, path: Path | None, section: Section) -> Path | None:
    """The path whose value is transformed: the column's, or else the chain's first argument."""
    subject = chain.subject
    if subject is None:
        return path
    if path is None or path.steps == ():
        return subject
    if not _stands_for(subject, path):
        message = f"The first argument stands for {path.text}, so {subject.text} is not read."
        section.report("transform", message, fatal=False)
    return path


def _stands_for(subject: Path, path: Path) -> bool:
    if subject.steps:
        return subject.steps == path.steps
    return subject.text in (path.text, "$")


def _source_reader(
    path: Path | None, origin: Origin | None, is_position: bool, constant: Any
) -> Read:
    if path:
        return reader(path, origin)
    if is_position:
        return lambda scope: scope.position
    return lambda _: constant


def _declared_type(section: Section) -> ColumnType | None:
    sql = " ".join(section.get("type", str, "").split())
    if not sql:
        return None
    if not is_type_name(sql):
        section.report("type", f'"{sql[:80]}" is not the name of a type, such as numeric(10,2).')
        return None
    return parse_type(sql)


def _implied_type(chain: Chain | None, is_position: bool, constant: object) -> ColumnType | None:
    if chain:
        return chain.gives
    if is_position:
        return INTEGER
    if type(constant) is int:
        return BIGINT
    if type(constant) is bool:
        return BOOLEAN
    return None
