"""One job that reads many databases, whose documents share ids."""

import json
import re

import pytest

from tests.contract.copies import differences, report
from tests.support.documents import mapping, parent
from tests.support.loopback import Reply
from tests.support.sources.clients import COUCHES
from tests.support.sources.many import open_many

on_the_stand_in = pytest.mark.parametrize("users", ["CouchDB"], indirect=True)


@pytest.fixture(params=COUCHES)
def users(request, rig):
    with open_many(request.param) as client:
        rig.follow(client)
        rig.configure(changes_feed={"poll_interval_seconds": 0.1}, retry={"max_retries": 1})
        for user in ("al", "bo", "acme/cy"):
            client[user].save(task("1", user), task("a/b", user))
        yield client
        rig.close()


def task(doc_id, owner, **fields):
    return {"_id": doc_id, "type": "task", "owner": owner, "tags": [owner, doc_id], **fields}


def stored(rig):
    rows = rig.target.rows("SELECT source_db, doc_id, body::text FROM documents")
    return {(database, doc_id): json.loads(body) for database, doc_id, body in rows}


def await_copied(rig, users):
    rig.await_(lambda: rig.target.exists("documents") and stored(rig) == users.documents())


def problems(rig):
    return " ".join(json.loads(rig.cli("status", "--json").stdout)["problems"])


@pytest.mark.parametrize(
    "refused", [(), ("/_db_updates",), ("/_db_updates", "/_dbs_info")], ids=len
)
def test_live_writes_new_databases_and_a_killed_relay(rig, users, refused):
    if refused and not users.stand_in:
        pytest.skip("an admin is refused nothing")
    if refused:
        users.stand_in.gate = lambda request: request.path in refused and Reply({}, 401)
    rig.configure(outbox={"heartbeat_timeout_seconds": 1})
    rig.once()
    assert stored(rig) == users.documents()
    rig.serve("apply")
    relay = rig.start("relay", processes=True)
    users["al"].delete("1")
    users["new"].save(task("1", "new"))
    await_copied(rig, users)
    users["bo"].save(task("1", "bo", done=True))
    relay.kill()
    users["newer"].save(task("1", "newer"))
    rig.start("relay")
    users["acme/cy"].save(task("2", "cy"))
    await_copied(rig, users)
    assert rig.outbox.count("rowcast.databases WHERE checkpoint IS NOT NULL") == 5
    assert (report(rig, "--deep")["documents"], problems(rig)) == (8, "")


def test_inferred_tables_grow_backfill_and_are_repaired_across_databases(rig, users):
    rig.once("--infer")
    users["bo"].save(task("1", "bo", due="2026-03-05"), {"_id": "1n", "type": "note", "text": "x"})
    users["al"].delete("a/b")
    rig.once()
    own = "substr(source_db, 13)"
    assert rig.target.rows(f"SELECT {own}, doc_id FROM tasks WHERE due IS NOT NULL") == [
        ("bo", "1")
    ]
    assert rig.target.rows(
        f"SELECT {own}, value FROM task_tags WHERE doc_id = '1' AND position = 0"
    ) == [(user, user) for user in ("acme/cy", "al", "bo")]
    file = rig.folder / "mappings" / "task.json"
    file.write_text(file.read_text().replace('"rev":', '"again": "$.owner", "rev":'))
    rig.once()
    assert rig.target.count("tasks WHERE again = owner") == 5
    rig.target.run(f"""
        UPDATE tasks SET owner = 'x' WHERE {own} = 'al';
        DELETE FROM task_tags WHERE {own} = 'bo' AND doc_id = '1';
        INSERT INTO notes (source_db, doc_id) VALUES ('{users.prefix}al', '1n')""")
    assert differences(rig, "--deep") == {
        f"{users.prefix}al/1": "stale",
        f"{users.prefix}bo/1": "stale",
        f"{users.prefix}al/1n": "extra",
    }
    rig.cli("verify", "--deep", "--repair", "--force")
    assert rig.target.rows(f"SELECT {own} FROM notes") == [("bo",)]
    rig.target.run("TRUNCATE task_tags")
    rig.once()
    rig.once()
    assert rig.target.count("task_tags") == 10


def test_a_dropped_or_recreated_database_is_named_and_keeps_its_rows_until_a_resync(rig, users):
    rig.once()
    before = stored(rig)
    users.drop("al")
    users["bo"].start_over()
    users["bo"].save(task("9", "bo"))
    users["acme/cy"].save(task("9", "cy"))
    rig.once()
    assert stored(rig) == before | users.documents()
    assert re.search(
        f"rows of the database {users.prefix}al,.*reads the database {users.prefix}bo ",
        problems(rig),
    )
    assert set(differences(rig).values()) == {"extra"}
    assert "--force" in rig.cli("resync", status=1).stderr
    rig.cli("resync", "--force")
    assert (stored(rig), problems(rig)) == (users.documents(), "")


