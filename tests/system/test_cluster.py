"""Nodes that join, leave, die and freeze."""

import os
import signal
import sys
from contextlib import ExitStack, closing

import pytest

from outbox.changes import Change
from outbox.jobs import job_state
from outbox.leases import Lease, LeaseLost
from outbox.nodes import Node
from tests.support.documents import gone, order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES, Rig
from tests.support.sources.couchdb import Couch
from tests.support.targets.postgres import Postgres

# A build in which one document takes its worker down.
FRAGILE = """
import os
from applier.mapping.rows.mapper import Mapper
from rowcast.cli import main
sound = Mapper.map
Mapper.map = lambda self, change: os.abort() if change.doc_id == "order::13" else sound(self, change)
main()
"""


@pytest.fixture
def rig(either):
    either.use(EXAMPLES / "order.json")
    either.configure(outbox={"heartbeat_timeout_seconds": 2})
    return either


def quantities(rig):
    return dict(rig.target.rows("SELECT order_doc_id, qty FROM order_items"))


def node(rig, column="id", role="applier"):
    return rig.outbox.value(
        f"SELECT {column} FROM rowcast.nodes WHERE role = %s ORDER BY started_at", role
    )


def stopped_mid_write(rig, number, *documents):
    """A service that gets the signal inside the transaction for these documents."""
    service = rig.serve("apply")
    rig.enqueue(order(0))
    rig.await_drained()
    with rig.target.connect() as blocker:
        blocker.execute("LOCK order_items")
        rig.enqueue(*documents)
        rig.await_(rig.target.lock_waits)
        service.signal(number)
    return service


@pytest.mark.processes
def test_a_dead_nodes_edit_and_delete_apply_with_no_further_change(rig):
    rig.apply(order(1, 1), order(2, 1))
    stopped_mid_write(rig, signal.SIGKILL, order(1, 2), gone("order::2"))
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.serve("apply")
    rig.await_drained()
    assert (quantities(rig), rig.outbox.count("rowcast.nodes")) == ({"order::1": 2}, 1)


@pytest.mark.parametrize("newer", [order(1, 2), gone("order::1")], ids=["edit", "delete"])
@pytest.mark.processes
def test_a_frozen_node_wakes_and_the_newer_state_stands(rig, newer):
    frozen = stopped_mid_write(rig, signal.SIGSTOP, order(1, 1))
    other = rig.serve("apply")
    rig.enqueue(newer)
    rig.await_drained()
    other.stop()
    frozen.signal(signal.SIGCONT)
    rig.enqueue(order(2, 5))
    rig.await_drained()
    assert quantities(rig) == {"order::2": 5} | ({} if "_deleted" in newer else {"order::1": 2})
    rig.await_(lambda: node(rig))


@pytest.mark.processes
def test_a_clean_stop_returns_claims_at_once(rig):
    rig.configure(outbox={"heartbeat_timeout_seconds": 3600})
    service = rig.serve("apply")
    rig.await_(lambda: rig.target.exists("order_items"))
    with rig.target.connect() as blocker:
        blocker.execute("LOCK order_items")
        rig.enqueue(order(1, 1))
        rig.await_(rig.target.lock_waits)
        assert service.stop() == 0
    assert rig.outbox.rows("SELECT locked_by, attempts, crashes FROM rowcast.outbox") == [
        (None, 0, 0)
    ]
    assert node(rig) is None


def test_a_claim_of_an_unknown_node_returns_when_it_expires(rig):
    rig.enqueue(order(1, 1))
    rig.outbox.run(
        "UPDATE rowcast.outbox SET locked_by = 'ghost', lock_expiry = now() + interval '0.2 s'"
    )
    rig.apply()
    assert quantities(rig) == {"order::1": 1}


@pytest.mark.processes
def test_a_worker_that_dies_is_replaced(rig):
    rig.serve("apply")
    first = node(rig)
    os.kill(node(rig, "pid"), signal.SIGKILL)
    rig.enqueue(order(1, 1))
    rig.await_drained()
    assert node(rig) != first


@pytest.mark.processes
def test_workers_leave_when_their_supervisor_is_killed(rig):
    service = rig.serve("apply", workers=2)
    service.popen.kill()
    rig.await_(lambda: node(rig) is None)


@pytest.mark.processes
def test_a_document_that_kills_its_worker_fails_without_its_neighbours(rig):
    rig.enqueue(*(order(n, 1) for n in range(30)))
    rig.once("--workers", 1, command=[sys.executable, "-c", FRAGILE], status=3)
    assert list(rig.failures()) == ["order::13"]
    assert "worker died" in rig.failures()["order::13"]
    assert len(quantities(rig)) == 29


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM])
@pytest.mark.processes
def test_a_standby_relay_takes_over(rig, couch, number):
    rig.follow(couch)
    rig.migrate()
    first = rig.start("relay")
    couch.save(order(1))
    rig.await_(lambda: rig.state("checkpoint") == couch.seq(1))
    rig.start("relay").says("standing by")
    first.signal(number)
    couch.save(order(2))
    rig.await_(lambda: rig.state("checkpoint") == couch.seq(2))
    first.signal(signal.SIGCONT)
    if number == signal.SIGSTOP:
        first.says("standing by")
    assert rig.outbox.column("SELECT doc_id FROM rowcast.outbox") == ["order::1", "order::2"]


