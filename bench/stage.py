"""Fresh tables, a feed, and the real command run on them."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bench.replay import Feed
from bench.workload import FOLDER, schema
from tests.support.rig import ROWCAST, environment
from tests.support.waiting import wait_until


@dataclass
class Outcome:
    wall_seconds: float
    # From the summary: from starting the processes until they have ended.
    rate: float
    # The largest that any one process grew.
    megabytes: float


class Stage:
    def __init__(self, outbox, target, feed, folder):
        self.outbox, self.target, self.feed, self.folder = outbox, target, feed, folder
        self.source, self.mappings = f"{feed.root}/shop", FOLDER / "order.json"

    def start(self, *arguments, mappings=None):
        """With no `self.mappings`, Rowcast finds those that it has inferred."""
        where = ["--source", self.source, "--target", self.target.url, "--outbox", self.outbox.url]
        where += ["--mappings", mappings or self.mappings] if self.mappings else []
        return self.start_as_configured(*arguments, *where)

    def start_as_configured(self, *arguments):
        command = [*ROWCAST, *map(str, arguments)]
        with (self.folder / "log").open("w" if arguments[0] != "mappings" else "a") as log:
            return subprocess.Popen(
                command, cwd=self.folder, env=environment(), stdout=log, stderr=log
            )

    def check_every(self, seconds):
        """Sets `verify.every_seconds` for the commands that start from now on."""
        config = {"verify": {"every_seconds": seconds}}
        (self.folder / "rowcast.json").write_text(json.dumps(config))

    @contextmanager
    def serving(self, command):
        with self.start(command) as process:
            try:
                listeners = "pg_stat_activity WHERE query LIKE 'LISTEN%'"
                wait_until(lambda: self.outbox.count(listeners) >= 2)
                yield process
            finally:
                process.terminate()

    def once(self, command, *arguments, workload=None, watch_memory=False):
        if workload:
            self.feed.workload = workload
            assert workload.pages, "made now, and so not timed"
            if self.outbox.exists("rowcast.jobs"):
                self.outbox.run("UPDATE rowcast.jobs SET checkpoint = NULL")
        self.outbox.run("CHECKPOINT")
        return self._finish(command, "--once", *arguments, watch_memory=watch_memory)

    def cpu_to_drain(self):
        """In seconds, for Rowcast and Postgres together."""
        before = sum(os.times()[2:4]) + self.postgres_cpu()
        self.once("apply")
        wait_until(
            lambda: not self.outbox.count("pg_stat_activity WHERE application_name ~ '^rowcast'")
        )
        return sum(os.times()[2:4]) + self.postgres_cpu() - before

    def postgres_cpu(self):
        pid = int((self.outbox.server.folder / "data/postmaster.pid").read_text().split()[0])
        return sum(cpu_seconds(each, ended_children=True) for each in family(pid))

    def verify(self, *, watch_memory=False):
        assert not self.feed.workload or self.feed.workload.ids, "made now, and so not timed"
        return self._finish("verify", "--deep", watch_memory=watch_memory)

    def _finish(self, *arguments, watch_memory):
        started, peak = time.perf_counter(), 0
        process = self.start(*arguments)
        while watch_memory and process.poll() is None:
            peak = max(peak, *map(peak_megabytes, family(process.pid)))
            time.sleep(0.05)
        status, seconds = process.wait(), time.perf_counter() - started
        output = (self.folder / "log").read_text()
        assert status in (0, 3), output
        rate = re.search(r"([\d,]+) changes/s\)\.", output)
        return Outcome(seconds, rate and float(rate[1].replace(",", "")), peak)


@contextmanager
def fresh_stage(postgres, other=None, feed_class=Feed, *, tables=True):
    with (
        closing(postgres.new_database()) as outbox,
        closing(feed_class()) as feed,
        tempfile.TemporaryDirectory() as folder,
    ):
        target = other.new_database() if other else outbox
        for statement in schema(target.engine) if tables else ():
            target.run(statement)
        yield Stage(outbox, target, feed, Path(folder))
        if other:
            target.run(f"DROP DATABASE {target.name}")
            target.close()


def family(pid):
    with suppress(OSError):
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]
    return [pid]


def peak_megabytes(pid):
    with suppress(OSError, TypeError):
        return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
    return 0


def cpu_seconds(pid, *, ended_children=False):
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return sum(map(int, fields[11 : 15 if ended_children else 13])) / os.sysconf("SC_CLK_TCK")
    return 0


def command_seconds(*arguments):
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started
