"""The statements that a change would run, for a person to read. Nothing is written."""

from contextlib import closing
from datetime import UTC, datetime

from applier.engines.script import Script, Statement
from applier.mapping.rows.mapper import Mapped
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import TableInfo, TableName
from applier.target import Target
from applier.writing.edits import apply_edits
from applier.writing.plan import Plan, entry_for
from outbox.changes import Change, Claimed
from outbox.ids import escape_key


def as_claimed(change: Change, version: int = 0) -> Claimed:
    """A change as it would come out of the outbox."""
    body = None if change.body is None else change.body.decode()
    doc_id, now, size = escape_key(change.doc_id), datetime.now(UTC), len(change.body or b"")
    defect = change.defect.message if change.defect else None
    return Claimed(
        version, now, doc_id, change.rev, change.deleted, False, 0, 0, defect, body, size, ""
    )


class Preview:
    """Maps documents and shows their SQL, for a dry run, `validate` and the console."""

    def __init__(self, target: Target, *, live: bool) -> None:
        """Values are converted for the tables as they would be created, or as they are if `live`."""
        self._target = target
        self.naming = target.mappings.naming
        existing: dict[TableName, TableInfo] = {}
        if live:
            with closing(target):
                target.engine.connect("rowcast dry run", 60)
                with target.engine.transaction():
                    existing = target.describe(target.mappings.tables)
        designs = design_tables(target.mappings, existing)
        if target.settings.create_tables:
            for name, info in existing.items():
                info.columns = designs[name].columns | info.columns
        target.bind(designs | existing)

    def map(self, change: Claimed) -> Mapped:
        return self._target.mapper.map(change)

    def statements(self, mapped: Mapped) -> list[Statement]:
        """The SQL for a document that is new to the target, without the ledger's statements."""
        settings = self._target.settings
        entry = entry_for(mapped, settings.job, 0, ignore_delete=settings.processing.ignore_delete)
        plan = Plan(self._target, skip_unchanged=False)
        plan.add(mapped, entry, None)
        script = Script(self._target.engine)
        apply_edits(script, plan.edits(None))
        return script.statements
