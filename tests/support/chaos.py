"""Real processes under faults, a source that keeps changing, and a reader that checks as they go."""

import json
import os
import random
import signal
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress

from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.drift import Drift
from tests.support.rebuild import differences, rebuilt
from tests.support.sources.couchdb import cut_after

HEARTBEAT_TIMEOUT = 1.0
STEP = typed("$.step", "integer")
SNAPSHOT = """
    SELECT c.doc_id, c.step, c.edition, count(l.step), min(l.step), max(l.step),
           min(l.edition), max(l.edition)
    FROM carts c LEFT JOIN cart_lines l ON l.doc_id = c.doc_id GROUP BY c.doc_id, c.step, c.edition"""
# A worker kills itself before or after the DDL of a proposal, when it finds a file that says so.
NODE = """
import contextlib, os, signal
from applier.growth.altering import Alteration
from rowcast.cli import main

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
"""


def key_field(edition):
    return "shelf" if edition % 2 else "code"


def mappings(edition):
    """Each edition changes a value in every cart's row, swaps a column, and keys the stock otherwise."""
    both = {"step": STEP, "edition": {"value": edition}}
    key = typed(f"$.{key_field(edition)}", "integer")
    return [
        mapping(
            parent("carts", columns={**both, f"step_{edition}": STEP}),
            child("cart_lines", "carts", "$.lines", both),
            kind="cart",
        ),
        mapping(parent("stock", "code", {"code": key, "who": "$._id", "step": STEP}), kind="stock"),
        # The files never have what the appliers add to this one.
        mapping(parent("surveys", columns={"type": "$.type"}), kind="survey")
        | {"new_fields": "add"},
    ]


def queries(edition):
    return {
        "carts": f"SELECT doc_id, step, edition, step_{edition} FROM carts",
        "cart_lines": "SELECT doc_id, step, edition FROM cart_lines",
        "stock": "SELECT code, who, step FROM stock",
    }


def line_count(step):
    return 1 + step % 4


