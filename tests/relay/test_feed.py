"""The relay against a CouchDB feed, faults included."""

import base64
import json
import re
import signal

import pytest

from tests.support.documents import order
from tests.support.loopback import Reply, encode
from tests.support.rig import DATA, EXAMPLES
from tests.support.sources.couchdb import cut_after

RECORDINGS = DATA / "recordings"


def row(seq, doc_id, rev="1-a", **fields):
    return {
        "seq": seq,
        "id": doc_id,
        "changes": [{"rev": rev}],
        "doc": {"_id": doc_id, "_rev": rev, **fields},
    }


def stored_ids(rig):
    return rig.target.column("SELECT doc_id FROM documents")


@pytest.fixture(autouse=True)
def _following(rig, couch):
    rig.follow(couch)


def test_catch_up_goes_page_by_page(rig, couch):
    couch.save(*({"_id": f"d{n:03}"} for n in range(250)))
    rig.configure(changes_feed={"throttle_feed": 100})
    rig.once()
    assert len(stored_ids(rig)) == 250
    assert [r.query["since"] for r in couch.feed_requests()] == [
        "0",
        couch.seq(100),
        couch.seq(200),
    ]


def test_a_second_run_starts_at_the_checkpoint(rig, couch):
    couch.save({"_id": "a"})
    rig.once()
    couch.save({"_id": "b"})
    assert "1 read" in rig.once().stdout
    assert stored_ids(rig) == ["a", "b"]


def test_a_response_cut_at_row_400_of_1000_loses_nothing(rig, couch):
    couch.save(*({"_id": f"d{n:04}"} for n in range(1000)))
    couch.scripted.append(cut_after(couch, lambda body: body.index(b'"d0400"')))
    rig.once()
    assert len(stored_ids(rig)) == 1000
    # Only every hundredth row says where the feed is.
    assert couch.feed_requests()[1].query["since"] == couch.seq(301)


def test_a_connection_that_dies_between_insert_and_checkpoint_loses_nothing(rig, couch):
    couch.save(*({"_id": f"d{n}"} for n in range(1000)))
    rig.migrate()
    rig.outbox.run("""
        CREATE SEQUENCE deaths;
        CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('deaths') = 1 THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER die BEFORE UPDATE ON rowcast.jobs FOR EACH ROW
        WHEN (NEW.checkpoint IS DISTINCT FROM OLD.checkpoint) EXECUTE FUNCTION die()""")
    assert "terminating connection" in rig.cli("relay", "--once").stderr
    assert rig.outbox.rows("SELECT count(*), count(DISTINCT doc_id) FROM rowcast.outbox") == [
        (1000, 1000)
    ]


@pytest.mark.parametrize(
    "seq", [7, "5-" + "g1AAAA+/=" * 230, "9::12", "9:20:3"], ids=lambda seq: str(seq)[:8]
)
def test_a_sequence_goes_back_unchanged(rig, couch, seq):
    couch.sequence = 99
    couch.scripted += [Reply({"results": [row(seq, "a")], "last_seq": seq, "pending": 0})]
    rig.cli("relay", "--once")
    couch.scripted += [Reply({"results": [], "last_seq": seq, "pending": 0})]
    rig.cli("relay", "--once")
    assert couch.feed_requests()[-1].query["since"] == str(seq)


def test_a_null_sequence_is_never_a_checkpoint(rig, couch):
    couch.scripted += [
        Reply(b'{"results":[\n%b,\n%b,\n{"seq"' % (encode(row("x", "a")), encode(row(None, "b")))),
        Reply({"results": [row(None, "b")], "last_seq": None, "pending": 0}),
    ]
    rig.once()
    assert couch.feed_requests()[1].query["since"] == rig.state("checkpoint") == "x"
    assert stored_ids(rig) == ["a", "b"]


def test_a_feed_that_starts_again_from_zero_doubles_nothing(rig, couch):
    rig.use(EXAMPLES)
    couch.save(order(1, 1, 2), order(2, 3))
    rig.once()
    before = rig.target.rows("SELECT * FROM order_items")
    couch.since = lambda text: 0
    assert "2 read" in rig.once().stdout
    assert rig.target.rows("SELECT * FROM order_items") == before
    assert len(before) == 3


