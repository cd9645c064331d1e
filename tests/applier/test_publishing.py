"""Ordered publishing over HTTP."""

import json
import random
import threading
from collections import defaultdict
from contextlib import closing

import pytest

from tests.support.docs import code_blocks
from tests.support.documents import order
from tests.support.loopback import Cut, LoopbackServer, Reply
from tests.support.rig import EXAMPLES


class Receiver(LoopbackServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__()
        self.answer = lambda request: 200
        self.accepted = {}

    def reply(self, request):
        status = self.answer(request)
        if status in (200, "lost"):
            self.accepted.setdefault(request.headers["Idempotency-Key"], request)
        if status == "lost":
            raise Cut
        return Reply({}, status)

    def channels(self):
        found = defaultdict(list)
        for request in list(self.accepted.values()):
            found[request.body["channel"]].append(request.body["data"])
        return found


@pytest.fixture
def receiver(rig):
    with closing(Receiver()) as server:
        rig.migrate()
        rig.config["output"] = {}
        rig.configure(
            outbox={"url": rig.outbox.url},
            output={"mode": "http", "target_url": f"{server.root}/in"},
        )
        yield server


def publish(rig, *channels, count=3):
    for channel in channels:
        rig.outbox.run(
            "SELECT rowcast.publish(%s, 'n', to_jsonb(n)) FROM generate_series(1, %s) AS n",
            channel,
            count,
        )


def test_an_event_arrives_with_all_its_fields(rig, receiver):
    rig.configure(
        output={
            "target_auth": {"method": "bearer", "bearer_token": "t0"},
            "headers": {"X-Shop": "eu"},
        }
    )
    headers = {"X-Evil": "a\r\nX-Injected: 1"}
    rig.outbox.run(
        "SELECT rowcast.publish(%s, 'saved', '1.10', 'm1', %s, true)",
        "a\r\nX-Injected: 1",
        json.dumps(headers),
    )
    rig.outbox.run(*code_blocks("docs/publishing.md", "sql"))
    rig.cli("apply", "--once")
    request = next(request for request in receiver.requests if request.body["name"] == "saved")
    assert (request.method, request.path) == ("POST", "/in")
    assert request.body == {
        "sequence_id": 1,
        "channel": "a\r\nX-Injected: 1",
        "name": "saved",
        "data": 1.1,
        "mutation_id": "m1",
        "headers": headers,
        "rejected": True,
    }
    assert (
        request.headers["Authorization"],
        request.headers["X-Shop"],
        "X-Injected" in request.headers,
    ) == ("Bearer t0", "eu", False)
    assert (receiver.channels()["cart:7"], rig.outbox.count("rowcast.outbox")) == (
        [{"sku": "lmp-1"}, {}],
        0,
    )


def test_plain_inserts_go_out_in_commit_order(rig, receiver):
    insert = "INSERT INTO rowcast.outbox (channel, name, data) VALUES ('c', 'n', %s)"
    with rig.outbox.connect() as slow:
        slow.execute(insert, ["2"])
        slow.execute(insert, ["3"])
        rig.outbox.run(insert, "1")
    rig.cli("apply", "--once")
    assert receiver.channels() == {"c": [1, 2, 3]}


def test_a_slow_a_failing_and_a_refused_channel_hold_up_only_themselves(rig, receiver):
    free = threading.Event()
    statuses = {"refused": 422, "408": 408, "429": 429, "503": 503}

    def answer(request):
        channel = request.body["channel"]
        if channel == "slow":
            free.wait()
        return statuses.get(channel, 200) if request.body["data"] == 2 else 200

    receiver.answer = answer
    publish(rig, "slow", *statuses)
    publish(rig, "well", count=50)
    rig.serve("apply")
    rig.await_(
        lambda: len(receiver.channels()["well"]) == 50 and rig.outbox.count("rowcast.stuck") == 3
    )
    assert [receiver.channels()[channel] for channel in ("slow", *statuses)] == [
        [],
        [1],
        [1],
        [1],
        [1],
    ]
    assert list(rig.failures()) == ["refused"]
    assert "answered 422" in rig.failures()["refused"]
    statuses.clear()
    free.set()
    rig.await_(lambda: rig.outbox.count("rowcast.outbox") == 2)
    rig.cli("retry", "--doc-id", "refused")
    rig.await_drained()
    assert all(
        len(events) in (3, 50) and events == sorted(events)
        for events in receiver.channels().values()
    )


def test_once_ends_on_a_held_channel_and_a_discard_frees_it(rig, receiver):
    receiver.answer = lambda request: 400 if request.body["data"] == 1 else 200
    publish(rig, "c")
    rig.cli("apply", "--once", status=3)
    said = rig.cli("status").stdout
    assert "2 waiting behind a failed event" in said and "no applier" not in said
    assert rig.cli("discard", "--doc-id", "c").stdout == "Discarded 1 row.\n"
    rig.cli("apply", "--once")
    assert receiver.channels() == {"c": [2, 3]}


@pytest.mark.parametrize("fault", ["503", "down"])
def test_once_gives_up_on_an_outage_and_fails_nothing(rig, receiver, fault):
    receiver.answer = lambda _: 503
    publish(rig, "c")
    if fault == "down":
        rig.configure(output={"target_url": "http://u:hunter2@127.0.0.1:1/in?key=hunter2"})
    result = rig.cli("apply", "--once", status=1)
    assert "Giving up" in result.stderr
    assert "hunter2" not in result.stderr
    assert (rig.outbox.count("rowcast.outbox"), rig.failures()) == (3, {})


def test_a_feed_is_reshaped_and_its_ids_are_encoded(rig, receiver, couch):
    rig.follow(couch)
    rig.use(
        {
            "source": {"match": {"id_prefix": "order"}},
            "output_format": "json",
            "mapping": {"state": "$.status"},
        }
    )
    receiver.answer = lambda request: 404 if request.method == "DELETE" else 200
    couch.save(order(1), {"_id": "a/b c?#", "_rev": "1-a"}, {"_id": "..", "_rev": "1-a"})
    rig.cli("relay", "--once")
    assert "PUT http://127.0.0.1" in rig.cli("run", "--dry-run").stdout
    couch.delete("order::1")
    rig.cli("run", "--once")
    sent = [(request.method, request.path, request.body) for request in receiver.requests]
    assert [each for each in sent if "order" in each[1]] == [
        ("PUT", "/in/order%3A%3A1", {"state": "new"}),
        ("DELETE", "/in/order%3A%3A1", None),
    ]
    assert {path for _, path, _ in sent} == {
        "/in/order%3A%3A1",
        "/in/a%2Fb%20c%3F%23",
        "/in/%2E%2E",
    }

    rig.configure(output={"url_template": "{target_url}/docs?id={doc_id}", "write_method": "patch"})
    couch.save({"_id": "x&y"})
    rig.cli("run", "--once")
    assert (receiver.requests[-1].method, receiver.requests[-1].query) == ("PATCH", {"id": "x&y"})


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"headers": {"A": "b\r\nC: d"}}, "one line"),
        ({"target_auth": {"bearer_token": "b\nC: d"}}, "one line"),
        ({"url_template": "{target_url}/{id}"}, "url_template"),
        ({"target_url": "ftp://x"}, "target_url"),
        ({"mapping_file": str(EXAMPLES / "order.json")}, "no tables"),
    ],
)
def test_mistakes_are_named(rig, receiver, output, message):
    rig.configure(output=output)
    assert message in rig.cli("apply", "--once", status=2).stderr


