"""The SQL of docs/operations.md, run on the troubles that it is for."""

import json

import psycopg
import pytest

from tests.support.docs import code_blocks
from tests.support.documents import order, product
from tests.support.rig import EXAMPLES

PAGE = "docs/operations.md"


def sql(section):
    return code_blocks(PAGE, "sql", section)


@pytest.fixture
def rig(either):
    either.use(EXAMPLES / "order.json")
    return either


def test_a_failure_is_read_mended_retried_and_discarded(rig):
    rig.configure(outbox={"poll_interval_seconds": 3600})
    rig.serve("apply")
    rig.enqueue(order(1, "three"), order(2, items=[{"price": 1e12}]), order(3, "never"))
    rig.await_(lambda: len(rig.failures()) == 3)
    look, mend_body, mend_table, discard = sql("A document failed")
    assert "order_items.qty" in rig.outbox.psql(look)
    assert "default|running|0|0|0|3" in rig.outbox.psql(*sql("Is it keeping up?"))

    assert rig.outbox.psql(mend_body) == "1\n"
    rig.await_drained()
    assert rig.target.column("SELECT qty FROM order_items") == [3]

    alter, retry = mend_table.splitlines()
    rig.target.psql(alter)
    assert rig.outbox.psql(retry) == "2\n"
    rig.await_drained()
    assert list(rig.failures()) == ["order::3"]
    assert rig.outbox.psql(discard) == "1\n"
    assert rig.outbox.count("rowcast.outbox") == 0


def test_a_job_is_paused_and_resumed(rig):
    rig.apply(order(1, 1))
    pause, resume = sql("Pausing, renaming and removing a job")[0].splitlines()
    assert rig.outbox.psql(pause) == "1\n"
    rig.apply(order(2, 1))
    assert (rig.state("halted_by"), rig.target.count("orders")) == ("pause", 1)
    assert rig.outbox.psql(resume) == "1\n"
    rig.apply()
    assert rig.target.count("orders") == 2


def test_a_halted_job_holds_until_it_is_resumed(rig, couch):
    rig.follow(couch)
    rig.configure(output={"halt_on_failure": True})
    rig.serve(workers=2)
    couch.save(order(1, "bad"))
    rig.await_(rig.failures)
    checkpoint = rig.state("checkpoint")
    couch.save(order(2, 1))
    rig.enqueue(order(3, 1))
    assert "order::1" in rig.cli("apply", "--once", status=1).stdout
    assert (rig.state("checkpoint"), rig.target.count("orders")) == (checkpoint, 0)

    assert "default|document|Document 'order::1' failed" in rig.outbox.psql(*sql("A job is halted"))
    rig.await_drained(couch)
    assert (rig.target.count("orders"), list(rig.failures())) == (2, ["order::1"])


def test_a_stuck_nodes_rows_are_seen_and_freed(rig):
    rig.enqueue(order(1, 1), order(2, 1))
    rig.outbox.run("""
        INSERT INTO rowcast.nodes (id, expiry) VALUES ('applier-1a2b3c4d', now() + '1 hour');
        UPDATE rowcast.outbox SET locked_by = 'applier-1a2b3c4d', locked_at = now() - interval '5 minutes'""")
    who, free = sql("A node is stuck")
    assert rig.outbox.psql(who).startswith("applier-1a2b3c4d|default|2|00:05:")
    assert "order::2" in rig.outbox.psql(*sql("The backlog grows"))
    with rig.outbox.connect(application_name="rowcast applier-1a2b3c4d") as stuck:
        assert rig.outbox.psql(free) == "t\n2\n"
        with pytest.raises(psycopg.OperationalError):
            stuck.execute("SELECT 1")
    rig.apply()
    assert rig.target.count("orders") == 2


def test_the_oldest_transaction_is_named(rig):
    rig.migrate()
    with rig.outbox.connect(application_name="forgotten report") as old:
        old.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        rig.outbox.run("""DO $$ BEGIN
            FOR n IN 1..10001 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$""")
        assert "forgotten report" in rig.outbox.psql(*sql("The outbox bloats"))
        assert (
            f"pid {old.info.backend_pid} (postgres, forgotten report)" in rig.cli("status").stdout
        )


