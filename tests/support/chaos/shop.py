"""The documents of the chaos test, their mappings, and a model of the rows that they become."""

import random
import threading
from collections import Counter, defaultdict

from tests.support.documents import child, gone, mapping, parent, typed
from tests.support.drift import Drift
from tests.support.rebuild import differences, rebuilt

STEP = typed("$.step", "integer")
# The ids of the documents that keep changing start with this.
BUSY = "d"
# No edit comes to mend these. They also keep the rows that a restore brings back under a tenth of
# their table, which is the most that a job deletes unasked.
QUIET = "q"
_QUIET_CARTS, _QUIET_STOCK = 800, 60
_STEPS_OF_FULL_DRIFT = 2500
# On a busy machine the job may be slower than the writer, and would never recover between faults.
_MOST_BACKLOG = 1500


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


def _cart(doc_id, step):
    lines = [{"step": step}] * line_count(step)
    return {"_id": doc_id, "type": "cart", "step": step, "lines": lines}


def _stock(doc_id, step, code, shelf):
    return {"_id": doc_id, "type": "stock", "step": step, "code": code, "shelf": shelf}


class Writer:
    """Keeps changing the source, between `start` and `stop`. Each change has a higher step."""

    def __init__(self, source, seed):
        self._source = source
        self._rng = random.Random(seed + 1)
        self._drift = Drift(seed, [{"type": "survey"}])
        self._stop = threading.Event()
        self._thread = None
        # As it was last seen.
        self.backlog = 0
        for step in range(1, _QUIET_CARTS + 1):
            source.save(_cart(f"{QUIET}{step}", step))
        self._step = _QUIET_CARTS
        for key in range(100, 100 + _QUIET_STOCK):
            self._step += 1
            source.save(_stock(f"{QUIET}{self._step}", self._step, key, key))

    def start(self):
        self._stop.clear()
        self._thread = threading.Thread(target=self._write)
        self._thread.start()

    def stop(self):
        self._stop.set()
        if self._thread:
            self._thread.join()

    def _write(self):
        rng = self._rng
        while not self._stop.wait(0.004 if self.backlog < _MOST_BACKLOG else 0.05):
            self._step += 1
            doc_id = f"{BUSY}{rng.choice([rng.randrange(8), rng.randrange(300)])}"
            cart = _cart(doc_id, self._step)
            stock = _stock(doc_id, self._step, rng.randrange(20), rng.randrange(20))
            self._source.save(rng.choices([cart, stock, gone(doc_id)], [7, 2, 1])[0])
            if self._step % 5 == 0:
                # Ever more rarely, or a long run would spend its time on hundreds of tables.
                self._drift.change = 0.05 * min(1, _STEPS_OF_FULL_DRIFT / self._step)
                self._source.save(self._drift.document(f"s{rng.randrange(100)}"))


def differences_from_model(rig, source, edition):
    """The tables against a model that looks at nothing but the source."""
    model, owners = defaultdict(list), {}
    documents = source.documents().values()
    surveys = [d for d in documents if d["type"] == "survey"]
    for d in sorted((d for d in documents if d["type"] != "survey"), key=lambda d: d["step"]):
        if d["type"] == "cart":
            model["carts"].append((d["_id"], d["step"], edition, d["step"]))
            model["cart_lines"] += [(d["_id"], d["step"], edition)] * len(d["lines"])
        else:
            owners[d[key_field(edition)]] = (d[key_field(edition)], d["_id"], d["step"])
    model["stock"] = list(owners.values())
    found = differences(rebuilt(rig, "2.json"), surveys)
    for table, query in queries(edition).items():
        stored, wanted = Counter(rig.target.rows(query)), Counter(model[table])
        found += [(table, "has", row) for row in stored - wanted]
        found += [(table, "lacks", row) for row in wanted - stored]
    return found
