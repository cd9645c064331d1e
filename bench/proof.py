"""What it costs a running job to check its own copy."""

import json
import statistics
import time
from contextlib import closing
from typing import NamedTuple

from applier.session import RecentWrites
from applier.tasks.audit import Audit
from bench.replay import Feed
from bench.stage import family, peak_megabytes
from tests.support.loopback import Reply, encode
from tests.support.rig import Rig
from tests.support.waiting import wait_until

# Two pages stay below the backlog at which a pass gives way, so the pass takes its whole share.
_LIVE_PAGE = 450
_WINDOW_SECONDS = 10
_WINDOWS_WITH_A_PASS = 4
# The ids of live orders sort after the workload's.
_LIVE = "recent::"
_A_DAY = 86_400
_UNPACED = 59


class BusyFeed(Feed):
    """After the workload, it gives new orders as fast as they reach the `target`."""

    target = None

    def reply(self, request):
        since = int(request.query.get("since", "0").partition("-")[0])
        is_live = request.query.get("feed") == "longpoll" or since > self.workload.count
        if is_live and self.target:
            return Reply(self._next_page(since))
        return super().reply(request)

    def _next_page(self, since):
        yield b"\n"
        made = since - self.workload.count
        while made - live_orders(self.target) > _LIVE_PAGE:
            time.sleep(0.005)
        model = next(self.workload.documents())
        body, rev = encode({**model, "_id": "?"}), model["_rev"].encode()
        rows = []
        for number in range(made + 1, made + _LIVE_PAGE + 1):
            doc_id = b'"%b%09d"' % (_LIVE.encode(), number)
            order = body.replace(b'"?"', doc_id)
            rows.append(b'{"id":%b,"changes":[{"rev":"%b"}],"doc":%b}' % (doc_id, rev, order))
        end = b'"last_seq":"%d-g1AAAAB","pending":0' % (since + _LIVE_PAGE)
        yield b'{"results":[\n%b\n],\n%b}\n' % (b",\n".join(rows), end)


def live_orders(target):
    """How many have arrived, give or take a batch."""
    last = target.value("SELECT max(doc_id) FROM orders")
    return int(last.removeprefix(_LIVE)) if last.startswith(_LIVE) else 0


class Window(NamedTuple):
    seconds: float
    changes: int
    checked: int


def live_rates(stage):
    """Windows with no pass and with one, in turn. Those with none are both first and last."""
    stage.feed.target = stage.target.another()
    stage.check_every(0)
    with stage.serving("run"):
        wait_until(lambda: live_orders(stage.target) > 10 * _LIVE_PAGE)
        alone, beside_a_pass = [_window_with_no_pass(stage)], []
        for _ in range(_WINDOWS_WITH_A_PASS):
            beside_a_pass.append(_window_with_a_pass(stage))
            alone.append(_window_with_no_pass(stage))
    stage.feed.target.disconnect()
    assert stage.outbox.value("SELECT documents FROM rowcast.proofs"), "the pass stored no progress"
    assert not stage.outbox.count("rowcast.differences"), "the pass came to the live orders"
    return {
        "live_alone": _rate(alone),
        "live_with_pass": _rate(beside_a_pass),
        "live_checked": sum(each.checked for each in beside_a_pass),
        "live_seconds": sum(each.seconds for each in beside_a_pass),
    }


def _window_with_no_pass(stage):
    _switch(stage, every_seconds=0)
    # For the range that a pass is at.
    time.sleep(1)
    window = _window(stage, lambda: time.sleep(_WINDOW_SECONDS))
    assert not window.checked, "the pass went on"
    return window


def _window_with_a_pass(stage):
    """A pass works and rests in turn, so a window goes from the start of a range to another's."""

    def await_range():
        listed = stage.feed.rows_listed
        wait_until(lambda: stage.feed.rows_listed > listed, "the pass to go on")

    def wait():
        time.sleep(_WINDOW_SECONDS)
        await_range()

    _switch(stage, every_seconds=_A_DAY)
    await_range()
    return _window(stage, wait)


def _switch(stage, **rules):
    stage.outbox.run("UPDATE rowcast.jobs SET verify = verify || %s::jsonb", json.dumps(rules))


def _window(stage, wait):
    arrived, listed = live_orders(stage.target), stage.feed.rows_listed
    started = time.perf_counter()
    wait()
    return Window(
        time.perf_counter() - started,
        live_orders(stage.target) - arrived,
        stage.feed.rows_listed - listed,
    )


def _rate(windows):
    return sum(each.changes for each in windows) / sum(each.seconds for each in windows)


def whole_pass(stage):
    """An unpaced pass in a service that does nothing else: its rate, and the largest process."""
    stage.check_every(_UNPACED)
    finished = """
        SELECT documents, differences, unchecked, extract(epoch FROM finished_at - started_at)::float8
        FROM rowcast.proofs WHERE finished_at IS NOT NULL"""
    with stage.serving("run") as process:
        while not (passes := stage.outbox.run(finished)):
            assert process.poll() is None, (stage.folder / "log").read_text()
            time.sleep(0.5)
        megabytes = max(map(peak_megabytes, family(process.pid)))
    documents, differences, unchecked, seconds = passes[0]
    assert (documents, differences, unchecked) == (stage.feed.workload.count, 0, None)
    return documents / seconds, megabytes


def spot_check_milliseconds(stage):
    """The median of many, each with a fresh sample. It includes the audit of the ledger."""
    with closing(Rig(stage.folder, stage.outbox, stage.target)) as rig:
        rig.use(stage.mappings)
        with rig.hand() as hand:
            session, seconds = hand.session, []
            for _ in range(101):
                before, started = rig.state("spot_checked_at"), time.perf_counter()
                Audit(session.target, session.outbox).check(session.bound, RecentWrites())
                seconds.append(time.perf_counter() - started)
                assert rig.state("spot_checked_at") != before, "it was left out"
    assert not stage.outbox.count("rowcast.differences")
    return 1000 * statistics.median(seconds)
