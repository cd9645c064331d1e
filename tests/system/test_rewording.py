"""Rowcast goes by the code beside a stored message, whatever the message says.

Each case is set up by this release, whose message is then reworded, and by the last release that
stored no code.
"""

import pytest

from tests.support.documents import order
from tests.support.loopback import Reply
from tests.support.releases import RELEASES, release_command
from tests.support.rig import EXAMPLES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="session", params=["reworded", "with no code"])
def earlier(request, tmp_path_factory):
    """Options that make the rig run the release which stores the message."""
    if request.param == "reworded":
        return {}
    return {"command": release_command(RELEASES[2], tmp_path_factory.mktemp("release"))}


def test_a_document_that_was_too_large_is_fetched_again(rig, couch, earlier):
    rig.follow(couch)
    rig.configure(limits={"document_bytes": 2000})
    couch.save({"_id": "large", "v": "x" * 5000})
    rig.once(status=3, **earlier)
    rig.migrate()
    rig.outbox.run("UPDATE rowcast.outbox SET defect = 'other words', error = 'other words'")
    rig.configure(limits={"document_bytes": 9000})
    rig.cli("retry")
    rig.once()
    assert rig.target.value("SELECT length(body ->> 'v') FROM documents") == 5000


def test_a_halt_by_the_source_ends_only_at_another_address(rig, couch, earlier):
    rig.follow(couch)
    couch.save({"_id": "a"})
    rig.once(**earlier)
    wrong_address = couch.url.replace("127.0.0.1", "localhost")
    couch.created += 1
    # Earlier releases had no guard to get past.
    rig.once("--source", wrong_address, *[] if earlier else ["--force"], status=1, **earlier)
    couch.created -= 1
    rig.migrate()
    rig.outbox.run("UPDATE rowcast.jobs SET reason = 'other words'")

    rig.once("--source", wrong_address, status=1)
    assert (rig.state("halted_by"), rig.state("reason")) == ("source", "other words")
    rig.once()
    assert rig.state() == "running"


def test_a_pending_foreign_key_is_added(rig, couch, earlier):
    rig.use(EXAMPLES / "order.json")
    rig.follow(couch)
    rig.configure(changes_feed={"throttle_feed": 10})
    couch.save(*(order(n, 1) for n in range(20)))
    couch.gate = lambda request: request.query.get("since", "0") != "0" and Reply({}, 503)
    service = rig.start("run", "--create-tables", **earlier)
    rig.await_(lambda: rig.target.exists("orders") and rig.target.count("orders") == 10)
    service.stop()
    foreign_keys = "pg_constraint WHERE conrelid = 'order_items'::regclass AND contype = 'f'"
    assert rig.target.count(foreign_keys) == 0
    if not earlier:
        rig.target.run("COMMENT ON TABLE order_items IS 'Other words. [rowcast:add_key]'")

    couch.gate = lambda request: None
    rig.once()
    assert rig.target.count(f"{foreign_keys} AND convalidated") == 1
