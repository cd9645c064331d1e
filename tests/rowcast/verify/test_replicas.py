"""A CouchDB cluster of which only a replica that is behind is up."""

from contextlib import closing

import pytest

from tests.support.sources.couchdb import Cluster


@pytest.fixture
def cluster(rig):
    """The target has everything. The second replica missed an edit, a deletion and a new document."""
    with closing(Cluster()) as cluster:
        rig.follow(cluster)
        cluster.save(*({"_id": f"d{n}", "n": 1} for n in range(30)))
        cluster.up = [cluster.first]
        cluster.save({"_id": "d0", "n": 2}, {"_id": "d1", "_deleted": True}, {"_id": "new", "n": 1})
        rig.once()
        cluster.up = [cluster.second]
        yield cluster


def stored(rig):
    return dict(rig.target.rows("SELECT doc_id, (body->>'n')::int FROM documents"))


def latest(cluster):
    return {doc_id: document["n"] for doc_id, document in cluster.first.documents().items()}


def test_a_repair_leaves_alone_what_the_replica_has_not_seen(rig, cluster):
    rig.target.run("DELETE FROM documents WHERE doc_id = 'd2'")
    said = rig.cli("verify", "--repair", status=1).stdout
    assert "the target is ahead of the source: 3" in said and "Repaired" not in said
    assert stored(rig) == latest(cluster)
    cluster.rejoin()
    assert "No changes" in rig.once().stdout
    rig.cli("verify", "--deep")


def test_the_feed_that_is_read_again_hides_nothing_that_was_left_alone(rig, cluster):
    rig.serve("apply")
    rig.outbox.run("""
        INSERT INTO rowcast.nodes (id, role, jobs, expiry)
        VALUES ('relay-slow', 'relay', '{default}', now() + '1 hour');
        UPDATE rowcast.jobs SET relay = 'relay-slow', lease_expiry = now() + '1 hour'""")
    rig.target.run("DELETE FROM rowcast_ledger WHERE doc_id = 'd2'")
    cluster.second.since = lambda text: 0 if text == "0" else cluster.second.sequence
    said = rig.cli("verify", "--repair", status=1).stdout
    assert "Still differing: 3" in said and "read the feed again" in said


@pytest.mark.parametrize("command", [["verify", "--repair", "--force"], ["resync"]])
@pytest.mark.parametrize("reads_meanwhile", [False, True])
def test_what_is_forced_back_heals_when_the_replica_catches_up(
    rig, cluster, command, reads_meanwhile
):
    assert "read the feed again" in rig.cli(*command).stdout
    assert "new" not in stored(rig)
    if reads_meanwhile:
        rig.once()
    cluster.rejoin()
    rig.once()
    assert stored(rig) == latest(cluster)


def test_a_feed_that_goes_back_warns_and_converges(rig, cluster):
    assert "went back" in rig.once().stderr
    assert (stored(rig)["d0"], rig.state()) == (1, "running")
    cluster.rejoin()
    rig.once()
    assert stored(rig) == latest(cluster)
