"""Reads one mapping, and checks its tables' keys and parent-child links."""

from typing import Any

from applier.mapping.files import keys
from applier.mapping.files.read_columns import read_columns
from applier.mapping.files.read_match import fixed_fields, read_rule
from applier.mapping.files.read_policy import apply_policy, read_policy
from applier.mapping.files.section import Section
from applier.mapping.spec import ColumnSpec, MappingSpec, Problem, TableSpec
from applier.mapping.values.paths import compile_path
from applier.schema.tables import TableName
from applier.schema.types import TIMESTAMPTZ
from outbox.common.json_files import suggestion

# The digests of a document's tables must fit one column of the ledger.
MAX_TABLES = 150


def parse_mapping(data: Any, name: str, file: str, problems: list[Problem]) -> MappingSpec | None:
    """Build a mapping from a file's JSON, adding any mistakes to `problems`.

    Returns None if `meta.active` is false.
    """
    top = Section({}, file, "", problems).within("", data)
    meta = top.data.get("meta")
    if isinstance(meta, dict) and meta.get("active") is False:
        return None
    top.only(keys.MAPPING)
    earlier_problems = len(problems)
    source = top.section("source")
    if misplaced := sorted(set(source.data) - {"match"}) if "match" not in source.data else None:
        source.report(misplaced[0], 'The rule belongs under "match"; without one, all would match.')
    rule = read_rule(source.section("match"))
    content = {key: value for key, value in top.data.items() if key != "meta"}
    mapping = MappingSpec(name, file, rule or (lambda _: True), [], None, rule is None, content)
    if not any(problem.fatal for problem in problems[earlier_problems:]) and rule:
        mapping.implied = fixed_fields(mapping.rule)
    read_policy(top, mapping)
    if top.choice(keys.MAPPING, "output_format") == "json":
        mapping.shape = read_columns(top.section("mapping"), in_child=False)
        if not mapping.shape:
            top.report("mapping", "JSON output needs at least one key here.")
        if mapping.new_fields != "ignore":
            top.report(
                "new_fields", "This needs tables. JSON output has only the keys that it lists."
            )
        return mapping

    listed = top.get("tables", list, [])
    if not 0 < len(listed) <= MAX_TABLES:
        top.report("tables", f"List at least one table, and at most {MAX_TABLES}.")
        return mapping
    tables: dict[str, tuple[TableSpec, Section]] = {}
    for number, given in enumerate(listed):
        label = given.get("name") if isinstance(given, dict) else None
        section = top.within(f"tables[{label or number}]", given)
        table = _table(section)
        if str(table.name) in tables:
            section.report("name", "The table is listed twice. One table has one entry.")
        elif table.name.name:
            tables[str(table.name)] = table, section
    for table, section in tables.values():
        _link_to_parent(table, section, tables)
    mapping.roots = [t for t, section in tables.values() if not section.data.get("parent")]
    reachable = mapping.tables
    for table, section in tables.values():
        if table not in reachable and _in_cycle(table):
            section.report("parent", "The table is its own ancestor. Break the cycle.")
        _check_keys(table, section)
    if mapping.roots:
        apply_policy(top, mapping)
    return mapping


def _table(section: Section) -> TableSpec:
    section.only(keys.TABLE)
    name = TableName.parse(section.get("name", str, ""))
    if section.data.get("name") in (None, ""):
        section.report("name", "Every table needs a name.")
    else:
        section.usable_name("name", name.name and str(name))
    in_child = bool(section.get("parent", str))
    table = TableSpec(
        name=name,
        columns=read_columns(section.section("columns"), in_child=in_child),
        primary_key=section.names("primary_key"),
        merge=section.choice(keys.TABLE, "replace_strategy") == "merge",
        on_delete=section.choice(keys.TABLE, "on_delete"),
        deleted_at_column=section.get("deleted_at_column", str, "deleted_at"),
        keep_existing=section.choice(keys.TABLE, "on_conflict") == "ignore",
    )
    if not section.data.get("columns"):
        section.report("columns", "Map at least one column.")
    if array := section.get("source_array", str):
        if not in_child:
            section.report(
                "source_array", 'Only a child takes an array. Give the table a "parent".'
            )
        with section.reporting("source_array"):
            table.source_array = compile_path(array)
    if table.on_delete == "soft" and section.usable_name(
        "deleted_at_column", table.deleted_at_column
    ):
        table.columns.setdefault(
            table.deleted_at_column, ColumnSpec(lambda _: None, type=TIMESTAMPTZ)
        )
    return table


def _link_to_parent(
    table: TableSpec, section: Section, tables: dict[str, tuple[TableSpec, Section]]
) -> None:
    parent = section.data.get("parent")
    if not parent or not isinstance(parent, str):
        return
    if parent not in tables:
        section.report(
            "parent", f'This mapping has no table "{parent}".{suggestion(parent, tables)}'
        )
        return
    table.parent = tables[parent][0]
    table.parent.children.append(table)
    foreign_key = section.section("foreign_key")
    foreign_key.only(keys.FOREIGN_KEY)
    table.link = foreign_key.names("column")
    table.references = foreign_key.names("references") or table.parent.primary_key
    if not table.link or len(table.link) != len(table.references):
        foreign_key.report(
            "",
            f'Give the "column" that points to {parent}, and the one that it "references" there.',
        )
    for column in table.link:
        table.columns.pop(column, None)


def _in_cycle(table: TableSpec) -> bool:
    ancestor = table.parent
    for _ in range(MAX_TABLES):
        if ancestor is None or ancestor is table:
            break
        ancestor = ancestor.parent
    return ancestor is table


def _check_keys(table: TableSpec, section: Section) -> None:
    if table.merge or not section.data.get("parent"):
        if not table.primary_key:
            section.report("primary_key", "An upsert needs a key. Name its column.")
        for column in table.primary_key:
            if column not in table.written:
                section.report(
                    "primary_key",
                    f'"{column}" is not among the columns.{suggestion(column, table.written)}',
                )
            elif column in table.columns and table.columns[column].volatile:
                section.report(
                    "primary_key", f'"{column}" would differ on every write. Use another key.'
                )
    if not (parent := table.parent):
        return
    known = (*parent.written, *parent.primary_key)
    for column in table.references:
        # An upserted parent may have a generated column that the mapping does not name.
        if column not in known:
            section.report(
                "foreign_key.references",
                f'"{column}" is not a column of {parent.name} in this mapping, so the database '
                f"must generate it.{suggestion(column, known)}",
                fatal=column != "id",
            )
    if table.merge and not parent.upserted:
        section.report(
            "replace_strategy",
            f'{parent.name} is deleted on every change, and these rows with it. Give it "merge" '
            "too.",
        )
