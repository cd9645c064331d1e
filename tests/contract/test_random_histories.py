"""Whatever happens to the source and the nodes, the tables end equal to `_all_docs`."""

import os

import pytest

from tests.contract.copies import expected, report, stored
from tests.support.sources.history import History

SEEDS = range(int(os.environ.get("ROWCAST_TEST_SEEDS", 1)))
STEPS = 80


def live_through(rig, source, history):
    """The service is stopped and killed at random, and so also falls behind."""
    rng, service = history.rng, None
    rig.configure(outbox={"heartbeat_timeout_seconds": 2})

    def catch_up():
        nonlocal service
        if service:
            service.kill() if rng.random() < 0.3 else service.stop()
        service = None
        rig.once("--workers", 1)
        assert stored(rig) == expected(rig, source)

    rig.configure(changes_feed={"limit": rng.randint(1, 3)})
    for _ in range(STEPS):
        # No feed reports what happens between a revocation and the next grant of that channel.
        history.step(source, before_regrant=catch_up)
        if rng.random() < 0.08:
            rig.configure(changes_feed={"limit": rng.randint(1, 3)})
            if service:
                service.kill()
            service = None if service else rig.serve(processes=True)
    catch_up()
    found = report(rig, "--deep")
    assert (found["documents"], found["in_flight"]) == (len(expected(rig, source)), 0)
    assert (rig.failures(), rig.state()) == ({}, "running")
    assert "restored" not in rig.state("source_warnings::text")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("feed_type", "include_docs"), [("longpoll", True), ("continuous", False)])
def test_couchdb(rig, couchdb, seed, feed_type, include_docs):
    rig.configure(changes_feed={"feed_type": feed_type, "include_docs": include_docs})
    live_through(rig, couchdb, History(f"{seed} {feed_type}"))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("feed_type", "include_docs"), [("longpoll", True), ("continuous", False), ("websocket", True)]
)
def test_sync_gateway(rig, gateway, seed, feed_type, include_docs):
    rig.configure(changes_feed={"feed_type": feed_type, "include_docs": include_docs})
    live_through(rig, gateway, History(f"{seed} {feed_type}"))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("lists", [True, False], ids=["_all_docs", "no _all_docs"])
@pytest.mark.parametrize(
    "world",
    # The feed does not report a revocation while another channel leaves the document readable.
    [{"channels": "ABCX", "grantable": ""}, {"channels": "ABX", "grantable": "AB"}],
    ids=["a readable channel is not followed", "followed channels are revoked"],
)
def test_sync_gateway_with_some_channels(rig, gateway, seed, lists, world):
    if not lists:
        gateway.refuse_all_docs()
    rig.configure(changes_feed={"channels": ["A", "B"]})
    live_through(rig, gateway, History(f"{seed} {lists}", **world))
