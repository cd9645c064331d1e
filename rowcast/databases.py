"""Opens the outboxes that a command's jobs name."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from outbox.database import Database, OutboxSettings
from outbox.errors import RowcastError, UsageError
from outbox.migrate import pending, schema_version
from rowcast.config.jobs import Job
from rowcast.embedded import Embedded


def by_outbox(jobs: Sequence[Job]) -> list[tuple[OutboxSettings, list[Job]]]:
    """The jobs, grouped by their outbox. A group has the settings of its first."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        place = (tuple(sorted(job.outbox.address.parameters.items())), job.outbox.schema)
        groups.setdefault(place, []).append(job)
    return [(group[0].outbox, group) for group in groups.values()]


def embedded_server(needed: bool, *, create: bool) -> AbstractContextManager[None]:
    if not needed:
        return nullcontext()
    if not create and not Embedded().exists:
        raise UsageError(
            "There is no embedded database in ./.rowcast. Name a database with --target, --outbox "
            "or --config, or create one with `rowcast migrate` or `rowcast run --source URL`."
        )
    return Embedded().running()


@contextmanager
def outboxes(
    jobs: Sequence[Job], *, targets_too: bool = False
) -> Iterator[list[tuple[Database, list[Job]]]]:
    """For commands that work on an outbox which is there already."""
    needed = any(job.embedded_outbox or (targets_too and job.embedded_target) for job in jobs)
    with embedded_server(needed, create=False), ExitStack() as stack:
        opened = [
            (stack.enter_context(Database(settings)), group) for settings, group in by_outbox(jobs)
        ]
        for database, _ in opened:
            if pending(database):
                state = "out of date" if schema_version(database) else "missing"
                raise RowcastError(
                    f'The outbox schema "{database.settings.schema}" at '
                    f"{database.settings.address} "
                    f"is {state}. Run `rowcast migrate`."
                )
        yield opened
