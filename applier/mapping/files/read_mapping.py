"""Reads one mapping: its rule, what it does with unforeseen values, and its linked tables."""

from typing import Any, NamedTuple

from applier.mapping.files import keys
from applier.mapping.files.read_columns import read_columns, read_former_names
from applier.mapping.files.read_match import Rule, fixed_fields, read_rule
from applier.mapping.files.section import Section
from applier.mapping.leftovers.exclusion import is_excluded, keys_of
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import REST, ColumnSpec, MappingSpec, Problem, TableSpec
from applier.mapping.values.paths import compile_path, path_text
from applier.schema.tables import TableName
from applier.schema.types import JSON, TIMESTAMPTZ
from outbox.common.json_files import suggestion

# The digests of a document's tables must fit one column of the ledger.
MAX_TABLES = 150

# The row function fills it.
_REST_COLUMN = ColumnSpec(lambda _: None, type=JSON, is_rest=True)


class _ListedTable(NamedTuple):
    """A table, and the section of the file that it was read from."""

    spec: TableSpec
    section: Section


def parse_mapping(data: Any, name: str, file: str, problems: list[Problem]) -> MappingSpec | None:
    """Build a mapping from a file's JSON, adding any mistakes to `problems`.

    Returns None if `meta.active` is false.
    """
    top = Section({}, file, "", problems).within("", data)
    meta = top.data.get("meta")
    if isinstance(meta, dict) and meta.get("active") is False:
        return None
    top.warn_of_unknown_keys(keys.MAPPING)

    problems_before = len(problems)
    rule = _read_source(top.section("source"))
    is_valid_rule = not any(problem.fatal for problem in problems[problems_before:])
    mapping = MappingSpec(
        name,
        file,
        matches=rule or (lambda _: True),
        roots=[],
        matches_all=rule is None,
        source={key: value for key, value in top.data.items() if key not in ("meta", "$schema")},
    )
    if rule and is_valid_rule:
        mapping.implied = fixed_fields(mapping.rule)

    _read_policy(top, mapping)
    if top.choice(keys.MAPPING, "output_format") == "json":
        _read_shape(top, mapping)
    else:
        mapping.roots = _read_tables(top)
        _apply_policy(top, mapping)
    return mapping


def _read_source(source: Section) -> Rule | None:
    if source.data and "match" not in source.data:
        first_key = min(source.data)
        source.report(first_key, 'The rule belongs under "match"; without one, all would match.')
    return read_rule(source.section("match"))


def _read_shape(top: Section, mapping: MappingSpec) -> None:
    """Read the keys of a mapping with JSON output."""
    mapping.shape = read_columns(top.section("mapping"), in_child=False)
    if not mapping.shape:
        top.report("mapping", "JSON output needs at least one key here.")
    if mapping.new_fields != "ignore":
        top.report("new_fields", "This needs tables. JSON output has only the keys that it lists.")


def _read_policy(top: Section, mapping: MappingSpec) -> None:
    """Read what becomes of unforeseen values: `new_fields`, `max_depth` and `exclude`."""
    mapping.new_fields = top.choice(keys.MAPPING, "new_fields")
    mapping.max_depth = top.get("max_depth", int)
    if mapping.max_depth is not None and mapping.max_depth < 1:
        top.report("max_depth", "This must be at least 1.")
    for number, text in enumerate(top.get("exclude", list, [])):
        place = f"exclude[{number}]"
        with top.reporting(place):
            steps = keys_of(compile_path(text)) if isinstance(text, str) else ()
            if steps:
                mapping.exclude += (steps,)
            else:
                top.report(place, "Give a path of keys, such as $.password or $.items[*].cost.")


def _apply_policy(top: Section, mapping: MappingSpec) -> None:
    """Bring the policy to bear on the tables, once they are linked to each other."""
    if not mapping.roots or (mapping.new_fields == "ignore" and not mapping.exclude):
        return
    layout = Layout(mapping)
    _warn_of_excluded_columns(top, mapping, layout)
    if mapping.keeps_leftovers:
        _add_rest_columns(top, mapping, layout)


def _warn_of_excluded_columns(top: Section, mapping: MappingSpec, layout: Layout) -> None:
    for (table, name), places in layout.taken_by.items():
        for place in places:
            if is_excluded(place.steps, mapping.exclude):
                message = f"{path_text(place.steps)} is excluded, so this column stays null."
                top.report(f"tables[{table.name}].columns.{name}", message, fatal=False)


def _add_rest_columns(top: Section, mapping: MappingSpec, layout: Layout) -> None:
    for table in mapping.tables:
        if REST in table.written:
            message = f'With "new_fields": "{mapping.new_fields}", Rowcast fills it. Take it out.'
            top.report(f"tables[{table.name}].columns.{REST}", message)
        elif layout.holds_leftovers(table):
            table.columns[REST] = _REST_COLUMN


