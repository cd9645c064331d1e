"""The whole pipeline against a real server."""

import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from bench.orders.generate import orders
from tests.support.documents import expected_orders, stored_orders
from tests.support.rig import ROOT
from tests.support.sources.pouchdb import PouchDb

WORKLOAD = ROOT / "bench" / "orders"


@pytest.fixture
def pouch(rig):
    with closing(PouchDb(rig.folder / "pouch")) as server:
        rig.follow(server)
        rig.use(WORKLOAD / "order.json")
        rig.target.run((WORKLOAD / "schema.sql").read_text())
        yield server


def load(pouch, count):
    fresh = [
        {k: v for k, v in document.items() if k != "_rev"} for document in orders(count, False)
    ]
    return [
        saved for start in range(0, count, 500) for saved in pouch.save(*fresh[start : start + 500])
    ]


def edited(document, rng):
    if rng.random() < 0.2:
        return {"_id": document["_id"], "_rev": document["_rev"], "_deleted": True}
    items = rng.sample(document["items"], rng.randint(0, len(document["items"])))
    return {**document, "status": rng.choice(["paid", "lost"]), "items": items}


def churn(pouch, documents, rng):
    chosen = rng.sample(sorted(documents), 25)
    for saved in pouch.save(*(edited(documents.pop(doc_id), rng) for doc_id in chosen)):
        if "_deleted" not in saved:
            documents[saved["_id"]] = saved


@pytest.mark.parametrize(("feed_type", "count"), [("longpoll", 5000), ("continuous", 500)])
def test_orders_with_live_edits_and_deletes_end_as_the_expected_rows(rig, pouch, feed_type, count):
    rig.configure(changes_feed={"feed_type": feed_type, "throttle_feed": count // 4})
    documents = {document["_id"]: document for document in load(pouch, count)}
    service = rig.serve(workers=2)
    rng = random.Random(1)
    for round_ in range(40):
        churn(pouch, documents, rng)
        if round_ == 20:
            rig.await_drained(pouch)
    rig.await_drained(pouch)
    assert stored_orders(rig.target) == expected_orders(documents.values())
    assert (rig.failures(), service.stop()) == ({}, 0)


def test_hand_edits_are_found_and_mended_under_live_writes(rig, pouch):
    documents = {document["_id"]: document for document in load(pouch, 1500)}
    child_gone, edited_column, row_gone = (documents.pop(doc_id) for doc_id in list(documents)[:3])
    rig.serve(workers=2)
    rig.await_drained(pouch)
    rig.target.run(
        "DELETE FROM order_tags WHERE order_doc_id IN (%s, %s)", child_gone["_id"], row_gone["_id"]
    )
    rig.target.run("UPDATE orders SET status = 'edited' WHERE doc_id = %s", edited_column["_id"])
    rig.target.run("DELETE FROM order_items WHERE order_doc_id = %s", row_gone["_id"])
    rig.target.run("DELETE FROM orders WHERE doc_id = %s", row_gone["_id"])
    rig.target.run("INSERT INTO orders (doc_id, rev) VALUES ('intruder', '1')")

    done, rng = threading.Event(), random.Random(2)

    def keep_writing():
        while not done.wait(0.1):
            churn(pouch, documents, rng)

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(keep_writing)
        try:
            (report,) = json.loads(rig.cli("verify", "--deep", "--repair", "--json").stdout)["jobs"]
            rig.cli("verify", "--deep")
        finally:
            done.set()
        writing.result()
    assert {found["doc_id"]: found["kind"] for found in report["differences"]} == {
        child_gone["_id"]: "stale",
        edited_column["_id"]: "stale",
        row_gone["_id"]: "missing",
        "intruder": "extra",
    }
    rig.await_drained(pouch)
    assert stored_orders(rig.target) == expected_orders(pouch.documents())
