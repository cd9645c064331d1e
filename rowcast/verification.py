"""`rowcast verify`: brings the source, the outbox and the target together."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import msgspec

from applier.target import Target
from applier.verify.compare import Comparison
from applier.verify.findings import Finding, Findings
from applier.verify.repair import refuse_large_deletions, repair
from outbox.changes import Change
from outbox.database import Database
from outbox.errors import RowcastError, UsageError
from outbox.ids import escape_key
from outbox.jobs import JobState
from relay.sources import fetch_documents, list_documents
from rowcast.config.jobs import Job
from rowcast.service.launch import launch

log = logging.getLogger(__name__)

_IDLE_SECONDS = 3600
_CHUNK_BYTES = 2 << 20


class Verification:
    """A document counts only if nothing about it moved from before the first look until after the last.

    That is: the outbox had no row for it at the start, and the feed has no change for it after
    the checkpoint of that time. So a difference that is left cannot be a change in flight.
    """

    def __init__(
        self, job: Job, database: Database, target: Target, scanner: Target, *, deep: bool
    ) -> None:
        assert job.relay
        self._job, self._source = job, job.relay
        self._database = database
        self._target = target
        self._deep = deep
        self.findings = Findings()
        self._checkpoint: str | None = None
        self.documents = 0
        self._comparison = Comparison(target, scanner, self.findings, deep=deep)

    def run(self) -> None:
        before = self._feed_position()
        self._checkpoint = before.checkpoint
        self.findings.moving(
            doc_id for (doc_id,) in self._database.stream("in_flight", job=self._job.name)
        )
        for changes in _bounded(list_documents(self._source, bodies=self._deep)):
            self._comparison.source_documents(changes, ignore_remove=self._source.ignore_remove)
            self.documents += sum(not change.deleted for change in changes)
        self._comparison.ledger_entries()
        self._comparison.table_rows()
        failures = self._database.stream("failures", job=self._job.name)
        self.findings.add(
            (Finding("failed", doc_id, "", error) for _, doc_id, error in failures), replace=True
        )
        # With no relay at work, what the feed has beyond the checkpoint is not on its way.
        if (before.relay or self._feed_position().relay) and not isinstance(
            self._source.source, Path
        ):
            later = list_documents(self._source, bodies=False, since=before.checkpoint)
            self.findings.moving(escape_key(change.doc_id) for change in later)
        elif self._feed_position().checkpoint != before.checkpoint:
            raise RowcastError("A relay started and ended while the comparison ran. Run it again.")

    def mend(self, kinds: Sequence[str], *, force: bool) -> int:
        """Repair the findings of those kinds, and wait for that. Returns how many then failed."""
        if not force:
            refuse_large_deletions(self.findings, self._comparison.table_sizes)
        lowest = self._database.value("last_version")
        chosen = (finding for finding in self.findings if finding.kind in kinds)
        highest = repair(self._target, self._database, chosen, self._fetch)
        while highest:
            ((open_rows, failed, attended),) = self._database.rows(
                "repairs", job=self._job.name, lowest=lowest, highest=highest
            )
            if not open_rows:
                return int(failed)
            if attended:
                time.sleep(0.1)
            elif launch([self._job], relays=False, applies=True, once=True, quiet=True) == 1:
                raise RowcastError(
                    "The repairs are in the outbox, but could not be applied yet. See `rowcast "
                    "status`."
                )
        return 0

    def _fetch(self, doc_ids: Sequence[str]) -> dict[str, Change]:
        source, current = self._source, fetch_documents(self._source, doc_ids)
        if source.feed.channels:
            # A fetch knows nothing of channels. What was outside ours stays so until the feed says not.
            outside = {d for d in doc_ids if not self.findings.was_listed(escape_key(d), live=True)}
            current = {
                doc_id: change for doc_id, change in current.items() if doc_id not in outside
            }
            later = list_documents(source, bodies=True, since=self._checkpoint)
            current |= {change.doc_id: change for change in later if change.doc_id in doc_ids}
        return {d: c for d, c in current.items() if not (c.removed and source.ignore_remove)}

    def _feed_position(self) -> JobState:
        """With `relay` set only if that is at work."""
        rows = self._database.rows("job", job=self._job.name)
        if not rows:
            raise UsageError(
                f'The job "{self._job.name}" has never run here. Check --job, or run it first.'
            )
        state = JobState(*rows[0])
        at_work = self._database.value("relay_at_work", job=self._job.name)
        return state if at_work else msgspec.structs.replace(state, relay=None)


@contextmanager
def verification(job: Job, database: Database, *, deep: bool) -> Iterator[Verification]:
    mappings = job.applier.load_mappings()
    with ExitStack() as stack:
        target, scanner = (
            stack.enter_context(closing(Target(job.applier, mappings))) for _ in range(2)
        )
        for each in (target, scanner):
            each.engine.connect("rowcast verify", _IDLE_SECONDS)
        target.refresh()
        done = Verification(job, database, target, scanner, deep=deep)
        stack.enter_context(closing(done.findings))
        done.run()
        yield done


def _bounded(changes: Iterator[Change]) -> Iterator[list[Change]]:
    chunk: list[Change] = []
    size = 0
    for change in changes:
        chunk.append(change)
        size += 1000 + len(change.body or b"")
        if size > _CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    yield chunk
