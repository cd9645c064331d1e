"""What an earlier release wrote opens whole, and its nodes stop at a newer schema."""

import json
import re
import shutil
import subprocess
from functools import partial

import pytest

from outbox.migrate import known_version
from tests.support.documents import mapping, order, parent, product
from tests.support.releases import BETWEEN_RELEASES, RELEASES, release_command
from tests.support.rig import EXAMPLES, ROOT, rowcast

pytestmark = [pytest.mark.slow, pytest.mark.processes]

ROWS = "SELECT to_jsonb(t) FROM {} AS t"
KEPT_TABLES = ("rowcast_ledger", "rowcast_jobs", "orders", "order_items")


@pytest.fixture(scope="session", params=[*RELEASES.values(), BETWEEN_RELEASES])
def old(request, tmp_path_factory):
    return release_command(request.param, tmp_path_factory.mktemp("release"))


def is_release(request, release):
    return request.node.callspec.params["old"] == RELEASES[release]


def only(release):
    return pytest.mark.parametrize("old", [RELEASES[release]], indirect=True)


def outbox_rows(rig, table):
    return [json.loads(text) for text in rig.outbox.column(ROWS.format(f"rowcast.{table}"))]


def assert_kept(before, after):
    """A migration may add columns."""
    key = partial(json.dumps, sort_keys=True)
    trimmed = [{name: row[name] for name in before[0]} for row in after]
    assert sorted(trimmed, key=key) == sorted(before, key=key)


def target_rows(rig):
    return [rig.target.rows(f"SELECT * FROM {table}") for table in KEPT_TABLES]


def assert_rows_kept(before, after):
    """The ledger's tables may gain columns."""
    for earlier, now in zip(before, after, strict=True):
        assert [row[: len(earlier[0])] for row in now] == earlier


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
    assert_rows_kept(tables, target_rows(rig))
    (job,) = json.loads(rig.cli("status", "--json").stdout)["jobs"]
    assert (job["waiting"], job["delayed"], job["failed"]) == (2, 1, 1)

    rig.outbox.run("UPDATE rowcast.failed SET body = replace(body, '\"three\"', '3')")
    rig.cli("retry")
    couch.save(order(1, 1, status="paid"))
    # The checkpoint holds, the tombstone fences the late row, and the digests spare the items.
    assert "1 read, 4 written, 1 superseded. Rows written: 7." in rig.once().stdout
    assert rig.target.column("SELECT qty FROM order_items") == [1, 3, 4, 5]
    rig.cli("verify")


@pytest.mark.parametrize("old", RELEASES.values(), indirect=True)
def test_rewrites_that_an_old_release_left_queued_complete(rig, couch, old):
    rig.use(EXAMPLES)
    rig.follow(couch)
    rig.configure(limits={"document_bytes": 2000})
    couch.save(*(order(number, 5) for number in range(20)), order("large", 5, status="x" * 3000))
    rig.once(command=old, status=3)
    rig.target.run("UPDATE order_items SET qty = 99")
    # An emptied table has the feed read again, and the relay gets only as far as the outbox.
    rig.target.run("TRUNCATE order_items")
    rig.cli("apply", "--once", command=old, status=None)
    rig.cli("relay", "--once", command=old, status=None)
    assert rig.outbox.count("rowcast.outbox WHERE rewrite") >= 20
    rig.cli("retry", command=old)

    rig.configure(limits={"document_bytes": 5000})
    rig.cli("migrate")
    rig.cli("retry")
    rig.once()
    assert rig.target.column("SELECT qty FROM order_items") == [5] * 21
    assert rig.state("verify") == '{"repair": "none"}'
    rig.cli("verify", "--deep")


@only(2)
def test_a_backfill_and_a_retry_that_the_relay_had_yet_to_serve_complete(rig, couch, old):
    rig.use(mapping(parent("orders")))
    rig.follow(couch)
    rig.configure(limits={"document_bytes": 2000})
    couch.save(*(order(number) for number in range(20)), order("large", text="x" * 3000))
    rig.once(command=old, status=3)
    rig.use(mapping(parent("orders", columns={"status": "$.status"})))
    applier = rig.start("apply", "--create-tables", command=old)
    rig.await_(lambda: rig.outbox.count("rowcast.backfill_requests"))
    applier.stop()
    rig.cli("retry", command=old)
    assert rig.outbox.count("rowcast.outbox WHERE refetch") == 1

    rig.configure(limits={"document_bytes": 5000})
    rig.once()
    assert rig.target.column("SELECT status FROM orders") == ["new"] * 21
    rig.cli("verify", "--deep")


