"""Says what is wrong with some of a job's many databases."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

_LISTED = 5


def database_problems(databases: Mapping[str, Any]) -> Iterator[str]:
    """Each completes a sentence that starts with "Job NAME"."""
    if failing := databases["failing"]:
        yield describe_failing(failing)
    if gone := databases["gone"]:
        yield (
            f"still has the rows of {_some(gone)}, which the source has dropped or the job no "
            "longer follows. `rowcast resync` removes them."
        )
    if replaced := databases["replaced"]:
        yield (
            f"reads {_some(replaced)} from the start, as that was created again, restored or "
            "followed again. "
            "`rowcast resync` removes the rows of documents that are no longer there."
        )


def describe_failing(errors: Mapping[str, str]) -> str:
    return f"cannot read {_some(errors)}. {next(iter(errors.values()))}"


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more (see `rowcast.databases`)" * (len(names) > _LISTED)
    return f"the database{'s' * (len(names) > 1)} {', '.join([*names][:_LISTED])}{more}"