def test_rows_that_are_no_documents_move_the_checkpoint(rig, couch):
    rows = [{"seq": 1, "id": "_user/ann", "changes": []}, row(2, "_design/reports")]
    couch.scripted.append(Reply({"results": rows, "last_seq": 2, "pending": 0}))
    rig.once()
    assert (stored_ids(rig), rig.state("checkpoint"), rig.failures()) == ([], "2", {})


def test_an_empty_page_moves_the_checkpoint(rig, couch):
    couch.scripted.append(Reply({"results": [], "last_seq": "newer", "pending": 0}))
    rig.once()
    assert rig.state("checkpoint") == "newer"


@pytest.mark.quick
def test_text_is_read_exactly_however_it_arrives(rig, couch):
    small = encode(
        {"results": [row("a", "a", text='café\u2028🧾 \\"]}')], "last_seq": "a", "pending": 1}
    )
    big = "é" * 2_500_000
    couch.scripted += [
        Reply([small[n : n + 1] for n in range(len(small))]),
        Reply({"results": [row("b", "b", text=big)], "last_seq": "b", "pending": 0}),
    ]
    rig.once()
    assert rig.target.column("SELECT body->>'text' FROM documents") == ['café\u2028🧾 \\"]}', big]


def test_the_body_is_stored_as_it_came(rig, couch):
    body = b'{ "_id" : "a",  "n": 1.10, "e":"\\u00e9" }'
    couch.scripted.append(
        Reply(b'{"results":[{"seq":"a","id":"a","changes":[],"doc":%b}],"pending":0}' % body)
    )
    rig.cli("relay", "--once")
    assert rig.outbox.value("SELECT body FROM rowcast.outbox") == body.decode()


@pytest.mark.quick
def test_odd_documents_fail_alone(rig, couch):
    rig.configure(limits={"document_bytes": 100_000})
    rows = [
        encode(row("1", "huge", text="x" * 1_000_000)),
        encode(row("2", "large", text="x" * 100_001)),
        encode(row("3", "deep", nest="N")).replace(b'"N"', b"[" * 5000 + b"]" * 5000),
        encode(row("4", "latin", text="é")).replace("é".encode(), b"\xe9"),
        encode(row("5", "half\ud800", text="\udc00")),
        encode(row("6", "fine")),
    ]
    couch.scripted.append(
        Reply(b'{"results":[\n%b\n],"last_seq":"6","pending":0}' % b",\n".join(rows))
    )
    rig.once(status=3)
    failures = rig.failures()
    assert stored_ids(rig) == ["fine", "half␛d800"]
    assert "limits.document_bytes" in failures["huge"]
    assert "limits.document_bytes" in failures["large"]
    assert "limits.nesting" in failures["deep"]
    assert "UTF-8" in failures["latin"]


@pytest.mark.parametrize("feed_type", ["longpoll", "continuous", "normal", "eventsource", "sse"])
def test_live_changes_follow_the_catch_up(rig, couch, feed_type):
    rig.configure(changes_feed={"feed_type": feed_type, "poll_interval_seconds": 0.05})
    couch.save({"_id": "before"})
    service = rig.serve()
    rig.await_drained(couch)
    rig.await_(lambda: len(couch.feed_requests()) > 1)
    couch.save({"_id": "after"})
    couch.delete("before")
    rig.await_drained(couch)
    assert stored_ids(rig) == ["after"]
    assert couch.feed_requests()[-1].query["feed"] == feed_type.replace("sse", "eventsource")
    assert service.stop() == 0


def test_basic_authentication_and_no_password_in_sight(rig, couch):
    expected = "Basic " + base64.b64encode("ann:s3cr@t é".encode()).decode()
    refusal = Reply((RECORDINGS / "error-login.json").read_bytes(), 401)
    couch.gate = lambda request: request.headers.get("Authorization") != expected and refusal
    couch.save({"_id": "a"})
    result = rig.once("--source", couch.url.replace("//", "//ann:s3cr%40t%20%C3%A9@"))
    assert stored_ids(rig) == ["a"]
    assert "s3cr" not in result.stdout + result.stderr + rig.cli("status", "--json").stdout


