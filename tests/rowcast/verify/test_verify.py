"""verify, --repair and resync."""

import json

import pytest

from outbox.database import Database
from outbox.guard import own_work
from relay.listing import ServerListing
from rowcast.verify.findings import CATEGORIES
from rowcast.verify.repair import Repair
from rowcast.verify.verification import verification
from tests.support.documents import child, mapping, order, parent, product, typed
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES
from tests.support.sources.couchdb import cut


@pytest.fixture
def rig(rig, couch):
    rig.follow(couch)
    return rig


def relay_and_apply(rig, couch):
    """In this process, so that H2 can be the target."""
    rig.cli("relay", "--once", "--source", couch.url)
    rig.follow(couch)
    rig.apply()


def differences(rig, *, deep=True, mend=False):
    job = rig.job()
    with Database(job.outbox) as database, verification(job, database, deep=deep) as found:
        if mend:
            Repair(found._target, found._bound, database, found.listing, own_work(job.name)).mend(
                found.findings
            )
            rig.apply()
        return {
            finding.doc_id or finding.row_key: (finding.category, finding.detail)
            for finding in found.findings
        }


def kinds(rig, **options):
    return {name: kind for name, (kind, _) in differences(rig, **options).items()}


def test_every_kind_of_damage_is_found_and_mended(anywhere, couch):
    rig = anywhere
    rig.use(EXAMPLES)
    couch.save(
        *(order(n, 1, 2, tags=["a"], order_date="2026-03-05") for n in range(8)),
        product(1),
        {"_id": "Odd\0id", "v": [1.10, {"b": True}]},
    )
    relay_and_apply(rig, couch)
    assert differences(rig) == {}
    for statement in (
        "DELETE FROM order_items WHERE order_doc_id = 'order::0' AND qty = 1",
        "UPDATE orders SET status = 'edited' WHERE doc_id = 'order::1'",
        "INSERT INTO order_tags (order_doc_id, tag) VALUES ('order::2', 'a')",
        "DELETE FROM products",
        "INSERT INTO orders (doc_id) VALUES ('intruder')",
        "INSERT INTO products (doc_id) VALUES ('order::3')",
        """UPDATE documents SET body = '{"v": 1}'""",
    ):
        rig.target.run(statement)
    couch.purge("order::4")
    couch.delete("order::5")
    couch.save(order(6, 9), order(99))

    shallow = {"product::1": "missing", "order::99": "missing", "order::6": "stale"}
    shallow |= dict.fromkeys(("intruder", "order::3", "order::4", "order::5"), "extra")
    assert kinds(rig, deep=False) == shallow
    assert kinds(rig) == shallow | dict.fromkeys(
        ("order::0", "order::1", "order::2", "Odd␛0000id"), "stale"
    )
    assert differences(rig, mend=True)["order::1"][1] == 'orders.status is "edited", not "new"'
    assert differences(rig) == {}
    assert (
        rig.target.count("orders"),
        rig.target.count("order_items"),
        rig.target.count("products"),
    ) == (7, 11, 1)


def test_no_false_alarm_for_what_a_mapping_does_on_purpose(anywhere, couch):
    rig = anywhere
    moving = {
        "seen_at": {"transform": "now()"},
        "token": {"transform": "uuid()"},
        "age": {"path": "$.t", "transform": "date_diff(,seconds)"},
    }
    values = {
        f"c{n}": typed("$.n", t)
        for n, t in enumerate(
            ["real", "double precision", "numeric", "numeric(5,1)", "char(9)", "jsonb"]
        )
    }
    values |= {
        f"t{n}": typed("$.t", t) for n, t in enumerate(["date", "timestamp(0)", "timestamptz"])
    }
    rig.use(
        mapping(
            parent("carts", columns=moving | values, on_delete="soft"),
            child(
                "seen",
                "carts",
                "$.lines",
                {"sku": "$.sku", "n": "$.n"},
                primary_key=["doc_id", "sku"],
                replace_strategy="merge",
                on_delete="ignore",
            ),
            child("notes", "seen", "$.sku", {"note": "$"}, "seen_id", "id", on_delete="ignore"),
            parent("firsts", columns={"n": "$.n"}, on_conflict="ignore", on_delete="ignore"),
            parent("owners", "who", {"who": "$.who", "n": "$.n"}),
        )
    )

    def cart(doc_id, n, *skus):
        return {
            "_id": doc_id,
            "n": n,
            "t": "2026-03-05T10:00:00.7+02:00",
            "who": "ann",
            "lines": [{"sku": s, "n": i} for i, s in enumerate(skus)],
        }

    couch.save(cart("a", 1, "old"), cart("b", 1, "x"), cart("c", 0.1))
    relay_and_apply(rig, couch)
    couch.save(cart("a", 2.25, "new", "new"))
    couch.delete("b")
    relay_and_apply(rig, couch)
    assert (differences(rig), rig.failures()) == ({}, {})

    rig.target.run("UPDATE notes SET note = 'edited' WHERE note = 'new'")
    rig.target.run("INSERT INTO owners (who) VALUES ('nobody')")
    assert kinds(rig, mend=True) == {"a": "stale", '["nobody"]': "extra"}
    assert differences(rig) == {}
    assert [rig.target.count(table) for table in ("carts", "seen", "firsts", "owners")] == [
        3,
        3,
        3,
        1,
    ]


