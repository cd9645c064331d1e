"""Says which values have no column, in the same words for `status`, `run` and `verify`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any


def unmapped_notices(
    paths: Sequence[Mapping[str, Any]], kept: int, left_out: int, *, listed: int = 3
) -> Iterator[str]:
    """Each completes a sentence that starts with "Job NAME".

    `paths` are the commonest, with their `mapping`, `path`, `documents` and whether they are `kept`.
    """
    for is_kept, count in ((False, left_out), (True, kept)):
        if not count:
            continue
        shown = [each for each in paths if each["kept"] == is_kept][:listed]
        examples = [
            f"{p['path']} of {p['mapping']} in {_counted(p['documents'], 'document')}"
            for p in shown
        ]
        more = [f"and {count - len(shown):,} more"] if count > len(shown) else []
        fields = _counted(count, "unmapped field")
        fate = f"keeps {fields} as JSON" if is_kept else f"leaves out {fields}"
        yield f"{fate}: {', '.join(examples + more)}."


def job_notices(job: Mapping[str, Any]) -> Iterator[str]:
    """The same for a row of the job's status."""
    if found := job["unmapped"]:
        for notice in unmapped_notices(found["commonest"], found["kept"], found["left_out"]):
            yield f"Job {job['job']} {notice} See the view `rowcast.unmapped`."
    for each in (job["unmatched"] or ())[:3]:
        count = _counted(each["documents"], "document")
        yield f"Job {job['job']} has {count} {each['reason']}. One is {each['example_id']!r}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
