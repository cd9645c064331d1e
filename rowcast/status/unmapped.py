"""Says which values have no column, in the same words for `status`, `run` and `verify`."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from outbox.plans import counted
from rowcast.status.records import JobFacts

_LISTED = 3


class CountedPath(Protocol):
    """A path that has no column, and how many documents have a value there."""

    @property
    def mapping(self) -> str: ...
    @property
    def path(self) -> str: ...
    @property
    def kept(self) -> bool: ...
    @property
    def documents(self) -> int: ...


def unmapped_notices(
    commonest: Sequence[CountedPath], kept: int, left_out: int, *, listed: int = _LISTED
) -> Iterator[str]:
    """Each completes a sentence that starts with "Job NAME".

    `kept` and `left_out` count all paths, and `commonest` supplies the examples.
    """
    if left_out:
        shown = [path for path in commonest if not path.kept][:listed]
        yield f"leaves out {counted(left_out, 'unmapped field')}: {_examples(shown, left_out)}."
    if kept:
        shown = [path for path in commonest if path.kept][:listed]
        yield f"keeps {counted(kept, 'unmapped field')} as JSON: {_examples(shown, kept)}."


def _examples(shown: Sequence[CountedPath], total: int) -> str:
    examples = [
        f"{each.path} of {each.mapping} in {counted(each.documents, 'document')}" for each in shown
    ]
    if total > len(shown):
        examples.append(f"and {total - len(shown):,} more")
    return ", ".join(examples)


def job_notices(job: JobFacts) -> Iterator[str]:
    """Whole sentences on a job's unmapped fields, and on the documents that no mapping takes."""
    if job.unmapped:
        fields = job.unmapped
        for notice in unmapped_notices(fields.commonest, fields.kept, fields.left_out):
            yield f"Job {job.job} {notice} See the view `rowcast.unmapped`."
    if job.unmatched:
        for group in job.unmatched[:_LISTED]:
            documents = counted(group.documents, "document")
            yield f"Job {job.job} has {documents} {group.reason}. One is {group.example_id!r}."
