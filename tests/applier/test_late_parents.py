"""A document that failed on a key is tried again once something may have cured that."""

import threading
from contextlib import contextmanager

import pytest

from applier.applier import Applier
from applier.target import Target
from outbox.common.counters import Counters
from outbox.common.intervals import Intervals
from outbox.nodes import Node, new_node_id
from tests.support.documents import gone, mapping, parent, typed
from tests.support.rig import push_of

KEY = "varchar(50)"
ORDERS = mapping(parent("orders", columns={"buyer": typed("$.buyer", KEY)}), kind="order")
BUYERS = mapping(parent("buyers", columns={"name": typed("$._id", KEY)}), kind="buyer")


def order(number, buyer=None):
    return {"_id": f"o{number}", "type": "order", "buyer": buyer}


def buyer(name):
    return {"_id": name, "type": "buyer"}


@pytest.fixture
def rig(on_a_server):
    rig = on_a_server
    rig.use(ORDERS, BUYERS)
    rig.configure(processing={"max_attempts": 2})
    rig.apply()
    rig.target.run("CREATE UNIQUE INDEX by_name ON buyers (name)")
    rig.target.run(
        "ALTER TABLE orders ADD CONSTRAINT bought FOREIGN KEY (buyer) REFERENCES buyers (name)"
    )
    rig.apply(order(1, "ann"), order(2, "bob"))
    assert set(rig.failures()) == {"o1", "o2"}
    return rig


postgres_only = pytest.mark.parametrize("on_a_server", ["shared"], indirect=True)


def orders(rig):
    return rig.target.column("SELECT doc_id FROM orders")


def add_by_hand(rig, name):
    rig.target.run(f"INSERT INTO buyers (doc_id, name) VALUES ('{name}', '{name}')")


def log_updates(rig):
    """From now on, `updates` has every state that a row of the outbox is put in."""
    rig.outbox.run("""
        CREATE TABLE updates (doc_id text, has_failed boolean, is_claimed boolean);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO public.updates
            VALUES (NEW.doc_id, NEW.failed_at IS NOT NULL, NEW.locked_by IS NOT NULL);
            RETURN NEW;
        END $$;
        CREATE TRIGGER note AFTER UPDATE ON rowcast.outbox FOR EACH ROW EXECUTE FUNCTION note()""")


@contextmanager
def running(rig, interval):
    job = rig.job().with_applier(intervals=Intervals(audit=interval))
    stop = threading.Event()
    with Node(job.outbox, new_node_id("applier"), [job.name]) as node:
        applier = Applier(Target(job.applier), node, Counters(), stop, push_of(job))
        thread = threading.Thread(target=applier.run)
        thread.start()
        try:
            yield applier
        finally:
            stop.set()
            applier.wake.set()
            thread.join()


def test_the_run_that_brings_its_parent_writes_it(rig):
    rig.apply(buyer("ann"))
    assert (orders(rig), list(rig.failures())) == (["o1"], ["o2"])


def test_a_running_job_notices_a_parent_from_elsewhere_and_a_dropped_key(rig):
    with running(rig, 0.05):
        add_by_hand(rig, "ann")
        rig.await_(lambda: list(rig.failures()) == ["o2"])
        kind = "FOREIGN KEY" if rig.target.engine == "mysql" else "CONSTRAINT"
        rig.target.run(f"ALTER TABLE orders DROP {kind} bought")
        rig.await_(lambda: not rig.failures())
    assert orders(rig) == ["o1", "o2"]


@postgres_only
def test_a_unique_value_that_another_document_gives_up_is_taken(rig):
    rig.target.run("CREATE UNIQUE INDEX one_each ON orders (buyer)")
    rig.apply(buyer("ann"))
    rig.apply(order(3, "ann"))
    assert "one_each" in rig.failures()["o3"]
    rig.apply(gone("o1"))
    assert orders(rig) == ["o3"]


@postgres_only
def test_it_stays_failed_and_quiet_while_it_is_tried_in_vain(rig, caplog):
    rig.configure(output={"halt_on_failure": True})
    failed = "SELECT doc_id, failed_at, attempts FROM rowcast.failed"
    before = rig.outbox.rows(failed)
    log_updates(rig)
    caplog.clear()
    rig.apply(buyer("cy"))
    assert rig.outbox.rows("SELECT DISTINCT has_failed FROM updates WHERE doc_id = 'o1'") == [
        (True,)
    ]
    assert (rig.outbox.rows(failed), rig.state(), caplog.text) == (before, "running", "")


@postgres_only
def test_nothing_is_tried_while_nothing_changes(rig):
    log_updates(rig)
    rig.apply()
    with running(rig, 0.02):
        for _ in range(3):
            last = rig.state("spot_checked_at")
            rig.await_(lambda: rig.state("spot_checked_at") != last)  # noqa: B023
    assert rig.outbox.count("updates") == 0


@postgres_only
def test_a_busy_job_tries_only_some_of_many_at_a_time(rig):
    rig.apply(*(order(n, f"b{n}") for n in range(3, 1200)))
    log_updates(rig)
    add_by_hand(rig, "b1199")
    with running(rig, 3600) as applier:
        for number in range(5):
            rig.enqueue(buyer(f"other{number}"))
            applier.wake.set()
            rig.await_drained()
    assert rig.outbox.count("updates WHERE has_failed AND is_claimed") == 500
    # Each of them has its turn, however often the tables change.
    with running(rig, 0.02):
        names = iter(range(10**6))
        rig.await_(lambda: add_by_hand(rig, f"more{next(names)}") or orders(rig))
    assert orders(rig) == ["o1199"]


@postgres_only
def test_a_newer_change_is_not_overwritten(rig):
    rig.outbox.run("CREATE TABLE kept AS SELECT * FROM rowcast.outbox WHERE doc_id = 'o1'")
    rig.apply(order(1))
    rig.outbox.run("INSERT INTO rowcast.outbox OVERRIDING SYSTEM VALUE SELECT * FROM kept")
    rig.apply(buyer("ann"))
    assert rig.target.rows("SELECT doc_id, buyer FROM orders") == [("o1", None)]
    assert list(rig.failures()) == ["o2"]


@postgres_only
def test_one_that_now_fails_for_another_reason_is_left_alone(rig):
    rig.target.run("ALTER TABLE orders ADD CONSTRAINT no_ann CHECK (buyer <> 'ann')")
    rig.apply(buyer("ann"))
    assert "no_ann" in rig.failures()["o1"]
    log_updates(rig)
    rig.apply(buyer("cy"))
    assert rig.outbox.count("updates WHERE doc_id = 'o1'") == 0
