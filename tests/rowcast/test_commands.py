"""The commands, as a person meets them."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support.documents import order, product
from tests.support.rig import EXAMPLES, ROWCAST, environment, rowcast


def test_a_failure_gives_status_3_and_says_where_to_look(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(order(1, 1), order(2, "some"))
    result = rig.once(status=3)
    assert "2 read, 1 written, 1 failed" in result.stdout
    assert "rowcast failed" in result.stdout
    assert "order_items.qty" in result.stderr
    assert "\x1b" not in result.stderr + result.stdout


def test_relay_and_apply_run_one_side_each(rig, couch):
    rig.follow(couch)
    couch.save({"_id": "a"})
    rig.cli("relay", "--once")
    (job,) = json.loads(rig.cli("status", "--json").stdout)["jobs"]
    assert (job["waiting"], job["checkpoint"], rig.target.exists("documents")) == (
        1,
        couch.seq(1),
        False,
    )
    assert "no applier" in rig.cli("status").stdout
    rig.cli("apply", "--once")
    assert rig.target.count("documents") == 1


def test_a_plain_insert_feeds_the_default_job_and_notify_wakes_it(rig):
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.serve("apply")
    for count in (1, 2):
        rig.outbox.run(
            """INSERT INTO rowcast.outbox (doc_id, body) VALUES (%s, '{"n": 1}')""", str(count)
        )
        rig.await_drained()
    assert rig.target.rows("SELECT doc_id, body FROM documents") == [
        ("1", '{"n": 1}'),
        ("2", '{"n": 1}'),
    ]


def test_missing_tables_name_the_way_out(rig):
    rig.use(EXAMPLES)
    assert "--create-tables" in rig.cli("apply", "--once", status=2).stderr


def test_created_tables_have_their_keys_and_indexes(rig):
    rig.use(EXAMPLES)
    rig.once()
    constraints = (
        "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = %s::regclass AND "
        "contype IN ('p', 'f')"
    )
    assert rig.target.column(constraints, "orders") == ["PRIMARY KEY (doc_id)"]
    assert rig.target.column(constraints, "order_items") == [
        "FOREIGN KEY (order_doc_id) REFERENCES orders(doc_id)",
        "PRIMARY KEY (_row_id)",
    ]
    assert "(order_doc_id)" in rig.target.value(
        "SELECT indexdef FROM pg_indexes WHERE tablename = 'order_items' AND indexname ~ 'idx'"
    )


def test_a_dry_run_prints_sql_that_works_and_changes_nothing(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(order(1, 1))
    assert 'INSERT INTO "public"."orders"' in rig.once("--dry-run").stdout
    assert not rig.outbox.exists("rowcast.outbox") and not rig.target.exists("orders")

    rig.once()
    rig.enqueue(product(1, name="it's\n-- odd"))
    couch.save(order(2, 4, 5), order(3, "bad"))
    couch.delete("order::1")
    rig.configure(processing={"dry_run": True})
    before = rig.outbox.tool("pg_dump", "--data-only", "--inserts")
    script = rig.once(status=3).stdout
    after = rig.outbox.tool("pg_dump", "--data-only", "--inserts")
    assert [line for line in before.splitlines() if "INSERT" in line] == [
        line for line in after.splitlines() if "INSERT" in line
    ]
    assert "-- would fail: column order_items.qty" in script
    rig.target.psql(script)
    assert rig.target.rows("SELECT order_doc_id, qty FROM order_items") == [
        ("order::2", 4),
        ("order::2", 5),
    ]
    assert rig.target.column("SELECT name FROM products") == ["it's\n-- odd"]


def test_sql_passes_arguments_and_status_through(rig):
    rig.migrate()
    assert rig.cli("sql", "-Atc", "SELECT count(*) FROM rowcast.outbox").stdout == "0\n"
    rig.cli("sql", "-c", "nonsense", status=1)


def test_a_terminal_gets_a_progress_bar(rig, couch):
    rig.follow(couch)
    couch.save({"_id": "a"}, {"_id": "b"})
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*ROWCAST, "run"],
        cwd=rig.folder,
        env=environment(TERM="xterm"),
        stdout=theirs,
        stderr=theirs,
    )
    os.close(theirs)
    shown = b""
    try:
        while b"2/2" not in shown:
            shown += os.read(ours, 4096)
    finally:
        process.terminate()
        with suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
        os.close(ours)
    assert process.wait() == 0
    assert "━" in shown.decode()
    assert b"2 written" in shown


def test_help_imports_no_driver(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "rowcast"]
    result = rowcast("--help", cwd=tmp_path, command=command)
    assert "demo" in result.stdout
    assert not [
        name for name in ("psycopg", "httpx", "rich", "msgspec") if f" {name}\n" in result.stderr
    ]


def test_with_nothing_to_do_nothing_is_created(tmp_path):
    for command in ("run", "relay", "status", "sql"):
        assert "--source" in rowcast(command, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_results_are_utf_8_whatever_the_locale(rig):
    rig.configure(output={"table": "café"})
    assert '"café"' in rig.cli("ddl", env={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.parametrize("command", [["run", "--once", "--infer"], ["validate"]])
def test_the_configuration_is_read_once(rig, couch, command):
    rig.follow(couch)
    rig.configure(outbx={})
    couch.save({"_id": "a", "type": "note"})
    rig.cli("infer")
    (rig.folder / "mappings" / ".inferred.json").unlink()
    assert rig.cli(*command).stderr.count("outbx is not a known key") == 1
