"""A running job compares every document with its rows, and mends what it may."""

import json
from contextlib import closing

import pytest

from outbox.database import Database
from outbox.proofs import Proofs
from relay.cancellation import Cancellation
from relay.sources import source_for
from rowcast.verify.full_pass import open_full_pass
from tests.support.documents import mapping, order, parent
from tests.support.loopback import Reply
from tests.support.proving import (
    await_closed,
    await_passes,
    delete_order,
    differences,
    full_order,
    has_its_orders,
    serve_orders,
)
from tests.support.rig import EXAMPLES
from tests.support.sources.couchdb import Couch

EDIT = "UPDATE orders SET status = 'edited' WHERE doc_id = 'order::1'"
STATUS = "SELECT status FROM orders WHERE doc_id = 'order::1'"


def lose(couch, *documents):
    """Change the source in a way that its feed never tells of."""
    with couch.changed:
        sequence = couch.sequence
        couch.save(*documents, seq=0)
        couch.sequence = sequence


def await_reason(rig, doc_id, words):
    rig.await_(lambda: words in (differences(rig, "not_repaired").get(doc_id) or ""))


def test_a_clean_copy_is_checked_once_it_has_loaded(rig, couch):
    serve_orders(rig, couch, every_seconds=86_400, cpu_share=1)
    rig.await_(lambda: rig.outbox.count("rowcast.proofs WHERE finished_at IS NOT NULL"))
    proofs = "SELECT documents, differences, with_source, unchecked, error FROM rowcast.proofs"
    assert rig.outbox.rows(proofs) == [(40, 0, True, None, None)]
    assert differences(rig) == {}


def test_every_sort_of_damage_is_found_and_mended(on_a_server, couch):
    rig = on_a_server
    serve_orders(rig, couch, orders=60)
    for statement in (
        EDIT,
        "DELETE FROM order_items WHERE order_doc_id = 'order::2' AND qty = 1",
        "INSERT INTO order_tags (order_doc_id, tag) VALUES ('order::3', 'b')",
        "INSERT INTO orders (doc_id) VALUES ('intruder')",
    ):
        rig.target.run(statement)
    couch.purge("order::4")
    lose(couch, full_order(5, 9), full_order(99), {"_id": "order::6", "_deleted": True})

    rig.await_(lambda: has_its_orders(rig, couch))
    await_closed(rig)
    kinds = dict.fromkeys(("order::1", "order::2", "order::3", "order::5"), "stale")
    kinds |= dict.fromkeys(("intruder", "order::4", "order::6"), "extra") | {"order::99": "missing"}
    assert differences(rig) == {doc_id: (kind, "mended") for doc_id, kind in kinds.items()}
    assert differences(rig, "detail")["order::1"] == 'orders.status is "edited", not "new"'


def test_one_pass_runs_on_every_engine(anywhere, couch):
    """With no service, which could not reach H2."""
    rig = anywhere
    rig.use(EXAMPLES)
    couch.save(*(full_order(number) for number in range(12)))
    rig.cli("relay", "--once", "--source", couch.url)
    rig.follow(couch)
    rig.apply()
    rig.target.run(EDIT)
    job = rig.job()
    with (
        Database(job.outbox) as database,
        open_full_pass(job, database, source_for(job.relay), Cancellation()) as full_pass,
    ):
        proofs = Proofs(database, job.name, "a node", with_source=True)
        full_pass.run(proofs, proofs.take())
    assert differences(rig) == {"order::1": ("stale", "open")}
    rig.cli("relay", "--once", "--source", couch.url)
    rig.apply()
    assert rig.target.value(STATUS) == "new"


def test_a_row_whose_key_is_no_id_is_removed(rig, couch):
    rig.use(mapping(parent("people", "email", {"email": "$.email", "name": "$.name"})))
    rig.follow(couch)
    rig.configure(verify={"every_seconds": 0.1})
    couch.save(*({"_id": f"p{n}", "email": f"e{n % 20}", "name": f"n{n}"} for n in range(30)))
    rig.serve()
    await_passes(rig)
    before = rig.target.rows("SELECT * FROM people ORDER BY email")
    rig.target.run("INSERT INTO people (email) VALUES ('stray')")
    rig.target.run("UPDATE people SET name = 'edited' WHERE email = 'e1'")
    rig.await_(lambda: rig.target.rows("SELECT * FROM people ORDER BY email") == before)
    await_closed(rig)
    assert differences(rig, "state") == {'people ["stray"]': "mended", "p21": "mended"}