def test_each_role_does_its_work_and_no_more(rig, couch):
    rig.follow(couch)
    rig.cli("apply", "--once", "--create-tables")
    for database in (rig.outbox, rig.target):
        for role in ("relay", "applier", "observer"):
            if not database.rows("SELECT 1 FROM pg_roles WHERE rolname = %s", f"rowcast_{role}"):
                database.run(f"CREATE ROLE rowcast_{role} LOGIN")
    in_outbox, in_target = sql("Privileges")
    rig.outbox.psql(in_outbox)
    rig.target.psql(in_target)

    def as_(role, *arguments, **options):
        target, outbox = (
            db.server.url(db.name, f"rowcast_{role}") for db in (rig.target, rig.outbox)
        )
        return rig.cli(*arguments, "--target", target, "--outbox", outbox, **options)

    rig.outbox.run(
        "INSERT INTO rowcast.nodes (id, expiry) VALUES ('relay-x', now()), ('applier-x', now())"
    )
    couch.save(order(1, 1), order(2, "bad"), product(1))
    couch.delete("order::9")
    assert "permission" not in as_("relay", "relay", "--once").stderr
    assert "permission" not in as_("applier", "apply", "--once", status=3).stderr
    assert (rig.target.count("orders"), rig.outbox.count("rowcast.nodes")) == (1, 0)
    assert json.loads(as_("observer", "status", "--json").stdout)["jobs"][0]["failed"] == 1
    assert "order::2" in as_("observer", "failed").stdout
    assert "permission denied" in as_("observer", "retry", status=1).stderr
    assert (
        "permission denied"
        in as_("relay", "sql", "-c", "SELECT body FROM rowcast.outbox", status=1).stderr
    )
    assert as_("applier", "retry").stdout == "Retrying 1 row.\n"

    rig.outbox.run("""
        INSERT INTO rowcast.backfill_requests (job, reason, doc_ids, revs, last_try)
        VALUES ('default', 'removal', '{order::8}', '{NULL}', true)""")
    rig.outbox.run("""
        UPDATE rowcast.backfill_requests
        SET sequence_ids = rowcast._draw_sequence_ids(1), drawn_at = now()""")
    as_("relay", "relay", "--once")
    assert rig.outbox.count("rowcast.outbox WHERE doc_id = 'order::8'") == 1

    as_("applier", "apply", "--once", status=3)
    as_("applier", "discard", "--job", "default")
    assert "discarded on purpose" in as_("observer", "status").stdout
    assert "has 1 open difference" in as_("relay", "relay", "--once").stdout
    assert "Grant" not in as_("applier", "check").stdout.replace("`rowcast relay`. Grant", "")
    assert "INSERT on backfill_requests" not in as_("relay", "check", status=None).stdout


def test_the_commands_call_the_functions(rig):
    rig.apply(order(1, "a"), order(2, "b"))
    rig.enqueue(order(3, 1))
    assert [row["doc_id"] for row in json.loads(rig.cli("failed", "--json").stdout)] == [
        "order::1",
        "order::2",
    ]
    assert '"qty": "a"' in rig.cli("failed", "--doc-id", "order::1").stdout
    assert "--doc-id" in rig.cli("discard", status=2).stderr
    with pytest.raises(psycopg.errors.InvalidParameterValue):
        rig.outbox.run("SELECT rowcast.discard()")
    assert rig.cli("retry", "--doc-id", "order::1").stdout == "Retrying 1 row.\n"
    assert rig.cli("discard", "--job", "default").stdout == "Discarded 1 row.\n"
    rig.outbox.run("UPDATE rowcast.outbox SET locked_by = 'n'")
    assert rig.cli("release", "--node", "n").stdout == "Released 2 rows.\n"
    rig.outbox.run("UPDATE rowcast.jobs SET state = 'halted'")
    assert rig.cli("resume", "--job", "other").stdout == "Resumed 0 jobs.\n"
    assert rig.cli("resume").stdout == "Resumed 1 job.\n"
