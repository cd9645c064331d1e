"""In a terminal the guard shows the plan, and asks before a mistake or a loss."""

import pytest

from tests.support import shop
from tests.support.shop import retype
from tests.support.terminal import CTRL_C, CTRL_D, AtATerminal


def at_a_terminal(rig, *arguments):
    rig.processes.append(AtATerminal(arguments, rig.folder))
    return rig.processes[-1]


def mistype_a_match(rig, couch):
    retype(rig, "order.json", '"value": "order"', '"value": "ordr"')


def purge_the_refunds(rig, couch):
    couch.purge(*(f"refund::{number}" for number in range(shop.REFUNDS)))


def add_a_mapping(rig, couch):
    shop.write(rig, "customer.json", shop.mapping(shop.parent("customers"), kind="customer"))
    rig.once()


@pytest.mark.parametrize(
    ("prepare", "command", "keys"),
    [
        (mistype_a_match, "run", CTRL_C),
        (mistype_a_match, "mappings push", CTRL_C),
        (mistype_a_match, "apply --once", CTRL_D),
        (mistype_a_match, "run --once", "\n"),
        (purge_the_refunds, "verify --repair", CTRL_C),
        (purge_the_refunds, "resync", CTRL_C),
        (add_a_mapping, "mappings revert", CTRL_C),
        (add_a_mapping, "jobs remove default --drop-tables", CTRL_C),
    ],
)
def test_anything_but_yes_changes_nothing(loaded, couch, prepare, command, keys):
    prepare(loaded, couch)
    before = shop.everything(loaded), shop.files(loaded.folder)
    terminal = at_a_terminal(loaded, *command.split())
    assert terminal.answer(keys) == 1 and "Nothing" in terminal.output
    assert (shop.everything(loaded), shop.files(loaded.folder)) == before


def test_yes_to_a_resync_is_asked_once(loaded, couch):
    purge_the_refunds(loaded, couch)
    terminal = at_a_terminal(loaded, "resync")
    assert terminal.answer("y\n") == 0 and "would delete 4 of the 4 rows" in terminal.output
    assert loaded.target.count("refunds") == 0


def test_a_harmless_plan_is_shown_and_goes_ahead(loaded):
    retype(loaded, "order.json", '"status": "$.status"', '"status": "$.status", "buyer": "$.buyer"')
    terminal = at_a_terminal(loaded, "mappings", "push", "--create-tables")
    assert terminal.wait() == 0 and "filled in 19 of 20 rows" in terminal.output
    assert loaded.state("mappings_version") == 2
