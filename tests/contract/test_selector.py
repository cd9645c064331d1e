"""`changes_feed.selector`: only the documents that match, and no other body, leave CouchDB."""

import pytest

from tests.contract.copies import differences, report, stored


def task(doc_id, state="open"):
    return {"_id": doc_id, "state": state}


@pytest.mark.parametrize("feed_type", ["longpoll", "continuous"])
def test_rows_follow_a_document_into_and_out_of_the_selector(rig, couchdb, feed_type):
    rig.configure(changes_feed={"selector": {"state": "open"}, "feed_type": feed_type, "limit": 3})
    couchdb.save(
        *(task(f"{n:02}", "closed" if n % 4 else "open") for n in range(20)), {"_id": "bare"}
    )
    rig.once()
    assert sorted(stored(rig)) == ["00", "04", "08", "12", "16"]
    rig.serve()
    couchdb.save(task("00", "closed"), task("01"), {"_id": "04"})
    couchdb.delete("08")
    rig.await_(lambda: sorted(stored(rig)) == ["01", "12", "16"])
    couchdb.save(task("00"), task("01", "closed"))
    rig.await_(lambda: sorted(stored(rig)) == ["00", "12", "16"])
    assert report(rig, "--deep")["documents"] == 3


def test_another_selector_has_the_feed_read_again(rig, couchdb):
    couchdb.save(task("a"), task("b", "closed"))
    rig.configure(changes_feed={"selector": {"state": "open"}})
    rig.once()
    rig.configure(changes_feed={"selector": {"state": "closed"}})
    assert differences(rig) == {"a": "extra", "b": "missing"}
    assert "another selector" in rig.cli("verify", "--repair", "--force", status=1).stderr
    rig.once()
    assert list(stored(rig)) == ["b"]
    rig.target.run("DELETE FROM documents; INSERT INTO documents VALUES ('a', '1-a', '{}')")
    rig.cli("verify", "--repair", "--force")
    assert list(stored(rig)) == ["b"]


def test_no_other_body_is_asked_for(rig, couch):
    rig.follow(couch)
    rig.configure(changes_feed={"selector": {"state": "open"}})
    couch.save(task("a"), task("secret", "closed"))
    rig.once("--infer")
    rig.cli("verify", "--deep")
    with_bodies = [request for request in couch.requests if request.query.get("include_docs")]
    assert {tuple(request.body["keys"]) for request in with_bodies} == {("a",)}


def test_a_server_that_has_no_selectors_refuses_one(rig, gateway):
    rig.configure(changes_feed={"selector": {"state": "open"}})
    assert "cannot apply changes_feed.selector" in rig.once(status=2).stderr
