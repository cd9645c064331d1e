"""The reference orders, changed while they are copied, end as exactly the right rows."""

import os
import random

import pytest

from bench.orders.generate import orders
from tests.support.documents import expected_orders, stored_orders
from tests.support.rig import ROOT

COUNT = int(os.environ.get("ROWCAST_TEST_ORDERS", 600))
WORKLOAD = ROOT / "bench" / "orders"


def edited(document, rng):
    items = rng.sample(document["items"], rng.randint(0, len(document["items"])))
    return {**document, "status": rng.choice(["paid", "lost"]), "items": items}


@pytest.mark.quick
def test_orders_with_conflicts_edits_and_deletes_made_meanwhile(rig, source):
    rig.use(WORKLOAD / "order.json")
    rig.target.run((WORKLOAD / "schema.sql").read_text())
    documents = [{**order, "channels": ["A"]} for order in orders(COUNT, False)]
    for start in range(0, COUNT, 500):
        source.save(*documents[start : start + 500])

    service, rng = rig.serve(workers=2), random.Random(1)
    # Few enough that the same ones are edited, contested, deleted and written again.
    busy, size = rng.sample(documents, COUNT // 10), COUNT // 200
    for _ in range(30):
        source.save(*(edited(document, rng) for document in rng.sample(busy, size)))
        for wins in (True, False) if source.allows_conflicts else ():
            chosen = {document["_id"]: document for document in rng.sample(busy, size)}
            source.conflict(
                *(edited(chosen[id_], rng) for id_ in source.winners(chosen)), wins=wins
            )
        source.delete(*source.winners(document["_id"] for document in rng.sample(busy, size)))
    assert service.stop() == 0
    rig.once()

    live = source.documents().values()
    assert COUNT * 0.9 <= len(live) < COUNT
    assert stored_orders(rig.target) == expected_orders(live)
    assert f"no differences in {len(live):,} documents" in rig.cli("verify", "--deep").stdout
