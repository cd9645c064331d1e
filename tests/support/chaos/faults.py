"""Runs a job's nodes as real processes, and injects faults in a seeded order."""

import json
import os
import random
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import psycopg

from tests.support.chaos.by_hand import dump_outbox, restore_outbox, tables_of
from tests.support.chaos.reader import Reader
from tests.support.chaos.shop import QUIET, Writer, differences_from_model, mappings, queries
from tests.support.sources.couchdb import cut_after
from tests.support.waiting import wait_until

HEARTBEAT_TIMEOUT = 1.0
# A worker kills itself before or after the DDL of a proposal, when it finds a file that says so.
# It also checks its copy more often than it would.
NODE = """
import contextlib, os, signal
from applier.schema_changes.growth.altering import Alteration
from outbox.common.intervals import Intervals
from rowcast.cli import main
from rowcast.service.hosts import ProcessHost

def die_if_told(when):
    with contextlib.suppress(FileNotFoundError):
        os.unlink(f"die-{when}")
        os.kill(os.getpid(), signal.SIGKILL)

def run(self, additions, run=Alteration.run):
    die_if_told("before")
    done = run(self, additions)
    die_if_told("after")
    return done

Alteration.run = run
INTERVALS = Intervals(
    audit=1, proof_check=0.25, proof_retry=0.5, proof_stretch=0.5, proof_feed_delay=0.2,
    fetch_requests_idle=0.25, resync_check=0.5,
)
ProcessHost.adapt = lambda self, job: job.with_intervals(INTERVALS)
"""
_AT_REST = """
    SELECT state = 'running' AND adopt IS NULL AND resync IS NULL AND NOT rereading
           AND checkpoint = %s
           AND NOT EXISTS (SELECT FROM rowcast.outbox WHERE failed_at IS NULL)
           AND NOT EXISTS (SELECT FROM rowcast.backfills)
           AND NOT EXISTS (SELECT FROM rowcast.backfill_requests)
    FROM rowcast.jobs"""
_CLEAN_PASSES = """
    SELECT count(*) FROM rowcast.proofs
    WHERE started_at > %s AND finished_at IS NOT NULL AND differences = 0 AND in_flight = 0
      AND unchecked IS NULL"""
_SHOWN_ON_TIMEOUT = [
    "SELECT (to_jsonb(j) - 'samples')::text FROM rowcast.jobs AS j",
    "SELECT to_json(b)::text FROM rowcast.backfills AS b",
    "SELECT to_json(o)::text FROM rowcast.outbox AS o ORDER BY sequence_id LIMIT 3",
    "SELECT to_json(r)::text FROM rowcast.backfill_requests AS r LIMIT 3",
    "SELECT to_json(p)::text FROM rowcast.proofs AS p ORDER BY id DESC LIMIT 2",
    "SELECT to_json(d)::text FROM rowcast.differences AS d WHERE state = 'open' LIMIT 5",
]


class Backup(NamedTuple):
    tables: dict
    outbox: str
    # The mappings are in the outbox, and go back with it.
    edition: int


