"""What every engine must do alike."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from outbox.common.counters import Count
from tests.support.documents import child, gone, mapping, order, parent, product, typed
from tests.support.rig import EXAMPLES
from tests.support.targets.checks import add_check, is_old_mysql


@pytest.fixture
def rig(anywhere):
    anywhere.use(EXAMPLES)
    return anywhere


def use(rig, *mappings, **rules):
    rig.use(*mappings, **rules)
    return rig.target


def items(rig):
    return rig.target.rows("SELECT order_doc_id, qty FROM order_items")


def as_json(value):
    return json.loads(value, parse_float=Decimal)


def test_a_document_is_written_edited_and_deleted(rig):
    rig.apply(order(1, 1, 2, tags=["a"]), order(2, 3))
    assert items(rig) == [("order::1", 1), ("order::1", 2), ("order::2", 3)]
    rig.apply(order(1, 2, status="paid"), gone("order::2"))
    assert rig.target.rows("SELECT doc_id, status FROM orders") == [("order::1", "paid")]
    assert (items(rig), rig.target.count("order_tags")) == ([("order::1", 2)], 0)
    assert rig.outbox.count("rowcast.outbox") == 0


def test_an_unmatched_document_goes_to_the_json_table(rig):
    rig.apply({"_id": "x", "_rev": "1-a", "n": [1, {"é": None}]})
    ((doc_id, rev, body),) = rig.target.rows("SELECT doc_id, rev, body FROM documents")
    assert (doc_id, rev, as_json(body)) == (
        "x",
        "1-a",
        {"_id": "x", "_rev": "1-a", "n": [1, {"é": None}]},
    )


def test_no_stale_row_stays_after_a_delete_or_a_change_of_type(rig):
    rig.apply(product(1), order(1, 5, tags=["a"]), {"_id": "x"})
    rig.apply(gone("product::1"), {**product(0), "_id": "order::1"}, {**order(0, 7), "_id": "x"})
    assert rig.target.column("SELECT doc_id FROM products") == ["order::1"]
    assert rig.target.column("SELECT doc_id FROM orders") == ["x"]
    assert (items(rig), rig.target.count("order_tags"), rig.target.count("documents")) == (
        [("x", 7)],
        0,
        0,
    )


def test_a_winner_whose_generation_falls_is_written(rig):
    rig.apply(product(1, _rev="3-a", name="long branch"))
    rig.apply(product(1, _rev="2-b", name="short branch"))
    assert rig.target.rows("SELECT rev, name FROM products") == [("2-b", "short branch")]


def test_a_tombstone_that_the_ledger_does_not_know_deletes_by_id(rig):
    rig.apply()
    rig.target.run("INSERT INTO orders (doc_id) VALUES ('order::9')")
    rig.target.run("INSERT INTO order_items (order_doc_id, qty) VALUES ('order::9', 1)")
    rig.apply(gone("order::9"))
    assert (rig.target.count("orders"), items(rig)) == (0, [])


def test_ignore_delete_keeps_the_rows(rig):
    rig.configure(processing={"ignore_delete": True})
    rig.apply(order(1, 1))
    assert rig.apply(gone("order::1"))[Count.DELETES_IGNORED] == 1
    assert items(rig) == [("order::1", 1)]
    rig.apply({**product(0), "_id": "order::1"})
    assert items(rig) == []


def test_nul_keeps_ids_distinct_and_leaves_backslashes_alone(rig):
    counters = rig.apply(
        {**product(0, name="p\0q"), "_id": "k\0x"},
        {**product(0, name="C:\\u0000dir\\\nnext"), "_id": "kx"},
        {**product(0, name="mark"), "_id": "k␛0000x"},
    )
    assert dict(rig.target.rows("SELECT doc_id, name FROM products")) == {
        "k␛0000x": "p\ufffdq",
        "kx": "C:\\u0000dir\\\nnext",
        "k␛241b0000x": "mark",
    }
    assert counters[Count.CHARACTERS_REPLACED] == 1
    rig.apply(gone("k\0x"))
    assert rig.target.count("products") == 2


def test_ids_that_a_collation_would_merge_stay_apart(rig):
    # No collation of these minds trailing spaces, so there "ab " fails.
    ids = ["ab", "AB", "áb", "🧾", "📦"] + ["ab "] * (
        rig.target.engine != "mssql" and not is_old_mysql(rig)
    )
    rig.apply(*({**order(0, n), "_id": doc_id} for n, doc_id in enumerate(ids)))
    rig.apply(gone("AB"))
    assert rig.failures() == {}
    assert dict(items(rig)) == {doc_id: n for n, doc_id in enumerate(ids) if doc_id != "AB"}


@pytest.mark.parametrize("key", ["generated", "mapped"])
def test_children_and_grandchildren_follow_the_array(rig, key):
    link = (
        {"link": "line_id", "references": "id"}
        if key == "generated"
        else {"link": ["doc_id", "line"], "references": ["doc_id", "n"]}
    )
    line = {"n": {"position": True}, "sku": "$.sku"}
    db = use(
        rig,
        mapping(
            parent("carts"),
            child("cart_lines", "carts", "$.items", line, primary_key=link["references"]),
            child("parts", "cart_lines", "$.parts", {"part": "$"}, **link),
        ),
    )
    item = {"sku": "x", "parts": ["p", "q"]}
    counts = []
    for fields in (
        {"items": [item, item]},
        {"items": [item, item]},
        {"items": [item]},
        {"items": []},
        {},
    ):
        rig.apply({"_id": "a", **fields})
        counts.append((db.count("cart_lines"), db.count("parts")))
    assert counts == [(2, 4), (2, 4), (1, 2), (0, 0), (0, 0)]

    rig.apply(
        *(
            {"_id": d, "items": [{"sku": f"{d}{n}", "parts": [f"{d}{n}"]} for n in range(3)]}
            for d in "ab"
        )
    )
    rig.apply(
        {"_id": "a", "items": [{"sku": f"a{n}", "parts": [f"a{n}"] * 2} for n in range(3)]},
        gone("b"),
    )
    on = "p.line_id = l.id" if key == "generated" else "p.doc_id = l.doc_id AND p.line = l.n"
    joined = db.rows(f"SELECT l.sku, p.part FROM cart_lines l JOIN parts p ON {on}")
    assert joined == [(f"a{n}", f"a{n}") for n in (0, 0, 1, 1, 2, 2)]
    assert (db.count("parts"), rig.failures()) == (6, {})


def test_one_value_too_long_fails_alone_until_a_good_revision_clears_it(rig):
    db = use(rig, mapping(parent("notes", columns={"title": typed("$.title", "varchar(5)")})))
    rig.apply(
        *({"_id": f"d{n}", "title": "far too long" if n == 250 else "ok"} for n in range(500))
    )
    assert db.count("notes") == 499
    assert list(rig.failures()) == ["d250"]
    assert "notes.title" in rig.failures()["d250"]
    rig.apply({"_id": "d250", "title": "short"})
    assert (db.count("notes"), rig.failures()) == (500, {})


def test_a_constraint_fails_its_document_whole_and_no_other(rig):
    rig.apply(order(7, 1))
    add_check(rig, "order_items", "qty < 100")
    rig.apply(*(order(n, 2, 100 if n in (7, 30) else 3, status="second") for n in range(50)))
    assert set(rig.failures()) == {"order::7", "order::30"}
    assert rig.target.count("orders WHERE status = 'second'") == 48
    assert [row for row in items(rig) if row[0] in ("order::7", "order::30")] == [("order::7", 1)]


def test_numbers_keep_every_digit_or_fail_with_the_column_named(rig):
    columns = {
        "whole": typed("$.whole", "bigint"),
        "exact": typed("$.exact", "numeric(36,2)"),
        "word": "$.word",
    }
    db = use(rig, mapping(parent("figures", columns=columns)))
    rig.apply(
        ("a", '{"whole": 9007199254740993, "exact": 12345678901234567.89, "word": 1e30}'),
        ("b", '{"whole": "42", "exact": 1e30, "word": 12345678901234567.89}'),
        ("c", '{"whole": 1e30}'),
        ("d", '{"exact": "n/a"}'),
    )
    assert db.rows("SELECT doc_id, whole, exact, word FROM figures") == [
        ("a", 9007199254740993, Decimal("12345678901234567.89"), "1" + "0" * 30),
        ("b", 42, Decimal(10**30), "12345678901234567.89"),
    ]
    assert {doc_id: error.split(":")[0] for doc_id, error in rig.failures().items()} == {
        "c": "column figures.whole",
        "d": "column figures.exact",
    }


def test_times_keep_their_instant_and_microseconds(rig):
    columns = {
        "moment": typed("$.t", "timestamptz"),
        "naive": typed("$.t", "timestamp"),
        "on_day": typed("$.t", "date"),
        "flag": typed("$.flag", "boolean"),
    }
    db = use(rig, mapping(parent("events", columns=columns)))
    rig.apply({"_id": "a", "t": "2040-01-01T01:02:03.000456+02:00", "flag": "YES"})
    ((moment, naive, day, flag),) = db.rows("SELECT moment, naive, on_day, flag FROM events")
    expected = datetime(2039, 12, 31, 23, 2, 3, 456)
    assert moment.replace(tzinfo=moment.tzinfo or UTC) == expected.replace(tzinfo=UTC)
    assert (naive, str(day).removesuffix(" 00:00:00"), flag) == (expected, "2039-12-31", True)


def test_long_text_arrives_whole(rig):
    texts = {"a": "é" * 5000, "b": "x" * 40_000, "c": "🧾" * 70_000}
    db = use(rig, mapping(parent("notes", columns={"words": typed("$.words", "text")})))
    for suffix in ("", "!"):
        rig.apply(*({"_id": doc_id, "words": text + suffix} for doc_id, text in texts.items()))
    assert dict(db.rows("SELECT doc_id, words FROM notes")) == {
        key: f"{text}!" for key, text in texts.items()
    }


@pytest.mark.parametrize("count", [800, 30_000])
def test_many_children_are_one_transaction(rig, count):
    db = use(
        rig,
        mapping(
            parent("lists"),
            child("entries", "lists", "$.entries", {"a": typed("$", "integer"), "b": "$"}),
        ),
    )
    rig.apply({"_id": "a", "entries": list(range(count))})
    assert db.rows("SELECT count(*), max(a) FROM entries") == [(count, count - 1)]
    add_check(rig, "entries", "a >= 0")
    rig.apply({"_id": "a", "entries": [*[0] * count, -1]})
    assert db.rows("SELECT count(*), max(a) FROM entries") == [(count, count - 1)]
    assert list(rig.failures()) == ["a"]


def test_an_unchanged_table_is_left_alone(rig):
    rig.apply(order(1, 1, tags=["a"]))
    rig.target.run("UPDATE order_items SET qty = 99")
    assert rig.apply(order(1, 1, status="paid", tags=["a", "b"]))[Count.ROWS_WRITTEN] == 3
    assert items(rig) == [("order::1", 99)]
    rig.configure(processing={"skip_unchanged": False})
    rig.apply(order(1, 1, status="paid", tags=["a", "b"]))
    assert items(rig) == [("order::1", 1)]


def test_every_table_is_written_if_the_parent_has_gone_missing(rig):
    rig.apply(order(1, 1))
    rig.target.run("DELETE FROM order_items")
    rig.target.run("DELETE FROM orders")
    rig.apply(order(1, 1, status="paid"))
    assert items(rig) == [("order::1", 1)]


def test_merge_keeps_rows_that_left_the_array_with_their_children(rig):
    db = use(
        rig,
        mapping(
            parent("carts"),
            child(
                "seen",
                "carts",
                "$.items",
                {"sku": "$.sku", "qty": "$.qty"},
                primary_key=["doc_id", "sku"],
                replace_strategy="merge",
            ),
            child("notes", "seen", "$.notes", {"note": "$"}, link="seen_id", references="id"),
        ),
    )
    rig.apply({"_id": "a", "items": [{"sku": "x", "qty": 1, "notes": ["same"]}]})
    rig.apply(
        {"_id": "a", "items": [{"sku": "y", "qty": 1}, {"sku": "y", "qty": 2, "notes": "same"}]}
    )
    assert db.rows("SELECT sku, qty, note FROM seen JOIN notes ON seen_id = id") == [
        ("x", "1", "same"),
        ("y", "2", "same"),
    ]
    rig.apply(gone("a"))
    assert (db.count("seen"), db.count("notes")) == (0, 0)


def test_a_soft_delete_marks_the_row_until_the_document_returns(rig):
    db = use(
        rig,
        mapping(parent("carts", on_delete="soft"), child("tags", "carts", "$.tags", {"tag": "$"})),
    )
    document = {"_id": "a", "tags": ["x"]}
    rig.apply(document)
    rig.apply(gone("a"))
    marked = db.value("SELECT deleted_at FROM carts")
    assert (marked is not None, db.count("tags")) == (True, 0)
    rig.apply(gone("a"))
    assert db.value("SELECT deleted_at FROM carts") == marked
    rig.apply(document)
    assert (db.rows("SELECT deleted_at FROM carts"), db.count("tags")) == ([(None,)], 1)


def test_ignoring_conflicts_and_deletes_keeps_the_first_row(rig):
    db = use(
        rig,
        mapping(parent("firsts", columns={"n": "$.n"}, on_conflict="ignore", on_delete="ignore")),
    )
    for change in ({"_id": "a", "n": 1}, {"_id": "a", "n": 2}, gone("a")):
        rig.apply(change)
    assert db.rows("SELECT doc_id, n FROM firsts") == [("a", "1")]


def test_a_key_other_than_the_id_moves_and_is_shared(rig):
    columns = {
        "region": "$.region",
        "code": typed("$.code", "integer"),
        "who": "$._id",
        "since": typed("$.since", "date"),
    }
    key = ["region", "code"]
    db = use(
        rig,
        mapping(
            parent("stock", key, columns),
            child("bins", "stock", "$.bins", {"bin": "$"}, link=key, references=key),
        ),
    )

    def holds(doc_id, code):
        return {
            "_id": doc_id,
            "region": "eu",
            "code": code,
            "since": "2026-01-02",
            "bins": [doc_id],
        }

    def state():
        assert db.rows("SELECT code, bin FROM bins") == db.rows("SELECT code, who FROM stock")
        return db.rows("SELECT code, who FROM stock")

    rig.apply(holds("a", 1))
    rig.apply(holds("a", 2))
    assert state() == [(2, "a")]
    rig.apply(holds("b", 2))
    assert state() == [(2, "b")]
    rig.apply(gone("b"))
    assert state() == [(2, "a")]
    rig.apply(holds("b", 2))
    rig.apply(gone("a"))
    assert state() == [(2, "b")]
    rig.apply(gone("b"))
    assert (state(), db.count("rowcast_keys"), db.count("rowcast_contenders")) == ([], 0, 0)


def test_an_order_whose_customer_comes_later_is_applied(rig):
    rig.configure(processing={"max_batch_size": 1})
    rig.use(
        mapping(parent("sales", columns={"buyer": typed("$.buyer", "varchar(20)")}), kind="sale"),
        mapping(parent("buyers", "id", {"id": typed("$._id", "varchar(20)")})),
    )
    rig.apply()
    rig.target.run("ALTER TABLE sales ADD FOREIGN KEY (buyer) REFERENCES buyers (id)")
    rig.apply(
        {"_id": "s1", "type": "sale", "buyer": "late"},
        {"_id": "s2", "type": "sale", "buyer": "never"},
        {"_id": "late"},
    )
    assert rig.target.column("SELECT doc_id FROM sales") == ["s1"]
    assert rig.outbox.rows("SELECT doc_id, attempts FROM rowcast.failed") == [("s2", 5)]


def test_a_second_unique_key_never_overwrites_another_document(rig):
    rig.configure(processing={"max_attempts": 1})
    db = use(
        rig,
        mapping(
            parent("people", columns={"email": typed("$.email", "varchar(50)"), "name": "$.name"})
        ),
    )
    rig.apply(
        {"_id": "a", "email": "x", "name": "first"}, {"_id": "c", "email": "z", "name": "third"}
    )
    db.run("CREATE UNIQUE INDEX one_email ON people (email)")
    rig.apply(
        {"_id": "b", "email": "x", "name": "second"}, {"_id": "c", "email": "y", "name": "moved"}
    )
    assert db.rows("SELECT doc_id, email, name FROM people") == [
        ("a", "x", "first"),
        ("c", "y", "moved"),
    ]
    assert list(rig.failures()) == ["b"]


def test_odd_names_work(rig):
    table, lines, columns = "Order 100%s", "select", ["it's", "%(x)s", "From", "a`b]", "$1 :x ?"]
    if rig.target.engine != "oracle":
        columns.append('say "hi"')
    db = use(
        rig,
        mapping(
            parent(table, "The Key", {"The Key": "$._id", **dict.fromkeys(columns, "$['a b']")}),
            child(lines, table, "$.list", {"group": "$"}, link="%", references="The Key"),
        ),
    )
    odd = "o'; DROP TABLE x; -- %s \"\\"
    rig.apply({"_id": odd, "a b": odd, "list": [odd]})
    rig.apply({"_id": "other", "list": [1]})
    rig.apply(gone("other"))
    assert db.rows(f"SELECT * FROM {db.quote(table)}") == [(odd,) * (1 + len(columns))]
    assert db.rows(f"SELECT * FROM {db.quote(lines)}") == [(odd, odd, 1)]


def test_create_tables_adds_columns_and_drops_none(rig):
    db = use(rig, mapping(parent("things", columns={"old": "$.v"})))
    rig.apply({"_id": "a", "v": "1"})
    use(rig, mapping(parent("things", columns={"added": typed("$.v", "integer", nullable=False)})))
    rig.apply({"_id": "b", "v": "2"})
    assert db.rows("SELECT doc_id, old, added FROM things") == [("a", "1", None), ("b", None, 2)]


def test_json_output_reshapes_into_the_json_table(rig):
    shape = {
        "who": {"path": "$.name", "transform": "upper()"},
        "prices": "$.items[*].price",
        "v": {"value": 2},
    }
    db = use(
        rig,
        {"source": {"match": {"id_prefix": "order"}}, "output_format": "json", "mapping": shape},
    )
    rig.apply(order(1, 1, 1, name="ana"), {"_id": "x"})
    bodies = {
        doc_id: as_json(body) for doc_id, body in db.rows("SELECT doc_id, body FROM documents")
    }
    assert bodies == {
        "order::1": {"who": "ANA", "prices": [Decimal("1.5")] * 2, "v": 2},
        "x": {"_id": "x"},
    }
    rig.apply(gone("order::1"))
    assert db.count("documents") == 1


@pytest.mark.parametrize(("mode", "failed"), [("skip", []), ("strict", ["x"])])
def test_unmatched_documents_can_be_skipped_or_failed(rig, mode, failed):
    db = use(rig, mapping(parent("things"), kind="thing"), default_mode=mode)
    rig.apply({"_id": "x", "type": "thing"})
    rig.apply({"_id": "x", "type": "other"})
    assert (list(rig.failures()), db.count("things")) == (failed, len(failed))


def test_invalid_json_fails_alone(rig):
    rig.apply(("a", "{nope"), ("b", "[1]"), ("c", None), ("d", '{"n": NaN}'), ("e", "{}"))
    assert set(rig.failures()) == set("abcd")
    assert rig.target.column("SELECT doc_id FROM documents") == ["e"]


def test_old_tombstones_are_pruned(rig):
    rig.configure(processing={"tombstone_retention_seconds": 0})
    rig.enqueue(gone("old"), product(1))
    rig.outbox.run("UPDATE rowcast.outbox SET created_at = created_at - interval '1 hour'")
    rig.apply()
    rig.apply(gone("recent"))
    rig.outbox.run("UPDATE rowcast.receipts SET acknowledged_at = created_at")
    rig.apply()
    assert rig.target.column("SELECT doc_id FROM rowcast_ledger") == ["product::1", "recent"]
