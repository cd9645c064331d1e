"""Sync Gateway's channels, nodes and maintenance."""

import pytest

from tests.contract.copies import assert_copied, await_copied, differences, note, report, stored


@pytest.fixture(params=["_all_docs", "_changes"])
def read_by(request, gateway):
    """With and without the public `_all_docs`."""
    if request.param == "_changes":
        gateway.refuse_all_docs()
    return request.param


def warnings(rig):
    return rig.state("source_warnings::text")


def test_a_write_through_a_second_node_is_no_restore(rig, gateway):
    other = gateway.second_node()
    gateway.save(note("a"))
    gateway.save(note("b"), note("c"), database=other)
    rig.once()
    rig.once()
    gateway.save(note("d"), database=other)
    rig.once()
    assert_copied(rig, gateway, "a", "b", "c", "d")
    assert (rig.state(), warnings(rig)) == ("running", "{}")


@pytest.mark.parametrize("feed_type", ["longpoll", "continuous", "websocket"])
def test_going_offline_is_an_outage(rig, gateway, feed_type):
    rig.configure(changes_feed={"feed_type": feed_type})
    gateway.save(note("a"))
    service = rig.serve()
    await_copied(rig, gateway, "a")
    gateway.set_online(False)
    service.says("is offline")
    gateway.set_online(True)
    gateway.save(note("b"))
    await_copied(rig, gateway, "a", "b")
    assert (rig.state(), warnings(rig)) == ("running", "{}")


@pytest.mark.parametrize("include_docs", [True, False])
def test_rows_follow_a_document_between_channels(rig, gateway, read_by, include_docs):
    rig.configure(changes_feed={"channels": ["A", "B"], "include_docs": include_docs})
    gateway.save(*map(note, ["moved", "hidden", "back", "deleted"]), note("both", "AB"))
    gateway.save(note("other", "C"))
    rig.once()
    assert_copied(rig, gateway, "back", "both", "deleted", "hidden", "moved")
    gateway.save(note("moved", "C"), note("hidden", "X"), note("back", "C"), note("both", "B"))
    gateway.save(note("back", "B"))
    gateway.delete("deleted")
    assert differences(rig) == dict.fromkeys(["moved", "hidden", "deleted"], "extra") | {
        "back": "stale",
        "both": "stale",
    }
    rig.once()
    assert_copied(rig, gateway, "back", "both")
    found = report(rig, "--deep")
    assert (found["documents"], found["read_by"]) == (2, read_by)
    assert ("feed was read instead" in " ".join(found["notes"])) == (read_by == "_changes")


def test_a_repair_brings_back_nothing_from_outside_the_channels(rig, gateway, read_by):
    rig.configure(changes_feed={"channels": ["A"]})
    gateway.save(note("x"), note("y"))
    rig.once()
    gateway.save(note("x", "C"))
    rig.target.run("DELETE FROM documents WHERE doc_id = 'y'")
    rig.cli("verify", "--repair", "--force")
    assert_copied(rig, gateway, "y")


def test_an_outdated_body_in_a_removal_is_not_stored(rig, gateway, read_by):
    gateway.grant("A")
    gateway.save(note("d"))
    rig.once()
    gateway.save(note("d", "C"))
    gateway.save(note("d", "X"))
    gateway.grant("A", "C")
    rig.once()
    assert_copied(rig, gateway)


@pytest.mark.parametrize("by_role", [False, True])
@pytest.mark.parametrize("feed_type", ["normal", "longpoll", "continuous", "websocket"])
def test_a_revocation_removes_rows_in_every_mode(rig, gateway, feed_type, by_role):
    rig.configure(changes_feed={"feed_type": feed_type})
    gateway.grant("A")
    grant = gateway.grant_by_role if by_role else gateway.grant
    grant("A", "R")
    gateway.save(note("kept"), note("revoked", "R"))
    service = rig.serve()
    await_copied(rig, gateway, "kept", "revoked")
    rig.await_(lambda: rig.state("caught_up"))
    grant("A")
    await_copied(rig, gateway, "kept")
    gateway.save(note("later"))
    await_copied(rig, gateway, "kept", "later")
    assert "warning" not in service.output


@pytest.mark.parametrize("page_size", [1, 2, 3])
@pytest.mark.parametrize("by_role", [False, True])
def test_a_page_that_ends_on_a_revocation_skips_nothing(rig, gateway, page_size, by_role):
    rig.configure(changes_feed={"limit": page_size})
    gateway.grant()
    grant = gateway.grant_by_role if by_role else gateway.grant
    grant("A")
    gateway.save(*map(note, ["a0", "a1", "a2", "a3"]))
    rig.once()
    grant("B")
    gateway.save(note("b", "B"))
    gateway.save(*(note(doc_id, n=2) for doc_id in ("a1", "a2", "a3")))
    gateway.save(note("c", "B"))
    rig.once()
    assert_copied(rig, gateway, "b", "c")


