"""A foreign key that waits for the first load does not depend on its table's comment."""

import pytest

from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.releases import RELEASES, release_command
from tests.support.rig import EXAMPLES

KEYS = "pg_constraint WHERE conrelid = 'order_items'::regclass AND contype = 'f'"


def comment(rig):
    return rig.target.value("SELECT obj_description('order_items'::regclass)")


def has_key(rig):
    return rig.target.count(f"{KEYS} AND convalidated") == 1


@pytest.fixture
def rig(rig):
    rig.use(EXAMPLES / "order.json")
    return rig


@pytest.fixture
def loading(rig):
    """Its tables have been created, and its feed has not caught up."""
    rig.migrate()
    rig.outbox.run("INSERT INTO rowcast.jobs (job, source) VALUES ('default', 'a feed')")
    rig.push()
    assert rig.target.count(KEYS) == 0
    return rig


@pytest.mark.parametrize("text", ["The lines of an order.", None])
def test_the_key_is_added_and_the_owners_comment_stays(loading, text):
    rig = loading
    rig.target.run(f"COMMENT ON TABLE order_items IS {repr(text) if text else 'NULL'}")
    rig.apply(order(1, 1))
    assert (has_key(rig), comment(rig)) == (True, text)


def test_words_that_the_owner_added_stay_and_a_dropped_key_stays_dropped(loading):
    rig = loading
    rig.target.run(f"COMMENT ON TABLE order_items IS 'Mine. {comment(rig)}'")
    rig.apply(order(1, 1))
    assert (has_key(rig), comment(rig)) == (True, "Mine.")
    rig.target.run("ALTER TABLE order_items DROP CONSTRAINT order_items_order_doc_id_fkey")
    rig.apply(order(2, 1))
    assert rig.target.count(KEYS) == 0


def test_a_key_that_is_still_to_be_validated_outlives_a_comment_and_the_outbox(loading):
    rig = loading
    rig.target.run("INSERT INTO order_items (order_doc_id) VALUES ('stray')")
    rig.apply()
    assert (rig.target.count(KEYS), has_key(rig)) == (1, False)
    rig.target.run("COMMENT ON TABLE order_items IS 'Mine.'; DELETE FROM order_items")
    rig.outbox.run("DROP SCHEMA rowcast CASCADE")
    rig.apply()
    rig.outbox.run("SELECT rowcast.resume()")
    rig.apply()
    assert (has_key(rig), comment(rig)) == (True, "Mine.")


def test_a_table_that_is_created_again_with_its_key_waits_for_none(loading):
    rig = loading
    rig.outbox.run("UPDATE rowcast.jobs SET source = NULL")
    rig.target.run("DROP TABLE order_items")
    rig.push()
    rig.target.run("ALTER TABLE order_items DROP CONSTRAINT order_items_order_doc_id_fkey")
    rig.apply()
    assert rig.target.count(KEYS) == 0


@pytest.mark.slow
def test_what_an_earlier_release_noted_in_the_comment_is_kept_elsewhere(
    rig, couch, tmp_path_factory
):
    earlier = release_command(RELEASES[max(RELEASES)], tmp_path_factory.mktemp("release"))
    rig.follow(couch)
    rig.configure(changes_feed={"throttle_feed": 10})
    couch.save(*(order(n, 1) for n in range(20)))
    couch.gate = lambda request: request.query.get("since", "0") != "0" and Reply({}, 503)
    service = rig.start("run", "--create-tables", command=earlier)
    rig.await_(lambda: rig.target.exists("orders") and rig.target.count("orders") == 10)
    service.stop()
    rig.migrate()
    rig.push()
    rig.target.run("COMMENT ON TABLE order_items IS 'Mine.'")
    assert rig.target.count(KEYS) == 0
    couch.gate = lambda request: None
    rig.once()
    assert (has_key(rig), comment(rig)) == (True, "Mine.")
