"""Which documents a job takes: match rules, `--only`, `--skip`, and the notice of the rest."""

import pytest

from applier.mapping.files.read_mapping import parse_mapping
from applier.mapping.values.scope import Document
from tests.support.documents import mapping, order, parent
from tests.support.rig import EXAMPLES

BODIES = {"a": {"type": "x", "n": 0}, "b": {"type": "y", "n": None}, "c": {"deep": {"n": 1}}}
IS_X = {"field": "type", "value": "x"}


def parsed(rule, problems):
    return parse_mapping(
        mapping(parent("t")) | {"source": {"match": rule}}, "m", "m.json", problems
    )


@pytest.mark.parametrize(
    ("rule", "taken"),
    [
        ({"not": IS_X}, "bc"),
        ({"any": [IS_X, {"id_prefix": "c"}]}, "ac"),
        ({"exists": "n"}, "a"),
        ({"exists": "deep.n"}, "c"),
        ({"field": "type", "exists": False}, "c"),
        ({"all": [{"field": "type", "exists": True}, {"not": {"any": [IS_X]}}]}, "b"),
    ],
    ids=str,
)
def test_rules_combine(rule, taken):
    spec = parsed(rule, problems := [])
    assert (
        "".join(key for key, body in BODIES.items() if spec.matches(Document(key, None, body)))
        == taken
    )
    assert (problems, spec.implied) == ([], ())


@pytest.mark.parametrize(
    "rule", [{"any": []}, {"any": [{}]}, {"not": {}}, {"exists": True}, {"not": []}], ids=str
)
def test_a_rule_that_says_nothing_is_refused(rule):
    parsed(rule, problems := [])
    assert any(problem.fatal and "source.match" in str(problem) for problem in problems)


def thing(doc_id, kind):
    return {"_id": doc_id, "type": kind, f"of_{kind}": 1}


def test_only_and_skip_hold_for_later_documents_and_runs(rig, couch):
    rig.follow(couch)
    couch.save(thing("1", "order"), thing("2", "AuditLog"), {"_id": "x"})
    assert 'Did you mean "order"' in rig.once("--infer", "--skip", "audit_log,ordr").stderr
    couch.save(thing("3", "AuditLog"), thing("4", "user"))
    rig.once()
    assert not rig.target.exists("audit_logs")
    assert (rig.target.count("users"), rig.target.column("SELECT doc_id FROM documents")) == (
        1,
        ["x"],
    )
    rig.once("--infer", "--skip", "", "--only", "order, audit_log")
    counts = [rig.target.count(table) for table in ("orders", "audit_logs", "users", "documents")]
    assert counts == [1, 2, 0, 0]
    rig.cli("verify", "--deep")


def test_documents_that_no_mapping_takes_are_counted_with_the_near_miss(rig):
    rig.use(EXAMPLES / "order.json")
    rig.enqueue(order(1), order(2, type="Order"), order(3, type="Order"), thing("4", "user"))
    said = rig.once().stdout
    assert (
        'has 2 documents kept as JSON: no mapping matches, as type is "Order" and not "order"'
        in said
    )
    assert "has 1 document kept as JSON: no mapping matches. One is '4'" in said
    rig.apply(order(2), order(3))
    assert '"Order"' not in rig.cli("status").stdout
