"""A relay that is stopped leaves no thread behind, whatever it was waiting for."""

import threading
from contextlib import closing

import pytest

from outbox.common.counters import Counters
from outbox.nodes import Node, new_node_id
from relay.relay import Relay
from tests.support.rig import admit_of
from tests.support.sources.couchbase import SyncGateway
from tests.support.sources.many import open_many

RELAY_THREADS = ("source", "backfill", "databases")


def relay_threads():
    return [thread.name for thread in threading.enumerate() if thread.name in RELAY_THREADS]


def threads_left_after_a_stop(rig, is_waiting):
    rig.migrate()
    job, stop, before = rig.job(), threading.Event(), relay_threads()
    with Node(job.outbox, new_node_id("relay"), [job.name]) as node:
        relay = threading.Thread(
            target=Relay(job.relay, node, Counters(), stop, admit_of(job), once=False).run
        )
        relay.start()
        try:
            rig.await_(lambda: rig.outbox.count("rowcast.outbox") == 1 and is_waiting())
            assert len(relay_threads()) > len(before)
        finally:
            stop.set()
            relay.join()
        return len(relay_threads()) - len(before)


@pytest.mark.parametrize("feed_type", ["longpoll", "continuous", "websocket"])
def test_a_waiting_request_is_broken_off(rig, feed_type):
    with closing(SyncGateway()) as gateway:
        rig.follow(gateway)
        rig.configure(changes_feed={"feed_type": feed_type, "poll_interval_seconds": 60})
        gateway.save({"_id": "a"})

        def is_waiting():
            return any(request.query.get("feed") == feed_type for request in gateway.requests)

        assert threads_left_after_a_stop(rig, is_waiting) == 0


def test_the_readers_of_many_databases_end(rig):
    with open_many("CouchDB") as users:
        rig.follow(users)
        users["al"].save({"_id": "a"})

        def is_waiting():
            requests = users.stand_in.requests
            return any(request.query.get("feed") == "longpoll" for request in requests)

        assert threads_left_after_a_stop(rig, is_waiting) == 0
