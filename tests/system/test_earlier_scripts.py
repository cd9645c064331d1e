"""A script that makes no evident mistake has the same results in each release and today."""

import pytest

from tests.support.documents import mapping, parent
from tests.support.releases import RELEASES, release_command

pytestmark = [pytest.mark.slow, pytest.mark.processes]


def notes(column):
    return mapping(parent("notes", columns={"word": f"$.{column}"}), kind="note")


@pytest.mark.parametrize("commit", [*RELEASES.values(), "today"])
def test_a_script_runs_with_no_question_and_no_new_flag(rig, couch, commit, tmp_path_factory):
    options = {}
    if commit != "today":
        options["command"] = release_command(commit, tmp_path_factory.mktemp("release"))
    rows = "SELECT doc_id, word FROM notes"
    couch.save(*({"_id": name, "type": "note", "x": name, "y": name.upper()} for name in "abc"))
    rig.follow(couch)
    rig.use(notes("x"))
    rig.once(**options)
    rig.cli("status", **options)
    rig.cli("verify", "--deep", **options)

    couch.delete("c")
    rig.cli("relay", "--once", **options)
    rig.cli("apply", "--once", **options)
    assert rig.target.rows(rows) == [("a", "a"), ("b", "b")]

    rig.target.run("UPDATE notes SET word = 'edited' WHERE doc_id = 'a'")
    rig.cli("verify", "--deep", "--repair", **options)
    rig.once(**options)
    assert rig.target.rows(rows) == [("a", "a"), ("b", "b")]

    rig.use(notes("y"))
    rig.once(**options)
    rig.cli("resync", **options)
    rig.once(**options)
    assert rig.target.rows(rows) == [("a", "A"), ("b", "B")]
    rig.cli("verify", "--deep", **options)
