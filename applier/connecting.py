"""Connects a job to its target, and keeps the target's ledger tied to one outbox."""

import json
import logging

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.ledger.schema import FIRST_FORMAT_WITH_REPAIRS
from applier.mapping.files.mapping_set import MappingSet
from applier.schema.pending_keys import key_in_comment
from applier.schema_changes.growth.taking_up import TakingUp
from applier.schema_changes.pushing import Push, roll_out
from applier.target import Target
from applier.versions.mapping_versions import MappingVersions
from outbox.common.errors import Outage, UsageError
from outbox.common.json_files import suggestion
from outbox.database import Database
from outbox.guard import own_work
from outbox.jobs import job_state
from outbox.migrate import ensure_current
from outbox.nodes import connection_name
from outbox.receipts import read_receipts
from outbox.rereading import rereading, restart_feed

log = logging.getLogger(__name__)

# To take up forgotten growth, while other nodes may be storing versions.
_MOST_TRIES = 20


def connect(
    target: Target,
    database: Database,
    node: str,
    push: Push,
    remembered: MappingVersions | None = None,
) -> BoundMappings:
    """Bind the job's current mappings to the target. Those that it offers become current first, if due.

    A node that connects again has `remembered` the versions that it knew.
    """
    ensure_current(database)
    name = connection_name(node, job_state(database, target.job).outbox)
    target.engine.connect(name, max(database.settings.heartbeat_timeout_seconds, 5))
    offered = push.offered
    # A worker that is restarted later states nothing, as the job may have been told otherwise.
    states_rules = offered.pending and target.settings.stated_verify_rules
    offered_files = offered.inferred_fields if offered.pending else ()
    versions = remembered or MappingVersions()
    for _ in range(_MOST_TRIES):
        bound = roll_out(target, database, push, versions)
        taking_up = TakingUp(target, bound, database, node)
        try:
            taking_up.take_up(offered_files)
        except OutOfDate:
            versions = bound.versions
            continue
        _register_job(target, database, bound, taking_up)
        if states_rules:
            _store_verify_rules(target, database, bound.mappings)
        return bound
    raise Outage(f"The mappings changed {_MOST_TRIES} times while the target was being connected.")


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
    with target.engine.changing_schema():
        _exchange_facts(target, database, mappings)


def _register_job(
    target: Target, database: Database, bound: BoundMappings, taking_up: TakingUp
) -> None:
    """Tie a new job's ledger to this outbox, and see that no other job has its tables."""
    state = job_state(database, target.job)
    tables = target.full_names(bound.mappings)
    with target.engine.changing_schema():
        binding = target.ledger.binding()
        if binding and binding.format < FIRST_FORMAT_WITH_REPAIRS:
            # Its owner may have edited rows on purpose, and a re-created outbox cannot know that.
            with target.record.editing_facts() as facts:
                facts.verify.setdefault("repair", "none")
        target.ledger.reserve(tables)
        # With receipts the job is not new, so the target has lost it. The audit halts it for that.
        if binding is None and not read_receipts(database, target.job):
            target.ledger.start(state.outbox, tables)
        _exchange_facts(target, database, bound.mappings)
        _record_pending_keys(target, bound)
        if not _is_bound_elsewhere(target, state.outbox):
            taking_up.record_outlines()


def _record_pending_keys(target: Target, bound: BoundMappings) -> None:
    """An earlier release kept them only in the tables' comments, which their owner may replace."""
    if not bound.with_pending_key:
        return
    with target.record.editing_facts() as facts:
        # Another node may have finished some since they were bound.
        for name, info in target.describe(bound.with_pending_key, bound.versions).items():
            pending = key_in_comment(info.comment)
            if pending:
                facts.pending_keys.setdefault(target.full_name(name), pending)


def _exchange_facts(target: Target, database: Database, mappings: MappingSet) -> None:
    """The outbox and the target each get what only the other knows. It needs the schema lock."""
    state = job_state(database, target.job)
    if not _is_bound_elsewhere(target, state.outbox):
        with target.record.editing_facts() as facts:
            facts.created_tables.update(state.created_tables)
            facts.verify.update(state.verify)
    target.record.forget_missing_tables(present=target.full_names(mappings))
    facts = target.record.facts()
    # An earlier release noted none.
    if not facts.created_tables <= facts.identities.keys():
        target.record.note_identities(facts.created_tables - facts.identities.keys())
    if not facts.created_tables.issubset(state.created_tables):
        database.run("note_created_tables", job=target.job, tables=sorted(facts.created_tables))
    if not facts.verify.keys() <= state.verify.keys():
        database.run("assume_verify_rules", job=target.job, assumed=json.dumps(facts.verify))


def _is_bound_elsewhere(target: Target, outbox: str) -> bool:
    """An outbox that has not been adopted may be a mistake, so the target takes nothing from it."""
    binding = target.ledger.binding()
    return binding is not None and binding.outbox != outbox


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
            restart_feed(database, own_work(job, rereading("target")), "target")
            database.run("reset_unmapped", job=job)
        last_sequence_id = database.value("last_sequence_id")
        target.ledger.adopt(state.outbox, last_sequence_id, target.full_names(mappings))
        _exchange_facts(target, database, mappings)
    if state.adopt == "outbox":
        # The ledger may name versions of the mappings that this outbox does not know.
        database.run("start_backfill", job=job)
    database.run("adopted", job=job)
    log.info("Job %s: accepted the changed %s.", job, state.adopt)
    return True