def test_a_running_job_notices_a_dropped_database_and_a_repair_clears_it(rig, users):
    rig.serve()
    await_copied(rig, users)
    users.drop("al")
    rig.await_(lambda: rig.outbox.count("rowcast.databases WHERE lost = 'gone'"))
    rig.cli("verify", "--repair", "--force")
    assert (stored(rig), problems(rig)) == (users.documents(), "")
    users["al"].save(task("1", "again"))
    await_copied(rig, users)


@on_the_stand_in
@pytest.mark.parametrize("status", [403, 500])
def test_a_database_that_cannot_be_read_affects_only_itself(rig, users, status):
    rig.once()
    before, broken = stored(rig), f"{users.prefix}al"
    for user in ("al", "bo"):
        users[user].save(task("9", user))
    expected = users.documents()
    users.stand_in.gate = lambda request: (
        request.path.startswith(f"/{broken}") and Reply({}, status)
    )
    assert f"cannot read the database {broken}" in rig.once(status=1).stdout
    assert stored(rig).keys() - before.keys() == {(f"{users.prefix}bo", "9")}
    assert broken in report(rig, "--repair", "--force", status=1)["unfinished"]
    users["bo"].purge("a/b")
    del expected[f"{users.prefix}bo", "a/b"]
    rig.cli("resync", "--force", status=1)
    assert stored(rig).keys() == expected.keys() - {(broken, "9")}
    rig.serve()
    users.stand_in.gate = lambda request: None
    rig.await_(lambda: stored(rig) == expected and not problems(rig))


@on_the_stand_in
def test_a_large_database_does_not_starve_the_small_ones(rig, users):
    users["a-large"].save(task("0", "x"))
    users.stand_in.databases[f"{users.prefix}a-large"].save(*({"_id": str(n)} for n in range(5000)))
    rig.cli("relay", "--once")
    assert (
        rig.outbox.value("SELECT max(sequence_id) FROM rowcast.outbox WHERE doc_id !~ 'large'")
        < 3000
    )
    assert rig.outbox.count("rowcast.outbox") == 5006


@on_the_stand_in
def test_a_database_that_has_not_changed_is_not_asked(rig, users):
    rig.once()
    users["bo"].save(task("9", "bo"))
    users.stand_in.requests.clear()
    rig.cli("relay", "--once")
    feeds = {
        request.path for request in users.stand_in.requests if request.path.endswith("_changes")
    }
    assert feeds == {f"/{users.prefix}bo/_changes"}


@on_the_stand_in
def test_a_mapping_reads_the_name_and_a_failure_is_retried_by_it(rig, users):
    al = f"{users.prefix}al"
    rig.configure(gateway={"url": users.root, "databases": [al, f"{users.prefix}b*"]})
    table = parent("tasks", columns={"whose": "$._source_db", "n": {"path": "$.n", "type": "int"}})
    rig.use(mapping(table) | {"source": {"match": {"not": {"field": "_source_db", "value": al}}}})
    users["bo"].save(task("bad", "bo", n="x"))
    assert "would share a row" in rig.once(status=3).stderr
    assert rig.target.column("SELECT DISTINCT whose FROM tasks") == [f"{users.prefix}bo"]
    assert {name for name, _ in stored(rig)} == {al}
    rig.outbox.run("""UPDATE rowcast.failed SET body = '{"n": 1}'""")
    rig.cli("retry", "--doc-id", f"{users.prefix}bo/bad")
    # With no source, the applier learns from the job that ids have a database in front.
    del rig.config["gateway"]
    rig.configure()
    rig.cli("apply", "--once")
    assert rig.target.value("SELECT doc_id FROM tasks WHERE n = 1") == "bad"


@on_the_stand_in
def test_documents_that_share_a_row_are_reported(rig, users):
    rig.use(mapping(parent("tasks")))
    rig.once()
    assert "no source_db in the key of tasks" in rig.cli("status").stdout
    assert "4 documents have no row in tasks" in report(rig, status=1)["unfinished"]


@on_the_stand_in
def test_check_fails_if_no_database_can_be_read(rig, users):
    users.stand_in.gate = lambda request: "al/_changes" in request.path and Reply({}, 403)
    assert f"{users.prefix}al: " in rig.cli("check").stdout
    users.stand_in.gate = lambda request: "/_changes" in request.path and Reply({}, 403)
    assert "No database can be read" in rig.cli("check", status=1).stdout


@on_the_stand_in
def test_a_job_cannot_change_between_one_database_and_many(rig, users):
    one = "--source", users["al"].url
    rig.once()
    for command in (["run", "--once"], ["verify", "--repair"]):
        assert "was started for many databases" in rig.cli(*command, *one, status=2).stderr
    rig.once("--job", "one", *one)
    assert "was started for one database" in rig.once("--job", "one", status=2).stderr


def test_collections_of_sync_gateway(rig, gateway):
    gateway.save({"_id": "a", "channels": ["A"]})
    rig.configure(gateway={"collections": ["_default"]})
    rig.serve()
    for doc_id in ("b", "c"):
        gateway.save({"_id": doc_id, "channels": ["A"]})
        rig.await_(lambda key=(f"{gateway.name}._default._default", doc_id): key in stored(rig))
    assert report(rig, "--deep")["documents"] == 3
