"""Whatever is tried again has a limit, and then a cause that is reported."""

import logging

import pytest

from applier.bound_mappings import BoundMappings, OutOfDate
from applier.engines.errors import LockWait
from applier.tasks import add_foreign_keys
from outbox.common.errors import Halt, Outage
from outbox.jobs import halt
from tests.support.documents import order
from tests.support.rig import EXAMPLES

# Each of these would otherwise spin until the suite's own limit.
pytestmark = pytest.mark.timeout(60)


@pytest.fixture
def rig(on_a_server):
    on_a_server.use(EXAMPLES / "order.json")
    on_a_server.configure(processing={"max_attempts": 2}, retry={"max_retries": 1})
    on_a_server.apply(order(0, 1) | {"_rev": "1-a"})
    return on_a_server


postgres_only = pytest.mark.parametrize("on_a_server", ["shared"], indirect=True)
with_own_indexes = pytest.mark.parametrize("on_a_server", ["shared", "mariadb"], indirect=True)


def make_unique(rig, columns):
    length = "(100)" if rig.target.engine == "mysql" else ""
    listed = ", ".join(f"{column}{length}" for column in columns)
    rig.target.run(f"CREATE UNIQUE INDEX owners_own ON rowcast_ledger ({listed})")


@with_own_indexes
def test_two_documents_fail_though_the_ledger_is_unique_on_their_ids(rig):
    make_unique(rig, ["job", "doc_id"])
    rig.apply(order(1, "one"), order(2, "two"), order(3, 3))
    assert set(rig.failures()) == {"order::1", "order::2"}
    assert not any("owners_own" in error for error in rig.failures().values())
    assert rig.target.column("SELECT doc_id FROM rowcast_ledger") == ["order::0", "order::3"]


@with_own_indexes
def test_an_entry_that_the_ledger_always_refuses_fails_its_document(rig):
    make_unique(rig, ["rev"])
    rig.apply(order(1, 1) | {"_rev": "1-a"}, order(2, 2) | {"_rev": "1-b"})
    assert list(rig.failures()) == ["order::1"]
    assert "owners_own" in rig.failures()["order::1"]
    assert rig.target.column("SELECT doc_id FROM orders") == ["order::0", "order::2"]


@with_own_indexes
def test_a_document_fails_though_it_cannot_be_locked_in_the_ledger(rig, caplog):
    make_unique(rig, ["job"])
    rig.apply(order(1, "one"))
    assert "qty" in rig.failures()["order::1"]
    assert "owners_own" in caplog.text


@postgres_only
def test_a_failure_that_waits_for_a_lock_on_the_ledger_says_so(rig):
    rig.enqueue(order(0, "one"))
    with rig.hand() as hand, rig.target.connect() as user:
        user.execute("SELECT FROM rowcast_ledger FOR UPDATE")
        hand.settle(hand.claim())
    assert "lock" in rig.outbox.value("SELECT error FROM rowcast.outbox WHERE retry_at IS NOT NULL")
    rig.apply()
    assert "qty" in rig.failures()["order::0"]


@pytest.mark.parametrize(
    "change",
    ["rowcast_jobs SET epoch = epoch - 1", "rowcast_ledger SET epoch = epoch * 2"],
    ids=["older binding", "entries from a fast clock"],
)
def test_an_epoch_behind_the_ledgers_halts_the_job_until_it_is_resumed(rig, change):
    rig.target.run(f"UPDATE {change}")
    rig.apply(order(0, 2))
    assert rig.state("halted_by") == "target"
    assert "rowcast_jobs" in rig.state("reason") and "rowcast resume" in rig.state("reason")
    rig.outbox.run("SELECT rowcast.resume()")
    rig.apply()
    assert (rig.state(), rig.target.column("SELECT qty FROM order_items")) == ("running", [2])


@postgres_only
def test_a_version_that_can_never_be_stored_is_reported(rig):
    rig.outbox.run("UPDATE rowcast.jobs SET mappings_version = 7")
    rig.use(EXAMPLES)
    with pytest.raises(Outage, match=r"version 2 .* cannot be stored"):
        rig.apply()


@postgres_only
def test_columns_that_never_stop_changing_are_reported(rig, monkeypatch):
    def changed(*_):
        raise OutOfDate("The columns of orders have changed.")

    monkeypatch.setattr(BoundMappings, "confirm_columns", changed)
    with pytest.raises(Outage, match="The columns of orders have changed"):
        rig.apply(order(1, 1))


@postgres_only
def test_rows_that_can_never_be_acknowledged_are_reported(rig):
    rig.outbox.run("""
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER keep BEFORE DELETE ON rowcast.outbox FOR EACH ROW EXECUTE FUNCTION keep()""")
    with pytest.raises(Outage, match="claim"):
        rig.apply(order(1, 1))


@postgres_only
def test_a_foreign_key_that_keeps_waiting_for_a_lock_is_reported(rig, monkeypatch, caplog):
    def locked(*_):
        raise LockWait("canceling statement due to lock timeout")

    rig.target.run("DROP TABLE order_items")
    rig.outbox.run("UPDATE rowcast.jobs SET source = 'a feed', caught_up = false")
    monkeypatch.setattr(add_foreign_keys, "add_unvalidated_key", locked)
    task = add_foreign_keys.AddForeignKeys(0, once=False, has_source=False)
    with rig.hand() as hand, caplog.at_level(logging.WARNING):
        for _ in range(8):
            task.run_once(hand.session)
    assert caplog.text.count("the foreign key of order_items") == 1


@postgres_only
def test_an_applier_that_is_late_with_its_halt_does_not_undo_a_resume(rig):
    with rig.hand() as hand:
        for _ in range(2):
            halt(hand.claims.database, "default", Halt("outbox", "It was re-created."))
            resumed = rig.outbox.value("SELECT rowcast.resume()")
    assert (resumed, rig.state("adopt")) == (0, "outbox")
