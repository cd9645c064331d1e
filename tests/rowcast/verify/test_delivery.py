"""A change is in flight only if some node is at work to deliver it."""

import json
from contextlib import closing

import pytest

from tests.support.loopback import Reply
from tests.support.sources.couchdb import Couch


def verified(rig, *arguments, status):
    (report,) = json.loads(rig.cli("verify", "--json", *arguments, status=status).stdout)["jobs"]
    return report["in_flight"], {found["doc_id"]: found["kind"] for found in report["differences"]}


@pytest.fixture
def behind(rig, couch):
    """One change waits in the outbox and one in the feed."""
    rig.follow(couch)
    rig.once()
    couch.save({"_id": "queued"})
    rig.cli("relay", "--once")
    couch.save({"_id": "unread"})
    rig.outbox.run("""
        INSERT INTO rowcast.nodes (id, role, jobs, expiry)
        SELECT role || '-slow', role, '{default,other}', now() + '1 hour'
        FROM unnest('{relay,applier}'::text[]) AS role;
        UPDATE rowcast.jobs SET relay = 'relay-slow', caught_up = false, lease_expiry = now() + '1 hour'""")


@pytest.mark.parametrize(
    ("change", "missing"),
    [
        ("UPDATE rowcast.nodes SET troubled_jobs = '{other}'", []),
        (
            "UPDATE rowcast.nodes SET troubled_jobs = '{default}' WHERE role = 'relay'",
            ["unread"],
        ),
        ("UPDATE rowcast.jobs SET caught_up = true", ["unread"]),
        ("UPDATE rowcast.jobs SET channels = '{A}'", ["unread"]),
        ("UPDATE rowcast.jobs SET lease_expiry = now()", ["unread"]),
        ("DELETE FROM rowcast.nodes WHERE role = 'relay'", ["unread"]),
        ("UPDATE rowcast.nodes SET expiry = now() WHERE role = 'applier'", ["queued", "unread"]),
        ("UPDATE rowcast.nodes SET troubled_jobs = '{default}'", ["queued", "unread"]),
        ("UPDATE rowcast.jobs SET state = 'halted'", ["queued", "unread"]),
    ],
)
def test_what_no_node_will_deliver_is_a_difference(rig, behind, change, missing):
    rig.outbox.run(change)
    found = verified(rig, status=int(bool(missing)))
    assert found == (2 - len(missing), dict.fromkeys(missing, "missing"))


@pytest.mark.parametrize("status", [401, 503], ids=["its password is refused", "it is cut off"])
def test_a_relay_that_cannot_read_hands_over_to_a_standby(rig, couch, status):
    with closing(Couch()) as other:
        rig.configure(
            jobs=[
                {"id": name, "gateway": {"url": source.url}}
                for name, source in (("shop", couch), ("other", other))
            ],
            auth={"username": "ann", "password": "old"},
        )
        rig.serve()
        couch.save({"_id": "a"})
        rig.await_(lambda: rig.state("caught_up AND checkpoint <> '0'", "shop"))
        rig.await_(lambda: rig.target.count("shop_documents") == 1)
        old_login = couch.feed_requests()[-1].headers["Authorization"]
        couch.gate = lambda r: r.headers["Authorization"] == old_login and Reply({}, status)
        couch.save({"_id": "b"})
        rig.await_(lambda: rig.outbox.count("rowcast.nodes WHERE trouble ~ 'Job shop'"))
        rig.await_drained()
        couch.save({"_id": "c"})

        rig.configure(auth={"password": "new"})
        assert verified(rig, "--job", "shop", status=1)[1]["c"] == "missing"
        rig.start("relay", "--job", "shop")
        rig.await_(lambda: rig.target.count("shop_documents") == 3)
        other.save({"_id": "x"})
        rig.await_(lambda: rig.target.count("other_documents") == 1)
