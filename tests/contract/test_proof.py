"""The full pass on each sort of source."""

import random

import httpx
import pytest

from tests.contract.copies import note, stored
from tests.support.proving import (
    await_closed,
    await_passes,
    differences,
    full_order,
    has_its_orders,
    meanwhile,
    serve_orders,
)
from tests.support.sources.clients import COUCHES
from tests.support.sources.many import open_many


def test_a_busy_job_raises_no_false_alarm_in_100_passes(rig, source):
    serve_orders(rig, source, orders=30, every_seconds=0.001)
    rng = random.Random(1)
    live = set(range(30))

    def edit(round_):
        # The same few, again and again.
        number = rng.randrange(8)
        if number in live and rng.random() < 0.3:
            source.delete(f"order::{number}")
            live.remove(number)
        else:
            quantities = [rng.randint(1, 9) for _ in range(rng.randint(1, 3))]
            source.save(full_order(number, *quantities, status=f"s{round_}"))
            live.add(number)

    with meanwhile(edit, pause=0.02):
        for _ in range(10):
            await_passes(rig, 10)
    assert differences(rig) == {}
    assert rig.outbox.value("SELECT sum(in_flight) FROM rowcast.proofs") > 0
    rig.await_(lambda: has_its_orders(rig, source))


def test_an_edited_row_and_a_purge_are_mended(rig, source):
    serve_orders(rig, source, orders=30)
    rig.target.run("UPDATE order_items SET qty = 99 WHERE order_doc_id = 'order::1'")
    source.purge("order::2")
    rig.await_(lambda: has_its_orders(rig, source))
    await_closed(rig)
    assert differences(rig) == {"order::1": ("stale", "mended"), "order::2": ("extra", "mended")}


def test_a_lost_revocation_is_found_and_left_to_the_owner(rig, gateway):
    """It looks just like a login that was given too few channels by mistake."""
    gateway.grant("A", "R")
    gateway.save(*(note(f"n{number}") for number in range(30)), note("revoked", "R"))
    rig.configure(verify={"every_seconds": 0.1})
    rig.once()
    before = stored(rig)
    gateway.grant("A")
    gateway.save(note("n0"))
    feed = httpx.get(f"{gateway.url}/_changes", params={"request_plus": "true"}).json()
    rig.outbox.run("UPDATE rowcast.jobs SET checkpoint = %s", str(feed["last_seq"]))

    rig.serve()
    rig.await_(lambda: differences(rig, "not_repaired").get("revoked"))
    await_passes(rig, 2)
    assert differences(rig)["revoked"] == ("extra", "open")
    assert stored(rig).keys() == before.keys()


@pytest.mark.parametrize("server", COUCHES)
def test_with_many_databases_one_that_is_gone_keeps_its_rows(rig, server):
    with open_many(server) as users:
        rig.follow(users)
        rig.configure(changes_feed={"poll_interval_seconds": 0.1}, verify={"every_seconds": 0.1})
        for user in ("al", "bo"):
            users[user].save(*(note(f"n{number}") for number in range(20)))
        users["cy"].save(note("n1"))
        service = rig.serve()
        await_passes(rig)
        rows = "SELECT source_db, doc_id, body::text FROM documents ORDER BY 1, 2"
        before = rig.target.rows(rows)
        assert len(before) == 41

        rig.target.run("UPDATE documents SET body = '{}' WHERE doc_id = 'n1'")
        rig.await_(lambda: rig.target.rows(rows) == before)
        await_closed(rig)
        assert len(differences(rig)) == 3

        users.drop("cy")
        rig.await_(lambda: any(differences(rig, "not_repaired").values()))
        await_passes(rig, 2)
        assert rig.target.rows(rows) == before
        newest = "SELECT differences FROM rowcast.proofs ORDER BY finished_at DESC NULLS LAST"
        assert rig.outbox.column(f"{newest} LIMIT 2") == [1, 1]
        service.stop()