# What the owner has decided


def test_with_repair_none_it_only_reports_until_told_otherwise(rig, couch):
    service = serve_orders(rig, couch, repair="none")
    rig.target.run(EDIT)
    await_reason(rig, "order::1", 'verify.repair is "none"')
    await_passes(rig, 2)
    assert rig.target.value(STATUS) == "edited"
    assert rig.outbox.count("rowcast.differences") == 1
    service.stop()

    rig.configure(verify={"repair": "own"})
    rig.serve()
    await_closed(rig)
    assert rig.target.value(STATUS) == "new"


@pytest.mark.parametrize(("repair", "status"), [("own", "edited"), ("all", "new")])
def test_tables_that_the_owner_created_are_mended_only_with_all(rig, couch, repair, status):
    rig.target.run("CREATE TABLE orders (doc_id text PRIMARY KEY, status text)")
    rig.use(mapping(parent("orders", columns={"status": "$.status"})))
    rig.follow(couch)
    rig.configure(verify={"every_seconds": 0.1, "repair": repair})
    couch.save(*(order(number) for number in range(5)))
    rig.serve()
    await_passes(rig)
    rig.target.run(EDIT)
    if repair == "own":
        await_reason(rig, "order::1", "Rowcast did not create orders")
        await_passes(rig)
    else:
        await_closed(rig)
    assert rig.target.value(STATUS) == status


def test_an_accepted_difference_is_left_alone(rig, couch):
    service = serve_orders(rig, couch, repair="none")
    rig.target.run(EDIT)
    rig.await_(lambda: differences(rig))
    service.stop()
    rig.outbox.run("UPDATE rowcast.differences SET state = 'accepted'")
    rig.configure(verify={"repair": "all"})
    rig.serve()
    await_passes(rig, 2)
    assert (differences(rig, "state"), rig.target.value(STATUS)) == (
        {"order::1": "accepted"},
        "edited",
    )


def test_a_difference_that_the_owner_undoes_is_closed(rig, couch):
    serve_orders(rig, couch, repair="none")
    rig.target.run(EDIT)
    rig.await_(lambda: differences(rig))
    rig.target.run("UPDATE orders SET status = 'new'")
    await_closed(rig)
    assert differences(rig, "state") == {"order::1": "gone"}


def test_a_repair_by_hand_closes_a_difference_with_no_service(rig, couch):
    service = serve_orders(rig, couch, repair="none")
    rig.target.run(EDIT)
    rig.await_(lambda: differences(rig))
    service.stop()
    rig.cli("verify", "--repair")
    assert differences(rig, "state") == {"order::1": "open"}
    rig.cli("verify", "--deep", "--repair")
    assert differences(rig, "state") == {"order::1": "mended"}


def test_rows_deleted_on_purpose_stay_deleted(on_a_server, couch):
    rig = on_a_server
    serve_orders(rig, couch, allow_missing=["orders"]).stop()
    oldest = "LIKE 'order::__'"
    for table in ("order_items", "order_tags"):
        rig.target.run(f"DELETE FROM {table} WHERE order_doc_id {oldest}")
    rig.target.run(f"DELETE FROM orders WHERE doc_id {oldest}")
    rig.serve()
    await_passes(rig, 2)
    rig.cli("verify", "--deep")
    rig.cli("resync")
    assert rig.target.count("orders") == 10
    assert differences(rig) == {}

    # What remains is still checked, and a new revision brings a document back.
    rig.target.run("DELETE FROM order_tags WHERE order_doc_id = 'order::2'")
    rig.target.run(EDIT)
    couch.save(full_order(20, status="paid"))
    rig.await_(lambda: rig.target.value(STATUS) == "new" and rig.target.count("order_tags") == 11)
    assert rig.target.count("orders") == 11


def test_a_misspelt_table_in_allow_missing_is_refused(rig, couch):
    rig.use(EXAMPLES)
    rig.follow(couch)
    rig.configure(verify={"allow_missing": ["oders"]})
    said = rig.once(status=2).stderr
    assert "oders" in said and "orders" in said.replace("oders", "")