class Chaos:
    def __init__(self, rig, source, seed, sabotage=""):
        """`sabotage` is code that each node runs first."""
        self.rig, self.source = rig, source
        self.command = [sys.executable, "-c", f"{NODE}\n{sabotage}\nmain()"]
        self._drift = Drift(seed, [{"type": "survey"}], change=0.05)
        self.rng = random.Random(seed)
        self._edits = random.Random(seed + 1)
        self.faults = Counter()
        self.violations = []
        self.snapshots = 0
        self._done = threading.Event()
        self._seen, self._vanished = {}, {}
        self._frozen = {}
        self._crash_lock = threading.Lock()
        rig.follow(source)
        rig.configure(
            outbox={"heartbeat_timeout_seconds": HEARTBEAT_TIMEOUT, "poll_interval_seconds": 0.2},
            processing={"max_batch_size": 20},
        )
        # The nodes have no files: all that they know of the mappings comes from the outbox.
        self.edition = -1
        rig.migrate()
        self.push_mappings()
        self._nodes = [
            (role, self._start(role)) for role in ("relay", "relay", "apply", "apply", "apply")
        ]

    def _start(self, role):
        workers = ["--workers", 1] if role == "apply" else []
        return self.rig.start(role, *workers, command=self.command)

    def run(self, count):
        """Inject faults, each kind in turn but in a seeded order, and then let it all settle."""
        threads = [threading.Thread(target=work) for work in (self._write, self._read)]
        for thread in threads:
            thread.start()
        kinds = [
            self.kill_node,
            self.kill_worker,
            self.freeze_node,
            self.freeze_node,
            self.end_connections,
        ]
        kinds += [self.cut_feed, self.crash_outbox, self.crash_target, self.push_mappings]
        kinds += [self.kill_while_growing]
        try:
            self.rig.await_(lambda: self._seen)
            while self.faults.total() < count and not self.violations:
                for fault in self.rng.sample(kinds, len(kinds))[: count - self.faults.total()]:
                    fault()
                    self.faults[fault.__name__] += 1
                    # Pacing, not waiting: the next fault lands wherever the recovery has got to.
                    time.sleep(self.rng.uniform(0.1, 0.7))
                    self._thaw(time.monotonic())
        finally:
            self._thaw(float("inf"))
            self._done.set()
            for thread in threads:
                thread.join()
        for database in (self.rig.outbox, self.rig.target):
            database.disconnect()
        self.rig.await_drained(self.source)
        self.rig.await_(lambda: not self.rig.outbox.count("rowcast.backfills") or self.violations)

    def push_mappings(self):
        self.edition += 1
        self.files = self.rig.folder / f"edition-{self.edition}"
        self.files.mkdir()
        for number, each in enumerate(mappings(self.edition)):
            (self.files / f"{number}.json").write_text(json.dumps(each))
        push = ["mappings", "push", "--create-tables", "--mappings", self.files]
        # A frozen node may hold a lock, or take the push's connection for a dead node's.
        self.rig.await_(lambda: self.rig.cli(*push, status=None).returncode == 0)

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
        self._thaw(float("inf"))
        name = f"field_{'abcdefghijklmnopqrstuvwxyz'[count % 26] * (1 + count // 26)}"
        self.source.save({"_id": name, "type": "survey", name: count, f"{name}_list": [1]})
        self.rig.await_(lambda: not order.exists())

    def freeze_node(self):
        process = self.rng.choice(self._nodes)[1]
        process.signal(signal.SIGSTOP)
        self._frozen[process] = time.monotonic() + self.rng.uniform(0.2, 3) * HEARTBEAT_TIMEOUT

    def _thaw(self, now):
        for process in [process for process, until in self._frozen.items() if until <= now]:
            process.signal(signal.SIGCONT)
            del self._frozen[process]

    def end_connections(self):
        self.rng.choice([self.rig.outbox, self.rig.target]).end_connections()

    def cut_feed(self):
        self.source.scripted.append(cut_after(self.source, self.rng.randint(20, 120)))

    def crash_outbox(self):
        self._crash(self.rig.outbox)

    def crash_target(self):
        self._crash(self.rig.target)

    def _crash(self, database):
        with self._crash_lock:
            database.server.crash()
            database.disconnect()
            database.server.start()
            if self.rig.outbox is self.rig.target:
                # Relaxed commits are undone by a crash, and then applied again.
                self._seen, self._vanished = {}, {}

    def _write(self):
        step, rng = 0, self._edits
        while not self._done.wait(0.004):
            step += 1
            doc_id = f"d{rng.choice([rng.randrange(8), rng.randrange(300)])}"
            cart = {
                "_id": doc_id,
                "type": "cart",
                "step": step,
                "lines": [{"step": step}] * line_count(step),
            }
            stock = {"_id": doc_id, "type": "stock", "step": step, "code": rng.randrange(20)}
            stock["shelf"] = rng.randrange(20)
            self.source.save(rng.choices([cart, stock, gone(doc_id)], [7, 2, 1])[0])
            if step % 5 == 0:
                self.source.save(self._drift.document(f"s{rng.randrange(100)}"))

    def _read(self):
        reader = self.rig.target.another()
        while not self._done.wait(0.005):
            with self._crash_lock:
                try:
                    rows = reader.run(SNAPSHOT)
                except Exception:
                    reader.disconnect()
                else:
                    self._check(rows)
        reader.disconnect()

    def _check(self, rows):
        self.snapshots += 1
        now = {}
        for doc_id, step, edition, *lines in rows:
            now[doc_id] = step
            if lines != [line_count(step), step, step, edition, edition]:
                self.violations.append(f"{doc_id} is half written: step {step} with lines {lines}")
            if step < self._seen.get(doc_id, 0) or step <= self._vanished.get(doc_id, 0):
                self.violations.append(f"{doc_id} went backwards to step {step}")
        self._vanished |= {doc_id: step for doc_id, step in self._seen.items() if doc_id not in now}
        self._seen = now

    def differences(self):
        """The tables against a model that looks at nothing but the source."""
        model, owners, edition = defaultdict(list), {}, self.edition
        documents = self.source.documents().values()
        surveys = [d for d in documents if d["type"] == "survey"]
        for d in sorted((d for d in documents if d["type"] != "survey"), key=lambda d: d["step"]):
            if d["type"] == "cart":
                model["carts"].append((d["_id"], d["step"], edition, d["step"]))
                model["cart_lines"] += [(d["_id"], d["step"], edition)] * len(d["lines"])
            else:
                owners[d[key_field(edition)]] = (d[key_field(edition)], d["_id"], d["step"])
        model["stock"] = list(owners.values())
        found = differences(rebuilt(self.rig, "2.json"), surveys)
        for table, query in queries(edition).items():
            stored, wanted = Counter(self.rig.target.rows(query)), Counter(model[table])
            found += [(table, row) for row in (stored - wanted) + (wanted - stored)]
        return found

    def differs_from_a_fresh_load(self):
        """The tables that do, when the last mappings load the source into an empty database."""
        fresh = self.rig.outbox.server.new_database()
        where = ["--target", fresh.url, "--outbox", fresh.url, "--mappings", self.files]
        self.rig.once(*where, "--workers", 1)
        every = queries(self.edition).items()
        return [table for table, query in every if fresh.rows(query) != self.rig.target.rows(query)]