def test_a_relay_that_stands_by_withdraws_its_trouble(rig, couch):
    rig.migrate()
    troubled = "rowcast.nodes WHERE trouble IS NOT NULL"
    with closing(Couch()) as other_address:
        first = rig.start("relay", "--source", other_address.url)
        rig.await_(lambda: rig.state("caught_up"))
        other_address.gate = lambda request: Reply({"error": "unavailable"}, 503)
        rig.outbox.run("UPDATE rowcast.jobs SET lease_term = lease_term + 1")
        rig.await_(lambda: rig.outbox.count(troubled))
        rig.start("relay", "--source", couch.url)
        first.says("standing by")
        rig.await_(lambda: not rig.outbox.count(troubled))


def test_a_deposed_relay_commits_nothing(rig):
    rig.migrate()
    old, new = (Node(rig.job().outbox, f"relay-{name}", ["default"]) for name in ("old", "new"))
    with old.connect() as one, new.connect() as other:
        job_state(one, "default")
        lease = Lease.take(one, old, "default")
        assert Lease.take(other, new, "default") is None
        rig.outbox.run("UPDATE rowcast.jobs SET lease_expiry = now()")
        assert Lease.take(other, new, "default")
        with pytest.raises(LeaseLost):
            lease.commit([Change("a", None, True, None)], checkpoint="9", caught_up=False)
    assert (rig.outbox.count("rowcast.outbox"), rig.state("checkpoint")) == (0, None)


def test_listening_resumes_and_a_row_from_the_gap_is_applied(rig):
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.serve("apply")
    listeners = (
        "pg_stat_activity WHERE datname = current_database() AND query ~ '^(LISTEN|SELECT 1$)'"
    )
    rig.await_(lambda: rig.outbox.count(listeners))
    rig.outbox.run(f"SELECT pg_terminate_backend(pid, 5000) FROM {listeners}")
    for number in (1, 2):
        rig.enqueue(order(number, 1))
        rig.await_drained()
    assert (len(quantities(rig)), rig.outbox.count(listeners)) == (2, 1)


def test_poll_fixed_rate_does_not_listen(rig):
    rig.configure(outbox={"poll_fixed_rate": True, "poll_interval_seconds": 0.1})
    rig.serve("apply")
    for number in (1, 2):
        rig.enqueue(order(number, 1))
        rig.await_drained()
    assert not rig.outbox.count(
        "pg_stat_activity WHERE datname = current_database() AND query ~ '^LISTEN'"
    )


def test_a_row_that_commits_after_a_later_one_is_applied(rig):
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.serve("apply")
    with rig.outbox.connect() as slow:
        slow.execute("INSERT INTO rowcast.outbox (doc_id, body) VALUES ('early', '{}')")
        rig.enqueue({"_id": "late"})
        rig.await_drained()
    rig.await_drained()
    assert rig.target.column("SELECT doc_id FROM documents") == ["early", "late"]


@pytest.mark.processes
def test_the_relay_pauses_at_the_backlog_limit(rig, couch):
    rig.follow(couch)
    rig.configure(outbox={"max_backlog": 100})
    couch.save(*(order(n) for n in range(3000)))
    relay = rig.start("relay", "--once")
    relay.says("pausing")
    assert rig.outbox.count("rowcast.outbox") < 1000
    rig.serve("apply")
    assert relay.wait() == 0
    rig.await_drained(couch)
    assert rig.target.count("orders") == 3000


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.processes
def test_a_target_crash_loses_no_acknowledged_change(tmp_path, database, shared):
    # Left to itself, this server would keep a relaxed commit in memory for ten seconds.
    with closing(Postgres(wal_writer_delay="10s")) as server, ExitStack() as stack:
        target = server.new_database()
        target.run(f"ALTER DATABASE {target.name} SET synchronous_commit = off")
        rig = stack.enter_context(closing(Rig(tmp_path, target if shared else database, target)))
        rig.configure(outbox={"heartbeat_timeout_seconds": 1})
        rig.apply()
        rig.enqueue({"_id": "a"})
        service = rig.serve("apply")
        rig.await_drained()
        target.run("CHECKPOINT")
        rig.enqueue({"_id": "b"})
        rig.await_drained()
        server.crash()
        target.disconnect()
        server.start()
        rig.enqueue({"_id": "c"})
        rig.await_drained()
        service.stop()
        assert (target.count("documents"), rig.state()) == (3, "running")