def test_postgres_types_that_the_server_respells_raise_no_alarm(rig, couch):
    types = {
        "ip": "inet",
        "span": "interval",
        "list": "numeric(4,1)[]",
        "objects": "jsonb[]",
        "u": "uuid",
    }
    rig.use(
        mapping(
            parent("docs", columns={name: typed(f"$.{name}", sql) for name, sql in types.items()})
        )
    )
    couch.save(
        {
            "_id": "a",
            "ip": "127.0.0.1",
            "span": "90 min",
            "list": [1],
            "objects": [{"b": 1, "a": 2}],
            "u": "A" * 32,
        }
    )
    relay_and_apply(rig, couch)
    assert (differences(rig), rig.failures()) == ({}, {})


def test_children_without_a_parent_or_a_foreign_key_are_found(rig, couch):
    rig.use(EXAMPLES)
    relay_and_apply(rig, couch)
    rig.target.run(
        "ALTER TABLE order_tags DROP CONSTRAINT order_tags_order_doc_id_fkey; INSERT INTO "
        "order_tags VALUES ('orphan', 'x')"
    )
    assert kinds(rig, mend=True) == {"orphan": "extra"}
    assert rig.target.count("order_tags") == 0


def test_ignored_deletes_are_no_difference(rig, couch):
    rig.configure(processing={"ignore_delete": True})
    couch.save({"_id": "a"}, {"_id": "b"})
    rig.once()
    couch.delete("a")
    couch.purge("b")
    rig.cli("resync")
    assert (differences(rig), rig.target.count("documents")) == ({}, 2)


def test_a_listing_that_is_cut_goes_on_and_one_that_fails_is_not_taken_for_whole(rig, couch):
    couch.save(*({"_id": f"d{n}"} for n in range(9)))
    rig.once()
    couch.save({"_id": "z"})
    timeout = Reply({"rows": [], "error": "timeout"})
    faults = [
        lambda r: cut(couch.on_all_docs(r), lambda body: body.index(b'"d5"')),
        lambda _: timeout,
    ]
    couch.gate = lambda r: r.path.endswith("_all_docs") and faults and faults.pop(0)(r)
    assert "1 missing in 10 documents" in rig.cli("verify", "--deep", status=1).stdout
    assert [r.query["startkey"] for r in couch.requests if "startkey" in r.query] == ['"d4"'] * 2
    couch.gate = lambda request: request.path.endswith("_all_docs") and timeout
    assert "listing of" in rig.cli("verify", "--repair", "--force", status=1).stderr
    assert rig.target.count("documents") == 9


def test_a_listing_that_lacks_a_live_document_deletes_nothing(rig, couch):
    couch.save({"_id": "a"})
    rig.once()
    couch.gate = lambda r: (
        r.method == "GET" and r.path.endswith("_all_docs") and Reply({"rows": []})
    )
    assert "no differences in 1 documents" in rig.cli("verify", "--repair", "--force").stdout


def test_without_a_listing_the_feed_is_read_and_each_document_counts_once(rig, couch):
    couch.save({"_id": "a"}, {"_id": "b"}, {"_id": "c"})
    rig.once()
    couch.delete("c")
    couch.gate = lambda request: request.path.endswith("_all_docs") and Reply({}, 403)
    couch.scripted.append(Reply({"results": [couch.latest["a"]], "last_seq": "rewound"}))
    said = rig.cli("verify", "--deep", status=1).stdout
    assert "feed was read instead" in said and "1 extra in 2 documents" in said


@pytest.mark.parametrize(("event", "left"), [("UPDATE", "differing"), ("DELETE", "failing")])
def test_repaired_is_not_said_when_the_target_dropped_the_write(rig, couch, event, left):
    couch.save(*({"_id": f"d{n}"} for n in range(20)))
    rig.once()
    rig.target.run("UPDATE documents SET body = '{}' WHERE doc_id = 'd0'")
    couch.purge("d1")
    rig.target.run(f"""
        CREATE FUNCTION drop_it() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER drop_it BEFORE {event} ON documents FOR EACH ROW EXECUTE FUNCTION drop_it()""")
    said = rig.cli("verify", "--deep", "--repair", status=1).stdout
    assert f"Still {left}: 1" in said and "Repaired" not in said


