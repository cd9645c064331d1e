"""What an earlier release wrote opens whole, and its nodes stop at a newer schema."""

import json
from functools import partial

import pytest

from outbox.migrate import known_version
from tests.support.documents import order, product
from tests.support.releases import RELEASES, release_command
from tests.support.rig import EXAMPLES, rowcast

pytestmark = pytest.mark.slow

ROWS = "SELECT to_jsonb(t) FROM {} AS t"
KEPT_TABLES = ("rowcast_ledger", "rowcast_jobs", "orders", "order_items")


@pytest.fixture(scope="session", params=RELEASES.values())
def old(request, tmp_path_factory):
    return release_command(request.param, tmp_path_factory.mktemp("release"))


def outbox_rows(rig, table):
    return [json.loads(text) for text in rig.outbox.column(ROWS.format(f"rowcast.{table}"))]


def assert_kept(before, after):
    """A migration may add columns."""
    key = partial(json.dumps, sort_keys=True)
    trimmed = [{name: row[name] for name in before[0]} for row in after]
    assert sorted(trimmed, key=key) == sorted(before, key=key)


def target_rows(rig):
    return [rig.target.rows(f"SELECT * FROM {table}") for table in KEPT_TABLES]


def test_an_outbox_and_a_ledger_open_whole(on_a_server, couch, old):
    rig = on_a_server
    rig.use(EXAMPLES)
    rig.follow(couch)
    couch.save(order(1, 1), order(2, 2), order("bad", "three"), product(1))
    couch.delete("order::2")
    rig.once(command=old, status=3)
    couch.save(order("waiting", 4), order("delayed", 5))
    rig.cli("relay", "--once", command=old)
    rig.outbox.run("""
        UPDATE rowcast.outbox SET retry_at = now() + '1 hour', attempts = 1, error = 'a lock'
        WHERE doc_id = 'order::delayed';
        INSERT INTO rowcast.outbox (doc_id, sequence_id, created_at, body)
        VALUES ('order::2', 0, now() - interval '1 hour', '{"type": "order"}')""")
    before = {
        table: outbox_rows(rig, table) for table in ("outbox", "jobs", "receipts", "identity")
    }
    tables = target_rows(rig)

    rig.cli("migrate")
    for table, rows in before.items():
        assert_kept(rows, outbox_rows(rig, table))
    assert target_rows(rig) == tables
    (job,) = json.loads(rig.cli("status", "--json").stdout)["jobs"]
    assert (job["waiting"], job["delayed"], job["failed"]) == (2, 1, 1)

    rig.outbox.run("UPDATE rowcast.failed SET body = replace(body, '\"three\"', '3')")
    rig.cli("retry")
    couch.save(order(1, 1, status="paid"))
    # The checkpoint holds, the tombstone fences the late row, and the digests spare the items.
    assert "1 read, 4 written, 1 superseded. Rows written: 7." in rig.once().stdout
    assert rig.target.column("SELECT qty FROM order_items") == [1, 3, 4, 5]
    rig.cli("verify")


def test_an_embedded_folder_and_inferred_mappings_open_whole(tmp_path, couch, old):
    run = partial(rowcast, cwd=tmp_path)
    couch.save(order(1, 1, 2), product(1))
    run("run", "--once", "--infer", "--source", couch.url, command=old)
    files = {file.name: file.read_text() for file in (tmp_path / "mappings").iterdir()}
    assert ".inferred.json" in files

    assert "no differences in 2 documents" in run("verify", "--deep", "--source", couch.url).stdout
    couch.save(order(2, 3))
    assert "1 read, 1 written" in run("run", "--once", "--infer", "--source", couch.url).stdout
    assert {file.name: file.read_text() for file in (tmp_path / "mappings").iterdir()} == files
    assert run("sql", "-Atc", "SELECT sum(qty) FROM order_items").stdout == "6\n"
    assert "changed" not in run("status").stdout


def test_an_old_node_does_not_start_on_a_newer_schema(rig, couch, old):
    rig.follow(couch)
    rig.once()
    couch.save({"_id": "a"})
    rig.enqueue({"_id": "b"})
    before = [outbox_rows(rig, table) for table in ("outbox", "jobs")]
    for arguments in (
        ["run"],
        ["relay"],
        ["apply"],
        ["resync"],
        ["verify", "--repair"],
        ["migrate"],
    ):
        said = rig.cli(*arguments, command=old, status=1).stderr
        assert f"version {known_version()}, newer than this program" in said, arguments
    assert [outbox_rows(rig, table) for table in ("outbox", "jobs")] == before
    assert rig.target.count("documents") == 0


def test_running_old_nodes_stop_when_the_schema_is_upgraded(either, couch, old):
    rig = either
    rig.follow(couch)
    couch.save({"_id": "before"})
    rig.once(command=old)
    nodes = [rig.start(role, command=old) for role in ("relay", "relay", "apply")]
    rig.await_(lambda: any("standing by" in node.output for node in nodes))
    rig.await_(lambda: rig.outbox.count("rowcast.nodes WHERE role = 'applier'"))
    assert "stops the nodes of the older release" in rig.cli("status", status=1).stderr

    rig.cli("migrate")
    checkpoint = rig.state("checkpoint")
    couch.save({"_id": "after"})
    rig.enqueue({"_id": "queued"})
    for node in nodes:
        assert node.wait() == 1 and "Upgrade Rowcast" in node.output
    assert (rig.state("checkpoint"), rig.target.count("documents")) == (checkpoint, 1)
    rig.once()
    assert rig.target.column("SELECT doc_id FROM documents") == ["after", "before", "queued"]


def test_a_role_that_may_not_upgrade_is_told_who_may(rig, old):
    rig.cli("migrate", command=old)
    role = f"{rig.outbox.name}_user"
    rig.outbox.run(
        f"CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA rowcast TO {role}; "
        f"GRANT SELECT ON ALL TABLES IN SCHEMA rowcast TO {role}"
    )
    said = rig.cli(
        "apply", "--target", rig.outbox.server.url(rig.outbox.name, role), status=1
    ).stderr
    assert "Run `rowcast migrate` as its owner" in said
