"""What the guard lets pass, and that there is no way round it."""

import ast
import inspect

import pytest

from applier.ledger.moving import move_job
from applier.proof.mending import ask_for_rewrite
from applier.schema_changes.runner import Runner
from outbox.guard import Permit, PlanRefused, ScriptGuard, UnattendedGuard
from outbox.mappings import add_version
from outbox.plans import Effect, Plan
from outbox.rereading import restart_feed
from rowcast.verify.repair import Rewrites, remove_row
from tests.support.rig import ROOT


def status(guard, weight, **more):
    try:
        guard.admit(Plan("shop", [Effect(code="any", weight=weight, subject="orders", **more)]))
    except PlanRefused as refusal:
        return refusal.exit_status
    return 0


@pytest.mark.parametrize(
    ("guard", "statuses"),
    [
        (ScriptGuard(), [0, 0, 2, 1]),
        (ScriptGuard(confirm_losses=True), [0, 2, 2, 1]),
        (ScriptGuard(confirm_losses=True, force=True), [0, 0, 0, 0]),
        (UnattendedGuard(), [0, 2, 2, 2]),
    ],
)
def test_who_may_do_what(guard, statuses):
    found = [status(guard, weight) for weight in ("warning", "loss", "mistake")]
    assert [*found, status(guard, "loss", needs_force=True)] == statuses


def test_only_the_guard_makes_a_permit():
    with pytest.raises(TypeError):
        Permit(Plan("shop"), object())


@pytest.mark.parametrize(
    "way", [add_version, restart_feed, Runner, Rewrites, remove_row, ask_for_rewrite, move_job]
)
def test_each_way_to_change_much_takes_a_permit(way):
    parameter = inspect.signature(way).parameters["permit"]
    assert (parameter.annotation, parameter.default) == (Permit, inspect.Parameter.empty)


def files_that_use(name):
    """As a function, a method or the name of a query."""
    files = set()
    for package in ("rowcast", "relay", "applier", "outbox"):
        for file in (ROOT / package).rglob("*.py"):
            text = file.read_text()
            calls = ast.walk(ast.parse(text)) if name in text else ()
            for call in (node for node in calls if isinstance(node, ast.Call)):
                called = getattr(call.func, "attr", None) or getattr(call.func, "id", None)
                runs = called == "run" and call.args and getattr(call.args[0], "value", None)
                if name in (called, runs):
                    files.add(str(file.relative_to(ROOT)))
    return files


# What those ways are built on. A new user must take a permit too, or change no job's tables.
USERS = {
    "Permit": {"outbox/guard.py"},
    "add_mapping_version": {"outbox/mappings.py"},
    "raise_watermark": {"outbox/rereading.py"},
    "begin_resync": {"rowcast/verify/resync.py"},
    "make_out_of_date": {"applier/proof/mending.py", "rowcast/verify/repair.py"},
    "apply_edits": {
        "applier/writing/writer.py",
        "applier/writing/preview.py",
        "rowcast/verify/repair.py",
    },
    "changing_schema": {
        "applier/schema_changes/runner.py",
        # These change only Rowcast's own tables.
        "applier/connecting.py",
        "applier/ledger/upgrade.py",
        "rowcast/jobs/rename.py",
        # It finishes a table that the runner has created.
        "applier/schema_changes/foreign_keys.py",
    },
}


@pytest.mark.parametrize("name", USERS)
def test_nothing_else_uses_what_those_ways_are_built_on(name):
    assert files_that_use(name) == USERS[name]
