"""Connects a job to its target, and keeps the target's ledger tied to one outbox."""

import json
import logging

from applier.bound_mappings import BoundMappings
from applier.mapping.files.mapping_set import MappingSet
from applier.rollout.versions import roll_out
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from applier.versions.offered import OfferedMappings
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion
from outbox.database import Database
from outbox.jobs import job_state
from outbox.migrate import ensure_current
from outbox.nodes import connection_name
from outbox.receipts import read_receipts
from outbox.rereading import restart_feed

log = logging.getLogger(__name__)


def connect(
    target: Target,
    database: Database,
    node: str,
    offered: OfferedMappings,
    remembered: MappingVersions | None = None,
) -> BoundMappings:
    """Bind the job's current mappings to the target. Those `offered` become current first, if due.

    A node that connects again has `remembered` the versions that it knew.
    """
    ensure_current(database)
    name = connection_name(node, job_state(database, target.job).outbox)
    target.engine.connect(name, max(database.settings.heartbeat_timeout_seconds, 5))
    # A worker that is restarted later states nothing, as the job may have been told otherwise.
    states_rules = offered.pending and target.settings.stated_verify_rules
    bound = roll_out(target, database, offered, remembered or MappingVersions())
    _register_job(target, database, bound.mappings)
    if states_rules:
        _store_verify_rules(target, database, bound.mappings)
    return bound


def _store_verify_rules(target: Target, database: Database, mappings: MappingSet) -> None:
    """Every node goes by the job's row, so one with no configuration restores no deleted rows."""
    stated = target.settings.stated_verify_rules
    tables = [str(name) for name in mappings.tables]
    for name in stated.get("allow_missing", ()):
        if name not in tables:
            raise UsageError(
                f'verify.allow_missing: the job "{target.job}" fills no table "{name}".'
                f"{suggestion(name, tables)} Its tables are: {', '.join(tables)}."
            )
    database.run("store_verify_rules", job=target.job, stated=json.dumps(stated))


def _register_job(target: Target, database: Database, mappings: MappingSet) -> None:
    """Tie a new job's ledger to this outbox, and see that no other job has its tables."""
    state = job_state(database, target.job)
    tables = target.full_names(mappings)
    with target.engine.changing_schema():
        target.ledger.reserve(tables)
        # With receipts the job is not new, so the target has lost it. The audit halts it for that.
        if target.ledger.binding() is None and not read_receipts(database, target.job):
            target.ledger.start(state.outbox, tables)


def adopt_if_asked(target: Target, database: Database, mappings: MappingSet) -> bool:
    """Carry out a `resume` that followed a change of outbox or target. False if there was none."""
    job = target.job
    state = job_state(database, job)
    if not state.adopt:
        return False
    with target.engine.changing_schema():
        if not job_state(database, job).adopt:
            # Another applier has done it while we waited for the lock.
            return True
        if state.adopt == "target":
            restart_feed(database, job, "target")
            database.run("reset_unmapped", job=job)
        binding = target.ledger.binding()
        if binding and binding.outbox != state.outbox:
            # The job looks new to this outbox, but its owner may have chosen to have nothing mended.
            database.run("assume_verify_rules", job=job, assumed=json.dumps({"repair": "none"}))
        last_sequence_id = database.value("last_sequence_id")
        target.ledger.adopt(state.outbox, last_sequence_id, target.full_names(mappings))
    if state.adopt == "outbox":
        # The ledger may name versions of the mappings that this outbox does not know.
        database.run("start_backfill", job=job)
    database.run("adopted", job=job)
    log.info("Job %s: accepted the changed %s.", job, state.adopt)
    return True
