"""A running job notices tables that were emptied or restored, with no full pass."""

import pytest

from tests.support.proving import (
    await_closed,
    delete_order,
    differences,
    full_order,
    has_its_orders,
    meanwhile,
    serve_orders,
)
from tests.support.rig import EXAMPLES

TABLES = ("orders", "order_items", "order_tags")


def test_a_busy_job_refills_its_tables_each_time_they_are_emptied(either, couch):
    rig = either
    serve_orders(rig, couch, orders=300, every_seconds=0)
    oldest = "orders WHERE doc_id IN (SELECT 'order::' || generate_series(0, 299))"
    with meanwhile(lambda number: couch.save(full_order(1000 + number)), pause=0.005):
        for _ in range(2):
            rig.target.run("TRUNCATE orders CASCADE")
            rig.await_(lambda: rig.target.count(oldest) == 300)
    rig.await_(lambda: has_its_orders(rig, couch))
    await_closed(rig)
    assert differences(rig)["orders"] == ("emptied", "mended")


def test_an_emptied_table_is_refilled_even_with_repair_none(on_a_server, couch):
    rig = on_a_server
    serve_orders(rig, couch, every_seconds=0, repair="none")
    rig.target.run("DELETE FROM order_items")
    rig.await_(lambda: has_its_orders(rig, couch))


def test_tables_restored_from_an_older_dump_are_found_and_mended(rig, couch):
    service = serve_orders(rig, couch, every_seconds=0)
    service.stop()
    for table in TABLES:
        rig.target.run(f"CREATE TABLE dump_{table} AS TABLE {table}")
    couch.save(*(full_order(number, 7, status="paid") for number in range(10)))
    rig.once()
    rig.target.run("TRUNCATE orders CASCADE")
    for table in TABLES:
        rig.target.run(f"INSERT INTO {table} TABLE dump_{table}")
    assert "10 stale" in rig.cli("verify", status=1).stdout

    rig.serve()
    rig.await_(lambda: has_its_orders(rig, couch))
    await_closed(rig)
    assert list(differences(rig, "found_by, state").values()) == [("spot check", "mended")] * 10


def test_what_a_spot_check_finds_brings_the_next_pass_forward(rig, couch):
    serve_orders(rig, couch, every_seconds=86_400, cpu_share=1)
    rig.await_(lambda: rig.outbox.value("SELECT checked_at FROM rowcast.proof_status"))
    rig.target.run("UPDATE order_items SET qty = 99 WHERE order_doc_id = 'order::1'")
    delete_order(rig, 2)
    rig.await_(lambda: has_its_orders(rig, couch))


def test_a_run_that_ends_mends_what_its_spot_check_found(rig, couch):
    serve_orders(rig, couch, every_seconds=0).stop()
    delete_order(rig, 2)
    rig.once()
    assert has_its_orders(rig, couch)
    assert differences(rig) == {"order::2": ("missing", "mended")}


@pytest.fixture
def loaded(rig, couch):
    rig.use(EXAMPLES)
    rig.follow(couch)
    couch.save(*(full_order(number) for number in range(30)))
    rig.once()
    return rig


def test_a_document_that_changes_during_a_refill_is_written_whole(loaded, couch):
    rig = loaded
    rig.target.run("TRUNCATE order_items")
    rig.cli("apply", "--once")
    assert rig.state("reread_reason") == "emptied"
    # This comes before the feed is read again, and leaves the items as they were.
    couch.save(full_order(1, status="paid"))
    rig.apply(couch.documents()["order::1"])
    assert rig.target.count("order_items WHERE order_doc_id = 'order::1'") == 2
    rig.once()
    assert has_its_orders(rig, couch)


def test_a_resync_ends_only_when_every_document_was_written_again(loaded, couch):
    rig = loaded
    rig.target.run("UPDATE order_items SET qty = 99 WHERE order_doc_id = 'order::1'")
    # The feed leaves this one out, as one that is edited while it is read may be.
    couch.latest["order::1"]["seq"] = 0
    assert "is done" in rig.cli("resync").stdout
    assert has_its_orders(rig, couch)
    assert not rig.target.count(f"rowcast_ledger WHERE version <= {rig.state('watermark')}")


def test_a_document_that_is_edited_during_a_resync_while_locked_is_written_whole(loaded, couch):
    rig = loaded
    rig.target.run("UPDATE order_items SET qty = 99 WHERE order_doc_id = 'order::1'")
    with rig.target.connect() as owner, owner.transaction():
        owner.execute("SELECT FROM orders WHERE doc_id = 'order::1' FOR UPDATE")
        resync = rig.start("resync")
        rig.await_(
            lambda: rig.outbox.count("rowcast.outbox WHERE attempts > 0 OR retry_at > now()")
        )
        couch.save(full_order(1, status="paid"))
        rig.enqueue(couch.documents()["order::1"])
    assert resync.wait() == 0
    assert has_its_orders(rig, couch)


def test_a_table_that_stays_locked_is_reported(rig, couch):
    service = serve_orders(rig, couch, every_seconds=0)
    with rig.target.connect() as owner, owner.transaction():
        owner.execute("LOCK TABLE order_items")
        service.says("spot checks keep meeting a lock")
