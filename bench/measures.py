"""Each measure runs once on fresh tables, checks the rows, and returns its figures by name."""

import json
import os
import random
import statistics
import time
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import islice

from bench import backfill, many_databases, plans, proof, yardsticks
from bench.forms import Forms
from bench.stage import command_seconds, cpu_seconds, family, fresh_stage
from bench.workload import FOLDER, Workload
from tests.support.sources.clients import REAL_COUCHDB, CouchClient
from tests.support.targets.postgres import Postgres
from tests.support.waiting import wait_until

CHILD_ROWS = (
    "SELECT sum(id), sum(xmin::text::bigint) FROM order_items UNION ALL SELECT sum(id), "
    "sum(xmin::text::bigint) FROM order_tags"
)

FOREIGN_KEYS = "pg_constraint WHERE contype = 'f' AND convalidated AND conname LIKE 'order%'"
FINISHED_PASSES = "rowcast.proofs WHERE finished_at IS NOT NULL"
REFUSING = {
    "check": "ALTER TABLE order_items ADD CHECK (qty > 0)",
    "trigger": """
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF NEW.qty < 0 THEN RAISE 'negative'; END IF; RETURN NEW; END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON order_items FOR EACH ROW EXECUTE FUNCTION refuse()""",
    "key": """
        CREATE TABLE quantities AS SELECT generate_series(1, 1000) AS qty;
        ALTER TABLE quantities ADD PRIMARY KEY (qty);
        ALTER TABLE order_items ADD FOREIGN KEY (qty) REFERENCES quantities""",
}


