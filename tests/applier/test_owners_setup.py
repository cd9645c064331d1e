"""Postgres targets as their owners have set them up: policies, triggers, timeouts and narrow roles."""

import re
from contextlib import closing

import pytest

from outbox.common.errors import Outage
from tests.support.documents import child, gone, mapping, order, parent
from tests.support.rig import EXAMPLES, Rig


@pytest.fixture
def rig(either):
    """Its target role owns nothing, and has only the privileges to write."""
    rig, db = either, either.target
    rig.use(EXAMPLES / "order.json")
    rig.apply()
    rig.role = f"writer_{db.name}"
    db.run(f"CREATE ROLE {rig.role} LOGIN")
    for schema in db.column(
        "SELECT nspname FROM pg_namespace WHERE nspname IN ('public', 'rowcast')"
    ):
        db.run(f"""GRANT USAGE ON SCHEMA {schema} TO {rig.role};
                   GRANT ALL ON ALL TABLES IN SCHEMA {schema} TO {rig.role};
                   GRANT ALL ON ALL SEQUENCES IN SCHEMA {schema} TO {rig.role};
                   GRANT ALL ON ALL FUNCTIONS IN SCHEMA {schema} TO {rig.role}""")
    rig.configure(output={"url": db.server.url(db.name, rig.role)}, retry={"max_retries": 2})
    return rig


