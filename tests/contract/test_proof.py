"""The full pass on each sort of source."""

import random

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

import pytest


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

    with meanwhile(edit, pause=0.005):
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


def test_a_login_that_sees_fewer_documents_deletes_none(rig, gateway):
    gateway.grant("a", "b")
    gateway.save(*(note(f"n{n}", channels=["a"]) for n in range(30)), note("x", channels=["b"]))
    rig.configure(verify={"every_seconds": 0.1}, changes_feed={"revocations": False})
    rig.once()
    gateway.grant("a")
    # As if the revocation had been lost.
    rig.once()
    rig.target.run("SELECT 1")
    before = stored(rig)
    rig.serve()
    await_passes(rig, 2)
    assert stored(rig) == before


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
        await_passes(rig)
        assert rig.target.rows(rows) == before
        service.stop()
