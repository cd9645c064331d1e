"""The spot check: a fresh random sample of the ledger, compared with the tables.

It reads no source, and its cost does not depend on how large the tables are. A table that few
documents use would be missed by chance, so the outbox also keeps a few *samples* for each table.
"""

import json
import logging
import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from datetime import datetime

from applier.bound_mappings import BoundMappings
from applier.ledger.schema import LedgerEntry
from applier.proof.against_ledger import LedgerCheck, Observation
from applier.proof.mending import NO_FEED, ask_for_rewrite, rewriting, tables_of, why_not_mended
from applier.target import Target
from outbox.common.errors import Denied
from outbox.database import Database
from outbox.differences import Difference, Differences, StandingDifference, Subject
from outbox.guard import own_work
from outbox.jobs import JobState
from outbox.rereading import rereading, restart_feed

log = logging.getLogger(__name__)

SAMPLES_PER_TABLE = 5
_RANDOM_DOCUMENTS = 100
# The ledger may hold other jobs' entries too, so more are read than are needed.
_ENTRIES_READ = 400
_LOCK_SECONDS = 0.2


class SpotCheck:
    """One check. It raises `LockWait` or `Conflict` if someone else has locked a table."""

    def __init__(
        self, target: Target, database: Database, bound: BoundMappings, state: JobState, epoch: int
    ) -> None:
        self._target = target
        self._database = database
        self._bound = bound
        self._state = state
        self._epoch = epoch
        self._job = target.job
        self._differences = Differences(database, target.job)
        self._samples: dict[str, list[str]] = database.value("samples", job=target.job) or {}

    def run(self) -> None:
        due: list[StandingDifference] = []
        # A role that may not keep the record still refills tables. `rowcast check` names the grant.
        with suppress(Denied):
            due = self._differences.due(["spot check"], _RANDOM_DOCUMENTS)
        doc_ids = self._choose() | {each.doc_id for each in due if each.doc_id}
        observations = self._observe_twice(doc_ids)
        self._keep_samples(observations)

        emptied = _emptied_tables(observations, self._state.spot_checked_at)
        # A document below the watermark is known to be lacking, and starts no second refill.
        trusted = [each for each in observations if not self._is_out_of_date(each.entry)]
        newly_emptied = _emptied_tables(trusted, self._state.spot_checked_at)
        self._refill_and_warn(emptied | newly_emptied, refill=bool(newly_emptied))
        with suppress(Denied):
            self._record_emptied(emptied | newly_emptied)
            wrong = [each for each in observations if each.kind]
            self._record_documents(
                [each for each in wrong if each.table not in emptied | newly_emptied]
            )
            still_wrong = {each.entry.doc_id for each in wrong}
            self._differences.close([each.id for each in due if each.doc_id not in still_wrong])
            self._close_replaced_discards()

    # Looking

    def _choose(self) -> set[str]:
        ledger = self._target.ledger
        with self._target.engine.transaction(lock_seconds=_LOCK_SECONDS):
            # The ledger is in the order of hashes, so those after a random one are a random sample.
            page = ledger.page(secrets.token_bytes(16), _ENTRIES_READ)
            found = page.documents
            if page.end is None:
                found += ledger.page(None, _ENTRIES_READ).documents
            chosen = {each.doc_id for each in found[:_RANDOM_DOCUMENTS]}
            chosen.update(self._first_in_unsampled_tables())
        return chosen.union(*self._samples.values())

    def _first_in_unsampled_tables(self) -> Iterable[str]:
        """The table itself says which documents have rows there, if its link holds their key."""
        for tree in self._bound.mapper.trees.values():
            if not tree.key_is_id:
                continue
            width = len(tree.root.table.key)
            for branch in tree.branches:
                columns = (branch.spec.link or branch.table.key)[:width]
                holds_key = (
                    branch is tree.root or branch.spec.references[:width] == tree.root.table.key
                )
                if holds_key and not self._samples.get(str(branch.spec.name)):
                    keys = list(
                        self._target.engine.scan(branch.table, columns, {}, SAMPLES_PER_TABLE)
                    )
                    yield from (tree.id_from_key(key) for key in keys if None not in key)

    def _observe_twice(self, doc_ids: Collection[str]) -> list[Observation]:
        """Locks are taken only to confirm, so that a write in flight raises no alarm."""
        first = self._observe(doc_ids, lock=False)
        suspects = {each.entry.doc_id for each in first if each.kind}
        if not suspects:
            return first
        cleared = [each for each in first if each.entry.doc_id not in suspects]
        return cleared + self._observe(suspects, lock=True)

    def _observe(self, doc_ids: Collection[str], *, lock: bool) -> list[Observation]:
        engine = self._target.engine
        allow_missing = self._state.verify_rules.allow_missing
        with engine.transaction(lock_seconds=_LOCK_SECONDS):
            entries = self._target.ledger.read(doc_ids, lock=lock).values()
            check = LedgerCheck(engine, self._bound, allow_missing, lock=lock)
            return list(check.observe(filter(self._has_rows_by_these_mappings, entries)))

    def _has_rows_by_these_mappings(self, entry: LedgerEntry) -> bool:
        """Other mappings may have put a document's rows elsewhere."""
        is_outdated = self._bound.versions.is_outdated
        return entry.state == "written" and not is_outdated(
            entry.mappings_version, entry.mapping, entry.unmapped
        )

    def _is_out_of_date(self, entry: LedgerEntry) -> bool:
        return entry.is_out_of_date(self._state.watermark, self._epoch)

    def _keep_samples(self, observations: Sequence[Observation]) -> None:
        """A sample stays for as long as it should have rows in its table."""
        seen: dict[str, dict[str, None]] = defaultdict(dict)
        for each in observations:
            seen[each.table][each.entry.doc_id] = None
        changed = {}
        for table in seen.keys() | self._samples.keys():
            before = self._samples.get(table, [])
            kept = [doc_id for doc_id in before if doc_id in seen[table]]
            now = list(dict.fromkeys([*kept, *seen[table]]))[:SAMPLES_PER_TABLE]
            if now != before:
                changed[table] = now
        if changed:
            self._database.run("save_samples", job=self._job, samples=json.dumps(changed))

    # Emptied tables

    def _refill_and_warn(self, emptied: Collection[str], *, refill: bool) -> None:
        if not emptied:
            if self._state.warning:
                self._database.run("set_warning", job=self._job, warning=None)
            return
        message = f"Rows that the ledger records are missing from {', '.join(sorted(emptied))}. "
        if self._state.source:
            message += "The feed is read again, to write them anew."
        else:
            message += "Run `rowcast resync`, or send those documents again."
        message += " If they were deleted on purpose, list the table in verify.allow_missing."
        if refill:
            restart_feed(self._database, own_work(self._job, rereading("emptied")), "emptied")
            log.warning("Job %s: %s", self._job, message)
        self._database.run("set_warning", job=self._job, warning=message)

    def _record_emptied(self, emptied: Collection[str]) -> None:
        standing = self._differences.standing_of_kind("emptied")
        self._differences.close([each.id for each in standing if each.table_name not in emptied])
        found = [
            Difference(Subject(table_name=table), "emptied", f"most rows of {table} are gone")
            for table in emptied
        ]
        ids = [each.id for each in self._differences.note(found, "spot check")]
        if self._state.source:
            self._differences.note_repair(ids)
        else:
            self._differences.leave_alone(ids, NO_FEED)

    # Single documents

    def _record_documents(self, wrong: Sequence[Observation]) -> None:
        wrong = self._without_those_being_rewritten(wrong)
        entries = {each.entry.doc_id: each.entry for each in wrong}
        # Of a document's differences, the first is the one that is kept.
        found = [
            Difference(Subject(each.entry.doc_id), str(each.kind), each.detail)
            for each in reversed(wrong)
        ]
        to_mend = {}
        for difference in self._differences.note(found, "spot check"):
            if not difference.may_be_mended or difference.was_asked_for:
                continue
            entry = entries[str(difference.doc_id)]
            why_not = why_not_mended(
                self._target, self._state, tables_of(self._bound, entry.mapping)
            )
            if why_not:
                self._differences.leave_alone([difference.id], why_not)
            else:
                to_mend[difference.id] = entry.doc_id
        if to_mend:
            permit = own_work(self._job, rewriting(len(to_mend)))
            ask_for_rewrite(self._target, self._database, permit, to_mend.values())
            self._differences.note_repair(list(to_mend))
            log.warning("Job %s: a spot check found %d to mend.", self._job, len(to_mend))

    def _without_those_being_rewritten(self, wrong: Sequence[Observation]) -> list[Observation]:
        out_of_date = {each.entry.doc_id for each in wrong if self._is_out_of_date(each.entry)}
        excused = out_of_date
        if out_of_date and not self._state.rereading:
            excused = set(
                self._database.column("queued_among", job=self._job, doc_ids=[*out_of_date])
            )
        return [each for each in wrong if each.entry.doc_id not in excused]

    def _close_replaced_discards(self) -> None:
        """A discarded change no longer matters once a later one has been written."""
        discarded = self._differences.standing_of_kind("discarded")
        if not discarded:
            return
        with self._target.engine.transaction(lock_seconds=_LOCK_SECONDS):
            entries = self._target.ledger.read(str(each.doc_id) for each in discarded)
        replaced = []
        for each in discarded:
            entry = entries.get(str(each.doc_id))
            if entry and entry.sequence_id > (each.sequence_id or 0):
                replaced.append(each.id)
        self._differences.close(replaced)


def _emptied_tables(observations: Sequence[Observation], last_check: datetime | None) -> set[str]:
    """Those that lack most documents, or most of those that came before the last check.

    The second test holds however many documents have been written since the table was emptied.
    """
    emptied = _mostly_missing(observations)
    if last_check:
        emptied |= _mostly_missing(
            [each for each in observations if each.entry.created_at < last_check]
        )
    return emptied


def _mostly_missing(observations: Sequence[Observation]) -> set[str]:
    expected: dict[str, set[str]] = defaultdict(set)
    missing: dict[str, set[str]] = defaultdict(set)
    for each in observations:
        expected[each.table].add(each.entry.doc_id)
        if each.kind == "missing":
            missing[each.table].add(each.entry.doc_id)
    return {table for table in missing if 2 * len(missing[table]) > len(expected[table])}
