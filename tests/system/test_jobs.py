"""Several jobs in one configuration, and PgBouncer."""

import os
import subprocess
from contextlib import closing

import pytest

from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES, Rig
from tests.support.sources.couchdb import Couch
from tests.support.targets.postgres import Postgres
from tests.support.waiting import accepts, free_port, need_program, wait_until


def test_an_outage_or_a_halt_of_one_job_leaves_the_others_alone(either, couch):
    rig = either
    with closing(Couch()) as down, closing(Couch()) as locked:
        down.gate = lambda _: Reply({}, 503)
        locked.gate = lambda _: Reply({}, 401)
        rig.configure(
            jobs=[
                {"id": "no_source", "gateway": {"url": down.url}},
                {"id": "wrong_password", "gateway": {"url": locked.url}},
                {
                    "id": "no_target",
                    "outbox": {"url": rig.outbox.url},
                    "output": {"url": "postgresql://127.0.0.1:1/x"},
                },
                {"id": "halts", "output": {"halt_on_failure": True}},
                {"id": "well", "gateway": {"url": couch.url}},
            ]
        )
        rig.serve()
        rig.enqueue(("a", "not json"), job="halts")
        rig.enqueue({"_id": "a"}, job="no_target")
        rig.await_(lambda: rig.state(job="halts") == "halted")
        couch.save({"_id": "a"})
        rig.await_(
            lambda: rig.target.exists("well_documents") and rig.target.count("well_documents")
        )
        rig.await_(
            lambda: all(
                f"Job {job}" in rig.cli("status").stdout
                for job in ("no_source", "no_target", "wrong_password", "halts")
            )
        )


@pytest.mark.processes
def test_a_flood_in_one_job_does_not_starve_another(either):
    rig = either
    rig.configure(jobs=[{"id": "flood", "processing": {"max_batch_size": 1}}, {"id": "drip"}])
    rig.enqueue(*({"_id": str(n)} for n in range(50_000)), job="flood")
    rig.serve("apply")
    rig.enqueue({"_id": "a"}, job="drip")
    rig.await_(lambda: not rig.outbox.count("rowcast.outbox WHERE job = 'drip'"))
    assert rig.outbox.count("rowcast.outbox") > 25_000


@pytest.mark.slow
@pytest.mark.processes
def test_more_jobs_than_postgres_has_connections_all_run(tmp_path):
    names = [f"j{number}" for number in range(50)]
    with closing(Postgres(max_connections=50)) as server, closing(Couch()) as source:
        database = server.new_database()
        with closing(Rig(tmp_path, database, database)) as rig:
            rig.configure(jobs=[{"id": name, "gateway": {"url": source.url}} for name in names])
            service = rig.serve(workers=2)
            for count in (1, 2):
                source.save({"_id": str(count)})
                rig.await_(
                    lambda n=count: (
                        database.exists("rowcast_ledger")
                        and database.count("rowcast_ledger") == 50 * n
                    )
                )
            assert "warning" not in service.output


def test_a_job_that_waits_for_a_lock_leaves_the_one_pooled_connection_to_another(either):
    rig = either
    rig.configure(output={"pool_min": 1, "pool_max": 1}, jobs=[{"id": "stuck"}, {"id": "well"}])
    rig.once()
    service = rig.serve("apply")
    with rig.target.connect() as user:
        user.execute("LOCK stuck_documents")
        rig.enqueue({"_id": "a"}, job="stuck")
        rig.await_(rig.target.lock_waits)
        rig.enqueue({"_id": "a"}, job="well")
        rig.await_(lambda: rig.target.count("well_documents"))
        writers = "pg_stat_activity WHERE application_name ~ '^rowcast [0-9a-f]{8} '"
        assert rig.target.count(f"{writers} AND datname = current_database()") <= 1
    rig.await_(lambda: rig.target.count("stuck_documents"))
    assert service.stop() == 0


def test_jobs_that_would_overwrite_each_other_are_refused(either):
    rig = either
    rig.use(EXAMPLES)
    rig.once("--job", "first")
    assert '"first" and "second" would overwrite' in rig.once("--job", "second", status=2).stderr
    rig.configure(jobs=[{"id": "a"}, {"id": "b"}])
    assert '"a" and "b" would overwrite' in rig.once(status=2).stderr
    rig.configure(jobs=[{"id": name, "output": {"schema": name}} for name in "ab"])
    rig.once()
    assert rig.target.exists("b.orders")


@pytest.fixture
def bouncer(either):
    program, port, rig = need_program("pgbouncer", "pgbouncer"), free_port(), either
    routes = {"outbox": rig.outbox, "target": rig.target}
    lines = [
        f"{name} = host=127.0.0.1 port={db.server.port} dbname={db.name} user=postgres"
        for name, db in routes.items()
    ]
    lines += [
        "[pgbouncer]",
        "listen_addr = 127.0.0.1",
        f"listen_port = {port}",
        "unix_socket_dir =",
    ]
    lines += [
        "auth_type = any",
        "pool_mode = transaction",
        "default_pool_size = 6",
        "server_round_robin = 1",
    ]
    (rig.folder / "pgbouncer.ini").write_text("\n".join(["[databases]", *lines]))
    not_root = ["unshare", "--user", "--map-user=1"] if os.geteuid() == 0 else []
    with subprocess.Popen([*not_root, program, "-q", "pgbouncer.ini"], cwd=rig.folder) as process:
        wait_until(lambda: accepts(port), "pgbouncer")
        yield f"postgresql://postgres@127.0.0.1:{port}"
        process.kill()


def test_it_works_through_pgbouncer_in_transaction_mode(either, bouncer, couch):
    rig = either
    rig.follow(couch)
    rig.use(EXAMPLES)
    outbox = "target" if rig.outbox is rig.target else "outbox"
    rig.configure(
        output={"url": f"{bouncer}/target", "prepared_statements": False},
        outbox={"url": f"{bouncer}/{outbox}", "poll_interval_seconds": 0.1},
        processing={"max_batch_size": 300},
    )
    service = rig.serve(workers=2)
    for quantity in (1, 2, 3):
        couch.save(*(order(n, quantity) for n in range(1000)), order("bad", "x"))
        rig.await_drained(couch)
    assert rig.target.rows("SELECT count(*), min(qty) FROM order_items") == [(1000, 3)]
    assert (service.stop(), "Trying again" in service.output) == (0, False)


@pytest.mark.processes
def test_once_ends_when_a_job_halts_with_a_full_backlog(rig, couch):
    couch.save(*(order(n, "bad") for n in range(3000)))
    halting = {"halt_on_failure": True, "schema_mappings": {"path": str(EXAMPLES)}}
    rig.follow(couch)
    rig.configure(outbox={"max_backlog": 50}, jobs=[{"id": "a", "output": halting}, {"id": "b"}])
    rig.once(status=1)
    assert rig.target.count("b_documents") == 3000


def test_a_locked_table_holds_up_no_other(rig):
    rig.use(EXAMPLES)
    rig.apply(order(1, 1))
    with rig.target.connect() as user:
        user.execute("LOCK orders")
        rig.apply({"_id": "other"})
    assert rig.target.count("documents") == 1
