"""Which tables a job may mend without being asked, and how it has a document written again."""

from collections.abc import Iterable

from applier.bound_mappings import BoundMappings
from applier.schema.tables import TableName
from applier.target import Target
from outbox.database import Database
from outbox.guard import Permit
from outbox.jobs import JobState
from outbox.plans import Effect, counted
from outbox.requests import FetchRequest, FetchRequests, Wanted

NO_FEED = "the job has no feed to fetch it from"


def why_not_mended(target: Target, state: JobState, tables: Iterable[TableName]) -> str | None:
    """None if a repair may write to all of these tables."""
    if not state.source:
        return NO_FEED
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


def rewriting(documents: int) -> Effect:
    """For a plan."""
    text = f"{counted(documents, 'document')} would be written again"
    return Effect(code="rewrite", subject="tables", text=text, count=documents)


def ask_for_rewrite(
    target: Target, database: Database, permit: Permit, doc_ids: Iterable[str]
) -> None:
    """Have the relay fetch the revisions that the ledger has, to be written whole."""
    with target.engine.transaction():
        entries = target.ledger.make_out_of_date(doc_ids)
    wanted = [Wanted(entry.doc_id, entry.rev) for entry in entries.values()]
    FetchRequests(database, permit.job).add(FetchRequest.of("repair", wanted))
