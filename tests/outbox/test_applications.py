"""Applications that write to the outbox in their own transactions."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support.docs import code_blocks
from tests.support.documents import order
from tests.support.rig import EXAMPLES


def test_the_manuals_sql_with_the_manuals_privileges(rig):
    rig.use(EXAMPLES)
    rig.apply(order(2))
    role = f"application_{rig.outbox.name}"
    example, grants, silence = (
        sql.replace("application", role) for sql in code_blocks("docs/applications.md", "sql")
    )
    rig.outbox.run(f"CREATE ROLE {role} LOGIN; {grants}")
    url = rig.outbox.server.url(rig.outbox.name, role)
    with rig.outbox.connect(autocommit=True) as listener:
        listener.execute("LISTEN rowcast")
        with psycopg.connect(url, autocommit=True) as application:
            application.execute(example)
            application.execute(code_blocks("docs/publishing.md", "sql")[0])
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                application.execute("SELECT body FROM rowcast.outbox")
        rig.outbox.run(silence)
        with psycopg.connect(url, autocommit=True) as application:
            application.execute(
                "SELECT rowcast.enqueue('quiet', '{}'::jsonb), rowcast.enqueue('bad', 'not json')"
            )
        rig.outbox.run("NOTIFY rowcast, 'last'")
        assert [notice.payload for notice in listener.notifies(stop_after=3)] == ["", "", "last"]
    rig.apply()
    assert rig.target.rows("SELECT doc_id, status FROM orders") == [("order::1", "paid")]
    assert (rig.target.count("documents"), list(rig.failures())) == (1, ["bad"])
    assert rig.outbox.count("rowcast.outbox WHERE channel = 'cart:7' AND error IS NULL") == 2


def test_a_rollback_leaves_nothing_and_a_large_transaction_runs_out_of_nothing(rig):
    rig.migrate()
    with rig.outbox.connect() as application:
        application.execute("SELECT rowcast.enqueue('a', '{}'), rowcast.publish('c', 'n')")
        application.rollback()
        assert rig.outbox.count("rowcast.outbox") == 0
        application.execute(
            "SELECT rowcast.enqueue(n::text, '{}') FROM generate_series(1, 30000) AS n"
        )
    assert (rig.outbox.count("rowcast.outbox"), rig.outbox.count("rowcast.turns")) == (30_000, 0)


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
def test_concurrent_writers_of_one_document_apply_in_commit_order(rig, isolation):
    rig.migrate()
    with (
        rig.outbox.connect() as first,
        rig.outbox.connect() as second,
        ThreadPoolExecutor(1) as pool,
    ):
        second.execute(
            f"SET TRANSACTION ISOLATION LEVEL {isolation}; SELECT rowcast.enqueue('other', '{{}}')"
        )
        first.execute("""SELECT rowcast.enqueue('a', '{"by": "first"}')""")
        waiting = pool.submit(second.execute, """SELECT rowcast.enqueue('a', '{"by": "second"}')""")
        rig.await_(rig.outbox.lock_waits)
        first.execute("""SELECT rowcast.enqueue('a', '{"by": "first, again"}')""")
        first.commit()
        waiting.result()
    rig.apply()
    assert rig.target.value("SELECT body->>'by' FROM documents WHERE doc_id = 'a'") == "second"
