"""What a change of mappings leaves to the tables' owner, each with its statement."""

from collections.abc import Iterator

from applier.engines.interface.dialect import Dialect
from applier.mapping.spec import Problem, TableSpec
from applier.schema.tables import ForeignKey, TableInfo
from applier.schema_changes.retyping import lagging_columns
from applier.schema_changes.steps import DropTable
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions


def notices(target: Target, versions: MappingVersions) -> list[Problem]:
    specs = versions.current.mappings.tables
    with target.engine.transaction():
        existing = target.describe(specs, versions)
        retired = target.retired_tables(versions)
    dialect = target.engine.dialect
    texts = []
    for step, _untouched in lagging_columns(dialect, versions, existing):
        texts.append(
            f"The mapping declares {step.table}.{step.column} as {step.new_type(dialect)}, and the "
            "column has another type. `--create-tables` changes it in a table that Rowcast created. "
            f"Elsewhere, run: {'; '.join(step.statements(dialect))};"
        )
    for name, info in existing.items():
        all_specs = versions.table_specs[name]
        texts += _former_keys(info, specs[name], all_specs)
        texts += _unfilled_columns(dialect, info, specs[name], all_specs)
        texts += _missing_foreign_key(dialect, info, specs[name], all_specs)
    # Children first, which is the order in which they can be dropped.
    for name in reversed(retired):
        if name in versions.table_specs:
            (statement,) = DropTable(name).statements(dialect)
            texts.append(f"No mapping fills {name} any more. To drop it, run: {statement};")
    return [Problem("", "", text, fatal=False) for text in texts]


def _former_keys(info: TableInfo, spec: TableSpec, all_specs: list[TableSpec]) -> Iterator[str]:
    for key in info.keys:
        if set(key) == set(spec.primary_key):
            continue
        if any(earlier.primary_key == key for earlier in all_specs):
            yield (
                f"{spec.name} is still unique on its former key ({', '.join(key)}), so rows that "
                "share those values fail. Drop that constraint if they may."
            )


def _unfilled_columns(
    dialect: Dialect, info: TableInfo, spec: TableSpec, all_specs: list[TableSpec]
) -> Iterator[str]:
    once_filled: list[str] = []
    for earlier in all_specs:
        once_filled += earlier.written
    for column in dict.fromkeys(once_filled):
        if column in info.columns and column not in spec.written:
            yield (
                f"No mapping fills {spec.name}.{column} any more. To drop it, run: ALTER TABLE "
                f"{dialect.table(spec.name)} DROP COLUMN {dialect.quote(column)};"
            )


def _missing_foreign_key(
    dialect: Dialect, info: TableInfo, spec: TableSpec, all_specs: list[TableSpec]
) -> Iterator[str]:
    parents = {earlier.parent.name for earlier in all_specs if earlier.parent}
    if spec.parent and len(parents) > 1 and not info.foreign_keys:
        key = dialect.foreign_key(ForeignKey(spec.link, spec.parent.name, spec.references))
        yield (
            f"{spec.name} has no foreign key to its new parent. Once the backfill is done, run: "
            f"ALTER TABLE {dialect.table(spec.name)} ADD {key};"
        )