class Chaos:
    def __init__(self, rig, source, seed, sabotage=""):
        """`sabotage` is code that each node runs first."""
        self.rig, self.source = rig, source
        self.command = [sys.executable, "-c", f"{NODE}\n{sabotage}\nmain()"]
        self.rng = random.Random(seed)
        self.faults = Counter()
        self.halts = Counter()
        self._tables = tables_of(rig.target)
        self._writer = Writer(source, seed)
        self._backup = None
        self._commands = []
        self._frozen = {}
        rig.follow(source)
        rig.configure(
            outbox={"heartbeat_timeout_seconds": HEARTBEAT_TIMEOUT, "poll_interval_seconds": 0.2},
            processing={"max_batch_size": 20},
            verify={"every_seconds": 1},
        )
        # The nodes have no files: all that they know of the mappings comes from the outbox.
        self.edition = self._editions_pushed = 0
        rig.migrate()
        self.push_mappings()
        self._nodes = [
            (role, self._start(role)) for role in ("relay", "relay", "apply", "apply", "apply")
        ]
        self.reader = Reader(rig.target)
        self._closed = threading.Event()
        self._helpers = [threading.Thread(target=work) for work in (self._thaw, self._watch_job)]
        for thread in self._helpers:
            thread.start()

    def close(self):
        self._closed.set()
        self._writer.stop()
        self.reader.close()
        for thread in self._helpers:
            thread.join()

    def _start(self, role):
        workers = ["--workers", 1] if role == "apply" else []
        return self.rig.start(role, *workers, command=self.command)

    # The sorts of fault

    @property
    def outages(self):
        """None of these may make the copy wrong."""
        return [
            *(self.kill_node, self.kill_worker, self.freeze_node, self.freeze_node),
            *(self.end_connections, self.cut_feed, self.crash_outbox, self.crash_target),
            *(self.push_mappings, self.kill_while_growing),
        ]

    @property
    def commands(self):
        """Each writes documents again, and so would hide damage that came before it."""
        return [self.resync, self.repair, self.push_mappings]

    @property
    def large_damage(self):
        return [
            *(self.truncate_parent, self.truncate_child),
            *(self.restore_tables, self.restore_tables_and_ledger, self.restore_outbox),
        ]

    @property
    def small_damage(self):
        return [self.edit_value, self.delete_parent, self.delete_child, self.purge]

    # The phases of a round

    def disturb(self, turns):
        """Each outage in turn, and a backup at some point between them."""
        self._writer.start()
        self._await(lambda: self.reader.has_seen_rows)
        faults = [fault for _ in range(turns) for fault in self._shuffled(self.outages)]
        backup_at = self.rng.randrange(len(faults))
        self._inject(faults[:backup_at])
        self._backup = Backup(self._tables.copy(), dump_outbox(self.rig.outbox), self.edition)
        self._inject(faults[backup_at:])
        self._writer.stop()

    def damage_while_busy(self):
        """Each damage, among commands and outages. The last comes after every command has ended."""
        self._writer.start()
        outages = self.rng.sample(self.outages, 3)
        self._inject(
            self._shuffled([*self.large_damage, *self.small_damage, *self.commands, *outages])
        )
        # A resync ends only once the outbox is empty.
        self._writer.stop()
        self._await(lambda: all(each.popen.poll() is not None for each in self._commands))
        self._writer.start()
        self._inject([self.rng.choice(self.large_damage)])
        self._writer.stop()

    def damage_while_quiet(self):
        """With no backfill and no reading of the feed to hide it, the job must find each one."""
        for fault in self._shuffled(self.small_damage):
            fault()
            self.faults[fault.__name__] += 1

    def _shuffled(self, faults):
        return self.rng.sample(faults, len(faults))

    def _inject(self, faults):
        for fault in faults:
            if self.reader.violations:
                return
            print(f"{time.strftime('%X')} {fault.__name__}")
            fault()
            self.faults[fault.__name__] += 1
            # Pacing, not waiting: the next fault lands wherever the recovery has got to.
            time.sleep(self.rng.uniform(0.1, 0.7))

    # Waiting for the job

    def await_rest(self):
        self._await(lambda: not self._frozen)
        self._await(lambda: self._is_at_rest() or self.reader.violations)

    def await_proof(self):
        """Until the job itself says that its copy is right."""
        outbox = self.rig.outbox
        self.await_rest()
        since = outbox.value("SELECT now()")

        def is_proven():
            has_open = outbox.count("rowcast.differences WHERE state = 'open'")
            return outbox.value(_CLEAN_PASSES, since) and not has_open and self._is_at_rest()

        self._await(lambda: is_proven() or self.reader.violations)
        self.reader.expect_no_damage()

    def await_green(self):
        def status():
            return json.loads(self.rig.cli("status", "--json").stdout)

        def is_green():
            now = status()
            return now["jobs"][0]["current"] and not now["problems"]

        wait_until(is_green, status, timeout=15)

    def _is_at_rest(self):
        return self.rig.outbox.value(_AT_REST, self.source.seq(self.source.sequence))

    def _await(self, condition):
        def state():
            rows = [row for query in _SHOWN_ON_TIMEOUT for row in self.rig.outbox.column(query)]
            return "\n".join([*rows, *(process.output[-600:] for _, process in self._nodes)])

        wait_until(condition, state, timeout=60)

    # In the background

    def _thaw(self):
        while not self._closed.wait(0.05):
            for process, until in self._frozen.copy().items():
                if until <= time.monotonic():
                    self._frozen.pop(process, None)
                    process.signal(signal.SIGCONT)

    def _watch_job(self):
        """`resume` is the one command that the job may need."""
        outbox = self.rig.outbox.another()
        while not self._closed.wait(0.2):
            with suppress(psycopg.Error):
                self._writer.backlog = outbox.count("rowcast.outbox")
                for cause in outbox.column(
                    "SELECT halted_by FROM rowcast.jobs WHERE state = 'halted'"
                ):
                    self.halts[cause] += 1
                    outbox.run("SELECT rowcast.resume()")
        outbox.disconnect()

    # Outages

    def kill_node(self):
        index = self.rng.randrange(len(self._nodes))
        role, process = self._nodes[index]
        self._frozen.pop(process, None)
        process.kill()
        self._nodes[index] = role, self._start(role)

    def kill_worker(self):
        pid = self.rng.choice(self._nodes)[1].popen.pid
        with suppress(OSError), open(f"/proc/{pid}/task/{pid}/children") as children:  # noqa: PTH123
            for worker in children.read().split():
                os.kill(int(worker), signal.SIGKILL)

    def kill_while_growing(self):
        count = self.faults["kill_while_growing"]
        order = self.rig.folder / f"die-{('after', 'before')[count % 2]}"
        order.touch()
        name = f"field_{'abcdefghijklmnopqrstuvwxyz'[count % 26] * (1 + count // 26)}"
        self.source.save({"_id": name, "type": "survey", name: count, f"{name}_list": [1]})
        self._await(lambda: not order.exists())

    def freeze_node(self):
        process = self.rng.choice(self._nodes)[1]
        process.signal(signal.SIGSTOP)
        # It is still frozen when the next fault comes.
        seconds = 0.7 + self.rng.uniform(0, 2.5) * HEARTBEAT_TIMEOUT
        self._frozen[process] = time.monotonic() + seconds

    def end_connections(self):
        self.rng.choice([self.rig.outbox, self.rig.target]).end_connections()

    def cut_feed(self):
        self.source.scripted.append(cut_after(self.source, self.rng.randint(20, 120)))

    def crash_outbox(self):
        self._crash(self.rig.outbox)

    def crash_target(self):
        self._crash(self.rig.target)

    def _crash(self, database):
        # Relaxed commits are undone by a crash, and then applied again.
        with self.reader.during_crash(undoes_commits=self.rig.outbox is self.rig.target):
            database.server.crash()
            database.disconnect()
            database.server.start()

    # Commands

    def push_mappings(self):
        """It starts a backfill."""
        self.edition = self._editions_pushed
        self._editions_pushed += 1
        self._files.mkdir()
        for number, each in enumerate(mappings(self.edition)):
            (self._files / f"{number}.json").write_text(json.dumps(each))
        push = ["mappings", "push", "--create-tables", "--mappings", self._files]
        # A frozen node may hold a lock, or take the push's connection for a dead node's.
        self.rig.await_(lambda: self.rig.cli(*push, status=None).returncode == 0)

    @property
    def _files(self):
        return self.rig.folder / f"edition-{self.edition}"

    def resync(self):
        self._start_command("resync", "--workers", 1)

    def repair(self):
        self._start_command("verify", "--deep", "--repair")

    def _start_command(self, *arguments):
        """It meets the next faults, and so may well fail."""
        self._commands.append(self.rig.start(*arguments, command=self.command))

    # Damage

    def truncate_parent(self):
        self._truncate(self.rng.choice(["carts", "carts", "stock", "surveys"]))

    def truncate_child(self):
        self._truncate("cart_lines")

    def _truncate(self, table):
        if table.startswith("cart"):
            with self.reader.during_damage():
                self._tables.truncate(table)
        else:
            self._tables.truncate(table)

    def edit_value(self):
        table = self.rng.choice(["carts", "cart_lines"])
        self._damage_cart(f"UPDATE {table} SET step = step + 1 WHERE doc_id = '{{doc_id}}'")
        self._tables.run(f"UPDATE stock SET step = 0 WHERE code = {self.rng.randrange(20)}")

    def delete_parent(self):
        self._damage_cart(
            "SELECT 1 FROM carts WHERE doc_id = '{doc_id}' FOR UPDATE",
            "DELETE FROM cart_lines WHERE doc_id = '{doc_id}'",
            "DELETE FROM carts WHERE doc_id = '{doc_id}'",
        )
        self._tables.run(f"DELETE FROM stock WHERE code = {self.rng.randrange(20)}")

    def delete_child(self):
        one_row = "LIMIT 1"
        if self.rig.target.engine == "postgres":
            one_row = "AND ctid = (SELECT min(ctid) FROM cart_lines WHERE doc_id = '{doc_id}')"
        self._damage_cart(f"DELETE FROM cart_lines WHERE doc_id = '{{doc_id}}' {one_row}")

    def _damage_cart(self, *statements):
        doc_id = self._quiet_cart()
        with self.reader.during_damage(only=doc_id):
            self._tables.run(*(each.format(doc_id=doc_id) for each in statements))

    def purge(self):
        self.source.purge(self._quiet_cart())

    def _quiet_cart(self):
        carts = [key for key, d in self.source.documents().items() if d["type"] == "cart"]
        return self.rng.choice([doc_id for doc_id in carts if doc_id.startswith(QUIET)])

    def restore_tables(self):
        with self.reader.during_damage():
            self._tables.restore(self._backup.tables, with_ledger=False)

    def restore_tables_and_ledger(self):
        with self.reader.during_restore_with_ledger():
            self._tables.restore(self._backup.tables, with_ledger=True)

    def restore_outbox(self):
        restore_outbox(self.rig.outbox, self._backup.outbox)
        self.edition = self._backup.edition

    # Judging

    def differences(self):
        return differences_from_model(self.rig, self.source, self.edition)

    def differs_from_a_fresh_load(self):
        """The tables that do, when the last mappings load the source into an empty database."""
        fresh = self.rig.outbox.server.new_database()
        where = ["--target", fresh.url, "--outbox", fresh.url, "--mappings", self._files]
        self.rig.once(*where, "--workers", 1)
        every = queries(self.edition).items()
        return [table for table, query in every if fresh.rows(query) != self.rig.target.rows(query)]
