"""Reads what a mapping does with unforeseen values: `new_fields`, `exclude` and `max_depth`."""

from applier.mapping.files.keys import MAPPING
from applier.mapping.files.section import Section
from applier.mapping.leftovers.exclusion import is_excluded, keys_of
from applier.mapping.leftovers.layout import Layout
from applier.mapping.spec import REST, ColumnSpec, MappingSpec
from applier.mapping.values.paths import compile_path, path_text
from applier.schema.types import JSON

# The row function fills it.
_REST_COLUMN = ColumnSpec(lambda _: None, type=JSON, is_rest=True)


def read_policy(top: Section, mapping: MappingSpec) -> None:
    mapping.new_fields = top.choice(MAPPING, "new_fields")
    mapping.max_depth = top.get("max_depth", int)
    if mapping.max_depth is not None and mapping.max_depth < 1:
        top.report("max_depth", "This must be at least 1.")
    for number, text in enumerate(top.get("exclude", list, [])):
        with top.reporting(place := f"exclude[{number}]"):
            if isinstance(text, str) and (keys := keys_of(compile_path(text))):
                mapping.exclude += (keys,)
            else:
                top.report(place, "Give a path of keys, such as $.password or $.items[*].cost.")


def apply_policy(top: Section, mapping: MappingSpec) -> None:
    """Give the tables their `_rest` column, once they are linked to each other."""
    if mapping.new_fields == "ignore" and not mapping.exclude:
        return
    layout = Layout(mapping)
    for (table, name), places in layout.taken_by.items():
        for place in (p for p in places if is_excluded(p.steps, mapping.exclude)):
            message = f"{path_text(place.steps)} is excluded, so this column stays null."
            top.report(f"tables[{table.name}].columns.{name}", message, fatal=False)
    for table in mapping.tables if mapping.keeps_leftovers else ():
        if REST in table.written:
            message = f'With "new_fields": "{mapping.new_fields}", Rowcast fills it. Take it out.'
            top.report(f"tables[{table.name}].columns.{REST}", message)
        elif layout.holds_leftovers(table):
            table.columns[REST] = _REST_COLUMN
