"""The relay answers requests in bounded parts, and deletes only on the word of the job's database."""

import threading
from contextlib import closing

import pytest

from outbox.common.counters import Counters
from outbox.common.errors import RowcastError
from outbox.database import Database
from outbox.nodes import Node, new_node_id
from outbox.requests import FetchRequest, FetchRequests, Wanted
from relay.backlog import BackfillPace
from relay.fetch_worker import FetchWorker
from relay.relay import Relay
from relay.run_mode import UntilCaughtUp
from relay.sources import source_for
from tests.contract.copies import note
from tests.support.loopback import Reply
from tests.support.rig import admit_of
from tests.support.sources.clients import COUCHES
from tests.support.sources.many import open_many

MIB = 1 << 20

on_the_stand_in = pytest.mark.parametrize("users", ["CouchDB"], indirect=True)


@pytest.fixture
def couch(rig, couch):
    rig.follow(couch)
    rig.configure(retry={"max_retries": 1})
    return couch


@pytest.fixture(params=COUCHES)
def users(request, rig):
    with open_many(request.param) as client:
        rig.follow(client)
        rig.configure(retry={"max_retries": 1})
        for user in ("al", "bo"):
            client[user].save(note("1"), note("2"))
        yield client


def read_feed(rig):
    """Returns the revisions that came, and leaves the outbox empty."""
    rig.migrate()
    job = rig.job()
    with Node(job.outbox, new_node_id("relay"), [job.name]) as node:
        Relay(job.relay, node, Counters(), threading.Event(), admit_of(job), once=True).run()
    return dict(rig.outbox.rows("DELETE FROM rowcast.outbox RETURNING doc_id, rev"))


def ask(rig, reason, revs, *, last_try=False):
    wanted = [Wanted(doc_id, rev) for doc_id, rev in revs.items()]
    with Database(rig.job().outbox) as database:
        FetchRequests(database, "default").add(FetchRequest.of(reason, wanted, last_try=last_try))


def answer(rig):
    """Without the feed, which would notice a replaced source first."""
    job = rig.job()
    mode = UntilCaughtUp(awaits_backfill=False)
    with (
        Node(job.outbox, new_node_id("relay"), [job.name]) as node,
        closing(FetchWorker(source_for(job.relay), node, mode)) as worker,
    ):
        worker.finish_what_fits()


def outcome(rig):
    """Whether each document in the outbox is deleted, once no request is left."""
    answer(rig)
    assert rig.outbox.count("rowcast.backfill_requests") == 0
    return dict(rig.outbox.rows("SELECT doc_id, deleted FROM rowcast.outbox"))


def test_an_answer_is_stored_in_parts_of_a_few_megabytes(rig, source):
    source.save(*(note(f"d{n}", text="x" * 900_000) for n in range(12)))
    revs = read_feed(rig)
    ask(rig, "backfill", revs)
    assert outcome(rig) == dict.fromkeys(revs, False)
    commits = rig.outbox.column("SELECT sum(length(body)) FROM rowcast.outbox GROUP BY xmin::text")
    assert max(commits) < 4 * MIB


def test_an_answer_waits_for_room_by_bytes_and_the_next_run_goes_on(rig, couch, monkeypatch):
    monkeypatch.setattr(BackfillPace, "_MOST_BYTES", MIB)
    couch.save(*(note(f"d{n}", text="x" * 900_000) for n in range(6)))
    revs = read_feed(rig)
    ask(rig, "backfill", revs)
    answer(rig)
    first = rig.outbox.column("DELETE FROM rowcast.outbox RETURNING doc_id")
    assert 0 < len(first) < len(revs)
    monkeypatch.undo()
    assert sorted([*first, *outcome(rig)]) == sorted(revs)


def test_a_removal_deletes_what_is_purged_or_deleted_and_nothing_else(rig, source):
    source.save(note("purged"), note("deleted"), note("live"), note("edited"))
    revs = read_feed(rig)
    source.purge("purged")
    source.delete("deleted")
    source.save(note("edited", text="new"))
    ask(rig, "removal", revs)
    assert outcome(rig) == {"purged": True, "deleted": True}


def test_a_removal_keeps_what_the_login_or_the_job_no_longer_sees(rig, gateway):
    rig.configure(changes_feed={"channels": ["A", "B"]})
    gateway.save(note("revoked", "B"), note("hidden"), note("moved"), note("purged"))
    revs = read_feed(rig)
    gateway.save(note("hidden", "X"), note("moved", "C"))
    gateway.grant("A", "C")
    gateway.purge("purged")
    ask(rig, "removal", revs)
    assert outcome(rig) == {"purged": True}


