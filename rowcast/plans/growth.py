"""What a job would add to its tables by itself, for documents that it has not written yet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from applier.engines import dialect_for
from applier.ledger.schema import OWN_TABLES
from applier.mapping.files.choice import is_wanted
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.infer.from_documents import infer_mappings
from applier.mapping.spec import Inference
from applier.mapping.target_tables.design import design_tables
from applier.mapping.values.scope import Document
from applier.schema.tables import ColumnInfo, TableName
from applier.schema.types import BIGINT
from applier.schema_changes.pushing import ChosenMappings
from applier.schema_changes.steps import AddColumn, ChangeType, CreateTable, Step
from applier.settings import ApplierSettings


class Forecast(NamedTuple):
    mappings: MappingSet
    statements: list[str]

    def as_comments(self) -> list[str]:
        """Growth avoids any name that it finds in use, so these must not be run by hand."""
        if not self.statements:
            return []
        lines = ["Growth would add this by itself:"]
        for statement in self.statements:
            lines += f"{statement};".splitlines()
        return [f"-- {line}" for line in lines]


def grows(mappings: MappingSet) -> bool:
    return bool(mappings.inference) or any(each.new_fields == "add" for each in mappings.own)


def forecast(
    settings: ApplierSettings, chosen: ChosenMappings, documents: Sequence[Document]
) -> Forecast:
    mappings, content = chosen.versions.current.mappings, chosen.content
    dialect = dialect_for(settings.target)
    growing = {each.file_name for each in mappings.own if each.new_fields == "add"}
    inferred = infer_mappings(
        [document for document in documents if _may_grow(chosen, document)],
        content.files,
        content.rules.removed,
        [mappings.json_table.name, *(table.name.name for table in OWN_TABLES)],
        mappings.inference or Inference(),
        dialect.row_limit,
    )
    added = {}
    for file, result in inferred.items():
        is_new_kind = file not in content.files and file not in content.rules.deleted_files
        if result.additions and (file in growing or (is_new_kind and mappings.inference)):
            added[file] = result
    texts = {file: result.text for file, result in added.items()}
    grown = replace(content, files={**content.files, **texts}).parse(settings)

    designs = design_tables(grown)
    steps: list[Step] = []
    for result in added.values():
        for table, columns in result.additions.columns.items():
            name = TableName.parse(table)
            steps += [AddColumn(name, designs[name], column) for column in columns]
        for table, column in result.additions.widened:
            name = TableName.parse(table)
            steps.append(ChangeType(name, designs[name], column, ColumnInfo(BIGINT)))
        for name in map(TableName.parse, result.additions.table_names):
            steps.append(CreateTable(name, designs[name]))
    return Forecast(grown, [statement for step in steps for statement in step.statements(dialect)])


def _may_grow(chosen: ChosenMappings, document: Document) -> bool:
    """Not if its kind is left out, or its mapping was removed."""
    mappings = chosen.versions.current.mappings
    if mappings.kinds and not is_wanted(document, mappings.kinds):
        return False
    if any(mapping.matches(document) for mapping in mappings.own):
        return True
    former = [each for each in chosen.versions.every_mapping if not each.matches_all]
    return not any(mapping.matches(document) for mapping in former)
