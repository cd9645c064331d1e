"""`rowcast show`."""

import json

from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES


def shown(rig, doc_id):
    return json.loads(rig.cli("show", doc_id, "--json").stdout)["jobs"][0]


def test_it_follows_a_document_from_the_source_to_its_rows(on_a_server, couch):
    rig = on_a_server
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(order(1, 5, 6))
    rig.once()
    rev = couch.documents()["order::1"]["_rev"]
    text = rig.cli("show", "order::1").stdout
    assert text.count(rev) == 3 and "order_items: 2 rows" in text
    assert text.rstrip().endswith("The tables match the source.")

    rig.target.run("UPDATE order_items SET qty = 9 WHERE qty = 5")
    assert "order_items.qty is 9, not 5" in shown(rig, "order::1")["summary"]
    couch.save(order(1, "x"))
    assert f"the target has revision {rev}" in shown(rig, "order::1")["summary"]
    rig.cli("relay", "--once")
    assert [change["state"] for change in shown(rig, "order::1")["outbox"]] == ["waiting"]
    rig.once(status=3)
    report = shown(rig, "order::1")
    assert "has failed: column order_items.qty" in report["summary"]
    assert (report["matches"], report["ledger"]["rev"]) == (False, rev)


def test_a_document_with_no_rows_and_a_source_that_does_not_answer(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES, default_mode="skip")
    couch.save(order(1), order(2), {"_id": "odd"})
    rig.once()
    couch.purge("order::1")
    assert "No mapping takes it" in shown(rig, "odd")["summary"]
    assert "Neither the source nor the target" in shown(rig, "nobody")["summary"]
    assert "the source does not have it" in shown(rig, "order::1")["summary"]
    couch.gate = lambda _: Reply({}, 503)
    report = shown(rig, "order::2")
    assert (report["matches"], report["tables"][0]["count"]) == (None, 1)
    assert "503" in report["source"]["error"]