def _read_tables(top: Section) -> list[TableSpec]:
    """Read the tables, link them and check their keys. Returns those that have no parent."""
    tables = _listed_tables(top)
    for table, section in tables.values():
        _link_to_parent(table, section, tables)
    roots = []
    for table, section in tables.values():
        is_root = not section.data.get("parent")
        if is_root:
            roots.append(table)
        if _is_own_ancestor(table):
            section.report("parent", "The table is its own ancestor. Break the cycle.")
        if is_root or table.merge:
            _check_upsert_key(table, section)
        if table.parent:
            _check_against_parent(table, table.parent, section)
    return roots


def _listed_tables(top: Section) -> dict[str, _ListedTable]:
    """Read each table by itself, and return them by name."""
    listed = top.get("tables", list, [])
    if not 0 < len(listed) <= MAX_TABLES:
        top.report("tables", f"List at least one table, and at most {MAX_TABLES}.")
        return {}
    tables: dict[str, _ListedTable] = {}
    for number, given in enumerate(listed):
        label = number
        if isinstance(given, dict) and given.get("name"):
            label = given["name"]
        section = top.within(f"tables[{label}]", given)
        table = _read_table(section)
        if str(table.name) in tables:
            section.report("name", "The table is listed twice. One table has one entry.")
        elif table.name.name:
            tables[str(table.name)] = _ListedTable(table, section)
    return tables


def _read_table(section: Section) -> TableSpec:
    section.warn_of_unknown_keys(keys.TABLE)
    name = _read_table_name(section)
    in_child = bool(section.get("parent", str))
    table = TableSpec(
        name=name,
        columns=read_columns(section.section("columns"), in_child=in_child),
        primary_key=section.names("primary_key"),
        merge=section.choice(keys.TABLE, "replace_strategy") == "merge",
        on_delete=section.choice(keys.TABLE, "on_delete"),
        deleted_at_column=section.get("deleted_at_column", str, "deleted_at"),
        keep_existing=section.choice(keys.TABLE, "on_conflict") == "ignore",
        was=_read_former_name(section, name),
        columns_were=read_former_names(section.section("columns")),
    )
    if not section.data.get("columns"):
        section.report("columns", "Map at least one column.")

    array = section.get("source_array", str)
    if array:
        if not in_child:
            section.report(
                "source_array", 'Only a child takes an array. Give the table a "parent".'
            )
        with section.reporting("source_array"):
            table.source_array = compile_path(array)

    deleted_at = table.deleted_at_column
    if table.on_delete == "soft" and section.usable_name("deleted_at_column", deleted_at):
        table.columns.setdefault(deleted_at, ColumnSpec(lambda _: None, type=TIMESTAMPTZ))
    return table


def _read_table_name(section: Section) -> TableName:
    name = TableName.parse(section.get("name", str, ""))
    if section.data.get("name") in (None, ""):
        section.report("name", "Every table needs a name.")
    else:
        # A schema alone, as in "sales.", counts as an empty name.
        section.usable_name("name", str(name) if name.name else "")
    return name


def _read_former_name(section: Section, name: TableName) -> str | None:
    was: str | None = section.get("was", str)
    if was and TableName.parse(was).schema != name.schema:
        section.report("was", "A rename keeps the table in its schema. Give both names the same.")
    return was


def _link_to_parent(table: TableSpec, section: Section, tables: dict[str, _ListedTable]) -> None:
    parent = section.data.get("parent")
    if not parent or not isinstance(parent, str):
        return
    if parent not in tables:
        renamed = [name for name, each in tables.items() if each.spec.was == parent]
        advice = f' Give its new name, "{renamed[0]}".' if renamed else suggestion(parent, tables)
        section.report("parent", f'This mapping has no table "{parent}".{advice}')
        return
    table.parent = tables[parent].spec
    table.parent.children.append(table)

    foreign_key = section.section("foreign_key")
    foreign_key.warn_of_unknown_keys(keys.FOREIGN_KEY)
    table.link = foreign_key.names("column")
    table.references = foreign_key.names("references") or table.parent.primary_key
    if not table.link or len(table.link) != len(table.references):
        foreign_key.report(
            "",
            f'Give the "column" that points to {parent}, and the one that it "references" there.',
        )
    for column in table.link:
        table.columns.pop(column, None)
    were = foreign_key.names("was")
    if were and len(were) != len(table.link):
        foreign_key.report("was", 'Give one former name for each name in "column".')
    table.columns_were = {**table.columns_were, **dict(zip(table.link, were, strict=False))}


def _is_own_ancestor(table: TableSpec) -> bool:
    ancestor = table.parent
    # Bounded, since the ancestors may form a cycle that this table is not in.
    for _ in range(MAX_TABLES):
        if ancestor is None or ancestor is table:
            break
        ancestor = ancestor.parent
    return ancestor is table


def _check_upsert_key(table: TableSpec, section: Section) -> None:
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


def _check_against_parent(table: TableSpec, parent: TableSpec, section: Section) -> None:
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
