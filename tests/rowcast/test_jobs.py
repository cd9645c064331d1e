"""`rowcast jobs rename` and `remove`."""

import os
import pty
import subprocess

import pytest

from tests.support.documents import child, gone, mapping, order, parent
from tests.support.rig import EXAMPLES, ROWCAST, environment

BY_CODE = mapping(
    parent("stock", "code", {"code": "$.code", "who": "$._id"}),
    child("bins", "stock", "$.bins", {"bin": "$"}, link="code", references="code"),
)
OWN_TABLES = ("rowcast_ledger", "rowcast_jobs", "rowcast_keys", "rowcast_contenders")


def stock(doc_id):
    return {"_id": doc_id, "code": "k", "bins": [doc_id]}


def test_a_renamed_job_goes_on_with_its_checkpoint_ledger_and_shared_keys(on_a_server, couch):
    rig = on_a_server
    rig.follow(couch)
    rig.use(BY_CODE)
    couch.save(stock("first"), stock("second"), {"_id": "bad"})
    rig.once(status=3)
    rig.cli("jobs", "rename", "default", "shop")
    assert rig.outbox.rows("SELECT job, failed FROM rowcast.backlog") == [("shop", 1)]
    couch.save(gone("second"), gone("bad"))
    assert "2 read" in rig.once("--job", "shop").stdout
    assert rig.target.rows("SELECT who FROM stock") == [("first",)]
    assert rig.outbox.count("rowcast.mappings") == 1
    rig.cli("verify", "--deep", "--job", "shop")


def test_a_rename_that_was_cut_short_is_finished_by_repeating_it(apart, couch):
    rig = apart
    rig.follow(couch)
    couch.save(order(1, 1))
    rig.once("--infer")
    rig.outbox.run("ALTER TABLE rowcast.receipts ADD CONSTRAINT cut CHECK (job <> 'shop')")
    rig.cli("jobs", "rename", "default", "shop", status=1)
    assert (rig.target.column("SELECT job FROM rowcast_jobs"), rig.state()) == (["shop"], "running")
    rig.outbox.run("ALTER TABLE rowcast.receipts DROP CONSTRAINT cut")
    rig.cli("jobs", "rename", "default", "shop")
    assert "no differences in 1" in rig.cli("verify", "--deep", "--job", "shop").stdout
    file = rig.folder / "mappings" / "order.json"
    file.write_text(file.read_text().replace('"rev":', '"again": "$.status", "rev":'))
    assert "version 2" in rig.cli("mappings", "push", "--create-tables", "--job", "shop").stdout
    assert "add --job shop" in rig.once(status=2).stderr


def test_what_would_go_wrong_is_refused(apart, couch):
    rig = apart
    rig.follow(couch)
    rig.once()
    rig.once("--job", "other")

    def refused(*arguments):
        return rig.cli("jobs", *arguments, status=2).stderr

    assert 'There is a job "other"' in refused("rename", "default", "other")
    assert 'Did you mean "default"' in refused("remove", "defualt", "--yes")
    assert "does not know the job" in refused("rename", "default", "x", "--target", rig.outbox.url)
    assert "Add --yes" in refused("remove", "default")
    rig.serve()
    assert "is running (pid" in refused("remove", "default", "--yes")
    assert rig.target.count("rowcast_jobs") == rig.outbox.count("rowcast.jobs") == 2


def test_starting_over_drops_only_what_was_created_for_the_job(on_a_server, couch):
    rig = on_a_server
    rig.follow(couch)
    couch.save(stock("a"), stock("b"))
    rig.once("--job", "other")
    rig.target.run("CREATE TABLE documents (doc_id varchar(99) PRIMARY KEY, rev text, body text)")
    rig.use(BY_CODE | {"source": {"match": {"exists": "code"}}})
    rig.once()
    said = rig.cli("jobs", "remove", "default", "--drop-tables", "--yes").stdout
    doomed, kept = said.partition("with all their rows")[2].split("These tables stay")
    assert "stock" in doomed and "bins" in doomed and "documents" in kept
    assert [rig.target.exists(name) for name in ("stock", "bins", "documents")] == [0, 0, 1]
    assert [rig.target.count(name) for name in OWN_TABLES] == [2, 1, 0, 0]
    assert rig.outbox.column("SELECT job FROM rowcast.mappings") == ["other"]
    assert "2 written" in rig.once().stdout
    rig.cli("verify", "--deep")


@pytest.mark.parametrize(("answer", "jobs_left"), [(b"\n", 1), (b"y\n", 0)])
def test_it_asks_first_and_keeps_the_tables(rig, answer, jobs_left):
    rig.use(EXAMPLES)
    rig.apply(order(1, 1), order(2, "bad"))
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    done = subprocess.run(
        [*ROWCAST, "jobs", "remove", "default"],
        **{"cwd": rig.folder, "env": environment(), "stdin": terminal},
        **{"capture_output": True, "text": True},
    )
    for descriptor in (keyboard, terminal):
        os.close(descriptor)
    assert "0 waiting and 1 failed" in done.stdout and "Go on?" in done.stdout
    assert done.returncode == rig.outbox.count("rowcast.backlog") == jobs_left
    assert (rig.target.count("rowcast_ledger"), rig.target.count("orders")) == (jobs_left, 1)


def test_a_view_on_a_table_keeps_the_job_whole(rig):
    rig.use(EXAMPLES)
    rig.apply(order(1, 1))
    rig.target.run("CREATE VIEW mine AS TABLE orders")
    said = rig.cli("jobs", "remove", "default", "--drop-tables", "--yes", status=1).stderr
    assert "The job was not removed" in said and "view mine" in said
    assert (rig.target.count("order_items"), rig.state()) == (1, "running")


def test_it_says_that_the_choice_of_kinds_goes_too(rig):
    rig.once("--infer", "--only", "order", "--source", rig.file([order(1)]))
    assert "give --only order again" in rig.cli("jobs", "remove", "default", "--yes").stdout
