"""What a claim costs, counted in rows touched and never in time."""

import threading

import pytest

from applier.applier import Applier
from applier.batch.sizing import BatchSize
from applier.target import Target
from outbox.common.counters import Counters
from outbox.nodes import Node
from tests.support.rig import push_of

TOUCHED = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int FROM pg_class
    WHERE relnamespace = 'rowcast'::regnamespace AND relname LIKE 'outbox%'"""


def fill(rig, count, column="rev", value="NULL"):
    rig.outbox.run(f"""
        INSERT INTO rowcast.outbox (doc_id, body, {column})
        SELECT n::text, '{{}}', {value} FROM generate_series(1, {count}) AS n""")


def touched(hand, action):
    with hand.claims.database.transaction() as connection:
        before = connection.execute(TOUCHED).fetchone()[0]
        result = action()
        return result, connection.execute(TOUCHED).fetchone()[0] - before


@pytest.mark.parametrize("analysed", ["when empty", "when full"])
@pytest.mark.parametrize(
    "ahead",
    [
        ("rev", "NULL"),
        ("failed_at, error", "now(), 'x'"),
        ("retry_at, error", "'infinity', 'x'"),
        ("job", "'another'"),
    ],
    ids=["waiting", "failed", "delayed", "another job's"],
)
def test_with_200_000_rows_a_claim_touches_about_one_batch(rig, ahead, analysed):
    with rig.hand() as hand:
        rig.outbox.run("VACUUM ANALYZE rowcast.outbox")
        for _ in range(8):
            fill(rig, 1)
            hand.settle(hand.claim(100))
        fill(rig, 200_000, *ahead)
        fill(rig, 100)
        if analysed == "when full":
            rig.outbox.run("ANALYZE rowcast.outbox")
        rows, count = touched(hand, lambda: hand.claim(100))
        assert (len(rows), count <= 300) == (100, True), count
        done, count = touched(hand, lambda: hand.claims.acknowledge(rows, rows[0]))
        assert (done, count <= 500) == (True, True), count
        for ask in (
            hand.claims.drained,
            lambda: hand.claims.wake_delayed(100),
            lambda: hand.claims.caught_up(feed_ended=False),
        ):
            assert touched(hand, ask)[1] <= 300


def test_claims_step_over_rows_that_an_old_snapshot_keeps(rig):
    with rig.hand() as hand, rig.outbox.connect() as old:
        old.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        fill(rig, 20_000)
        while rows := hand.claim(5000):
            hand.claims.acknowledge(rows, None)
        fill(rig, 10)
        hand.claims.sweep_due = float("inf")
        rows, count = touched(hand, lambda: hand.claims.claim(100))
    assert (len(rows), count <= 30) == (10, True), count


def test_a_claim_is_bounded_in_bytes(rig):
    rig.enqueue(*({"_id": str(n), "text": "x" * 3_000_000} for n in range(5)))
    with rig.hand() as hand:
        assert (len(hand.claim()), hand.claims.filled) == (2, True)


def test_a_batch_size_of_one_gives_each_document_a_transaction(rig):
    rig.configure(processing={"max_batch_size": 1})
    rig.apply(*({"_id": str(n)} for n in range(5)))
    assert rig.target.value("SELECT count(DISTINCT xmin::text) FROM documents") == 5


def test_the_batch_size_follows_the_time_goal():
    size = BatchSize(seconds=1, minimum=10, maximum=2000)
    sizes = []
    for rows, seconds in ((500, 5), (3, 0.001), (100, 0.001), (200, 1000)):
        size.record(rows, seconds)
        sizes.append(size.rows)
    assert sizes == [100, 100, 200, 10]


def test_a_burst_of_notifications_causes_few_claims(rig):
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.migrate()
    job, stop, claims = rig.job(), threading.Event(), []
    with Node(job.outbox, "applier-1", ["default"]) as node:
        applier = Applier(Target(job.applier), node, Counters(), stop, push_of(job))
        claim = applier._claims.claim
        applier._claims.claim = lambda size: claims.append(size) or claim(size)
        thread = threading.Thread(target=applier.run)
        thread.start()
        rig.await_(lambda: claims)
        rig.enqueue({"_id": "a"})
        for _ in range(5000):
            applier.wake.set()
        rig.await_drained()
        stop.set()
        applier.wake.set()
        thread.join()
    assert len(claims) < 500
