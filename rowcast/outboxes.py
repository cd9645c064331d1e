"""Opens the outboxes that a command's jobs name."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from typing import NamedTuple

from applier.engines import open_engine
from applier.ledger.upgrade import upgrade_ledger
from outbox.common.errors import RowcastError, UsageError
from outbox.database import Database
from outbox.migrate import migrate, pending, schema_version
from outbox.nodes import living_nodes
from outbox.settings import OutboxSettings
from rowcast.config.jobs import Job
from rowcast.embedded.folder import EmbeddedPostgres


class OutboxGroup(NamedTuple):
    """The jobs that share an outbox."""

    settings: OutboxSettings
    jobs: list[Job]


class OpenOutbox(NamedTuple):
    """A connection to an outbox, and the jobs that are in it."""

    database: Database
    jobs: list[Job]


def by_outbox(jobs: Sequence[Job]) -> list[OutboxGroup]:
    """Group jobs by their outbox. Each group uses the outbox settings of its first job."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        place = (tuple(sorted(job.outbox.address.parameters.items())), job.outbox.schema)
        groups.setdefault(place, []).append(job)
    return [OutboxGroup(group[0].outbox, group) for group in groups.values()]


def embedded_server(needed: bool, *, create: bool) -> AbstractContextManager[None]:
    """Keep the embedded Postgres running inside a `with` block, if it is `needed`.

    Without `create`, an embedded database that does not exist yet is an error.
    """
    if not needed:
        return nullcontext()
    if not create and not EmbeddedPostgres().exists:
        raise UsageError(
            "There is no embedded database in ./.rowcast. Name a database with --target, --outbox "
            "or --config, or create one with `rowcast migrate` or `rowcast run --source URL`."
        )
    return EmbeddedPostgres().running()


@contextmanager
def outboxes(jobs: Sequence[Job], *, targets_too: bool = False) -> Iterator[list[OpenOutbox]]:
    """Open the jobs' existing outboxes, and yield each one with its jobs.

    With `targets_too`, the embedded Postgres also starts if only a target lives in it.
    """
    needed = any(job.embedded_outbox or (targets_too and job.embedded_target) for job in jobs)
    with embedded_server(needed, create=False), ExitStack() as stack:
        opened = []
        for group in by_outbox(jobs):
            database = stack.enter_context(Database(group.settings))
            opened.append(OpenOutbox(database, group.jobs))
        for outbox in opened:
            upgrade_if_due(outbox.database)
        yield opened


def upgrade_ledgers(jobs: Sequence[Job]) -> Iterator[str]:
    """Yields a line for each ledger that needed it. A target out of reach is left to its appliers.

    An embedded target is too, since they own it.
    """
    one_for_each_target = {repr(job.applier.target): job for job in jobs if job.applier.has_tables}
    for job in one_for_each_target.values():
        if job.embedded_target:
            continue
        try:
            with closing(open_engine(job.applier.target)) as engine:
                engine.connect("rowcast migrate", 60)
                if upgrade_ledger(engine):
                    yield f"The ledger at {job.applier.target}: upgraded."
        except RowcastError as error:
            yield f"The ledger at {job.applier.target} was left as it is. {error}"


def upgrade_if_due(database: Database) -> None:
    """Upgrade an outdated schema, unless that would stop the nodes that are using it.

    Raises if nodes are running, the schema is missing, or `auto_create` is off.
    """
    if not pending(database):
        return
    settings = database.settings
    schema = f'The outbox schema "{settings.schema}" at {settings.address}'
    if not schema_version(database):
        raise RowcastError(f"{schema} is missing. Run `rowcast migrate`.")
    out_of_date = f"{schema} is out of date. Run `rowcast migrate`."
    if living_nodes(database):
        raise RowcastError(
            f"{out_of_date} That stops the nodes of the older release, which are still running."
        )
    if not settings.auto_create:
        raise RowcastError(out_of_date)
    migrate(database)