def test_an_embedded_folder_and_inferred_mappings_open_whole(tmp_path, couch, old, request):
    run = partial(rowcast, cwd=tmp_path)
    couch.save(order(1, 1, 2), product(1))
    run("run", "--once", "--infer", "--source", couch.url, command=old)
    files = {file.name: file.read_text() for file in (tmp_path / "mappings").iterdir()}
    assert ".inferred.json" in files

    assert "no differences in 2 documents" in run("verify", "--deep", "--source", couch.url).stdout
    couch.save(order(2, 3))
    assert "1 read, 1 written" in run("run", "--once", "--infer", "--source", couch.url).stdout
    after = {file.name: file.read_text() for file in (tmp_path / "mappings").iterdir()}
    offered = json.loads(files.pop(".inferred.json"))
    assert json.loads(after.pop(".inferred.json")) == offered | {"(jobs)": ["default"]}
    assert after == files
    assert run("sql", "-Atc", "SELECT sum(qty) FROM order_items").stdout == "6\n"
    assert "changed" not in run("status").stdout

    # The files treat new fields as they did. One that was removed from them is not reported.
    file = tmp_path / "mappings" / "order.json"
    file.write_text(file.read_text().replace('"status": "$.status"', '"one": {"value": 1}'))
    couch.save(order(3, coupon="X"))
    said = run("run", "--once", "--create-tables", "--source", couch.url).stdout
    if is_release(request, 2):
        # From this release on, inferred mappings add new fields.
        assert "unmapped" not in said
        assert run("sql", "-Atc", "SELECT max(coupon) FROM orders").stdout == "X\n"
    else:
        assert "leaves out 1 unmapped field: $.coupon of order in 1 document." in said


@only(max(RELEASES))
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


@only(max(RELEASES))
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


@only(max(RELEASES))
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


@only(1)
def test_mappings_that_changed_across_the_upgrade_are_backfilled(rig, couch, old, tmp_path_factory):
    rig.follow(couch)
    couch.save(order(1, 1), product(1))
    rig.use(mapping(parent("orders"), kind="order"))
    rig.once(command=old)
    where = ["--source", couch.url, "--target", rig.target.url]
    said = rowcast("run", "--once", *where, cwd=tmp_path_factory.mktemp("empty"), status=2).stderr
    assert "has not stored yet" in said

    rig.use(mapping(parent("orders", columns={"status": "$.status"})))
    assert "2 backfilled" in rig.once().stdout
    assert (rig.target.count("orders"), rig.target.count("documents")) == (2, 0)
    rig.cli("verify", "--deep")


def test_roles_with_the_earlier_grants_go_on_working(rig, couch, old, request):
    rig.follow(couch)
    couch.save(order(1, 1))
    shutil.copytree(EXAMPLES, rig.folder / "mappings")
    rig.use(rig.folder / "mappings")
    rig.once(command=old)
    roles = {name: f"{rig.outbox.name}_{name}" for name in ("relay", "applier", "observer")}
    show = ["git", "-C", ROOT, "show", f"{request.node.callspec.params['old']}:docs/operations.md"]
    manual = subprocess.check_output(show, text=True)
    grants = "".join(re.findall(r"```sql\n(GRANT.*?)```", manual, re.DOTALL))
    grants = grants.replace("order_tags", "order_tags, customers, customer_addresses, products")
    for name, role in roles.items():
        rig.outbox.run(f"CREATE ROLE {role} LOGIN")
        grants = grants.replace(f"rowcast_{name}", role)
    rig.outbox.run(grants)

    def as_role(name):
        return "--target", rig.outbox.server.url(rig.outbox.name, roles[name])

    rig.cli("migrate", "--target", "postgresql://127.0.0.1:1/down", "--outbox", rig.outbox.url)
    assert "rowcast migrate" in rig.cli("apply", "--once", *as_role("applier"), status=1).stderr
    assert "upgraded" in rig.cli("migrate").stdout

    file = rig.folder / "mappings" / "order.json"
    file.write_text(file.read_text().replace("$.status", "$.type"))
    for command, name in (("apply", "applier"), ("relay", "relay"), ("apply", "applier")):
        rig.cli(command, "--once", *as_role(name))
    assert rig.target.column("SELECT status FROM orders") == ["order"]
    assert "backfill" not in rig.cli("status", *as_role("observer")).stdout
    assert "version 1" in rig.cli("mappings", "log", *as_role("observer")).stdout