def test_the_command_lists_guards_and_repairs(rig, couch):
    rig.use(EXAMPLES)
    couch.save(*(order(n, 1) for n in range(20)), order("bad", "x"))
    rig.once(status=3)
    couch.purge("order::1")
    output = rig.cli("verify", status=1).stdout
    assert "1 extra, 1 failed in 20 documents" in output
    assert "order::1 " in output
    assert "Still failing: 1" in rig.cli("verify", "--repair", status=1).stdout
    assert rig.target.count("orders") == 19

    couch.purge("order::bad", "order::2", "order::3")
    rig.cli("discard", "--job", "default")
    assert "2 of the 19 rows of orders" in rig.cli("verify", "--repair", status=1).stderr
    assert rig.target.count("orders") == 19
    (report,) = json.loads(rig.cli("verify", "--repair", "--force", "--json").stdout)["jobs"]
    assert ([report[category] for category in CATEGORIES], report["unmended"]) == ([0, 0, 2, 0], 0)
    assert "no differences" in rig.cli("verify", "--deep").stdout


@pytest.mark.parametrize("newer", ["edit", "delete"])
def test_a_repair_never_overwrites_a_change_that_came_meanwhile(rig, couch, monkeypatch, newer):
    rig.use(EXAMPLES)
    couch.save(order(1, 1))
    rig.once()
    rig.target.run("DELETE FROM order_items")
    look_up, calls = ServerListing.look_up, []

    def overtaken(listing, doc_ids):
        calls.append(list(look_up(listing, doc_ids)))
        # The first is the comparison's, and the second the repair's.
        if len(calls) == 2:
            couch.save(order(1, 1, status="newer")) if newer == "edit" else couch.delete("order::1")
            rig.once()
        return calls[-1]

    monkeypatch.setattr(ServerListing, "look_up", overtaken)
    differences(rig, mend=True)
    stored = rig.target.rows(
        "SELECT status, qty FROM orders LEFT JOIN order_items ON order_doc_id = doc_id"
    )
    assert (stored, rig.state()) == ([("newer", 1)] if newer == "edit" else [], "running")


def test_resync_applies_a_changed_mapping_beside_a_running_service(rig, couch):
    rig.use(mapping(parent("docs")))
    couch.save(*({"_id": f"d{n}", "n": n} for n in range(30)))
    rig.serve()
    rig.await_drained(couch)
    assert "mappings" not in rig.cli("status").stdout
    rig.use(mapping(parent("docs", columns={"n": "$.n"})))
    assert "differ from its version 1" in rig.cli("status").stdout
    couch.purge("d0")
    assert "removed: 1" in rig.cli("resync", "--create-tables").stdout
    assert rig.target.rows("SELECT count(*), count(n) FROM docs") == [(29, 29)]
    assert "mappings" not in rig.cli("status").stdout


@pytest.mark.parametrize("then", [["resync"], ["run", "--once"]])
@pytest.mark.processes
def test_resync_survives_a_restart_and_the_tables_stay_readable(rig, couch, then):
    rig.configure(changes_feed={"throttle_feed": 10}, outbox={"heartbeat_timeout_seconds": 1})
    couch.save(*({"_id": f"d{n}"} for n in range(30)))
    rig.once()
    couch.purge("d0")
    rig.target.run("UPDATE documents SET rev = 'edited'")
    couch.scripted += [couch.changes, lambda _: couch.closing.wait()]
    first = rig.start("resync")
    rig.await_(
        lambda: rig.target.count("documents WHERE rev <> 'edited'") == 10 and not couch.scripted
    )
    first.kill()
    assert rig.target.count("documents") == 30
    assert "resync that is not finished" in rig.cli("status").stdout
    assert "19 read" in rig.cli(*then).stdout
    assert rig.target.rows(
        "SELECT count(*), count(*) FILTER (WHERE rev = 'edited') FROM documents"
    ) == [(29, 0)]


def test_a_file_can_be_verified_and_resynced(rig):
    file = rig.folder / "in.jsonl"
    file.write_text('{"_id":"a","n":1}\n{"_id":"b"}\n{"_id":"a","n":2}\n')
    rig.cli("run", "--source", file)
    rig.cli("verify", "--deep", "--source", file)
    file.write_text('{"_id":"a","n":3}\n')
    assert "1 stale, 1 extra" in rig.cli("verify", "--deep", "--source", file, status=1).stdout
    rig.cli("resync", "--force", "--source", file)
    rig.cli("verify", "--deep", "--source", file)