def test_server_errors_are_retried(rig, couch):
    couch.save({"_id": "a"})
    couch.scripted += [Reply({"error": "busy"}, status) for status in (500, 503, 429)]
    assert rig.once().stderr.count("Trying again") == 3
    assert stored_ids(rig) == ["a"]


def test_once_gives_up_on_an_outage(rig, couch):
    rig.configure(retry={"max_retries": 2})
    couch.scripted += [Reply({"error": "busy"}, 503)] * 10
    assert "Giving up" in rig.once(status=1).stderr
    assert len(couch.feed_requests()) == 3


def test_a_missing_database_is_named(rig, couch):
    assert "no database at" in rig.once("--source", f"{couch.root}/typo", status=1).stderr


def test_active_only_hides_no_deletion(rig, couch):
    rig.configure(changes_feed={"active_only": True})
    couch.save({"_id": "a"})
    rig.once()
    assert not any("active_only" in request.query for request in couch.requests)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.processes
def test_a_signal_stops_everything_cleanly(rig, couch, number):
    couch.save({"_id": "a"})
    service = rig.serve(workers=2)
    rig.await_drained(couch)
    service.signal(number)
    assert service.wait() == 0
    assert "1 read, 1 written" in service.output
    assert (rig.outbox.count("rowcast.nodes"), rig.state("relay")) == (0, None)


@pytest.mark.parametrize("through", ["file", "feed"])
@pytest.mark.parametrize("second", ["changes-2.json", "continuous.ndjson"])
def test_the_recordings_of_a_real_couchdb(rig, couch, through, second):
    rig.use(EXAMPLES)
    couch.sequence = 99

    def replay(name):
        if through == "file" or name.endswith("ndjson"):
            # The job may have followed a feed so far.
            return rig.once("--source", RECORDINGS / name, "--force")
        couch.scripted.append(Reply((RECORDINGS / name).read_bytes()))
        return rig.once()

    replay("changes-1.json")
    assert rig.target.column("SELECT doc_id FROM orders") == ["order::1", "quote::1"]
    assert (rig.target.count("order_items"), rig.target.count("order_tags")) == (3, 1)
    replay(second)
    assert rig.target.rows("SELECT doc_id, status FROM orders") == [("order::1", "shipped")]
    assert rig.target.rows("SELECT order_doc_id, product_id, price::text FROM order_items") == [
        ("order::1", "p:2", "49.50")
    ]
    assert rig.target.count("order_tags") == 0
    assert dict(rig.target.rows("SELECT doc_id, name FROM products")) == {
        "o'brien/a b+c?": "Id that needs escaping",
        "product::2": "Has an attachment",
        "product::3": "short branch",
        "quote::1": "Was an order",
    }
    ((doc_id, text),) = rig.target.rows("SELECT doc_id, body::text FROM documents")
    body = json.loads(text)
    assert (doc_id, body["note"], body["path"]) == ("odd␛0000id", "a\ufffdb", "C:\\u0000dir")
    assert (body["big"], body["emoji"]) == (123456789012345678901234567890, "🧾")


def test_a_live_feed_that_keeps_failing_is_asked_less_and_less(rig, couch):
    rig.configure(retry={"backoff_base_seconds": 0.1, "backoff_max_seconds": 60})
    couch.gate = lambda request: request.query.get("feed") == "longpoll" and Reply({}, 503)
    relay = rig.start("relay")
    rig.await_(lambda: re.search(r"Trying again in [1-9]", relay.output))


def test_an_odd_revision_stops_nothing(rig, couch):
    couch.save({"_id": "a", "_rev": "1-\0"}, {"_id": "b", "_rev": "1-\ud800"})
    rig.once()
    assert rig.target.column("SELECT rev FROM documents") == ["1-␛0000", "1-␛d800"]
