"""The statements that a change would run, for a person to read. Nothing is written."""

from contextlib import closing
from datetime import UTC, datetime

from applier.bound_mappings import bind
from applier.engines.script import Script, Statement
from applier.mapping.files.mapping_set import MappingSet
from applier.mapping.rows.mapper import Mapped
from applier.mapping.target_tables.design import design_tables
from applier.schema.tables import TableInfo, TableName
from applier.settings import ApplierSettings
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.writing.edits import apply_edits
from applier.writing.planner import EditPlanner, entry_for
from outbox.changes import Change, Claimed
from outbox.ids import escape_key


def as_claimed(change: Change) -> Claimed:
    """A change as it would come out of the outbox."""
    return Claimed(
        sequence_id=0,
        created_at=datetime.now(UTC),
        doc_id=escape_key(change.doc_id),
        rev=change.rev,
        deleted=change.deleted,
        rewrite=False,
        attempts=0,
        crashes=0,
        defect=change.defect.message if change.defect else None,
        body=None if change.body is None else change.body.decode(),
        size=len(change.body or b""),
        outbox="",
    )


class Preview:
    """Maps documents and shows their SQL, for a dry run, `validate` and the console."""

    def __init__(self, settings: ApplierSettings, mappings: MappingSet, *, live: bool) -> None:
        """Values are converted for the tables as they would be created, or as they are if `live`."""
        self._target = Target(settings)
        self.naming = mappings.naming
        versions = MappingVersions().followed_by(mappings)
        existing = self._existing_tables(versions) if live else {}
        designs = design_tables(mappings, existing)
        if settings.create_tables:
            for name, info in existing.items():
                info.columns = designs[name].columns | info.columns
        self._bound = bind(versions, designs | existing, settings.limits)

    def _existing_tables(self, versions: MappingVersions) -> dict[TableName, TableInfo]:
        with closing(self._target) as target:
            target.engine.connect("rowcast dry run", 60)
            with target.engine.transaction():
                return target.describe(versions.current.mappings.tables, versions)

    def map(self, change: Claimed) -> Mapped:
        return self._bound.mapper.map(change)

    def statements(self, document: Mapped) -> list[Statement]:
        """The SQL for a document that is new to the target, without the ledger's statements."""
        ignore_delete = self._target.settings.processing.ignore_delete
        entry = entry_for(document, self._target.job, epoch=0, ignore_delete=ignore_delete)
        planner = EditPlanner(self._bound, skip_unchanged=False)
        planner.add(document, entry, previous=None)
        script = Script(self._target.engine)
        apply_edits(script, planner.edits_for_preview())
        return script.statements
