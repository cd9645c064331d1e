"""The foreign keys of created Postgres tables, which are added after the first load."""

import pytest

from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.rig import EXAMPLES

OURS = [("order_items_order_doc_id_fkey", True), ("order_tags_order_doc_id_fkey", True)]


def foreign_keys(rig):
    return rig.target.rows(
        "SELECT conname::text, convalidated FROM pg_constraint WHERE contype = 'f' AND conname !~ 'customer'"
    )


def comments(rig):
    return rig.target.count(
        "pg_tables WHERE tablename ~ '^order' AND obj_description(tablename::regclass) IS NOT NULL"
    )


def start_loading(rig, couch, **options):
    """A service whose first load is stuck after one page."""
    rig.use(EXAMPLES)
    rig.follow(couch)
    rig.configure(changes_feed={"throttle_feed": 10})
    couch.save(*(order(n, 1, 2, tags=["x"]) for n in range(20)))
    couch.gate = lambda request: request.query.get("since", "0") != "0" and Reply({}, 503)
    service = rig.serve(**options)
    rig.await_(lambda: rig.target.count("orders") == 10)
    assert (foreign_keys(rig), comments(rig)) == ([], 2)
    return service


@pytest.fixture
def loading(rig, couch):
    return start_loading(rig, couch)


@pytest.fixture
def killed(rig, couch):
    start_loading(rig, couch, processes=True).kill()
    rig.outbox.run("UPDATE rowcast.jobs SET lease_expiry = now()")
    couch.gate = lambda request: None


def test_a_service_adds_them_when_it_has_caught_up_and_no_reader_waits(rig, couch, loading):
    couch.save(order(0, 7))
    with rig.target.reading("order_items"), rig.target.reading("orders"):
        couch.gate = lambda request: None
        rig.await_(lambda: (foreign_keys(rig), comments(rig)) == (OURS, 0))
    rig.await_drained(couch)
    assert rig.target.count("order_items") == 39


def test_the_run_after_a_crash_adds_them_and_one_that_is_dropped_stays_dropped(rig, killed):
    rig.cli("run", "--once")
    assert (foreign_keys(rig), comments(rig)) == (OURS, 0)
    rig.target.run(f"ALTER TABLE order_items DROP CONSTRAINT {OURS[0][0]}")
    rig.once()
    assert foreign_keys(rig) == OURS[1:]


def test_a_users_own_constraints_are_left_alone(rig, killed):
    rig.target.run("""
        ALTER TABLE order_items ADD CONSTRAINT mine FOREIGN KEY (order_doc_id) REFERENCES orders;
        ALTER TABLE order_tags ADD FOREIGN KEY (order_doc_id) REFERENCES orders NOT VALID""")
    rig.once()
    name = OURS[1][0]
    assert foreign_keys(rig) == [("mine", True), (name, False), (f"{name}1", True)]


def test_a_row_with_no_parent_is_reported_and_validation_goes_on_after_a_repair(rig, killed):
    rig.target.run("INSERT INTO order_items (order_doc_id) VALUES ('stray')")
    assert "cannot finish the foreign key of order_items" in rig.once().stderr
    assert (foreign_keys(rig), comments(rig)) == ([(OURS[0][0], False), OURS[1]], 1)
    assert "1 extra" in rig.cli("verify", "--deep", "--repair").stdout
    rig.once()
    assert (foreign_keys(rig), comments(rig)) == (OURS, 0)


def test_children_that_outlived_an_emptied_target_are_not_doubled(rig, killed):
    rig.target.run("TRUNCATE orders, rowcast_ledger")
    assert "The target was emptied" in rig.once(status=1).stdout
    rig.cli("resume")
    rig.once()
    assert (rig.target.count("order_items"), foreign_keys(rig)) == (40, OURS)
