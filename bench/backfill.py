"""A change of mappings under a running service, while the source goes on changing."""

import json
import queue
import statistics
import threading
import time

from bench.replay import Feed
from bench.workload import FOLDER
from tests.support.loopback import Reply, encode
from tests.support.waiting import wait_until

_LIVE_CHANGES_PER_SECOND = 20


class LiveFeed(Feed):
    """After the workload, it gives new orders at a steady rate, and notes when each was made."""

    def __init__(self):
        super().__init__()
        self.made = {}
        self._waiting = queue.SimpleQueue()

    def reply(self, request):
        since = int(request.query.get("since", "0").partition("-")[0])
        if request.query.get("feed") != "longpoll" and since <= self.workload.count:
            return super().reply(request)
        return Reply(self._next_page(since))

    def _next_page(self, since):
        yield b"\n"
        orders = [self._waiting.get()]
        while not self._waiting.empty():
            orders.append(self._waiting.get())
        rows = [
            {"seq": f"{seq}-g1AAAAB", "id": o["_id"], "changes": [{"rev": o["_rev"]}], "doc": o}
            for seq, o in enumerate(orders, since + 1)
        ]
        yield encode({"results": rows, "last_seq": rows[-1]["seq"], "pending": 0})

    def keep_changing(self, stop):
        model = next(self.workload.documents())
        while not stop.wait(1 / _LIVE_CHANGES_PER_SECOND):
            doc_id = f"live::{len(self.workload.listed)}"
            order = {**model, "_id": doc_id}
            row = {"id": doc_id, "value": {"rev": order["_rev"]}, "doc": order}
            self.workload.listed[doc_id], self.made[doc_id] = encode(row), time.time()
            self._waiting.put(order)


def with_new_columns(folder, tables):
    """The orders' mapping, with one more column in each of its first tables."""
    mapping = json.loads((FOLDER / "order.json").read_text())
    for table in mapping["tables"][:tables]:
        table["columns"][f"added_{tables}"] = {"path": "$.type", "from": "root", "type": "text"}
    (folder / "order.json").write_text(json.dumps(mapping))
    return folder / "order.json"


def measure(stage, tables):
    """Documents per second from the push to the end, and the live changes' p99 in seconds."""
    feed, database, stop = stage.feed, stage.target, threading.Event()
    feed.made.clear()
    database.run("CHECKPOINT")
    mappings = with_new_columns(stage.folder, tables)
    assert stage.start("mappings", "push", "--create-tables", mappings=mappings).wait() == 0
    started = database.value("SELECT max(created_at) FROM rowcast.mappings").timestamp()
    changing = threading.Thread(target=feed.keep_changing, args=(stop,))
    changing.start()
    while database.count("rowcast.backfills"):
        time.sleep(0.1)
    seconds = time.time() - started
    stop.set()
    changing.join()
    query = (
        "SELECT doc_id, extract(epoch FROM pg_xact_commit_timestamp(xmin))::float8 FROM orders "
        "WHERE doc_id = ANY (%s)"
    )
    wait_until(lambda: len(database.run(query, [*feed.made])) == len(feed.made))
    visible = database.run(query, [*feed.made])
    delays = [moment - feed.made[doc_id] for doc_id, moment in visible]
    for table in ("orders", "order_items", "order_tags")[:tables]:
        assert not database.count(f"{table} WHERE added_{tables} IS DISTINCT FROM 'order'")
    return feed.workload.count / seconds, statistics.quantiles(delays, n=100)[98]


def remove_live_orders(stage):
    """What is left is the workload."""
    listed = stage.feed.workload.listed
    for doc_id in [doc_id for doc_id in listed if doc_id.startswith("live::")]:
        del listed[doc_id]
    for table in ("order_items", "order_tags", "orders"):
        column = "doc_id" if table == "orders" else "order_doc_id"
        stage.target.run(f"DELETE FROM {table} WHERE starts_with({column}, 'live::')")
