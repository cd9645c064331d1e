"""An outbox or a target that is not what it was."""

import pytest

from tests.support.documents import order
from tests.support.rig import EXAMPLES


@pytest.fixture
def rig(either):
    either.use(EXAMPLES / "order.json")
    return either


def backup(database, schema):
    """A function that puts the schema back as it is now."""
    dump = database.tool("pg_dump", "--schema", schema, "--clean")
    return lambda: database.psql(dump)


def quantities(rig):
    return dict(rig.target.rows("SELECT order_doc_id, qty FROM order_items"))


def halted_by(rig):
    return rig.state("halted_by")


def test_a_recreated_outbox_halts_and_is_adopted(rig):
    rig.apply(order(0), order(1, 1))
    rig.outbox.run("DROP SCHEMA rowcast CASCADE")
    rig.enqueue(order(1, 2))
    assert "re-created" in rig.once(status=1).stdout
    assert (halted_by(rig), quantities(rig), rig.outbox.count("rowcast.outbox")) == (
        "outbox",
        {"order::1": 1},
        1,
    )
    rig.cli("resume")
    rig.once()
    assert quantities(rig) == {"order::1": 2}


def test_an_outbox_recreated_under_running_nodes_is_noticed(rig):
    rig.serve("apply", workers=2)
    rig.enqueue(order(0), order(1, 1))
    rig.await_drained()
    rig.outbox.run("SET deadlock_timeout = '1min'; DROP SCHEMA rowcast CASCADE")
    rig.migrate()
    rig.enqueue(order(1, 2))
    rig.await_(lambda: halted_by(rig) == "outbox")
    rig.cli("resume")
    rig.await_drained()
    assert (quantities(rig), rig.state()) == ({"order::1": 2}, "running")


def test_a_second_outbox_halts_the_first_once_it_is_adopted(rig):
    rig.apply(order(1, 1))
    rig.configure(outbox={"schema": "second"})
    rig.once(status=1)
    rig.cli("resume")
    rig.once()
    rig.configure(outbox={"schema": "rowcast"})
    rig.apply(order(1, 2))
    assert (halted_by(rig), quantities(rig)) == ("outbox", {"order::1": 1})


@pytest.mark.parametrize("sequence", ["still behind", "past the ledger"])
def test_a_restored_outbox_drops_no_new_change_and_brings_back_no_old_one(rig, sequence):
    rig.apply()
    rig.enqueue(order(1, 1))
    restore = backup(rig.outbox, "rowcast")
    rig.apply(order(3), order(4), order(1, 2), order(2, 2))
    restore()
    rig.enqueue(order(2, 3))
    if sequence == "past the ledger":
        rig.outbox.run(
            "UPDATE rowcast.outbox SET created_at = created_at + interval '2 s' WHERE doc_id = "
            "'order::2'"
        )
        rig.enqueue(*(order(n) for n in range(5, 15)))
    assert "restored" in rig.once(status=1).stdout
    rig.cli("resume")
    assert "dropped a restored change to 'order::1'" in rig.once().stderr
    assert quantities(rig) == {"order::1": 2, "order::2": 3}


@pytest.mark.parametrize("fate", ["restored", "replaced", "ledger emptied"])
def test_a_target_that_lost_writes_halts_and_is_filled_again(rig, couch, fate):
    rig.follow(couch)
    couch.save(order(1, 1), order(2, 1))
    rig.once()
    restore = backup(rig.target, "public")
    couch.save(order(1, 2))
    couch.delete("order::2")
    rig.once()
    if fate == "restored":
        restore()
    elif fate == "replaced":
        rig.target.run("DROP SCHEMA public CASCADE")
    else:
        rig.target.run("TRUNCATE rowcast_ledger, orders CASCADE")
    assert "emptied, replaced or restored" in rig.once(status=1).stdout
    rig.cli("resume")
    rig.once()
    assert quantities(rig) == {"order::1": 2}


@pytest.mark.parametrize(
    "loss",
    [
        "TRUNCATE orders CASCADE",
        "TRUNCATE order_items",
        "DROP TABLE orders, order_items, order_tags",
    ],
)
def test_emptied_tables_are_filled_again(rig, couch, loss):
    rig.follow(couch)
    couch.save(*(order(n, n) for n in range(50)))
    rig.once()
    rig.target.run(loss)
    assert ("backfill" if "DROP" in loss else "missing from") in rig.once().stderr
    assert len(quantities(rig)) == 50
    assert "No changes" in rig.once().stdout
    assert rig.state("warning") is None


def test_emptied_tables_of_a_job_with_no_feed_stay_in_the_status(rig):
    rig.apply(order(1, 1))
    rig.target.run("TRUNCATE orders CASCADE")
    rig.cli("apply", "--once")
    assert "missing from orders" in rig.cli("status").stdout


def test_a_recreated_outbox_does_not_take_the_mappings_away(rig, couch):
    rig.follow(couch)
    couch.save(order(1, 1))
    rig.once()
    rig.outbox.run("DROP SCHEMA rowcast CASCADE")
    files = rig.config["output"].pop("schema_mappings")
    rig.configure()
    assert "this outbox has no mappings" in rig.once(status=2).stderr
    rig.configure(output={"schema_mappings": files})
    rig.once(status=1)
    rig.cli("resume")
    rig.once()
    rig.cli("verify", "--deep")
