"""A listing comes in bounded ranges, goes on from any of them, and knows the job's database."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from outbox.common.errors import RowcastError
from relay.cancellation import Cancellation, Cancelled
from relay.interface import ReadOptions, ResumePoint
from relay.ranges import read_ahead
from relay.settings import RelaySettings
from relay.sources import source_for
from tests.contract.copies import note
from tests.support.loopback import Reply
from tests.support.sources.clients import COUCHES
from tests.support.sources.couchbase import EdgeServer, SyncGateway
from tests.support.sources.couchdb import Couch
from tests.support.sources.many import open_many
from tests.support.waiting import wait_until

MIB = 1 << 20
ODD_IDS = ['"quoted"', "o'brien/é +?&#", "Zebra", "~", "10", "\U0001f600"]

on_the_stand_in = pytest.mark.parametrize("users", ["CouchDB"], indirect=True)


@pytest.fixture(params=COUCHES)
def users(request, rig):
    with open_many(request.param) as client:
        rig.follow(client)
        rig.configure(retry={"max_retries": 1})
        for user in ("al", "bo", "cy"):
            client[user].save(note("1"), note("2"))
        yield client


def open_listing(rig, cancel=None):
    return source_for(rig.job().relay).open_listing(cancel)


def ids(ranges):
    return [change.doc_id for each in ranges for change in each.changes if not change.deleted]


def ranges_with_restarts(rig, *, bodies):
    """Each from a listing of its own."""
    ranges = []
    while True:
        with open_listing(rig) as listing:
            found = next(listing.ranges(ranges[-1].end if ranges else None, bodies=bodies), None)
        if found is None:
            return ranges
        ranges.append(found)


def assert_listed_once(rig, doc_ids, read_by):
    for bodies in (False, True):
        with open_listing(rig) as listing:
            whole = list(read_ahead(listing.ranges(bodies=bodies)))
            assert listing.read_by == read_by
        for ranges in (whole, ranges_with_restarts(rig, bodies=bodies)):
            assert sorted(ids(ranges)) == sorted(doc_ids)
            assert max(len(each.changes) for each in ranges) == 999
            assert all(each.end.isascii() for each in ranges)
    for change in (change for each in whole for change in each.changes if not change.deleted):
        assert change.doc_id.endswith(json.loads(change.body)["_id"])


def read_feed(rig):
    reached = ResumePoint()
    for page in source_for(rig.job().relay).pages(ResumePoint(), ReadOptions()):
        reached.move_past(page)
    return reached


def test_every_document_comes_once(rig, source):
    doc_ids = [*ODD_IDS, *(f"d{n}" for n in range(1100))]
    source.save(*map(note, doc_ids), note("gone"))
    source.delete("gone")
    assert_listed_once(rig, doc_ids, "_all_docs")


@pytest.mark.parametrize("read_by", ["_all_docs", "_changes"])
def test_a_long_stretch_in_other_channels_is_not_the_end(rig, gateway, read_by):
    rig.configure(changes_feed={"channels": ["A"]})
    followed = [*(f"a{n}" for n in range(1000)), "z"]
    gateway.save(*map(note, followed[:-1]))
    gateway.save(*(note(f"m{n}", "BX"[n % 2]) for n in range(2010)), note("z"))
    if read_by == "_changes":
        gateway.refuse_all_docs()
    assert_listed_once(rig, followed, read_by)


def test_only_what_a_selector_matches_comes(rig, couchdb):
    rig.configure(changes_feed={"selector": {"odd": 1}})
    couchdb.save(*(note(f"d{n}", odd=n % 2) for n in range(2100)))
    assert_listed_once(rig, [f"d{n}" for n in range(1, 2100, 2)], "selector")


def test_many_databases_share_ranges(rig, users):
    users["bo"].save(*(note(f"d{n}") for n in range(1100)))
    assert_listed_once(rig, ["/".join(key) for key in users.documents()], "_all_docs")


def test_a_listing_goes_on_after_a_document_that_is_gone(rig, source):
    source.save(*(note(f"d{n:04}") for n in range(1002)))
    with open_listing(rig) as listing:
        end = next(listing.ranges(bodies=False)).end
    source.delete("d0998")
    with open_listing(rig) as listing:
        assert ids(listing.ranges(end, bodies=False)) == ["d0999", "d1000", "d1001"]


def test_large_documents_make_short_ranges(rig, source):
    large = [note(f"l{n}", text="x" * 600_000) for n in range(9)]
    documents = [note("a"), *large, note("m", text="x" * 3 * MIB), note("z")]
    source.save(*documents)
    doc_ids = [document["_id"] for document in documents]
    with open_listing(rig) as listing:
        whole = list(listing.ranges(bodies=True))
        assert [change.doc_id for change in listing.look_up(["no", *doc_ids])] == doc_ids
    for ranges in (whole, ranges_with_restarts(rig, bodies=True)):
        assert ids(ranges) == doc_ids
        for each in ranges:
            assert sum(len(change.body) for change in each.changes[:-1]) < 2 * MIB


@pytest.mark.parametrize("kind", [Couch, SyncGateway, EdgeServer])
def test_no_response_is_open_while_the_caller_has_a_range_or_a_document(rig, kind):
    with closing(kind()) as server:
        rig.follow(server)
        doc_ids = [f"d{n:02}" for n in range(20)]
        server.save(*(note(doc_id, text="x" * 500_000) for doc_id in doc_ids))
        with open_listing(rig) as listing:
            # Only the client can tell: what a server has sent may still wait in a buffer.
            pool = listing._server.client._http._transport._pool
            for items in (listing.ranges(bodies=True), listing.look_up(doc_ids)):
                for _ in items:
                    assert all(connection.is_idle() for connection in pool.connections)


def test_a_gateway_is_scanned_once(rig):
    with closing(SyncGateway()) as server:
        rig.follow(server)
        server.save(*(note(f"d{n}") for n in range(2100)))
        with open_listing(rig) as listing:
            assert len(list(listing.ranges(bodies=True))) == 3
        assert len([each for each in server.requests if each.path.endswith("_all_docs")]) == 1


def test_a_server_that_ignores_the_start_is_an_error(rig, couch):
    rig.follow(couch)
    couch.save(*(note(f"d{n}", text="x" * 600_000) for n in range(5)))
    couch.gate = lambda request: request.query.pop("startkey", None) and None
    with open_listing(rig) as listing, pytest.raises(RowcastError, match="startkey"):
        list(read_ahead(listing.ranges(bodies=True)))


def test_a_file_has_no_place_to_go_on_from_and_its_last_line_counts(rig):
    lines = [note(doc_id, text=text * MIB) for text in "xy" for doc_id in "ab"]
    with source_for(RelaySettings("default", rig.file(lines))).open_listing() as listing:
        assert [each.end for each in listing.ranges(bodies=True)] == [None, None]
        assert [json.loads(change.body) for change in listing.look_up(["a", "b"])] == lines[2:]
        assert listing.why_not_the_jobs(ResumePoint()) is None


@pytest.mark.parametrize("fault", ["silence", "outage"])
def test_cancelling_ends_a_read_and_a_wait_to_retry(rig, couch, fault):
    rig.follow(couch)
    rig.configure(retry={"backoff_base_seconds": 3600, "backoff_max_seconds": 3600})
    cancel, is_asked = Cancellation(), threading.Event()

    def gate(request):
        is_asked.set()
        if fault == "silence":
            couch.closing.wait()
        return Reply({}, 503)

    with open_listing(rig, cancel) as listing, ThreadPoolExecutor() as pool:
        couch.gate = gate
        reading = pool.submit(list, listing.ranges(bodies=False))
        wait_until(is_asked.is_set)
        cancel.set()
        assert isinstance(reading.exception(30), Cancelled)


def test_a_replaced_database_is_not_the_jobs(rig, source):
    source.save(*(note(f"d{n}") for n in range(20)))
    reached = read_feed(rig)
    source.save(note("later"))
    with open_listing(rig) as listing:
        assert listing.why_not_the_jobs(reached) is None
        source.start_over()
        assert "created again" in listing.why_not_the_jobs(reached)


def test_a_restored_database_is_not_the_jobs(rig, couch):
    rig.follow(couch)
    couch.save(note("a"), note("b"))
    reached = read_feed(rig)
    couch.sequence = 1
    with open_listing(rig) as listing:
        assert "behind the job's checkpoint" in listing.why_not_the_jobs(reached)


def test_one_of_many_that_is_replaced_is_unreadable_once_it_has_been_read(rig, users):
    reached = read_feed(rig)
    users["bo"].start_over()
    with open_listing(rig) as listing:
        list(listing.look_up([f"{users.prefix}al/1"]))
        assert (listing.why_not_the_jobs(reached), listing.unreadable) == (None, {})
        list(listing.ranges(bodies=False))
        assert listing.why_not_the_jobs(reached) is None
        assert list(listing.unreadable) == [f"{users.prefix}bo"]
        if users.stand_in:
            asked = len(users.stand_in.requests)
            listing.why_not_the_jobs(reached)
            assert len(users.stand_in.requests) == asked


@on_the_stand_in
@pytest.mark.parametrize("status", [403, 500])
def test_a_look_up_notes_the_databases_that_fail_or_are_gone(rig, users, status):
    al, bo, cy = (users.prefix + user for user in ("al", "bo", "cy"))
    users.drop("al")
    users.stand_in.gate = lambda request: bo in request.path and Reply({}, status)
    with open_listing(rig) as listing:
        found = listing.look_up([f"{name}/1" for name in (al, bo, cy, "other")])
        assert [change.doc_id for change in found] == [f"{cy}/1"]
        assert (listing.vanished, list(listing.unreadable)) == ({al, "other"}, [bo])
    users.stand_in.gate = lambda request: None
