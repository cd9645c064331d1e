"""The two places where nodes run: threads of the caller's process, and processes of their own."""

import logging
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import httpx
import pytest

from applier.mapping.rows.mapper import Mapper
from rowcast.config.jobs import load_jobs
from rowcast.config.options import Options
from rowcast.service.hosts import ThreadHost, hosted_by
from rowcast.service.launch import launch
from tests.support.documents import order
from tests.support.rig import EXAMPLES
from tests.support.waiting import accepts, free_port

CONNECTIONS = (
    "pg_stat_activity WHERE datname = current_database() AND application_name ~ '^rowcast'"
)


def process_state():
    loggers = [logging.getLogger(name) for name in ("", "rowcast", "relay", "applier", "outbox")]
    return (
        [list(logger.handlers) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    )


def own_threads():
    """Without those on which the stand-in for the source answers."""
    return {thread for thread in threading.enumerate() if "process_request" not in thread.name}


def run_on(host, jobs, *, once):
    with hosted_by(host):
        return launch(jobs, "run", once=once)


def test_a_service_on_threads_works_off_the_main_thread_and_leaves_nothing(either, couch):
    rig, port = either, free_port()
    rig.follow(couch)
    rig.configure(jobs=[{"id": "a"}, {"id": "b"}])
    rig.migrate()
    jobs = load_jobs(Options(create_tables=True, workers=2, metrics_port=port))
    state, threads, host = process_state(), own_threads(), ThreadHost()
    with ThreadPoolExecutor(1) as caller:
        service = caller.submit(run_on, host, jobs, once=False)
        try:
            couch.save({"_id": "x"})
            for table in ("a_documents", "b_documents"):
                rig.await_(lambda name=table: rig.target.exists(name) and rig.target.count(name))
            assert set(rig.outbox.column("SELECT pid FROM rowcast.nodes")) == {os.getpid()}
            assert httpx.get(f"http://127.0.0.1:{port}/healthz").text == "ok\n"
            assert process_state() == state
        finally:
            host.stop()
        assert service.result(30) == 0
    assert own_threads() <= threads
    assert (process_state(), accepts(port), rig.outbox.count("rowcast.nodes")) == (state, False, 0)
    rig.await_(lambda: rig.outbox.count(CONNECTIONS) + rig.target.count(CONNECTIONS) == 0)


def test_a_document_that_crashes_a_node_on_threads_fails_without_its_neighbours(rig, monkeypatch):
    sound = Mapper.map

    def fragile(mapper, change):
        if change.doc_id == "order::13":
            raise SystemExit
        return sound(mapper, change)

    monkeypatch.setattr(Mapper, "map", fragile)
    rig.use(EXAMPLES / "order.json")
    rig.enqueue(*(order(n, 1) for n in range(30)))
    threads = own_threads()
    assert run_on(ThreadHost(), [replace(rig.job(), workers=1)], once=True) == 3
    assert own_threads() <= threads
    assert list(rig.failures()) == ["order::13"]
    assert "worker died" in rig.failures()["order::13"]
    assert rig.target.count("orders") == 29


def test_the_rig_runs_commands_in_this_process(rig):
    rig.serve("apply")
    assert rig.outbox.column("SELECT pid FROM rowcast.nodes") == [os.getpid()]


@pytest.mark.processes
def test_every_command_that_starts_nodes_works_with_processes(rig, couch):
    rig.follow(couch)
    rig.use(EXAMPLES)
    couch.save(order(1, 1))
    assert "1 read" in rig.cli("relay", "--once").stdout
    assert "1 written" in rig.cli("apply", "--once", "--create-tables").stdout
    couch.save(order(2, 1))
    assert "1 read, 1 written" in rig.once().stdout
    rig.target.run("UPDATE order_items SET qty = 7")
    rig.cli("verify", "--deep", "--repair")
    assert rig.target.column("SELECT qty FROM order_items") == [1, 1]
    assert "Resync of default is done" in rig.cli("resync").stdout
    service = rig.serve()
    assert os.getpid() not in rig.outbox.column("SELECT pid FROM rowcast.nodes")
    assert service.stop() == 0
