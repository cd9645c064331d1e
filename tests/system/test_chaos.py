"""`make chaos` runs the long form."""

import os
from contextlib import ExitStack, closing

import pytest

from tests.support.chaos.faults import Chaos
from tests.support.rig import Rig
from tests.support.targets.mariadb import MariaDb
from tests.support.targets.postgres import Postgres

pytestmark = [pytest.mark.slow, pytest.mark.processes]

ROUNDS = int(os.environ.get("ROWCAST_CHAOS_ROUNDS", 1))
FAULTS_PER_ROUND = 40
SEED = int(os.environ.get("ROWCAST_CHAOS_SEED", 1))
WITHOUT_THE_FENCE = """
from applier.tasks.audit import Audit
from applier.writing import fence
fence._is_newer = lambda *_: True
# Or the product itself may notice first that its ledger went backwards, and halt.
Audit.check = lambda *_: None
"""
TARGETS = {"shared": None, "postgres": Postgres, "mariadb": MariaDb}


@pytest.fixture
def rig(request, tmp_path):
    """On servers of its own, since it crashes them."""
    with ExitStack() as stack:
        outbox = target = stack.enter_context(closing(Postgres())).new_database()
        if server := TARGETS[request.param]:
            target = stack.enter_context(closing(server())).new_database()
        yield stack.enter_context(closing(Rig(tmp_path, outbox, target)))


@pytest.mark.timeout(300 * ROUNDS)
@pytest.mark.parametrize("rig", TARGETS, indirect=True)
def test_the_copy_survives(rig, couch):
    with closing(Chaos(rig, couch, SEED)) as chaos:
        for _ in range(ROUNDS):
            outages_leave_nothing_to_mend(chaos)
            large_damage_is_mended(chaos)
            small_damage_is_found_and_mended(chaos)
        chaos.await_green()
    print(
        f"{couch.sequence} changes, {chaos.reader.snapshots} snapshots read, halts: "
        f"{dict(chaos.halts)}, {chaos.faults.total()} faults: {dict(chaos.faults)}"
    )
    every_sort = [*chaos.outages, *chaos.commands, *chaos.large_damage, *chaos.small_damage]
    assert set(chaos.faults) == {fault.__name__ for fault in every_sort}
    assert chaos.faults.total() == ROUNDS * FAULTS_PER_ROUND
    assert chaos.faults["push_mappings"] >= 2 and not chaos.differs_from_a_fresh_load()
    assert chaos.faults["kill_while_growing"] >= 2 and not rig.outbox.count("rowcast.proposals")
    assert (rig.state(), rig.state("warning")) == ("running", None)
    assert not rig.outbox.count("rowcast.differences WHERE state = 'open'")
    assert not [
        p.output for p in rig.processes if "internal error" in p.output or "Traceback" in p.output
    ]


def outages_leave_nothing_to_mend(chaos):
    """A difference here is a lost change or a false alarm, and a repair must not hide either."""
    before, halts = last_difference(chaos), chaos.halts.copy()
    chaos.disturb(turns=2)
    chaos.await_rest()
    assert_the_copy_is_right(chaos)
    assert (differences_after(chaos, before), chaos.halts) == ([], halts)


def large_damage_is_mended(chaos):
    chaos.damage_while_busy()
    chaos.await_proof()
    assert_the_copy_is_right(chaos)
    assert set(chaos.halts) <= {"outbox", "target"}


def small_damage_is_found_and_mended(chaos):
    before = last_difference(chaos)
    chaos.damage_while_quiet()
    chaos.await_proof()
    assert_the_copy_is_right(chaos)
    assert "mended" in {state for state, *_ in differences_after(chaos, before)}


def assert_the_copy_is_right(chaos):
    assert chaos.reader.violations == []
    assert (chaos.differences(), chaos.rig.failures()) == ([], {})


def last_difference(chaos):
    return chaos.rig.outbox.value("SELECT coalesce(max(id), 0) FROM rowcast.differences")


def differences_after(chaos, last):
    query = "SELECT state, doc_id, found_by, detail FROM rowcast.differences WHERE id > %s"
    return chaos.rig.outbox.rows(query, last)


@pytest.mark.parametrize("rig", ["postgres"], indirect=True)
def test_a_build_without_the_fence_is_caught(rig, couch):
    with closing(Chaos(rig, couch, SEED, WITHOUT_THE_FENCE)) as chaos:
        chaos.disturb(turns=12)
    assert any("backwards" in violation for violation in chaos.reader.violations)
