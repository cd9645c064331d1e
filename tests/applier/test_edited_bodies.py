"""A body that came with a defect is stored only once someone has edited it."""

import pytest

from tests.support.loopback import Reply

PAGE = b"""{"results":[
{"seq":"1","id":"latin","changes":[{"rev":"1-a"}],"doc":{"_id":"latin","text":"caf\xe9"}},
{"seq":"2","id":"plain","changes":[{"rev":"1-a"}],"doc":{"_id":"plain","text":"tea"}}
],"last_seq":"2","pending":0}"""


@pytest.fixture
def rig(rig, couch):
    """It has failed on a body in Latin-1, which the outbox holds with U+FFFD."""
    rig.follow(couch)
    couch.scripted.append(Reply(PAGE))
    rig.once(status=3)
    assert "UTF-8" in rig.failures()["latin"]
    return rig


def texts(rig):
    return rig.target.column("SELECT body ->> 'text' FROM documents")


def retry(rig):
    assert rig.outbox.value("SELECT rowcast.retry()") == 1
    rig.apply()


def test_it_fails_again_however_often_it_is_retried_or_saved_unchanged(rig):
    retry(rig)
    rig.outbox.run("UPDATE rowcast.failed SET body = body")
    retry(rig)
    assert "UTF-8" in rig.failures()["latin"]
    assert texts(rig) == ["tea"]


def test_it_is_stored_as_it_was_edited(rig):
    rig.outbox.run("UPDATE rowcast.failed SET body = replace(body, chr(65533), 'é')")
    retry(rig)
    assert (rig.failures(), texts(rig)) == ({}, ["café", "tea"])
    assert rig.target.rows("SELECT doc_id, caveat FROM rowcast_ledger") == [
        ("latin", "corrected"),
        ("plain", None),
    ]
