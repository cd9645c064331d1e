"""How often a node does its periodic work."""

import msgspec


class Intervals(msgspec.Struct, frozen=True, kw_only=True):
    """In seconds. No configuration key sets these, but a test can."""

    # An applier reads its job's row, and wakes the delayed rows that are due.
    job_state: float = 1.0
    job_state_with_once: float = 0.15
    # It reads a page of the ledger for a backfill.
    ledger_search: float = 0.15
    # It reads the tables' columns, audits the target and retries failures that a change may cure.
    audit: float = 10.0
    # The audits of idle jobs are spread out, by this much for each job of the process.
    audit_per_idle_job: float = 2.0
    # It deletes old tombstones from the ledger.
    prune: float = 3600.0
    # It looks whether a full pass is due, or a difference is to be compared again.
    proof_check: float = 5.0
    # A pass that an error has stopped is tried again.
    proof_retry: float = 20.0
    # A pass records what it has found, and its place.
    proof_stretch: float = 5.0
    # It allows this long for a change to show in the feed, and then for the relay to read that.
    proof_feed_delay: float = 6.0
    proof_relay_delay: float = 120.0
    # It waits at most this long after each range for a backlog to go.
    proof_yield: float = 10.0
    # It looks whether a resync can be ended.
    resync_check: float = 2.0

    # A relay that has nothing to store looks whether it should stop, or can have the lease.
    relay_tick: float = 0.5
    # It confirms that the lease is still its own.
    lease_check: float = 2.0
    # It looks for documents that it is asked to fetch, while some were asked for and otherwise.
    fetch_requests_busy: float = 0.1
    fetch_requests_idle: float = 1.0
    # With `--once`, it looks whether the backfill has ended.
    backfill_check: float = 0.25
    # It looks whether its channels can still be read.
    channel_check: float = 60.0
    # It lists many databases anew.
    database_listing: float = 60.0
