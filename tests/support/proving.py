"""A running job that checks its own copy, and ways to ask what it has found."""

import threading
from contextlib import contextmanager
from itertools import count

from tests.support.documents import expected_orders, order, stored_orders
from tests.support.rig import EXAMPLES


def full_order(number, *quantities, **fields):
    """One that `expected_orders` can work out the rows of."""
    document = order(number, *(quantities or (1, 2)), tags=["a"], order_date="2026-03-05")
    document["customer"] = {"id": "c1", "name": "Ann", "email": "ann@example.com"}
    for item in document["items"]:
        item["name"] = "Thing"
    return document | {"channels": ["A"]} | fields


def delete_order(rig, number):
    """Its rows, in one statement."""
    rig.target.run(f"""
        WITH items AS (DELETE FROM order_items WHERE order_doc_id = 'order::{number}'),
             tags AS (DELETE FROM order_tags WHERE order_doc_id = 'order::{number}')
        DELETE FROM orders WHERE doc_id = 'order::{number}'""")


def serve_orders(rig, source, orders=40, **verify):
    """Start a job with that many orders, and wait until it has loaded them."""
    rig.use(EXAMPLES)
    rig.follow(source)
    rig.configure(verify={"every_seconds": 0.1, **verify})
    source.save(*(full_order(number) for number in range(orders)))
    service = rig.serve()
    rig.await_(lambda: rig.state("loaded_at") and rig.target.count("orders") >= orders)
    return service


def has_its_orders(rig, source):
    stored = tuple(sorted(rows, key=repr) for rows in stored_orders(rig.target))
    orders = [each for each in source.documents().values() if each.get("type") == "order"]
    return stored == expected_orders(orders)


def await_passes(rig, passes=1):
    """Wait for that many that begin from now on."""
    last = rig.outbox.value("SELECT coalesce(max(id), 0) FROM rowcast.proofs")
    finished = f"rowcast.proofs WHERE id > {last} AND finished_at IS NOT NULL"
    rig.await_(lambda: rig.outbox.count(finished) >= passes)


def differences(rig, columns="kind, state"):
    """The latest of each document, or of each table and key."""
    subject = "coalesce(doc_id, concat_ws(' ', table_name, row_key))"
    rows = rig.outbox.rows(
        f"SELECT DISTINCT ON (1) {subject}, {columns} FROM rowcast.differences ORDER BY 1, id DESC"
    )
    return {row[0]: row[1] if len(row) == 2 else row[1:] for row in rows}


def await_closed(rig):
    """Until some were found, and none is open."""
    rig.await_(
        lambda: differences(rig) and "open" not in differences(rig, "state").values(),
    )


@contextmanager
def meanwhile(action, pause=0.01):
    """Call `action` with 0, 1, 2 and so on, on a thread, for the length of the block."""
    stop = threading.Event()
    errors = []

    def repeat():
        try:
            for number in count():
                action(number)
                if stop.wait(pause):
                    return
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert not errors
