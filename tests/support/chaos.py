"""Real processes under faults, a source that keeps changing, and a reader that checks as they go."""

import os
import random
import signal
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress

from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.rig import ROWCAST
from tests.support.sources.couchdb import cut_after

HEARTBEAT_TIMEOUT = 1.0
STEP = typed("$.step", "integer")
MAPPINGS = [
    mapping(
        parent("carts", columns={"step": STEP}),
        child("cart_lines", "carts", "$.lines", {"step": STEP}),
        kind="cart",
    ),
    mapping(
        parent("stock", "code", {"code": typed("$.code", "integer"), "who": "$._id", "step": STEP}),
        kind="stock",
    ),
]
SNAPSHOT = """
    SELECT c.doc_id, c.step, count(l.step), min(l.step), max(l.step)
    FROM carts c LEFT JOIN cart_lines l ON l.doc_id = c.doc_id GROUP BY c.doc_id, c.step"""


def line_count(step):
    return 1 + step % 4


class Chaos:
    def __init__(self, rig, source, seed, command=ROWCAST):
        self.rig, self.source, self.command = rig, source, command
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
        rig.use(*MAPPINGS)
        rig.configure(
            outbox={"heartbeat_timeout_seconds": HEARTBEAT_TIMEOUT, "poll_interval_seconds": 0.2},
            processing={"max_batch_size": 20},
        )
        rig.apply()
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
        kinds += [self.cut_feed, self.crash_outbox, self.crash_target]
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
            self.source.save(rng.choices([cart, stock, gone(doc_id)], [7, 2, 1])[0])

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
        for doc_id, step, *lines in rows:
            now[doc_id] = step
            if lines != [line_count(step), step, step]:
                self.violations.append(f"{doc_id} is half written: step {step} with lines {lines}")
            if step < self._seen.get(doc_id, 0) or step <= self._vanished.get(doc_id, 0):
                self.violations.append(f"{doc_id} went backwards to step {step}")
        self._vanished |= {doc_id: step for doc_id, step in self._seen.items() if doc_id not in now}
        self._seen = now

    def differences(self):
        """The tables against a model that looks at nothing but the source."""
        model, owners = defaultdict(list), {}
        for d in sorted(self.source.documents().values(), key=lambda d: d["step"]):
            if d["type"] == "cart":
                model["carts"].append((d["_id"], d["step"]))
                model["cart_lines"] += [(d["_id"], d["step"])] * len(d["lines"])
            else:
                owners[d["code"]] = (d["code"], d["_id"], d["step"])
        model["stock"] = list(owners.values())
        found = []
        for table, rows in model.items():
            stored, wanted = Counter(self.rig.target.rows(f"SELECT * FROM {table}")), Counter(rows)
            found += [(table, row) for row in (stored - wanted) + (wanted - stored)]
        return found
