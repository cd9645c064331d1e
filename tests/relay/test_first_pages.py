"""`--infer` reads the start of the feed for its sample, and a new job's relay goes on from there."""

from itertools import chain

import pytest

from relay.sources import source_for
from rowcast.samples import sample_documents
from tests.support.documents import order
from tests.support.reading import read_source


@pytest.fixture(autouse=True)
def _source(rig, couch):
    rig.follow(couch)


def ids(pages):
    return [change.doc_id for change in chain.from_iterable(page.changes for page in pages)]


def after_the_sample(couch, action):
    """Do this just before the relay's first request, which is the second for the server's name."""

    def gate(request):
        if request.path == "/" and sum(r.path == "/" for r in couch.requests) == 2:
            action()

    couch.gate = gate


@pytest.mark.parametrize("most_bytes", [1 << 20, 1])
def test_the_feed_goes_on_where_the_first_pages_end(rig, couch, most_bytes):
    rig.configure(changes_feed={"limit": 130})
    couch.save(*map(order, range(300)))
    settings = rig.job().relay
    pages = source_for(settings).first_pages(150, most_bytes)
    assert len(ids(pages)) == (260 if most_bytes > 1 else 0)
    assert ids(read_source(settings, already_read=pages)) == list(couch.documents())


def test_a_sample_is_filled_though_its_first_pages_hold_only_tombstones(rig, couch, monkeypatch):
    monkeypatch.setattr("rowcast.samples._MAX_BYTES", 5000)
    couch.delete(*map(str, range(100)))
    couch.save(*map(order, range(3)))
    documents, is_complete = sample_documents(rig.job().relay, 10)
    assert ([each.id for each in documents], is_complete) == (list(couch.documents()), True)


def test_the_sample_is_not_read_twice_and_later_changes_follow_it(rig, couch):
    couch.save(order(1), order(2))
    after_the_sample(couch, lambda: (couch.delete("order::1"), couch.save(order(2, status="paid"))))
    assert "4 read" in rig.once("--infer").stdout
    assert rig.target.run("SELECT doc_id, status FROM orders") == [("order::2", "paid")]
    assert [request.query["since"] for request in couch.feed_requests()].count("0") == 1


def test_a_source_that_is_replaced_after_the_sample_halts_the_job(rig, couch):
    couch.save(order(1))
    after_the_sample(couch, lambda: (couch.recreate(), couch.save(order(2), order(3))))
    assert "dropped and created again" in rig.once("--infer", status=1).stdout


def test_a_job_with_a_checkpoint_or_a_later_start_stores_no_sample(rig, couch):
    couch.save(order(1))
    rig.configure(changes_feed={"since": "now"})
    assert "No changes" in rig.once("--infer").stdout
    rig.configure(changes_feed={"since": "0"})
    couch.save(order(2))
    assert "1 read" in rig.once("--infer", "--only", "order").stdout
    assert rig.target.column("SELECT doc_id FROM orders") == ["order::2"]
