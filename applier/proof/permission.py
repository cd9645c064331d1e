"""Which tables a job may mend without being asked."""

from collections.abc import Iterable

from applier.bound_mappings import BoundMappings
from applier.schema.tables import TableName
from applier.target import Target
from outbox.jobs import JobState


def why_not_mended(target: Target, state: JobState, tables: Iterable[TableName]) -> str | None:
    """None if a repair may write to all of these tables."""
    repair = state.verify_rules.repair
    if repair == "none":
        return 'verify.repair is "none"'
    if repair == "own":
        for table in tables:
            if target.full_name(table) not in state.created_tables:
                return f'Rowcast did not create {table}, and verify.repair is "own"'
    return None


def tables_of(bound: BoundMappings, mapping: str | None) -> list[TableName]:
    """A document is written whole, so a repair touches all the tables of its mapping."""
    for spec in bound.mappings.mappings:
        if spec.name == mapping:
            return [table.name for table in spec.tables]
    return []