def test_a_feed_that_ends_on_a_revocation_comes_to_rest(rig, gateway):
    gateway.grant_by_role("R")
    gateway.save(note("r", "R"))
    rig.once()
    gateway.grant_by_role()
    gateway.save(note("r", "R", n=2))
    rig.once()
    assert_copied(rig, gateway)
    again = rig.once().stdout
    assert "No changes" in again and "warning" not in again


@pytest.mark.parametrize("include_docs", [True, False])
def test_ignore_remove_keeps_what_is_out_of_reach_but_not_what_is_deleted(
    rig, gateway, read_by, include_docs
):
    rig.configure(processing={"ignore_remove": True}, changes_feed={"include_docs": include_docs})
    gateway.save(note("a", n=1), note("b"))
    rig.once()
    gateway.save(note("a", "X", n=2))
    gateway.delete("b")
    assert differences(rig) == {"b": "extra"}
    rig.once()
    assert {doc_id: body["n"] for doc_id, body in stored(rig).items()} == {"a": 1}
    rig.cli("verify", "--deep")


def test_a_misspelt_channel_is_pointed_out_and_its_correction_brings_the_documents(rig, gateway):
    gateway.grant_by_role("Orders")
    gateway.save(note("order", ["Orders"]), note("a"))
    rig.configure(changes_feed={"channels": ["A", "Ordres"]})
    for command in (["check"], ["run", "--once"], ["status"], ["verify"]):
        said = " ".join(rig.cli(*command).stdout.split())
        assert 'no document in the channel "Ordres"' in said, command
    rig.configure(changes_feed={"channels": ["A", "Orders"]})
    assert "no document" not in rig.cli("check").stdout + rig.once().stdout
    assert_copied(rig, gateway, "a", "order")


def test_the_warning_about_a_channel_comes_and_goes_while_running(rig, gateway):
    rig.configure(changes_feed={"channels": ["A", "B"]})
    gateway.save(note("a"))
    rig.serve()
    rig.await_(lambda: r"\"B\"" in warnings(rig))
    gateway.save(note("b", "B"))
    rig.await_(lambda: warnings(rig) == "{}")
    gateway.grant("B", "C")
    rig.await_(lambda: r"\"A\"" in warnings(rig))


def test_rows_of_a_channel_that_is_no_longer_followed_are_pointed_out(rig, gateway):
    gateway.save(note("a"), note("b", "B"))
    rig.once()
    rig.configure(changes_feed={"channels": ["A"]})
    assert "no longer followed" in rig.once().stdout
    rig.cli("verify", "--repair", "--force")
    assert_copied(rig, gateway, "a")
    assert warnings(rig) == "{}"


def test_check_says_when_the_user_can_read_nothing(rig, gateway):
    gateway.save(note("hidden", "X"))
    assert "can read no document" in rig.cli("check").stdout


def test_a_repair_that_clears_the_warning_of_a_restore_also_ends_the_skipping(rig, gateway):
    gateway.save(*map(note, "abcdefghijklmnopqrstuvwxyz"))
    rig.once()
    gateway.start_over()
    gateway.save(note("a", n=2))
    rig.serve()
    rig.await_(lambda: "restored" in warnings(rig))
    rig.cli("verify", "--repair", "--force")
    gateway.save(note("new"))
    await_copied(rig, gateway, "a", "new")
    assert warnings(rig) == "{}"


def test_a_repair_with_other_channels_than_the_jobs_is_refused(rig, gateway):
    gateway.save(note("a"), note("b", "B"))
    rig.once()
    rig.configure(changes_feed={"channels": ["A"]})
    assert "other channels" in rig.cli("verify", "--repair", "--force", status=1).stderr
    assert len(stored(rig)) == 2


def test_an_emptied_bucket_gives_a_warning_that_lasts_until_a_resync(rig, gateway):
    gateway.save(*map(note, "abcdefghijklmnopqrstuvwxyz"))
    rig.once()
    gateway.start_over()
    gateway.save(note("new"))
    assert "If it was restored" in rig.once().stdout
    assert rig.state() == "running"
    assert differences(rig)["new"] == "missing"
    gateway.save(*(note(f"more{n}") for n in range(60)))
    assert "If it was restored" in rig.once().stdout
    rig.cli("resync", "--force")
    assert (stored(rig).keys(), warnings(rig)) == (gateway.documents().keys(), "{}")
