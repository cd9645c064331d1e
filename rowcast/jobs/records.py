"""Opens the two places that hold a stopped job's records."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

from applier.ledger.schema import Binding
from applier.ledger.upgrade import upgrade_ledger
from applier.target import Target
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion
from outbox.common.postgres import quote
from outbox.database import Database
from rowcast.config.jobs import job_even_if_unlisted
from rowcast.config.options import Options
from rowcast.outboxes import outboxes
from rowcast.status.condition import read_jobs
from rowcast.status.records import JobStatus

_IDLE_SECONDS = 3600


@dataclass
class JobRecords:
    name: str
    outbox: Database
    # None for a job that sends HTTP requests.
    target: Target | None
    # Each is None if that place does not know the job.
    status: JobStatus | None
    binding: Binding | None

    def refuse_if_running(self) -> None:
        nodes = [node for node in read_jobs(self.outbox, self.name).nodes if node.alive]
        if nodes:
            places = ", ".join(f"pid {node.pid} on {node.host}" for node in nodes)
            raise UsageError(f'The job "{self.name}" is running ({places}). Stop it first.')

    def in_every_outbox_table(self, statement: str, **values: str) -> None:
        """Run a statement on each `{table}` that has a column `job`, all in one transaction."""
        schema = self.outbox.settings.schema
        with self.outbox.transaction() as connection:
            self.outbox.run("lock_job", job=self.name)
            self.refuse_if_running()
            for name in self.outbox.column("tables_by_job", schema=schema):
                table = f"{quote(schema)}.{quote(name)}".replace("%", "%%")
                connection.execute(statement.format(table=table), {"job": self.name, **values})


@contextmanager
def job_records(options: Options, name: str) -> Iterator[JobRecords]:
    job = job_even_if_unlisted(replace(options, job=name))
    with (
        outboxes([job], targets_too=True) as ((database, _),),
        closing(Target(job.applier)) as target,
    ):
        statuses = {status.job: status for status in read_jobs(database, None).jobs}
        records = JobRecords(name, database, target=None, status=statuses.get(name), binding=None)
        if job.applier.has_tables:
            records.target = target
            records.binding = _connect_and_read_binding(target)
        if not (records.binding or records.status):
            raise UsageError(
                f'There is no job "{name}".{suggestion(name, statuses)} `rowcast status` lists them.'
            )
        records.refuse_if_running()
        yield records


def _connect_and_read_binding(target: Target) -> Binding | None:
    target.engine.connect("rowcast jobs", _IDLE_SECONDS)
    upgrade_ledger(target.engine)
    with target.engine.transaction():
        return target.ledger.binding_if_any()
