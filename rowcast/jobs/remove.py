"""Removes a job: first from the target, then from the outbox. If that is cut short, it can be repeated."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter

from applier.engines.errors import LockWait, Unexplained
from applier.ledger.moving import move_job, move_job_row
from applier.schema.tables import TableInfo, TableName
from applier.schema_changes.runner import Runner, StepRefused
from applier.schema_changes.steps import DropTable
from applier.target import Target
from outbox.common.errors import DocumentError, RowcastError
from outbox.guard import Permit
from outbox.jobs import find_job
from outbox.mappings import stored_versions
from outbox.plans import Effect, Plan
from rowcast.config.options import Options
from rowcast.jobs.records import JobRecords, job_records


class Removal:
    def __init__(self, records: JobRecords, *, drop_tables: bool, force: bool) -> None:
        self._records = records
        self._to_drop: dict[str, TableInfo] = {}
        # Rowcast once created a table of each of these names, but this may be another.
        self._replaced: list[str] = []
        if drop_tables and records.target and records.binding:
            created = self._created_tables(records.target)
            if not force:
                self._replaced = self._replaced_among(records.target, created)
            self._to_drop = {name: created[name] for name in created if name not in self._replaced}

    def plan(self) -> Plan:
        effects = [
            Effect(code="remove_job", sign="-", subject=self._records.name, text="forgotten")
        ]
        target = self._records.target
        if target:
            effects += [step.effect(target.engine.dialect) for step in self._steps(target)]
        return Plan(self._records.name, effects)

    def _steps(self, target: Target) -> list[DropTable]:
        return [DropTable(self._to_drop[name].name) for name in self._children_first(target)]

    def description(self) -> Iterator[str]:
        yield f"This deletes, of the job {self._records.name}:"
        yield from self._describe_outbox()
        yield from self._describe_choice_of_kinds()
        yield from self._describe_target()
        yield "The source and your mapping files are not touched."

    def _describe_outbox(self) -> Iterator[str]:
        status = self._records.status
        if status:
            address = self._records.outbox.settings.address
            yield (
                f"  In the outbox at {address}: its place in the feed, its stored mappings, and "
                f"{status.backlog:,} waiting and {status.failed:,} failed changes."
            )

    def _describe_choice_of_kinds(self) -> Iterator[str]:
        versions = stored_versions(self._records.outbox, self._records.name)
        if not versions:
            return
        for flag, kinds in versions[-1].rules.get("kinds", {}).items():
            if kinds and flag in ("only", "skip"):
                yield f"  Its choice of kinds. To keep that, give --{flag} {','.join(kinds)} again."

    def _describe_target(self) -> Iterator[str]:
        target = self._records.target
        binding = self._records.binding
        if not target:
            return
        if not binding:
            yield f"The target at {target.engine.settings} does not know it, and stays as it is."
            return
        yield f"  In the target at {target.engine.settings}: its entries in the ledger."
        if self._to_drop:
            yield f"  These tables, with all their rows: {', '.join(self._to_drop)}."
        kept = set(json.loads(binding.tables)) - self._to_drop.keys()
        if kept:
            yield f"These tables stay, with their rows: {', '.join(sorted(kept))}."
        if self._replaced:
            yield (
                f"These may not be the tables that Rowcast created: {', '.join(self._replaced)}. "
                "They were replaced, restored or altered since. --force drops them too."
            )

    def carry_out(self, permit: Permit) -> None:
        records = self._records
        records.refuse_if_running()
        if records.target and records.binding:
            self._remove_from_target(records.target, permit)
        elif records.target:
            self._remove_record(records.target)
        records.in_every_outbox_table("DELETE FROM {table} WHERE job = %(job)s")

    def _remove_record(self, target: Target) -> None:
        with target.engine.transaction():
            if target.ledger.exists():
                move_job_row(target.engine, self._records.name, None)

    def _remove_from_target(self, target: Target, permit: Permit) -> None:
        runner = Runner(target, permit)
        try:
            with runner.transaction():
                runner.take(self._steps(target))
                move_job(target.engine, permit, None)
        except (StepRefused, Unexplained, DocumentError, LockWait) as error:
            raise RowcastError(
                f"The job was not removed. {str(error).rstrip('.;')}. Mend that, and try again."
            ) from None

    def _created_tables(self, target: Target) -> dict[str, TableInfo]:
        """Those that still exist, and that no other job has taken over."""
        state = find_job(self._records.outbox, self._records.name)
        created = set(state.created_tables) if state else set()
        with target.engine.transaction():
            created |= target.record.facts().created_tables
            names = sorted(created - target.ledger.tables_of_other_jobs().keys())
            found = {name: target.engine.describe(TableName.parse(name)) for name in names}
        return {name: info for name, info in found.items() if info}

    def _replaced_among(self, target: Target, created: dict[str, TableInfo]) -> list[str]:
        with target.engine.transaction():
            facts = target.record.facts()
            return [name for name in created if target.record.was_replaced(facts, name)]

    def _children_first(self, target: Target) -> list[str]:
        parents = {
            name: {target.full_name(key.parent) for key in info.foreign_keys} - {name}
            for name, info in self._to_drop.items()
        }
        parents_first = list(TopologicalSorter(parents).static_order())
        return [name for name in reversed(parents_first) if name in self._to_drop]


@contextmanager
def removal(options: Options, name: str, *, drop_tables: bool) -> Iterator[Removal]:
    with job_records(options, name) as records:
        yield Removal(records, drop_tables=drop_tables, force=options.force)
