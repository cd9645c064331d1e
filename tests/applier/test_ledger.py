"""Each of the ledger's rules, with its race forced."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from applier.tasks.prune_ledger import PruneLedger
from applier.writing.writer import ClaimLost
from outbox.common.counters import Count
from tests.support.documents import child, gone, mapping, order, parent, typed
from tests.support.rig import EXAMPLES
from tests.support.targets.checks import add_check

BY_CODE = mapping(
    parent("stock", "code", {"code": typed("$.code", "integer"), "who": "$._id", "n": "$.n"}),
    child("bins", "stock", "$.list", {"bin": "$"}, link="code", references="code"),
    kind="stock",
)
NESTED = mapping(
    parent("carts", columns={"n": "$.n"}),
    child("cart_lines", "carts", "$.list", {"v": "$"}, link="cart", primary_key="id"),
    child(
        "parts",
        "cart_lines",
        "$",
        {"v": "$", "n": {"path": "$.code", "from": "root"}},
        "line",
        "id",
    ),
    kind="cart",
)


@pytest.fixture
def rig(anywhere):
    return anywhere


def stock(doc_id, code, **fields):
    return {"_id": doc_id, "type": "stock", "code": code, "list": [doc_id], **fields}


def quantities(rig):
    return rig.target.column("SELECT qty FROM order_items")


@pytest.mark.parametrize("newer", [order(1, 2), gone("order::1")])
def test_a_late_write_is_dropped(rig, newer):
    rig.use(EXAMPLES)
    rig.enqueue(order(1, 1), newer)
    with rig.hand() as slow, rig.hand() as quick:
        old = slow.claim(1)
        quick.settle(quick.claim())
        slow.settle(old)
    assert quantities(rig) == [item["qty"] for item in newer.get("items", [])]
    assert (slow.counters[Count.SUPERSEDED], rig.outbox.count("rowcast.outbox")) == (1, 0)


def test_a_new_document_is_locked_before_it_is_read(on_a_server):
    """Both appliers find no entry. The second must still see what the first wrote."""
    rig = on_a_server
    rig.use(EXAMPLES)
    rig.enqueue(order(1, 1), {"_id": "order::1", "type": "product"})
    with rig.hand() as first, rig.hand() as second, ThreadPoolExecutor(1) as pool:
        as_order, as_product = first.claim(1), second.claim(1)
        commit, racing = first.session.target.engine.driver.commit, []

        def commit_once_the_other_waits():
            racing.append(pool.submit(second.settle, as_product))
            rig.await_(lambda: rig.target.lock_waits() or racing[0].done())
            commit()

        first.session.target.engine.driver.commit = commit_once_the_other_waits
        first.settle(as_order)
        racing[0].result()
    rig.apply()
    assert (rig.target.count("orders"), rig.target.count("products")) == (0, 1)


def test_a_node_that_slept_through_a_pruning_revives_nothing(rig):
    rig.use(EXAMPLES)
    rig.configure(processing={"tombstone_retention_seconds": 0})
    rig.enqueue(order(1, 1), gone("order::1"))
    rig.outbox.run("UPDATE rowcast.outbox SET created_at = created_at - interval '1 hour'")
    with rig.hand() as sleeper, rig.hand() as other:
        stale = sleeper.claim(1)
        other.settle(other.claim())
        rig.enqueue(order(2))
        other.settle(other.claim())
        PruneLedger(other.session.settings).run_once(other.session)
        assert rig.target.count("rowcast_ledger") == 2, (
            "the older row in the outbox keeps the tombstone"
        )
        rig.outbox.run("SELECT rowcast.release()")
        other.settle(other.claim())
        PruneLedger(other.session.settings).run_once(other.session)
        assert rig.target.count("rowcast_ledger") == 1
        with pytest.raises(ClaimLost):
            sleeper.settle(stale)
    assert rig.target.column("SELECT doc_id FROM orders") == ["order::2"]


def test_rewriting_a_table_rewrites_its_descendants(rig):
    lines = child("cart_lines", "carts", "$.lines", {"sku": "$.sku"}, primary_key="id")
    rig.use(
        mapping(
            parent("carts"),
            lines,
            child("parts", "cart_lines", "$.parts", {"v": "$"}, "line", "id"),
        )
    )
    for sku in ("old", "new"):
        rig.apply({"_id": "a", "lines": [{"sku": sku, "parts": ["same"]}]})
    assert rig.target.rows("SELECT sku, v FROM cart_lines JOIN parts ON line = id") == [
        ("new", "same")
    ]


def test_a_key_that_is_handed_over_survives_the_late_move(rig):
    rig.use(BY_CODE)
    rig.apply(stock("a", 1))
    rig.enqueue(stock("a", 2), stock("b", 1))
    with rig.hand() as slow, rig.hand() as quick:
        move = slow.claim(1)
        quick.settle(quick.claim())
        slow.settle(move)
    assert rig.target.rows("SELECT code, who FROM stock") == [(1, "b"), (2, "a")]
    assert rig.target.rows("SELECT code, bin FROM bins") == [(1, "b"), (2, "a")]


def test_unchanged_children_are_written_when_a_key_is_taken_back(rig):
    rig.use(BY_CODE)
    for document in (stock("a", 1), stock("b", 1), stock("a", 1, n=2)):
        rig.apply(document)
    assert rig.target.rows("SELECT code, bin FROM bins") == [(1, "a")]


def test_a_superseded_row_is_never_marked_failed(rig):
    rig.use(EXAMPLES)
    rig.configure(output={"halt_on_failure": True})
    rig.enqueue(order(1, "bad"), order(1, 2), order(2, "bad"), order(2, 3))
    with rig.hand() as slow, rig.hand() as quick:
        bad = slow.claim(1)
        quick.settle(quick.claim(1))
        slow.settle(bad)
        # Here the newer row has not been applied yet.
        slow.settle(slow.claim(1))
        slow.settle(slow.claim(1))
    assert (rig.failures(), rig.state(), quantities(rig)) == ({}, "running", [2, 3])


def test_a_document_has_one_failure_the_latest(rig):
    rig.use(EXAMPLES)
    rig.apply(order(1, "first"))
    rig.apply(order(1, "second"))
    assert [
        "second" in error
        for _, error in rig.outbox.rows("SELECT doc_id, error FROM rowcast.failed")
    ] == [True]


changes = st.builds(
    lambda doc_id, kind, code, n, listed: (
        {"_id": doc_id, "type": kind, "code": code, "n": n, "list": listed}
        if kind
        else gone(doc_id)
    ),
    st.sampled_from("abcd"),
    st.sampled_from(["stock", "stock", "stock", "cart", "cart", "other", None]),
    st.integers(1, 3),
    st.integers(1, 2),
    st.lists(st.sampled_from("xy"), max_size=2),
)


def model(history):
    """The tables, from the latest revisions alone."""
    latest = {d["_id"]: (version, d) for version, d in enumerate(history)}
    live = [d for _, d in sorted(latest.values()) if "type" in d]
    owners = {d["code"]: d for d in live if d["type"] == "stock"}.values()
    carts = [d for d in live if d["type"] == "cart"]
    return [
        [(d["code"], d["_id"], str(d["n"])) for d in owners],
        [(d["code"], v) for d in owners for v in d["list"]],
        [(d["_id"], str(d["n"])) for d in carts],
        [(d["_id"], v, v, str(d["code"])) for d in carts for v in d["list"]],
        [(d["_id"],) for d in live if d["type"] == "other"],
    ]


QUERIES = [
    "SELECT code, who, n FROM stock",
    "SELECT code, bin FROM bins",
    "SELECT doc_id, n FROM carts",
    "SELECT cart, l.v, p.v, p.n FROM cart_lines l LEFT JOIN parts p ON p.line = l.id",
    "SELECT doc_id FROM documents",
]


def test_any_order_repetition_and_batching_gives_the_same_tables(rig):
    rig.use(BY_CODE, NESTED)
    with rig.hand() as hand:

        @settings(max_examples=120)
        @given(st.lists(changes, min_size=1, max_size=12), st.randoms(use_true_random=False))
        def check(history, rng):
            for table in ("parts", "cart_lines", "carts", "bins", "stock", "documents"):
                rig.target.run(f"DELETE FROM {table}")
            for table in ("ledger", "keys", "contenders"):
                rig.target.run(f"DELETE FROM rowcast_{table}")
            rig.enqueue(*history)
            rows = hand.claim()
            rig.outbox.run("DELETE FROM rowcast.outbox")
            deliveries = rows + rng.choices(rows, k=rng.randint(0, 4))
            rng.shuffle(deliveries)
            while deliveries:
                size = rng.randint(1, 4)
                batch, deliveries = (
                    {row.sequence_id: row for row in deliveries[:size]},
                    deliveries[size:],
                )
                for row in batch.values():
                    rig.outbox.run(
                        "INSERT INTO rowcast.outbox (sequence_id, created_at, doc_id, deleted, "
                        "body) VALUES (%s, %s, %s, %s, %s)",
                        *(row.sequence_id, row.created_at, row.doc_id, row.deleted, row.body),
                    )
                hand.settle(hand.claim())
            assert [rig.target.rows(query) for query in QUERIES] == [
                sorted(t, key=repr) for t in model(history)
            ]
            assert rig.outbox.count("rowcast.outbox") == 0

        check()


def test_concurrent_writers_whose_clocks_cross_a_little_are_no_restore(rig):
    rig.use(EXAMPLES)
    rig.enqueue(order(1, 1), order(1, 2))
    with rig.hand() as hand:
        old, new = hand.claim()
        hand.settle([new])
        hand.settle([replace(old, created_at=new.created_at + timedelta(milliseconds=5))])
    assert quantities(rig) == [2]


def test_a_bad_earlier_holder_of_a_key_does_not_fail_the_one_that_lets_go(rig):
    rig.use(BY_CODE)
    rig.apply()
    add_check(rig, "stock", "who <> 'bad'")
    rig.apply(stock("bad", 1), stock("good", 1))
    rig.apply(stock("good", 2))
    assert (rig.target.rows("SELECT code, who FROM stock"), rig.failures()) == ([(2, "good")], {})


def test_a_merged_row_that_two_documents_bring_goes_to_the_newer(rig):
    seen = child(
        "seen", "carts", "$.skus", {"sku": "$"}, primary_key="sku", replace_strategy="merge"
    )
    rig.use(mapping(parent("carts"), seen))
    rig.enqueue({"_id": "older", "skus": ["x", "y"]}, {"_id": "newer", "skus": ["x"]})
    with rig.hand() as slow, rig.hand() as quick:
        late = slow.claim(1)
        quick.settle(quick.claim())
        slow.settle(late)
    assert rig.target.rows("SELECT sku, doc_id FROM seen") == [("x", "newer"), ("y", "older")]
    rig.apply({"_id": "older", "skus": ["x", "y"]})
    assert rig.target.column("SELECT doc_id FROM seen") == ["older", "older"]
