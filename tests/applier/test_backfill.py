"""A change of mappings against rows in flight, with each applier moved step by step."""

import json

import pytest

from applier.bound_mappings import OutOfDate
from applier.tasks.search_ledger import SearchLedger
from tests.support.documents import child, gone, mapping, parent, typed

LINES = child("note_lines", "notes", "$.lines", {"line": "$"})


def notes(text="$.old", *tables):
    return mapping(parent("notes", columns={"text": text}), *tables, kind="note")


def note(rev, doc_id="a", **fields):
    texts = {"old": f"old {rev}", "new": f"new {rev}"}
    return {"_id": doc_id, "_rev": rev, "type": "note", "lines": ["x"], **texts, **fields}


def fetched(rig, *documents):
    """As the relay stores them for a backfill."""
    for document in documents:
        rig.outbox.run(
            "INSERT INTO rowcast.outbox (doc_id, rev, body, backfill) VALUES (%s, %s, %s, true)",
            *(document["_id"], document["_rev"], json.dumps(document)),
        )


def backfill(rig, *documents):
    rig.migrate()
    fetched(rig, *documents)
    rig.apply()


def texts(rig):
    return rig.target.column("SELECT text FROM notes")


@pytest.mark.parametrize("live", [note("2"), gone("a")], ids=["edit", "delete"])
@pytest.mark.parametrize("queued_first", ["live", "backfill"])
@pytest.mark.parametrize("written_first", ["live", "backfill", "together"])
def test_a_live_change_beats_a_backfill_row(rig, live, queued_first, written_first):
    rig.use(notes())
    rig.apply(note("1"))
    rig.push(notes("$.new"))
    steps = [lambda: rig.enqueue(live), lambda: fetched(rig, note("1"))]
    for step in steps if queued_first == "live" else reversed(steps):
        step()
    with rig.hand() as hand:
        rows = sorted(hand.claim(), key=lambda row: row.backfill == (written_first == "live"))
        rows = (
            sorted(rows, key=lambda row: row.sequence_id) if written_first == "together" else rows
        )
        for batch in [rows] if written_first == "together" else [rows[:1], rows[1:]]:
            hand.settle(batch)
            if written_first == "backfill" and batch[0].backfill:
                assert texts(rig) == ["new 1"]
    assert texts(rig) == ([] if "_deleted" in live else ["new 2"])
    assert rig.outbox.count("rowcast.outbox") == 0


def test_a_backfill_row_keeps_the_ledgers_version_and_needs_its_revision(either):
    rig, entry = either, "SELECT version, created_at, rev FROM rowcast_ledger"
    rig.use(notes())
    rig.apply(note("1"))
    rig.push(notes("$.new"))
    before = rig.target.rows(entry)
    backfill(rig, note("0"), note("1", "never written"))
    assert (texts(rig), rig.target.rows(entry)) == (["old 1"], before)
    backfill(rig, note("1"))
    assert (texts(rig), rig.target.rows(entry)) == (["new 1"], before)


def test_a_backfill_row_does_not_clear_a_live_failure(rig):
    number = typed("$.n", "integer")
    rig.use(notes(number))
    rig.apply(note("1", n=1))
    rig.apply(note("2", n="many"))
    rig.push(notes({**number, "default": 0}))
    backfill(rig, note("1", n=1))
    assert list(rig.failures()) == ["a"]
    assert rig.outbox.column("SELECT rev FROM rowcast.failed") == ["2"]


def test_an_earlier_live_change_clears_the_failure_of_a_backfill_row(rig):
    rig.use(notes())
    rig.apply(note("1", new=None))
    rig.push(notes({"path": "$.new", "nullable": False}))
    rig.enqueue(note("2"))
    fetched(rig, note("1", new=None))
    with rig.hand() as hand:
        live, old = hand.claim()
        hand.settle([old])
        assert list(rig.failures()) == ["a"]
        hand.settle([live])
    assert (texts(rig), rig.failures()) == (["new 2"], {})


def test_a_batch_that_was_mapped_before_the_change_is_found_by_a_later_pass(rig):
    rig.use(notes())
    rig.apply(note("1", "first"))
    rig.outbox.run("UPDATE rowcast.jobs SET source = 'a feed'")
    rig.enqueue(note("1", "late"))
    asked = "SELECT unnest(doc_ids) FROM rowcast.backfill_requests"
    with rig.hand() as slow:
        in_flight = slow.claim()
        rig.push(notes("$.new"))
        with rig.hand() as hand:
            search = SearchLedger(0, once=False)

            def answer(doc_id):
                while search.search_page(hand.session, may_give_up=True):
                    pass
                assert rig.outbox.column(asked) == [doc_id]
                rig.outbox.run("DELETE FROM rowcast.backfill_requests")
                fetched(rig, note("1", doc_id))
                hand.settle(hand.claim())

            answer("first")
            assert not search.search_page(hand.session, may_give_up=True)
            assert rig.outbox.count("rowcast.backfills")
            slow.settle(in_flight)
            assert texts(rig) == ["new 1", "old 1"]
            answer("late")
            while search.search_page(hand.session, may_give_up=True):
                pass
    assert (texts(rig), rig.outbox.count("rowcast.backfills")) == (["new 1", "new 1"], 0)