def test_a_corrected_body_is_not_undone(rig, couch):
    serve_orders(rig, couch)
    couch.save(full_order(1, "three"))
    rig.await_(rig.failures)
    await_passes(rig)
    rig.outbox.run("""UPDATE rowcast.outbox SET body = replace(body, '"three"', '3')""")
    rig.outbox.run("SELECT rowcast.retry()")
    quantity = "SELECT qty FROM order_items WHERE order_doc_id = 'order::1'"
    rig.await_(lambda: rig.target.column(quantity) == [3])
    await_passes(rig, 2)
    assert (differences(rig), rig.failures(), rig.target.column(quantity)) == ({}, {}, [3])


def test_a_discarded_change_is_an_open_difference_that_says_why(rig, couch):
    serve_orders(rig, couch)
    couch.save(full_order(1, "three"))
    rig.await_(rig.failures)
    rig.outbox.run("SELECT rowcast.discard(job => 'default')")
    await_passes(rig, 2)
    ((kind, state, detail),) = differences(rig, "kind, state, detail").values()
    assert (kind, state, rig.failures()) == ("discarded", "open", {})
    assert "was discarded" in detail and "three" in detail
    assert "was discarded" in rig.cli("verify", status=1).stdout

    couch.save(full_order(1, 3))
    await_closed(rig)


def test_a_job_that_began_in_mid_feed_is_not_filled_up(rig, couch):
    couch.save(*(full_order(number) for number in range(100, 105)))
    rig.configure(changes_feed={"since": couch.seq(couch.sequence)})
    serve_orders(rig, couch, orders=5)
    await_passes(rig, 2)
    assert (differences(rig), rig.target.count("orders")) == ({}, 5)
    assert "changes_feed.since" in rig.outbox.value("SELECT unchecked FROM rowcast.proof_status")


def test_a_job_that_runs_once_or_never_checks_makes_no_pass(rig, couch):
    service = serve_orders(rig, couch, every_seconds=0)
    checked = rig.state("spot_checked_at")
    rig.await_(lambda: rig.state("spot_checked_at") != checked)
    service.stop()
    rig.configure(verify={"every_seconds": 0.1})
    rig.once()
    assert rig.outbox.count("rowcast.proofs") == 0


# A source that must not be believed


def test_more_than_a_tenth_is_never_deleted_unasked(rig, couch):
    serve_orders(rig, couch)
    couch.purge(*(f"order::{number}" for number in range(5)))
    await_reason(rig, "order::0", "5 of the 40 rows of orders, which is more than a tenth")
    await_passes(rig, 2)
    assert rig.target.count("orders") == 40
    assert set(differences(rig).values()) == {("extra", "open")}


def test_a_source_that_is_down_stops_the_pass_and_says_so(rig, couch):
    serve_orders(rig, couch)
    couch.gate = lambda request: "_changes" not in request.path and Reply({"error": "down"}, 503)
    rig.await_(lambda: "503" in (rig.outbox.value("SELECT error FROM rowcast.proof_status") or ""))
    assert (differences(rig), rig.target.count("orders")) == ({}, 40)
    couch.gate = lambda request: None
    await_passes(rig)
    assert differences(rig) == {}


def test_a_source_that_was_replaced_costs_no_row(rig, couch):
    """Only the pass meets the new database. The relay goes on waiting at the old one."""
    serve_orders(rig, couch)
    with closing(Couch()) as other:
        other.created += 1
        other.save(*(full_order(number) for number in range(39)))
        couch.gate = lambda request: "_changes" not in request.path and other.reply(request)
        stopped = "SELECT error FROM rowcast.proof_status"
        rig.await_(lambda: rig.outbox.value(stopped) or rig.state() == "halted")
        assert (differences(rig), rig.target.count("orders")) == ({}, 40)


def test_a_pass_never_brings_back_an_older_revision(rig, couch):
    serve_orders(rig, couch)
    older = couch.latest["order::1"]
    couch.save(full_order(1, status="paid"))
    rig.await_(lambda: rig.target.value(STATUS) == "paid")
    with couch.changed:
        couch.latest["order::1"] = older
        couch.leaves["order::1"] = {older["doc"]["_rev"]: older["doc"]}
    await_reason(rig, "order::1", "older revision")
    await_passes(rig)
    assert rig.target.value(STATUS) == "paid"


