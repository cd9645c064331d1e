"""A folder, an outbox and a target, with Rowcast run on them as a command or in this process."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from applier.applier import Applier
from applier.batch.evidence import Evidence
from applier.batch.settle import Batch
from applier.connecting import connect
from applier.schema_changes.growth.grower import Grower
from applier.session import RecentWrites, Session
from applier.target import Target
from applier.versions.offered import OfferedMappings
from outbox.claims import Claims
from outbox.common.counters import Counters
from outbox.database import Database
from outbox.ids import escape_key
from outbox.jobs import job_state
from outbox.migrate import migrate
from outbox.nodes import Node, new_node_id
from rowcast.config.files import merged
from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options
from rowcast.mapping_tools.versions import push
from rowcast.plans.review import Review
from tests.support import forked, in_process
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "mappings"
ROWCAST = [sys.executable, "-m", "rowcast"]
QUICK_RETRIES = {"backoff_base_seconds": 0.02, "backoff_max_seconds": 0.3}


def environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith(("ROWCAST_", "PG"))} | extra


def rowcast(*arguments, cwd, status=0, env=None, command=ROWCAST, processes=False, **options):
    """Run the command to its end. With `status` None, any will do.

    It runs in the test's process if `in_process.can_run` it, unless it is to have real `processes`.
    """
    arguments, variables = [*map(str, arguments)], environment(**env or {})
    # Variables and options may matter from the interpreter's start, so those get a new one.
    if command is not ROWCAST or env or options:
        options |= {"capture_output": True, "text": True, "timeout": 150}
        result = subprocess.run([*command, *arguments], cwd=cwd, env=variables, **options)
    elif not processes and in_process.can_run(arguments, cwd):
        result = in_process.run(arguments, timeout=150)
    else:
        result = forked.run(arguments, cwd, variables, timeout=150)
    assert "Traceback" not in result.stderr, result.stderr
    assert "internal error" not in result.stderr or status is None, result.stderr
    assert status in (None, result.returncode), (result.returncode, result.stdout, result.stderr)
    return result


def push_of(job):
    """As an applier has it that was started with no source."""
    job = dataclasses.replace(job, relay=None)
    offered = OfferedMappings(job.applier, by_starting_node=True)
    return Review(job, "apply", use=None, offered=offered).push


def admit_of(job):
    """As a relay has it."""
    return Review(job, "relay", use="follow", offered=None).admit_source


class Running:
    """A command that goes on beside the test."""

    def says(self, text):
        wait_until(lambda: text in self.output, lambda: f"{text!r} in: {self.output}")

    def wait(self):
        status = self._wait(90)
        assert "Traceback" not in self.output, self.output
        return status


class OnThreads(Running):
    """A running command, in the test's process. To signal or kill one, ask for real processes."""

    def __init__(self, arguments):
        output = in_process.Output()
        self._command = in_process.Command(arguments, output, output)

    @property
    def output(self):
        return self._command.stdout.getvalue()

    def _wait(self, timeout):
        return self._command.wait(timeout)

    def stop(self):
        self._command.host.stop()
        return self.wait()

    def close(self):
        self._command.close()