@pytest.mark.parametrize("rows", [[], [{"key": "a", "error": "forbidden"}]], ids=len)
def test_neither_silence_nor_a_refusal_is_an_absence(rig, couch, rows):
    couch.save(note("a"))
    ask(rig, "removal", read_feed(rig))
    couch.gate = lambda request: request.path.endswith("_all_docs") and Reply({"rows": rows})
    assert outcome(rig) == {}


@pytest.mark.parametrize("status", [401, 404, 503])
def test_a_removal_waits_while_the_source_is_down(rig, couch, status):
    couch.save(note("a"))
    ask(rig, "removal", read_feed(rig))
    couch.purge("a")
    couch.gate = lambda request: Reply({"error": "not_found"}, status)
    with pytest.raises(RowcastError, match="gave up"):
        answer(rig)
    assert rig.outbox.count("rowcast.outbox") == 0
    couch.gate = lambda request: None
    assert outcome(rig) == {"a": True}


@pytest.mark.parametrize("reason", ["removal", "repair"])
def test_a_replaced_source_answers_nothing(rig, source, reason):
    source.save(*(note(f"d{n}") for n in range(20)))
    revs = read_feed(rig)
    source.start_over()
    source.save(note("d0"))
    ask(rig, reason, revs | source.winners(["d0"]))
    assert outcome(rig) == {}


def test_a_source_that_is_replaced_during_the_fetch_answers_nothing(rig, couch):
    couch.save(note("a"))
    ask(rig, "removal", read_feed(rig))
    couch.gate = lambda request: request.path.endswith("_all_docs") and couch.recreate()
    assert outcome(rig) == {}


def test_nothing_is_removed_after_a_sign_of_a_restore_that_has_passed(rig, gateway):
    gateway.save(*(note(f"old{n}") for n in range(20)))
    revs = read_feed(rig)
    gateway.start_over()
    read_feed(rig)
    gateway.save(*(note(f"new{n}") for n in range(60)))
    read_feed(rig)
    ask(rig, "removal", revs)
    assert outcome(rig) == {}


def test_nothing_is_removed_while_the_jobs_database_is_not_known(rig, couch):
    read_feed(rig)
    rig.outbox.run("UPDATE rowcast.jobs SET source_identity = NULL")
    ask(rig, "removal", {"a": "1-1"})
    assert outcome(rig) == {}


def test_a_repair_that_keeps_failing_holds_up_no_other(rig, couch):
    couch.save(note("bad"), note("good"))
    revs = read_feed(rig)
    ask(rig, "repair", {"bad": revs["bad"]})
    ask(rig, "repair", {"good": revs["good"]})
    couch.gate = lambda request: request.body == {"keys": ["bad"]} and Reply({}, 500)
    assert outcome(rig) == {"good": False}


@pytest.mark.parametrize("fate", ["dropped", "replaced", "replaced and read", "not followed"])
def test_of_many_databases_only_the_jobs_own_remove(rig, users, fate):
    revs = read_feed(rig)
    users["bo"].purge("1")
    if fate == "dropped":
        users.drop("al")
    elif fate == "not followed":
        rig.configure(gateway={"url": f"{users.root}/{users.prefix}b*"})
    else:
        users["al"].start_over()
    if fate == "replaced and read":
        read_feed(rig)
    ask(rig, "removal", revs | {"no database": "1-1"})
    assert outcome(rig) == {f"{users.prefix}bo/1": True}


@on_the_stand_in
@pytest.mark.parametrize(("status", "route"), [(403, ""), (500, ""), (500, "/_all_docs")])
def test_one_of_many_that_fails_removes_nothing(rig, users, status, route):
    ask(rig, "removal", read_feed(rig))
    users["bo"].purge("1")
    failing = f"/{users.prefix}al{route}"
    users.stand_in.gate = lambda request: request.path.startswith(failing) and Reply({}, status)
    assert outcome(rig) == {f"{users.prefix}bo/1": True}
    users.stand_in.gate = lambda request: None


@on_the_stand_in
def test_a_retry_from_a_database_that_fails_can_be_tried_again(rig, users):
    doc_id = f"{users.prefix}al/1"
    ask(rig, "retry", {doc_id: read_feed(rig)[doc_id]}, last_try=True)
    users.stand_in.gate = lambda request: "-al" in request.path and Reply({}, 500)
    answer(rig)
    users.stand_in.gate = lambda request: None
    ((code, message),) = rig.outbox.rows("SELECT defect_code, defect FROM rowcast.outbox")
    assert code == "too_large" and "answered 500" in message