def test_a_document_that_an_application_sent_is_not_deleted(rig, couch):
    serve_orders(rig, couch)
    rig.enqueue(full_order("sent"))
    await_reason(rig, "order::sent", "did not come from the feed")
    assert rig.target.count("orders") == 41


# With no source


def test_with_an_application_as_the_source_it_says_what_it_did_not_check(rig):
    rig.use(EXAMPLES)
    rig.configure(verify={"every_seconds": 0.1})
    rig.serve("apply")
    rig.enqueue(*(full_order(number) for number in range(30)))
    rig.await_drained()
    await_passes(rig)
    last = "SELECT documents, differences, unchecked FROM rowcast.proof_status"
    assert rig.outbox.rows(last) == [(30, 0, "values and lost changes, as the job has no feed")]

    delete_order(rig, 1)
    rig.target.run("INSERT INTO orders (doc_id) VALUES ('intruder')")
    await_reason(rig, "order::1", "no feed")
    await_reason(rig, "intruder", "no feed")
    rig.enqueue(full_order(1), {"_id": "intruder", "_deleted": True})
    await_closed(rig)
    assert rig.target.count("orders") == 30


# Its place


def test_a_pass_goes_on_from_its_place_after_a_restart(rig, couch):
    rig.use(mapping(parent("things", columns={"n": "$.n"})))
    rig.follow(couch)
    couch.save(*({"_id": f"t{number:04}", "n": number} for number in range(2500)))
    rig.once()
    rig.target.run("UPDATE things SET n = '-1' WHERE doc_id IN ('t0001', 't2400')")
    # So small a share that it rests for hours after each range, and stores its place after the first.
    rig.configure(verify={"cpu_share": 1e-6})
    service = rig.serve()
    rig.await_(lambda: rig.outbox.value("SELECT documents FROM rowcast.proofs"))
    service.stop()
    ((documents, place),) = rig.outbox.rows("SELECT documents, place::text FROM rowcast.proofs")
    assert 0 < documents < 2400 and json.loads(place)["sweep"]["stage"] == "source"

    couch.requests.clear()
    rig.configure(verify={"cpu_share": 1})
    rig.serve()
    rig.await_(lambda: rig.outbox.value("SELECT finished_at FROM rowcast.proofs"))
    assert rig.outbox.rows("SELECT documents, differences FROM rowcast.proofs") == [(2500, 2)]
    listings = [r for r in couch.requests if r.method == "GET" and r.path.endswith("_all_docs")]
    assert "startkey" in listings[0].query


def test_a_purge_that_a_backfill_met_first_is_mended(rig, couch):
    rig.follow(couch)
    couch.save(*(order(number) for number in range(20)))
    rig.use(mapping(parent("orders")))
    rig.once()
    couch.purge("order::4")
    rig.use(mapping(parent("orders", columns={"status": "$.status"})))
    rig.once(status=3)
    assert list(rig.failures()) == ["order::4"]

    rig.configure(verify={"every_seconds": 0.1})
    rig.serve()
    await_closed(rig)
    assert differences(rig) == {"order::4": ("extra", "mended")}
    assert rig.target.count("orders") == 19
    rig.await_(lambda: not rig.failures())


@pytest.mark.parametrize("mended_by", ["the pass", "verify --repair"])
def test_a_repair_leaves_a_shared_key_to_the_document_that_changed_last(rig, couch, mended_by):
    rig.follow(couch)
    rig.use(mapping(parent("stock", "code", {"code": "$.code", "who": "$._id"})))
    couch.save({"_id": "z", "code": "shared"}, {"_id": "a", "code": "shared"})
    rig.once()
    # The target forgets the earlier of the two, as in a restore that no receipt shows.
    for table in ("rowcast_contenders", "rowcast_ledger"):
        rig.target.run(
            f"DELETE FROM {table} WHERE doc_hash = (SELECT doc_hash FROM rowcast_ledger WHERE "
            "doc_id = 'z')"
        )
    rig.outbox.run("DELETE FROM rowcast.receipts")

    if mended_by == "the pass":
        rig.configure(verify={"every_seconds": 0.1})
        rig.serve()
        await_closed(rig)
        await_passes(rig)
        rig.await_drained(couch)
    else:
        rig.cli("verify", "--repair")
        rig.once()
    assert rig.target.count("rowcast_contenders") == 2
    assert rig.target.rows("SELECT code, who FROM stock") == [("shared", "a")]