def test_older_mappings_do_not_write_over_rows_of_newer_ones(rig):
    rig.use(notes())
    rig.apply(note("1"))
    rig.enqueue(note("2"))
    with rig.hand() as slow:
        in_flight = slow.claim()
        rig.push(mapping(parent("memos", columns={"text": "$.new"}), kind="note"))
        fetched(rig, note("1"))
        with rig.hand() as hand:
            hand.settle(hand.claim())
        with pytest.raises(OutOfDate):
            slow.settle(in_flight)
    rig.apply()
    assert (texts(rig), rig.target.column("SELECT text FROM memos")) == ([], ["new 2"])


def test_tables_whose_rows_come_out_the_same_are_not_rewritten(rig):
    rig.use(notes("$.old", LINES))
    rig.apply(note("1"))
    before = rig.target.rows("SELECT xmin::text FROM note_lines")
    # In front of the old child, which moves that one's digest.
    rig.push(notes("$.new", child("copies", "notes", "$.lines", {"line": "$"}), LINES))
    backfill(rig, note("1"))
    assert (texts(rig), rig.target.count("copies")) == (["new 1"], 1)
    assert rig.target.rows("SELECT xmin::text FROM note_lines") == before


def test_a_child_table_that_no_mapping_fills_does_not_block_a_delete(anywhere):
    rig = anywhere
    rig.use(notes("$.old", LINES))
    rig.apply(note("1"), note("1", "b"))
    said = rig.push(notes())
    assert "No mapping fills note_lines any more" in said and "DROP TABLE" in said
    rig.apply(gone("a"))
    assert (rig.target.column("SELECT doc_id FROM note_lines"), rig.failures()) == (["b"], {})


@pytest.mark.parametrize("batches", [["ab"], "ab", "ba"], ids=str)
@pytest.mark.parametrize("paths", [("$._id", "$.code"), ("$.code", "$._id")], ids=str)
def test_a_changed_key_replaces_the_rows_even_where_keys_swap(rig, paths, batches):
    def keyed(path):
        columns = {"id": path, "who": "$._id"}
        return mapping(
            parent("things", "id", columns),
            child("parts", "things", "$.lines", {"who": "$._id"}, "id", "id"),
        )

    documents = {"a": note("1", "a", code="b"), "b": note("1", "b", code="c")}
    rig.use(keyed(paths[0]))
    rig.apply(*documents.values())
    rig.push(keyed(paths[1]))
    for batch in batches:
        backfill(rig, *map(documents.get, batch))
    wanted = [("b", "a"), ("c", "b")] if paths[1] == "$.code" else [("a", "a"), ("b", "b")]
    for table in ("things", "parts"):
        assert rig.target.rows(f"SELECT id, who FROM {table}") == wanted


def test_the_key_may_move_to_another_column(on_a_server):
    rig = on_a_server
    rig.use(notes("$.old", LINES))
    rig.apply(note("1", code="k"))
    by_code = parent("notes", "code", {"doc_id": "$._id", "code": "$.code", "text": "$.new"})
    rig.push(mapping(by_code, LINES, kind="note"))
    backfill(rig, note("1", code="k"))
    assert rig.target.rows("SELECT doc_id, code, text FROM notes") == [("a", "k", "new 1")]
    rig.apply(gone("a"))
    assert (rig.target.count("notes"), rig.target.count("note_lines"), rig.failures()) == (0, 0, {})


def test_a_shared_key_goes_to_a_backfilled_document_when_the_others_leave(rig):
    def shared(*more):
        return mapping(parent("things", "code", {"code": "$.code", "who": "$._id", **dict(more)}))

    rig.use(shared())
    rig.apply(*(note("1", doc_id, code="k") for doc_id in "abc"))
    rig.push(shared(("text", "$.new")))
    backfill(rig, note("1", "a", code="k"))
    rig.apply(gone("c"))
    rig.apply(gone("b"))
    assert rig.target.rows("SELECT who, text FROM things") == [("a", "new 1")]


def test_a_value_is_not_rounded_into_a_column_that_has_just_changed(on_a_server):
    rig = on_a_server
    rig.use(notes(typed("$.price", "numeric(10,2)")))
    rig.apply(note("1", price=5))
    rig.enqueue(note("2", price=19.99))
    with rig.hand() as hand:
        rows = hand.claim()
        change = {"postgres": "ALTER text TYPE", "mssql": "ALTER COLUMN text"}
        rig.target.run(f"ALTER TABLE notes {change.get(rig.target.engine, 'MODIFY text')} integer")
        with pytest.raises(OutOfDate):
            hand.settle(rows)
    rig.apply()
    assert texts(rig) == [5]
    assert "19.99" in rig.failures()["a"]
