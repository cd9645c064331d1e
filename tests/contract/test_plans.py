"""Slips in a selector, a channel, a login and a list of databases."""

import pytest

from tests.contract.copies import assert_copied, note
from tests.support.sources.clients import COUCHES
from tests.support.sources.many import open_many

IDS = ["a", "b", "c"]


def refused(rig, *arguments):
    job = "SELECT checkpoint, source, channels, selector, login, state FROM rowcast.jobs"
    before = rig.target.rows("SELECT * FROM documents"), rig.outbox.rows(job)
    said = rig.cli(*arguments, status=2).stderr
    assert (rig.target.rows("SELECT * FROM documents"), rig.outbox.rows(job)) == before
    return said


def test_a_mistyped_selector(rig, couchdb):
    couchdb.save(*({"_id": doc_id, "kind": "note"} for doc_id in IDS))
    rig.configure(changes_feed={"selector": {"kind": "note"}})
    rig.once()
    rig.configure(changes_feed={"selector": {"kind": "noet"}})
    assert "No document is selected now" in refused(rig, "run", "--once")


@pytest.mark.parametrize("channels", [["Aa"], ["A", "Bb"]])
def test_a_mistyped_channel(rig, gateway, channels):
    gateway.save(note("a", "A"), note("b", "B"), note("c", "B"))
    rig.configure(changes_feed={"channels": ["A", "B"]})
    rig.once()
    rig.configure(changes_feed={"channels": channels})
    assert f'no document in the channel "{channels[-1]}"' in refused(rig, "run", "--once")
    assert channels[-1] in refused(rig, "resync")


@pytest.mark.parametrize("command", [("verify", "--repair"), ("resync",), ("run", "--once")])
def test_a_login_that_sees_less(rig, gateway, command):
    # So few are hidden that no limit on deletions would apply.
    seen = [f"a{number}" for number in range(20)]
    gateway.save(*(note(doc_id, "A") for doc_id in seen), note("b", "B"))
    rig.once()
    said = refused(rig, *command, "--source", gateway.url_for_another_user("A"))
    assert "does not see 1 of its 21 documents" in said
    rig.cli(*command, "--source", gateway.url_for_another_user("A", "B"))
    assert_copied(rig, gateway, *sorted([*seen, "b"]))


@pytest.mark.parametrize("kind", COUCHES)
def test_a_mistyped_pattern_of_databases(rig, kind):
    with open_many(kind) as many:
        for user in ("ann", "bob"):
            many[user].save({"_id": "note"})
        rig.once("--source", many.url)
        slip = many.url.replace("*", "x*")
        assert "No database fits the pattern" in refused(rig, "run", "--once", "--source", slip)
        refused(rig, "resync", "--source", slip)
        only_ann = many.url.replace("*", "a*")
        assert "The job's own list" in refused(rig, "verify", "--repair", "--source", only_ann)
        assert "Their rows would stay" in rig.once("--source", only_ann).stderr


def test_a_user_made_after_a_deletion_is_never_told_of_it(rig, gateway):
    gateway.save(*map(note, IDS))
    rig.once()
    gateway.delete("a")
    said = refused(rig, "run", "--once", "--source", gateway.url_for_another_user("A", "B"))
    assert "does not see 1 of its 3 documents" in said


def test_what_left_while_the_job_was_stopped_is_no_slip(rig, gateway):
    other_user = ("--source", gateway.url_for_another_user("A", "B"))
    gateway.save(*map(note, IDS))
    rig.configure(changes_feed={"channels": ["A"]})
    rig.once()
    gateway.delete("a")
    gateway.save(note("b", "X"))
    assert "warning" not in rig.once(*other_user).stderr
    gateway.save(note("d"))
    gateway.delete("c")
    rig.configure(changes_feed={"channels": ["A", "B"]})
    rig.once(*other_user)
    assert_copied(rig, gateway, "d")
