"""A document that is to be written again is written whole, whichever of its changes comes first.

One row of many is damaged, which is too little for the audit to mend.
"""

import pytest

from outbox.database import Database
from outbox.guard import own_work
from rowcast.verify.repair import Repair
from rowcast.verify.verification import verification
from tests.support.documents import order
from tests.support.rig import EXAMPLES

QUANTITY = "SELECT qty FROM order_items WHERE order_doc_id = 'order::1'"


@pytest.fixture
def rig(rig, couch):
    rig.use(EXAMPLES)
    rig.follow(couch)
    couch.save(*(order(n, 5) for n in range(30)))
    rig.once()
    rig.target.run("UPDATE order_items SET qty = 99 WHERE order_doc_id = 'order::1'")
    return rig


def test_a_change_that_overtakes_a_repair_writes_every_table(rig):
    job = rig.job()
    with Database(job.outbox) as database, verification(job, database, deep=True) as found:
        Repair(found._target, found._bound, database, found.listing, own_work(job.name)).mend(
            found.findings
        )
    rig.enqueue(order(1, 5, status="paid"))
    with rig.hand() as hand:
        repair, newer = hand.claim()
        hand.settle([newer])
        hand.settle([repair])
    assert rig.target.column(QUANTITY) == [5]
    assert rig.target.value("SELECT status FROM orders WHERE doc_id = 'order::1'") == "paid"


def test_a_change_that_replaces_a_rewrite_in_one_batch_writes_every_table(rig):
    rig.enqueue(order(1, 5))
    rig.outbox.run("UPDATE rowcast.outbox SET rewrite = true")
    rig.apply(order(1, 5, status="paid"))
    assert rig.target.column(QUANTITY) == [5]
    assert rig.target.value("SELECT status FROM orders WHERE doc_id = 'order::1'") == "paid"