class Measures:
    def __init__(self, count, postgres, mariadb, stack):
        self._postgres, self._mariadb, self._stack = postgres, mariadb, stack
        self._forms = Forms(count // 5)
        self._orders = Workload(count)
        self._fifth = Workload(count // 5)
        self._second_revisions = Workload(count, restatus=True)
        self._mistyped = Workload(count, spoil="n/a")
        self._refused = Workload(count, spoil=-1)
        self._tenfold = Workload(10 * count)

    @contextmanager
    def _checked(self, workload, other=None, *, tables=True):
        with fresh_stage(self._postgres, other, tables=tables) as stage:
            yield stage
            workload.check(stage.target)

    def _rates(self, **outcomes):
        return {name: self._orders.count / each.wall_seconds for name, each in outcomes.items()}

    @cached_property
    def _couchdb(self):
        return self._stack.enter_context(closing(_real_couchdb(self._orders)))

    def baseline(self):
        with self._checked(self._fifth) as stage:
            return {"baseline": yardsticks.baseline(stage.target, self._fifth)}

    def ceiling(self):
        with self._checked(self._orders) as stage:
            return {"ceiling": yardsticks.ceiling(stage.target, self._orders)}

    def drain(self):
        with fresh_stage(self._postgres) as stage:
            figures = {
                "relay": stage.once("relay", workload=self._orders).rate,
                "drain": stage.once("apply").rate,
            }
            self._orders.check(stage.target)
            children = stage.target.run(CHILD_ROWS)
            stage.once("relay", workload=self._second_revisions)
            figures["restatus"] = stage.once("apply").rate
            self._second_revisions.check(stage.target)
            assert stage.target.run(CHILD_ROWS) == children, "a child row was rewritten"
        return figures

    def _drain(self, workload, *arguments, other=None, prepare=None):
        with self._checked(workload, other) as stage:
            if prepare:
                stage.target.run(prepare)
            stage.once("relay", workload=workload)
            return stage.once("apply", *arguments).rate

    def one_applier(self):
        return {"one_applier": self._drain(self._orders, "--workers", 1)}

    def bad(self):
        return {
            "mistyped": self._drain(self._mistyped),
            "refused": self._drain(self._refused, prepare=REFUSING["check"]),
        }

    def refusals(self):
        """The CPU of Rowcast and Postgres together, with 30% and all of the orders refused."""
        figures = {}
        for rule, statement in REFUSING.items():
            for percent in (0, 30, 100):
                workload = Workload(self._orders.count // 2, spoil=-1, percent=percent)
                with self._checked(workload) as stage:
                    stage.target.run(statement)
                    stage.once("relay", workload=workload)
                    figures[f"{rule}_{percent}"] = stage.cpu_to_drain()
                    assert stage.outbox.count("rowcast.failed") == workload.count * percent // 100
        return figures

    def growing(self):
        """`add` against `ignore` when nothing is new, in a random order, as the first is at a loss."""
        rates = {}
        for mode in random.sample(["ignore", "add"], 2):
            with self._checked(self._orders) as stage:
                stage.mappings = stage.folder / "order.json"
                given = json.loads((FOLDER / "order.json").read_text())
                stage.mappings.write_text(json.dumps(given | {"new_fields": mode}))
                stage.once("apply", "--create-tables")
                stage.once("relay", workload=self._orders)
                rates[f"drain_{mode}"] = stage.once("apply").rate
                assert stage.outbox.count("rowcast.mappings") == 1, "something was new"
        return rates

    def whole(self):
        with self._checked(self._orders) as stage:
            load = stage.once("run", workload=self._orders)
            return self._rates(whole=load, verify=stage.verify())

    def created(self):
        with self._checked(self._orders, tables=False) as stage:
            load = stage.once("run", "--create-tables", workload=self._orders)
            assert stage.target.count(FOREIGN_KEYS) == 2
            return self._rates(created=load)

    def couchdb(self):
        """From a real CouchDB, against the time that curl takes to download the same feed."""
        source = self._couchdb.url
        figures = {"curl": yardsticks.download(source, self._orders)}
        with self._checked(self._orders) as stage:
            stage.source = source
            figures |= self._rates(couchdb=stage.once("run"), couchdb_verify=stage.verify())
        with fresh_stage(self._postgres, tables=False) as stage:
            stage.source, stage.mappings = source, None
            figures |= self._rates(couchdb_infer=stage.once("run", "--infer"))
            self._orders.check_inferred(stage.target)
            assert stage.target.count(FOREIGN_KEYS) == 2
        return figures

    def forms(self):
        """In megabytes a second too, which can be compared with the orders'."""
        workload = self._forms
        with fresh_stage(self._postgres, tables=False) as stage:
            stage.mappings = None
            load, check = stage.once("run", "--infer", workload=workload), stage.verify()
            workload.check(stage.target)
        return {
            "forms": workload.count / load.wall_seconds,
            "forms_mb": sum(map(len, workload.listed.values())) / 1e6 / load.wall_seconds,
            "forms_verify": workload.count / check.wall_seconds,
        }

    def scale(self):
        figures = {}
        for name, workload in (("small", self._orders), ("large", self._tenfold)):
            with self._checked(workload) as stage:
                outcome = stage.once("run", workload=workload, watch_memory=True)
                check = stage.verify(watch_memory=True)
            figures |= {f"{name}_rate": outcome.rate, f"{name}_mb": outcome.megabytes}
            figures |= {
                f"{name}_verify": workload.count / check.wall_seconds,
                f"{name}_verify_mb": check.megabytes,
            }
        return figures

    def backfill(self):
        """First a new column in the parent table, and then one in every table."""
        workload = self._tenfold
        assert workload.listed, "made now, and so not timed"
        with (
            closing(Postgres(fsync="on", track_commit_timestamp="on")) as server,
            fresh_stage(server, feed_class=backfill.LiveFeed) as stage,
        ):
            figures = {"first_load": stage.once("run", workload=workload).rate}
            # A backfill rarely meets the day's one pass.
            stage.check_every(0)
            with stage.serving("run"):
                for name, tables in (("backfill", 1), ("full_backfill", 3)):
                    figures[name], figures[f"{name}_p99"] = backfill.measure(stage, tables)
            backfill.remove_live_orders(stage)
            workload.check(stage.target)
        return figures

    def live_pass(self):
        """A job that applies changes as fast as it can, with a paced pass and with none."""
        with fresh_stage(self._postgres, feed_class=proof.BusyFeed) as stage:
            stage.once("run", workload=self._orders)
            assert self._orders.ids, "made now, and so not timed"
            return proof.live_rates(stage)

    def small_proof(self):
        return self._proof("small", self._orders)

    def large_proof(self):
        return self._proof("large", self._tenfold)

    def _proof(self, size, workload):
        """The pass itself compares every value, so here the rows are only counted."""
        with fresh_stage(self._postgres) as stage:
            stage.once("run", workload=workload)
            assert stage.target.count("orders") == len(workload.ids)
            rate, megabytes = proof.whole_pass(stage)
            return {
                f"{size}_pass": rate,
                f"{size}_pass_mb": megabytes,
                f"{size}_spot_ms": proof.spot_check_milliseconds(stage),
            }

    def plans(self):
        """On the real CouchDB, which has to find the sampled documents among all."""
        figures = {}
        for size, workload in (("small", self._orders), ("large", self._tenfold)):
            with closing(_real_couchdb(workload)) as couchdb, fresh_stage(self._postgres) as stage:
                stage.source = couchdb.url
                stage.once("run")
                assert stage.target.count("orders") == workload.count
                figures[f"{size}_plan"] = plans.plan_seconds(stage)
        return figures

    def mariadb(self):
        with self._checked(self._fifth, self._mariadb) as stage:
            baseline = yardsticks.baseline(stage.target, self._fifth)
        return {
            "mariadb_baseline": baseline,
            "mariadb": self._drain(self._orders, other=self._mariadb),
        }

    def latency(self):
        """From commit to commit by the server's own timestamps, so that no poller takes the cores."""
        workload = Workload(2000)
        with (
            closing(Postgres(fsync="on", track_commit_timestamp="on")) as server,
            fresh_stage(server) as stage,
            stage.serving("apply"),
        ):
            database, sent = stage.target, {}
            insert = (
                "INSERT INTO rowcast.outbox (doc_id, body) VALUES (%s, %s) RETURNING xmin::text"
            )
            started = time.perf_counter()
            for number, order in enumerate(workload.documents()):
                time.sleep(max(0, started + number / 200 - time.perf_counter()))
                sent[order["_id"]] = database.value(insert, order["_id"], json.dumps(order))
            wait_until(lambda: not database.count("rowcast.outbox"))
            workload.check(database)
            delays = database.column(
                """SELECT 1000 * extract(epoch FROM pg_xact_commit_timestamp(orders.xmin)
                                                  - pg_xact_commit_timestamp(sent::xid))::float8
                   FROM orders JOIN unnest(%s::text[], %s::text[]) AS s (doc_id, sent) USING (doc_id)""",
                *([*sent], [*sent.values()]),
            )
        return {
            "median_ms": statistics.median(delays),
            "p99_ms": statistics.quantiles(delays, n=100)[98],
        }

    def idle(self):
        workload = Workload(1000)
        with self._checked(workload) as stage:
            stage.feed.workload = workload
            with stage.serving("run") as process:
                wait_until(lambda: stage.target.count("orders") == workload.count)
                wait_until(lambda: stage.outbox.count(FINISHED_PASSES))
                before = sum(map(cpu_seconds, family(process.pid)))
                time.sleep(20)
                used = sum(map(cpu_seconds, family(process.pid))) - before
        help_, bare = (
            statistics.median(command_seconds(*arguments) for _ in range(9))
            for arguments in (("-m", "rowcast", "--help"), ("-c", "import typer"))
        )
        return {"idle_percent": 100 * used / 20, "help_ms": 1000 * help_, "bare_ms": 1000 * bare}

    def many_databases(self):
        with fresh_stage(self._postgres) as stage:
            return many_databases.measure(stage)

    def many_jobs(self):
        """200 idle jobs, each with a feed of its own, on a Postgres that allows 100 connections."""
        with fresh_stage(self._postgres) as stage:
            database, stage.feed.workload = stage.outbox, Workload(1)
            jobs = [
                {"id": f"j{n}", "gateway": {"url": f"{stage.feed.root}/shop"}} for n in range(200)
            ]
            config = {"output": {"url": database.url}, "jobs": jobs}
            (stage.folder / "rowcast.json").write_text(json.dumps(config))
            with stage.start_as_configured("run") as process:
                try:
                    wait_until(lambda: database.exists("j199_documents"), timeout=300)
                    wait_until(lambda: database.count("rowcast_ledger") == 200)
                    time.sleep(15)
                    with_passes, _ = _idle_percentages(stage, process)
                    wait_until(lambda: database.count(FINISHED_PASSES) == 200, timeout=900)
                    own, server = _idle_percentages(stage, process)
                    connections = database.count(
                        "pg_stat_activity WHERE application_name ~ '^rowcast'"
                    )
                finally:
                    process.terminate()
        return {
            "jobs_percent": own,
            "jobs_server_percent": server,
            "jobs_connections": connections,
            "jobs_passes_percent": with_passes,
        }


def _idle_percentages(stage, process):
    """Of a core, over 30 seconds: Rowcast's and Postgres's."""
    before = sum(map(cpu_seconds, family(process.pid))), stage.postgres_cpu()
    time.sleep(30)
    after = sum(map(cpu_seconds, family(process.pid))), stage.postgres_cpu()
    return [100 * (b - a) / 30 for a, b in zip(before, after, strict=True)]


def _real_couchdb(workload):
    client = CouchClient(os.environ[REAL_COUCHDB])
    orders = workload.documents()
    while some := list(islice(orders, 2000)):
        client.add_leaves(*some)
    return client
