"""The table of errors, for both values of halt_on_failure."""

import pytest

from outbox.common.retry import RetryPolicy
from tests.support.documents import order
from tests.support.rig import EXAMPLES

both = pytest.mark.parametrize("halts", [False, True])


@pytest.fixture
def rig(either, halts):
    either.use(EXAMPLES / "order.json")
    either.configure(output={"halt_on_failure": halts}, processing={"max_attempts": 3})
    either.apply()
    return either


def raise_on(rig, code, condition="true"):
    """Have the target answer with that SQLSTATE."""
    rig.target.run(f"""
        CREATE SEQUENCE IF NOT EXISTS tries;
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF {condition} THEN RAISE 'as asked' USING ERRCODE = '{code}'; END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION refuse()""")


def attempts(rig):
    return rig.outbox.column("SELECT attempts FROM rowcast.outbox")


def read_only(rig):
    settings = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = "
        "current_database() AND application_name ~ '^rowcast [0-9a-f]{8} '"
    )
    rig.target.run(
        f"ALTER DATABASE {rig.target.name} SET default_transaction_read_only = on; {settings}"
    )
    return f"ALTER DATABASE {rig.target.name} RESET default_transaction_read_only"


def fault(code):
    def begin(rig):
        raise_on(rig, code)
        return "DROP TRIGGER refuse ON orders"

    return begin


def renamed(what, old, new):
    def begin(rig):
        rig.target.run(f"ALTER TABLE {what.format(old)} TO {new}")
        return f"ALTER TABLE {what.format(new)} TO {old}"

    return begin


OUTAGES = {
    "read-only": read_only,
    "disk full": fault("53100"),
    "no privilege": fault("42501"),
    "table missing": renamed("{} RENAME", "order_items", "away"),
    "column missing": renamed("orders RENAME {}", "status", "away"),
}


@both
@pytest.mark.parametrize("outage", OUTAGES)
def test_an_outage_fails_nothing_and_is_waited_out(rig, outage):
    rig.configure(outbox={"heartbeat_timeout_seconds": 2})
    service = rig.start("apply", "--workers", 1)
    rig.enqueue(order(0))
    rig.await_drained()
    cure = OUTAGES[outage](rig)
    rig.outbox.run(
        """INSERT INTO rowcast.outbox (doc_id, body) VALUES ('a', '{"type":"order","items":[1]}')"""
    )
    rig.await_(lambda: service.output.count("Trying again") > 4)
    assert (attempts(rig), rig.failures(), rig.state()) == ([0], {}, "running")
    if outage != "read-only" or rig.outbox is not rig.target:
        rig.await_(lambda: rig.outbox.value("SELECT max(trouble) FROM rowcast.nodes"))
    rig.target.run(cure)
    rig.await_drained()
    assert rig.target.count("order_items") == 1


@both
def test_once_ends_an_outage_with_status_1(rig):
    raise_on(rig, "53100")
    rig.enqueue(order(1))
    assert "Giving up" in rig.once(status=1).stderr
    assert rig.outbox.rows("SELECT attempts, locked_by, failed_at FROM rowcast.outbox") == [
        (0, None, None)
    ]


@both
def test_a_locked_row_holds_up_only_its_document(rig):
    rig.apply(order(7))
    with rig.target.connect() as user:
        user.execute("SELECT FROM orders FOR UPDATE")
        rig.enqueue(*(order(n, 1) for n in range(40)))
        service = rig.serve("apply")
        rig.await_(lambda: rig.target.count("order_items") == 39)
        service.says("waiting on another's lock")
        assert (attempts(rig), rig.state()) == ([0], "running")
    rig.await_drained()
    assert rig.target.count("order_items") == 40


@both
@pytest.mark.parametrize("code", ["40P01", "40001"])
def test_a_passing_deadlock_is_retried(rig, code):
    raise_on(rig, code, "nextval('tries') < 6")
    rig.apply(order(1), order(2))
    assert (rig.target.count("orders"), rig.state()) == (2, "running")


@both
@pytest.mark.parametrize(
    ("code", "tries"), [("40P01", 3), ("23503", 3), ("23505", 3), ("23514", 1), ("P0001", 1)]
)
def test_a_lasting_error_fails_its_document_and_halts_if_asked(rig, halts, code, tries):
    raise_on(rig, code, "NEW.doc_id = 'order::2'")
    rig.apply(order(1), order(2), order(3))
    assert rig.outbox.rows("SELECT doc_id, attempts FROM rowcast.failed") == [("order::2", tries)]
    assert (rig.target.count("orders"), rig.state()) == (2, "halted" if halts else "running")


@both
def test_a_failed_transform_fails_its_document_and_halts_if_asked(rig, halts):
    rig.enqueue(order(1, order_date="03/04/2026"))
    rig.once(status=1 if halts else 3)
    assert "parse_date" in rig.failures()["order::1"]


@both
def test_attempts_at_a_foreign_key_count_only_once_the_job_has_caught_up(rig):
    rig.target.run(
        "CREATE TABLE buyers (id text PRIMARY KEY); ALTER TABLE orders ADD FOREIGN KEY "
        "(customer_id) REFERENCES buyers"
    )
    rig.outbox.run("UPDATE rowcast.jobs SET caught_up = false")
    rig.enqueue(order(1, customer={"id": "late"}))
    with rig.hand() as hand:
        for _ in range(10):
            hand.settle(hand.claim())
            rig.outbox.run("UPDATE rowcast.outbox SET retry_at = NULL")
    assert (attempts(rig), rig.state()) == ([0], "running")
    rig.target.run("INSERT INTO buyers VALUES ('late')")
    rig.apply()
    assert rig.target.count("orders") == 1


def test_retries_back_off_with_jitter_up_to_the_ceiling():
    policy = RetryPolicy(backoff_base_seconds=1, backoff_max_seconds=10)
    for retries, ceiling in ((0, 1), (2, 4), (5000, 10)):
        delays = {policy.delay(retries) for _ in range(50)}
        assert len(delays) > 1
        assert ceiling / 2 <= min(delays) <= max(delays) <= ceiling
