"""Reads the carts again and again, and notes each that is half written or has gone backwards."""

import itertools
import threading
from contextlib import contextmanager

from tests.support.chaos.shop import BUSY, QUIET, line_count

# With no join, which would be slow whenever the tables' statistics are wrong.
_SNAPSHOT = """
    SELECT doc_id, max(step), max(edition), count(line_step), min(line_step), max(line_step),
           min(line_edition), max(line_edition)
    FROM (SELECT doc_id, step, edition, NULL AS line_step, NULL AS line_edition FROM carts
          UNION ALL SELECT doc_id, NULL, NULL, step, edition FROM cart_lines) AS both_tables
    WHERE doc_id LIKE '{prefix}%' GROUP BY doc_id HAVING count(step) > 0"""
# The quiet carts are many, and change only when they are written again.
_PREFIXES_IN_TURN = [BUSY] * 15 + [QUIET]


class Reader:
    def __init__(self, target):
        self.snapshots = 0
        self.violations = []
        self._database = target.another()
        self._lock = threading.Lock()
        self._stop = threading.Event()
        # The step of each cart that is there, and the last step of each that has gone.
        self._seen, self._vanished = {}, {}
        # How damage left a cart, with None for no row, and the carts that have not changed since.
        self._left_by_damage, self._still_damaged = {}, set()
        self._thread = threading.Thread(target=self._read)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        self._database.disconnect()

    @property
    def has_seen_rows(self):
        return bool(self._seen)

    @contextmanager
    def during_crash(self, *, undoes_commits):
        with self._lock:
            yield
            if undoes_commits:
                self._seen, self._vanished = {}, {}
                self._still_damaged = set(self._left_by_damage)

    @contextmanager
    def during_damage(self, only=None):
        """Excuses every cart, or `only` one, for as long as it stays as the damage has left it.

        The next write of such a cart must be whole, and no older than what was there before.
        """
        with self._lock:
            yield
            self._database.disconnect()
            carts = self._snapshot("")
            touched = {only} if only else {*carts, *self._seen}
            self._left_by_damage |= {doc_id: carts.get(doc_id) for doc_id in touched}
            self._still_damaged |= touched

    @contextmanager
    def during_restore_with_ledger(self):
        """The job cannot know what it had written, so the carts go on from the older copy."""
        with self._lock:
            yield
            self._seen, self._vanished = {}, {}
            self._left_by_damage, self._still_damaged = {}, set()

    def expect_no_damage(self):
        with self._lock:
            self._left_by_damage, self._still_damaged = {}, set()

    def _read(self):
        for prefix in itertools.cycle(_PREFIXES_IN_TURN):
            if self._stop.wait(0.005):
                return
            with self._lock:
                try:
                    carts = self._snapshot(prefix)
                except Exception:
                    self._database.disconnect()
                else:
                    self._check(prefix, carts)

    def _snapshot(self, prefix):
        rows = self._database.run(_SNAPSHOT.format(prefix=prefix))
        return {doc_id: cart for doc_id, *cart in rows}

    def _check(self, prefix, carts):
        self.snapshots += 1
        known = {doc_id for doc_id in (*self._seen, *self._still_damaged) if doc_id[0] == prefix}
        for doc_id in known | carts.keys():
            cart = carts.get(doc_id)
            if doc_id in self._still_damaged and cart == self._left_by_damage[doc_id]:
                continue
            self._still_damaged.discard(doc_id)
            if cart:
                self._check_cart(doc_id, *cart)
            elif doc_id in self._seen:
                self._vanished[doc_id] = self._seen.pop(doc_id)

    def _check_cart(self, doc_id, step, edition, *lines):
        if list(lines) != [line_count(step), step, step, edition, edition]:
            self.violations.append(f"{doc_id} is half written: step {step} with lines {lines}")
        if step < self._seen.get(doc_id, 0) or step <= self._vanished.get(doc_id, 0):
            self.violations.append(f"{doc_id} went backwards to step {step}")
        self._seen[doc_id] = step
