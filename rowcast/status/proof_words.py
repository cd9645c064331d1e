"""Says in words what a job's checks have found, and what they leave to its owner."""

from collections.abc import Iterator

from outbox.plans import counted
from rowcast.config.options import DEFAULT_JOB
from rowcast.status.records import JobFacts, ProofStatus

# As in the alert RowcastNotChecked: two intervals, and this much more.
_GRACE_SECONDS = 3600


def summarize(proof: ProofStatus) -> str:
    """Sentences, of which the first completes "Job NAME"."""
    sentences = [_last_pass(proof)]
    gaps = list(_gaps(proof))
    if gaps:
        sentences.append(f"Not checked: {'; '.join(gaps)}.")
    if proof.running_since:
        so_far = counted(proof.running_documents or 0, "document")
        sentences.append(f"A full pass is under way, with {so_far} so far.")
    elif not proof.every_seconds:
        sentences.append("Full passes are off, as verify.every_seconds is 0.")
    elif not proof.checked_at:
        sentences.append("A job that keeps running starts one once it has caught up.")
    return " ".join(sentences)


def _last_pass(proof: ProofStatus) -> str:
    if proof.seconds_since_checked is None:
        return "was never checked by a full pass."
    outcome = ["no differences"]
    if proof.differences:
        outcome = [f"{counted(proof.differences, 'difference')} found", f"{proof.mended:,} mended"]
    elif proof.open or proof.accepted:
        outcome = ["no new differences"]
    if proof.differences or proof.open:
        outcome.append(f"{proof.open:,} open now")
    if proof.accepted:
        outcome.append(f"{proof.accepted:,} accepted")
    documents = counted(proof.documents or 0, "document")
    return f"checked {documents} {_span(proof.seconds_since_checked)} ago: {', '.join(outcome)}."


def _gaps(proof: ProofStatus) -> Iterator[str]:
    if not proof.checked_at:
        return
    if proof.unchecked:
        yield proof.unchecked
    if proof.in_flight:
        yield f"{counted(proof.in_flight, 'document')} with a change on its way or failed"
    if proof.allow_missing:
        yield f"rows missing from {', '.join(proof.allow_missing)} (verify.allow_missing)"


def _span(seconds: float) -> str:
    """Such as "3 hours"."""
    for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(round(max(seconds, 0)), "second")


# Problems. Each completes a sentence that starts with "Job NAME".


def difference_problems(job: JobFacts) -> Iterator[str]:
    if job.proof_unknown:
        yield (
            "may have open differences, which this role cannot see. "
            "Grant it SELECT on `rowcast.proof_status`."
        )
    if job.proof and job.proof.open:
        yield " ".join(_open_differences(job, job.proof))


def _open_differences(job: JobFacts, proof: ProofStatus) -> Iterator[str]:
    yield f"has {counted(proof.open, 'open difference')}."
    yield "`rowcast sql -c \"SELECT * FROM rowcast.differences WHERE state = 'open'\"` lists them."
    if proof.not_repaired:
        yield f"The commonest reason why one is not mended: {proof.not_repaired}."

    if not job.source:
        yield "To mend them, send those documents again."
    else:
        command = "rowcast verify --deep --repair"
        if job.job != DEFAULT_JOB:
            command += f" --job {job.job}"
        yield f"To mend them, run `{command}`."
        if not proof.mostly_discarded:
            yield from _repair_setting(proof)
    yield "To keep one as it is, set its state to 'accepted'."


def _repair_setting(proof: ProofStatus) -> Iterator[str]:
    if proof.repair == "none":
        yield (
            'A job from an earlier release has verify.repair "none" until you choose: '
            'with "own" or "all" it mends by itself.'
        )
    elif proof.repair == "own" and proof.not_repaired:
        yield 'With verify.repair "all", it also mends tables that Rowcast did not create.'


def pass_problems(proof: ProofStatus, *, is_live: bool) -> Iterator[str]:
    if proof.error:
        yield f"cannot go on with its full pass, and keeps trying: {proof.error}"
    is_overdue = proof.seconds_unchecked > 2 * proof.every_seconds + _GRACE_SECONDS
    if is_live and proof.every_seconds and is_overdue and not proof.running_since:
        yield (
            f"has had no full pass for {_span(proof.seconds_unchecked)}, and none is under way. "
            "Run `rowcast check` with the appliers' role, and look at their log."
        )
