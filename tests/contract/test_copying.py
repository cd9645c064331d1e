"""What every source must give."""

import pytest

from tests.contract.copies import assert_copied, await_copied, differences, note, report, stored


@pytest.fixture
def conflicts(source):
    if not source.allows_conflicts:
        pytest.skip("this server keeps no conflicts")
    leaves = [("a", "2-ab"), ("a", "2-bb"), ("b", "2-bb"), ("c", "3-cc"), ("c", "2-b2")]
    source.add_leaves(*(note(doc_id, _rev=rev, was=rev) for doc_id, rev in leaves))
    source.add_leaves({"_id": "b", "_rev": "3-dd", "_deleted": True})
    return {"a": "2-bb", "b": "2-bb", "c": "3-cc"}


def versions(rig):
    return {doc_id: body["was"] for doc_id, body in stored(rig).items()}


@pytest.mark.parametrize("include_docs", [True, False])
def test_the_winner_of_a_conflict_is_copied_and_repaired(rig, source, conflicts, include_docs):
    rig.configure(changes_feed={"include_docs": include_docs})
    rig.once()
    assert versions(rig) == conflicts
    rig.target.run("UPDATE documents SET body = '{}'")
    assert "Repaired." in rig.cli("verify", "--deep", "--repair").stdout
    assert versions(rig) == conflicts


def test_a_loser_takes_over_when_the_winner_is_deleted(rig, source, conflicts):
    rig.once()
    source.delete("c")
    rig.once()
    assert versions(rig) == conflicts | {"c": "2-b2"}


def test_a_loser_that_was_stored_is_found(rig, source, conflicts):
    rig.once()
    rig.enqueue(note("a", _rev="2-ab", was="2-ab"), {"_id": "b", "_rev": "3-dd", "_deleted": True})
    rig.cli("apply", "--once")
    assert differences(rig) == {"a": "stale", "b": "missing"}
    rig.cli("verify", "--repair")
    assert versions(rig) == conflicts


@pytest.mark.parametrize("feed_type", ["normal", "longpoll", "continuous", "sse", "websocket"])
def test_live_changes_arrive_in_every_mode(rig, source, feed_type):
    rig.configure(changes_feed={"feed_type": feed_type, "limit": 2})
    source.save(*map(note, "abc"))
    service = rig.serve()
    await_copied(rig, source, "a", "b", "c")
    source.save(note("b", n=2), *map(note, ["o'brien/é +?", "d", "e"]))
    source.delete("a")
    await_copied(rig, source, "b", "c", "d", "e", "o'brien/é +?")
    assert "Trying again" not in service.output and "has a warning" not in service.output


def test_verify_does_not_share_the_relays_blind_spot(rig, source):
    """The checkpoint is past a document that never arrived, and past one that was purged."""
    source.save(*map(note, "abc"))
    rig.cli("relay", "--once")
    rig.outbox.run("DELETE FROM rowcast.outbox WHERE doc_id = 'a'")
    source.purge("b")
    rig.serve()
    rig.await_(lambda: len(stored(rig)) == 2)
    assert differences(rig, "--deep") == {"a": "missing", "b": "extra"}
    found = report(rig, "--repair", "--force")
    assert (found["documents"], found["read_by"], found["unmended"]) == (2, "_all_docs", 0)
    assert_copied(rig, source, "a", "c")


def test_verify_counts_documents_and_takes_no_field_of_the_server_for_a_difference(rig, source):
    attachment = {"x.txt": {"content_type": "text/plain", "data": "aGVsbG8="}}
    source.save(note("a", "AB", _attachments=attachment), note("b", "AB"), note("gone"))
    source.save(note("b", "B"))
    source.save(note("b", "B", n=2))
    source.delete("gone")
    rig.once()
    assert "no differences in 2 documents" in rig.cli("verify", "--deep").stdout


def test_since_now_starts_at_the_end(rig, source):
    rig.configure(changes_feed={"since": "now"})
    source.save(note("old"))
    rig.once()
    source.save(note("new"))
    rig.once()
    assert list(stored(rig)) == ["new"]