def policies(rig, table, **by_command):
    rig.target.run(f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY")
    for command, rule in by_command.items():
        rig.target.run(f"CREATE POLICY for_{command} ON {table} FOR {command} {rule}")


def trigger(rig, table, body, when="BEFORE INSERT"):
    rig.target.run(f"""
        CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
        CREATE {"CONSTRAINT" * when.startswith("AFTER")} TRIGGER hook {when} ON {table}
        {"INITIALLY DEFERRED" * when.startswith("AFTER")} FOR EACH ROW EXECUTE FUNCTION hook()""")


def orders(count, odd):
    return [order(n, 1, status="odd" if n in odd else "new") for n in range(count)]


def ids(numbers):
    return {f"order::{n}" for n in numbers}


@pytest.mark.parametrize("odd", [{150}, set(range(0, 300, 3)), set(range(1, 300))], ids=len)
def test_a_policy_fails_the_documents_that_it_refuses_and_no_other(rig, odd):
    policies(rig, "orders", all="USING (true) WITH CHECK (status <> 'odd')")
    rig.apply(*orders(300, odd))
    assert set(rig.failures()) == ids(odd)
    assert all("row-level security" in error for error in rig.failures().values())
    assert rig.target.count("order_items") == 300 - len(odd)


def test_if_all_fail_alike_none_is_marked_until_another_succeeds(rig):
    policies(rig, "orders", all="USING (true) WITH CHECK (status <> 'odd')")
    rig.enqueue(*orders(50, range(50)))
    assert "row-level security" in rig.once(status=1).stderr
    assert (rig.failures(), rig.outbox.count("rowcast.outbox WHERE attempts = 0")) == ({}, 50)
    rig.enqueue(order("good", 1))
    rig.once(status=3)
    assert (set(rig.failures()), rig.target.count("orders")) == (ids(range(50)), 1)


def test_a_lone_refused_document_holds_up_no_later_one(rig):
    policies(rig, "orders", all="USING (true) WITH CHECK (status <> 'odd')")
    service = rig.start("apply", "--workers", 1)
    rig.enqueue(order(1, status="odd"))
    service.says("Trying again")
    rig.enqueue(order(2))
    rig.await_drained()
    assert (set(rig.failures()), rig.target.count("orders")) == (ids([1]), 1)


def test_a_fault_in_one_table_is_no_documents_fault_though_others_do_without_it(rig):
    trigger(rig, "order_items", "RAISE 'broken' USING ERRCODE = '42883'")
    rig.enqueue(*(order(n, *[1] * (n % 2)) for n in range(40)))
    rig.once(status=1)
    assert rig.failures() == {}
    rig.target.run("DROP TRIGGER hook ON order_items")
    rig.once()
    assert rig.target.count("order_items") == 20


def test_a_fault_in_every_update_is_an_outage_though_inserts_work(rig):
    rig.apply(*(order(n) for n in range(20)))
    trigger(rig, "orders", "RAISE 'broken' USING ERRCODE = '42883'", "BEFORE UPDATE")
    rig.enqueue(*(order(n, status="paid") for n in range(21)))
    rig.once(status=1)
    assert rig.failures() == {}
    rig.target.run("DROP TRIGGER hook ON orders")
    rig.once()
    assert rig.target.count("orders WHERE status = 'paid'") == 21


def test_a_retried_document_is_not_blamed_for_a_later_outage(rig):
    policies(rig, "orders", all="USING (true) WITH CHECK (status <> 'odd')")
    with rig.hand() as hand:
        rig.enqueue(*orders(3, {1}))
        hand.settle(hand.claim())
        assert set(rig.failures()) == ids([1])
        rig.target.run("ALTER POLICY for_all ON orders WITH CHECK (false)")
        rig.outbox.run("SELECT rowcast.retry()")
        with pytest.raises(Outage):
            hand.settle(hand.claim())
    assert rig.failures() == {}


def test_an_unknown_error_is_pinned_down_in_a_batch_that_first_fails_for_another_reason(rig):
    rig.target.run("ALTER TABLE orders ADD CHECK (doc_id <> 'order::0')")
    policies(rig, "orders", all="USING (true) WITH CHECK (status <> 'odd')")
    rig.apply(*orders(20, {9}))
    assert set(rig.failures()) == ids([0, 9])


def test_an_error_at_commit_fails_its_document(rig):
    refusal = "IF NEW.status = 'odd' THEN RAISE 'late' USING ERRCODE = 'XX777'; END IF; RETURN NULL"
    trigger(rig, "orders", refusal, "AFTER INSERT")
    rig.apply(*orders(40, {5, 31}))
    assert (set(rig.failures()), rig.target.count("orders")) == (ids([5, 31]), 38)


def test_a_missing_policy_is_refused_by_check_and_at_the_start(rig):
    rig.apply(order(1, 1))
    policies(rig, "order_items", select="USING (true)", insert="WITH CHECK (true)")
    rig.enqueue(order(1, 2))
    for said in (rig.cli("check", status=2).stdout, rig.once(status=2).stderr):
        assert "order_items" in said
        assert "no policy for DELETE" in said
    assert rig.target.column("SELECT qty FROM order_items") == [1]


def test_a_delete_that_a_policy_swallows_fails_its_document(rig):
    rig.apply(order(1, 1), order(2, 2))
    every = {"select": "USING (true)", "insert": "WITH CHECK (true)"}
    policies(rig, "order_items", **every, delete="USING (qty <> 2)")
    rig.apply(order(1, 5), order(2, 6))
    assert "still there after it was deleted" in rig.failures()["order::2"]
    assert rig.target.column("SELECT qty FROM order_items") == [2, 5]


@pytest.mark.parametrize(
    ("table", "when", "condition"),
    [
        ("orders", "BEFORE INSERT", "NEW.doc_id = 'order::2'"),
        ("orders", "BEFORE UPDATE", "NEW.doc_id = 'order::2'"),
        ("order_items", "BEFORE INSERT", "NEW.qty = 7"),
    ],
)
def test_a_write_that_a_trigger_swallows_fails_its_document(rig, table, when, condition):
    rig.apply(*orders(4, ()))
    trigger(rig, table, f"RETURN CASE WHEN {condition} THEN NULL ELSE NEW END", when)
    rig.apply(*(order(n, 3, 5 + n, status="second") for n in range(4)))
    assert list(rig.failures()) == ["order::2"]
    assert rig.target.count("orders WHERE status = 'second'") == 3


def test_triggers_that_lose_nothing_raise_no_alarm(rig):
    rig.apply(*orders(4, ()))
    trigger(rig, "order_items", "NEW.product_id := upper(NEW.product_id); RETURN NEW")
    rig.target.run(
        "CREATE TRIGGER quiet BEFORE UPDATE ON orders FOR EACH ROW "
        "EXECUTE FUNCTION suppress_redundant_updates_trigger()"
    )
    rig.configure(processing={"skip_unchanged": False})
    rig.apply(*orders(4, ()), gone("order::0"))
    assert (rig.failures(), rig.target.column("SELECT product_id FROM order_items")) == (
        {},
        ["P0"] * 3,
    )


def test_a_document_that_outlasts_the_statement_timeout_fails(rig):
    rig.target.run(f"ALTER ROLE {rig.role} SET statement_timeout = '700ms'")
    trigger(rig, "orders", "PERFORM pg_sleep(5) WHERE NEW.status = 'odd'; RETURN NEW")
    rig.apply(*orders(4, {2}))
    assert "statement timeout" in rig.failures()["order::2"]
    assert rig.target.count("orders") == 3


def test_under_a_short_statement_timeout_a_lock_fails_nothing(rig):
    rig.apply(order(2))
    rig.target.run(f"ALTER ROLE {rig.role} SET statement_timeout = '700ms'")
    with rig.target.connect() as user:
        user.execute("SELECT FROM orders FOR UPDATE")
        rig.enqueue(*orders(4, ()))
        rig.start("apply", "--workers", 1).says("waiting on another's lock")
    rig.await_drained()
    assert (rig.failures(), rig.target.count("order_items")) == ({}, 4)


@pytest.mark.parametrize("share", [3, 1])
def test_documents_without_their_foreign_key_fail_and_the_others_are_written(rig, share):
    rig.target.run(f"""
        CREATE TABLE buyers (id text PRIMARY KEY); INSERT INTO buyers VALUES ('known');
        GRANT SELECT ON buyers TO {rig.role};
        ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES buyers""")
    rig.configure(processing={"max_attempts": 2})
    rig.apply(*(order(n, 1, customer={"id": "known" if n % share else f"c{n}"}) for n in range(60)))
    assert set(rig.failures()) == ids(range(0, 60, share))
    assert re.search("buyers.*c3|c3.*buyers", rig.failures()["order::3"])
    assert rig.target.count("order_items") == 60 - 60 // share


@pytest.mark.parametrize("lost", ["CREATE", "INSERT"])
def test_a_missing_privilege_ends_once_at_once_with_a_grant_that_works(rig, lost):
    rig.target.run(
        "DROP TABLE order_tags" if lost == "CREATE" else f"REVOKE INSERT ON orders FROM {rig.role}"
    )
    rig.enqueue(order(1, 1))
    result = rig.once(status=1)
    assert "Trying again" not in result.stderr
    assert "No changes" not in result.stdout
    grant = re.search("Run: (GRANT [^;]+);", result.stderr)[1]
    assert grant in rig.cli("check", status=None).stdout
    rig.target.run(grant)
    rig.once()
    assert rig.target.count("order_items") == 1


def test_tables_in_another_schema_are_pointed_out_and_the_url_can_name_it(rig):
    rig.target.run(f"CREATE SCHEMA app; GRANT USAGE ON SCHEMA app TO {rig.role}")
    for table in rig.target.column("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"):
        rig.target.run(f"ALTER TABLE {table} SET SCHEMA app")
    said = rig.cli("check", status=None).stdout
    assert 'in the schema "public". The schema "app" has one' in said
    rig.configure(output={"url": rig.config["output"]["url"] + "?schema=app"})
    rig.enqueue(order(1, 1))
    rig.cli("run", "--once")
    assert rig.target.count("app.order_items") == 1


def test_a_view_as_the_parent_gets_true_advice(either):
    either.target.run("CREATE TABLE t (doc_id text PRIMARY KEY); CREATE VIEW docs AS TABLE t")
    either.use(mapping(parent("docs")))
    said = either.cli("check", status=2).stdout
    assert "It is a view" in said
    assert "Add a unique key" not in said


def test_check_and_run_agree_about_an_outbox_in_latin1(tmp_path, database):
    database.run(f"CREATE DATABASE {database.name}_l ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
    with closing(type(database)(database.server, f"{database.name}_l")) as narrow:
        rig = Rig(tmp_path, narrow, narrow)
        assert "is in LATIN1" in rig.cli("check", status=2).stdout
        assert "is in LATIN1" in rig.once(status=2).stderr


def test_a_serializable_default_causes_no_outage(either):
    rig = either
    for db in (rig.outbox, rig.target):
        db.run(f"ALTER DATABASE {db.name} SET default_transaction_isolation = serializable")
    rig.use(EXAMPLES / "order.json")
    rig.configure(processing={"max_batch_size": 5})
    rig.enqueue(*orders(600, ()))
    assert "Trying again" not in rig.once("--workers", 3).stderr
    assert rig.target.count("order_items") == 600


def test_created_tables_can_be_published_and_check_mends_an_older_keyless_one(either):
    rig = either
    rig.use(mapping(parent("docs"), child("tags", "docs", "$.tags", {"tag": "$"})))
    rig.apply({"_id": "a", "tags": ["x"]})
    rig.target.run("CREATE PUBLICATION everything FOR ALL TABLES")
    rig.apply({"_id": "a", "tags": ["y"]})
    assert "no primary key" not in rig.cli("check").stdout
    rig.target.run("ALTER TABLE tags DROP _row_id")
    rig.target.run(re.search("no primary key.*run: (.*);", rig.cli("check", status=1).stdout)[1])
    rig.apply({"_id": "a", "tags": ["z"]})
    assert (rig.failures(), rig.target.column("SELECT tag FROM tags")) == ({}, ["z"])


@pytest.mark.parametrize(
    "column",
    [
        {"path": "$.name", "transform": r'regex_match(,"^(\w|\w\w)+$")'},
        {"path": "$.name", "transform": r'replace_regex(,"^(\w|\w\w)+$","x")'},
        r"$.people[?(@.name =~ '^(a|aa)+$')].name",
    ],
)
def test_a_pattern_that_runs_wild_fails_its_document_and_names_the_column(
    tmp_path, database, column
):
    rig = Rig(tmp_path, database, database)
    rig.use(mapping(parent("docs", columns={"fits": column})))
    names = {"wild": "a" * 80 + "!", "tame": "aa"}
    rig.apply(*({"_id": i, "name": n, "people": [{"name": n}]} for i, n in names.items()))
    assert re.search("docs.fits.*more than 1 s", rig.failures()["wild"])
    assert rig.target.column("SELECT doc_id FROM docs") == ["tame"]


def test_retrying_a_document_that_was_too_large_fetches_it_again(either, couch):
    rig = either
    rig.follow(couch)
    rig.configure(limits={"document_bytes": 2000})
    couch.save({"_id": "large", "v": "x" * 5000})
    rig.once(status=3)
    rig.configure(limits={"document_bytes": 3000})
    rig.cli("retry")
    rig.once(status=3)
    assert "3,000" in rig.failures()["large"]
    rig.configure(limits={"document_bytes": 9000})
    rig.cli("retry")
    rig.once()
    assert rig.target.value("SELECT length(body ->> 'v') FROM documents") == 5000


@pytest.mark.parametrize("table", ["notes", "marks"])
def test_a_truncated_table_that_few_documents_use_is_noticed(either, couch, table):
    rig = either
    notes = child("notes", "docs", "$.notes", {"text": "$.text"}, primary_key="id")
    rig.use(
        mapping(parent("docs"), notes, child("marks", "notes", "$.marks", {"v": "$"}, "note", "id"))
    )
    rig.follow(couch)
    for n in range(400):
        couch.save({"_id": f"{n:03}", "notes": [{"text": "t", "marks": [1]}] * (n % 100 == 77)})
    rig.once()
    rig.target.run(f"TRUNCATE {table} CASCADE")
    assert table in rig.once(status=None).stderr
    rig.once()
    assert rig.target.count("marks") == 4
