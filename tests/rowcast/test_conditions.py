"""A job's state in one word, wherever it is shown, and what a run says of its progress."""

import json
import re
import signal
from contextlib import closing

import httpx
import msgspec
import pytest

from relay.interface import ReadOptions, ResumePoint
from relay.sources import source_for
from rowcast.status.condition import condition
from rowcast.status.records import JobFacts, NodeStatus
from rowcast.terminal import meter
from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES
from tests.support.sources.couchdb import Couch

LIVE = {
    **dict.fromkeys(JobFacts.__struct_fields__),
    **dict.fromkeys(["waiting", "claimed", "delayed", "failed", "held", "applied"], 0),
    **dict.fromkeys(["requested", "requested_retries"], 0),
    "proof_unknown": False,
    "job": "a",
    "state": "running",
    "source": "http://h/shop",
    "relay": "r",
    "caught_up": True,
    "loading": False,
    "resyncing": False,
    "mappings_changed": False,
    "source_warnings": {},
    "seconds_since_read": 3,
    "seconds_since_caught_up": 900,
}
NODE = {
    **dict.fromkeys(NodeStatus.__struct_fields__),
    "alive": True,
    "jobs": ["a"],
    "troubled_jobs": [],
    "uptime_seconds": 1,
}
RELAY = NODE | {"id": "r", "role": "relay"}
APPLIER = NODE | {"id": "a", "role": "applier"}
BOTH = [RELAY, APPLIER]
TROUBLE = {"troubled_jobs": ["a"]}
ONE_FAILING = {"followed": 2, "failing": {"b": "403"}, "gone": [], "replaced": []}


@pytest.mark.parametrize(
    ("job", "nodes", "word"),
    [
        ({}, BOTH, "live"),
        # A healthy stream, caught in the middle of a page.
        (
            {"oldest_age_seconds": 0.8, "caught_up": False, "seconds_since_caught_up": 1},
            BOTH,
            "live",
        ),
        ({"source": None, "relay": None, "seconds_since_read": None}, [APPLIER], "live"),
        ({}, [*BOTH, RELAY | TROUBLE | {"id": "standby"}], "live"),
        ({"oldest_age_seconds": 6}, BOTH, "behind"),
        ({"caught_up": False}, BOTH, "behind"),
        ({"seconds_since_read": 500}, BOTH, "behind"),
        ({"seconds_since_read": None}, BOTH, "behind"),
        ({"relay": None}, BOTH, "behind"),
        ({"databases": ONE_FAILING}, BOTH, "behind"),
        ({}, [RELAY | TROUBLE, APPLIER], "behind"),
        ({}, [RELAY, APPLIER | TROUBLE], "behind"),
        ({"loading": True}, BOTH, "loading"),
        ({"backfill": {"version": 2, "documents": 0, "remaining": 0}}, BOTH, "backfilling"),
        ({}, [RELAY], "stopped"),
        ({}, [RELAY | {"alive": False}, APPLIER], "stopped"),
        ({}, [RELAY, APPLIER | {"jobs": ["b"]}], "stopped"),
        ({"source": None, "caught_up": False}, [APPLIER], "stopped"),
        ({"state": "halted", "halted_by": "pause"}, [], "paused"),
        ({"state": "halted", "halted_by": "source"}, BOTH, "halted"),
    ],
)
def test_the_word(job, nodes, word):
    facts = msgspec.convert(LIVE | job, JobFacts)
    assert condition(facts, msgspec.convert(nodes, list[NodeStatus])) == word


def status(rig):
    return json.loads(rig.cli("status", "--json").stdout)["jobs"][0]


