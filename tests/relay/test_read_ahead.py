"""A page that is stored in parts."""

from contextlib import closing

import pytest

from relay.pages import Page, tombstone
from relay.read_ahead import ReadAhead


def test_only_the_last_part_of_a_page_has_its_checkpoint():
    page = Page([tombstone(str(n), None) for n in range(10)], checkpoint="10", caught_up=True)
    with closing(ReadAhead(lambda cancel: iter([page]))) as ahead:
        parts = [ahead.take(60, most_changes=4) for _ in range(3)]
    assert [(len(part.changes), part.checkpoint, part.caught_up) for part in parts] == [
        (4, None, False),
        (4, None, False),
        (2, "10", True),
    ]


@pytest.mark.processes
def test_a_relay_killed_while_paused_at_the_backlog_limit_loses_nothing(rig, couch):
    rig.follow(couch)
    rig.configure(outbox={"max_backlog": 30})
    couch.save(*({"_id": str(n)} for n in range(250)))
    relay = rig.start("relay")
    relay.says("pausing")
    relay.kill()
    assert rig.outbox.count("rowcast.outbox") == 30
    rig.outbox.run("UPDATE rowcast.jobs SET lease_expiry = now()")
    rig.once()
    assert rig.target.count("documents") == 250
