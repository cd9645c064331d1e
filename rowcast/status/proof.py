"""Reads what jobs' checks of their own copies have found."""

from typing import Any, NamedTuple

import msgspec
from msgspec.structs import asdict, replace

from outbox.database import Database
from outbox.verify_rules import VerifyRules
from rowcast.status.proof_words import summarize
from rowcast.status.records import ProofStatus


class Readable(NamedTuple):
    """What the role may read. It is asked first, as a refusal would close the connection."""

    counts: bool
    differences: bool


class ProofFacts(NamedTuple):
    """The fields of `JobFacts` that come from the view `proof_status`."""

    requested: int = 0
    requested_retries: int = 0
    proof: ProofStatus | None = None
    proof_unknown: bool = False


class _Reason(NamedTuple):
    job: str
    not_repaired: str
    is_discard: bool


def what_is_readable(database: Database) -> Readable:
    (readable,) = database.fetch_all(Readable, "may_read_proofs", schema=database.settings.schema)
    return readable


def read_proofs(database: Database, only_job: str | None, jobs: list[str]) -> dict[str, ProofFacts]:
    """For each of `jobs`, which are all that the outbox has, or `only_job`."""
    readable = what_is_readable(database)
    if not readable.counts:
        return dict.fromkeys(jobs, ProofFacts(proof_unknown=True))
    rows = database.fetch_all(dict, "proof_status", job=only_job)

    reasons = {}
    with_open = [row["job"] for row in rows if row["open"]]
    if with_open and readable.differences:
        found = database.fetch_all(_Reason, "why_not_repaired", jobs=with_open)
        reasons = {each.job: each for each in found}

    # A job that has never run has rows in the outbox, and none in the view.
    facts = dict.fromkeys(jobs, ProofFacts(proof=_proof_status({"verify": {}}, None)))
    for row in rows:
        proof = _proof_status(row, reasons.get(row["job"])) if row["has_tables"] else None
        facts[row["job"]] = ProofFacts(row["requested"], row["requested_retries"], proof)
    return facts


def _proof_status(row: dict[str, Any], reason: _Reason | None) -> ProofStatus:
    rules = msgspec.convert(row["verify"], VerifyRules)
    proof = msgspec.convert(row | asdict(rules), ProofStatus)
    if reason:
        proof = replace(proof, not_repaired=reason.not_repaired, mostly_discarded=reason.is_discard)
    if not rules.every_seconds:
        # A pass that was under way when they were turned off does not go on.
        proof = replace(proof, running_since=None, running_documents=None, error=None)
    return replace(proof, summary=summarize(proof))
