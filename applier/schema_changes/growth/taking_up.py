"""Gives an outbox that was restored or re-created the growth that it has forgotten.

Otherwise the job would find the names of its own columns and tables in use, and choose others.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

from applier.bound_mappings import BoundMappings, OutOfDate, refuse_misfits
from applier.ledger.job_record import Outline
from applier.mapping.infer.additions import Additions, JsonObject
from applier.mapping.infer.file_edits import with_additions
from applier.mapping.spec import MappingError, MappingSpec
from applier.mapping.target_tables.check import check_tables
from applier.schema.tables import TableName
from applier.schema.types import parse_type
from applier.schema_changes.growth.outlines import replace_outlines
from applier.schema_changes.growth.proposals import Proposals
from applier.target import Target
from applier.versions.content import Content
from applier.versions.grown import applicable
from outbox.database import Database

log = logging.getLogger(__name__)


class TakingUp:
    """One comparison of the target's outlines with the job's versions.

    What any version has had is not forgotten: if the current one lacks it, its user removed it.
    """

    def __init__(self, target: Target, bound: BoundMappings, database: Database, node: str) -> None:
        self._target = target
        self._bound = bound
        self._versions = bound.versions
        self._content = Content.of(bound.versions.stored[-1])
        self._proposals = Proposals(target, bound, database, node)
        with target.engine.transaction():
            self._outlines = target.record.outlines()
            self._own_tables = target.record.facts().created_tables
        # Read after the outlines, as a proposal is stored before its outline is.
        self._pending = self._proposals.pending()
        self._known_columns = self._columns_that_outbox_knows()

    def take_up(self, offered_files: Collection[str]) -> None:
        """Raises `OutOfDate` once there is a version with more.

        `offered_files` were written for the user, who has deleted any that the job now lacks.
        """
        added = {}
        content = self._content
        for recorded_file, outline in self._outlines.items():
            mapping = self._mapping_with_root_of(outline)
            if mapping:
                file = mapping.file_name
                forgotten = self._forgotten_parts(outline, mapping)
            elif recorded_file not in offered_files:
                file = recorded_file
                forgotten = self._forgotten_mapping(outline)
            else:
                continue
            if not forgotten or file in added:
                continue
            removed = content.rules.removed.get(file, ())
            additions = self._in_target(applicable(forgotten, file, content.files, removed))
            if not additions:
                continue
            text = with_additions(content.files.get(file), additions)
            grown = replace(content, files={**content.files, file: text})
            if self._fits(grown, file):
                added[file] = additions
                content = grown
        if added:
            log.info("Job %s: takes up again what the target says it created.", self._target.job)
            self._proposals.settle({}, added, content)
            raise OutOfDate("The mappings have grown.")

    def record_outlines(self) -> None:
        """Call it when there is nothing more to take up. It runs in the caller's transaction."""
        files = self._content.files
        with self._target.record.editing_outlines() as outlines:
            # Otherwise another node has recorded newer ones meanwhile.
            if outlines == self._outlines:
                replace_outlines(outlines, files, {*outlines, *files} - self._pending.keys())

    # What the outbox has forgotten

    def _columns_that_outbox_knows(self) -> Mapping[str, set[str]]:
        """By table, those of every version and of the proposals."""
        known: dict[str, set[str]] = defaultdict(set)
        for name, specs in self._versions.table_specs.items():
            for spec in specs:
                known[str(name)].update(spec.written)
        for additions in self._pending.values():
            for table, columns in additions.columns.items():
                known[table].update(columns)
            for table in additions.table_names:
                known.setdefault(table, set())
        return dict(known)

    def _mapping_with_root_of(self, outline: Outline) -> MappingSpec | None:
        roots = {table["name"] for table in outline.mapping["tables"] if not table.get("parent")}
        for mapping in self._bound.mappings.own:
            if any(str(root.name) in roots for root in mapping.roots):
                return mapping
        return None

    def _forgotten_mapping(self, outline: Outline) -> Additions:
        additions = Additions(mapping=outline.mapping)
        is_known = any(table in self._known_columns for table in additions.table_names)
        if is_known or outline.partial_tables or self._target.settings.wants_no_mappings:
            return Additions()
        return additions

    def _forgotten_parts(self, outline: Outline, mapping: MappingSpec) -> Additions:
        forgotten = Additions()
        if mapping.new_fields != "add":
            return forgotten
        for table in outline.mapping["tables"]:
            name = table["name"]
            if name in self._known_columns:
                self._add_forgotten_columns(table, forgotten)
            elif _is_as_grown(table) and name not in outline.partial_tables:
                forgotten.tables.append(table)
        return forgotten

    def _add_forgotten_columns(self, table: JsonObject, forgotten: Additions) -> None:
        name = table["name"]
        for column, definition in table["columns"].items():
            if column in self._known_columns[name]:
                if _is_decimal(definition) and self._was_never_decimal(name, column):
                    forgotten.widened.append((name, column))
            elif isinstance(definition, str) or "path" in definition:
                forgotten.columns.setdefault(name, {})[column] = definition

    def _was_never_decimal(self, table: str, column: str) -> bool:
        if any((table, column) in additions.widened for additions in self._pending.values()):
            return False
        for spec in self._versions.table_specs.get(TableName.parse(table), ()):
            declared = spec.columns[column].type if column in spec.columns else None
            if declared and declared.family == "decimal":
                return False
        return True

    # What the target still has

    def _in_target(self, additions: Additions) -> Additions:
        """An outline is recorded before its DDL, and the owner may have dropped things since."""
        target = self._target
        names = {*additions.columns, *additions.table_names}
        names.update(table for table, _column in additions.widened)
        with target.engine.transaction():
            found = {name: target.engine.describe(TableName.parse(name)) for name in names}
            own_tables = self._own_tables - target.ledger.tables_of_other_jobs().keys()

        def has_table(table: JsonObject) -> bool:
            full_name = target.full_name(TableName.parse(table["name"]))
            return found[table["name"]] is not None and full_name in own_tables

        def family_of(table: str, column: str) -> str | None:
            info = found[table]
            if info is None:
                return None
            columns = info.with_column_spelling([column], target.engine.dialect.same_name).columns
            return columns[column].type.family if column in columns else None

        return additions.only(
            has_table,
            column=lambda table, column, _definition: family_of(table, column) is not None,
            widening=lambda table, column: family_of(table, column) == "decimal",
        )

    def _fits(self, content: Content, file: str) -> bool:
        try:
            mappings = content.parse(self._target.settings)
            with self._target.engine.transaction():
                tables = self._target.describe(
                    mappings.tables, self._versions.followed_by(mappings)
                )
            refuse_misfits(check_tables(mappings, tables))
        except MappingError as error:
            log.warning(
                "Job %s: what it once added to %s no longer fits the target, and is left alone. %s",
                self._target.job,
                file,
                error,
            )
            return False
        return True


def _is_as_grown(table: JsonObject) -> bool:
    """Whether it is a child table, with all the keys that growth gives one."""
    return "source_array" in table and "references" in table.get("foreign_key", {})


def _is_decimal(column: JsonObject | str) -> bool:
    return isinstance(column, dict) and parse_type(column.get("type") or "").family == "decimal"
