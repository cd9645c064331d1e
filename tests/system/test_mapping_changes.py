"""A job keeps its mappings, and a change to them reaches every node and every old document."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pytest

from tests.support.docs import code_blocks
from tests.support.documents import child, mapping, order, parent, product, typed
from tests.support.loopback import Reply
from tests.support.rig import ROOT, environment, rowcast


def orders(**more):
    return mapping(parent("orders", columns={"status": "$.status", **more}), kind="order")


PRODUCTS = mapping(parent("products", columns={"name": "$.name"}), kind="product")


def write(folder, **mappings):
    folder.mkdir(exist_ok=True, parents=True)
    for name, each in mappings.items():
        (folder / f"{name}.json").write_text(json.dumps(each))
    return folder


@pytest.fixture
def elsewhere(rig, tmp_path_factory):
    """Runs a command in an empty folder, where it knows only the database."""
    folder = tmp_path_factory.mktemp("elsewhere")

    def run(*arguments, **options):
        return rowcast(*arguments, "--target", rig.target.url, cwd=folder, **options)

    run.folder = folder
    return run


def test_a_folder_is_used_unasked_and_the_job_keeps_it(rig, couch, elsewhere):
    rig.follow(couch)
    couch.save(order(1, 2, 3))
    items = child("items", "orders", "$.items", {"qty": "$.qty", "price": "$.price"})
    file = write(rig.folder / "mappings") / "order.json"
    file.write_text(
        f"// by hand\n{json.dumps(mapping(orders()['tables'][0], items, kind='order'))}"
    )
    said = rig.once().stderr
    assert f"source: {couch.url}" in said and f"target: {rig.job().applier.target}" in said
    assert "mappings: order, from mappings (version 1, new)" in said
    # The columns declare no type, and take theirs from the documents.
    assert rig.target.rows("SELECT sum(qty), sum(price) FROM items") == [(5, 3)]

    couch.save(order(1, 2, status="paid"))
    said = elsewhere("run", "--once", status=2).stderr
    assert couch.url in said and "--source" in said and "rowcast apply" in said
    assert "from the outbox (version 1)" in elsewhere("run", "--once", "--source", couch.url).stderr
    assert (rig.target.column("SELECT status FROM orders"), rig.target.count("documents")) == (
        ["paid"],
        0,
    )
    elsewhere("verify", "--deep", "--source", couch.url)
    assert '"items"' in elsewhere("ddl").stdout

    elsewhere("mappings", "pull")
    pulled = elsewhere.folder / "mappings" / "order.json"
    assert pulled.read_text() == file.read_text()
    pulled.write_text(json.dumps(orders()))
    assert "never pushed" in elsewhere("mappings", "pull", status=2).stderr
    assert "mappings push" in elsewhere("status").stdout
    elsewhere("mappings", "pull", "--force")
    assert pulled.read_text() == file.read_text()


def test_inferring_after_a_plain_run_fills_the_new_tables(rig, couch, elsewhere):
    rig.follow(couch)
    couch.save(order(1, 1), order(2, 2), product(1), {"_id": "odd"})
    rig.once()
    assert "4 backfilled" in rig.once("--infer").stdout
    assert rig.target.column("SELECT doc_id FROM documents") == ["odd"]
    assert rig.target.column("SELECT qty FROM order_items") == [1, 2]
    rig.cli("verify", "--deep")
    # Elsewhere, inference starts from the job's mappings, and so changes nothing.
    elsewhere("run", "--once", "--infer", "--source", couch.url)
    newest, _ = json.loads(rig.cli("mappings", "log", "--json").stdout)
    assert (newest["version"], newest["current"]) == (2, True)
    assert "added the mapping order" in newest["summary"] and "rowcast run" in newest["created_by"]


def test_a_removed_mapping_is_warned_of_and_skip_removes_its_documents(rig, couch):
    rig.follow(couch)
    couch.save(order(1), product(1))
    folder = write(rig.folder / "mappings", order=orders(), product=PRODUCTS)
    rig.once()
    (folder / "product.json").unlink()
    said = rig.once().stderr
    assert "copied into documents whole" in said and '"skip"' in said
    assert 'DROP TABLE "public"."products";' in said
    assert (rig.target.count("products"), rig.target.count("documents")) == (0, 1)
    rig.configure(output={"schema_mappings": {"default_mode": "skip"}})
    rig.cli("resync")
    assert (rig.target.count("orders"), rig.target.count("documents")) == (1, 0)
    rig.cli("verify", "--deep")


def test_a_named_job_takes_an_unnamed_folder_only_to_start(rig, couch):
    folder = write(rig.folder / "mappings", order=orders())
    rig.cli("apply", "--once", "--create-tables", "--job", "shop")
    write(folder, product=PRODUCTS)
    assert "from the outbox" in rig.cli("apply", "--once", "--job", "shop").stderr

    for file in folder.iterdir():
        file.unlink()
    couch.save(product(1))
    rig.cli("infer", "--source", couch.url, "--job", "depot")
    assert "mappings: none" in rig.cli("apply", "--once").stderr
    assert '"depot"' in rig.cli("infer", "--source", couch.url, "--job", "crm", status=2).stderr


@pytest.mark.processes
def test_running_nodes_take_a_push_and_backfill_beside_the_feed(either, couch, tmp_path_factory):
    rig = either
    rig.follow(couch)
    couch.save(*(order(n, note=f"n{n}") for n in range(1200)), product(1))
    folder = write(tmp_path_factory.mktemp("files"), order=orders(), product=PRODUCTS)
    service = rig.serve("run", "--mappings", folder, "--metrics-port", 0, workers=2)
    rig.await_drained(couch)

    may_fetch, fetched = threading.Event(), []

    def hold_fetches(request):
        keys = request.body.get("keys", []) if isinstance(request.body, dict) else []
        fetched.extend(keys)
        return Reply({"error": "busy"}, 503) if keys and not may_fetch.is_set() else None

    couch.gate = hold_fetches
    newer = write(tmp_path_factory.mktemp("newer"), order=orders(note="$.note"), product=PRODUCTS)
    pushed = rig.cli("mappings", "push", "--create-tables", "--mappings", newer).stdout
    assert "version 2 is now current" in pushed and "backfill" in pushed
    couch.save(order("live", note="at once"))
    rig.await_(lambda: rig.target.column("SELECT note FROM orders WHERE note > ''") == ["at once"])
    rig.await_(lambda: fetched)
    assert "about 1,200 of 1,200 documents left" in " ".join(rig.cli("status").stdout.split())
    assert "is not complete" in rig.cli("verify", status=1).stdout
    address = re.search(r"http://\S+/metrics", service.output)[0]
    assert 'rowcast_backfill_remaining{job="default"} 1200.0' in httpx.get(address).text

    # The workers that replace these offer nothing, though their command's files are older.
    for pid in rig.outbox.column("SELECT pid FROM rowcast.nodes"):
        os.kill(pid, signal.SIGKILL)
    couch.save(order(5, note="edited"))
    couch.delete("order::6")
    may_fetch.set()
    rig.await_(lambda: not rig.outbox.count("rowcast.backfill_progress"))
    rig.await_drained(couch)
    wanted = sorted((d["_id"], d["note"]) for d in couch.documents().values() if "note" in d)
    assert sorted(rig.target.rows("SELECT doc_id, note FROM orders")) == wanted
    assert (rig.state("mappings_version"), rig.failures()) == (2, {})
    assert "product::1" not in fetched
    rig.cli("verify", "--deep")


def test_a_document_that_the_source_no_longer_gives_fails_and_can_be_repaired(rig, couch):
    rig.follow(couch)
    couch.save(*map(order, range(20)))
    rig.use(orders())
    rig.once()
    couch.purge("order::3")
    rig.use(orders(kind="$.type"))
    rig.once(status=3)
    assert "no longer gives" in rig.failures()["order::3"]
    assert rig.target.count("orders WHERE kind = 'order'") == 19
    rig.cli("verify", "--repair")
    assert (rig.target.count("orders"), rig.failures()) == (19, {})


def test_with_backfill_off_the_job_says_that_a_resync_is_due(rig, couch):
    rig.follow(couch)
    rig.configure(processing={"backfill": False})
    couch.save(order(1))
    rig.use(orders())
    rig.once()
    rig.use(orders(kind="$.type"))
    assert "processing.backfill is false. Run `rowcast resync`" in rig.once().stdout
    assert "1 stale" in rig.cli("verify", status=1).stdout
    rig.cli("resync")
    assert rig.target.column("SELECT kind FROM orders") == ["order"]
    assert "resync" not in rig.cli("status").stdout


def test_a_job_fed_by_a_file_says_that_it_cannot_be_backfilled(rig):
    for name, number in (("one", 1), ("two", 2)):
        (rig.folder / f"{name}.json").write_text(json.dumps(order(number)))
    rig.use(orders())
    rig.once("--source", "one.json")
    rig.use(orders(kind="$.type"))
    assert "it has no feed" in rig.once("--source", "two.json").stdout
    assert "changed" not in rig.once("--source", "one.json").stdout


@pytest.mark.parametrize("purged", [1, 10], ids=["few", "needs force"])
@pytest.mark.processes
def test_a_service_finishes_a_resync(rig, couch, purged):
    rig.follow(couch)
    couch.save(*map(order, range(20)))
    rig.use(orders())
    rig.once()
    couch.purge(*(f"order::{n}" for n in range(purged)))
    couch.gate = lambda request: Reply({}, 503) if request.path.endswith("_changes") else None
    rig.cli("resync", status=1)
    couch.gate = lambda request: None
    rig.serve()
    if purged == 1:
        rig.await_(lambda: rig.state("resync") is None)
        assert rig.target.count("orders") == 19
        return
    rig.await_(lambda: "--force" in rig.state("source_warnings"))
    assert rig.target.count("orders") == 20
    rig.cli("resync", "--force")
    assert (rig.target.count("orders"), rig.state("source_warnings")) == (10, "{}")


@pytest.mark.slow
@pytest.mark.processes
def test_the_readmes_first_commands_leave_the_clone_alone(tmp_path, couch):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "mappings", clone / "mappings")
    (clone / ".venv" / "bin").mkdir(parents=True)
    (clone / ".venv" / "bin" / "activate").write_text(f"PATH={Path(sys.executable).parent}:$PATH")
    before = {file: file.read_bytes() for file in clone.rglob("*") if file.is_file()}
    couch.save(order(1, 1, coupon="new to the examples"))
    script = re.sub(r"http://\S+", couch.url, code_blocks("README.md", "sh")[1])
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=clone,
        env=environment(),
        input="SELECT coupon FROM orders",
        capture_output=True,
        text=True,
    )
    assert "new to the examples" in done.stdout, done.stderr
    assert {file: file.read_bytes() for file in clone.rglob("*") if file.is_file()} == before


def test_values_that_an_old_type_rounded_come_back_once_the_column_is_altered(rig, couch):
    rig.follow(couch)
    rig.target.run("CREATE TABLE orders (doc_id text PRIMARY KEY, status text, total numeric(9,0))")
    couch.save(order(1, total=19.99))
    rig.use(orders(total=typed("$.total", "numeric(9,0)")))
    rig.serve()
    rig.await_drained(couch)
    statement = rig.push(orders(total=typed("$.total", "numeric(9,2)"))).partition("run: ")[2]
    rig.await_(lambda: not rig.outbox.count("rowcast.backfills"))
    rig.target.run(statement.partition("\n")[0])
    couch.save(order(2, total=1))
    rig.await_(lambda: rig.target.column("SELECT total::text FROM orders") == ["1.00", "19.99"])


def test_a_unique_violation_fails_its_document_under_once(rig, couch):
    rig.follow(couch)
    rig.target.run("CREATE TABLE orders (doc_id text PRIMARY KEY, status text UNIQUE)")
    couch.save(order(1), order(2))
    rig.use(orders())
    rig.once(status=3)
    assert (rig.target.count("orders"), len(rig.failures())) == (1, 1)