@pytest.mark.processes
def test_10_000_events_arrive_in_order_while_nodes_are_killed_and_the_receiver_fails(rig, receiver):
    rng = random.Random(3)
    receiver.answer = lambda _: rng.choices([200, 500, 429, "lost"], [90, 4, 3, 3])[0]
    rig.configure(outbox={"heartbeat_timeout_seconds": 1})
    nodes = [rig.serve("apply") for _ in range(3)]
    for start in range(0, 100, 10):
        rig.outbox.run(
            "SELECT rowcast.publish(c::text, 'n', to_jsonb(n)) FROM generate_series(%s::int, %s) "
            "AS n, generate_series(1, 100) AS c",
            *(start, start + 9),
        )
    for kill in range(6):
        rig.await_(lambda kill=kill: len(receiver.accepted) > 1400 * (kill + 1))
        nodes[kill % 3].kill()
        nodes[kill % 3] = rig.start("apply", "--workers", 1)
    rig.await_drained()
    assert receiver.channels() == {str(channel): list(range(100)) for channel in range(1, 101)}
    assert rig.outbox.count("rowcast.receipts") > 3


def test_a_running_publisher_takes_a_new_version(rig, receiver):
    def reshaped(field):
        return {"output_format": "json", "mapping": {"value": f"$.{field}"}}

    def sent():
        return [request.body for request in receiver.accepted.values()]

    rig.use(reshaped("old"))
    rig.serve("apply")
    rig.enqueue({"_id": "a", "old": 1, "new": 2})
    rig.await_(sent)
    rig.push(reshaped("new"))
    rig.enqueue({"_id": "b", "old": 1, "new": 2})
    rig.await_(lambda: len(sent()) == 2)
    assert sent() == [{"value": 1}, {"value": 2}]