def test_status_readyz_and_the_metrics_agree_through_a_jobs_life(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES)
    rig.configure(changes_feed={"throttle_feed": 5, "heartbeat_ms": 200})
    rig.configure(outbox={"heartbeat_timeout_seconds": 2})
    couch.save(*(order(n, 1) for n in range(10)))
    relay = rig.start("relay", "--metrics-port", 0)
    relay.says("/metrics")
    url = re.search(r"(http://127\.0\.0\.1:\d+)/metrics", relay.output)[1]

    def becomes(word, ready):
        line = f'rowcast_state{{job="default",state="{word}"}} 1.0'
        rig.await_(lambda: line in httpx.get(f"{url}/metrics").text, word)
        assert (status(rig)["condition"], httpx.get(f"{url}/readyz").text) == (word, f"{ready}\n")

    becomes("stopped", "Job default is stopped.")
    applier = rig.serve("apply")
    becomes("live", "ok")
    assert status(rig)["current"]
    # The feed's heartbeats count as reading.
    read_at = rig.state("read_at")
    rig.await_(lambda: rig.state("read_at") > read_at)

    couch.save(order("bad", "x"))
    rig.await_(rig.failures)
    assert (status(rig)["condition"], status(rig)["current"]) == ("live", False)

    assert "Paused 1 job" in rig.cli("pause").stdout
    becomes("paused", "Job default is paused.")
    assert 'rowcast_halted{job="default"} 0.0' in httpx.get(f"{url}/metrics").text
    couch.save(order("late", 1))
    assert "is paused" in rig.once(status=1).stdout
    assert rig.target.count("orders") == 10
    rig.cli("resume")
    becomes("live", "ok")
    rig.await_(lambda: rig.target.count("orders") == 11)

    assert (relay.stop(), applier.stop()) == (0, 0)
    assert re.search(r"(?s)default +stopped .* \d+ s ago.*is stopped", rig.cli("status").stdout)


def test_a_job_is_loading_until_its_first_changes_are_written(rig, couch):
    rig.follow(couch)
    rig.once()
    rig.outbox.run("UPDATE rowcast.jobs SET loaded_at = NULL, checkpoint = NULL")
    couch.save({"_id": "a"})
    with rig.target.connect() as connection:
        connection.execute("LOCK documents")
        rig.serve()
        rig.await_(lambda: rig.state("loaded_at"))
        assert status(rig)["condition"] == "loading"
    rig.await_(lambda: status(rig)["condition"] == "live")


def test_a_job_halted_by_a_wrong_address_goes_on_with_the_right_one(rig, couch):
    rig.follow(couch)
    couch.save({"_id": "a"})
    rig.once()
    with closing(Couch()) as other:
        other.created += 1
        assert "is halted" in rig.once("--source", other.url, "--force", status=1).stdout
        assert "is halted" in rig.once("--source", other.url, "--force", status=1).stdout
    couch.save({"_id": "b"})
    assert "1 written" in rig.once().stdout


def test_a_halt_at_the_usual_address_is_not_cleared_by_another(rig, couch):
    rig.follow(couch)
    couch.save({"_id": "a"}, {"_id": "b"})
    rig.once()
    couch.sequence = 0
    rig.once(status=1)
    couch.save(*({"_id": doc_id} for doc_id in "cde"))
    alias = couch.url.replace("127.0.0.1", "localhost")
    assert "is halted" in rig.once("--source", alias, status=1).stdout


@pytest.mark.processes
def test_an_interrupted_run_says_so(rig, couch):
    rig.follow(couch)
    rig.configure(retry={"max_retries": 1000})
    couch.gate = lambda request: "_changes" in request.path and Reply({}, 503)
    run = rig.start("run", "--once")
    run.says("503")
    run.signal(signal.SIGINT)
    assert run.wait() == 1
    assert "Interrupted before the end. Run it again" in run.output


def test_the_first_page_already_says_how_much_is_left(rig, couch):
    rig.follow(couch)
    couch.save(*({"_id": f"d{n}", "text": "x" * 1000} for n in range(1500)))
    rig.configure(changes_feed={"throttle_feed": 1000})
    read, totals = 0, []
    for page in source_for(rig.job().relay).pages(ResumePoint(), ReadOptions()):
        read += len(page.changes)
        totals += [read + page.pending] if page.changes else []
    assert len(totals) > 2 and set(totals) == {1500}


def test_the_bar_never_goes_back_and_estimates_early(capsys):
    bar, shares = meter._Bar(), []
    for done, total in [(0, 0), (900, None), (960, 1000), (1000, 1600), (1590, 1600), (1600, 1600)]:
        bar.draw(done, total, 0)
        shares.append(bar._progress.tasks[0].completed)
    assert shares == sorted(shares) and shares[-1] == 1
    assert re.search(
        r"900 [\d,]+/s\s.*960/1,000 [\d,]+/s, \d+ s left", capsys.readouterr().err, re.S
    )