class Process(Running):
    """A running command, in a process group of its own."""

    def __init__(self, arguments, cwd, log, env=None, command=ROWCAST):
        self._log = log
        arguments = [*map(str, arguments)]
        if command is ROWCAST and not env:
            self.popen = forked.Forked(arguments, cwd, environment(), [log, log])
            return
        with log.open("w") as output:
            self.popen = subprocess.Popen(
                [*command, *arguments],
                cwd=cwd,
                env=environment(**env or {}),
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    def signal(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, number)

    def _wait(self, timeout):
        return self.popen.wait(timeout)

    def stop(self):
        self.popen.terminate()
        return self.wait()

    def kill(self):
        if self.popen.returncode is None:
            self.signal(signal.SIGKILL)
            self.popen.wait()

    def close(self):
        self.kill()


class Rig:
    def __init__(self, folder, outbox, target):
        self.folder = folder
        self.outbox = outbox
        self.target = target
        self.processes = []
        self.config = {}
        self.configure(output={"url": target.url}, retry=QUICK_RETRIES)
        if outbox is not target:
            self.configure(outbox={"url": outbox.url})

    def close(self):
        with ExitStack() as stack:
            for process in self.processes:
                stack.callback(process.close)

    def configure(self, **sections):
        self.config = merged(self.config, sections)
        (self.folder / "rowcast.json").write_text(json.dumps(self.config))

    def follow(self, source):
        self.configure(gateway={"url": source.url})

    def use(self, *mappings, **rules):
        """Mappings as dictionaries, or a path to some."""
        path = self.folder / "mappings"
        if mappings and isinstance(mappings[0], Path):
            path = mappings[0]
        else:
            path.mkdir(exist_ok=True)
            for number, mapping in enumerate(mappings):
                (path / f"{number}.json").write_text(json.dumps(mapping))
        self.configure(output={"schema_mappings": {"path": str(path), **rules}})

    def use_as_inferred(self, mapping):
        """As if Rowcast had chosen its types, so that none converts a value."""
        self.use(mapping)
        types = [
            f"{table['name']}.{name} {column['type']}"
            for table in mapping["tables"]
            for name, column in table["columns"].items()
            if isinstance(column, dict) and "type" in column
        ]
        (self.folder / "mappings/.inferred.json").write_text(json.dumps({"(types)": types}))

    def cli(self, *arguments, **options):
        return rowcast(*arguments, cwd=self.folder, **options)

    def once(self, *arguments, **options):
        return self.cli("run", "--once", "--create-tables", *arguments, **options)

    def start(self, *arguments, processes=False, **options):
        arguments = [*map(str, arguments)]
        if not (processes or options) and in_process.can_start(arguments, self.folder):
            process = OnThreads(arguments)
        else:
            log = self.folder / f"{len(self.processes)}.log"
            process = Process(arguments, self.folder, log, **options)
        self.processes.append(process)
        return process

    def serve(self, *arguments, workers=1, **options):
        """Start a service, and wait until its workers have joined."""
        self.migrate()
        appliers = "SELECT id FROM rowcast.nodes WHERE role = 'applier'"
        before = set(self.outbox.column(appliers))
        process = self.start(
            *arguments or ["run"], "--create-tables", "--workers", workers, **options
        )
        wait_until(
            lambda: len(set(self.outbox.column(appliers)) - before) >= workers,
            lambda: process.output,
        )
        return process

    def job(self, name=None, create_tables=True):
        return load_jobs(
            Options(self.folder / "rowcast.json", job=name, create_tables=create_tables)
        )[0]

    def migrate(self):
        with Database(self.job().outbox) as database:
            migrate(database)

    def enqueue(self, *documents, job="default"):
        """Each a dictionary, or an id and the text of a body."""
        if not self.outbox.exists("rowcast.outbox"):
            self.migrate()
        rows = [
            (job, escape_key(d["_id"]), d.get("_rev"), "_deleted" in d, json.dumps(d))
            if isinstance(d, dict)
            else (job, d[0], None, False, d[1])
            for d in documents
        ]
        with (
            self.outbox.connect(options="-c synchronous_commit=on") as connection,
            connection.cursor().copy(
                "COPY rowcast.outbox (job, doc_id, rev, deleted, body) FROM STDIN"
            ) as copy,
        ):
            for row in rows:
                copy.write_row(row)

    def apply(self, *documents, create_tables=True, infer=None):
        """Enqueue, then drain the outbox in this process. Returns the counters."""
        self.enqueue(*documents)
        job = self.job(create_tables=create_tables).with_applier(infers=infer)
        counters = Counters()
        target = Target(job.applier)
        with Node(job.outbox, new_node_id("applier"), [job.name]) as node:
            Applier(target, node, counters, threading.Event(), push_of(job), lambda: True).run()
        return counters

    def push(self, *mappings, create_tables=True):
        """`rowcast mappings push` in this process, after writing any mappings. Returns its output."""
        if mappings:
            self.use(*mappings)
        job = self.job(create_tables=create_tables)
        with Database(job.outbox) as database:
            return "\n".join(push(job, database))

    @contextmanager
    def hand(self):
        """An applier that the test moves step by step."""
        job = self.job()
        self.migrate()
        with (
            Node(job.outbox, new_node_id("applier"), [job.name]) as node,
            node.connect() as database,
            closing(Target(job.applier)) as target,
        ):
            yield Hand(node, database, target, push_of(job))

    def file(self, documents):
        """A file of the documents, to serve as a source."""
        path = self.folder / "in.jsonl"
        path.write_text("".join(json.dumps(document) + "\n" for document in documents))
        return path

    def unmapped(self):
        return dict(self.outbox.rows("SELECT path, documents FROM rowcast.unmapped"))

    def failures(self):
        return dict(self.outbox.rows("SELECT doc_id, error FROM rowcast.failed"))

    def state(self, column="state", job="default"):
        return self.outbox.value(f"SELECT {column} FROM rowcast.jobs WHERE job = %s", job)

    def await_(self, condition, what=""):
        logs = lambda: what + "".join(process.output[-3000:] for process in self.processes)  # noqa: E731
        return wait_until(condition, logs)

    def await_drained(self, source=None):
        def drained():
            read = source is None or self.state("checkpoint") == str(source.seq(source.sequence))
            return read and not self.outbox.count("rowcast.outbox WHERE failed_at IS NULL")

        self.await_(drained)


class Hand:
    def __init__(self, node, database, target, push):
        settings = target.settings
        self.node = node
        self.counters = Counters()
        self.claims = Claims(database, node, settings.job, settings.limits, durable=False)
        bound = connect(target, database, node.id, push)
        state = job_state(database, settings.job)
        self.session = Session(target, self.claims, self.counters, RecentWrites(), bound, state)
        self._grower = Grower(target, self.claims)
        self._evidence = Evidence()

    def claim(self, count=1000):
        self.claims.sweep_due = 0
        return self.claims.claim(count)

    def settle(self, rows):
        Batch(self.session, self._grower, self._evidence, feed_ended=False).settle(rows)
