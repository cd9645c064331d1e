"""`make chaos` runs the long form."""

import os
from contextlib import ExitStack, closing

import pytest

from tests.support.chaos import Chaos
from tests.support.rig import Rig
from tests.support.targets.mariadb import MariaDb
from tests.support.targets.postgres import Postgres

pytestmark = [pytest.mark.slow, pytest.mark.processes]

FAULTS = int(os.environ.get("ROWCAST_CHAOS_FAULTS", 20))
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


@pytest.mark.parametrize("rig", TARGETS, indirect=True)
def test_the_copy_survives(rig, couch):
    chaos = Chaos(rig, couch, SEED)
    chaos.run(FAULTS)
    print(
        f"\n{couch.sequence} changes, {chaos.snapshots} snapshots read, faults: "
        f"{dict(chaos.faults)}"
    )
    assert (chaos.violations, chaos.differences(), rig.failures()) == ([], [], {})
    assert chaos.edition >= 2 and not chaos.differs_from_a_fresh_load()
    assert chaos.faults["kill_while_growing"] >= 2 and not rig.outbox.count("rowcast.proposals")
    assert (chaos.faults.total(), rig.state(), rig.state("warning")) == (FAULTS, "running", None)
    assert not [
        p.output for p in rig.processes if "internal error" in p.output or "Traceback" in p.output
    ]


@pytest.mark.parametrize("rig", ["postgres"], indirect=True)
def test_a_build_without_the_fence_is_caught(rig, couch):
    chaos = Chaos(rig, couch, SEED, WITHOUT_THE_FENCE)
    chaos.run(120)
    assert any("backwards" in violation for violation in chaos.violations)
